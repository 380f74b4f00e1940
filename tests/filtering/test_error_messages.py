"""Each mistake gets an error that says what is wrong, where, and what to do."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import bellmanjax as bj
from bellmanjax import families as F
from tests.support import KEY, PAPER, ar1, counts, every_form, log_poisson, nan

START = bj.Gaussian(0.0, 1.0)
PAIR = bj.Gaussian([0, 0], 1.0)
ONES = np.ones((3, 2))


def linear(T=0.9, Q=0.1, init=START, obs=None):
    return bj.Model(obs or F.Poisson(), bj.LinearGaussian(T, Q), init)


def with_inputs():
    return ar1(obs=lambda y, a, x: log_poisson(y, a + x["dose"]))


BAD_VALUES = {
    r"Q is not a valid covariance": lambda: (linear(Q=-0.1), [1]),
    r"Q is not a valid.*NaN": lambda: (linear(Q=nan), [1]),
    r"Q is not.*symmetric": lambda: (linear(Q=[[1, 0.5], [0, 1]], init=PAIR), ONES),
    r"Q is not.*semidefinite": lambda: (linear(Q=[[1, 2], [2, 1]], init=None), ONES),
    r"T must be finite": lambda: (linear(T=np.inf), [1]),
    r"init's covariance is not": lambda: (linear(init=bj.Gaussian(0.0, -1.0)), [1]),
    r"no stationary law.*Diffuse": lambda: (linear(T=1.0, init=None), [1]),
    r"eigenvalue of size 1 or more": lambda: (linear(T=1.01, init=None), [1]),
    r"no stationary law": lambda: (linear(T=[[0.6, 0.8], [-0.8, 0.6]], init=None), ONES),
    r"kappa must be finite and positive": lambda: (linear(obs=F.Gamma(-1.0)), [1]),
    r"nu must be finite and above 2": lambda: (linear(obs=F.StudentT(1.0, 2.0)), [1]),
    r"Normal's cov is not": lambda: (linear(obs=F.Normal(-1.0)), [1]),
    r"Normal's cov is singular": lambda: (ar1("plain", F.Normal(0.0)), [1]),
    r"y\[1\] is inf at time index 1": lambda: (linear(obs=log_poisson), [1, np.inf]),
    r"y\[2\] is -1 .*count": lambda: (linear(), [1, 2, -1]),
    r"y\[0\] is 0.5 .*whole": lambda: (linear(), [0.5]),
    r"y\[1, 0\] is 0 .*positive": lambda: (linear(obs=F.Gamma(2.0)), [[1, 1], [0, 1]]),
    r"y\[1\] is 3 .*trials": lambda: (linear(obs=F.Binomial(2)), [1, 3]),
    r"y\[1\] = -1.0 is not finite": lambda: (linear(obs=log_poisson), [1, -1]),
    r"not finite at time index 0.*exp\(a\)": lambda: (
        linear(obs=lambda y, a: jnp.log(a - 1)),
        [1],
        PAPER,
    ),
    r"not finite at time index 0": lambda: (linear(obs=lambda y, a: jnp.log(-1 - a**2)), [1]),
    r"overflowed at time index 2": lambda: (linear(T=1e60), [nan] * 4),
    r"no smooth maximum at time index 0": lambda: (
        bj.Model(log_poisson, lambda a, b: a - b, START),
        [1],
    ),
    r"Check its sign": lambda: (bj.Model(log_poisson, lambda a, b: (a - b) ** 2, START), [1]),
    r"no smooth maximum": lambda: (
        bj.Model(log_poisson, lambda a, b: -jnp.abs(a - b), START),
        [1],
        PAPER,
    ),
    r"transition has no": lambda: (ar1("plain", sigma=0.0), [1]),
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("message", BAD_VALUES)
def test_bad_values_raise_and_under_jit_give_nan(message):
    model, y, method = (*BAD_VALUES[message](), bj.Method())[:3]
    with pytest.raises(ValueError, match=message):
        bj.log_likelihood(model, y, method=method)
    assert np.isnan(jax.jit(bj.log_likelihood)(model, np.array(y, float), method=method))


BAD_CALLS = {
    r"y is empty": lambda: bj.filter(ar1(), []),
    r"y\[1\] is 'two'": lambda: bj.filter(ar1(), [1, "two"]),
    r"rows of y differ in length": lambda: bj.filter(ar1(), [[1, 2], [3]]),
    r"y is complex": lambda: bj.filter(ar1(), [1j]),
    r"y holds dates": lambda: bj.filter(ar1(), np.array(["2020-01-01"], "M8[D]")),
    r"single number": lambda: bj.filter(ar1(), 3),
    r"inputs\['dose'\] has 2 rows, but there are 3": lambda: bj.filter(
        with_inputs(), [1, 2, 3], inputs={"dose": [1, 2]}
    ),
    r"inputs\['dose'\]\[1\] is NaN": lambda: bj.filter(
        with_inputs(), [1, 2], inputs={"dose": [1, nan]}
    ),
    r"inputs\['dose'\]\[1\] is infinite": lambda: bj.filter(
        with_inputs(), [1, 2], inputs={"dose": [1, np.inf]}
    ),
    r"y.astype\(int\)": lambda: bj.filter(ar1(obs=lambda y, a: jnp.stack([a, -a])[y]), [0, 1]),
    r"log_obs declares an extra argument": lambda: bj.filter(with_inputs(), [1]),
    r"lags=k": lambda: bj.filter(ar1(obs=lambda y, a, past: a), [1]),
    r"log_obs takes the arguments \(y\)": lambda: ar1(obs=lambda y: y),
    r"log_trans takes the arguments \(a, b, x, z\)": lambda: bj.Model(
        log_poisson, lambda a, b, x, z: a, START
    ),
    r"log_obs returned shape \(3,\)": lambda: bj.filter(ar1(obs=lambda y, a: a * jnp.ones(3)), [1]),
    r"log_obs returned None": lambda: bj.filter(ar1(obs=lambda y, a: None), [1]),
    r"log_trans returned shape \(2,\).*jnp.sum": lambda: bj.filter(
        bj.Model(log_poisson, lambda a, b: stats.norm.logpdf(a, b), PAIR), ONES
    ),
    r"advance returned shape \(\)": lambda: bj.filter(
        bj.Model(log_poisson, bj.Degenerate(lambda z, a: -(z**2), lambda z, a: z), PAIR), ONES
    ),
    r"log_obs cannot be traced.*jax.numpy": lambda: bj.filter(
        ar1(obs=lambda y, a: -np.exp(a)), [1]
    ),
    r"jnp.where for `if`": lambda: bj.filter(ar1(obs=lambda y, a: a if y > 0 else -a), [1]),
    r"cannot be traced": lambda: bj.filter(ar1(obs=lambda y, a: -math.exp(a)), [1]),
    r"Poisson\(\.\.\.\)": lambda: ar1(obs=F.Poisson),
    r"init is needed": lambda: bj.Model(log_poisson, lambda a, b: a),
    r"init must be": lambda: bj.Model(log_poisson, lambda a, b: a, (0, 1)),
    r"disagree on the size": lambda: bj.filter(linear(T=np.eye(3), init=PAIR), ONES),
    r"use bj.Signal": lambda: bj.filter(linear(init=PAIR), [1, 2]),
    r"Z has shape \(3,\)": lambda: bj.filter(
        linear(init=PAIR, obs=bj.Signal(F.Poisson(), [1, 1, 1])), [1]
    ),
    r"trials has shape \(3,\).*function of the inputs": lambda: bj.filter(
        linear(obs=F.Binomial([1, 2, 3])), [1, 1, 1]
    ),
    r"observes a pair": lambda: bj.filter(linear(obs=F.GaussianDependence()), [1, 2]),
    r"Call it with parameter values": lambda: bj.filter(linear, [1]),
    r"solver must be one of": lambda: bj.Method("adam"),
    r"weight between 0 and 1": lambda: bj.Method(information=1.5),
    r"method must be a bj.Method": lambda: bj.filter(ar1(), [1], method="fisher"),
    r"needs the expected information": lambda: bj.filter(
        ar1(obs=log_poisson), [1], method=bj.Method("fisher")
    ),
    r"order=2 needs a linear Gaussian": lambda: bj.filter(
        ar1("plain"), [1], method=bj.Method(order=2)
    ),
    r"support=.*Observation\(log_obs, sample=": lambda: bj.simulate(
        ar1(obs=log_poisson), KEY(0), 3
    ),
    r"Transition\(log_trans, sample=": lambda: bj.simulate(
        bj.Model(F.Poisson(), lambda a, b: -jnp.sum(a**4), PAIR), KEY(0), 3
    ),
    r"key must be a JAX random key": lambda: bj.simulate(ar1(), 0, 3),
    r"Q is not a valid covariance": lambda: bj.simulate(linear(Q=-1.0), KEY(0), 3),
    r"state must be the .state": lambda: bj.update(ar1(), bj.filter(ar1(), [1]), 1),
    r"state does not fit": lambda: bj.update(
        linear(init=PAIR), bj.filter(ar1(), [1]).state, [1, 1]
    ),
    r"between 0 and 1, such as 0.95": lambda: START.interval(95),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_calls(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD_CALLS[message]()


VERBS = {
    "smooth": bj.smooth,
    "joint_mode": bj.joint_mode,
    "residuals": bj.residuals,
    "importance_sample": lambda model, y: bj.importance_sample(model, y, KEY(0), 10),
    "update": lambda model, y: bj.update(model, None, y[3]),
}


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_names_a_bad_observation(verb):
    with pytest.raises(ValueError, match=r"is -2 at time index"):
        VERBS[verb](ar1(), np.r_[counts(3), -2])


@pytest.mark.exhaustive_after(1)
@every_form
def test_a_bad_observation_is_a_status_under_jit_even_in_the_burn_in(form):
    result = jax.jit(bj.filter)(ar1(form, init=bj.Diffuse()), np.array([-1.0, 2, 3]))
    assert result.status.tolist() == [bj.Status.INVALID_OBSERVATION, 0, 0]
    assert np.isnan(result.log_likelihood) and not result.converged
