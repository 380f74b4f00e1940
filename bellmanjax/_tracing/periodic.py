"""The period of a function of an angle."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bellmanjax._numerics import linalg as la
from bellmanjax._tracing.staging import Staged
from bellmanjax._tracing.structure import polynomial_of, polynomials

# An angle becomes a complex number only to be wrapped.
_CIRCULAR = ("sin", "cos", "rem", "convert_element_type")


def period_of(function: Staged, x: Float[Array, " 1"], *rest: Array) -> Float[Array, ""] | None:
    """In the first argument. Without one it is infinite, or None if the form shows that."""
    program = function.program
    arguments = program.inputs[len(function.constants) :]
    found = polynomials(program, arguments[:1])

    def degree(atoms: list) -> float:
        return max((polynomial_of(atom, found).degree for atom in atoms), default=0)

    ends = [e for e in program.equations if degree(e.invars) == 1 < degree(e.outvars)]
    if not ends or any(e.primitive.name not in _CIRCULAR for e in ends):
        return None
    periods = []
    for end in ends:
        operands = function.between(arguments, end.invars)
        values, slopes = jax.jvp(lambda x, f=operands: f(x, *rest), (x,), (jnp.ones_like(x),))
        turn = values[1] if end.primitive.name == "rem" else 2 * math.pi
        periods.append(jnp.max(jnp.abs(turn / slopes[0])))
    period = jnp.max(jnp.stack(periods))
    here, later = (function(x + period * turns, *rest) for turns in (0.1, 1.1))
    return jnp.where(jnp.abs(here - later) <= la.epsilon(x) ** 0.5 * abs(here), period, jnp.inf)
