"""Modes that are hard to find, and linear algebra that is hard to do."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import optimize

import bellmanjax as bj
from bellmanjax.components import Seasonal, Structural, Trend
from tests.support import (
    PAPER,
    ar1,
    ar1_states,
    assert_covariances,
    close,
    counts,
    every_form,
    hidden,
    kalman,
    log_poisson,
    nile,
    noise,
)

OPTIMISED = True


@every_form
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_count_of_a_million(form, dtype):
    loses_digits = pytest.warns(bj.ConvergenceWarning, match="too few digits")
    with loses_digits if dtype == np.float32 else contextlib.nullcontext():
        result = bj.smooth(ar1(form, log_poisson), np.array([0, 1, 1e6, 0], dtype), method=PAPER)
    assert result.converged
    assert result.filtered.mean.dtype == result.log_likelihood.dtype == dtype
    close(result.filtered.mean[2], 13.8, 2e-3)


@pytest.mark.parametrize(
    ("family", "y"),
    [
        (bj.families.Poisson(), 1e15),
        (bj.families.GaussianVolatility(), 1e100),
        (bj.families.Gamma(2.0), 1e-200),
        (bj.families.Exponential(), 1e200),
    ],
)
def test_other_extreme_observations(family, y):
    a = bj.filter(ar1(obs=family), [y], method=PAPER).filtered.mean[0]
    slope = jax.jit(jax.grad(lambda a: family.log_density(y, a) - a**2 / 0.91 / 2))
    close(a, optimize.brentq(slope, a - 1, a + 1))


@every_form
def test_one_step_is_flagged_with_one_warning(form):
    with pytest.warns(bj.ConvergenceWarning, match="max_steps") as caught:
        result = bj.filter(ar1(form), [0, 500, 0], method=bj.Method(max_steps=1))
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert result.status[1] == bj.Status.NOT_CONVERGED
    assert not result.converged


@every_form
def test_a_long_run_of_failures_after_a_diffuse_start(form):
    model = ar1(form, bj.families.Binomial(), bj.Diffuse(), phi=1.0, sigma=3.4**0.5)
    result = bj.smooth(model, [0, 1, 1] + [0] * 49, method=PAPER)
    assert -np.inf < result.log_likelihood <= 0
    assert np.all(np.isfinite(result.smoothed.mean) & (result.smoothed.cov > 0))


@every_form
def test_a_peak_is_reached_from_negative_curvature(form):
    def log_obs(y, a):
        return stats.t.logpdf(y, 3, a)

    y = np.array([3.0, 0, 50])
    result = bj.smooth(ar1(form, log_obs, bj.Gaussian(0.0, 100.0)), y, method=PAPER)
    score = jax.vmap(jax.grad(log_obs, 1))(y, result.filtered.mean)
    close(score, (result.filtered.mean - result.predicted.mean) / result.predicted.cov)
    assert abs(result.filtered.mean[0] - 3) < 0.1
    assert np.all(result.filtered.cov > 0) and np.all(result.smoothed.cov > 0)


@pytest.mark.slow
def test_the_safeguard_caps_the_variance_at_twice_the_prediction():
    model = ar1(obs=lambda y, a: stats.t.logpdf(y, 3, a, 0.2))
    outliers = np.linspace(0, 8, 2001)[:, None]

    def inflation(information):
        run = jax.vmap(
            lambda y: bj.filter(model, y, method=bj.Method(information=information, order=1))
        )
        return run(outliers).filtered.cov / 0.91

    assert inflation("newton").max() > 5
    assert 1.5 < inflation("auto").max() <= 2


@pytest.mark.exhaustive_after(1)
@every_form
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_returns_of_zero_and_in_any_units(form, scale):
    y, shift = noise(30) * (np.arange(30) % 3 > 0), np.log(scale**2)
    family = bj.families.GaussianVolatility()
    base = bj.smooth(ar1(form, family), y).smoothed
    moved = bj.smooth(ar1(form, family, bj.Gaussian(shift, 1.0), c=0.1 * shift), scale * y).smoothed
    close(moved.mean, base.mean + shift)
    close(moved.cov, base.cov)


@pytest.mark.slow
@every_form
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_states_units_do_not_matter(form, unit):
    def run(unit):
        init = bj.Gaussian(0.0, unit**2)
        model = ar1(
            form, lambda y, a: log_poisson(y, a / unit), init, c=0.1 * unit, sigma=0.3 * unit
        )
        return bj.smooth(model, np.r_[counts(), 400])

    base, scaled = run(1.0), run(unit)
    close(scaled.smoothed.mean / unit, base.smoothed.mean)
    close(scaled.smoothed.std / unit, base.smoothed.std)
    close(scaled.log_likelihood, base.log_likelihood)


def test_each_element_may_have_its_own_units():
    def run(units):
        T = np.array([[0.5, 0.3], [0.2, 0.6]]) * np.outer(units, 1 / units)
        Q = np.array([[0.1, 0.05], [0.05, 0.1]]) * np.outer(units, units)
        model = bj.Model(lambda y, a: log_poisson(y, jnp.sum(a / units)), bj.LinearGaussian(T, Q))
        return bj.smooth(model, counts()).smoothed.mean / units

    close(run(np.array([1e-8, 1e8])), run(np.ones(2)))


@every_form
def test_a_mode_on_a_kink_is_found_or_flagged(form):
    model, y = ar1(form, lambda y, a: stats.laplace.logpdf(y, a, 0.5)), 2 * noise(30)
    result = jax.jit(bj.filter)(model, y, method=PAPER)
    reach = result.predicted.cov / 0.5
    exact = result.predicted.mean + np.clip(y - result.predicted.mean, -reach, reach)
    fine = result.status == bj.Status.OK
    assert fine.any() and not fine.all()
    close(result.filtered.mean[fine], exact[fine])


def test_bounded_support_works_inside_and_is_reported_outside():
    def log_obs(y, rate):
        return jnp.where(rate > 0, jnp.log(rate) - rate * y, -jnp.inf)

    a = bj.filter(ar1(obs=log_obs, init=bj.Gaussian(1.0, 1.0)), [50.0], method=PAPER).filtered.mean[
        0
    ]
    close(1 / a - 50, (a - 0.9) / 0.91)
    outside = ar1(
        obs=bj.Observation(log_obs, maximiser=lambda y: 1 / y), init=bj.Gaussian(-1.0, 1.0)
    )
    with pytest.raises(ValueError, match="not finite at time index 0"):
        bj.filter(outside, [50.0], method=PAPER)
    a = bj.filter(outside, [50.0], method=bj.Method(start="observation")).filtered.mean[0]
    close(1 / a - 50, (a + 0.9) / 0.91)


@pytest.mark.slow
def test_the_gradients_memory_does_not_depend_on_max_steps():
    def memory(steps):
        def likelihood(phi, y):
            return bj.log_likelihood(ar1(phi=phi), y, method=bj.Method(order=1, max_steps=steps))

        compiled = jax.jit(jax.grad(likelihood)).lower(0.9, np.zeros(100_000)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    # From eight steps on there are two passes.
    np.testing.assert_allclose(memory(8), memory(200), rtol=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("as_function", [False, True])
def test_a_precise_trend_from_a_vague_start_in_float32(float32, as_function):
    system = {
        "T": [[1, 1], [0, 1]],
        "Q": np.diag([1e-4, 1e-6]),
        "mean": [0, 0],
        "cov": 1e6 * np.eye(2),
    }
    obs = (lambda y, s: stats.norm.logpdf(y, s, 0.01)) if as_function else bj.families.Normal(1e-4)
    trans, y = bj.LinearGaussian(system["T"], system["Q"]), ar1_states(5000, phi=1, sigma=0.01)
    result = bj.smooth(bj.Model(bj.Signal(obs, [1, 0]), trans, bj.Gaussian(0, 1e6)), y)
    assert result.smoothed.cov.dtype == np.float32
    for law in (result.predicted, result.filtered, result.smoothed):
        assert_covariances(law.cov, 1e-6)
    oracle = kalman(y, Z=[1, 0], H=1e-4, **system)
    np.testing.assert_allclose(result.filtered.cov[1:], oracle.filtered_state_cov.T[1:], rtol=0.05)


@pytest.mark.exhaustive_after(1)
@every_form
def test_a_diffuse_start_in_float32(form):
    model, y = ar1(form, init=bj.Diffuse()), counts() + 1
    close(
        bj.smooth(model, y.astype(np.float32)).smoothed.mean,
        bj.smooth(model, y).smoothed.mean,
        1e-3,
    )


def test_tiny_seasonal_data_from_a_diffuse_start():
    def run(size):
        sigmas = {"sigma_level": 0.1, "sigma_slope": 0.01, "sigma_seasonal": 0.03, "sigma": 0.3}
        model = Structural(Trend() + Seasonal(7))(**{k: size * v for k, v in sigmas.items()})
        return bj.smooth(model, size * noise(60)).smoothed

    assert_covariances(run(1e-3).cov)
    close(run(1e-3).std / 1e-3, run(1.0).std, 1e-5)


@pytest.mark.exhaustive_after(1)
@every_form
@pytest.mark.parametrize(("scale", "level"), [(1e6, 0), (1, 1e9)])
def test_a_start_that_is_not_diffuse_at_the_datas_scale_is_refused(form, scale, level):
    obs = bj.families.Normal(15099 * scale**2)
    model = ar1(form, obs, bj.Diffuse(), phi=1.0, sigma=1469.1**0.5 * scale)
    with pytest.raises(ValueError, match="not diffuse"):
        bj.log_likelihood(model, level + scale * nile())
    chosen = bj.Model(model.obs, model.trans, bj.Diffuse(variance=2e7))
    with pytest.warns(bj.ConvergenceWarning, match="not diffuse"):
        bj.log_likelihood(chosen, level + scale * nile())


@pytest.mark.slow
def test_a_start_too_wide_to_resolve_is_not_called_narrow_and_a_signal_resolves_it():
    def run(obs):
        return bj.filter(
            bj.Model(obs, bj.LinearGaussian(np.diag([1, -1]), 0.0), bj.Diffuse()), y, method=PAPER
        )

    y, scale = 1e-6 * noise(4), 1e-6
    with pytest.warns(bj.ConvergenceWarning, match="skipped.*Signal") as caught:
        run(lambda y, a: stats.norm.logpdf(y, hidden(a).sum(), scale))
    assert len(caught) == 1
    result = run(bj.Signal(lambda y, s: stats.norm.logpdf(y, s, scale), np.ones(2)))
    least_squares = np.array([[1, 1, 1, 1], [-1, 1, -1, 1]]) @ y / 4
    close(result.filtered.mean[-1] / scale, least_squares / scale, 1e-5)


@pytest.mark.slow
def test_a_singular_start_and_noise():
    def smooth(q):
        trans = bj.LinearGaussian(0.9, jnp.diag(jnp.array([q, 0])))
        obs = bj.Signal(bj.families.Poisson(), [1, 1])
        return bj.smooth(
            bj.Model(obs, trans, bj.Gaussian([0, 0], np.diag([1, 0]))), counts(), method=PAPER
        )

    close(smooth(0.1).smoothed.mean[:, 0], bj.smooth(ar1(), counts(), method=PAPER).smoothed.mean)
    close(smooth(0.1).smoothed.cov[:, 1], 0)
    expected = jax.grad(lambda q: bj.log_likelihood(ar1(sigma=q**0.5), counts(), method=PAPER))(0.1)
    close(jax.grad(lambda q: smooth(q).log_likelihood)(0.1), expected)


@pytest.mark.slow
def test_a_large_stationary_start_builds_nothing_huge():
    model = bj.Model(
        bj.Signal(bj.families.Poisson(), np.ones(300) / 300), bj.LinearGaussian(0.9, 0.1)
    )
    compiled = jax.jit(bj.filter).lower(model, np.ones(2)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 300**2 * 8
    close(compiled(model, np.ones(2)).predicted.cov[0], 0.1 / 0.19 * np.eye(300))


@pytest.mark.slow
def test_a_path_that_cannot_be_stored_is_refused_but_its_likelihood_is_not():
    model = bj.Model(bj.Signal(bj.families.Poisson(), np.ones(1000)), bj.LinearGaussian(0.9, 0.1))
    y = np.ones(10**6)
    with pytest.raises(ValueError, match=r"14,901.2 GiB.*log_likelihood"):
        bj.filter(model, y)
    # With the passes that the suite leaves out to save time.
    compiled = jax.jit(bj.log_likelihood).lower(model, y).compile({"xla_disable_hlo_passes": ""})
    assert compiled.memory_analysis().temp_size_in_bytes < 2**30


@pytest.mark.slow
def test_a_large_search_does_not_stop_at_its_widest_directions():
    # The wide element's tiny surprise dwarfs the others' in the prior's units.
    variances, y = np.r_[1e16, np.linspace(1, 3, 39)], np.r_[1e-7, np.full(39, 0.01)]
    start = bj.Gaussian(np.zeros(40), variances)
    model = bj.Model(lambda y, a: stats.norm.logpdf(y, a), bj.LinearGaussian(1.0, 0.0), start)
    close(bj.filter(model, y[None]).filtered.mean[0], y * variances / (1 + variances))


def test_a_large_search_climbs_through_negative_curvature():
    trans = bj.models.Cloud(20)(0.0, 0.4, 0.0, 0.4, 0.8, 5.0).trans
    y, scale, nu = 2 * noise(5, 20), 0.2, 3.0
    result = bj.filter(
        bj.Model(lambda y, a: stats.t.logpdf(y, nu, a, scale), trans), y, method=PAPER
    )
    errors, moves = y - result.filtered.mean, result.filtered.mean - result.predicted.mean
    scores = (nu + 1) * errors / (nu * scale**2 + errors**2)
    assert result.converged
    close(np.einsum("tij,tj->ti", result.predicted.cov, scores), moves, 1e-6)
