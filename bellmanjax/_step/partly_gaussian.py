"""Matched moments for a log density that is quadratic once one combination u of x is known.

Given u the update is Kalman's, with a mass L(u), a mean and a covariance. So one integral over u
remains, and the posterior is a mixture over its nodes. A rule in all dimensions would miss the
curved ridge that such a posterior lies on.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.mode import quadratic_mode, solved
from bellmanjax._numerics.moments import (
    LOG_TWO_PI,
    Moments,
    condition,
    from_cov,
    regress,
    with_width,
)
from bellmanjax._numerics.quadrature import (
    RETRY,
    adaptive_nodes,
    line_error,
    line_rule,
    mixture_moments,
    normalised,
)
from bellmanjax._numerics.solver import Solution
from bellmanjax._step.factors import Matched
from bellmanjax._step.objective import Objective
from bellmanjax._step.tilting import NODES
from bellmanjax._tracing.staging import Staged, stage
from bellmanjax._tracing.structure import nonlinear_part, size_of

# Nodes whose log density is this far below the largest do not count.
_NEGLIGIBLE = 60


def nonlinear_row(density: Staged, x: Float[Array, " d"]) -> Float[Array, " d"] | None:
    """The gradient of u, if the density provably has such a combination."""
    merged = stage(density, x, simplify=True)
    held = nonlinear_part(merged.program, degree=2)
    if held is None or size_of(held) != 1:
        return None
    seen = merged.between(merged.program.inputs[-1:], held)
    return jax.grad(lambda x: seen(x)[0].sum())(jnp.zeros_like(x))


def _given(objective: Objective, law: Moments, way: Array, z: Array) -> tuple[Array, Array, Array]:
    """The log of L times the prior density, and the moments, at the standardised u = z."""
    mean = law.mean + z * way
    offset, score, spread = quadratic_mode(objective.expand(mean), 0 * mean, law)
    penalty = la.dot(score, offset) + spread.log_det + z**2 + LOG_TWO_PI
    log_mass = jnp.where(spread.definite, objective(mean + offset) - penalty / 2, jnp.nan)
    return log_mass, mean + offset, spread.cov


def along_row(
    objective: Objective,
    prior: Moments,
    row: Array,
    mode: Solution,
    nodes: int | None,
    adapts: bool,
) -> Matched:
    """The nodes surround the `mode`. If it `adapts`, others follow the integrand where in doubt."""
    found, variance = regress(prior, row[None]), la.dot(row, la.matvec(prior.cov, row))
    std = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    law = with_width(Moments(prior.mean, found.residual_cov, found.residual_root), len(row))
    given = objective, law, found.gain[:, 0] * std
    frozen, (before, row, std) = lax.stop_gradient((given, (prior, row, std)))

    point = lax.stop_gradient(mode.point)
    spread = condition(before, frozen[0].expand(point).curvature)
    width = jnp.sqrt(la.dot(row, la.matvec(spread.cov, row))) / std
    is_usable = mode.converged & spread.definite & (width > 0)
    guess = la.dot(row, point - before.mean) / std, jnp.minimum(width, 1)
    centre, scale = solved(la.select(is_usable, guess, (0 * std, jnp.ones_like(std))))

    def over(z: Array, log_weights: Array, error: Callable[..., Array]) -> tuple[Array, ...]:
        # Far nodes may overflow, and must then pass on no derivative.
        logs = jax.vmap(lambda z: _given(*frozen, z)[0])(z)
        counts = logs > jnp.nanmax(logs) - _NEGLIGIBLE
        own, means, covs = jax.vmap(functools.partial(_given, *given))(jnp.where(counts, z, centre))
        shares, log_mass = normalised(jnp.where(counts, own + log_weights, -jnp.inf))
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        return *mixture_moments(means, covs, shares), log_mass, error(shares, logs)

    def finely() -> tuple[Array, ...]:
        ends = jnp.minimum(centre, 0) - 10, jnp.maximum(centre, 0) + 10
        z, log_weights = adaptive_nodes(lambda z: _given(*frozen, z)[0], centre, scale, *ends)
        return over(z, log_weights, functools.partial(line_error, z))

    rule = line_rule(nodes or NODES)
    points, log_weights = (jnp.asarray(x, std.dtype) for x in (rule.points[:, 0], rule.log_weights))
    moments = over(centre + scale * points, log_weights + jnp.log(scale), rule.error)
    if adapts:
        moments = la.rarely(~(moments[3] < RETRY), jax.checkpoint(finely), moments)
    return Matched(from_cov(*moments[:2])[0], moments[2], moments[3], mode.steps)
