"""Shaped parameters, pytrees, priors and derived quantities, against closed forms."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bellmanjax as bj
from bellmanjax import families as F
from bellmanjax._estimation.shapes import Invertible
from tests.support import KEY, close, noise, trees_close

STILL = bj.LinearGaussian(0.0, 0.0)
N = 200
Y = noise(N, 3) @ np.array([[1, 0, 0], [0.5, 2, 0], [-1, 1, 0.3]]).T


def around(mean, cov):
    """Independent Gaussian data."""
    return bj.Model(bj.Signal(F.Normal(cov), d=mean), STILL)


@pytest.mark.slow
def test_a_covariance_is_the_sample_covariance_with_wisharts_errors():
    fit = bj.fit(lambda S: around(jnp.zeros(3), S), Y, {"S": bj.Covariance(np.eye(3))})
    S = Y.T @ Y / N
    close(fit.params["S"], S, 1e-5)
    close(fit.std_errors["S"], np.sqrt((S**2 + np.outer(np.diag(S), np.diag(S))) / N), 1e-4)
    assert list(fit.to_frame().index[:3]) == ["S[0, 0]", "S[1, 0]", "S[1, 1]"]
    close(fit.aic, 12 - 2 * fit.log_likelihood)
    rho = fit.derived(lambda S: S[1, 0] / jnp.sqrt(S[0, 0] * S[1, 1]))
    close(rho.std_error, (1 - rho.estimate**2) / N**0.5, 1e-4)
    close(rho.interval(0.5), stats.norm.interval(0.5, rho.estimate, rho.std_error), 5e-3)


@pytest.mark.parametrize("rank", [1, 2])
def test_a_singular_covariance_is_a_converged_maximum(rank):
    y = np.linalg.qr(noise(N, 3))[0] * np.sqrt(N * np.array([3, 2 if rank == 2 else 0.5, 0.2]))
    y = y @ np.linalg.qr(noise(3, 3, seed=1))[0]
    fit = bj.fit(lambda S: around(jnp.zeros(3), S + jnp.eye(3)), y, {"S": bj.Covariance(np.eye(3))})
    values, vectors = np.linalg.eigh(y.T @ y / N)
    close(fit.params["S"], vectors * np.maximum(values - 1, 0) @ vectors.T, 1e-4)
    assert fit.converged and "boundary of its range: S[" in str(fit) and "singular" in str(fit)


@pytest.mark.slow
def test_shares_are_frequencies_and_one_may_be_zero():
    def choices(p):
        return bj.Model(lambda y, a: jnp.log(p[y.astype(int)]) + 0 * a, STILL)

    y, start = np.repeat([0, 1, 2], [60, 38, 2]), {"p": bj.Simplex([0.25] * 4)}
    fit, shares = bj.fit(choices, y, start), np.array([0.6, 0.38, 0.02])
    close(fit.params["p"], [*shares, 0], 1e-5)
    close(fit.std_errors["p"], [*np.sqrt(shares * (1 - shares) / 100), np.nan], 1e-4)
    assert fit.converged and "boundary of its range: p[3]." in str(fit)
    lower, upper = fit.intervals()["p"]
    close(lower[0], 0.6 - 1.959964 * fit.std_errors["p"][0], 1e-6)
    logit = stats.norm.interval(0.95, np.log(2 / 98), (1 / 2 + 1 / 98) ** 0.5)
    close([lower[2], upper[2]], stats.logistic.cdf(logit), 1e-4)
    assert fit.derived(lambda p: p[2]).interval()[0] >= 0
    assert np.isnan(fit.derived(lambda p: p[3]).std_error)


@pytest.mark.parametrize(
    "start",
    [
        bj.Covariance([[4e18, 1e9], [1e9, 1.0]]),
        bj.Correlation([[1, -0.5, 0.2], [-0.5, 1, -0.7], [0.2, -0.7, 1]]),
        bj.Simplex([0.2, 0.5, 0.3]),
        bj.Simplex([[0.2, 0.5, 0.3], [0.9, 0.05, 0.05]]),
        bj.Stationary(-0.5),
        bj.Stationary([1.2, -0.5, 0.1]),
        bj.Stationary([[0.5, 3.0], [0.0, -0.9]]),
        bj.Fixed(bj.Positive([0.0, 2.0, 3.0]), where=[True, False, False]),
    ],
    ids=lambda start: type(start).__name__,
)
def test_each_map_starts_at_its_value_and_stays_in_range(start):
    free = jax.jit(lambda: start._to_free().reshape(-1))()
    moved = jax.jit(jax.vmap(start._from_free))(
        free + np.r_[0, 1, 1, 1][:, None] * noise(4, free.size)
    )
    close(moved[0], start.value)
    assert start._fault() is None
    for value in np.asarray(moved):
        assert eqx.tree_at(lambda s: s.value, start, value)._fault() is None


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (lambda: bj.Covariance([[1, 2], [2, 1]]), "positive definite"),
        (lambda: bj.Covariance([1, 2]), "square matrix"),
        (lambda: bj.Correlation([[2, 0], [0, 1]]), "ones on its diagonal"),
        (lambda: bj.Simplex([0.5, 0.6]), "add up to 1"),
        (lambda: bj.Simplex([[0.9, 0.2], [0.1, 0.8]]), "add up to 1"),
        (lambda: bj.Stationary([0.5, 0.6]), "stationary"),
        (lambda: bj.Fixed([1, 2], where=[True]), "for each element"),
        (lambda: bj.Fixed(bj.Simplex([0.5, 0.5]), where=[True, False]), "constrain one another"),
        (lambda: {"inner": bj.Positive(-1.0)}, r"start\['p'\]\['inner'\] is -1"),
    ],
)
def test_bad_starts_are_named(start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bj.fit(lambda p: around(0.0, 1.0), Y, {"p": start()})


def test_a_prior_on_a_partly_fixed_vector_is_a_ridge():
    start = {"mean": bj.Fixed([0.0, 7.0, 0.0], where=[False, True, False])}
    fit = bj.fit(lambda mean: around(mean, 1.0), Y, start, log_prior=lambda mean: -50 * mean @ mean)
    close(fit.params["mean"], np.where([1, 0, 1], Y.sum(axis=0) / (N + 100), 7), 1e-5)
    close(fit.std_errors["mean"], np.array([1, 0, 1]) / (N + 100) ** 0.5, 1e-5)
    close(fit.log_likelihood, stats.norm.logpdf(Y, fit.params["mean"]).sum())
    assert fit.cov.shape == (2, 2) and "fixed" in str(fit)


@pytest.mark.slow
def test_a_network_of_thousands_of_parameters(tmp_path):
    x, y = noise(N, 2000, seed=4) / 40, Y[:, 0]
    net = eqx.nn.MLP(2000, "scalar", 1, depth=0, use_final_bias=False, key=KEY(0))

    def build(net):
        return around(lambda x: net(x), 1.0)

    def log_prior(net):
        return -jnp.sum(net.layers[0].weight ** 2) / 2

    fit = bj.fit(build, y, {"net": net}, inputs=x, log_prior=log_prior, covariance=None)
    weights = fit.params["net"].layers[0].weight[0]
    close(weights, x.T @ np.linalg.solve(x @ x.T + np.eye(N), y), 1e-3)
    assert fit.converged and "(2000 values)" in str(fit) and not fit.cov.size
    bj.save(tmp_path / "fit", fit)
    with pytest.raises(TypeError, match="'net' is an object of your own"):
        bj.load(tmp_path / "fit", build)
    for again in (
        bj.load(tmp_path / "fit", build, start={"net": net}),
        pickle.loads(pickle.dumps(fit)),
    ):
        trees_close(again.params["net"](x[0]), fit.params["net"](x[0]), 0)


@pytest.mark.exhaustive
def test_an_edge_where_the_slope_is_lost_in_rounding_counts_as_a_maximum():
    # These counts vary less than a Poisson's, so the dispersion runs to infinity.
    y = np.round(5000 * np.exp(np.cumsum(0.1 * noise(60))))
    fit, limit = (
        bj.fit(
            bj.components.Structural(bj.components.Level(), family), np.convolve(y, [1, 1])[1:-1]
        )
        for family in (bj.families.NegativeBinomial, bj.families.Poisson)
    )
    assert fit.converged and "boundary of its range: kappa" in str(fit)
    close(fit.params["sigma_level"], limit.params["sigma_level"], 1e-5)


def test_an_invertible_matrix_starts_where_it_is_put():
    start = Invertible(np.array([[0.5, 0.1], [0.0, -0.3]]))
    close(start._from_free(start._to_free().ravel()), start.value)
