"""Steps that put a linear transition in place of one that is Gaussian given `a_prev`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._model.callback import Check
from bellmanjax._model.transition import Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.cubature import gaussian_rule
from bellmanjax._numerics.moments import Moments, decompose, from_cov, sampling_root
from bellmanjax._step.law import RootForm
from bellmanjax._step.linear import LinearStep
from bellmanjax._step.outcome import Diagnostics, Laws, Parts
from bellmanjax._step.status import Status
from bellmanjax._step.update import StateUpdate

# Three nodes on an axis would miss a cubic, and beyond five axes four are too many.
_NODES, _MOST_AXES = 4, 5
# The bound on a step's error, in standard deviations, that is still certified.
_TOLERANCE = 0.1


class _StandIn(Linear):
    T: Float[Array, "m m"]
    noise: Moments

    def _system(self, size: int) -> tuple[Float[Array, "m m"], Moments, list[Check]]:
        return self.T, self.noise, []


def linearised(parts: Parts, point: Float[Array, " m"], with_slopes: bool = True) -> Parts:
    """Slopes are of no use where `a_prev` is known to be the point."""

    def law(a_prev: Array) -> tuple[Array, tuple[Array, Array]]:
        found = parts.trans._law(a_prev.reshape(parts.shape))
        return found[0], found

    no_slopes = 0 * la.identity(point)
    T, (mean, cov) = (
        jax.jacfwd(law, has_aux=True)(point) if with_slopes else (no_slopes, law(point)[1])
    )
    return parts._replace(trans=_StandIn(T, from_cov(mean - la.matvec(T, point), cov)[0]))


@dataclasses.dataclass(frozen=True)
class ByTangent:
    """Table 2's prediction, and then Table 3's update, which leaves the transition alone."""

    update: StateUpdate

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool
    ) -> tuple[Laws, Diagnostics]:
        return LinearStep(self.update)(previous, linearised(parts, previous.mean), smoothing)


@dataclasses.dataclass(frozen=True)
class ByRegression:
    """A step by moments, in which the new state is regressed on the last at a few nodes.

    That takes the prediction as Gaussian, so its status bounds what is left unexplained.
    """

    update: StateUpdate

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool
    ) -> tuple[Laws, Diagnostics]:
        size, dtype = len(previous.mean), previous.mean.dtype
        rule = gaussian_rule(size, _NODES if size <= _MOST_AXES else None)
        u, weights = (jnp.asarray(x, dtype) for x in (rule.points, rule.chances[:, None]))

        root = sampling_root(previous)
        nodes = (previous.mean[None] + la.matmul(u, root.T)).reshape(-1, *parts.shape)
        means, covs = jax.vmap(parts.trans._law)(nodes)
        centre, shocks = (
            jnp.sum(weights * means, axis=0),
            jnp.sum(weights[..., None] * covs, axis=0),
        )
        slopes = la.matmul((means - centre[None]).T, weights * u)
        residuals = means - centre[None] - la.matmul(u, slopes.T)
        unexplained = la.matmul(residuals.T, weights * residuals)
        T = la.matmul(slopes, la.matmul(root.T, decompose(previous).precision))
        noise, is_valid = from_cov(centre - la.matvec(T, previous.mean), shocks + unexplained)
        stand_in = parts._replace(trans=_StandIn(T, noise))
        laws, found = LinearStep(self.update)(previous, stand_in, smoothing)

        # All in units of the prediction. Its skewness is about the root of the share that is not
        # linear, and acts through the change that the update makes to second moments.
        trans, predicted, filtered = lax.stop_gradient((parts.trans, *laws[:2]))
        whiten = decompose(predicted).inverse_root
        shift = la.matvec(whiten, filtered.mean - predicted.mean)
        shrinkage = jnp.abs(jnp.trace(la.sandwich(whiten, predicted.cov - filtered.cov)))
        swings = jax.vmap(lambda cov: la.sandwich(whiten, cov - shocks))(covs)
        share = (
            jnp.trace(la.sandwich(whiten, unexplained))
            + jnp.sum(weights[..., None] * swings**2) / 4
        )
        error = jnp.sqrt(jnp.abs(share)) * (la.dot(shift, shift) + shrinkage + 0.3)
        # An outlier can lead back to a state beyond the nodes.
        earlier = la.matvec(slopes.T, la.matvec(whiten.T, shift))
        there = lax.stop_gradient(previous.mean + la.matvec(root, earlier)).reshape(parts.shape)
        miss = la.matvec(whiten, trans._law(there)[0] - centre - la.matvec(slopes, earlier))
        holds = is_valid & (error < _TOLERANCE) & (la.dot(miss, miss) < _TOLERANCE**2)
        return laws, found.flagged((~holds, Status.NOT_CONVERGED))
