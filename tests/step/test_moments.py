"""`order="moments"` against grids, closed forms and the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import bellmanjax as bj
from bellmanjax import families
from benchmarks.hard_models import HARD
from tests.support import (
    KEY,
    ar1,
    close,
    counts,
    differences,
    equals_kalman,
    hidden,
    kalman,
    log_poisson,
    nan,
    noise,
    random_system,
    trees_close,
    with_gaps,
)

MOMENTS, normal = bj.Method(order="moments"), stats.norm.logpdf
ROUGH = ("Laplace noise", "Ricker", "Gamma")
# `benchmarks.accuracy` runs them all.
CHECKED = ["Poisson", "t(3) noise", "Laplace noise", "Uniform noise", "t(3) shocks", "Ricker"]


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("name", CHECKED)
def test_against_the_exact_filter_and_smoother(name):
    hard = HARD[name]
    y = hard.simulate(1000)
    result, exact = bj.smooth(hard.model, y, method=MOMENTS), hard.exact(y)
    reach, points = (0.08, 5) if name in ROUGH else (0.04, 3)
    assert result.converged
    assert np.mean(np.abs(result.filtered.mean - exact.mean) / exact.std) < reach
    assert np.mean(np.abs(result.smoothed.mean - exact.smoothed) / exact.std) < 0.1
    assert abs(result.log_likelihood - exact.log_likelihood) < points


@pytest.mark.parametrize("form", ["linear", "degenerate"])
def test_a_scalar_gaussian_model_equals_the_kalman_filter(form):
    y, model = (
        with_gaps(noise(20)),
        ar1(form, lambda y, a: normal(y, a, 0.1), bj.Gaussian(0.0, 1e4)),
    )
    equals_kalman(bj.smooth(model, y, method=MOMENTS), kalman(y, 0.9, 0.1, 1, 0.01, 0, 1e4))


@pytest.mark.slow
@pytest.mark.parametrize(("m", "p", "general"), [(5, 3, False), (7, 7, False), (2, 2, True)])
def test_a_vector_gaussian_model_equals_the_kalman_filter(m, p, general):
    system, y = random_system(0, m, p), noise(6, p)
    T, Q, Z, H, mean, cov, c, d = system.values()
    whiten, shocks = (np.linalg.inv(np.linalg.cholesky(x)) for x in (H, Q))

    def log_obs(y, a):
        return normal(whiten @ (y - d - Z @ a)).sum() + np.linalg.slogdet(whiten)[1]

    trans = bj.LinearGaussian(T, Q, c)
    if general:
        trans = bj.Transition(lambda a, b: normal(shocks @ (a - c - T @ hidden(b))).sum())
    result = bj.smooth(bj.Model(log_obs, trans, bj.Gaussian(mean, cov)), y, method=MOMENTS)
    equals_kalman(result, kalman(y, **system))


COV = np.array([[0.3, 0.2], [0.2, 0.3]])
PAIRS = {
    "elementwise": (families.Poisson(), [4.0, 1.0]),
    "partly missing": (families.Poisson(), [nan, 1.0]),
    "summed": (lambda y, a: log_poisson(y, a).sum(), [4.0, 1.0]),
    "columns": (families.Columns(families.Poisson(), families.StudentT(0.5, 4.0)), [4.0, 1.0]),
    "joint": (lambda y, a: normal(y, a[0], jnp.exp(a[1])), [1.5, -0.5]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_one_step_of_two_states_against_a_grid(name):
    obs, y = PAIRS[name]
    axis, log_obs = np.linspace(-4, 4, 201), getattr(obs, "log_density", obs)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    heights = jax.jit(jax.vmap(lambda a: jnp.nansum(log_obs(np.array(y), a))))(grid)
    mass = np.exp(heights + stats.multivariate_normal.logpdf(grid, np.zeros(2), COV))
    result = bj.filter(bj.Model(obs, bj.LinearGaussian(0.0, COV)), [y], method=MOMENTS)
    close(result.filtered.mean[0], np.average(grid, 0, mass), 0.015)
    close(result.filtered.cov[0], np.cov(grid.T, aweights=mass, ddof=0), 0.015)
    close(result.log_likelihood, np.log(mass.sum() * 0.04**2), 0.01)


def test_extreme_steps_have_their_closed_forms():
    def first(y, variance):
        result = bj.filter(
            ar1(init=bj.Gaussian(0.0, variance), phi=1.0, sigma=0.0), [y], method=MOMENTS
        )
        return result.filtered.mean[0], result.filtered.cov[0], result.log_likelihood

    for y in (1.0, 1e6):
        close(first(y, 1e7)[:2], [special.digamma(y), special.polygamma(1, y)], 1e-3)
    # A zero cuts a wide law in half, and a known state stays known.
    half = [-((2e7 / np.pi) ** 0.5), 1e7 * (1 - 2 / np.pi), np.log(0.5)]
    np.testing.assert_allclose(first(0.0, 1e7), half, rtol=0.02)
    close(first(2.0, 0.0), [0, 0, log_poisson(2.0, 0.0)])


def test_two_peaks_are_both_counted_or_the_step_is_flagged():
    def step(noise):
        model = bj.Model(lambda y, a: normal(y, a**2, noise), bj.LinearGaussian(0.0, 1.0, 0.1))
        return bj.filter(model, [2.0], method=MOMENTS)

    close(step(0.3).filtered.mean, 0.19, 0.02)
    for noise_scale in (0.01, 0.001, 1e-5):
        with pytest.warns(bj.ConvergenceWarning, match="nodes cannot resolve"):
            assert not step(noise_scale).converged


def test_a_state_that_no_observation_allows_is_an_error():
    with pytest.raises(ValueError, match="not finite"):
        bj.filter(ar1(obs=log_poisson), [-1], method=MOMENTS)


@pytest.mark.slow
def test_a_transition_needs_no_constant_and_no_smooth_peak():
    hard = HARD["Laplace shocks"]
    y, bare = hard.simulate(30), lambda a, p: -jnp.abs(a - 0.9 * p) / 0.3
    result = bj.filter(bj.Model(hard.log_obs, bare, bj.Gaussian(0.0, 1.0)), y, method=MOMENTS)
    close(result.log_likelihood, hard.exact(y).log_likelihood, 0.005)
    close(result.predicted.cov[0], 0.81 + 2 * 0.3**2, 0.01)


def test_padding_leaves_a_nonlinear_likelihood_alone():
    hard = HARD["Ricker"]
    y = np.r_[hard.simulate(20), np.full(100, nan)]
    close(bj.log_likelihood(hard.model, y, method=MOMENTS), hard.exact(y).log_likelihood, 0.003)


@pytest.mark.slow
def test_a_spike_where_the_shocks_scale_vanishes_does_not_take_the_nodes():
    hard = HARD["Gamma"]
    y = hard.simulate(1000, seed=4)[:100]
    assert abs(bj.log_likelihood(hard.model, y, method=MOMENTS) - hard.exact(y).log_likelihood) < 2


@pytest.mark.slow
def test_the_gradient_across_a_kink_is_the_exact_likelihoods():
    hard = HARD["Laplace noise"]
    y = hard.simulate(1)

    def changed(p):
        log_obs = lambda y, a: stats.laplace.logpdf(y, a, p[1])  # noqa: E731
        return hard._replace(log_obs=log_obs, log_trans=lambda a, b: normal(a, p[0] + b, 0.3))

    slope = jax.jit(jax.grad(lambda p: bj.log_likelihood(changed(p).model, y, method=MOMENTS)))
    point = np.array([0.5, 0.4])
    close(slope(point), differences(lambda p: changed(p).exact(y).log_likelihood, point), 0.01)


def bent(p):
    trans = bj.Degenerate(
        lambda z, _: normal(z), lambda z, a: jnp.stack([p[0] * jnp.sin(a[1]) + p[1] * z, a[0]])
    )
    return bj.Model(lambda y, a: log_poisson(y, a[0]), trans, bj.Gaussian([0, 0], 0.2))


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize(
    "build", [lambda p: ar1(phi=p[0], sigma=p[1]), pytest.param(bent, marks=pytest.mark.slow)]
)
def test_gradients_under_vmap_equal_differences(build):
    y = with_gaps(counts(12))
    run = jax.jit(
        jax.vmap(jax.value_and_grad(lambda p: bj.log_likelihood(build(p), y, method=MOMENTS)))
    )
    point = np.array([0.8, 0.4])
    close(run(point[None])[1][0], differences(lambda p: run(p[None])[0][0], point), 1e-3)


def test_the_other_verbs_take_the_method():
    model, y = ar1(), counts(20)
    whole = bj.filter(model, y, method=MOMENTS)
    step = bj.update(model, None, y[0], method=MOMENTS)
    trees_close(step.filtered, jax.tree.map(lambda x: x[0], whole.filtered))

    def rest():
        return (
            bj.residuals(model, y, method=MOMENTS).values,
            bj.importance_sample(model, y, KEY(0), 4, method=MOMENTS).mean,
            bj.forecast(model, whole.state, 20, method=MOMENTS).y.mean,
        )

    assert [part.shape for part in jax.eval_shape(rest)] == [(20,)] * 3


@pytest.mark.slow
def test_large_states_need_no_large_rule():
    model = bj.models.Cloud(150)(0.0, 0.4, 0.0, 0.4, 0.8, 5.0)
    drawn = bj.simulate(model, KEY(0), 2)
    matched, second = (bj.filter(model, drawn.y, method=bj.Method(order=o)) for o in ("moments", 2))
    assert matched.converged
    assert np.mean(np.abs(matched.filtered.mean - second.filtered.mean) / second.filtered.std) < 0.1


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="nodes belongs to"):
        bj.Method(order=1, nodes=9)
    with pytest.raises(ValueError, match="nodes must be at least 3"):
        bj.Method(order="moments", nodes=1)
    with pytest.raises(ValueError, match="leave information"):
        bj.Method(information="fisher", order="moments")


@pytest.mark.exhaustive_after(1)
@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 1])
def test_a_level_and_its_log_variance_against_a_grid(level):
    def log_obs(y, a):
        return stats.norm.logpdf(y, a[level], jnp.exp(a[1 - level] / 2))

    def run(shift):
        way = np.array([[0.0, 1.0], [-7.0, 3.0]])[[level, 1 - level]]
        start = bj.Gaussian(way[:, 0] + shift, way[:, 1])
        model = bj.Model(log_obs, bj.LinearGaussian(1.0, 0.0), start)
        return bj.filter(model, [0.7], method=bj.Method(order="moments"))

    # Given the log variance, the level has a closed form.
    h = np.linspace(-25, 10, 2001)
    weights = stats.norm.pdf(h, -7, 3**0.5) * stats.norm.pdf(0.7, 0, np.sqrt(1 + np.exp(h)))
    shares, kept = weights / weights.sum(), 1 / (1 + np.exp(-h))
    result = run(0.0)
    close(result.log_likelihood, np.log(weights.sum() * (h[1] - h[0])), 1e-3)
    close(result.filtered.mean[0, 1 - level], shares @ h, 1e-3)
    variance = shares @ (kept + (0.7 * kept) ** 2) - (shares @ (0.7 * kept)) ** 2
    close(result.filtered.std[0, level] ** 2 / variance, 1, 0.02)
    slope = shares @ (0.7 * (1 - kept) + (h + 7) / 3)
    close(jax.grad(lambda shift: run(shift).log_likelihood)(0.0), slope, 0.01)
