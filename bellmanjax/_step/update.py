"""The protocols for an update, and `OnSignal`, which applies an update of the signal to the state.

Two updates have a closed form and are defined here: `Kalman`, and the quadratic `Site`.
"""

import dataclasses
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.modules import Private
from bellmanjax._model.signal import Signal
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.mode import quadratic_mode
from bellmanjax._numerics.moments import LOG_TWO_PI, Moments, condition, decompose, masked
from bellmanjax._step.law import Law, Projection, View, with_variance
from bellmanjax._step.objective import MaskedObservation
from bellmanjax._step.outcome import Parts, Status, Updated, worst
from bellmanjax._step.reduction import Reduction
from bellmanjax.families import Normal


class Update(Protocol):
    """Maps a Gaussian prior and a log density to a posterior, a likelihood term and a status."""

    def __call__(
        self, obs: Signal, prior: Moments, y: MaskedObservation, shape: tuple[int, ...], /
    ) -> Updated: ...


class StateUpdate(Protocol):
    """Returns a projection of the state, its update, and the term omitted for a diffuse start."""

    def __call__(
        self, predicted: Law, parts: Parts, /
    ) -> tuple[Projection, Updated, Array | float]: ...


@dataclasses.dataclass(frozen=True)
class OnSignal:
    """Runs an `update` on the signal if that is smaller than the state, and else on the state.

    Without an `update`, the step's own site takes its place.
    """

    update: Update | None

    def __call__(self, predicted: Law, parts: Parts) -> tuple[Projection, Updated, Array]:
        update = parts.site if self.update is None else self.update
        obs, _, y, shape, diffuse, _ = parts
        view, own, own_shape = Reduction(obs, shape).view()
        projection = predicted.project(view, diffuse)
        prior = projection.prior
        if diffuse is None:
            return projection, update(own, prior, y, own_shape), jnp.zeros((), prior.mean.dtype)

        # A row that resolves a diffuse direction gets a prior far wider than its density.
        lead, signal = view.of(diffuse.gain), obs._signal(predicted.mean.reshape(shape)).reshape(-1)
        prior = prior._replace(mean=prior.mean + la.matvec(lead, diffuse.target - signal))
        resolving = diffuse.variance > 0
        widths = jnp.where(resolving, jnp.sqrt(jnp.where(resolving, diffuse.variance, 1)), 0)
        prior = with_variance(prior, lead * widths[None])
        found, any_diffuse = update(own, prior, y, own_shape), jnp.any(diffuse.is_diffuse)
        # The likelihood is conditional on diffuse observations, so their term is left out.
        omitted = jnp.where(any_diffuse, found.term, 0)

        def of_diffuse_alone() -> Array:
            return update(own, prior, MaskedObservation(y.y, diffuse.is_diffuse), own_shape).term

        if min(len(signal), y.y.size) > 1 and not isinstance(update, Site):
            is_mixed = any_diffuse & jnp.any(y.observed & ~diffuse.is_diffuse)
            omitted = la.rarely(is_mixed, of_diffuse_alone, omitted, is_cheap=True)
        return projection, found._replace(term=found.term - omitted), omitted


@dataclasses.dataclass(frozen=True)
class Kalman:
    """Kalman's update, for `Normal`. The noise may be singular, so that y reveals some states."""

    def __call__(self, predicted: Law, parts: Parts) -> tuple[Projection, Updated, float]:
        obs, _, (y, observed), shape, diffuse, _ = parts
        assert isinstance(obs.obs, Normal)
        offset, loadings = obs._linear_form(shape)
        obs.obs._check_shapes(y, offset)
        y, observed = y.reshape(-1), observed.reshape(-1)
        Z = jnp.where(observed[:, None], loadings, 0)
        noise = masked(obs.obs._noise(len(y)), observed)
        projection = predicted.project(
            View(Z, jnp.where(observed, offset.reshape(-1), y), noise), diffuse
        )
        factors, innovation = projection.factors, y - projection.prior.mean
        mean = predicted.mean + la.matvec(factors.gain, innovation)
        if projection.diffuse_gain is not None:
            innovation = la.matvec(projection.diffuse_gain.rest, innovation)

        # An element with no variance left must equal its prediction, to half its digits.
        explained = la.matvec(factors.root, la.matvec(factors.inverse_root, innovation))
        slack = la.epsilon(y) ** 0.5 * (jnp.abs(y) + la.matvec(jnp.abs(Z), jnp.abs(mean)))
        impossible = jnp.any(~factors.varies & (jnp.abs(innovation - explained) > slack))
        point = Moments(y, None, None)  # type: ignore[arg-type]
        status = worst((impossible, Status.UNDEFINED))
        iterations = jnp.any(observed).astype(jnp.int32)
        return projection, Updated(point, factors.log_density(innovation), status, iterations), 0.0


def in_one_step(
    obs: Signal, prior: Moments, y: MaskedObservation, shape: tuple[int, ...]
) -> Updated:
    """Kalman's update in information form: for a quadratic, Newton's first step is exact."""
    reduction = Reduction(obs, shape)
    (prior, lift), objective = reduction.project(prior), reduction.objective(y)
    offset, _, spread = quadratic_mode(objective.expand(prior.mean), 0 * prior.mean, prior)
    posterior = Moments(prior.mean + offset, spread.cov, spread.root)
    # The expansion would give the density at the mode too, but by a difference that cancels.
    penalty = decompose(prior).squared_distance(offset) + spread.log_det
    term = objective(posterior.mean) - penalty / 2
    status = worst((~spread.definite, Status.SKIPPED))
    return Updated(lift(posterior), term, status, jnp.any(y.observed).astype(jnp.int32))


class Site(Private):
    """A quadratic that stands in for one step's log density. As an update it knows no density.

    Its coordinates are those of a `Reduction`, which prefers the signal if it is `by_element`.
    """

    point: Float[Array, "*n d"]
    expansion: Expansion
    by_element: bool = eqx.field(static=True, default=False)

    def made_concave(self, definite: Bool[Array, ""]) -> "Site":
        """Unless `definite`, use the curvature's absolute diagonal, whose steps still ascend."""
        own = self.expansion.curvature
        sizes = jnp.abs(own if own.ndim == 1 else la.densify(la.diagonal(own)))
        expansion = self.expansion._replace(curvature=jnp.where(definite, own, sizes))
        return Site(self.point, expansion, self.by_element)

    def absorbed(self, prior: Moments) -> Updated:
        """The posterior ∝ `prior` × exp(quadratic), with the log of its integral as the term.

        Leading coordinates that `prior` does not cover have a flat prior.
        """
        definite, free = condition(prior, self.expansion.curvature).definite, len(self.point)
        expansion, free = self.made_concave(definite).expansion, free - len(prior.mean)
        origin = jnp.concatenate([self.point[:free], prior.mean])
        offset, score, spread = quadratic_mode(expansion, self.point - origin, prior)
        penalty = la.dot(score[free:], offset[free:]) + spread.log_det
        term = expansion.at(origin + offset - self.point) + (free * LOG_TWO_PI - penalty) / 2
        posterior = Moments(origin + offset, spread.cov, spread.root)
        return Updated(posterior, term, worst((~definite, Status.SKIPPED)), jnp.int32(0))

    def __call__(
        self, obs: Signal, prior: Moments, y: MaskedObservation, shape: tuple[int, ...]
    ) -> Updated:
        prior, lift = Reduction(obs, shape, prefer_signal=self.by_element).project(prior)
        found = self.absorbed(prior)
        return found._replace(posterior=lift(found.posterior))
