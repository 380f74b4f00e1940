"""A table as people save it gives the clean one's result, or an error that leads there."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bellmanjax as bj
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
