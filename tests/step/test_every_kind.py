"""Each kind of step against an exact answer. `make test-optimised` compiles them as for a user."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax._data.series import read_series
from bellmanjax._filtering.plan import plan
from bellmanjax._step.problem import trace_for
from benchmarks.grid import grid_filter
from benchmarks.passes import smoothed_by
from tests.support import (
    PAPER,
    ar1,
    close,
    counts,
    differences,
    equals_kalman,
    hidden,
    kalman,
    log_poisson,
    noise,
    transition,
    with_gaps,
)

pytestmark = pytest.mark.optimised
DEFAULT, ORDER_2 = bj.Method(), bj.Method(order=2)
PHI, Q, H = 0.8, 0.2, 0.5


def by_column(y, a):
    """Gaussian, but in a way that no proof sees, so the general code must find Kalman's answer."""
    return stats.norm.logpdf(y, hidden(a), H**0.5)


def jointly(y, a):
    return -((jnp.linalg.norm(y - a) ** 2) / H + y.size * jnp.log(2 * jnp.pi * H)) / 2


LINEAR, NORMAL = bj.LinearGaussian(PHI, Q), bj.families.Normal(H)
PLAIN = transition("plain", phi=PHI, sigma=Q**0.5)
CURVED = bj.NonlinearGaussian(lambda a: PHI * hidden(a), Q)
DIFFUSING = bj.SDE(lambda a: np.log(PHI) * a, (-2 * np.log(PHI) * Q / (1 - PHI**2)) ** 0.5, dt=1.0)
# A part of the plan, and a model and a method that have it: the state's size, y, the transition.
KINDS = {
    "Kalman": (3, NORMAL, LINEAR, DEFAULT),
    "AtMode": (1, by_column, LINEAR, PAPER),
    "CovarianceForm": (20, by_column, LINEAR, PAPER),
    "SecondOrder": (3, by_column, LINEAR, ORDER_2),
    "FixedLine": (1, by_column, LINEAR, DEFAULT),
    "sweeps=8": (3, by_column, LINEAR, DEFAULT),
    "Cubature": (2, jointly, LINEAR, DEFAULT),
    "GeneralStep": (1, by_column, PLAIN, PAPER),
    "ByTangent": (1, by_column, DIFFUSING, PAPER),
    "ScalarMixture": (1, by_column, CURVED, DEFAULT),
    "ByRegression": (2, NORMAL, CURVED, DEFAULT),
    "Mixture": (1, NORMAL, CURVED, bj.Method(nodes=16)),
    "Nested": (1, by_column, PLAIN, DEFAULT),
}


def case(kind):
    size, obs, trans, method = KINDS[kind]
    y, eye = with_gaps(noise(30, size), 0.1 * (obs is not jointly)), np.eye(size)
    oracle = kalman(y, PHI * eye, Q * eye, eye, H * eye, np.zeros(size), eye)
    start = bj.Gaussian(np.zeros(size) if size > 1 else 0.0, 1.0)
    return bj.Model(obs, trans, start), y if size > 1 else y[:, 0], method, oracle


@pytest.mark.parametrize("kind", KINDS)
def test_a_gaussian_model_in_disguise_gives_kalmans_answer(kind):
    model, y, method, oracle = case(kind)
    assert kind in repr(plan(trace_for(model, read_series(y, None)[0]), method)[0])
    result = bj.smooth(model, y, method=method)
    assert not result.safeguarded
    equals_kalman(result, oracle, 1e-5)


@pytest.mark.parametrize("kind", ["Kalman", "AtMode", "FixedLine"])
def test_so_does_the_safeguarded_pass(kind):
    model, y, method, oracle = case(kind)
    equals_kalman(smoothed_by(True, model, y, method).result, oracle, 1e-5)


def test_the_short_rule_in_blocks_and_its_gradient_follow_a_grid():
    y, point = counts(2100), np.array([0.1, 0.9, 0.3])

    def ours(point):
        c, phi, sigma = point
        result = bj.filter(ar1(c=c, phi=phi, sigma=sigma, init=bj.Gaussian(c / (1 - phi), 0.1)), y)
        return result.log_likelihood, result.filtered.mean

    run = jax.jit(jax.value_and_grad(ours, has_aux=True))
    (value, means), gradient = run(point)
    exact = jax.jit(lambda point: grid_filter(log_poisson, *point, y, 120, 0.1))
    assert np.mean(np.abs(means - exact(point)[0])) < 0.005
    close(value, exact(point)[1], 2e-4)
    own = differences(lambda point: run(point)[0][0], point)
    np.testing.assert_allclose(gradient, own, atol=0.02 * np.abs(own).max())
    # Matched moments are an approximation, so the grid's slopes are met in standard errors.
    slopes = jax.jit(jax.grad(lambda point: exact(point)[1]))
    information = -np.diag(differences(slopes, point))
    assert np.all(np.abs(gradient - slopes(point)) < 0.25 * information**0.5)
