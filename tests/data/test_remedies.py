"""Each remedy that a message about a table suggests, followed."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bellmanjax as bj
from bellmanjax.families import Normal
from tests.support import close

DAYS = pd.date_range("2024-01-01", periods=12, name="day")
VALUES = np.arange(12.0) ** 2 % 7
GOOD = pd.Series(VALUES, DAYS, name="y")
TEXT = DAYS.strftime("%d/%m/%Y")
HOURS = pd.date_range("2023-10-29", periods=12, freq="h", tz="Europe/Berlin")
# Its last filtered mean is the mean of all that it saw.
MEAN = bj.Model(Normal(1.0), bj.LinearGaussian(1.0, 0.0), bj.Gaussian(0.0, 1e12))


def dated(y, **options):
    return y.set_axis(pd.to_datetime(y.index, **options))


def with_gap(y):
    return pd.concat([y, pd.Series([y.mean()], [y.index[-1] + 2 * pd.Timedelta(days=1)])])


REMEDIES = {
    r"sort_index\(\)": (GOOD[::-1], lambda y: y.sort_index()),
    r"y.asfreq\('D'\)": (with_gap(GOOD), lambda y: y.asfreq("D")),
    r"consecutive, pass y.to_numpy\(\)": (with_gap(GOOD), lambda y: y.to_numpy()),
    r"y.set_index\('day'\)": (GOOD.reset_index(), lambda y: y.set_index("day")),
    r"y.set_index\('year'\)": (
        pd.DataFrame({"year": 2000 + np.arange(12), "y": VALUES}),
        lambda y: y.set_index("year"),
    ),
    r"Pass y.T": (GOOD.to_frame().T, lambda y: y.T),
    r"y.unstack\(\[0\]\)": (pd.concat({"site": GOOD}), lambda y: y.unstack([0])),
    r"pd.to_datetime\(y.index, format": (
        GOOD.set_axis(TEXT),
        lambda y: dated(y, format="%d/%m/%Y"),
    ),
    r"pd.to_datetime\(y.index.astype\(int\).astype\(str\)": (
        GOOD.set_axis((DAYS + pd.Timedelta(days=25)).strftime("%Y%m%d").astype(int)),
        lambda y: dated(y.set_axis(y.index.astype(int).astype(str)), format="%Y%m%d"),
    ),
    r"pd.to_datetime\(y.pop\('day'\)": (
        pd.DataFrame({"day": DAYS.strftime("%Y%m%d"), "y": VALUES}),
        lambda y: dated(y.set_index("day"), format="%Y%m%d"),
    ),
    r"str.to_date\(format\)": (
        pl.DataFrame({"day": list(DAYS.strftime("%Y%m%d")), "y": VALUES}),
        lambda y: y.with_columns(pl.col("day").str.to_date("%Y%m%d")),
    ),
    r"ambiguous='infer'": (
        GOOD.set_axis(HOURS.tz_localize(None)),
        lambda y: y.tz_localize("Europe/Berlin", ambiguous="infer"),
    ),
    r"\.dt\.total_seconds\(\)": (pd.to_timedelta(GOOD, "s"), lambda y: y.dt.total_seconds()),
    r"/ np.timedelta64\(1, 's'\)": (VALUES.astype("m8[s]"), lambda y: y / np.timedelta64(1, "s")),
    r"Pad the short ones with NaN": (
        [*VALUES[:-2].reshape(5, 2).tolist(), [VALUES[-2]], [VALUES[-1]]],
        lambda y: [[*row, np.nan][:2] for row in y],
    ),
}


@pytest.mark.parametrize("message", REMEDIES)
def test_a_table_is_read_once_the_advice_is_taken(message):
    y, remedy = REMEDIES[message]
    with pytest.raises((TypeError, ValueError, UserWarning), match=message):
        bj.filter(MEAN, y)
    close(bj.filter(MEAN, remedy(y)).filtered.mean[-1], VALUES.mean())


def test_a_state_that_does_not_meet_the_data_leads_to_rows_that_do():
    state, later = bj.filter(MEAN, GOOD[:6]).state, GOOD[6:].shift(2, "D")
    for message, y, remedied in [
        ("Add any missing rows as NaN", later, later.reindex(pd.date_range(DAYS[6], periods=8))),
        (r"no time passed, pass y.to_numpy\(\)", later, later.to_numpy()),
        ("an index of the same kind", GOOD[6:].tz_localize("UTC"), GOOD[6:]),
    ]:
        with pytest.raises(ValueError, match=message):
            bj.filter(MEAN, y, state=state)
        close(bj.filter(MEAN, remedied, state=state).filtered.mean[-1], VALUES.mean())


def test_uneven_times_lead_to_an_input_for_the_time_between_rows():
    seconds = np.cumsum(1 + VALUES * np.pi)
    y = GOOD.set_axis(DAYS[0] + pd.to_timedelta(seconds, "s"))
    with pytest.raises(ValueError, match="Pass the time between rows as an input"):
        bj.filter(MEAN, y)
    trans = bj.LinearGaussian(1.0, lambda gap: 0 * gap)
    model, gaps = bj.Model(Normal(1.0), trans, MEAN.init), np.diff(seconds, prepend=0)
    with pytest.raises(UserWarning, match=r"from the inputs, pass y.to_numpy\(\)"):
        bj.filter(model, y, inputs=gaps)
    close(bj.filter(model, y.to_numpy(), inputs=gaps).filtered.mean[-1], VALUES.mean())
