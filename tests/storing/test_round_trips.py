"""What is saved can be loaded, and what cannot be loaded replaces nothing."""

import collections
import datetime
import decimal
import os
import stat
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import bellmanjax as bj
from bellmanjax._data.series import read_series
from bellmanjax._estimation.start import split_start
from bellmanjax._model.callback import replaced
from bellmanjax._storing import archive
from bellmanjax._tracing.snapshot import snapshot
from tests.support import KEY, ar1, close, counts, trees_close

FIXTURES = Path(__file__).with_name("fixtures")
Y = counts(26).reshape(13, 2)
O = pd.offsets  # noqa: E741
FREQUENCIES = [
    *("D", "B", "3h", "W-WED", "ME", "QS-FEB", "SMS", "bh", "WOM-2TUE", "YE", "250ms"),
    *(pd.DateOffset(months=2), pd.DateOffset(days=1, hours=2), O.FY5253(), O.Easter()),
    O.CustomBusinessDay(holidays=["2022-09-08", "2022-02-03"]),
    O.CustomBusinessDay(weekmask="Sun Mon Thu"),
    O.CustomBusinessMonthEnd(holidays=["2022-09-30"]),
    O.CustomBusinessHour(start=["08:00", "13:00"], end=["11:00", "15:00"], holidays=["2022-09-06"]),
]
ZONES = [None, "UTC", "America/Santiago", "dateutil/Europe/London", "+05:30"]
NAMES = [
    *(["b", "a"], [2, 1], [0.5, np.nan], ["a", 1], ["a", None], [True, False], [b"a", b"\xff"]),
    pd.Index([("a", 1), ("b", 2)], tupleize_cols=False),
    pd.Index([("a",), ("b", (2, 3))], tupleize_cols=False, name=("x", 1)),
    pd.MultiIndex.from_product([["a"], pd.date_range("2020", periods=2, tz="Asia/Tokyo")]),
    [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
    [datetime.time(9), pd.Period("2020Q1")],
    [decimal.Decimal("0.1"), pd.Timedelta(1, "D")],
    *(pd.interval_range(0, 2), pd.interval_range(pd.Timestamp("2020"), periods=2, closed="left")),
    pd.CategoricalIndex(pd.cut([1, 9], 2)),
    [frozenset("a"), "refused"],
]


@st.composite
def indexes(draw):
    start = draw(st.sampled_from(["2022-09-05", "2022-01-31"]))
    freq = draw(st.sampled_from(FREQUENCIES))
    zone, is_declared = draw(st.sampled_from(ZONES)), draw(st.booleans())
    dates = pd.date_range(f"{start} 10:00", periods=13, freq=freq, tz=zone)
    dates = dates if is_declared else pd.DatetimeIndex(dates, freq=None)
    others = [
        dates.astype(str),
        pd.Index(np.arange(13) / 4),
        dates - dates[0],
        pd.interval_range(0, 13),
    ]
    return draw(st.sampled_from([dates, dates, dates, *others]))


def next_day(state, y):
    try:
        result = bj.filter(ar1(init=bj.Gaussian([0, 0], 1.0)), y, state=state)
    except ValueError as error:
        return str(error)
    ahead = result.state._labels.ahead(None, 2).index
    return result.filtered.mean.tolist(), list(ahead), str(list(result.state._labels.columns))


def check_round_trip(y, path):
    state = bj.filter(ar1(init=bj.Gaussian([0, 0], 1.0)), y[:-1]).state
    path.write_bytes(b"the old file")
    if "refused" in list(y.columns):
        with pytest.raises(TypeError, match="Use text or numbers as names"):
            bj.save(path, state)
        assert path.read_bytes() == b"the old file" and os.listdir(path.parent) == [path.name]
        return
    bj.save(path, state)
    for news in (y.iloc[-1:, ::-1], y.iloc[-2:]):
        assert next_day(bj.load(path), news) == next_day(state, news)


@pytest.mark.filterwarnings("ignore:.*index.*:UserWarning", "ignore:Non-vectorized")
@settings(max_examples=40)
@given(indexes(), st.sampled_from(NAMES))
def test_the_next_day_from_a_file_equals_the_one_in_memory(tmp_path_factory, index, names):
    if not isinstance(index, pd.DatetimeIndex) and isinstance(names[0], datetime.date):
        names = NAMES[0]
    try:
        read_series(pd.Series(0, index[:-1]), None)
    except ValueError:
        reject()  # Twelve dates are too few to show some calendars.
    check_round_trip(pd.DataFrame(Y, index, names), tmp_path_factory.mktemp("daily") / "state")


def test_calendars_that_fail_pandas_own_check(tmp_path):
    hours = pd.date_range("2022-09-01", periods=13 * 24 - 1, freq="h", tz="America/Santiago")
    days = pd.Series(1, hours).resample("D").sum().index
    for index in (days, pd.date_range("2022-01-31", periods=13, freq=pd.DateOffset(months=2))):
        check_round_trip(pd.DataFrame(Y, index), tmp_path / "state")


class Scale(NamedTuple):
    log: float

    @property
    def value(self):
        return jax.numpy.exp(self.log)


def total(tree):
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Scale))
    return sum((k + 1) * getattr(leaf, "value", leaf) for k, leaf in enumerate(leaves))


def build(c, tree):
    return bj.Model(bj.families.Normal(1.0), bj.LinearGaussian(0.5, 1.0, c + total(tree)))


@pytest.fixture(scope="module")
def fit():
    return bj.fit(build, Y[:, 0], {"c": 0.0, "tree": {"a": bj.Fixed(0.1), "b": bj.Fixed(0.2)}})


def with_tree(fit, tree):
    """As if it had been fitted with this tree of two numbers, which would compile again."""
    template = split_start({"c": 0.0, "tree": tree})[0]
    return replaced(fit, _setup=fit._setup._replace(template=template))


def wrapped(inner):
    return st.one_of(
        inner.map(lambda x: collections.OrderedDict(z=x, a=[])),
        inner.map(lambda x: collections.defaultdict(list, {2: x, 1: {}})),
        inner.map(lambda x: ([], x, None)),
        inner.map(lambda x: {("k", 1): x}),
    )


PAIRS = [
    collections.OrderedDict(b=0.1, a=0.2),
    {"b": 0.1, "a": 0.2},
    bj.families.StudentT(1.0, 5.0),
]


@settings(max_examples=15)
@given(st.recursive(st.sampled_from(PAIRS), wrapped, max_leaves=3))
def test_any_tree_of_parameters_comes_back(fit, tmp_path_factory, tree):
    path, fit = tmp_path_factory.mktemp("tree") / "fit", with_tree(fit, tree)
    bj.save(path, fit)
    loaded = bj.load(path, build, start={"tree": tree} if "StudentT" in str(tree) else None)
    close(total(loaded.params["tree"]), 0.1 + 2 * 0.2)
    assert loaded._setup.template.paths == fit._setup.template.paths


def test_a_named_tuple_gets_its_class_from_start(fit, tmp_path):
    tree = {"a": Scale(0.1), "b": 0.2}
    bj.save(tmp_path / "fit", with_tree(fit, tree))
    with pytest.raises(ValueError, match=r"named tuple 'tree'.*start=\{'tree'"):
        bj.load(tmp_path / "fit", build)
    close(
        bj.load(tmp_path / "fit", build, start={"tree": tree}).params["tree"]["a"].value,
        np.exp(0.1),
    )


def test_inputs_that_cannot_come_back_are_refused_at_once(fit, tmp_path):
    def reading(read, inputs):
        def own(c, tree):
            return bj.Model(bj.Signal(bj.families.Normal(1.0), d=read), build(c, tree).trans)

        return own, replaced(fit, _build=snapshot(own), _series=read_series(Y[:, 0], inputs)[0])

    own, keyed = reading(lambda key: jax.random.normal(key), jax.random.split(KEY(0), 13))
    bj.save(tmp_path / "fit", keyed)
    with pytest.raises(TypeError, match=r"left .* as it was.*named tuple among the inputs"):
        bj.save(tmp_path / "fit", reading(lambda x: x.value, Scale(Y[:, 1]))[1])
    trees_close(bj.load(tmp_path / "fit", own)._series, keyed._series, 0)


def test_files_that_the_first_reader_refused_open():
    """The release that introduced version 1 wrote these."""
    state = bj.load(FIXTURES / "state-1-holidays.bj")
    assert list(state._labels.columns) == [("a", 1), ("b", 2)]
    assert list(state._labels.ahead(None, 2).index.day) == [19, 21]
    tree = bj.load(FIXTURES / "fit-1-trees.bj", lambda c, tree, none: build(c, tree)).params["tree"]
    assert list(tree.items()) == [("b", 0.1), ("a", 0.2)]


def test_a_long_manifest_is_bounded_by_the_memory_that_it_takes(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_SMALL_MANIFEST", 1000)
    content = {"labels": [f"label {k}" for k in range(1000)]}
    needed = archive.write(tmp_path / "file", content, lambda _: None)
    assert archive.read(tmp_path / "file", needed)["labels"] == content["labels"]
    with pytest.raises(ValueError, match="raise max_bytes"):
        archive.read(tmp_path / "file", 30_000)


def test_a_private_file_stays_private_and_its_folder_is_synced(tmp_path, monkeypatch):
    path, synced = tmp_path / "state", []
    path.touch(0o600)
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_mode))
    bj.save(path, bj.load(FIXTURES / "state-1.bj"))
    assert stat.S_IMODE(synced[0]) == stat.S_IMODE(path.stat().st_mode) == 0o600
    assert stat.S_ISDIR(synced[1])
