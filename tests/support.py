"""Models, data and checks that several test files use."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from statsmodels.datasets import nile as nile_data
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import bellmanjax as bj
from benchmarks.data import data_file

FORMS = ["linear", "plain", "degenerate"]
every_form = pytest.mark.parametrize("form", FORMS)
# For a test that compiles much: only the linear form is among the quick tests.
every_form_slowly = pytest.mark.parametrize(
    "form", [FORMS[0], *(pytest.param(form, marks=pytest.mark.slow) for form in FORMS[1:])]
)
PAPER = bj.Method(order=1)
KEY = jax.random.key
nan = np.nan


def close(actual, expected, tol=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol)


def trees_close(actual, expected, tol=1e-8):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        close(np.asarray(a, float), np.asarray(b, float), tol)


def same_run(actual, expected, tol=1e-8):
    names = ["predicted", "filtered", "log_likelihood_terms"]
    for name in names + ["smoothed"] * hasattr(expected, "smoothed"):
        trees_close(getattr(actual, name), getattr(expected, name), tol)


def log_poisson(y, a):
    return stats.poisson.logpmf(y, jnp.exp(a))


def hidden(a):
    """`a`, in a way that no analysis sees through."""
    return jnp.minimum(a, jnp.inf)


@contextlib.contextmanager
def compilations():
    """A list that gets an item for each compilation."""
    found = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            found.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def transition(form, c=0.0, phi=0.9, sigma=0.1**0.5):
    """One AR(1), written in each way. "plain" hides its form, so that it takes the general step."""
    if form == "implied":
        return lambda a, a_prev: stats.norm.logpdf(a, c + phi * a_prev, sigma)
    if form == "linear":
        return bj.LinearGaussian(phi, sigma**2, c)
    if form == "plain":
        return bj.Transition(
            lambda a, a_prev: stats.norm.logpdf(hidden(a), c + phi * a_prev, sigma),
            sample=lambda key, a_prev: c + phi * a_prev + sigma * jax.random.normal(key),
        )
    return bj.Degenerate(
        lambda z, a_prev: stats.norm.logpdf(z),
        lambda z, a_prev: c + phi * a_prev + sigma * z,
        sample=lambda key, a_prev: jax.random.normal(key),
    )


def ar1(form="linear", obs=None, init=None, **params):
    obs = bj.families.Poisson() if obs is None else obs
    return bj.Model(obs, transition(form, **params), init or bj.Gaussian(0.0, 1.0))


def ar1_states(n, seed=0, c=0.0, phi=0.9, sigma=0.3):
    states = c + sigma * np.random.default_rng(seed).normal(size=n)
    for t in range(1, n):
        states[t] += phi * states[t - 1]
    return states


def counts(n=50, seed=0):
    rate = np.exp(ar1_states(n, seed, c=0.1))
    return np.random.default_rng(seed + 1).poisson(rate).astype(float)


def nile():
    table = nile_data.load_pandas().data
    return pd.Series(table.volume.to_numpy(), pd.period_range("1871", periods=100, freq="Y"))


def read_data(name, **options):
    path = data_file(name)
    if path is None:
        pytest.skip(f"{name} belongs to others: set BELLMANJAX_DATA to a folder that holds it")
    return pd.read_csv(path, **options)


def kalman(y, T, Q, Z, H, mean, cov, c=0.0, d=0.0):
    """statsmodels' smoother under our timing. Each system array may have time as its first axis."""
    y = np.array(y, float).reshape(len(y), -1)
    (n, p), m = y.shape, np.size(mean)
    shapes = [(m, m), (m, m), (p, m), (p, p), (m,), (p,)]
    arrays = zip((T, Q, Z, H, c, d), shapes, strict=True)
    T, Q, Z, H, c, d = (np.broadcast_to(np.array(a, float), (n, *shape)) for a, shape in arrays)
    model = KalmanSmoother(p, m, m, tolerance=0)
    model.bind(y)
    model["selection"] = np.eye(m)
    for name, array in {"design": Z, "obs_cov": H, "obs_intercept": d}.items():
        model[name] = np.moveaxis(array, 0, -1).copy()
    # Its slice t leads out of step t, where ours leads into it.
    for name, array in {"transition": T, "state_cov": Q, "state_intercept": c}.items():
        model[name] = np.moveaxis(np.roll(array, -1, axis=0), 0, -1).copy()
    mean, cov = np.reshape(mean, m), np.reshape(cov, (m, m))
    model.initialize_known(c[0] + T[0] @ mean, T[0] @ cov @ T[0].T + Q[0])
    return model.smooth()


def equals_kalman(result, oracle, tol=1e-8):
    n = len(result.status)
    for name in ("predicted", "filtered", "smoothed"):
        law = getattr(result, name)
        close(law.mean, getattr(oracle, f"{name}_state").T[:n].reshape(law.mean.shape), tol)
        close(law.cov, getattr(oracle, f"{name}_state_cov").T[:n].reshape(law.cov.shape), tol)
    close(result.log_likelihood_terms, oracle.llf_obs, tol)
    close(result.log_likelihood, oracle.llf, tol)


def random_system(seed, m, p, rank=None):
    """Keywords for `kalman` and `gaussian_model`."""
    rng = np.random.default_rng(seed)
    T, shocks = rng.normal(size=(m, m)), rng.normal(size=(m, rank or m + 1))
    noise, start = rng.normal(size=(p, p + 2)), rng.normal(size=(m, m + 1))
    return {
        "T": 0.9 * T / np.abs(np.linalg.eigvals(T)).max(),
        "Q": shocks @ shocks.T / m,
        "Z": rng.normal(size=(p, m)),
        "H": noise @ noise.T / p,
        "mean": rng.normal(size=m),
        "cov": start @ start.T / m,
        "c": rng.normal(size=m),
        "d": rng.normal(size=p),
    }


def gaussian_model(T, Q, Z, H, mean, cov, c=0.0, d=0.0):
    obs = bj.Signal(bj.families.Normal(H), Z, d)
    return bj.Model(obs, bj.LinearGaussian(T, Q, c), bj.Gaussian(mean, cov))


def with_gaps(y, share=0.2, seed=0):
    return np.where(np.random.default_rng(seed).random(np.shape(y)) < share, nan, y)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def differences(function, point, step=1e-5):
    """Central differences along each axis, stacked first."""
    moves = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in moves])


def assert_covariances(covs, slack=1e-10):
    covs = np.asarray(covs, float)
    scale = np.abs(covs).max(axis=(1, 2), keepdims=True) + 1e-300
    close(covs / scale, covs.transpose(0, 2, 1) / scale, slack)
    assert np.linalg.eigvalsh(covs / scale).min() >= -slack
    assert np.diagonal(covs, axis1=1, axis2=2).min() >= 0
