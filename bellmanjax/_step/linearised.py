"""Steps that put a linear transition in place of one with a ~ N(m(a_prev), Q(a_prev)).

`ByTangent` takes T = m' and Q at the filtered mean, as the extended Kalman filter does.
`ByRegression` is statistical linearisation, with the moments over `a_prev` taken by quadrature:

    T = Cov[m, a_prev] Var[a_prev]⁻¹,    noise ~ N(E[m - T a_prev], E[Q] + Var[m - T a_prev])
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._backend.cpu import computed_once
from bellmanjax._model.callback import Check
from bellmanjax._model.transition import Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.moments import Moments, decompose, from_cov, sampling_root
from bellmanjax._numerics.quadrature import gaussian_rule
from bellmanjax._step.law import RootForm
from bellmanjax._step.linear import LinearStep
from bellmanjax._step.outcome import Diagnostics, Laws, Parts
from bellmanjax._step.update import StateUpdate
from bellmanjax._tracing.staging import Staged, stage_merged

# The nodes along each axis, by the number of axes. Three would miss a cubic term, but in many axes
# four cost more than the rest of the step. Beyond five axes the nodes are quasi-random.
_NODES = {2: 4, 3: 4, 4: 3, 5: 3}
# The largest error estimate, in standard deviations, that is still certified.
_TOLERANCE = 0.1
# From this squared innovation on, the transition is probed at these radii. Each has the normal
# law's share of the tail beyond the one before.
_SURPRISING, _RINGS = 4.0, ((3.0, 4.0, 5.5, 8.0), (1e-2, 1.4e-3, 3e-5, 2e-8))


class _StandIn(Linear):
    T: Float[Array, "m m"]
    noise: Moments

    def _system(self, size: int) -> tuple[Float[Array, "m m"], Moments, list[Check]]:
        return self.T, self.noise, []


def linearised(parts: Parts, point: Float[Array, " m"], with_slopes: bool = True) -> Parts:
    """The model with the transition's tangent at `point`. A known `a_prev` needs no slopes."""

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
    """Table 3's step with the tangent. Unlike Table 2's, it never linearises a second time."""

    update: StateUpdate

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool
    ) -> tuple[Laws, Diagnostics]:
        return LinearStep(self.update)(previous, linearised(parts, previous.mean), smoothing)


def _error_beyond_nodes(
    law: Staged, previous: RootForm, centre: Array, T: Array, score: Array, information: Array
) -> Float[Array, ""]:
    """How many standard deviations the states far out along each axis might move the posterior.

    Where the true mean lies δ off the regression, a state on the way there gains up to
    max over t ≤ 1 of (t score'δ - t² δ' information δ / 2) in log likelihood.
    """
    stds = jnp.sqrt(previous.variances)
    ways = previous.cov / jnp.where(stds > 0, stds, 1)[:, None]
    radii, tails = (jnp.asarray(np.repeat(x, 2 * len(ways)), stds.dtype) for x in _RINGS)
    offsets = radii[:, None] * jnp.tile(jnp.concatenate([ways, -ways]), (len(_RINGS[0]), 1))

    def gain(offset: Array) -> Array:
        miss = law(previous.mean + offset)[0] - centre - la.matvec(T, offset)
        slope, curvature = la.dot(score, miss), la.dot(miss, la.matvec(information, miss))
        t = jnp.clip(slope / jnp.maximum(curvature, la.epsilon(miss)), 0, 1)
        return jnp.nan_to_num(t * (slope - t * curvature / 2))

    return jnp.sum(tails * radii * jnp.expm1(jnp.minimum(jax.vmap(gain)(offsets), 30)))


@dataclasses.dataclass(frozen=True)
class ByRegression:
    """A `Quick` step by moments, in which the new state is regressed on the last at a few nodes.

    This treats the prediction as Gaussian, so the doubt grows with the regression's residuals.
    """

    update: StateUpdate

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool
    ) -> tuple[Laws, Diagnostics, Array]:
        size, dtype, trans = len(previous.mean), previous.mean.dtype, parts.trans
        rule, root = gaussian_rule(size, _NODES.get(size)), sampling_root(previous)
        # The nodes run along the last axis, where they fill the vector units.
        u, weights = (jnp.asarray(x, dtype) for x in (rule.points.T, rule.probabilities[None]))
        law = stage_merged(lambda a: trans._law(a.reshape(parts.shape)), previous.mean)
        means, covs = jax.vmap(law.__call__, 1, -1)(previous.mean[:, None] + la.matmul(root, u))
        means, is_fixed = computed_once(means), trans._has_fixed_cov
        centre = jnp.sum(weights * means, axis=1)
        shocks = law(previous.mean)[1] if is_fixed else jnp.sum(weights[None] * covs, axis=2)
        slopes = la.row_products(means - centre[:, None], weights * u)
        residuals = computed_once(means - centre[:, None] - la.matmul(slopes, u))
        unexplained = la.row_products(residuals, weights * residuals)
        T = la.matmul(slopes, la.matmul(root.T, decompose(previous).precision))
        noise, is_valid = from_cov(centre - la.matvec(T, previous.mean), shocks + unexplained)
        stand_in = parts._replace(trans=_StandIn(T, noise))
        laws, found = LinearStep(self.update)(previous, stand_in, smoothing)

        # The squared error is estimated in units of the prediction. Its skewness is about the root
        # of the nonlinear `share` of its variance, and acts through the update's change to the
        # second moments.
        predicted, filtered = laws[:2]
        precision, move = decompose(predicted).precision, filtered.mean - predicted.mean
        score = la.matvec(precision, move)
        shrinkage = jnp.abs(jnp.sum(precision * (predicted.cov - filtered.cov)))
        share = jnp.sum(precision * unexplained)
        if not is_fixed:
            swings = jax.vmap(lambda cov: la.matmul(precision, cov - shocks), 2)(covs)
            share += la.dot(weights[0], jnp.sum(swings * swings.mT, axis=(1, 2))) / 4
        # An outlier can put the smoothed `a_prev` beyond the nodes, so test the regression there.
        earlier = la.matvec(slopes.T, score)
        there = (previous.mean + la.matvec(root, earlier)).reshape(parts.shape)
        miss = trans._law(there)[0] - centre - la.matvec(slopes, earlier)
        error = jnp.abs(share) * (la.dot(move, score) + shrinkage + 0.3) ** 2
        error = jnp.maximum(error, la.dot(miss, la.matvec(precision, miss)))
        # A surprising y may come from a bend that no node reaches.
        surprise = lax.stop_gradient(la.dot(move, score) / (shrinkage + la.epsilon(move)))
        weight = jnp.clip(surprise / _SURPRISING - 1, 0, 1)
        given = (
            law,
            previous,
            centre,
            T,
            score,
            la.sandwich(precision, predicted.cov - filtered.cov),
        )
        beyond = lambda: weight * _error_beyond_nodes(*lax.stop_gradient(given)) ** 2  # noqa: E731
        error = jnp.maximum(error, solved(la.rarely(weight > 0, beyond, 0 * weight, is_cheap=True)))
        # Epsilon is added because the square root has no derivative at zero.
        doubt = jnp.sqrt(error + la.epsilon(error)) / _TOLERANCE
        return laws, found, jnp.where(is_valid, doubt, jnp.inf)
