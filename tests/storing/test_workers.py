"""Models, fits and results pass through pickle and local workers."""

import pickle

import jax.numpy as jnp
import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax.components import Level, Regression, Structural
from tests.support import close, nile, noise, trees_close

LARGE = np.random.default_rng(0).poisson(3e6, 50)


def walk(sigma):
    return bj.Model(
        lambda y, a: stats.poisson.logpmf(y, jnp.exp(a)),
        lambda a, a_prev: stats.norm.logpdf(a, a_prev, sigma),
        bj.Gaussian(15.0, 1.0),
    )


@pytest.fixture(scope="module")
def fit():
    return bj.fit(Structural(Level() + Regression()), nile(), inputs=noise(100))


def test_everything_pickles(fit):
    ahead = fit.forecast(2, inputs=[0.0, 1.0])
    fit_again, model, result = pickle.loads(pickle.dumps((fit, fit.model, fit.filter())))
    assert str(fit_again) == str(fit)
    assert fit_again.forecast(2, inputs=[0.0, 1.0]).to_frame().equals(ahead.to_frame())
    trees_close(bj.forecast(model, result.state, 2, inputs=[0.0, 1.0]), ahead, 0)
    assert pickle.loads(pickle.dumps(ahead)).to_frame().equals(ahead.to_frame())


def by_joblib(work, *arguments):
    return joblib.Parallel(n_jobs=2)([joblib.delayed(work)(*arguments)])[0]


def by_dask(work, *arguments):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        return client.submit(work, *arguments).result(timeout=240)


@pytest.mark.slow
@pytest.mark.parametrize("run", [by_joblib, by_dask])
def test_workers_compute_in_float64(run, fit):
    def work(model, y, fit):
        return bj.filter(model, y), fit.to_frame(), fit

    result, table, returned = run(work, walk(0.001), LARGE, fit)
    assert result.log_likelihood.dtype == np.float64
    close(result.log_likelihood, bj.log_likelihood(walk(0.001), LARGE))
    assert table.equals(fit.to_frame())
    close(returned.filter().log_likelihood, fit.log_likelihood)
