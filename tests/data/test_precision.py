"""Without `configure()`, an ordinary call follows the precision of its data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bellmanjax as bj
from bellmanjax.components import Level, Structural
from tests.support import close, counts, kalman, noise

LEVEL = 5.4e6 + np.cumsum(0.1 * noise(200)) + 0.1 * noise(200, seed=1)
WALK = bj.Model(bj.families.Normal(0.01), bj.LinearGaussian(1.0, 0.01), bj.Gaussian(5.4e6, 1.0))
COUNTS = Structural(Level(), bj.families.Poisson)


@pytest.fixture(autouse=True)
def unconfigured(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64")
    with jax.enable_x64(False):
        yield
        assert jnp.ones(1).dtype == np.float32


def test_a_large_level_keeps_its_small_shocks():
    exact = kalman(LEVEL, 1.0, 0.01, 1.0, 0.01, 5.4e6, 1.0)
    found = bj.smooth(WALK, pd.Series(LEVEL))
    close(found.smoothed.mean - 5.4e6, exact.smoothed_state[0] - 5.4e6, 1e-7)
    close([found.log_likelihood, bj.log_likelihood(WALK, list(LEVEL))], exact.llf, 1e-7)
    lower, upper = found.smoothed.interval(0.6826894921)
    close((upper - lower) / 2, exact.smoothed_state_cov[0, 0] ** 0.5, 1e-7)
    step = bj.update(WALK, bj.filter(WALK, LEVEL[:-1]).state, LEVEL[-1])
    ahead = bj.forecast(WALK, step.state, 1)
    close(ahead.to_frame()["mean"] - 5.4e6, exact.filtered_state[0, -1] - 5.4e6, 1e-7)


def everything(y, folder):
    fit = bj.fit(COUNTS, y)
    bj.save(folder / "fit", fit)
    loaded, ahead = bj.load(folder / "fit"), fit.forecast(2)
    assert str(loaded) == str(fit) and "Ljung" in str(fit.residuals())
    return [
        *(
            fit.params["sigma_level"],
            fit.aic,
            fit.components()["level"].std,
            fit.smooth().to_frame(),
        ),
        *(
            ahead.y.interval(),
            ahead.y.draws.sum(),
            ahead.state_draws.mean(),
            loaded.forecast(2).y.std,
        ),
        fit.derived(lambda sigma_level: sigma_level**2).interval(),
        bj.joint_mode(fit.model, y).smoothed.mean,
    ]


@pytest.mark.exhaustive
def test_whole_numbers_give_what_they_give_after_configure(tmp_path):
    y = jnp.asarray(counts(60), jnp.int32)
    with jax.enable_x64(True):
        expected = jax.device_get(everything(y, tmp_path))
    for found, same in zip(everything(y, tmp_path), expected, strict=True):
        close(np.asarray(found), np.asarray(same), 1e-12)


@pytest.mark.slow
def test_so_do_many_series_and_backtests():
    table = pd.DataFrame(
        {"id": np.repeat([0, 1], 100), "t": np.tile(np.arange(100), 2), "y": LEVEL}
    )

    def results():
        fits = bj.fit_each(Structural(Level()), table, by="id", time="t", y="y")
        test = bj.backtest(Structural(Level()), LEVEL, horizon=2, initial=190, step=4)
        ahead = fits.forecast(2).to_frame()["upper"] - 5.4e6
        return np.r_[fits.to_frame().estimate, ahead, fits[1].aic, test.crps, test.coverage()]

    with jax.enable_x64(True):
        expected = results()
    close(results(), expected, 1e-12)


def test_single_precision_stays_where_it_was_chosen(monkeypatch):
    y, model = noise(5), bj.Model(bj.families.Normal(1.0), bj.LinearGaussian(0.5, 1.0))
    assert bj.filter(model, y.astype(np.float32)).filtered.mean.dtype == np.float32
    assert jax.jit(lambda: bj.log_likelihood(model, y))().dtype == np.float32
    assert jax.grad(lambda x: bj.log_likelihood(model, x))(y).dtype == np.float32
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    assert bj.filter(model, y).filtered.mean.dtype == np.float32


def test_a_result_goes_on_into_single_precision_code():
    model = bj.Model(bj.families.Normal(1.0), bj.LinearGaussian(0.5, 1.0))
    result = bj.filter(model, noise(5))
    close(jnp.exp(result.filtered.mean).sum(), np.exp(result.filtered.mean).sum(), 1e-6)
    resumed = jax.jit(lambda state: bj.update(model, state, 1.0).filtered.mean)(result.state)
    close(resumed, bj.update(model, result.state, 1.0).filtered.mean, 1e-6)
