"""The guide: a Gaussian approximation of the whole path, which tells particles where to go.

Each observation's log density is replaced by a quadratic, and each transition by its tangent at a
reference path (ā, z̄). With d = a - ā and ζ = z - z̄,

    d_t = x + B ζ,      x = r + A d_{t-1},      z ~ N(0, D).

Bellman's backward recursion then gives a value function V_t(d) = u'd - d'U d / 2, which stands for
the log density of y_t, ..., y_n given the state at t. Times the shock's law, it is again Gaussian:

    ζ | x ~ N(S (B'(u - U x) - D⁻¹ z̄), S),      S = (D⁻¹ + B'U B)⁻¹.

Particles draw their shocks from that law. To integrate ζ out gives the value of the state before,

    u⁻ = A'(u - U (r + B ζ̂)),      U⁻ = A'(U - U B S B'U) A,      ζ̂ = E[ζ | x = r].

A quadratic is fitted over the smoothed law and not at its mode, which makes the weights far more
even. That law depends on the quadratics, so the two are iterated, from the Gaussian filter's laws.
Any guide leaves the likelihood unbiased: a poor one only costs particles.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._backend import lapack
from bellmanjax._backend.rules import gate, with_value
from bellmanjax._filtering.loop import scan
from bellmanjax._filtering.regimes import time_first
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import (
    LOG_TWO_PI,
    Marginal,
    Moments,
    condition,
    decompose,
    from_cov,
    masked,
    sampling_root,
)
from bellmanjax._numerics.quadrature import gaussian_rule, log_densities_at
from bellmanjax._particles.moves import (
    Move,
    ShockFit,
    fit_shock,
    has_gaussian_shock,
    is_affine,
    with_derivative,
)
from bellmanjax._step.outcome import Parts
from bellmanjax._step.problem import Problem, Row
from bellmanjax._step.reduction import Reduction, as_signal
from bellmanjax.families import Normal

_ROUNDS, _NODES = 16, 8
# A value function is believed over so many standard deviations of the reference law.
_REACH = 8.0


class Quadratic(NamedTuple):
    """The function d ↦ slope'd - d' curvature d / 2."""

    slope: Float[Array, " m"]
    curvature: Float[Array, "m m"]

    def at(self, d: Float[Array, " m"]) -> Float[Array, ""]:
        return la.dot(d, self.slope - la.matvec(self.curvature, d) / 2)


class Proposal(NamedTuple):
    """The guided law of z, around `shift - gain @ x`. At z = `shock`, a is `centre + x`."""

    shock: Float[Array, " k"]
    centre: Float[Array, " m"]
    shift: Float[Array, " k"]
    gain: Float[Array, "k m"]
    cov: Float[Array, "k k"]
    root: Float[Array, "k k"]
    precision: Float[Array, "k k"]
    log_det: Float[Array, ""]

    @staticmethod
    def of(value: Quadratic, B: Array, shock: Array, centre: Array, weights: Array) -> "Proposal":
        """`weights` is the diagonal of D⁻¹. A useless `value` gives the shock's own law."""
        UB, zero = la.matmul(value.curvature, B), 0 * shock
        gained = la.symmetrize(la.matmul(B.T, UB))
        prior = Moments(zero, la.densify(1 / weights), la.densify(lax.rsqrt(weights)))
        cov, log_det, root, is_definite = condition(prior, gained)
        shift = shock + la.matvec(cov, la.matvec(B.T, value.slope) - weights * shock)
        spread = cov, sampling_root(Moments(zero, cov, root)), gained + la.densify(weights)
        found = shift, la.matmul(cov, UB.T), *spread, -log_det - jnp.sum(jnp.log(weights))
        plain = zero, jnp.zeros_like(B.T), *[la.identity(shock)] * 3, zero[0]
        is_usable = is_definite & jnp.isfinite(jnp.sum(shift) + jnp.sum(UB) + log_det)
        return Proposal(shock, centre, *la.select(is_usable, found, plain))

    def mean(self, x: Float[Array, " m"]) -> Float[Array, " k"]:
        return self.shift - la.matvec(self.gain, x)

    def log_density(self, gap: Float[Array, " k"]) -> Float[Array, ""]:
        """At `gap` from the mean."""
        distance = la.dot(gap, la.matvec(self.precision, gap))
        return -(distance + self.log_det + len(gap) * LOG_TWO_PI) / 2


class StepGuide(NamedTuple):
    """`value` is that of the state before the step, in its distance from `anchor`.

    It is believed only up to the `ceiling`. Where an outlier leaves it no curvature, a stray
    particle would otherwise take all the weight.
    """

    anchor: Float[Array, " m"]
    value: Quadratic
    ceiling: Float[Array, ""]
    proposal: Proposal
    fit: ShockFit | None


class Guide(NamedTuple):
    start: Proposal
    steps: StepGuide


def observes_exactly(model: TracedModel | Parts) -> bool:
    """Whether shocks are conditioned on y in closed form, which allows noise without variance."""
    return isinstance(model.obs.obs, Normal) and is_affine(model.trans)


def normal_observation(parts: Parts) -> tuple[Array, Float[Array, "p m"], Moments]:
    """y less its offset, the loadings and the noise. All are zero for the missing elements."""
    obs, _, (y, observed), shape, *_ = parts
    assert isinstance(obs.obs, Normal)
    (offset, loadings), observed = obs._linear_form(shape), observed.reshape(-1)
    centred = jnp.where(observed, y.reshape(-1) - offset.reshape(-1), 0)
    noise = obs.obs._noise(y.size)
    return centred, jnp.where(observed[:, None], loadings, 0), masked(noise, observed)


def _normal_site(parts: Parts, centre: Array, B: Array) -> Quadratic:
    """The log density itself, with a trace of noise so that an exact y has a finite curvature."""
    y, Z, noise = normal_observation(parts)
    trace = 1e-6 * lax.stop_gradient(jnp.sum(la.matmul(Z, B) ** 2, axis=1))
    weighted = la.matmul(Z.T, decompose(from_cov(y, noise.cov + la.densify(trace))[0]).precision)
    return Quadratic(la.matvec(weighted, y - la.matvec(Z, centre)), la.matmul(weighted, Z))


@functools.cache
def _few_nodes(size: int) -> np.ndarray:
    """Symmetric points of equal weight, with exactly the standard normal covariance."""
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(max(_NODES, 2 * size), size)))[0]
    return np.concatenate([half, -half]) * len(half) ** 0.5


def _slopes_at(log_f: Any, points: Float[Array, "n d"], *given: Array) -> Float[Array, "n d"]:
    """They are zero where the pytree `log_f` has no density."""
    values, points = log_densities_at(lax.stop_gradient(log_f), points, *given)
    slopes = jax.vmap(lambda point: jax.grad(log_f.__call__)(point, *given))(points)
    return jnp.where(jnp.isfinite(slopes) & (values[:, None] > -jnp.inf), slopes, 0)


def _fitted_site(parts: Parts, law: Marginal) -> Quadratic:
    """The concave quadratic nearest to the log density ℓ under `law`.

    Its slope is E[ℓ']. By Stein's lemma its curvature -E[ℓ''] is minus the regression of ℓ' on the
    state, which needs no second derivative and so sees a kink too.
    """
    obs = as_signal(parts.obs, parts.observation.y, parts.shape)
    reduction = Reduction(obs, parts.shape, prefer_signal=True)
    objective = reduction.objective(parts.observation)
    is_separable = objective.separable or (obs.obs._is_elementwise and reduction.is_signal)
    if not is_separable:
        reduction = Reduction(obs, parts.shape)
        objective = reduction.objective(parts.observation)
    x, V, Z = reduction.coordinates(law[0]), reduction.covariance(law[1]), reduction.rows
    V = lax.stop_gradient(V)
    if is_separable:
        rule, std = gaussian_rule(1, _NODES), jnp.sqrt(jnp.maximum(la.diagonal(V), 0))
        u, weights = (jnp.asarray(c, x.dtype) for c in (rule.points, rule.probabilities[:, None]))
        slopes = weights * _slopes_at(objective.obs, x[None] + u * std[None])
        curvature = jnp.maximum(-jnp.sum(u * slopes, axis=0), 0) / jnp.where(std > 0, std, jnp.inf)
    else:
        u, factors = jnp.asarray(_few_nodes(len(x)), x.dtype), decompose(from_cov(x, V)[0])
        root, inverse = factors.root, factors.inverse_root
        slopes = _slopes_at(objective.obs, x[None] + la.matmul(u, root.T)) / len(u)
        whitened = -la.symmetrize(la.matmul(u.T, la.matmul(slopes, root)))
        values, vectors = lapack.eigh(jnp.nan_to_num(lax.stop_gradient(whitened)))
        concave = la.matmul(vectors * jnp.maximum(values, 0)[None], vectors.T)
        curvature = la.sandwich(inverse.T, with_value(concave, whitened))
    slope = la.matvec(Z.T, jnp.sum(slopes, axis=0))
    return Quadratic(slope, la.matmul(Z.T, la.multiply(curvature, Z)))


def _shock_weights(move: Move, a_prev: Array, shock: Array, variances: Array) -> Array:
    """The precision of the Gaussian around 0 whose score fits that of f near the reference shock.

    Under heavy tails it is low at a jump, as in iteratively reweighted least squares.
    """
    rule = gaussian_rule(1, _NODES)
    u, weights = (jnp.asarray(c, shock.dtype) for c in (rule.points, rule.probabilities[:, None]))
    z = shock[None] + u * jnp.sqrt(jnp.maximum(variances, 1e-6))[None]
    pulls = -z * jax.vmap(jax.grad(move.log_density), (0, None))(z, a_prev)
    found = jnp.sum(weights * jnp.where(jnp.isfinite(pulls), pulls, 0), 0) / jnp.sum(
        weights * z**2, 0
    )
    return lax.stop_gradient(jnp.where(found > 0, jnp.clip(found, 1e-6, 4), 1))


class _Laws(NamedTuple):
    """The laws that a guide is fitted over. `means` begins with the state before the data."""

    means: Float[Array, "n+1 m"]
    covs: Float[Array, "n m m"]
    shocks: Float[Array, "n k"]
    shock_variances: Float[Array, "n k"]


class _Tangent(NamedTuple):
    A: Float[Array, "m m"]
    B: Float[Array, "m k"]
    r: Float[Array, " m"]
    # With the step's own observation, also where particles are conditioned on that apart.
    proposal: Proposal


def _backwards(
    problem: Problem, rows: Row, fits: Any, reference: _Laws, looks_ahead: bool, follows: Any = True
) -> tuple[Guide, _Tangent]:
    """Bellman's recursion. Unless it `looks_ahead`, each value holds its own observation alone."""
    means, is_exact, size = reference.means, observes_exactly(problem.model), problem.size
    sites = None
    if not is_exact:
        site_at = jax.vmap(lambda row, law: _fitted_site(problem.parts(row), law))
        sites = site_at(rows, (means[1:], reference.covs))
        sites = jax.tree.map(lambda leaf: gate(jnp.asarray(follows), leaf), sites)
    nothing = Quadratic(jnp.zeros(size, problem.dtype), jnp.zeros((size, size), problem.dtype))

    def step(later: Quadratic, item: Any) -> tuple[Quadratic, tuple[StepGuide, _Tangent]]:
        row, fit, site, anchor, spread, centre, shock, variances = item
        later = later if looks_ahead else nothing
        move = Move(parts := problem.parts(row), anchor, fit)
        A, B = jax.jacfwd(lambda a_prev, z: move.given(a_prev)(z), (0, 1))(anchor, shock)
        r = move.given(anchor)(shock) - centre
        weights = (
            jnp.ones_like(shock) if fit is None else _shock_weights(move, anchor, shock, variances)
        )
        u, U = value = jax.tree.map(jnp.add, later, site or _normal_site(parts, centre, B))
        whole = Proposal.of(value, B, shock, centre, weights)
        slope = la.matvec(A.T, u - la.matvec(U, r + la.matvec(B, whole.mean(r) - shock)))
        left = la.sandwich(A.T, U - la.matmul(la.matmul(U, B), whole.gain))
        earlier = Quadratic(slope, la.symmetrize(left))
        earlier = la.select(jnp.isfinite(jnp.sum(slope) + jnp.sum(left)), earlier, nothing)
        own = Proposal.of(later, B, shock, centre, weights) if is_exact else whole
        u = lax.stop_gradient(earlier.slope)
        ceiling = _REACH * (1 + jnp.sqrt(jnp.abs(la.dot(u, la.matvec(spread, u)))))
        return earlier, (StepGuide(anchor, earlier, ceiling, own, fit), _Tangent(A, B, r, whole))

    spreads = jnp.concatenate([reference.covs[:1], reference.covs[:-1]])
    items = rows, fits, sites, means[:-1], spreads, means[1:], *reference[2:]
    first, (steps, tangents) = scan(step, nothing, items, reverse=True)
    root, zero = sampling_root(problem.start._moments), nothing.slope
    return Guide(Proposal.of(first, root, zero, means[0], zero + 1), steps), tangents


def _marginals(start: Moments, guide: Guide, tangents: _Tangent) -> _Laws:
    """The law of the path under the guide."""

    def step(law: Marginal, tangent: _Tangent) -> tuple[Marginal, Any]:
        (d, P), (A, B, r, proposal) = law, tangent
        x, reaction = r + la.matvec(A, d), la.matmul(proposal.gain, A)
        z = proposal.mean(x)
        d = x + la.matvec(B, z - proposal.shock)
        variances = la.diagonal(proposal.cov + la.sandwich(reaction, P))
        P = la.symmetrize(la.sandwich(A - la.matmul(B, reaction), P) + la.sandwich(B, proposal.cov))
        return (d, P), (proposal.centre + d, P, z, variances)

    root, x = sampling_root(start), start.mean - guide.start.centre
    first = x + la.matvec(root, guide.start.mean(x)), la.sandwich(root, guide.start.cov)
    means, *rest = scan(step, first, tangents)[1]
    return _Laws(jnp.concatenate([(guide.start.centre + first[0])[None], means]), *rest)


def _starting_laws(start: Moments, laws: Marginal) -> Marginal:
    """The Gaussian filter's laws after the start's, and the start's where the filter failed."""
    means, covs = laws
    is_finite = jnp.isfinite(means.sum(axis=1) + covs.sum(axis=(1, 2)))
    means = jnp.where(is_finite[:, None], means, start.mean[None])
    covs = jnp.where(is_finite[:, None, None], covs, la.identity(start.mean)[None])
    # The first state says more of where a wide start lies than its own mean does.
    is_wide = start.variances > 100 * la.diagonal(covs[0])
    variances = jnp.where(is_wide, la.diagonal(covs[0]), start.variances)
    first = jnp.where(is_wide, means[0], start.mean), la.densify(variances)
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, (means, covs))


class Reference(NamedTuple):
    """What a guide is fitted over. It has no derivatives.

    `follows` says whether the quadratics move with the parameters, which takes most of the noise
    out of a gradient. Over a wide law they must not: a node at a sharp peak makes them swing.
    """

    laws: _Laws
    fits: ShockFit | None
    follows: Any = np.True_


def reference_paths(
    problem: Problem, rows: Row, laws: Marginal, looks_ahead: bool
) -> tuple[Reference, ...]:
    """One or two, for `by_caution`, from the smoothed `laws` if it `looks_ahead`.

    The iteration settles on one mode, which gives the most even weights if there is no other. The
    Gaussian smoother's laws cover all modes, so a cautious run takes those as they are.
    """
    if problem.groups:
        # Each regime has its own filtered laws, and a guide that sees one observation.
        rows, own = rows._replace(site=None), problem.split(time_first(laws))
        return (
            problem.by_group(lambda _, alone, x: reference_paths(alone, rows, x, False)[0], own),
        )  # type: ignore[return-value]
    problem, (rows, laws) = problem.frozen(), lax.stop_gradient((rows, laws))
    start, fits = problem.start._moments, None
    means, covs = _starting_laws(start, laws)
    if not has_gaussian_shock(problem.model.trans):
        items = rows, (means[:-1], covs[:-1])
        fits = lax.map(lambda item: fit_shock(problem.parts(item[0]), item[1]), items)
    first, fit = jax.tree.map(lambda leaf: leaf[0], (rows, fits))
    zeros = jnp.zeros((len(means) - 1, Move(problem.parts(first), means[0], fit).size), means.dtype)
    found = _Laws(means, covs[1:], zeros, zeros + 1)

    def improve(old: _Laws, _: None) -> tuple[_Laws, None]:
        new = _marginals(start, *_backwards(problem, rows, fits, old, True))
        # Whole steps can overshoot, and then swing back and forth.
        halfway = jax.tree.map(lambda a, b: (a + b) / 2, old, new)
        return la.select(jnp.isfinite(sum(map(jnp.sum, new))), halfway, old), None

    if not looks_ahead:
        return (Reference(found, fits),)
    iterated = Reference(lax.scan(improve, found, length=_ROUNDS)[0], fits)
    return (
        (iterated,)
        if problem.model.is_log_concave
        else (iterated, Reference(found, fits, np.False_))
    )


def guide_over(problem: Problem, rows: Row, reference: Reference, looks_ahead: bool) -> Guide:
    """One more recursion, which has derivatives.

    So the guide follows the parameters, and the likelihood's gradient has as little noise as its
    value.
    """
    if problem.groups:
        rows = rows._replace(site=None)
        each = problem.by_group(
            lambda _, alone, own: guide_over(alone, rows, own, False), reference
        )
        return Guide(tuple(x.start for x in each), time_first(tuple(x.steps for x in each)))  # type: ignore[arg-type]
    laws, fits, follows = reference
    if fits is not None:
        own = jax.checkpoint(lambda item: with_derivative(problem.parts(item[0]), item[1]))
        fits = lax.map(own, (rows, fits))
    return _backwards(problem, rows, fits, laws, looks_ahead, follows)[0]
