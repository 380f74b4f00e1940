"""The pass forwards and back from which every method for the whole path starts."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bellmanjax._filtering.filtering import check_path_fits
from bellmanjax._filtering.forwards import Pass, run_forwards
from bellmanjax._filtering.smoother import Marginal, never_pinned, smooth_backwards
from bellmanjax._model.callback import replaced
from bellmanjax._model.gaussian import Gaussian, as_gaussian
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import LOG_TWO_PI, Moments, from_cov
from bellmanjax._step.pinning import WIDE
from bellmanjax._step.state import Vague
from bellmanjax._step.status import Status
from bellmanjax._step.step import Problem, is_kalman


class Opening(NamedTuple):
    """`left_out` is what the whole path's likelihood holds beyond the filter's. NaN if `invalid`.

    The `problem` has a finite start.
    """

    problem: Problem
    run: Pass
    smoothed: Marginal
    earlier: Float[Array, "n d"]
    invalid: Int[Array, " n"]
    left_out: Float[Array, ""]

    def law(self, given: Problem, laws: Marginal) -> Gaussian:
        return as_gaussian(laws, given.shape, never_pinned(given, self.run.state))


def _finite_start(start: Moments, last: Vague, smoothed: Marginal) -> tuple[Moments, Array]:
    """A start that acts as the flat one did, and the log of its density in the flat directions."""
    exact, wide = last.spent
    mean, variances = lax.stop_gradient(smoothed)
    squares = jnp.where(last.units > 0, last.units, 1) ** 2
    shares = lax.stop_gradient(la.diagonal(exact) / squares)
    largest = jnp.max(jnp.where(shares > 1e-6, variances / lax.stop_gradient(squares), 0))
    variance = la.epsilon(mean) ** -0.45 * jnp.where(largest > 0, largest, 1)
    centre = start.mean + la.matvec(exact, (mean - start.mean) / squares)
    cov = start.cov + variance * exact + wide + WIDE * la.gram(last.origins)
    log_height = -jnp.round(jnp.sum(shares)) * (LOG_TWO_PI + jnp.log(variance)) / 2
    return from_cov(centre, cov)[0], log_height


def open_path(problem: Problem) -> Opening:
    check_path_fits(problem, 8)
    run = run_forwards(problem.with_origins(), keep="kernels")
    outcomes, kernels, vague = run.outcomes, run.outcomes.kernel, run.state._vague
    assert kernels is not None
    invalid = jnp.where(outcomes.status >= Status.UNDEFINED, outcomes.status, 0)
    left_out = jnp.where(jnp.any(invalid > 0), jnp.nan, jnp.sum(outcomes.omitted))
    smoothed, earlier = smooth_backwards(run.state._moments[:2], kernels)
    if vague is not None and not is_kalman(problem.model, problem.method):
        first = jax.tree.map(lambda leaf: leaf[0], kernels)
        variances = la.diagonal(la.sandwich(first.gain, smoothed[1][0]) + first.cov)
        moments, log_height = _finite_start(problem.start._moments, vague, (earlier[0], variances))
        start = replaced(problem.start, _moments=moments, _vague=None)
        problem, left_out = dataclasses.replace(problem, start=start), left_out + log_height
    return Opening(problem, run, smoothed, earlier, invalid, left_out)
