"""The step for a linear Gaussian transition, where the previous state drops out in closed form."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from bellmanjax._model.callback import all_hold
from bellmanjax._model.density import Density
from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import ImpliedLinear, Linear, TimeInvariant
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics import vague
from bellmanjax._numerics.moments import (
    Moments,
    Pins,
    Regression,
    masked,
    regress,
    transform,
    with_width,
)
from bellmanjax._step import matching, pinning
from bellmanjax._step.method import Method
from bellmanjax._step.objective import Evidence
from bellmanjax._step.outcome import Adjoint, Kernel, Outcome, Update
from bellmanjax._step.peak import find_peak
from bellmanjax._step.pinning import Sight
from bellmanjax._step.reduction import Reduction, narrowed
from bellmanjax._step.status import Status, worst
from bellmanjax.families import Normal


def has_closed_form(density: Density, method: Method) -> bool:
    return isinstance(density, Normal) and method.information != "bhhh"


def predict(trans: Linear | TimeInvariant, previous: Moments) -> tuple[Moments, Array]:
    """The prediction, and whether the transition's parameters are valid."""
    matrix, noise, checks = trans._system(len(previous.mean))
    if isinstance(trans, TimeInvariant):
        return noise._replace(mean=noise.mean + la.matvec(matrix, previous.mean)), all_hold(checks)
    return transform(previous, matrix, noise), all_hold(checks)


def backward_kernel(
    trans: Linear, previous: Moments, predicted: Moments, sight: Sight | None = None
) -> Kernel:
    matrix, noise, _ = trans._system(len(previous.mean))
    pins = None if sight is None else pinning.backward_pins(matrix, sight.before)
    return Kernel.of(regress(previous, matrix, noise, pins), previous.mean, predicted.mean)


def _adjoint(
    trans: Linear,
    previous: Moments,
    innovation: tuple[Array, Regression, Array],
    sight: Sight | None,
) -> Adjoint:
    (loadings, regression, surprise), matrix = innovation, trans._system(len(previous.mean))[0]
    seen, precision = la.matmul(loadings, matrix), regression.precision
    is_flat = jnp.zeros(len(matrix), bool)
    if sight is not None:
        precision = la.sandwich(sight.exact.rest(loadings).T, precision)
        is_flat = vague.reaches(sight.before.now)
    weighted, carry = la.matmul(seen.T, precision), matrix - la.matmul(regression.gain, seen)
    score, information = la.matvec(weighted, surprise), la.matmul(weighted, seen)
    return Adjoint(score, information, carry, previous.cov, is_flat)


def step(
    obs: Signal,
    trans: Linear | TimeInvariant,
    previous: Moments,
    evidence: Evidence,
    shape: tuple[int, ...],
    method: Method,
    smoothing: bool,
    sight: Sight | None = None,
) -> Outcome:
    predicted, valid = predict(trans, previous)
    obs = narrowed(obs, evidence.y, shape)
    found, omitted = update(obs, predicted, evidence, shape, method, sight)
    filtered, term, status, iterations = found
    if sight is not None:
        filtered = with_width(filtered, previous.root.shape[1])
    kernel = None
    if smoothing and isinstance(trans, Linear):
        kernel = backward_kernel(trans, previous, predicted, sight)
        if has_closed_form(obs.obs, method) and len(previous.mean) > 1:
            pins = sight.exact if sight else None
            innovation = _innovation(obs, predicted, evidence, shape, pins)
            kernel = kernel._replace(adjoint=_adjoint(trans, previous, innovation, sight))
    status = or_fault(status, trans, valid)
    return Outcome(predicted, filtered, term, status, iterations, kernel, omitted)


def or_fault(status: Array, trans: Linear | TimeInvariant, valid: Array) -> Array:
    fault = Status.NO_PREDICTION if isinstance(trans, ImpliedLinear) else Status.INVALID_MODEL
    return worst((True, status), (~valid, fault))


def update(
    obs: Signal,
    predicted: Moments,
    evidence: Evidence,
    shape: tuple[int, ...],
    method: Method,
    sight: Sight | None,
) -> tuple[Update, Array | float]:
    """The update, and what its term omits for a diffuse start where that is of use."""
    if has_closed_form(obs.obs, method):
        return _kalman_update(obs, predicted, evidence, shape, sight.exact if sight else None), 0.0

    def by_method(prior: Moments, evidence: Evidence) -> Update:
        chosen = matching.update if method._matches else _mode_update
        return chosen(obs, prior, evidence, shape, method)

    if sight is None:
        return by_method(predicted, evidence), 0.0
    if len(sight.target) < len(predicted.mean):

        def of_signal(own: Signal, prior: Moments, shape: tuple[int, ...], seen: Sight) -> Any:
            return update(own, prior, evidence, shape, method, seen)

        return pinning.through_signal(of_signal, obs, predicted, shape, sight)
    return pinning.update(by_method, obs, predicted, evidence, shape, sight)


def _innovation(
    obs: Signal, predicted: Moments, evidence: Evidence, shape: tuple[int, ...], pins: Pins | None
) -> tuple[Array, Regression, Array]:
    """The observed elements' loadings, the state's regression on them, and their surprise."""
    assert isinstance(obs.obs, Normal)
    offset, loadings = obs._linear_form(shape)
    obs.obs._check_shapes(evidence.y, offset)
    y, observed = evidence.y.reshape(-1), evidence.observed.reshape(-1)
    loadings = jnp.where(observed[:, None], loadings, 0)
    regression = regress(predicted, loadings, masked(obs.obs._noise(len(y)), observed), pins)
    surprise = jnp.where(observed, y - offset.reshape(-1) - la.matvec(loadings, predicted.mean), 0)
    return loadings, regression, surprise


def _kalman_update(
    obs: Signal, predicted: Moments, evidence: Evidence, shape: tuple[int, ...], pins: Pins | None
) -> Update:
    """Exact also for noise that is singular, so that y reveals part of the state."""
    loadings, regression, surprise = _innovation(obs, predicted, evidence, shape, pins)
    y, observed = evidence.y.reshape(-1), evidence.observed
    mean = predicted.mean + la.matvec(regression.gain, surprise)
    filtered = Moments(mean, regression.residual_cov, regression.residual_root)
    if pins is not None:
        surprise = la.matvec(pins.rest(loadings), surprise)

    # An element with no variance left must be what the model says it is.
    explained = la.matvec(regression.root, la.matvec(regression.inverse_root, surprise))
    slack = la.epsilon(y) ** 0.5 * (jnp.abs(y) + la.matvec(jnp.abs(loadings), jnp.abs(mean)))
    impossible = jnp.any(~regression.varies & (jnp.abs(surprise - explained) > slack))
    status = worst((impossible, Status.UNDEFINED))
    return filtered, regression.log_density(surprise), status, jnp.any(observed).astype(jnp.int32)


def _mode_update(
    obs: Signal, predicted: Moments, evidence: Evidence, shape: tuple[int, ...], method: Method
) -> Update:
    reduction = Reduction(obs, shape, prefer_signal=method.order == 2)
    prior, lift = reduction.project(predicted)
    peak = find_peak(obs.obs, reduction.to_signal, prior, prior, evidence, method)
    return lift(peak.posterior), peak.fit - peak.penalty, peak.status, peak.iterations
