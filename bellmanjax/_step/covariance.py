"""The linear step in O(m²), for a state that is large beside its signal.

It carries the covariance without a root, and updates the signal's law alone. A covariance loses
digits that a root keeps, so each step bounds that loss.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._model.callback import replaced
from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import Compact, Linear
from bellmanjax._numerics import banded
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, Pins, decompose, from_cov, from_root
from bellmanjax._step import linear, pinning
from bellmanjax._step.method import Method
from bellmanjax._step.objective import Evidence
from bellmanjax._step.outcome import Outcome
from bellmanjax._step.pinning import Sight
from bellmanjax._step.reduction import narrowed
from bellmanjax._step.status import IMPRECISE, worst


class Rootless(NamedTuple):
    """Rounding errors in `cov` are in proportion to `peak`, the largest recent variances."""

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]
    # The diagonal travels apart, because to read it XLA would write a whole matrix out.
    variances: Float[Array, " m"]
    peak: Float[Array, " m"]

    @staticmethod
    def of(moments: Moments) -> "Rootless":
        mean, cov, _ = moments
        return Rootless(mean, cov, la.diagonal(cov), jnp.zeros_like(mean))

    def with_root(self) -> Moments:
        return from_cov(self.mean, self.cov)[0]

    @property
    def is_sound(self) -> Array:
        """No update removes an asymmetry, so an explosive `T` can make one grow."""
        scales = jnp.sqrt(self.peak)
        slack = la.epsilon(scales) ** 0.6 * la.outer(scales, scales)
        return jnp.all(jnp.abs(self.cov - self.cov.T) <= slack) & jnp.all(jnp.isfinite(scales))


class Correction(NamedTuple):
    """A step adds `cross @ pull` to the mean and takes `cross @ bend @ cross.T` from the cov."""

    loadings: Float[Array, "p m"]
    cross: Float[Array, "m p"]
    pull: Float[Array, " p"]
    bend: Float[Array, "p p"]
    Q: Float[Array, "*m"]


def _is_elementwise(system: Compact) -> bool:
    return system.T.ndim < 2 and system.Q.ndim < 2


def _predict(system: Compact, previous: Rootless) -> Rootless:
    mean = system.T * previous.mean if system.T.ndim < 2 else la.matvec(system.T, previous.mean)
    cov = banded.sandwich(system.T, previous.cov, system.full_rows)
    cov += system.Q if system.Q.ndim == 2 else la.densify(jnp.broadcast_to(system.Q, mean.shape))
    variances = la.diagonal(cov)
    if _is_elementwise(system):
        variances = system.T**2 * previous.variances + system.Q
    peak = jnp.maximum(previous.peak * (1 - 1 / len(cov)), lax.stop_gradient(variances))
    return Rootless(system.c + mean, cov, variances, peak)


def _cross(system: Compact, previous: Array, predicted: Array, row: Array) -> Float[Array, " m"]:
    """`predicted @ row`. Where that matrix is not needed for it, XLA never writes it out."""
    if not _is_elementwise(system):
        return la.matvec(predicted, row)
    return system.T * la.matvec(previous, system.T * row) + system.Q * row


def _gain_around(
    pins: Pins, loadings: Float[Array, "p m"], prior: Moments, cross: Float[Array, "p m"]
) -> Float[Array, "p m"]:
    """How the state follows its signal, some elements of which pin down flat directions."""
    if len(pins.rows) > len(loadings):
        pins = Pins(jnp.sum(pins.gain, axis=1, keepdims=True), jnp.any(pins.rows)[None])
    rest = pins.rest(loadings)
    left = from_root(prior.mean, la.matmul(rest, prior.root), la.sandwich(rest, prior.cov))
    precision = la.sandwich(rest.T, decompose(left).precision)
    return pins.gain.T + la.matmul(precision, cross - la.matmul(prior.cov, pins.gain.T))


def step(
    obs: Signal,
    trans: Linear,
    previous: Rootless,
    evidence: Evidence,
    shape: tuple[int, ...],
    method: Method,
    smoothing: bool,
    sight: Sight | None = None,
) -> Outcome:
    system = trans._compact(len(previous.mean))
    predicted, obs = _predict(system, previous), narrowed(obs, evidence.y, shape)
    (offset, loadings), (_, cov, variances, _) = obs._linear_form(shape), predicted
    cross, seen = jnp.stack([_cross(system, previous.cov, cov, row) for row in loadings]), None
    if sight is not None:
        cross += la.matmul(la.matmul(loadings, sight.spread), sight.spread.T)
        cov += la.both_ways(sight.spread.T, sight.spread.T / 2)
        variances += jnp.sum(sight.spread**2, axis=1)
        seen = pinning.on_signal(loadings, sight)
    mean = offset.reshape(-1) + la.matvec(loadings, predicted.mean)
    prior = from_cov(mean, la.matmul(cross, loadings.T))[0]
    own = replaced(obs, Z=None, d=jnp.zeros((), mean.dtype))
    # Once digits are lost nothing is updated, so that the unused result's derivatives stay finite.
    rounding = la.matvec(loadings**2, predicted.peak) * la.epsilon(mean) ** 0.575
    was_lost = jnp.any(rounding > prior.variances)
    evidence = evidence._replace(observed=evidence.observed & ~was_lost)
    found, omitted = linear.update(own, prior, evidence, offset.shape, method, seen)
    posterior, term, status, iterations = found

    lost = was_lost | jnp.any(rounding > posterior.variances)
    narrowing = prior.cov - posterior.cov
    if sight is None:
        precision = decompose(prior).precision
        gain = la.matmul(precision, cross)
        taken = la.matmul(narrowing, gain) / 2
    else:
        gain = _gain_around(sight.exact, loadings, prior, cross)
        taken = cross - la.matmul(prior.cov + posterior.cov, gain) / 2
    # As a branch, this keeps XLA from working the two vectors out again for each row of the matrix.
    gain, taken = la.rarely(lost, lambda: (jnp.zeros_like(gain),) * 2, (gain, taken))
    filtered = Rootless(
        predicted.mean + la.matvec(gain.T, posterior.mean - mean),
        cov - la.both_ways(gain, taken),
        variances - 2 * jnp.sum(gain * taken, axis=0),
        jnp.where(lost, jnp.finfo(mean.dtype).max, predicted.peak),
    )
    status = worst((True, linear.or_fault(status, trans, system.valid)), (lost, IMPRECISE))
    correction = None
    if smoothing:
        pull, bend = la.matvec(precision, posterior.mean - mean), la.sandwich(precision, narrowing)
        correction = Correction(loadings, cross.T, pull, bend, system.Q)
    return Outcome(predicted, filtered, term, status, iterations, correction, omitted)  # type: ignore[arg-type]
