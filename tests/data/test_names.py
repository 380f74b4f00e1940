"""Columns are matched by name, whichever library holds them."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax.components import Level, Regression, Seasonal, Structural
from tests.support import KEY, ar1, close, counts, nan, noise

DAYS = pd.date_range("2021-03-01", periods=34, name="day")
X = pd.DataFrame({"price": 10 + noise(34), "promo": noise(34, seed=1)}, DAYS)
Y = pd.Series(3 * X.price - X.promo + np.cumsum(noise(34, seed=2)) + noise(34, seed=3), DAYS)
TWO = pd.DataFrame({"north": counts(34), "south": counts(34, 5) + 4}, DAYS)
KINDS = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(
        {
            "day": DAYS.to_numpy()[DAYS.isin(frame.index)],
            **{k: v.to_numpy() for k, v in frame.items()},
        }
    ),
    "xarray": lambda frame: xr.DataArray(frame, dims=("day", "name")),
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


@every_kind
def test_regressors_come_back_in_any_order(kind):
    build = Structural(Level() + Regression())
    fit = bj.fit(build, kind(Y[:30].to_frame("y")), inputs=kind(X[:30]))
    assert "beta_regression[price]" in str(fit) and "beta_regression[promo]" in str(fit)
    expected, swapped = fit.forecast(4, inputs=X[30:].to_numpy()), X[["promo", "price"]]
    ahead = fit.forecast(4, inputs=kind(swapped[30:]))
    close(ahead.y.mean, expected.y.mean)
    assert list(ahead.to_frame().index) == list(DAYS[30:])
    close(bj.log_likelihood(fit.model, Y[:30], inputs=kind(swapped[:30])), fit.log_likelihood)
    parts = build.decompose(fit.smooth().smoothed, fit.params, inputs=kind(swapped[:30]))
    close(parts["regression"].mean, X[:30] @ np.asarray(fit.params["beta_regression"]))
    with pytest.raises(ValueError, match="lacks 'promo' and has the unknown 'sale'"):
        fit.forecast(4, inputs=kind(X[30:].rename(columns={"promo": "sale"})))


@every_kind
def test_a_state_knows_the_columns_of_y(kind):
    model, swapped = ar1(init=bj.Gaussian([0, 0], 1.0)), TWO[["south", "north"]]
    whole, state = bj.filter(model, TWO), bj.filter(model, kind(TWO[:30])).state
    later = bj.filter(model, kind(swapped[30:]), state=state)
    close(later.to_frame()["filtered"], whole.to_frame()["filtered"][30:])
    for row in (kind(swapped[30:31]), swapped.iloc[30]):
        close(bj.update(model, state, row).filtered.mean, whole.filtered.mean[30])
    with pytest.raises(ValueError, match="must start at 2021-03-31"):
        bj.update(model, state, swapped.iloc[31])
    with pytest.raises(ValueError, match="lacks 'south'"):
        bj.filter(model, kind(TWO[["north"]][30:]), state=state)


def test_the_series_of_a_panel_are_matched_to_the_first():
    build, fixed = Structural(Level() + Regression()), {"beta_regression": bj.Fixed([3, -1])}
    fixed |= {"sigma": bj.Fixed(1.0), "sigma_level": bj.Fixed(1.0)}
    fit = bj.fit(build, [Y, Y], fixed, inputs=[X, X[["promo", "price"]]], panel=True)
    close(fit.log_likelihood, 2 * bj.log_likelihood(fit.model, Y, inputs=X))


@pytest.mark.slow
def test_no_exposure_is_as_if_missing():
    model = Structural(Level(), F.Poisson, exposure="open")(sigma_level=0.2)
    y, hours = counts(30) + 1, np.linspace(1, 2, 30)
    closed = np.isin(np.arange(30), [0, 5, 6])
    expected = bj.filter(model, np.where(closed, nan, y), inputs={"open": hours})
    hours[closed], y[closed] = 0, [0, 0, nan]
    found = bj.filter(model, y, inputs={"open": hours})
    close(found.log_likelihood_terms, expected.log_likelihood_terms)
    close(found.filtered.mean, expected.filtered.mean)
    ahead = bj.forecast(model, found.state, 2, inputs={"open": [0.0, 1.0]}).y
    assert ahead.mean[0] == ahead.draws[:, 0].max() == 0 < ahead.mean[1]
    assert not bj.simulate(model, KEY(0), 30, inputs={"open": hours}).y[closed].any()
    with pytest.raises(ValueError, match=r"y\[0\] is 1 .* because its exposure is 0"):
        bj.filter(model, y + 1, inputs={"open": hours})


def test_counts_that_rounding_has_moved_are_counts():
    y = np.arange(30.0)
    assert np.any(y / 49 * 49 != y)
    close(bj.log_likelihood(ar1(), y / 49 * 49), bj.log_likelihood(ar1(), y), 0)
    close(F.Binomial(4 / 49 * 49).log_density(4 / 49 * 49, 0.0), 4 * np.log(0.5))
    with pytest.raises(ValueError, match=r"y\[0\] is 4\.0000001 "):
        bj.filter(ar1(), y + 4.0000001)


def test_numpys_numbers_serve_as_settings():
    assert Seasonal(np.int64(12), np.int32(2)) == Seasonal(12, 2)


def test_a_forecast_says_why_its_mean_is_of_no_use():
    model = Structural(Level(), F.Poisson)
    state = bj.filter(model(sigma_level=4.0), counts(30) + 1).state
    with pytest.warns(bj.ConvergenceWarning, match="far tail") as caught:
        ahead = bj.forecast(model(sigma_level=4.0), state, 2).y
    assert len(caught) == 1 and 0 <= ahead.median[0] < 10 < ahead.quantile(0.9)[0] < ahead.mean[0]
    with pytest.warns(bj.ConvergenceWarning, match="overflows") as caught:
        ahead = bj.forecast(model(sigma_level=400.0), state, 2).y
    assert len(caught) == 1 and np.isfinite(ahead.quantile([0.1, 0.5])).all()


def test_the_quantiles_of_a_gaussian():
    law = bj.Gaussian(jnp.array([1.0, 2.0]), jnp.array([4.0, 9.0]))
    close(law.quantile([0.5, 0.975]), [[1, 2], [1 + 2 * 1.959964, 2 + 3 * 1.959964]], 1e-6)
    with pytest.raises(ValueError, match="between 0 and 1"):
        law.quantile(90)


def test_float32_warns_when_it_loses_the_likelihood(float32):
    y = np.random.default_rng(0).poisson(3e6, 30)
    with pytest.warns(bj.ConvergenceWarning) as caught:
        bj.log_likelihood(ar1(init=bj.Gaussian(15.0, 1.0), c=1.5), y)
    assert "float32 has too few digits" in str(caught[-1].message)
