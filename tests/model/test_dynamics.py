"""`NonlinearGaussian`, `LinearSDE` and `SDE`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import integrate, linalg

import bellmanjax as bj
from bellmanjax.families import Normal, Poisson
from benchmarks import pendulum
from benchmarks.grid import grid_smoother
from benchmarks.passes import distance, smoothed_by
from tests.support import KEY, close, counts, equals_kalman, kalman, noise, same_run, trees_close

pytestmark = pytest.mark.slow

MOMENTS = bj.Method(order="moments")
GAPS = np.array([0.3, 0.0, 1.2, 0.01, 0.0, 2.0, 0.5, 0.7])
DRIFT, DIFFUSION = np.array([[-0.5, 1.0], [-2.0, -0.3]]), np.array([[0.2], [0.7]])
SEEN = bj.Signal(Normal(0.1), [1.0, 0.0])
START = bj.Gaussian(np.array([1.0, -1.0]), 0.5)


def gap(x):
    return x


@jax.jit
def one_step(trans, a_prev):
    model = bj.Model(Normal(1.0), trans, bj.Gaussian(a_prev, 0.0))
    law = bj.filter(model, jnp.full((1, *jnp.shape(a_prev)), jnp.nan)).predicted
    return law.mean[0], law.cov[0]


@pytest.mark.parametrize("dt", [0.0, 1e-12, 1e-4, 0.7, 50.0, 1e9])
def test_linear_sdes_have_their_closed_forms(dt):
    def relative(found, expected):
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-300)

    kept, lost = np.exp(-0.4 * dt), -np.expm1(-0.4 * dt)
    reverting = 2 * kept + 0.3 / 0.4 * lost, 0.25 * -np.expm1(-0.8 * dt) / 0.8
    relative(one_step(bj.LinearSDE(-0.4, 0.5, 0.3, dt=dt), 2.0), reverting)
    relative(one_step(bj.LinearSDE(0.0, 0.5, 0.3, dt=dt), 2.0), (2 + 0.3 * dt, 0.25 * dt))
    # A singular drift: the integral of a Brownian motion.
    chain = bj.LinearSDE(np.eye(2, k=1), np.array([0.0, 0.5]), np.array([0, 0.3]), dt=dt)
    mean = [1 + 2 * dt + 0.15 * dt**2, 2 + 0.3 * dt]
    cov = 0.25 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    relative(one_step(chain, np.array([1.0, 2.0])), (mean, cov))
    # A slow mode beside a fast one.
    rates = np.array([-0.4, -1e6])
    stiff = bj.LinearSDE(np.diag(rates), np.array([0.5, 0.5]), np.array([0.3, 0]), dt=dt)
    mean, cov = one_step(stiff, np.array([2.0, 0.0]))
    relative((mean[0], np.diag(cov)), (reverting[0], 0.25 * np.expm1(2 * rates * dt) / (2 * rates)))


def exact_run(y):
    def shocks(s):
        return (reach := linalg.expm(DRIFT * s) @ DIFFUSION) @ reach.T

    T = [linalg.expm(DRIFT * dt) for dt in GAPS]
    Q = [integrate.quad_vec(shocks, 0, dt, epsrel=1e-12)[0] for dt in GAPS]
    return kalman(y, T, Q, [[1.0, 0.0]], [[0.1]], START.mean, 0.5 * np.eye(2))


def test_at_uneven_times_both_sdes_give_the_kalman_filter():
    y = noise(len(GAPS))
    linear = bj.Model(SEEN, bj.LinearSDE(DRIFT, DIFFUSION, dt=gap), START)
    general = bj.Model(SEEN, bj.SDE(lambda a: DRIFT @ a, DIFFUSION, dt=gap, substeps=64), START)
    equals_kalman(bj.smooth(linear, y, inputs=GAPS), exact_run(y))
    equals_kalman(bj.smooth(general, y, inputs=GAPS), exact_run(y), 1e-5)
    equals_kalman(bj.smooth(general, y, inputs=GAPS, method=MOMENTS), exact_run(y), 1e-5)


def test_a_linear_sde_starts_from_its_stationary_law_and_has_derivatives():
    def run(scale, dt=GAPS):
        trans = bj.LinearSDE(scale * DRIFT, DIFFUSION, dt=gap)
        return bj.filter(bj.Model(SEEN, trans), noise(len(GAPS)), inputs=dt)

    close(
        run(1.0).predicted.cov[0], linalg.solve_continuous_lyapunov(DRIFT, -DIFFUSION @ DIFFUSION.T)
    )
    slope = jax.jit(jax.vmap(jax.value_and_grad(lambda scale: run(scale).log_likelihood)))
    values, slopes = slope(jnp.array([1 - 1e-5, 1, 1 + 1e-5]))
    close(slopes[1], (values[2] - values[0]) / 2e-5, 1e-6)
    with pytest.raises(ValueError, match=r"dt must be finite, and zero or more.*index 2"):
        run(1.0, np.where(np.arange(8) == 2, -1, GAPS))


def growth(dt, substeps=None):
    return bj.SDE(lambda a: 2 * a * (1 - a), lambda a: 0.1 * a, dt=dt, substeps=substeps)


def test_an_sde_has_the_moments_of_a_fine_simulation():
    rng, a, h = np.random.default_rng(0), np.full(20_000, 0.2), 1 / 1000
    for _ in range(1000):
        a += 2 * a * (1 - a) * h + 0.1 * a * h**0.5 * rng.normal(size=len(a))
    mean, variance = one_step(growth(1.0), 0.2)
    close([(mean - a.mean()) / a.std(), variance**0.5 / a.std() - 1], 0, 0.1)


def test_a_gap_too_long_for_its_substeps_is_refused_and_both_remedies_work():
    def run(y, gaps, substeps=None):
        model = bj.Model(Normal(0.01), growth(gap, substeps), bj.Gaussian(0.2, 1e-4))
        return bj.filter(model, y, inputs=np.array(gaps)).predicted

    with pytest.raises(ValueError, match=r"16 substeps at time index 1.*split a long gap"):
        run([0.2, 1.0], [0.0, 12.0], 16)
    for law in (
        run([0.2, 1.0], [0.0, 12.0]),
        run([0.2, *[np.nan] * 3, 1.0], [0.0, *[3.0] * 4], 16),
    ):
        # Around one, the state reverts at the rate 2.
        close([law.mean[-1], law.std[-1]], [1, 0.1 / 2], 1e-3)


def test_a_nonlinear_gaussian_transition_is_its_log_density():
    y, trans = pendulum.simulate(1)[1][0, :40], bj.NonlinearGaussian(pendulum.swing, pendulum.Q)
    model = bj.Model(pendulum.MODEL.obs, trans, pendulum.MODEL.init)
    same_run(bj.smooth(model, y), bj.smooth(pendulum.MODEL, y), 1e-6)


def test_its_covariance_may_be_singular():
    T, Q, y = np.array([[0.5, 0.3], [1.0, 0.0]]), np.diag([0.2, 0.0]), noise(10)
    model = bj.Model(SEEN, bj.NonlinearGaussian(lambda a: T @ a, np.diag(Q)), START)
    expected = kalman(y, T, Q, [[1.0, 0.0]], [[0.1]], START.mean, 0.5 * np.eye(2))
    equals_kalman(bj.smooth(model, y), expected)


def test_a_covariance_that_moves_with_the_state_against_a_grid():
    def variance(a):
        return 0.1 + 0.05 * a**2

    def log_trans(a, a_prev):
        return stats.norm.logpdf(a, jnp.sin(a_prev), variance(a_prev) ** 0.5)

    y, trans = counts(30), bj.NonlinearGaussian(jnp.sin, variance)
    found = bj.smooth(bj.Model(Poisson(), trans, bj.Gaussian(0.0, 0.3)), y, method=MOMENTS)
    exact = grid_smoother(Poisson().log_density, log_trans, (0.0, 0.3), jnp.linspace(-5, 5, 300), y)
    close(np.mean(np.abs(found.filtered.mean - exact.mean) / exact.std), 0, 0.05)
    assert abs(found.log_likelihood - exact.log_likelihood) < 0.3
    with pytest.raises(ValueError, match="cov finite, symmetric and positive semidefinite"):
        bj.simulate(bj.Model(Poisson(), bj.NonlinearGaussian(jnp.sin, -1.0), START), KEY(0), 3)


def test_a_regression_is_certified_only_where_the_nested_integral_agrees():
    @jax.jit
    def both(bend, variance, y):
        trans = bj.NonlinearGaussian(lambda a: 0.8 * a + bend * jnp.sin(a[::-1]), 0.05)
        model = bj.Model(
            bj.Signal(Poisson(), [1.0, 0.0]), trans, bj.Gaussian(jnp.zeros(2), variance)
        )
        return [smoothed_by(second, model, y, MOMENTS) for second in (False, True)]

    rng, verdicts = np.random.default_rng(0), []
    for seed in range(60):
        fast, safe = both(10 ** rng.uniform(-2, 0), 10 ** rng.uniform(-2, 1), counts(20, seed))
        verdicts.append(bool(fast.certified))
        assert not fast.certified or distance(fast, safe) < 0.1
    assert 0.1 < np.mean(verdicts) < 0.9


def test_the_pendulum_needs_no_nested_integral():
    angles, y = pendulum.simulate(9)
    runs = [smoothed_by(False, pendulum.MODEL, track, MOMENTS) for track in y]
    errors = np.array([run.result.filtered.mean[:, 0] for run in runs]) - angles
    assert np.median([run.certified for run in runs])
    assert np.median(np.sqrt(np.mean(errors**2, axis=1))) < pendulum.NOISE


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("name", ["NonlinearGaussian", "SDE", "LinearSDE"])
def test_every_verb_agrees_with_the_linear_model(name, tmp_path):
    def build(rate, kind=name):
        T, Q = jnp.exp(-rate), 0.25 * -jnp.expm1(-2 * rate) / (2 * rate)
        trans = {
            "NonlinearGaussian": bj.NonlinearGaussian(lambda a: T * a, Q),
            "SDE": bj.SDE(lambda a: -rate * a, 0.5, dt=1.0),
            "LinearSDE": bj.LinearSDE(-rate, 0.5, dt=1.0),
        }
        return bj.Model(Poisson(), trans.get(kind, bj.LinearGaussian(T, Q)), bj.Gaussian(0.0, 1.0))

    def results(build):
        fit = bj.fit(build, y, {"rate": bj.Positive(0.3)})
        bj.save(tmp_path / "fit.bj", fit)
        model, ahead = bj.load(tmp_path / "fit.bj", build).model, fit.forecast(3, draws=50)
        return (
            (fit.params, fit.std_errors, fit.smooth().smoothed, fit.residuals().values),
            (ahead.states, ahead.state_draws, bj.simulate(model, KEY(0), 5).states),
            (bj.joint_mode(model, y).smoothed, bj.update(model, None, 2.0).filtered),
        )

    y = counts(60)
    trees_close(results(build), results(lambda rate: build(rate, "linear")), 1e-3)
