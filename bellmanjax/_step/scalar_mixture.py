"""A quick step by moments for one state that is Gaussian given `a_prev`.

Let u be the standardised `a_prev`, so that a given u is N(m(u), v(u)). At each node for u, a
Gaussian site s(a) stands in for the likelihood p(y | a). Then

    ∫ p(y | a) N(a; m, v) da = M · E[p(y | a) / s(a)],    M = ∫ s(a) N(a; m, v) da,

where E is over the Gaussian s N / M. M has a closed form, and the ratio is so flat that a few nodes
for `a` suffice. One linearised step places all the nodes, so none needs a search of its own.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._backend.cpu import computed_once
from bellmanjax._backend.elementary import log
from bellmanjax._backend.rules import gate
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import expand
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.moments import LOG_TWO_PI, from_cov, sampling_root
from bellmanjax._numerics.quadrature import RETRY, even_rule, gaussian_rule, log_densities_at
from bellmanjax._step.law import RootForm
from bellmanjax._step.linear import LinearStep
from bellmanjax._step.linearised import linearised
from bellmanjax._step.outcome import Diagnostics, Kernel, Laws, Parts
from bellmanjax._step.update import StateUpdate
from bellmanjax._tracing.staging import stage, stage_density, stage_merged
from bellmanjax._tracing.structure import is_quadratic

# The numbers of nodes for u, for `a` given u, and for the prediction.
_OUTER, _INNER, _AHEAD = 32, 7, 16
# The nodes for u spread this much wider than the linearised step asks, to allow for nonlinearity.
_MARGIN = 1.5


class _Site(NamedTuple):
    """The quadratic `score * t - curvature * t² / 2` in `t = a - anchor`, for a log likelihood."""

    anchor: Float[Array, "*n"]
    score: Float[Array, "*n"]
    curvature: Float[Array, "*n"]

    def at(self, t: Array) -> Array:
        return (self.score - self.curvature * t / 2) * t

    def absorbed(self, means: Array, variances: Array) -> tuple[Array, Array, Array]:
        """For Gaussians times the site: the mean of `t`, its variance, and the log of the mass."""
        d, kept = means - self.anchor, 1 / (1 + self.curvature * variances)
        log_mass = kept * (self.at(d) + variances * self.score**2 / 2) + log(kept) / 2
        return kept * (d + variances * self.score), kept * variances, log_mass


def _place_nodes(update: StateUpdate, previous: RootForm, parts: Parts) -> tuple[Any, ...]:
    """A linearised step's site, its centre and scale for u, its status and its iterations."""
    own = linearised(parts, previous.mean)
    own = own._replace(trans=jax.tree.map(computed_once, own.trans))
    (predicted, filtered, _), (_, status, iterations, *_) = LinearStep(update)(previous, own, False)
    before, after = predicted.cov[0, 0], filtered.cov[0, 0]
    score = (filtered.mean - predicted.mean)[0] / before
    site = _concave(_Site(filtered.mean[0], score, 1 / after - 1 / before))
    slope = own.trans.T[0, 0] * jnp.sqrt(previous.cov[0, 0])
    kept = (own.trans.noise.cov[0, 0] + slope**2 * after / before) / before
    return site, slope * score, jnp.minimum(_MARGIN * jnp.sqrt(kept), 1), status, iterations


def _expanded(log_obs: Any, anchors: Float[Array, " n"]) -> tuple[Array, _Site]:
    """The value at each anchor, and the site that agrees with the likelihood there."""
    values, scores, curvatures = jax.vmap(lambda a: expand(log_obs, a[None], False))(anchors)
    return values, _Site(anchors, scores[:, 0], curvatures[:, 0])


def _concave(sites: _Site) -> _Site:
    """The sites with negative curvatures set to zero, and flat where they are not finite."""
    is_usable = jnp.isfinite(sites.score + sites.curvature)
    parts = sites.score, jnp.maximum(sites.curvature, 0)
    return _Site(sites.anchor, *(jnp.where(is_usable, part, 0) for part in parts))


def _corrected(
    log_obs: Any, sites: _Site, shifts: Array, stds: Array, log_masses: Array
) -> tuple[Array, Float[Array, "3 n"], Float[Array, " n"], Array]:
    """Reweight each outer node's Gaussian, `t = shift + std * z`, by likelihood over site.

    Returns `log_unit`; each node's sums of 1, z and z², in units of exp(log_unit); each node's log
    weight at z = 0; and the sum of the nodes' error estimates, weighted by their masses.
    """
    rule = gaussian_rule(1, _INNER)
    t = shifts[None] + jnp.asarray(rule.points, shifts.dtype) * stds[None]
    # Without this loop, XLA would fuse so much with the density that it would not vectorise.
    fits = lax.map(lambda t: log_densities_at(log_obs, (sites.anchor + t)[:, None])[0], t)
    log_weights = log_masses[None] + fits - jax.vmap(sites.at)(t)
    log_unit = lax.stop_gradient(jnp.max(middle := log_weights[_INNER // 2]))
    rows = np.hstack([rule.points ** np.arange(3), rule.probes]) * rule.probabilities[:, None]
    ratios = jnp.exp(log_weights - log_unit)
    terms = (jnp.asarray(row, t.dtype)[:, None] * ratios[j][None] for j, row in enumerate(rows))
    sums = functools.reduce(jnp.add, terms)
    mass, *probes = lax.stop_gradient((sums[0], sums[3], sums[4]))
    errors = 2 * jnp.maximum(probes[0] ** 2, probes[1] ** 2) / jnp.where(mass > 0, mass, 1)
    return log_unit, sums[:3], middle, jnp.sum(errors)


@dataclasses.dataclass(frozen=True)
class ScalarMixture:
    """A `Quick` step. `rough` is the update of the linearised step that places the nodes."""

    rough: StateUpdate

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool
    ) -> tuple[Laws, Diagnostics, Array]:
        (obs, trans, observation, shape, *_), dtype = parts, previous.mean.dtype
        guess = _place_nodes(self.rough, lax.stop_gradient(previous), parts.frozen())
        site, centre, scale, status, iterations = solved(guess)
        std, observed = sampling_root(previous)[0, 0], jnp.any(observation.observed)
        law = stage_merged(lambda a: trans._law(a.reshape(shape)), site.anchor)

        def laws(u: Array) -> tuple[Array, Array]:
            means, covs = jax.vmap(law.__call__)(previous.mean + std * u)
            return computed_once(means[:, 0]), covs[:, 0, 0]

        def log_likelihood(a: Array) -> Array:
            signal = obs._signal(a.reshape(shape))
            value = obs.obs._log_likelihood(observation.y, observation.elements, signal)
            return value.astype(dtype)

        density = stage_density(log_likelihood, site.anchor[None]).gated(observed)
        log_obs = stage(
            lambda a: jnp.where(observed, density(gate(observed, a)), 0), site.anchor[None]
        )

        rule = even_rule(_OUTER)
        gaps = scale * jnp.asarray(rule.points[:, 0], dtype)
        means, variances = laws(centre + gaps)
        if is_exact := is_quadratic(density.program):
            value, sites = _expanded(log_obs, site.anchor[None])
        else:
            anchors = site.anchor + site.absorbed(means, variances)[0]
            sites = _concave(_expanded(*lax.stop_gradient((log_obs, anchors)))[1])
        shifts, spreads, log_masses = sites.absorbed(means, variances)
        stds = jnp.sqrt(jnp.where(spreads > 0, spreads, 1)) * (spreads > 0)
        log_weights = log_masses - (centre + gaps) ** 2 / 2
        if is_exact:
            largest = lax.stop_gradient(jnp.max(log_weights))
            log_unit = largest + value[0]
            mass = jnp.exp(log_weights - largest)
            error = jnp.zeros((), dtype)
            first, second = 0 * mass, mass
        else:
            log_unit, (mass, first, second), log_weights, error = _corrected(
                log_obs, sites, shifts, stds, log_weights
            )

        # Pool the moments of `a` about the first anchor, and of u about the centre of its nodes.
        shifts += sites.anchor - site.anchor
        total, t = jnp.sum(mass), shifts * mass + stds * first
        squares = shifts * (t + stds * first) + spreads * second
        a_mean, a_a, u_mean, u_u, a_u = (
            jnp.sum(x) / total for x in (t, squares, gaps * mass, gaps**2 * mass, gaps * t)
        )
        mean = jnp.stack([site.anchor + a_mean, previous.mean[0] + std * (centre + u_mean)])
        own, cross = a_a - a_mean**2, std * (a_u - a_mean * u_mean)
        cov = jnp.array([[own, cross], [cross, std**2 * (u_u - u_mean**2)]])
        filtered = from_cov(mean[:1], own.reshape(1, 1))[0]
        term = log_unit + jnp.log(total * scale) + float(rule.log_weights[0] - LOG_TWO_PI / 2)

        ahead = gaussian_rule(1, _AHEAD)
        u, chances = jnp.asarray(ahead.points[:, 0], dtype), jnp.asarray(ahead.probabilities, dtype)
        means, noises = laws(u)
        expected = jnp.sum(chances * means)
        variance = jnp.sum(chances * (noises + (means - expected) ** 2))
        predicted = from_cov(expected[None], variance.reshape(1, 1))[0]

        error = jnp.maximum(rule.error(mass / total, log_weights), error / total)
        # A transition that bends back or levels off can put mass beyond the nodes for u.
        far = (
            sites.absorbed(means, noises)[2] + value[0]
            if is_exact
            else jax.vmap(log_obs)(means[:, None])
        )
        is_beyond = jnp.abs(u - centre) > rule.points.max() * scale
        beyond = jnp.sum(jnp.where(is_beyond & (far < np.inf), chances * jnp.exp(far - term), 0))
        error = jnp.maximum(error, 10 * lax.stop_gradient(beyond))
        is_sound = jnp.all(variances >= 0) & jnp.isfinite(term) & (own > 0)
        kernel = Kernel.from_joint(mean, cov, 1, 1) if smoothing else None
        found = Diagnostics(jnp.where(observed, term, 0), status, iterations)
        return (
            Laws(la.select(observed, predicted, filtered), RootForm(*filtered), kernel),
            found,
            jnp.where(is_sound, error / RETRY, jnp.inf),
        )
