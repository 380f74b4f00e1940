"""Each remedy that a filter's message suggests, followed."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import bellmanjax as bj
from benchmarks.hard_models import HARD
from tests.support import ar1, close, counts, nan

MOMENTS = bj.Method(order="moments")


def warned(pattern, model, y, **options):
    with pytest.warns(bj.ConvergenceWarning, match=pattern):
        bj.filter(model, y, method=bj.Method(**options))


def test_a_mode_on_a_kink_leads_to_moments_first():
    hard = HARD["Laplace noise"]
    y = hard.simulate(30)
    warned(r'kink[^.]*\. Use Method\(order="moments"\)', hard.model, y)
    close(
        bj.filter(hard.model, y, method=MOMENTS).log_likelihood, hard.exact(y).log_likelihood, 0.01
    )


@pytest.mark.slow
def test_a_kinked_transition_leads_to_moments():
    hard = HARD["Laplace shocks"]
    y = hard.simulate(30)
    with pytest.raises(ValueError, match='order="moments"'):
        bj.filter(hard.model, y)
    close(
        bj.filter(hard.model, y, method=MOMENTS).log_likelihood, hard.exact(y).log_likelihood, 0.02
    )


def test_too_few_steps_lead_to_more():
    y = 1e6 * (1 + counts(5))
    warned("a larger max_steps", ar1(), y, max_steps=4)
    assert bj.filter(ar1(), y, method=bj.Method(max_steps=40)).converged


def test_an_update_without_a_peak_leads_to_moments_or_another_start():
    def log_obs(y, a):
        return stats.norm.logpdf(y, a**2, 0.5)

    obs = bj.Observation(log_obs, maximiser=jnp.sqrt)
    model = ar1(obs=obs, init=bj.Gaussian(0.0, 1.0))
    warned(r'Use Method\(order="moments"\).*start="observation"', model, [2.0])
    grid = np.linspace(-6, 6, 4001)
    weights = np.exp(log_obs(2.0, grid) - grid**2 / (2 * 0.91))
    matched = bj.filter(model, [2.0], method=MOMENTS).filtered
    close(matched.cov[0], weights @ grid**2 / weights.sum(), 0.01)
    mode = bj.filter(model, [2.0], method=bj.Method(start="observation")).filtered.mean[0]
    close(mode, abs(grid[np.argmax(weights)]), 0.01)


def test_a_narrow_start_leads_to_a_mean_near_the_data():
    y = 1e9 + counts(20)

    def level(init):
        return bj.Model(bj.families.Normal(1.0), bj.LinearGaussian(1.0, 0.1), init)

    warned("a mean near the data", level(bj.Diffuse()), y)
    moved = bj.log_likelihood(level(bj.Diffuse(mean=1e9)), y)
    close(moved, bj.log_likelihood(level(bj.Diffuse()), y - 1e9), 1e-5)


def test_a_partly_missing_row_leads_to_one_term_for_each_element():
    def terms(y, a):
        return stats.poisson.logpmf(y, jnp.exp(a))

    with pytest.raises(ValueError, match="drop the sum"):
        bj.filter(ar1(obs=lambda y, a: terms(y, a).sum()), [[1, nan]])
    close(bj.log_likelihood(ar1(obs=terms), [[1, nan]]), bj.log_likelihood(ar1(), [1]))
