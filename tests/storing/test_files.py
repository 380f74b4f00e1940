import io
import json
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax.components import Level, Structural
from tests.support import ar1, close, counts, nile, noise, trees_close

FIXTURES = Path(__file__).with_name("fixtures")
START = {"c": 0.0, "shape": {"phi": bj.Bounded(0.5, -1, 1), "sigma": bj.Positive(0.2)}}


def build(c, shape):
    return bj.Model(F.Poisson(), bj.LinearGaussian(shape["phi"], shape["sigma"] ** 2, c))


@pytest.fixture(scope="module")
def fit():
    return bj.fit(build, pd.Series(counts(120), pd.bdate_range("2021-03-01", periods=120)), START)


def test_the_files_of_version_1_open():
    """Both hold the Nile's local level, whose published figures are these."""
    fit, state = bj.load(FIXTURES / "fit-1.bj"), bj.load(FIXTURES / "state-1.bj")
    np.testing.assert_allclose(np.square(list(fit.params.values())), [1469.1, 15099], rtol=1e-3)
    close([fit.log_likelihood, fit.filter().log_likelihood], [-632.5456] * 2, 1e-6)
    assert fit.smooth().to_frame().index.equals(nile().index) and "yes" in str(fit)
    ahead = bj.forecast(fit.model, state, 1).to_frame()
    assert ahead.index[0] == pd.Period("1971", "Y")
    close(ahead["mean"], [798.37], 1e-4)
    same = Structural(Level())
    assert bj.load(FIXTURES / "fit-1.bj", lambda **params: same(**params)).converged


def test_a_refined_fit_of_version_1_gives_the_numbers_that_it_stored():
    fit = bj.load(FIXTURES / "fit-1-refined.bj")
    assert fit.method.order == "moments" and "whole path" in str(fit)
    y = [0, 1, 0, 0, 2, 1, 3, 2, 5, 4, 6, 3, 2, 4, 1, 0, 1, 0, 0, 1, 2, 0, 1, 3]
    fixed = {"sigma_level": bj.Fixed(fit.params["sigma_level"])}
    again = bj.fit(Structural(Level(), F.Poisson), y, fixed, method=fit.method).refine()
    close(again.log_likelihood, fit.log_likelihood, 1e-7)
    assert bj.load(FIXTURES / "fit-1.bj").method.order == 1


def test_the_files_of_version_2_open():
    """The state has seen a 5 at order 1. The fit is of 40 zeros and then 5, 4, 6, 5 five times."""
    state = bj.load(FIXTURES / "state-2.bj")
    mode = optimize.brentq(lambda a: 5 - np.exp(a) - a / 0.91, -5, 5)
    close([state.filtered.mean, state.filtered.cov], [mode, 1 / (np.exp(mode) + 1 / 0.91)], 1e-6)
    assert bj.update(ar1(), state, 2).method.order == 1
    fit = bj.load(FIXTURES / "fit-2.bj")
    assert 0.39 < fit.params["sigma_level"] < 0.65 and fit.refine() is fit
    ahead = fit.forecast(1)
    assert "whole path" in str(fit) and ahead.to_frame().index[0] == pd.Period("2025-01", "M")
    close(ahead.states.mean[0], fit.smooth().smoothed.mean[-1], 1e-4)


def test_a_state_with_regimes_of_version_2_opens():
    """Its regimes were equally likely, with the values 0 and 1. It saw a 1 through `Normal(1)`."""
    model = bj.Switching(lambda _: F.Normal(1.0), bj.MarkovChain(np.eye(2)))
    ahead = bj.forecast(model, bj.load(FIXTURES / "state-2-regimes.bj"), 1)
    close(ahead.regimes.predicted[0, 1], 1 / (1 + np.exp(-0.5)))


def test_a_fit_comes_back_whole(fit, tmp_path):
    bj.save(tmp_path / "fit", fit)
    loaded = bj.load(tmp_path / "fit", build)
    trees_close(loaded, fit, 0)
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.forecast(3).to_frame(), fit.forecast(3).to_frame())
    assert os.listdir(tmp_path) == ["fit"]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (None, "Pass the function that builds it from c, shape"),
        (lambda c, phi: build(c, phi), "does not match.*parameters are c, shape"),
        (lambda c, shape: build(-c, shape), "another transition"),
        (lambda c, shape: bj.Model(F.NegativeBinomial(9), build(c, shape).trans), "another obs"),
    ],
)
def test_another_build_is_refused(fit, tmp_path, other, message):
    bj.save(tmp_path / "fit", fit)
    with pytest.raises((TypeError, ValueError), match=message):
        bj.load(tmp_path / "fit", other)


def test_every_ready_made_model_is_stored_by_its_arguments():
    from bellmanjax._storing.values import decode, encode

    C = bj.components
    parts = C.Correlated(C.Trend(damped=True), 2) + C.Factors(1, 2) + C.ARIMA(1, 1, 0, (0, 0, 1, 4))
    parts += C.Seasonal(7.5, 2) + C.Cycle(9) + C.AR(2) + C.Noise() + C.Regression("a", varying=True)
    families = [F.ZeroInflated(F.NegativeBinomial), F.Censored(F.StudentT(1.0, 4.0), high=3.0)]
    for model in (
        Structural(parts, families, exposure="n", variance=9.0),
        Structural(Level(), F.Columns(F.Beta(3.0), F.Categorical())),
        bj.models.Cloud(4, True),
        bj.models.LeverageSV(2),
    ):
        assert decode(json.loads(json.dumps(encode(model)))) == model


def test_a_daily_job_equals_one_long_filter(tmp_path):
    parts = Level() + bj.components.Seasonal(5) + bj.components.Regression(varying=True)
    model = Structural(parts, F.Poisson)(
        sigma_level=0.1, sigma_seasonal=0.1, sigma_regression=[0.1]
    )
    days = pd.bdate_range("2021-03-01", periods=12)
    y, x = pd.Series(counts(12), days), pd.DataFrame({"x": noise(12)}, days)
    whole, state, terms = bj.filter(model, y, inputs=x), None, []
    for t in range(12):
        result = bj.filter(model, y[t : t + 1], inputs=x[t : t + 1], state=state)
        bj.save(tmp_path / "state", result.state)
        state = bj.load(tmp_path / "state")
        terms.append(result.log_likelihood)
    close(terms, whole.log_likelihood_terms)
    trees_close(state.filtered, whole.state.filtered)


def rewritten(change):
    with zipfile.ZipFile(FIXTURES / "state-1.bj") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(members, manifest)
    members["manifest.json"], content = json.dumps(manifest), io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def as_npy(array):
    np.save(content := io.BytesIO(), array)
    return content.getvalue()


GOOD = (FIXTURES / "state-1.bj").read_bytes()
BAD = {
    "cut short": GOOD[: len(GOOD) // 2],
    "damaged or": b"",
    "not written by bj.save": b"date,y\n2020-01-01,3\n",
    "was not written": rewritten(lambda _, manifest: manifest.update(format="other")),
    "version 3.*Upgrade": rewritten(lambda _, manifest: manifest.update(version=3)),
    "past the limit of 100,000": rewritten(lambda members, _: members.update(x=bytes(10**6))),
    "not the plain numbers": rewritten(lambda m, _: m.update({"0.npy": as_npy(np.array([print]))})),
    "do not agree": rewritten(lambda m, _: m.update({"0.npy": as_npy(np.ones(3))})),
    "damaged.*'seen'": rewritten(lambda _, manifest: manifest.pop("seen")),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files_are_refused(message, tmp_path):
    (tmp_path / "bad").write_bytes(BAD[message])
    with pytest.raises(ValueError, match=message):
        bj.load(tmp_path / "bad", max_bytes=100_000)


def test_a_failed_write_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (tmp_path / "state").write_bytes(GOOD)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        bj.save(tmp_path / "state", fit.filter().state)
    with pytest.raises(TypeError, match=r"Pass its \.state"):
        bj.save(tmp_path / "state", fit.filter())
    assert os.listdir(tmp_path) == ["state"] and (tmp_path / "state").read_bytes() == GOOD


def test_a_batch_of_states_comes_back(tmp_path):
    model = Structural(Level(), F.Poisson)(sigma_level=0.1)
    states = jax.vmap(lambda y: bj.filter(model, y).state)(np.array([[np.nan, np.nan], [1, 2]]))
    bj.save(tmp_path / "states", states)
    trees_close(bj.load(tmp_path / "states"), states, 0)
