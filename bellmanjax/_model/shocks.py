"""What a shock's log density shows of its form, and draws from that density alone.

`additive_shock` proves that the previous state only shifts the density, which then needs one
integral or table a step, and not one for each node or path. `period_of` finds the period of a
density of an angle. `draw_shock` inverts a table of the distribution function.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from bellmanjax._backend.jaxprs import dependents, name_of, only_reshapes, reads, variables
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.tabulation import Support, Tabulation
from bellmanjax._tracing.staging import Staged, stage_density
from bellmanjax._tracing.structure import polynomial_of, polynomials

# The operations that can make a function periodic. A conversion counts because an angle is made
# complex only in order to wrap it, as in `exp(1j * x)`.
_CIRCULAR = ("sin", "cos", "rem", "convert_element_type")
_REAL = Support(-np.inf, np.inf, False)
# Where to look for a bounded support. Away from zero, each is 2% further out than the last.
_OFFSETS = 1e-6 * np.sinh(np.linspace(-28, 28, 2801))


def additive_shock(log_density: Staged) -> Staged | None:
    """The function `±z + m(given)`, if `log_density(z, given)` depends on that alone, or None."""
    program = log_density.program
    z, _ = arguments = program.inputs[len(log_density.constants) :]
    from_z, from_given = (dependents(program.equations, [x]) for x in arguments)
    joins = (e for e in program.equations if reads(e, from_z) and reads(e, from_given))
    if (first := next(joins, None)) is None or name_of(first) not in ("add", "sub"):
        return None
    (shock,), copies = first.outvars, dependents(program.equations, [z], only_reshapes)
    if not reads(first, copies) or shock.aval.size != z.aval.size:
        return None
    # All that follows must be computed from that sum alone.
    rest = log_density.between([shock], program.outputs).program
    known = {*rest.inputs, *(v for equation in rest.equations for v in equation.outvars)}
    if not known.issuperset(variables(rest.outputs)):
        return None
    return log_density.between(arguments, [shock], jax.tree.structure(0))


def period_of(function: Staged, x: Float[Array, " 1"], *rest: Array) -> Float[Array, ""] | None:
    """The period of `function(x, *rest)` in `x`: None if its form rules one out, else a number.

    Each affine function of x, with slope b, must enter a `_CIRCULAR` operation, whose period is 2π
    / |b|, or the modulus over |b| for a remainder. The longest of these is tested at one point, and
    the result is infinite if the function does not repeat there.
    """
    program = function.program
    arguments = program.inputs[len(function.constants) :]
    found = polynomials(program, arguments[:1])

    def degree(atoms: list) -> float:
        return max((polynomial_of(atom, found).degree for atom in atoms), default=0)

    ends = [e for e in program.equations if degree(e.invars) == 1 < degree(e.outvars)]
    if not ends or any(name_of(e) not in _CIRCULAR for e in ends):
        return None
    periods = []
    for end in ends:
        operands = function.between(arguments, end.invars)
        values, slopes = jax.jvp(lambda x, f=operands: f(x, *rest), (x,), (jnp.ones_like(x),))
        turn = values[1] if name_of(end) == "rem" else 2 * math.pi
        periods.append(jnp.max(jnp.abs(turn / slopes[0])))
    period = jnp.max(jnp.stack(periods))
    here, later = (function(x + period * turns, *rest) for turns in (0.1, 1.1))
    return jnp.where(jnp.abs(here - later) <= la.epsilon(x) ** 0.5 * abs(here), period, jnp.inf)


def _draw(key: PRNGKeyArray, log_density: Staged, near: Array, *given: Array) -> Array:
    """Draw from an unnormalised log density; for an angle, from one period around its mode."""
    log_density, near, given = lax.stop_gradient((log_density, near, given))
    half: Any = np.inf

    def likeliest(offsets: Array) -> Array:
        values = jax.vmap(lambda offset: log_density(near + offset, *given))(offsets)
        return near + offsets[jnp.argmax(jnp.nan_to_num(values, nan=-np.inf, neginf=-np.inf))]

    # Outside a bounded support no gradient leads towards it, so search a grid.
    is_outside = ~jnp.isfinite(log_density(near, *given))
    near = la.rarely(is_outside, lambda: likeliest(jnp.asarray(_OFFSETS, near.dtype)), near)
    if (period := period_of(log_density, near, *given)) is not None:
        turn = jnp.where(period < np.inf, period, 0) * jnp.linspace(-0.5, 0.5, 65, dtype=near.dtype)
        near, half = likeliest(turn), period / 2

    def at(offset: Array) -> Array:
        return jnp.where(jnp.abs(offset) <= half, log_density(near + offset, *given), -jnp.inf)

    return near + Tabulation(at, _REAL, near.dtype, is_normalised=False).draw(key)


def draw_shock(
    key: PRNGKeyArray, log_density: Callable[[Array, Array], Array], near: Array, a_prev: Array
) -> Float[Array, " 1"]:
    """Draw a scalar `z` from `log_density(z, a_prev)`. Its mass is looked for from `near`."""
    near = near.reshape(1)
    density = stage_density(log_density, near, a_prev)
    if (shock := additive_shock(density)) is None:
        return _draw(key, density, near, a_prev)
    # The density is one of `±z + m(a_prev)`, so one table serves all paths.
    own = density.between(shock.program.outputs, density.program.outputs, density.output)
    offset, sign = jax.jvp(lambda z: shock(z, a_prev), (0 * near,), (jnp.ones_like(near),))
    drawn = _draw(key, own, jnp.zeros(offset.shape, offset.dtype))
    return (sign * (drawn - offset)).reshape(1)
