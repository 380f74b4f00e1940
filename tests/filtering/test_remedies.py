"""Each remedy that a filter's message suggests, followed."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax.families import Normal, StudentT
from benchmarks.hard_models import HARD
from tests.support import KEY, PAPER, ar1, close, counts, hidden, log_poisson, nan, noise

pytestmark = pytest.mark.slow
MOMENTS = bj.Method(order="moments")


def warned(pattern, model, y, **options):
    with pytest.warns(bj.ConvergenceWarning, match=pattern):
        bj.filter(model, y, method=bj.Method(**{"order": 1} | options))


def test_a_mode_on_a_kink_leads_to_moments_first():
    hard = HARD["Laplace noise"]
    y = hard.simulate(30)
    warned(r'kink[^.]*\. Use Method\(order="moments"\)', hard.model, y)
    close(
        bj.filter(hard.model, y, method=MOMENTS).log_likelihood, hard.exact(y).log_likelihood, 0.01
    )


def test_a_kinked_transition_leads_to_moments():
    hard = HARD["Laplace shocks"]
    y = hard.simulate(30)
    with pytest.raises(ValueError, match='order="moments"'):
        bj.filter(hard.model, y, method=PAPER)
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

    with pytest.raises(ValueError, match="a mean near the data"):
        bj.log_likelihood(level(bj.Diffuse()), y)
    moved = bj.log_likelihood(level(bj.Diffuse(mean=1e9)), y)
    close(moved, bj.log_likelihood(level(bj.Diffuse()), y - 1e9), 1e-5)


def test_a_partly_missing_row_leads_to_one_term_for_each_element():
    def terms(y, a):
        return stats.poisson.logpmf(y, jnp.exp(a))

    with pytest.raises(ValueError, match="drop the sum"):
        bj.filter(ar1(obs=lambda y, a: terms(y, a).sum()), [[1, nan]])
    close(bj.log_likelihood(ar1(obs=terms), [[1, nan]]), bj.log_likelihood(ar1(), [1]))
    close(bj.log_likelihood(ar1(obs=lambda y, a: terms(y, a).sum()), [[nan, nan]]), 0)


def on_a_grid(log_obs, y, mean, variance):
    """The posterior's mode, mean and variance."""
    a = mean + variance**0.5 * np.linspace(-8, 8, 400_001)
    heights = np.asarray(log_obs(y, a)) - (a - mean) ** 2 / (2 * variance)
    shares = np.exp(heights - heights.max()) / np.exp(heights - heights.max()).sum()
    return a[np.argmax(shares)], shares @ a, shares @ (a - shares @ a) ** 2


def test_a_slow_solver_leads_to_newtons():
    warned('solver="newton"', ar1(), [500], solver="bhhh", max_steps=10)
    found = bj.filter(ar1(), [500], method=bj.Method(solver="newton", max_steps=10))
    close(found.filtered.mean[0], on_a_grid(log_poisson, 500, 0, 0.91)[0], 1e-4)


def test_fishers_information_is_advised_only_where_there_is_one():
    def log_obs(y, a):
        return stats.norm.logpdf(y, a**2, 0.5)

    with pytest.warns(bj.ConvergenceWarning, match="skipped") as caught:
        bj.filter(ar1(obs=log_obs), [2.0], method=PAPER)
    assert "fisher" not in str(caught[0].message)

    # Cut short on the convex flank of an outlier, the realised information is negative.
    model = ar1(obs=StudentT(0.1, 3.0), init=bj.Gaussian(0.0, 1.0))
    warned('skipped.*information="fisher"', model, [0.8], information="newton", max_steps=1)
    with pytest.warns(bj.ConvergenceWarning) as caught:
        found = bj.filter(model, [0.8], method=bj.Method(information="fisher", max_steps=1))
    assert "skipped" not in str(caught[0].message)
    close(found.filtered.cov[0], 1 / (1 / 0.91 + 4 / 6 * 3 / 0.1**2))


def test_a_mode_on_a_boundary_leads_to_an_unbounded_state():
    def as_rate(y, a):
        return jnp.where(a > 0, -a, -jnp.inf)

    warned("transform the state", ar1(obs=as_rate, init=bj.Gaussian(0.5, 1.0)), [0.0])
    found = bj.filter(ar1(obs=lambda y, a: as_rate(y, jnp.exp(a))), [0.0], method=PAPER)
    close(found.filtered.mean[0], on_a_grid(log_poisson, 0, 0, 0.91)[0], 1e-4)


def test_a_peak_lost_in_rounding_leads_to_a_tighter_start():
    def model(variance):
        log_obs = lambda y, a: stats.norm.logpdf(y, hidden(a).sum(), 1e-6)  # noqa: E731
        return bj.Model(log_obs, bj.LinearGaussian(np.eye(2), 0.0), bj.Gaussian(0.0, variance))

    warned("tighten a wide init", model(1e7), [1e-6])
    close(bj.filter(model(1e-12), [1e-6]).filtered.mean[0] * 1e6, [1 / 3, 1 / 3])


def test_an_unresolved_posterior_leads_to_more_nodes_or_a_tighter_start():
    def log_obs(y, a):
        return stats.norm.logpdf(y, a[0] * a[1], 0.3)

    def model(variance):
        return bj.Model(log_obs, bj.LinearGaussian(np.eye(2), 0.0), bj.Gaussian(1.0, variance))

    def exact(variance):
        """Given one element, y is Gaussian."""
        a = 1 + variance**0.5 * np.linspace(-8, 8, 4001)
        weights = stats.norm.pdf(a, 1, variance**0.5)
        weights *= stats.norm.pdf(1.5, a, (0.09 + variance * a**2) ** 0.5)
        return weights @ a / weights.sum()

    warned("tighten a wide init.*particle_filter", model(2.0), [1.5], order="moments", nodes=7)
    for variance, nodes in [(2.0, 41), (0.1, 7)]:
        found = bj.filter(model(variance), [1.5], method=bj.Method(order="moments", nodes=nodes))
        close(found.filtered.mean[0], exact(variance), 0.01)


def test_a_narrow_start_also_leads_to_a_wider_one_or_to_other_units():
    def level(y, init):
        return bj.filter(bj.Model(Normal(y.var()), bj.LinearGaussian(1.0, 0.0), init), y)

    y = 1e6 * (5 + noise(20))
    with pytest.raises(ValueError, match="larger finite variance"):
        level(y, bj.Diffuse())
    close(level(y, bj.Diffuse(variance=1e20)).filtered.mean[-1], y.mean(), 1e-6)
    close(level(y / 1e6, bj.Diffuse()).filtered.mean[-1], y.mean() / 1e6, 1e-6)


def test_a_bad_value_or_a_missing_input_may_be_left_out():
    model = ar1(obs=lambda y, a, x: log_poisson(y, a + x))
    with pytest.raises(ValueError, match="setting y to NaN at that step"):
        bj.filter(model, [1, 2], inputs=[0, nan])
    with pytest.raises(ValueError, match="set it to NaN"):
        bj.filter(ar1(), [1, -2])
    close(bj.log_likelihood(model, [1, nan], inputs=[0, nan]), bj.log_likelihood(ar1(), [1, nan]))


def test_a_start_that_is_refused_leads_to_one_that_serves():
    def walk(trans, init=None):
        return bj.filter(bj.Model(Normal(1.0), trans, init), [1.0, 3.0]).filtered.mean[-1]

    def general(a, a_prev):
        return stats.norm.logpdf(hidden(a), a_prev)

    with pytest.raises(ValueError, match=r"Pass init=bj.Diffuse\(\)"):
        walk(bj.LinearGaussian(1.0, 1.0))
    with pytest.raises((TypeError, ValueError), match=r"Give bj.Diffuse a finite one"):
        walk(general, bj.Diffuse(variance=np.inf))
    for trans in (bj.LinearGaussian(1.0, 1.0), general):
        close(walk(trans, bj.Diffuse()), 1 + 2 * 2 / 3, 1e-5)


def test_a_joint_mode_that_is_not_reached_leads_to_more_steps_or_the_smoother():
    y = [0, 5000, 0]
    with pytest.warns(bj.ConvergenceWarning, match=r"Raise Method\(max_steps"):
        bj.joint_mode(ar1(), y, method=bj.Method(max_steps=1))
    assert bj.joint_mode(ar1(), y, method=bj.Method(max_steps=100)).converged
    assert bj.smooth(ar1(), y).converged


def test_collapsed_weights_lead_to_a_shorter_series_or_another_method():
    model = bj.Model(bj.families.Poisson(), bj.LinearGaussian(0.0, 9.0))
    with pytest.warns(bj.ConvergenceWarning, match="more draws or a shorter series"):
        bj.importance_sample(model, np.zeros(3000), KEY(0), 100)
    a = np.linspace(-30, 30, 6001)
    each = np.log(np.exp(-np.exp(a)) @ stats.norm.pdf(a, 0, 3) / 100)
    close(bj.importance_sample(model, np.zeros(5), KEY(0), 5000).log_likelihood / 5, each, 0.02)
    close(bj.log_likelihood(model, np.zeros(3000), method=MOMENTS) / 3000, each, 1e-3)
