"""Calendars are found without a `freq`, remembered by a state, stored and continued."""

import re

import numpy as np
import pandas as pd
import pytest

import bellmanjax as bj
from tests.support import ar1, close, counts

MONTHS = pd.date_range("2019-11-01", periods=50, freq="MS")
DAYS = pd.date_range("2021-03-01", periods=200)
HOURS = pd.date_range("2021-03-22", periods=2000, freq="h")


def days(count):
    return pd.to_timedelta(count, unit="D")


def local(dates, zone):
    return dates.tz_localize(zone, np.ones(len(dates), bool), "shift_forward")


CALENDARS = {
    "business days": pd.bdate_range("2021-03-01", periods=40),
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "three days a week": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
    "fortnights": DAYS[::14].append(DAYS[::14][-1] + days(14 * np.arange(1, 30))),
    "the 1st and 15th": MONTHS.union(MONTHS + days(14)),
    "the 15th and last": (MONTHS + days(14)).union(MONTHS + pd.offsets.MonthEnd()),
    "dekads": MONTHS.union(MONTHS + days(10)).union(MONTHS + days(20)),
    "the 15th": MONTHS + days(14),
    "the 30th": MONTHS + days(np.minimum(MONTHS.days_in_month, 30) - 1),
    "midpoints": MONTHS + days(MONTHS.days_in_month / 2),
    "mid-quarter": pd.date_range("2000-02-01", periods=40, freq="3MS") + days(14),
    "mid-year": pd.to_datetime([f"{year}-07-02" for year in range(1980, 2020)]),
    "summer months": pd.DatetimeIndex(
        [f"{y}-{m}-01" for y in range(2000, 2014) for m in (6, 7, 8)]
    ),
    "last workdays": pd.date_range("2019-01-01", periods=40, freq="BME"),
    "third Fridays": pd.date_range("2019-01-01", periods=40, freq="WOM-3FRI"),
    "last Mondays": pd.date_range("2019-01-01", periods=40, freq="LWOM-MON"),
    "opening hours": HOURS[(HOURS.day_of_week < 5) & HOURS.hour.isin([9, 10, 11])],
    "hours as clocks go back": pd.date_range(
        "2021-10-29 18:00", periods=40, freq="h", tz="Europe/Paris"
    ),
    "a time that clocks skip": local(pd.date_range("2021-02-25 02:30", periods=40), "Europe/Paris"),
    "a time that clocks repeat": local(
        pd.date_range("2021-09-28 02:30", periods=40), "Europe/Paris"
    ),
    "a midnight that clocks skip": local(
        pd.date_range("2018-10-04", periods=40), "America/Sao_Paulo"
    ),
    "six hours on the wall": local(
        pd.date_range("2021-03-24", periods=40, freq="6h"), "Europe/Paris"
    ),
    "days in another zone": pd.date_range("2021-03-10", periods=40, tz="UTC").tz_convert(
        "Europe/Paris"
    ),
    "periods": pd.period_range("2020-01", periods=40, freq="M"),
    "durations": pd.timedelta_range(0, periods=40, freq="15min"),
    "years": pd.Index(range(1900, 2100, 5)),
}
Y = counts(40)


def series(index):
    """Without a frequency, as a CSV file gives it."""
    return pd.Series(Y[: len(index)], pd.Index(list(index)))


def dates_ahead(state, steps):
    return list(bj.forecast(ar1(), state, steps).to_frame().index)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALENDARS)
def test_a_calendar_holds_through_updates_and_files(name, tmp_path):
    index = CALENDARS[name][:40]
    state = bj.filter(ar1(), series(index[:30])).state
    assert dates_ahead(state, 4) == list(index[30:34])
    for piece in (index[30:31], index[31:32], index[32:34]):
        bj.save(tmp_path / "state", state)
        state = bj.filter(ar1(), series(piece), state=bj.load(tmp_path / "state")).state
    state = bj.update(ar1(), bj.filter(ar1(), [1], state=state).state, 2).state
    assert dates_ahead(state, 4) == list(index[36:])
    for wrong in (index[35:37], index[37:39]):
        with pytest.raises(ValueError, match="must start at"):
            bj.filter(ar1(), series(wrong), state=state)


@pytest.mark.parametrize("name", CALENDARS)
def test_a_gap_is_named_and_the_advice_keeps_every_row(name, recwarn):
    y = series(CALENDARS[name][:40].delete(17))
    try:
        bj.filter(ar1(), y)
        message = str(recwarn.pop(UserWarning).message)
    except ValueError as error:
        message = str(error)
    assert f"gap between {y.index[16]}" in message
    if frequency := re.search(r"asfreq\('(.*?)'\)", message):
        assert y.asfreq(frequency[1]).dropna().equals(y)
    else:
        assert f"such as {CALENDARS[name][17]}" in message


def test_a_declared_calendar_keeps_its_holidays(tmp_path):
    open_days = pd.offsets.CustomBusinessDay(holidays=["2021-04-14"], weekmask="Mon Tue Wed Thu")
    index = pd.date_range("2021-03-01", periods=28, freq=open_days)
    bj.save(tmp_path / "state", bj.filter(ar1(), pd.Series(Y[:24], index[:24])).state)
    assert dates_ahead(bj.load(tmp_path / "state"), 4) == list(index[24:])


def test_a_job_that_starts_with_one_row_learns_its_calendar():
    index, state = CALENDARS["business days"], None
    for t in range(11):
        state = bj.filter(ar1(), series(index[t : t + 1]), state=state).state
    assert dates_ahead(state, 4) == list(index[11:15])


def test_a_holiday_after_earlier_ones_only_warns():
    index = CALENDARS["business days"].delete([7, 31])
    with pytest.warns(UserWarning, match="gap"):
        state = bj.filter(ar1(), series(index[:30])).state
    with pytest.warns(UserWarning, match="gap"):
        state = bj.filter(ar1(), series(index[30:32]), state=state).state
    assert dates_ahead(state, 4) == list(index[32:36])


def test_a_forecast_takes_any_later_index():
    state, wanted = bj.filter(ar1(), series(DAYS[:30])).state, DAYS[[31, 33, 40, 41]]
    ahead = bj.forecast(ar1(), state, index=wanted)
    assert ahead.to_frame().index.equals(wanted)
    close(ahead.y.mean, bj.forecast(ar1(), state, 4).y.mean)
    with pytest.raises(ValueError, match="4 labels, but there are 3 steps"):
        bj.forecast(ar1(), state, 3, index=wanted)
    with pytest.raises(ValueError, match="the data end at 2021-03-30"):
        bj.forecast(ar1(), state, index=DAYS[29:33])


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%b %d, %Y", "%Y%m%d", "%d.%m.%y"])
def test_dates_as_text_or_in_a_column_get_advice(form):
    text = DAYS[:30].strftime(form)
    with pytest.raises(ValueError, match=r"dates as text.*pd.to_datetime"):
        bj.filter(ar1(), pd.Series(Y[:30], text))
    with pytest.raises(TypeError, match=r"column 'day' of y holds dates.*set_index\('day'\)"):
        bj.filter(ar1(), pd.DataFrame({"day": DAYS[:30], "y": Y[:30]}))
    with pytest.raises(TypeError, match=r"column 'day' of inputs holds dates.*pd.to_datetime"):
        bj.filter(ar1(), Y[:30], inputs=pd.DataFrame({"day": text}))
