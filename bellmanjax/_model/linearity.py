"""What the jaxprs of users' densities prove: above all, that a transition is linear Gaussian.

The proofs are those of `_tracing/structure.py`, so they hold for all values of the parameters.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bellmanjax._backend import jaxprs
from bellmanjax._backend.jaxprs import Program, name_of
from bellmanjax._model.callback import Callback
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import expand
from bellmanjax._numerics.moments import Moments, condition, flat
from bellmanjax._tracing import structure
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.structure import has_signed_curvature
from bellmanjax._tracing.traced import Traced


class Form(enum.IntEnum):
    """What `log_trans(a, a_prev)` provably is. Each implies the one before."""

    ANY = 0
    # Quadratic in `a`, so Gaussian given `a_prev`.
    GAUSSIAN = 1
    # Quadratic in both. It may still hold a term in `a_prev` that no transition has.
    QUADRATIC = 2
    # A quadratic form in as many affine residuals as `a` has elements, which leaves no such term.
    LINEAR = 3


def form_of(log_density: Callback) -> Form:
    """The strongest `Form` that can be proved of a traced `log_trans`."""
    function = log_density.function
    return (
        _prove(function.code, len(function.constants)) if isinstance(function, Traced) else Form.ANY
    )


@functools.lru_cache(maxsize=256)
def _inlined(code: Keyed, constants: int) -> tuple[Program, Any, Any]:
    """The function's program with its calls inlined, and the variables of its two arguments."""

    def inlined(*values: Array) -> Array:
        return Traced(list(values[:constants]), code, jax.tree.structure(0))(*values[constants:])

    examples = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in code.value.inputs]
    program, closed = jaxprs.opened(jax.make_jaxpr(inlined)(*examples))
    program = structure.merge_repeats(program)
    a, a_prev = program.inputs[len(closed) + constants :][:2]
    return program, a, a_prev


def is_concave_or_convex(log_obs: Callback) -> bool:
    """Whether `log_obs(y, a)` is provably one or the other in a scalar `a`, for each y."""
    function = log_obs.function
    return isinstance(function, Traced) and _has_one_sign(function.code, len(function.constants))


@functools.lru_cache(maxsize=256)
def _has_one_sign(code: Keyed, constants: int) -> bool:
    program, _, a = _inlined(code, constants)
    return has_signed_curvature(program, a)


def is_mixture(log_obs: Callback) -> bool:
    """Whether `log_obs(y, a)` mixes densities of `a`."""
    function = log_obs.function
    return isinstance(function, Traced) and _has_components(function.code, len(function.constants))


@functools.lru_cache(maxsize=256)
def _has_components(code: Keyed, constants: int) -> bool:
    program, _, a = _inlined(code, constants)
    return bool(structure.mixture_components(program, a))


def is_quadratic_in_signal(log_obs: Callback) -> bool:
    """Whether `log_obs(y, a)` is provably at most quadratic in `a`."""
    assert isinstance(log_obs.function, Traced)
    program, _, a = _inlined(log_obs.function.code, len(log_obs.function.constants))
    return (
        structure.polynomial_of(program.outputs[0], structure.polynomials(program, [a])).degree <= 2
    )


def is_affine_in_shock(advance: Callback) -> bool:
    """Whether `advance(z, a_prev)` is provably affine in `z`."""
    assert isinstance(advance.function, Traced)
    program, z, _ = _inlined(advance.function.code, len(advance.function.constants))
    return (
        structure.polynomial_of(program.outputs[0], structure.polynomials(program, [z])).degree <= 1
    )


def only_shifts(function: Callback) -> bool:
    """Whether `a_prev` only shifts a polynomial in the first argument, and scales no term of it."""
    assert isinstance(function.function, Traced)
    program, *arguments = _inlined(function.function.code, len(function.function.constants))
    own, other = (jaxprs.dependents(program.equations, [x]) for x in arguments)
    others_alone = other - own
    for equation in program.equations:
        is_product = name_of(equation) not in structure.LINEAR and jaxprs.reads(equation, own)
        if is_product and jaxprs.reads(equation, others_alone):
            return False
    return True


@functools.lru_cache(maxsize=256)
def _prove(code: Keyed, constants: int) -> Form:
    program, a, a_prev = _inlined(code, constants)
    own, joint = (
        structure.polynomial_of(program.outputs[0], structure.polynomials(program, sources))
        for sources in ([a], [a, a_prev])
    )
    if own.degree != 2 or program.outputs[0].aval.size != 1:
        return Form.ANY
    if joint.degree != 2:
        return Form.GAUSSIAN
    return Form.LINEAR if structure.size_of(joint.basis) == a.aval.size else Form.QUADRATIC


def gaussian_of(log_density: Callable[[Array], Array], near: Float[Array, " k"]) -> Moments:
    """The Gaussian whose log density is this quadratic, or NaN unless that has a finite mode.

    With gradient g and curvature C at `near`, the covariance is C⁻¹ and the mean is near + C⁻¹ g.
    """
    value, gradient, curvature = expand(log_density, near, False)
    spread = condition(flat(near.dtype), curvature)
    poison = jnp.where(spread.definite & jnp.isfinite(value), jnp.zeros_like(value), jnp.nan)
    mean = near + la.matvec(spread.cov, gradient)
    return Moments(mean + poison, spread.cov + poison, spread.root + poison)
