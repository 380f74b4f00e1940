"""A table as people save it gives the clean one's result, or an error that leads there."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bellmanjax as bj
from bellmanjax._backend.caller import collecting
from bellmanjax._data.calendars import find_calendar
from bellmanjax.components import Level, Regression, Seasonal, Structural
from tests.support import close, kalman

VALUES, MONTHS = np.arange(10.0, 34), pd.date_range("2021-01-01", periods=24, freq="MS")
TABLE = pd.DataFrame({"date": MONTHS, "y": VALUES})
MODEL = bj.Model(bj.families.Normal(1.0), bj.LinearGaussian(1.0, 0.5), bj.Gaussian(0.0, 1e6))
LAST = kalman(VALUES, 1.0, 0.5, 1.0, 1.0, 0.0, 1e6).filtered_state[0, -1]
FIXED = {"sigma_level": bj.Fixed(0.5**0.5), "sigma": bj.Fixed(1.0)}


def ahead(y):
    frame = bj.forecast(MODEL, bj.filter(MODEL, y).state, 1).to_frame()
    close(frame["mean"], LAST, 1e-6)
    return frame.index[0]


def saved(table, tail="", **options):
    return io.StringIO(table.to_csv(index=False, **options) + tail)


def test_text_whose_order_is_uncertain_is_refused():
    y = pd.read_csv(saved(TABLE[::-1], date_format="%m-%Y"), index_col="date")["y"]
    with pytest.raises(ValueError, match=r"'12-2022'.*pd.to_datetime"):
        ahead(y)
    y.index = pd.to_datetime(y.index, format="%m-%Y")
    assert ahead(y.sort_index()) == pd.Timestamp("2023-01-01")


@pytest.mark.parametrize("joins", [False, True])
def test_row_numbers_are_not_sorted_back(joins):
    halves = [half.reset_index(drop=True) for half in (TABLE[:12], TABLE[12:])]
    table = pd.concat(halves) if joins else TABLE[::-1].reset_index(drop=True).sort_values("date")
    with pytest.raises(ValueError, match=r"reset_index\(drop=True\)") as error:
        ahead(table["y"])
    assert "sort_index" not in str(error.value)
    ahead(table["y"].reset_index(drop=True))


def test_empty_rows_are_dropped():
    due = pd.Timestamp("2023-01-01")
    assert ahead(pd.read_csv(saved(TABLE, ",\n,\n"), index_col="date")["y"]) == due
    assert ahead(pd.read_csv(saved(TABLE, ",\n"), index_col="date", parse_dates=True)["y"]) == due
    assert ahead(pl.read_csv(saved(TABLE, ",\n"), try_parse_dates=True)) == due


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_so_they_are_in_a_long_table(read):
    table = read(saved(TABLE.assign(shop="a")[::-1], ",,\n"))
    fits = bj.fit_each(Structural(Level()), table, FIXED, by="shop", time="date", y="y")
    close(fits.forecast(1).to_frame()["mean"], LAST, 1e-6)


@pytest.mark.parametrize(("scale", "stray"), [(1, "-"), (10**6 + 1, "..")])
def test_a_stray_cell_is_named(scale, stray):
    cells = [stray if row == 5 else str(int(y * scale)) for row, y in enumerate(VALUES)]
    table = pd.read_csv(saved(TABLE.assign(y=cells)), index_col="date")
    for y in (table, table["y"]):
        with pytest.raises(TypeError, match=rf"\[5\] is '{stray}'"):
            ahead(y)


@pytest.mark.parametrize("step", ["h", "D"])
def test_offsets_may_change_with_the_clocks(step):
    first = {"h": "2023-10-28 20:00", "D": "2023-10-20"}[step]
    times = pd.date_range(first, periods=25, freq=step, tz="Europe/Berlin")
    table = pd.read_csv(saved(TABLE.assign(date=times[:-1])))
    due = times[-1] if step == "h" else times[-1].tz_localize(None)
    assert ahead(table.set_index("date")["y"]) == due
    fits = bj.fit_each(
        Structural(Level()), table.assign(shop=1), FIXED, by="shop", time="date", y="y"
    )
    found = fits.forecast(1).to_frame()
    assert found["date"][0] == due
    close(found["mean"], LAST, 1e-6)


def season(period):
    return Structural(Level() + Seasonal(period, stochastic=False))


def test_a_week_without_sundays_is_no_seven_rows():
    days = pd.date_range("2024-01-01", periods=33)
    y = pd.Series(np.where(days.day_of_week == 5, 40.0, 10), days)[days.day_of_week < 6]
    with pytest.raises(ValueError, match=r"does not fit the calendar.*asfreq"):
        bj.fit(season(7), y, FIXED)
    with pytest.raises(ValueError, match="does not fit the calendar"):
        bj.filter(season(7)(sigma_level=1.0, sigma=1.0), y)
    with pytest.raises(ValueError, match="does not fit the calendar"):
        bj.fit_each(season(7), [y], FIXED)
    for period, rows in [(7, y.asfreq("D")), (6, y)]:
        close(bj.fit(season(period), rows, FIXED).forecast(1).y.mean, 40, 1e-6)


def test_a_daily_season_asks_which_clock_it_follows():
    hours = pd.date_range("2024-03-24", "2024-03-30 23:00", freq="h", tz="Europe/Berlin")
    y = pd.Series(10.0 * (hours.hour == 8), hours)
    with pytest.raises(ValueError, match=r"tz_convert\('UTC'\).*tz_localize\(None\)"):
        bj.fit(season(24), y, FIXED)
    fit = bj.fit(season(24), y.tz_localize(None).resample("h").mean(), FIXED)
    assert fit.forecast(24).to_frame()["mean"].idxmax() == pd.Timestamp("2024-03-31 08:00")


def test_months_as_numbers_are_not_counted_on():
    table = pd.DataFrame({"shop": 1, "month": 202301 + np.arange(12), "y": VALUES[:12]})
    with pytest.raises(ValueError, match=r"202301 that look like dates.*pd.to_datetime"):
        bj.fit_each(Structural(Level()), table, FIXED, by="shop", time="month", y="y")


def test_the_users_names_of_columns_are_kept():
    table = pd.DataFrame({"parameter": "a", "mean": "b", 0: MONTHS, "y": VALUES})
    fits = bj.fit_each(Structural(Level()), table, FIXED, by=["parameter", "mean"], time=0, y="y")
    estimates, found = fits.to_frame(), fits.forecast(1).to_frame()
    assert set(estimates["parameter"]) == {"a"} and set(estimates["parameter_"]) == set(FIXED)
    assert found["mean"][0] == "b" and found[0][0] == pd.Timestamp("2023-01-01")
    close(found["mean_"], LAST, 1e-6)


def test_future_inputs_may_be_in_another_zone_and_unit():
    days = pd.date_range("2024-01-01", periods=26, tz="Asia/Tokyo")
    table = pd.DataFrame({"shop": 1, "day": days, "x": np.arange(26.0) % 3})
    table, future = table.assign(y=2 * table["x"])[:24], table[24:]
    build, names = Structural(Level() + Regression()), {"by": "shop", "time": "day", "y": "y"}
    fits = bj.fit_each(build, table, FIXED, inputs="x", **names)
    future = future.assign(day=future["day"].dt.tz_convert("UTC").dt.as_unit("s"))
    close(fits.forecast(2, inputs=future).to_frame()["mean"], [0, 2], 1e-3)


def test_uneven_times_take_memory_in_proportion_to_the_rows():
    seconds = np.unique(np.random.default_rng(0).integers(0, 10 * 365 * 86_400, 200_000))
    tracemalloc.start()
    calendar = find_calendar(pd.to_datetime(seconds, unit="s"))[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert calendar is None and peak < 1000 * len(seconds)


def test_any_usual_way_of_saving_gives_the_clean_result_or_advice_that_does():
    rng, due = np.random.default_rng(0), pd.Timestamp("2023-01-01")
    forms = ["%Y-%m-%d", "%Y-%m", "%d/%m/%Y", "%m/%d/%Y", "%b %Y", "%Y%m%d", "%Y-%m-%dT%H:%M:%S"]
    for _ in range(60):
        form, way = str(rng.choice(forms)), rng.choice([1, -1])
        file = saved(TABLE[::way], ",\n" * rng.integers(3), date_format=form)
        is_polars = rng.random() < 0.4
        y = pl.read_csv(file) if is_polars else pd.read_csv(file, index_col="date")
        for _ in range(4):
            try:
                assert ahead(y) == due, (form, way, is_polars)
                break
            except (TypeError, ValueError) as error:
                y = follow(str(error), y, form)
        else:
            raise AssertionError(f"The advice for {form} leads nowhere.")


def follow(advice, y, form):
    if "to_date(" in advice:
        return y.with_columns(pl.col("date").cast(str).str.to_datetime(form))
    if "to_datetime" in advice:
        y = y.dropna()
        text = y.index.astype(int).astype(str) if "astype(int)" in advice else y.index.astype(str)
        return y.set_axis(pd.to_datetime(text, format=form))
    assert "sort_index" in advice, advice
    return y.sort("date") if isinstance(y, pl.DataFrame) else y.sort_index()


def test_indexes_of_odd_types_go_on():
    months = pd.Series(VALUES, (2000 + np.arange(24) / 12).astype("float32"))
    close(ahead(months), 2002, 1e-6)
    close(ahead(months.set_axis(np.round(2000 + np.arange(24) / 12, 3))), 2002, 1e-6)
    assert ahead(pd.Series(VALUES, np.arange(232, 256).astype("uint8"))) == 256
    arrow = pa.table({"date": pa.array(MONTHS.date, pa.date64()), "y": VALUES})
    assert ahead(arrow) == pd.Timestamp("2023-01-01")
    years = pd.Series(VALUES, pd.date_range("2000", periods=24, freq="YS", unit="ns"))
    assert bj.forecast(MODEL, bj.filter(MODEL, years).state, 300).to_frame().index[-1].year == 2323


@pytest.mark.parametrize("kind", ["numbers", "words", "polars"])
def test_each_category_has_an_effect(kind):
    names = np.array([1, 2, 3] if kind == "numbers" else list("abc"))
    means = np.array([50.0, 60, 50])

    def table(codes, names=names):
        if kind == "polars":
            return pl.DataFrame({"day": pl.Series(names[codes]).cast(pl.Categorical)})
        return pd.DataFrame(
            {"day": pd.Categorical(names[codes]) if kind == "numbers" else names[codes]}
        )

    build, codes = Structural(Level() + Regression()), np.arange(24) % 3
    fit = bj.fit(build, means[codes], FIXED, inputs=table(codes))
    assert fit.to_frame().index[2] == f"beta_regression[day={names[2]}]"
    close(fit.forecast(2, inputs=table([2, 1])).y.mean, [50, 60], 1e-4)
    step = bj.update(fit.model, fit.filter().state, 60.0, inputs=table([1]))
    close(step.filtered.mean, 50, 1e-4)
    with pytest.raises(ValueError, match="which the earlier data never had"):
        fit.forecast(1, inputs=table([0], np.array([4] if kind == "numbers" else ["d"])))


@pytest.mark.slow
def test_categories_in_a_long_table_and_in_a_file(tmp_path):
    table = TABLE.assign(shop=1, day=list("ab") * 12, y=[50.0, 60] * 12)
    build, names = Structural(Level() + Regression()), {"by": "shop", "time": "date", "y": "y"}
    fits = bj.fit_each(build, table[:23], FIXED, inputs="day", **names)
    close(fits.forecast(1, inputs=table[23:]).to_frame()["mean"], 60, 1e-4)
    bj.save(tmp_path / "fit", fits[1])
    close(bj.load(tmp_path / "fit").forecast(1, inputs=["b"]).y.mean, 60, 1e-4)


@pytest.mark.slow
def test_categories_may_be_observed():
    model = bj.Model(bj.families.Categorical(), bj.LinearGaussian(0.9, np.full(2, 0.1)))
    names, codes = ["sun", "cloud", "rain"], [0, 2, 2, 1, 2]
    words, expected = [names[k] for k in codes], bj.filter(model, codes)
    for y in (pd.Series(pd.Categorical(words, names)), pl.Series(words, dtype=pl.Enum(names))):
        close((found := bj.filter(model, y)).filtered.mean, expected.filtered.mean)
    close(
        bj.update(model, found.state, "rain").filtered.mean,
        bj.update(model, expected.state, 2).filtered.mean,
    )
    chances = bj.forecast(model, found.state, 1).to_frame()
    assert list(chances) == names and chances.iloc[0].idxmax() == "rain"
    with pytest.raises(TypeError, match="not a number"):
        bj.filter(MODEL, y)


def test_a_regressor_that_never_varied_gives_no_interval():
    build, x = Structural(Level() + Regression()), np.full((24, 1), 10.0)
    with pytest.warns(bj.ConvergenceWarning, match="Not identified"):
        fit = bj.fit(build, VALUES, FIXED, inputs=x)
    with pytest.warns(bj.ConvergenceWarning, match="do not identify.* at 1 of 2 steps"):
        found = fit.forecast(2, inputs=np.array([[10.0], [15]])).to_frame()
    close(found["mean"][0], LAST, 1e-6)
    assert np.isfinite(found["upper"]).tolist() == [True, False]


def drifting(sigma):
    moves = bj.LinearSDE(0.0, sigma, dt=lambda gap: gap)
    return bj.Model(bj.families.Normal(1.0), moves, bj.Gaussian(0.0, 4.0))


def test_continuous_time_takes_any_dates_in_order():
    rng, model = np.random.default_rng(0), drifting(0.5)
    for _ in range(10):
        gaps = rng.choice([0, 1, 1, 1, 3, 23], 16).astype(float)
        y = pd.Series(
            rng.normal(size=16), pd.Timestamp("2024") + pd.to_timedelta(gaps.cumsum(), "D")
        )
        bare = bj.filter(model, y.to_numpy(), inputs=gaps)
        state = bj.fit(drifting, y[:8], {"sigma": bj.Fixed(0.5)}, inputs=gaps[:8]).filter().state
        close(
            bj.filter(model, y[8:], inputs=gaps[8:], state=state).filtered.mean,
            bare.filtered.mean[8:],
        )
        assert bj.forecast(model, state, 8, inputs=gaps[8:]).to_frame().index.name == "horizon"
        dated = bj.forecast(model, state, 8, inputs=pd.Series(gaps, y.index)[8:])
        assert dated.to_frame().index.equals(y.index[8:])


def test_uneven_times_are_not_taken_as_even():
    y = pd.Series(VALUES, pd.Timestamp("2024") + pd.to_timedelta(np.arange(24) ** 1.5, "D"))
    with pytest.raises(ValueError, match=r"has a gap.*LinearSDE"):
        ahead(y)
    with pytest.raises(ValueError, match="has a gap"):
        bj.fit(Structural(Level() + Regression()), y, FIXED, inputs=VALUES)


def test_a_weekly_season_is_right_or_refused_whatever_days_are_left_out():
    rng, model = np.random.default_rng(0), season(5)(sigma_level=0.1, sigma=1.0)
    days = pd.bdate_range("2024-01-01", periods=40)
    whole = pd.Series(10.0 * days.day_of_week, days)
    for _ in range(10):
        y = whole.drop(rng.choice(days[6:-1], rng.integers(3), replace=False))
        with collecting():
            if len(y) < len(whole):
                with pytest.raises(ValueError, match=r"does not fit the calendar.*asfreq\('B'\)"):
                    bj.fit(season(5), [y, whole], FIXED, panel=True)
            state = bj.filter(model, y.asfreq("B")).state
        close(bj.forecast(model, state, 5).y.mean, [0, 10, 20, 30, 40], 1e-6)


def test_a_missing_past_observation_is_not_zero():
    obs = bj.Signal(bj.families.Normal(1.0), d=lambda past: 0.5 * past[0])
    y, parts = np.array([1.0, np.nan, 2.0]), (obs, bj.LinearGaussian(0.0, 0.0))
    with pytest.raises(ValueError, match=r"missing observation at time index 2.*fill="):
        bj.filter(bj.Model(*parts, lags=1), y)
    with pytest.raises(ValueError, match="end in a missing observation"):
        bj.forecast(model := bj.Model(*parts, lags=1), bj.filter(model, y[:2]).state, 1)
    terms = bj.filter(bj.Model(*parts, lags=1, fill=4.0), y).log_likelihood_terms
    close(terms[2], -np.log(2 * np.pi) / 2)
