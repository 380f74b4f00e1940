"""How far a Gaussian filter's steps were from Gaussian, which tells when particles are needed.

Bayes' rule holds at every state a:

    log p(y_t | past) = log p(y_t | a) + log p(a | past) - log p(a | past, y_t).

The filter has the left side from an integral. On the right, put its two Gaussians for the two laws.
What is then left over, δ_t(a), is zero if both laws are Gaussian. It matters where the state turns
out to be, which later data may put far in the filtered law's tail. So it is taken at the smoothed
mean.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bellmanjax._filtering.forwards import Run
from bellmanjax._filtering.rows import data_rows
from bellmanjax._filtering.smoother import Smoothed
from bellmanjax._numerics.moments import Marginal, decompose, from_cov
from bellmanjax._step.problem import Problem, Row


def _log_density(law: Marginal, a: Float[Array, " m"]) -> Float[Array, ""]:
    return decompose(from_cov(*law)[0]).log_density(a - law[0])


def departure(problem: Problem, run: Run, smoothed: Smoothed) -> Float[Array, ""]:
    """The sum of δ_t² over the steps that the likelihood counts."""

    def left_over(
        row: Row, predicted: Marginal, filtered: Marginal, a: Array, term: Array
    ) -> Array:
        obs, _, observation, shape, *_ = problem.parts(row)
        signal = obs._signal(a.reshape(shape))
        fit = obs.obs._log_likelihood(observation.y, observation.elements, signal)
        return fit + _log_density(predicted, a) - _log_density(filtered, a) - term

    laws = run.path.predicted[:2], run.path.filtered[:2], smoothed[0]
    found = jax.vmap(left_over)(data_rows(problem).steps, *laws, run.steps.term)
    return jnp.sum(jnp.where(run.steps.counted, found**2, 0))
