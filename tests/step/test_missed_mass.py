"""One step agrees with a grid, however its mass is hidden, or else it is flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import special

import bellmanjax as bj
from bellmanjax._backend.caller import collecting
from tests.support import close

MIXES = {
    "logaddexp": lambda logs, w: jnp.logaddexp(
        jnp.logaddexp(*(logs + jnp.log(w))[:2]), logs[2] + jnp.log(w[2])
    ),
    "logsumexp": lambda logs, w: jax.nn.logsumexp(logs, b=w),
    "by hand": lambda logs, w: jnp.log(w @ jnp.exp(logs)),
}


def random_mixture(rng):
    """Two sharp components at some distance, and a broad one."""
    places = np.r_[rng.normal(0, 1.5, 2), 0]
    scales = np.r_[10 ** rng.uniform(-2.5, -0.5, 2), rng.uniform(1, 10)]
    return places, scales, rng.dirichlet([2, 2, 1])


def exact_posterior(y, variance, places, scales, weights):
    """For a state N(0, variance), seen through that mixture."""
    totals = variance + scales**2
    logs = np.log(weights) + np.asarray(stats.norm.logpdf(y, places, totals**0.5))
    shares, means = special.softmax(logs), variance / totals * (y - places)
    second = shares @ (variance * scales**2 / totals + means**2)
    return shares @ means, (second - (shares @ means) ** 2) ** 0.5, special.logsumexp(logs)


def filtered(model, y):
    with collecting():
        return bj.filter(model, [y])


def errors(result, mean, std, term):
    found = np.ravel(result.filtered.mean)[0], np.ravel(result.filtered.std)[0]
    return abs(found[0] - mean) / std, abs(found[1] / std - 1), abs(result.log_likelihood - term)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mix", "trans"),
    [
        ("logaddexp", bj.LinearGaussian(0.9, 1.0)),
        ("by hand", bj.LinearGaussian(0.9, 1.0)),
        ("logsumexp", lambda a, a_prev: stats.norm.logpdf(a, 0.9 * jnp.minimum(a_prev, 1e9))),
    ],
)
def test_sharp_noise_in_a_mixture(mix, trans):
    rng = np.random.default_rng(0)
    for _ in range(25):
        (places, scales, weights), y = (mixture := random_mixture(rng)), rng.normal(0, 2)

        def log_obs(y, a, places=places, scales=scales, weights=weights):
            return MIXES[mix](stats.norm.logpdf(y - a, places, scales), weights)

        result = filtered(bj.Model(log_obs, trans, bj.Gaussian(0.0, 0.1)), y)
        assert result.converged and max(errors(result, *exact_posterior(y, 1.081, *mixture))) < 0.01


@pytest.mark.slow
def test_sharp_shocks_in_a_mixture():
    rng = np.random.default_rng(1)
    for _ in range(15):
        (places, scales, weights), y = random_mixture(rng), rng.normal(0, 2)

        def log_trans(a, a_prev, places=places, scales=scales, weights=weights):
            return MIXES["logsumexp"](stats.norm.logpdf(a - a_prev, places, scales), weights)

        result = filtered(bj.Model(bj.families.Normal(1.0), log_trans, bj.Gaussian(0.0, 0.1)), y)
        # The noise y - a has the posterior of a state that is seen through the prediction.
        mean, std, term = exact_posterior(y, 1.0, places, (scales**2 + 0.1) ** 0.5, weights)
        assert result.converged and max(errors(result, y - mean, std, term)) < 0.02


@pytest.mark.slow
def test_a_position_among_clutter():
    def log_obs(y, a):
        return jnp.log(0.9 * jnp.exp(stats.norm.logpdf(y, a, 0.02).sum()) + 0.1 / 400)

    model = bj.Model(log_obs, bj.LinearGaussian(1.0, 0.5), bj.Gaussian(np.zeros(2), 0.5))
    for y in np.random.default_rng(2).normal(0, 2, (8, 2)):
        hit, total = 0.9 * np.exp(stats.norm.logpdf(y, 0, 1.0004**0.5).sum()), 0.1 / 400
        result = filtered(model, y)
        assert result.converged
        close(result.filtered.mean[0], hit / (hit + total) * y / 1.0004, 1e-4)
        close(result.log_likelihood, np.log(hit + total), 1e-4)


@pytest.mark.exhaustive
def test_a_masked_mixture_of_sharp_sensors_has_its_gradient():
    y, stds, is_on = np.array([1.5, -1.0]), np.array([0.02, 3, 0.1]), np.array([True, True, False])

    def ours(variance):
        def log_obs(y, a):
            return jax.nn.logsumexp(stats.norm.logpdf(y, a, stds[:, None]).sum(1), where=is_on)

        return bj.log_likelihood(
            bj.Model(log_obs, bj.LinearGaussian(np.zeros(2), variance)), y[None]
        )

    def exact(variance):
        return jax.nn.logsumexp(
            stats.norm.logpdf(y, 0, (variance + stds[:2, None] ** 2) ** 0.5).sum(1)
        )

    close(jax.value_and_grad(ours)(1.0), jax.value_and_grad(exact)(1.0), 1e-4)


def bend(a, height, rate, place):
    return height * jax.nn.sigmoid(rate * (a - place))


def over_a_grid(y, mean_of, variance):
    """The new state is N(mean_of(u), variance) for u ~ N(0, 1), and the noise is N(0, 1)."""
    u = np.linspace(-12, 12, 24001)
    means, gain = np.asarray(mean_of(u)), variance / (variance + 1)
    logs = np.asarray(stats.norm.logpdf(u) + stats.norm.logpdf(y, means, (variance + 1) ** 0.5))
    shares, means = special.softmax(logs), means + gain * (y - means)
    std = (gain + shares @ (means - shares @ means) ** 2) ** 0.5
    return shares @ means, std, special.logsumexp(logs) + np.log(1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2])
def test_a_bend_in_the_transition(size):
    rng = np.random.default_rng(3)
    cases = [((8.0, 10.0, 3.0), 8.0)]
    for _ in range(40):
        shape = rng.uniform([-10, 2, -4.5], [10, 12, 4.5]).tolist()
        cases.append((shape, shape[0] * rng.integers(2) + rng.normal()))
    for shape, y in cases:

        def mean(a, shape=shape):
            if size == 1:
                return 0.3 * a + bend(a, *shape)
            return jnp.stack([0.9 * a[0] + bend(a[1], *shape), 0.8 * a[1]])

        covs = (0.1, 1.0) if size == 1 else ([0.1, 0.36], [0.1, 1.0])
        start = bj.Gaussian(0.0, covs[1])
        obs = bj.Signal(bj.families.Normal(1.0), [1.0, 0] if size == 2 else None)
        result = filtered(bj.Model(obs, bj.NonlinearGaussian(mean, covs[0]), start), y)
        own = mean if size == 1 else lambda u, shape=shape: bend(u, *shape)
        found = errors(result, *over_a_grid(y, own, 0.1 if size == 1 else 0.181))
        assert result.converged and max(found) < 0.15, (shape, y, found)
