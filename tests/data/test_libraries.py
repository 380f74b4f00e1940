"""One table gives one result or one message, whichever library and types hold it."""

import datetime
import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bellmanjax as bj
from bellmanjax._data.series import read_series, read_step
from bellmanjax._estimation.panel import read_panel
from tests.support import KEY, ar1, close, counts, nan

DAYS = pd.date_range("2021-03-20", periods=12, name="day")
Y = pd.DataFrame({"north": counts(12), "south": counts(12, 5)}, DAYS)


def as_arrow(frame):
    return pa.Table.from_pandas(frame.convert_dtypes().reset_index(), preserve_index=False)


def with_arrow_types(frame):
    return (
        as_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True).set_index("day")
    )


def as_xarray(frame):
    return xr.DataArray(frame.astype(float).rename_axis(columns="site"))


FORMS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "categorical": lambda frame: (
        frame.convert_dtypes().astype("category").set_axis(pd.CategoricalIndex(frame.index))
    ),
    "objects": lambda frame: frame.astype(object).set_axis(frame.index.astype(object)),
    "arrow types": with_arrow_types,
    "arrow": as_arrow,
    "polars": lambda frame: pl.from_arrow(as_arrow(frame)),
    "narrow polars": lambda frame: pl.from_arrow(as_arrow(frame)).cast({pl.Int64: pl.Int8}),
    "xarray": as_xarray,
    "xarray across": lambda frame: as_xarray(frame).T,
    "dataset": lambda frame: as_xarray(frame).to_dataset("site").assign_coords(height=2.0),
}


@st.composite
def tables(draw):
    zone, step = draw(st.sampled_from([None, "Europe/Paris"])), draw(st.sampled_from("Dh"))
    index = pd.date_range("2021-03-25", periods=9, freq=step, tz=zone, name="day")
    rows = draw(st.sampled_from([range(8), range(8), [0, 1, 2, 3, 5, 6, 7, 8], range(8, 0, -1)]))
    cells = (
        st.sampled_from([0, 1, 7, 100]),
        st.sampled_from([0, 3, nan]),
        st.sampled_from([0.5, nan]),
    )
    kinds = draw(
        st.lists(st.sampled_from([*cells, st.booleans(), st.just(nan)]), min_size=1, max_size=3)
    )
    columns = {
        f"c{j}": draw(st.lists(cell, min_size=8, max_size=8)) for j, cell in enumerate(kinds)
    }
    return pd.DataFrame(columns, pd.DatetimeIndex(list(index[list(rows)]), name="day"))


def outcome(read):
    """What the verbs get from their readers, or are told."""
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            series, labels = read()
    except (ValueError, UserWarning) as error:
        return str(error)
    assert all(leaf.dtype in (bool, np.int64, np.float64) for leaf in jax.tree.leaves(series))
    index = [] if labels.index is None else labels.index
    numbers = [np.nan_to_num(leaf * 1.0, nan=-1).tolist() for leaf in jax.tree.leaves(series)]
    return numbers, [str(label) for label in index], list(labels.columns)


def outcomes(table, row):
    return [
        outcome(lambda: read_series(table, None)),
        outcome(lambda: read_series(table, {"x": table})),
        outcome(lambda: read_panel([table, table], [table, table], None)),
        outcome(lambda: read_step(row, row, None, None)),
    ]


@pytest.mark.slow
@settings(max_examples=12)
@given(tables())
def test_every_library_gives_the_same_numbers_and_labels_or_the_same_message(frame):
    expected = outcomes(frame, frame[:1])
    if not isinstance(expected[0], str):
        assert expected[0][0] == [frame.astype(float).fillna(-1).to_numpy().tolist()]
    for name, form in FORMS.items():
        assert outcomes(form(frame), form(frame[:1])) == expected, name


@pytest.mark.slow
def test_every_verb_takes_every_library():
    obs = bj.Signal(bj.families.Poisson(), d=lambda x: x / 9)
    model, gappy = ar1(obs=obs, init=bj.Gaussian([0, 0], 1.0)), Y.mask(Y == 0)
    plain = bj.smooth(model, gappy[:9].to_numpy(), inputs=Y[:9].to_numpy())
    step = bj.update(model, plain.state, Y.to_numpy()[9], inputs=Y.to_numpy()[9])
    for form in FORMS.values():
        result = bj.smooth(model, form(gappy[:9]), inputs=form(Y[:9]))
        close(result.to_frame()["smoothed"], plain.smoothed.mean)
        news = form(Y[9:10][["south", "north"]])
        later = bj.update(model, result.state, news, inputs=news)
        close(later.filtered.mean, step.filtered.mean)
        assert list(later.state._labels.ahead(None, 2).index) == list(DAYS[10:])


def test_a_gap_in_a_category_is_missing():
    frame = pd.DataFrame({"a": pd.Series([1, None, 3], dtype="category"), "b": [4, 5, 6]})
    close(read_series(frame, None)[0].y, [[1, 4], [nan, 5], [3, 6]])


@pytest.mark.parametrize("form", ["nullable", "polars", "arrow", "dataset"])
def test_a_table_is_no_panel_but_its_columns_are(form):
    y = FORMS[form](Y)
    with pytest.raises(TypeError, match=r"not per column. Pass \[y\[name\] for name in names\]"):
        read_panel(y, None, None)
    close(read_panel([y[name] for name in Y], None, None)[0].y, Y.T)


def test_xarrays_time_is_found_by_its_name():
    years = {"time": np.arange(1990, 2002), "site": [*Y]}
    y = xr.DataArray(Y.to_numpy().T, years, ("site", "time"))
    series, labels = read_series(y, y.expand_dims(level=3))
    assert series.y.shape == (12, 2) and series.inputs.shape == (12, 3, 2)
    assert list(labels.ahead(None, 1).index) == [2002]
    for array in (y, y.T):
        panel = read_panel(array, {"x": array.T}, None)[0]
        close([panel.y, panel.inputs["x"]], [Y.T, Y.T])
    with pytest.raises(ValueError, match="different series"):
        read_panel(y, y[::-1], None)
    with pytest.raises(ValueError, match="not sorted"):
        read_series(y.expand_dims(level=3)[..., ::-1], None)
    row = read_step(as_xarray(Y)[3], None, None, None)[1]
    assert list(row.index) == [DAYS[3]] and list(row.columns) == [*Y]


@pytest.mark.parametrize("times", [DAYS, DAYS.to_period(), DAYS.astype(str), range(1990, 2002)])
def test_time_across_is_refused(times):
    y = Y.set_axis(times).T
    with pytest.raises(ValueError, match=r"dates across.*Pass y\.T"):
        read_series(y, None)
    close(read_series(y.T, None)[0].y, Y)


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(("name", "first"), [("year", 2000), ("Jahr", 1990.5), ("t", 0)])
def test_a_column_of_times_is_named(library, name, first):
    columns = {name: first + np.arange(12), "y": np.full(12, 3)}
    with pytest.raises(ValueError, match=f"column '{name}' of y looks like time"):
        read_series(library.DataFrame(columns), None)
    read_series(pd.DataFrame(columns).set_index(name), None)
    read_series(np.ones(12), library.DataFrame(columns))
    read_series(library.DataFrame({"total": np.arange(12), "time": counts(12)}), None)


def test_durations_are_refused_and_the_advice_works():
    gaps = [datetime.timedelta(hours=k) for k in (1, 2, 3)]
    frames = [library.DataFrame({"gap": gaps, "x": [1, 2, 3]}) for library in (pd, pl)]
    arrays = [np.array(gaps, "m8[ns]"), np.ma.masked_array(np.array(gaps, "m8[ns]"))]
    others = [gaps, [*arrays[0][:2], None], pa.table({"gap": gaps}), xr.DataArray(arrays[0])]
    for inputs in (*frames, *(frame["gap"] for frame in frames), *arrays, *others):
        with pytest.raises(TypeError, match=r"durations.*total_seconds"):
            read_series([1, 2, 3], inputs)
    for frame in frames:
        close(
            read_series([1, 2, 3], frame["gap"].dt.total_seconds())[0].inputs, [3600, 7200, 10800]
        )


def test_the_advice_on_a_gap_among_dates_as_text_works():
    y = Y.set_axis(DAYS.astype(str)).drop("2021-03-25")
    with pytest.raises(ValueError, match=r"pd.to_datetime\(y.index\) and then y.asfreq\('D'\)"):
        read_series(y, None)
    y.index = pd.to_datetime(y.index)
    close(read_series(y.asfreq("D"), None)[0].y, Y.mask(Y.index.to_series() == DAYS[5], axis=0))


def test_the_advice_on_a_multiindex_and_a_lazy_table_works():
    for levels, y in ((1, Y.stack()), (0, Y.T.stack())):
        with pytest.raises(ValueError, match=rf"y\.unstack\(\[{levels}\]\)"):
            read_series(y, None)
        close(read_series(y.unstack([levels]), None)[0].y, Y)
    with pytest.raises(TypeError, match=r"y\.collect\(\)"):
        read_series(FORMS["polars"](Y).lazy(), None)


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "julian"])
@pytest.mark.parametrize("freq", ["6h", "D", "MS", "ME", "QS", "YS", "midpoints"])
def test_the_calendars_of_climate_models(calendar, freq, tmp_path):
    step = freq.replace("midpoints", "MS")
    dates = xr.date_range("2003-02-20", periods=17, freq=step, calendar=calendar, use_cftime=True)
    if freq == "midpoints":
        dates = [a + (b - a) / 2 for a, b in itertools.pairwise(dates)]
    y = xr.DataArray(counts(16), {"time": dates[:16]})
    bj.save(tmp_path / "state", bj.filter(ar1(), y[:12]).state)
    state = bj.filter(ar1(), y[12:13], state=bj.load(tmp_path / "state")).state
    assert list(bj.forecast(ar1(), state, 3).to_frame().index) == list(dates[13:16])
    for bad, message in ((y[::-1], "not sorted"), (y.drop_isel(time=5), f"such as {dates[5]}")):
        with pytest.raises(ValueError, match=message):
            bj.filter(ar1(), bad)
    with pytest.raises(ValueError, match="must start at"):
        bj.filter(ar1(), y[14:], state=state)


def test_keys_among_the_inputs_are_passed_on():
    keys, y = jax.random.split(KEY(0), 12), counts(12)
    draws = jax.vmap(jax.random.uniform)(keys)
    model, plain = (
        ar1(obs=bj.Signal(bj.families.Poisson(), d=d))
        for d in (lambda k: jax.random.uniform(k), lambda x: x)
    )
    result, expected = bj.filter(model, y, inputs=keys), bj.filter(plain, y, inputs=draws)
    close(result.filtered.mean, expected.filtered.mean)
    bits = np.asarray(jax.random.key_data(keys))
    assert read_series(y, bits)[0].inputs.dtype == np.uint32
    assert read_panel([y, y[:5]], [keys, keys[:5]], None)[0].inputs.bits.shape == (2, 12, 2)
    with pytest.raises(ValueError, match="no time axis"):
        bj.filter(model, y[:2], inputs=KEY(0))
