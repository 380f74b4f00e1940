"""The step by moments for any transition: an integral over `z` at each node for `a_prev`.

With a = advance(z, a_prev) as in `general.py`, and f the transition's density, the likelihood is

    L = E[ ∫ p(y | a) f(z | a_prev) dz / ∫ f(z | a_prev) dz ]    over the filtered law of a_prev,

and the same nodes give the posterior moments. Because of the denominator, f need not be normalised.
The joint mode of the paper's Table 2 places the outer nodes. At each of them the inner nodes
surround the mode in `z`, so they can follow a thin, curved ridge.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.cpu import computed_once
from bellmanjax._backend.modules import Private
from bellmanjax._backend.rules import gate
from bellmanjax._model.shocks import additive_shock, period_of
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion, expand
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.moments import Moments, condition, flat, from_cov, sampling_root
from bellmanjax._numerics.peaks import in_one_vector, mixed_nodes
from bellmanjax._numerics.quadrature import (
    RETRY,
    Rule,
    adaptive_nodes,
    finer_rule,
    gaussian_rule,
    line_error,
    line_rule,
    log_densities_at,
    normalised,
    place,
    plane_rule,
    tempered,
    weighted,
)
from bellmanjax._numerics.solver import Settings, maximise
from bellmanjax._step.general import predict, trace_dynamics
from bellmanjax._step.law import RootForm
from bellmanjax._step.matching import status_of
from bellmanjax._step.objective import build_objective
from bellmanjax._step.outcome import Diagnostics, Kernel, Laws, Parts, Status, worst
from bellmanjax._tracing.staging import Staged, components_of, stage, stage_density

# A log density of this size leaves no digits for the differences between nodes.
_NO_DIGITS = 1e12


class _Ridge(NamedTuple):
    """A linear guess at the mode in `z` given `a_prev`, from an expansion at `point`.

    For the curvature C in (z, a_prev), `slopes` is -C₁₁⁻¹ C₁₂. `profile` is the expansion in
    `a_prev` along that line, with the curvature C₂₂ - C₂₁ C₁₁⁻¹ C₁₂.
    """

    point: Float[Array, " d"]
    slopes: Float[Array, "k m"]
    profile: Expansion
    trusted: Bool[Array, ""]
    is_quadratic: bool = False

    def guess(self, a_prev: Float[Array, " m"]) -> Float[Array, " k"]:
        free = len(self.slopes)
        return self.point[:free] + la.matvec(self.slopes, a_prev - self.point[free:])


def _ridge(log_f: Any, point: Array, found: Array, fallback: Array, free: int) -> _Ridge:
    point = jnp.where(found, point, fallback)
    value, gradient, curvature = expand(log_f, point, False)
    own = condition(flat(point.dtype), curvature[:free, :free])
    trusted = found & own.definite & jnp.isfinite(jnp.sum(curvature) + jnp.sum(gradient))
    slopes = jnp.where(trusted, -la.matmul(own.cov, curvature[:free, free:]), 0)
    profile = Expansion(
        value,
        gradient[free:] + la.matvec(slopes.T, gradient[:free]),
        curvature[free:, free:] + la.matmul(curvature[free:, :free], slopes),
    )
    return _Ridge(point, lax.stop_gradient(slopes), profile, trusted)


def _over_one_period(log_density: Staged, ridge: _Ridge, z: Array, a_prev: Array) -> Staged:
    """Restrict a periodic density to the period around its mode, so that it has an integral."""
    period = period_of(*lax.stop_gradient((log_density, z, a_prev))) if len(z) == 1 else None
    if period is None:
        return log_density

    def within(z: Array, a_prev: Array) -> Array:
        is_inside = jnp.abs(z - ridge.guess(a_prev))[0] <= period / 2
        return jnp.where(is_inside, log_density(z, a_prev), -jnp.inf)

    return stage(within, z, a_prev)


def _root_from_curvature(curvature: Float[Array, "k *k"]) -> Float[Array, "k k"]:
    """A root of the curvature's inverse, or the identity if it is not positive definite."""
    if len(curvature) == 1:
        return lax.rsqrt(jnp.where(curvature > 0, curvature, 1)).reshape(1, 1)
    eye = la.identity(curvature)
    is_definite = la.whiten(lax.stop_gradient(curvature), eye[:, :1]).definite
    found = condition(flat(eye.dtype), jnp.where(is_definite, curvature, eye))
    return sampling_root(Moments(eye[0], found.cov, found.root))


def _inner_mode(log_f: Callable[[Array], Array], z: Array, steps: int) -> tuple[Array, Array]:
    """The point after so many Newton steps, and the root at the start of the last accepted one."""

    def turn(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        trial, z, best, root = state
        value, gradient, curvature = expand(log_f, trial, False)
        there = _root_from_curvature(curvature)
        step = la.matvec(there, la.matvec(there.T, gradient))
        onward = (trial + jnp.where(jnp.isfinite(step), step, 0), trial, value, there)
        # As in the solver, a decrease below half the digits is taken for rounding.
        increased = value >= best - la.epsilon(z) ** 0.5
        return la.select(increased, onward, (z + (trial - z) / 4, z, best, root)), None

    state: tuple[Array, ...] = (z, z, jnp.full((), -jnp.inf, z.dtype), la.identity(z))
    trial, _, _, root = (
        turn(state, None)[0] if steps == 1 else lax.scan(turn, state, length=steps)[0]
    )
    return trial, root


class _Joint(Private):
    """The log density of `z` and perhaps of y, given `a_prev`.

    With the two arguments apart, what depends on `a_prev` alone is computed once for all `z`.
    """

    trans: Staged
    obs: Staged | None = None
    active: Any = None

    def __call__(self, z: Float[Array, " k"], a_prev: Float[Array, " m"]) -> Array:
        if self.obs is None:
            return self.trans(z, a_prev)
        fit = self.obs(gate(self.active, z), gate(self.active, a_prev))
        return self.trans(z, a_prev) + jnp.where(self.active, fit, 0)


class _Inner(NamedTuple):
    """At each outer node, the integral over `z`, and the moments of some function of `z`."""

    log_mass: Float[Array, " n"]
    mean: Float[Array, "n j"]
    cov: Float[Array, "n j j"]
    error: Float[Array, " n"]


def _integrate(
    log_f: _Joint, ridge: _Ridge, outer: Array, rule: Rule, insist: bool, outputs: Any = None
) -> _Inner:
    """Integrate over `z` at each outer node, for the moments of `outputs(z, a_prev)` or of `z`.

    With `insist`, an adaptive search finds new nodes wherever the rule's error estimate is large.
    """
    free, dtype = len(ridge.slopes), outer.dtype
    parts = lax.stop_gradient([log_f.trans, *([log_f.obs] if log_f.obs else [])])
    components = [own for own in map(components_of, parts) if own] if free == 1 else []

    def at(a_prev: Array) -> _Inner:
        # Nodes on a line carry no derivatives: moving ones would miss the curvature at a kink. The
        # coarser rules in several dimensions do move with the parameters.
        f, given = lax.stop_gradient((log_f, a_prev)) if free == 1 else (log_f, a_prev)
        steps = 1 if ridge.is_quadratic else 2
        centre, root = _inner_mode(lambda z: f(z, given), ridge.guess(given), steps)
        # A far outer node is dropped if rounding there is coarser than the density is wide.
        is_sane = jnp.all(la.diagonal(root) > 16 * la.epsilon(root) * jnp.abs(centre))
        is_sane &= jnp.abs(lax.stop_gradient(f(centre, given))) < _NO_DIGITS
        live, a_prev = jax.tree.map(lambda x: gate(is_sane, jnp.asarray(x)), (log_f, a_prev))

        def weigh(z: Array, log_weights: Array, error: Callable[..., Array]) -> _Inner:
            log_densities, z = log_densities_at(live, z, a_prev)
            shares, log_mass = normalised(
                log_densities + jnp.where(log_weights < jnp.inf, log_weights, 0)
            )
            values = z if outputs is None else jax.vmap(lambda z: outputs(z, a_prev))(z)
            return _Inner(log_mass, *weighted(values, shares), error(shares, log_densities))

        def search() -> _Inner:
            (middle,), ((scale,),) = centre, root
            ends = middle - 1e3 * scale, middle + 1e3 * scale
            z, log_weights = adaptive_nodes(lambda z: f(z[None], given), middle, scale, *ends)
            return weigh(z[:, None], log_weights, functools.partial(line_error, z))

        z = centre[None] + la.matmul(jnp.asarray(rule.points, dtype), root.T)
        if components:

            def heights(z: Array) -> Array:
                return in_one_vector([x for own in components for x in own(z[None], given)])

            nodes = mixed_nodes(heights, centre[0], root[0, 0])
            found = weigh(nodes.points.reshape(-1, 1), nodes.log_weights.ravel(), nodes.error)
        elif free == 1 and outputs is None:
            read = rule.read(log_densities_at(live, z, a_prev)[0], centre[0], root[0, 0])
            found = _Inner(read.log_mass, read.mean[None], read.variance[None, None], read.error)
        else:
            log_volume = jnp.sum(jnp.log(la.diagonal(root)))
            found = weigh(z, jnp.asarray(rule.log_weights, dtype) + log_volume, rule.error)
        if insist and not components:
            found = la.rarely(is_sane & ~(found.error < RETRY), search, found)
        log_mass, mean, cov, error = found
        log_mass = jnp.where(is_sane, log_mass, -jnp.inf)
        mean, cov = (jnp.where(log_mass > -jnp.inf, part, 0) for part in (mean, cov))
        return _Inner(log_mass, mean, cov, error)

    # When nodes run one at a time, only those that need a search pay for one.
    return lax.map(at, outer) if insist else jax.vmap(at)(outer)


def _mixture(inner: _Inner, shares: Array, outer: Array | None = None) -> tuple[Array, Array]:
    """The mixture's mean and covariance, jointly with the `outer` points if they are given."""
    means = inner.mean if outer is None else jnp.concatenate([inner.mean, outer], axis=1)
    mean, between = weighted(means, shares)
    within = jnp.sum(
        shares[:, None, None] * jnp.where(shares[:, None, None] > 0, inner.cov, 0), axis=0
    )
    return mean, between + jnp.pad(within, (0, len(mean) - len(within)))


def _expected_error(inner: _Inner, shares: Array, possible: Array) -> Array:
    """The weighted inner error. A node that missed its mode takes its neighbours' shares too."""
    is_lost = possible & jnp.isnan(inner.error)
    beside = jnp.pad(shares, 1)
    weights = jnp.where(is_lost, shares + beside[:-2] + beside[2:], shares)
    return la.dot(weights, jnp.where(jnp.isnan(inner.error), 1, inner.error))


class _Matched(NamedTuple):
    """Each pair is a mean and covariance. `joint` is of `a`, `z` unless it is `a`, and `a_prev`."""

    predicted: tuple[Array, Array]
    joint: tuple[Array, Array]
    log_mass: Float[Array, ""]
    error: Float[Array, ""]
    is_proper: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Nested:
    """The step by nested integrals.

    Attributes:
        nodes: How many along each axis. By default the number suits the dimension.
        search: How the joint mode, which places the outer nodes, is searched for.
        tolerance: The error estimate below which the result stands.
        retries: Whether a step with a large error estimate is taken again with finer rules.
    """

    nodes: int | None
    search: Settings
    tolerance: float
    retries: bool

    def axes(self, previous: RootForm, parts: Parts) -> int:
        return len(previous.mean)

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool
    ) -> tuple[Laws, Diagnostics]:
        obs, trans, observation, shape, *_ = parts
        size = len(previous.mean)
        dynamics = trace_dynamics(trans, shape, previous.mean.dtype)
        free = dynamics.free
        near = lax.stop_gradient(previous.mean)
        near = jnp.concatenate([trans._near(near.reshape(shape)).reshape(-1), near])

        def to_signal(x: Array) -> Array:
            return obs._signal(dynamics.advance(x).reshape(shape))

        objective = build_objective(obs.obs, to_signal, near, observation, dynamics.log_density)
        frozen, before = lax.stop_gradient((objective, previous))
        expected, exists = predict(
            lax.stop_gradient(trans),
            dynamics._replace(log_density=lax.stop_gradient(dynamics.log_density)),
            before,
            shape,
            self.search,
        )
        start = jnp.where(exists, expected.mean, near)
        settings = self.search._replace(tol=1e-3, max_steps=30)
        search = solved(maximise(frozen.expand, before.root, start, 0 * start, settings))
        # `shocks` is the ridge of the transition alone, and `ridge` that of the posterior, which
        # for one state is frozen because nodes on a line carry no derivatives.
        shocks = _ridge(frozen.trans, start, exists, near, free)._replace(
            is_quadratic=trans._is_gaussian
        )
        ridge = _ridge(
            frozen if size == 1 else objective, search.point, search.defined & exists, start, free
        )
        apart = near[:free], near[free:]

        def next_state(z: Array, a_prev: Array) -> Array:
            return trans._next(z.reshape(trans._free_shape(shape)), a_prev.reshape(shape))

        def log_obs(z: Array, a_prev: Array) -> Array:
            signal = obs._signal(next_state(z, a_prev))
            return obs.obs._log_likelihood(observation.y, observation.elements, signal).astype(
                z.dtype
            )

        def log_density(z: Array, a_prev: Array) -> Array:
            return trans._density(z.reshape(trans._free_shape(shape)), a_prev.reshape(shape))

        log_trans = _Joint(_over_one_period(stage_density(log_density, *apart), shocks, *apart))
        shock = None if trans._is_gaussian else additive_shock(lax.stop_gradient(log_trans.trans))
        observed = jnp.any(observation.observed)
        log_both = _Joint(log_trans.trans, stage_density(log_obs, *apart).gated(observed), observed)
        outputs = None
        if not dynamics.is_plain:
            outputs = stage(lambda z, p: jnp.concatenate([next_state(z, p).reshape(-1), z]), *apart)

        # `ScalarMixture` falls back on this step, which must therefore be no less exact.
        is_mixture = size == 1 and trans._is_gaussian and trans._is_plain
        usual = gaussian_rule(size, self.nodes or (21 if is_mixture else None))
        # With all else known, a Gaussian shock's posterior is seldom far from Gaussian.
        inner_nodes = self.nodes or (5 if trans._is_gaussian and free == 2 else None)
        inner = line_rule(self.nodes) if free == 1 else gaussian_rule(free, inner_nodes)
        if free == 2 and not (trans._is_gaussian or self.nodes):
            inner = plane_rule()
        shock_rule = gaussian_rule(free, 3) if trans._is_gaussian else inner

        def match(rule: Rule, ridge: _Ridge, insist: bool) -> _Matched:
            def over_shocks(outer: Array, outputs: Any = None) -> _Inner:
                return _integrate(
                    log_trans, shocks, outer, shock_rule, insist and not trans._is_gaussian, outputs
                )

            def over_one_shock(shock: Staged, outer: Array) -> _Inner:
                """Where `a_prev` only shifts the density, one integral serves all nodes."""
                found = over_shocks(near[None, free:])
                found = jax.tree.map(lambda x: jnp.repeat(x, len(outer), axis=0), found)
                is_defined = jax.vmap(lambda p: jnp.all(jnp.isfinite(shock(near[:free], p))))(outer)
                return found._replace(log_mass=jnp.where(is_defined, found.log_mass, -jnp.inf))

            outer, log_weights = place(
                rule, previous, ridge.point[free:], ridge.profile, ridge.trusted
            )
            outer = computed_once(outer)
            moves = over_shocks(outer) if shock is None else over_one_shock(shock, outer)
            own = inner._replace(is_strict=not insist)
            posterior = _integrate(log_both, ridge, outer, own, insist, outputs)
            # A state from which the transition is undefined gets no weight.
            possible = moves.log_mass > -jnp.inf
            log_weights += jnp.where(
                possible, posterior.log_mass - jnp.where(possible, moves.log_mass, 0), -jnp.inf
            )
            shares, log_mass = normalised(log_weights)
            errors = [
                rule.error(shares, log_weights - jnp.asarray(rule.log_weights, shares.dtype)),
                _expected_error(posterior, shares, possible),
                _expected_error(moves, shares, possible),
            ]
            joint = _mixture(posterior, shares, outer)

            outer, log_weights = place(
                usual, previous, start[free:], shocks.profile, jnp.array(False)
            )
            ahead = over_shocks(outer, outputs)
            chances, _ = normalised(jnp.where(ahead.log_mass > -jnp.inf, log_weights, -jnp.inf))
            is_proper = jnp.any(possible) & (errors[2] < 1.5) & (exists | (not trans._is_gaussian))
            error = lax.stop_gradient(jnp.max(jnp.stack(errors)))
            return _Matched(_mixture(ahead, chances), joint, log_mass, error, is_proper)

        found = match(usual, ridge, False)
        finer = finer_rule(size, self.nodes)
        if (finer or free == 1) and self.retries:
            profile = tempered(ridge.profile) if finer else ridge.profile
            # The search can end on a spike with no mass, as where a shock's scale vanishes. The
            # retry then puts the outer nodes on the prior.
            is_lost = ~(search.converged & found.is_proper & (found.log_mass > -jnp.inf))
            untrusted = (shocks.point, shocks.slopes, profile, jnp.array(False))
            second = _Ridge(*la.select(is_lost, untrusted, (*ridge[:2], profile, ridge.trusted)))
            retry = ~((found.error < RETRY) & (found.log_mass > -jnp.inf))
            retry &= jnp.all(jnp.isfinite(near))
            found = la.rarely(
                retry, jax.checkpoint(lambda: match(finer or usual, second, free == 1)), found
            )

        filtered, predicted = (
            from_cov(m[:size], c[:size, :size])[0] for m, c in (found.joint, found.predicted)
        )
        predicted = la.select(observed, predicted, filtered)
        status = status_of(obs.obs, found.error, self.tolerance)
        status = worst((True, status), (~found.is_proper, Status.NO_PREDICTION))
        kernel = Kernel.from_joint(*found.joint, size, len(near)) if smoothing else None
        term = jnp.where(observed, found.log_mass, 0)
        iterations = jnp.where(observed, search.steps, 0)
        return Laws(predicted, RootForm(*filtered), kernel), Diagnostics(term, status, iterations)
