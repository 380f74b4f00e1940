"""The default method: which order it takes, that results carry it, and that it is right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy import special, stats

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax._data.series import read_series
from bellmanjax._filtering.plan import has_short_rule
from bellmanjax._step.problem import trace_for
from benchmarks.hard_models import HARD
from tests.support import PAPER, ar1, close, counts, log_poisson, read_data


@pytest.mark.parametrize(
    "choice",
    [
        {"solver": "newton"},
        {"solver": "bfgs"},
        {"information": "newton"},
        {"information": 0.5},
        {"start": "prediction"},
        {"start": "observation"},
        {"max_steps": 1},
        {"tol": np.inf},
    ],
    ids=str,
)
def test_a_choice_about_the_search_means_the_papers_filter(choice):
    assert bj.Method(**choice).order == 1


@pytest.mark.parametrize("choice", [{}, {"checkpoint": True}, {"nodes": 20}, {"max_steps": 500}])
def test_other_choices_leave_the_order_open(choice):
    assert bj.Method(**choice).order == "auto"


@pytest.mark.slow
def test_the_order_follows_from_the_model_alone():
    def order(model, *shape):
        return jax.eval_shape(lambda y: bj.filter(model, y), np.zeros(shape)).method.order

    assert order(ar1(), 5) == order(ar1("degenerate"), 5) == "moments"
    clouds = {m: bj.models.Cloud(m)(0.0, 0.4, 0.0, 0.4, 0.8, 5.0) for m in (5, 40)}
    assert order(clouds[5], 3, 5) == "moments" and order(clouds[40], 3, 40) == 2
    assert order(bj.Model(F.Poisson(), bj.TimeInvariant(1.0, 2.0), bj.Gaussian(0.0, 1.0)), 5) == 1


@pytest.mark.parametrize("method", [bj.Method(), PAPER], ids=["default", "paper"])
def test_a_state_goes_on_with_its_method(method):
    model, y = ar1(c=-0.3, sigma=0.8), np.minimum(counts(30), 1) * (np.arange(30) % 3 == 0)
    whole, first = (bj.filter(model, part, method=method) for part in (y, y[:15]))
    rest, step = bj.filter(model, y[15:], state=first.state), bj.update(model, first.state, y[15])
    close(rest.filtered.mean, whole.filtered.mean[15:])
    close(step.filtered.mean, whole.filtered.mean[15])
    others = rest, step, step.state, bj.forecast(model, rest.state, 1)
    assert all(other.method == whole.method for other in others)
    assert bj.update(model, first.state, 0, method=bj.Method(order=2)).state.method.order == 2


def test_residuals_say_which_method_made_them():
    assert bj.residuals(ar1(), counts(30)).method.order == "moments"


def one_step(log_obs, y, mean, variance):
    """The log mass, the mean and the variance of a posterior, on a grid."""
    a = mean + variance**0.5 * np.linspace(-12, 12, 4001)
    mass = np.exp(log_obs(y, a)) * scipy.stats.norm.pdf(a, mean, variance**0.5) * (a[1] - a[0])
    centre = mass @ a / mass.sum()
    return np.log(mass.sum()), centre, mass @ (a - centre) ** 2 / mass.sum()


@pytest.mark.slow
@pytest.mark.parametrize(("family", "y"), [(F.Poisson(), 0.0), (F.Binomial(), 1.0)], ids=str)
def test_the_number_of_nodes_leaves_no_mark_as_the_prior_widens(family, y):
    """Narrow priors take the short rule, and wide ones the long."""

    def step(variance):
        model = bj.Model(family, bj.LinearGaussian(1.0, 0.0), bj.Gaussian(-0.5, variance))
        result = bj.filter(model, [y])
        return result.log_likelihood, result.filtered.mean[0], result.filtered.cov[0]

    variances = np.geomspace(0.01, 9, 150)
    found = np.transpose(jax.jit(jax.vmap(step))(variances))
    close(found, [one_step(family.log_density, y, -0.5, v) for v in variances], 3e-4)


CURVATURES = {
    "Poisson": (log_poisson, True),
    "volatility": (lambda y, a: stats.norm.logpdf(y, 0, jnp.exp(a / 2)), True),
    "logit": (lambda y, a: y * a - jnp.logaddexp(0, a), True),
    "Student t": (lambda y, a: stats.t.logpdf(y, 3, a), False),
    "a square": (lambda y, a: stats.norm.logpdf(y, a**2), False),
    "two exponentials": (lambda y, a: jnp.exp(a) - jnp.exp(2 * a) + y, False),
    "a mixture": (lambda y, a: special.logsumexp(-((y - a - jnp.arange(2.0)) ** 2)), False),
}


@pytest.mark.parametrize("name", CURVATURES)
def test_only_a_density_that_can_have_no_second_peak_gets_the_short_rule(name):
    log_obs, is_proven = CURVATURES[name]
    model = trace_for(ar1(obs=log_obs), read_series(np.ones(3), None)[0])
    assert has_short_rule(model, bj.Method()) == is_proven


def test_a_likelihood_under_jit_is_right_at_a_kink():
    hard = HARD["Laplace noise"]
    y = hard.simulate(1000)
    found = jax.jit(lambda y: bj.log_likelihood(hard.model, y))(y)
    assert abs(found - hard.exact(y).log_likelihood) < 0.5


def test_under_jit_a_likelihood_that_skipped_an_observation_is_nan():
    likelihood = jax.jit(lambda y: bj.log_likelihood(ar1(obs=lambda y, a: y * a**2), y))
    # Under a variance of 0.91, the first has a Gaussian integral and the second has none.
    close(likelihood(np.array([-1.0])), -np.log1p(2 * 0.91) / 2, 1e-5)
    assert np.isnan(likelihood(np.array([5.0])))
    with pytest.warns(bj.ConvergenceWarning, match="skipped at 1 of 1 steps.*no finite integral"):
        bj.log_likelihood(ar1(obs=lambda y, a: y * a**2), [5.0])


@pytest.mark.exhaustive
def test_a_long_gap_under_a_fast_growing_transition_stays_in_bounds():
    hard = HARD["Ricker"]
    seen = hard.simulate(60)
    y = np.r_[seen, [np.nan] * 12, seen[:3]]
    exact = hard.exact(y)
    with pytest.warns(bj.ConvergenceWarning, match="goes unobserved"):
        found = bj.filter(hard.model, y)
    assert np.all(np.abs(found.filtered.mean - exact.mean) < 1.5 * exact.std)
    assert abs(found.log_likelihood - exact.log_likelihood) < 0.5
    ahead = bj.forecast(hard.model, bj.filter(hard.model, seen).state, 12).states
    close([ahead.mean, ahead.std], [exact.mean[60:72], exact.std[60:72]], 0.03)


def test_two_correlated_columns_agree_with_a_grid():
    cov, y = np.array([[4.0, 3.8], [3.8, 4.0]]), np.array([0.0, 3.0])
    model = bj.Model(F.Poisson(), bj.LinearGaussian(1.0, 0.0), bj.Gaussian(np.full(2, -3.0), cov))
    axis = np.linspace(-14, 6, 401)
    a = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    mass = scipy.stats.multivariate_normal.pdf(a, [-3, -3], cov) * 0.05**2
    mass *= scipy.stats.poisson.pmf(y, np.exp(a)).prod(axis=1)
    found = bj.filter(model, y[None])
    close(found.filtered.mean[0], mass @ a / mass.sum(), 0.005)
    close(found.log_likelihood, np.log(mass.sum()), 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["auto", "moments"])
def test_the_real_clouds_have_the_likelihood_that_guided_particles_give(order):
    y = read_data("cloud_counts.csv", index_col="t").to_numpy()
    cloud = bj.models.Cloud(60)(-3.18, 0.236, 0.048, 0.377, 1.72, 6.84)
    model = bj.Model(cloud.obs, cloud.trans, bj.Gaussian(np.full(60, -3.18), 4.0))
    assert abs(bj.log_likelihood(model, y, method=bj.Method(order=order)) + 2974.4) < 4


def renewal(sigma):
    """The state is log R, and the log infections of today and of the 13 days before."""
    laws = scipy.stats.gamma(1.4, scale=2.6), scipy.stats.lognorm(0.35, scale=7)
    serial, delay = (np.diff(law.cdf(np.arange(15))) / law.cdf(14) for law in laws)

    def advance(z, a):
        log_r = a[0] + sigma * z
        return jnp.r_[log_r, log_r + jnp.log(serial @ jnp.exp(a[1:])), a[1:-1]]

    def log_obs(y, a):
        return stats.nbinom.logpmf(y, 20, 20 / (20 + delay @ jnp.exp(a[1:])))

    days, is_count = np.r_[0, np.arange(14)], np.arange(15) > 0
    cov = (
        np.outer(is_count, is_count)
        + 0.05**2 * np.outer(days, days)
        + np.diag(0.02 - 0.01 * is_count)
    )
    start = bj.Gaussian(np.where(is_count, np.log(150) - 0.22 * days, np.log(2)), cov)
    return bj.Model(log_obs, bj.Degenerate(lambda z, a: stats.norm.logpdf(z), advance), start)


@pytest.mark.exhaustive
def test_a_renewal_model_has_the_likelihood_that_guided_particles_give_and_can_be_fitted():
    y = read_data("italy_covid.csv").confirm.to_numpy()[:60]
    assert abs(bj.log_likelihood(renewal(0.05), y) + 456.32) < 0.2
    fit = bj.fit(renewal, y, {"sigma": bj.Positive(0.2)})
    assert fit.converged and fit.log_likelihood > -456.5 and fit.params["sigma"] < 0.15
