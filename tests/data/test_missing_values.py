"""Missing values, and data as people hold it."""

import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats

import bellmanjax as bj
from tests.support import (
    PAPER,
    ar1,
    close,
    counts,
    every_form,
    every_form_slowly,
    log_poisson,
    nan,
    same_run,
    with_gaps,
)


@pytest.mark.exhaustive_after(1)
@every_form_slowly
def test_gaps_leave_the_prediction_and_every_derivative_finite(form):
    def build(p):
        # Its derivatives are NaN at the usual stand-ins for a missing value, 0 and 1.
        return ar1(form, lambda y, a: stats.gamma.logpdf(y - 1, p * jnp.exp(a)), phi=p)

    def likelihood(p, y):
        return bj.log_likelihood(build(p), y)

    along = jax.jit(
        lambda y: jax.jvp(lambda p: jax.value_and_grad(likelihood)(p, y), (0.9,), (1.0,))
    )
    for y in (np.r_[nan, nan, 2, [nan] * 37], np.full(40, nan), with_gaps(np.full(40, 3.0), 0.9)):
        assert np.all(np.isfinite(jax.tree.leaves(along(y))))
        result, gaps = bj.filter(build(0.9), y), np.isnan(y)
        assert result.converged
        close(result.filtered.mean[gaps], result.predicted.mean[gaps], 1e-14)
        close(result.filtered.cov[gaps], result.predicted.cov[gaps], 1e-14)
        assert np.all(result.log_likelihood_terms[gaps] == 0)


@pytest.mark.slow
@every_form
def test_single_elements_may_be_missing_if_log_obs_returns_terms(form):
    y = [[1, nan], [nan, 2]]
    same_run(
        bj.filter(ar1(form, log_poisson), y, method=PAPER), bj.filter(ar1(), [1, 2], method=PAPER)
    )
    summed = ar1(form, lambda y, a: log_poisson(y, a).sum())
    with pytest.raises(ValueError, match=r"y\[0\] is partly missing.*one term per element"):
        bj.filter(summed, y, method=PAPER)
    assert bj.filter(summed, [[1, 2], [nan, nan]], method=PAPER).converged


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_equal([1, 999, 0], 999),
        np.ma.masked_equal(np.array([1, "?", 0], object), "?"),
        [1, None, 0],
        (True, nan, False),
        [decimal.Decimal(1), np.ma.masked, jnp.array(0)],
        [[1], [None], [0]],
        np.array([1, nan, 0], ">f8"),
        pd.Series([1, pd.NA, 0], dtype="Int64"),
        pd.Series([True, pd.NA, False], dtype="boolean"),
        pd.Series([1, None, 0.0], dtype=object),
        pd.Series([1, None, 0], dtype="category"),
        pd.DataFrame({"count": pd.array([1, pd.NA, 0], "Float64")}),
    ],
)
def test_every_way_to_say_missing(y):
    same_run(bj.filter(ar1(), y), bj.filter(ar1(), np.array([1, nan, 0])), 1e-14)


@pytest.mark.parametrize("dtype", [np.int64, np.uint8, bool])
def test_integers_and_booleans_equal_floats(dtype):
    y = np.array([1, 0, 1, 1])
    whole = bj.Model(
        bj.families.Poisson(), bj.LinearGaussian(np.array(1), 2), bj.Gaussian(0, np.int32(1))
    )
    expected = bj.smooth(ar1(phi=1.0, sigma=2**0.5), y.astype(float))
    same_run(bj.smooth(whole, y.astype(dtype)), expected)
    same_run(bj.smooth(whole, jnp.asarray(y, dtype)), expected)


@pytest.mark.slow
@every_form
def test_a_single_column_is_a_scalar_series(form):
    same_run(bj.smooth(ar1(form), counts()[:, None]), bj.smooth(ar1(form), counts()))


def test_a_scalar_q_is_a_multiple_of_the_identity():
    model = bj.Model(
        bj.families.Poisson(), bj.LinearGaussian(0.0, 0.1), bj.Gaussian(np.zeros(4), 1.0)
    )
    close(bj.filter(model, np.ones((1, 4))).predicted.cov[0], 0.1 * np.eye(4))


@every_form
def test_a_padded_batch_equals_its_separate_runs(form):
    members = [counts(n, seed=n) for n in (1, 3, 50)]
    padded = np.array([np.r_[y, [nan] * (50 - len(y))] for y in members])
    batch = jax.vmap(lambda y: bj.smooth(ar1(form), y, method=PAPER))(padded)
    for i, y in enumerate(members):
        alone = bj.smooth(ar1(), y, method=PAPER)
        close(batch.smoothed.mean[i, : len(y)], alone.smoothed.mean)
        close(batch.log_likelihood[i], alone.log_likelihood)


@pytest.mark.parametrize(("form", "obs"), [("linear", None), ("plain", log_poisson)])
def test_a_bad_series_does_not_touch_its_neighbours(form, obs):
    def run(phi, y):
        result = bj.filter(ar1(form, obs, phi=phi), y, method=PAPER)
        return result.log_likelihood, result.converged

    good = np.array([counts(20, seed) for seed in range(3)])
    bad = good.copy()
    bad[1, 7] = -1
    batched = jax.jit(jax.vmap(jax.value_and_grad(run, has_aux=True), (None, 0)))
    (values, converged), slopes = batched(0.9, bad)
    (clean, _), clean_slopes = batched(0.9, good)
    assert converged.tolist() == [True, False, True]
    assert not np.isfinite(values[1])
    assert np.all(values[::2] == clean[::2]) and np.all(slopes[::2] == clean_slopes[::2])


@pytest.mark.slow
def test_inputs_may_be_missing_where_y_is():
    model = ar1(obs=bj.Signal(bj.families.Poisson(), d=lambda x: jnp.log(x)))
    y = [1, nan, 2]
    same_run(bj.filter(model, y, inputs=[2, None, 3]), bj.filter(model, y, inputs=[2.0, 5.0, 3.0]))
    moved = bj.Model(model.obs, bj.LinearGaussian(0.9, 0.1, lambda x: x), model.init)
    with pytest.raises(ValueError, match=r"inputs\[1\] is NaN"):
        bj.filter(moved, y, inputs=[2, None, 3])
