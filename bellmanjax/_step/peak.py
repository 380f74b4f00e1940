"""Where a search for the mode starts, and the update at its end. Both tables share them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._model.callback import all_hold
from bellmanjax._model.density import Density
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, decompose, regress
from bellmanjax._numerics.solver import Settings, Solution, maximise
from bellmanjax._step.method import EXACT, Method
from bellmanjax._step.objective import (
    MaskedObservation,
    Objective,
    build_objective,
    information_choice,
    spread_at,
)
from bellmanjax._step.second_order import correct
from bellmanjax._step.status import Status, worst


class Peak(NamedTuple):
    """`posterior` is the prediction unless `updated`. `penalty` is the paper's KL-type term."""

    posterior: Moments
    fit: Float[Array, ""]
    penalty: Float[Array, ""]
    updated: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


def update(
    density: Density,
    objective: Objective,
    prior: Moments,
    predicted: Moments,
    solution: Solution,
    observation: MaskedObservation,
    method: Method,
    safeguarded: bool,
) -> Peak:
    """Update `predicted`, which is `prior` itself unless a transition adds free coordinates."""
    choice = information_choice(density, method)
    spread, realised = spread_at(objective, prior, solution.point, choice, safeguarded)
    posterior = Moments(solution.point, spread.cov, spread.root)
    penalty = solution.penalty + spread.log_det / 2
    if method.order == 2:
        posterior, gain = correct(objective, solution.point, spread, realised)
        penalty = solution.penalty - gain

    # Only a converged search claims to be at a maximum.
    peaked = spread.definite & (realised.definite | ~solution.converged)
    observed = jnp.any(observation.observed)
    updated = observed & solution.defined & peaked
    point = solution.point
    # In the fast pass a step without data ends where it began, and one that fails is dropped.
    if safeguarded or objective.trans is not None:
        posterior = la.select(updated, posterior, Moments(*predicted))
        point, penalty = jnp.where(updated, point, predicted.mean), jnp.where(updated, penalty, 0)
    fit = objective.obs(point)
    status = worst(
        (observed & ~solution.converged, Status.NOT_CONVERGED),
        (observed & ~peaked, Status.SKIPPED),
        (observed & ~solution.defined, Status.UNDEFINED),
        (~all_hold(density._density_checks()), Status.INVALID_MODEL),
    )
    iterations = jnp.where(observed, solution.steps, 0)
    return Peak(posterior, fit, penalty, updated, status, iterations)


def start(
    density: Density,
    to_signal: Callable[[Array], Array],
    prior: Moments,
    predicted: Moments,
    observation: MaskedObservation,
    method: Method,
) -> tuple[Array, Array | None]:
    """The prediction, or the likeliest point whose signal maximises the density, also whitened."""
    if method.start == "prediction":
        return predicted.mean, None
    prior, predicted = lax.stop_gradient((prior, predicted))
    signal = to_signal(predicted.mean)
    target = density._maximiser(observation.y)
    if target is None or not target.size == signal.size == observation.y.size:
        objective = build_objective(
            density, lambda s: s.reshape(signal.shape), signal.reshape(-1), observation, EXACT
        )
        objective, near = lax.stop_gradient((objective, signal.reshape(-1)))
        target = search_maximiser(objective, near, otherwise=near)
    else:
        seen = jnp.any(
            density._sees(observation.y, signal) & observation.observed.reshape(-1, 1), 0
        )
        target = jnp.where(seen, target.reshape(-1), signal.reshape(-1))
    loadings = jax.jacfwd(to_signal)(predicted.mean).reshape(signal.size, -1)
    shortfall = target.astype(signal.dtype) - signal.reshape(-1)
    move = la.matvec(regress(predicted, loadings).gain, shortfall)
    free, factors = len(move) - len(prior.mean), decompose(prior)
    whitened = la.matvec(factors.basis.T, la.matvec(factors.inverse_root, move[free:]))
    return predicted.mean + move, jnp.pad(whitened, (free, 0))


def search_maximiser(objective: Objective, signal: Array, otherwise: Array) -> Array:
    no_prior = jnp.zeros((0, 0), signal.dtype)
    found = maximise(objective.expand, no_prior, signal, jnp.zeros_like(signal), Settings())
    curvatures = la.diagonal(la.densify(objective.expand(found.point).curvature))
    return jnp.where(found.converged & (curvatures > 0), found.point, otherwise)
