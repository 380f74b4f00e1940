"""Solvers, information updates, and the special cases of the paper's supplement."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import optimize, special

import bellmanjax as bj
from tests.support import KEY, PAPER, ar1, close, counts, every_form, noise, same_run, with_gaps

DURATIONS = with_gaps(np.random.default_rng(0).gamma(2, size=30))


@pytest.mark.parametrize("form", ["linear", "plain"])
@pytest.mark.parametrize(
    "options",
    [{"solver": "fisher"}, {"solver": "bhhh"}, {"solver": "bfgs"}, {"start": "observation"}],
)
def test_every_search_finds_the_same_mode(form, options):
    model = ar1(form, bj.families.Gamma(2.0))
    same_run(
        bj.filter(model, DURATIONS, method=bj.Method(**options)),
        bj.filter(model, DURATIONS, method=PAPER),
        1e-7,
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["fisher", "bhhh", "bfgs"])
def test_every_solver_on_a_vector(solver):
    model = bj.models.Cloud(6)(0.5, 0.4, 0.0, 0.4, 0.5, 3.0)
    y = with_gaps(bj.simulate(model, KEY(0), 10).y)
    method = bj.Method(solver, max_steps=500)
    same_run(bj.filter(model, y, method=method), bj.filter(model, y, method=PAPER), 1e-7)


@pytest.mark.parametrize("form", ["linear", "degenerate"])
@pytest.mark.parametrize("information", ["newton", "fisher", "bhhh", 0.25])
def test_each_information_update(form, information):
    result = bj.filter(
        ar1(form, bj.families.Gamma(2.0)), DURATIONS, method=bj.Method(information=information)
    )
    ratio = DURATIONS * np.exp(-result.filtered.mean)
    added = {"newton": ratio, "fisher": 2, "bhhh": (ratio - 2) ** 2, 0.25: 0.75 * ratio + 0.5}
    expected = np.where(np.isnan(DURATIONS), 0, added[information])
    close(result.filtered.information - result.predicted.information, expected)


@pytest.mark.parametrize(
    ("family", "weight", "shape"),
    [
        (bj.families.GaussianDependence(), 1 / 2, (200, 2)),
        (bj.families.StudentTDependence(10.0), 14 / 26, (200, 2)),
        (bj.families.StudentT(0.45, 3.0), 2 / 10, (200,)),
    ],
)
def test_auto_is_the_papers_hybrid_and_never_loses_information(family, weight, shape):
    model, y = ar1(obs=family), noise(*shape)
    result = bj.filter(model, y, method=PAPER)
    same_run(result, bj.filter(model, y, method=bj.Method(information=weight)))
    assert np.all(result.filtered.cov <= result.predicted.cov * (1 + 1e-12))


@pytest.mark.parametrize("solver", ["bfgs", "fisher"])
def test_a_stand_in_curvature_never_claims_a_false_mode(solver, float32):
    variances, returns = np.meshgrid([1e2, 1e7, 1e12], 10.0 ** np.arange(-3, 7))

    def run(variance, y):
        start = bj.Gaussian(0.0, variance)
        model = bj.Model(bj.families.GaussianVolatility(), bj.LinearGaussian(1.0, 0.0), start)
        return bj.filter(model, y[None], method=bj.Method(solver, max_steps=300))

    def mode(variance, y):
        return optimize.brentq(lambda a: (y**2 * np.exp(-a) - 1) / 2 - a / variance, -50, 50)

    result = jax.vmap(run)(variances.ravel(), returns.ravel())
    expected, claimed = np.vectorize(mode)(variances, returns).ravel(), np.array(result.converged)
    # Far out under a wide prior these solvers may fail, if they say so.
    assert claimed[returns.ravel() <= 10].all()
    close(result.filtered.mean[claimed, 0], expected[claimed], 1e-3)


def test_starting_from_the_observation_finds_the_mode_beside_it():
    model = ar1(obs=lambda y, a: stats.t.logpdf(y, 3, a, 0.05), init=bj.Gaussian(0.0, 4.0))
    assert bj.filter(model, [10.0], method=PAPER).filtered.mean[0] < 3
    assert bj.filter(model, [10.0], method=bj.Method(start="observation")).filtered.mean[0] > 9.9


@every_form
def test_an_update_without_a_peak_is_skipped(form):
    model = ar1(form, lambda y, a: stats.norm.logpdf(y, a**2))
    with pytest.warns(bj.ConvergenceWarning, match="skipped"):
        result = bj.filter(model, [5.0], method=PAPER)
    assert result.status[0] == bj.Status.SKIPPED
    close([result.filtered.mean[0], result.filtered.cov[0]], [0, 0.91])
    close(result.log_likelihood, stats.norm.logpdf(5.0))


def scalar_filter(update, y, phi=0.9, q=0.1):
    mean, variance, path = 0.0, 1.0, []
    for y_t in y:
        mean, variance = update(y_t, phi * mean, phi**2 * variance + q)
        path.append((mean, variance))
    return np.array(path).T


def test_the_iterated_extended_kalman_filter():
    def update(y, predicted, variance):
        a = predicted
        for _ in range(500):
            slope = np.cosh(a)
            gain = variance * slope / (slope**2 * variance + 0.3)
            a = predicted + gain * (y - np.sinh(a) - slope * (predicted - a))
        return a, (1 - gain * slope) * variance

    obs = bj.Observation(
        lambda y, a: stats.norm.logpdf(y, jnp.sinh(a), 0.3**0.5),
        information=lambda a: jax.grad(jnp.sinh)(a) ** 2 / 0.3,
    )
    result = bj.filter(ar1(obs=obs), noise(20), method=bj.Method("fisher", "fisher"))
    close([result.filtered.mean, result.filtered.cov], scalar_filter(update, noise(20)))


def test_fahrmeirs_one_step_filter():
    def update(y, predicted, variance):
        a = predicted + (y - np.exp(predicted)) / (1 / variance + np.exp(predicted))
        return a, 1 / (1 / variance + np.exp(a))

    result = bj.filter(
        ar1(), counts(), method=bj.Method("fisher", "fisher", tol=np.inf, max_steps=1)
    )
    close([result.filtered.mean, result.filtered.cov], scalar_filter(update, counts()))
    assert result.converged


@pytest.mark.parametrize("tol", [np.inf, 1e200])
def test_a_search_without_a_tolerance_still_takes_a_step(tol):
    # One Newton step is exact for a Gaussian density.
    plain = ar1(obs=lambda y, a: stats.norm.logpdf(y, a))
    kalman = bj.filter(ar1(obs=bj.families.Normal(1.0)), noise(20), method=PAPER)
    same_run(bj.filter(plain, noise(20), method=bj.Method(tol=tol)), kalman)


def test_the_laplace_gaussian_filter():
    def update(y, predicted, variance):
        top = predicted + variance * y
        a = top - special.lambertw(variance * np.exp(top)).real
        return a, 1 / (1 / variance + np.exp(a))

    result = bj.filter(ar1(), counts(), method=bj.Method(information="newton"))
    close([result.filtered.mean, result.filtered.cov], scalar_filter(update, counts()), 1e-10)


def test_implicit_stochastic_gradient_descent():
    x = noise(60, 2)
    y = np.random.default_rng(1).poisson(np.exp(x @ [0.5, -0.3]))
    beta, information = np.zeros(2), np.eye(2)
    for x_t, y_t in zip(x, y, strict=True):
        direction = np.linalg.solve(information, x_t)
        reach, signal = x_t @ direction, x_t @ beta
        residual = optimize.brentq(
            lambda r, y_t=y_t, s=signal, k=reach: r - y_t + np.exp(s + k * r), -50, 50, xtol=1e-14
        )
        beta = beta + residual * direction
        information = information + residual**2 * np.outer(x_t, x_t)
    obs = bj.Signal(bj.families.Poisson(), lambda x: x)
    model = bj.Model(obs, bj.LinearGaussian(1.0, 0.0), bj.Gaussian([0, 0], 1.0))
    result = bj.filter(model, y, inputs=x, method=bj.Method(information="bhhh"))
    close(result.filtered.mean[-1], beta)
    close(result.filtered.information[-1], information)
