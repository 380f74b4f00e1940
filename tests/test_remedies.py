"""The remedies of what is built on the verbs, followed."""

import numpy as np
import pandas as pd
import pytest

import bellmanjax as bj
from bellmanjax._backend import memory
from bellmanjax.components import Level, Regression, Structural
from bellmanjax.families import Normal
from tests.support import close, nan, noise

pytestmark = pytest.mark.slow
Y = noise(12)
MEAN = bj.Model(Normal(1.0), bj.LinearGaussian(1.0, 0.0), bj.Gaussian(0.0, 1e12))


def white(c):
    return bj.Model(Normal(1.0), bj.LinearGaussian(0.0, 0.0, c))


def test_a_batch_of_lists_or_of_unequal_axes():
    def mean(y, scale=1.0):
        return scale * bj.filter(MEAN, y).filtered.mean[-1]

    with pytest.raises(TypeError, match=r"np\.stack, after padding"):
        bj.batch(mean)([Y, Y[:-1]])
    Ys = np.stack([Y, np.r_[Y[:-1], nan]])
    with pytest.raises(ValueError, match="in_axes=None"):
        bj.batch(mean)(Ys, 2.0)
    close(bj.batch(mean, in_axes=(0, None))(Ys, 2.0), 2 * np.nanmean(Ys, axis=1))


def test_a_long_table_with_a_gap_or_with_text_for_times():
    def fitted(table, time="day"):
        fits = bj.fit_each(white, table, {"c": 0.0}, by="key", time=time, y="y")
        return fits["a"].params["c"]

    table = pd.DataFrame({"key": "a", "day": pd.date_range("2024-01-01", periods=12), "y": Y})
    holed, mean = table.drop(5), np.delete(Y, 5).mean()
    with pytest.raises((ValueError, UserWarning), match=r"Add a row.*number them"):
        fitted(holed)
    close(fitted(table.assign(y=np.where(np.arange(12) == 5, nan, Y))), mean, 1e-4)
    close(fitted(holed.assign(row=np.arange(11)), "row"), mean, 1e-4)
    text = table.assign(day=table.day.dt.strftime("%d/%m/%Y"))
    with pytest.raises((TypeError, ValueError), match=r"as with pd\.to_datetime"):
        fitted(text)
    close(fitted(text.assign(day=pd.to_datetime(text.day, dayfirst=True))), Y.mean(), 1e-4)


def test_a_frequency_that_cannot_be_stored(tmp_path):
    class Weekly(pd.DateOffset):
        pass

    y = pd.Series(Y, pd.date_range("2024-01-01", periods=12, freq=Weekly(days=7)))
    with pytest.raises((TypeError, ValueError), match=r"y\.index\.freq = None"):
        bj.save(tmp_path / "state", bj.filter(MEAN, y[:6]).state)
    y.index.freq = None
    bj.save(tmp_path / "state", bj.filter(MEAN, y[:6]).state)
    close(bj.filter(MEAN, y[6:], state=bj.load(tmp_path / "state")).filtered.mean[-1], Y.mean())


def test_a_path_that_does_not_fit_in_memory(monkeypatch):
    obs = bj.Signal(Normal(1.0), np.eye(5)[0])
    model = bj.Model(obs, bj.LinearGaussian(1.0, 0.0), bj.Gaussian(np.zeros(5), 1.0))
    y = noise(600)
    monkeypatch.setattr(memory, "available_bytes", lambda: 200_000)
    with pytest.raises(ValueError, match=r"variances_only=True.*in pieces"):
        bj.filter(model, y)
    first = bj.filter(model, y[:100])
    close(bj.filter(model, y[100:200], state=first.state).filtered.mean[-1, 0], y[:200].sum() / 201)
    close(bj.filter(model, y, variances_only=True).filtered.mean[-1, 0], y.sum() / 601)


def test_regressors_that_are_absent_or_not_named():
    x = pd.DataFrame({"price": noise(12, seed=1)})
    build = Structural(Level() + Regression("price"))
    with pytest.raises(ValueError, match="Pass them as inputs"):
        build.start(Y)
    with pytest.raises(ValueError, match=r"such as dict\(frame\)"):
        build.start(Y, x)
    assert list(build.start(Y, dict(x))) == build.parameters
