"""One run of the guided particle filter, and paths drawn backwards through it.

It is an auxiliary particle filter. The weights w are always those of the filtering law, and the
guide's value function ψ only says which particles go on. With a `caution` ε, a step is:

    1. Select    rᵢ = (1 - ε) wᵢ ψᵢ / Σ wⱼ ψⱼ + ε wᵢ. If w ψ is too uneven, draw parents from r,
                 and let each child have the weight wᵢ / (N rᵢ).
    2. Propose   z from q = (1 - δᵢ) guided law + δᵢ own law, where δᵢ = ε wᵢ / rᵢ.
    3. Weigh     wᵢ ← wᵢ p(y | a) f(z) / q(z). The sum of the weights is the step's term.

The product of the terms is unbiased for the likelihood, whatever the guide. The share ε of
particles that ignore it bounds the weights, and keeps modes alive that the guide has missed. With
ε = 1 this is the bootstrap filter.

The gradient is taken with the normal variates, the parents, r and δ held fixed. It passes through
the resampling in wᵢ / rᵢ.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from bellmanjax._backend.rules import gate
from bellmanjax._filtering.forwards import Keep, Run
from bellmanjax._filtering.loop import Loop, scan
from bellmanjax._filtering.rows import Rows
from bellmanjax._model.callback import replaced
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.moments import LOG_TWO_PI, decompose, from_cov, sampling_root
from bellmanjax._numerics.quadrature import normalised, weighted
from bellmanjax._particles.guide import (
    Guide,
    Proposal,
    StepGuide,
    normal_observation,
    observes_exactly,
)
from bellmanjax._particles.moves import Move, standard_normal
from bellmanjax._step.method import DEFAULT, Method
from bellmanjax._step.outcome import Diagnostics, Parts, Status, worst
from bellmanjax._step.problem import Problem, Row
from bellmanjax._tracing.staging import stage_density

Seed = UInt32[Array, " 2"]
# A shock's own law as a mixture of Gaussians: the least δ, and the components' shares and scales.
# Under sharp noise that share is wasted, and adds δ / N to the variance of each step.
_GAUSSIAN, _HEAVY_TAILED = (1 / 64, ((1.0, 1.0),)), (1 / 64, ((0.6, 1.0), (0.3, 4.0), (0.1, 20.0)))
_GOLDEN = (math.sqrt(5) - 1) / 2


def key_of(seed: Seed) -> Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def branched(seed: Seed, count: int) -> UInt32[Array, "count 2"]:
    """Independent seeds, of which the first ones do not depend on the `count`."""
    fold = jax.vmap(lambda j: jax.random.key_data(jax.random.fold_in(key_of(seed), j)))
    return fold(jnp.arange(count, dtype=jnp.uint32))


class Particles(NamedTuple):
    states: Float[Array, "N m"]
    log_weights: Float[Array, " N"]


class _Chance(NamedTuple):
    """A step's random numbers: a seed, and uniforms for resampling, mixing and drawing."""

    seed: Seed
    uniforms: Float[Array, " 3"]

    @staticmethod
    def of(seed: Seed, dtype: Any) -> "_Chance":
        first, second = branched(seed, 2)
        return _Chance(first, jax.random.uniform(key_of(second), (3,), dtype))

    def variates(self, count: int, size: int) -> tuple[Float[Array, "N k"], Float[Array, " N"]]:
        """Normal variates in antithetic pairs, and evenly spread uniforms."""
        dtype = self.uniforms.dtype
        half = jax.random.normal(key_of(self.seed), (-(-count // 2), size), jnp.float32)
        levels = self.uniforms[1] + _GOLDEN * jnp.arange(count, dtype=dtype)
        return jnp.concatenate([half, -half])[:count].astype(dtype), levels - jnp.floor(levels)


class StepRecord(NamedTuple):
    """What is kept of a step.

    Attributes:
        least_size: The effective number of particles by w ψ, before the step.
        size: That by w, after it.
        mean: The filtered mean.
        draws: Particles of equal weight from the filtering law.
        particles: For the way backwards: the particles after the step.
        parents: Each one's place among those before it.
        flat_parts: Each one's `Move.flat_part`.
    """

    least_size: Float[Array, ""]
    size: Float[Array, ""]
    mean: Float[Array, " m"] | None = None
    draws: Float[Array, "draws m"] | None = None
    particles: Particles | None = None
    parents: Int[Array, " N"] | None = None
    flat_parts: Float[Array, "N m"] | None = None


def _systematic(shares: Float[Array, " N"], uniform: Array, count: int) -> Int[Array, " count"]:
    """`count` places, each as often as its share asks for, to within one."""
    ends = jnp.cumsum(shares)
    levels = (jnp.arange(count, dtype=shares.dtype) + uniform) * (ends[-1] / count)
    return jnp.minimum(jnp.searchsorted(ends, levels, side="right"), len(ends) - 1).astype(
        jnp.int32
    )


def selected(
    before: Particles, guide: StepGuide | None, caution: Array, uniform: Array
) -> tuple[Particles, Int[Array, " N"], Float[Array, " N"], Float[Array, ""]]:
    """Step 1. It also gives the parents, each particle's δ, and the effective size."""
    (states, log_weights), guide = lax.stop_gradient((before, guide))
    count = len(states)
    values = (
        jnp.zeros_like(log_weights)
        if guide is None
        else jnp.minimum(jax.vmap(guide.value.at)(states - guide.anchor[None]), guide.ceiling)
    )
    twisted = normalised(log_weights + jnp.where((caution < 1) & jnp.isfinite(values), values, 0))[
        0
    ]
    plain = caution * jnp.exp(log_weights)
    shares, size = (1 - caution) * twisted + plain, 1 / la.dot(twisted, twisted)
    defensive = plain / jnp.where(shares > 0, shares, 1)

    def resampled() -> tuple[Array, Array, Array]:
        parents = _systematic(shares, uniform, count)
        return parents, defensive[parents], jnp.log(count * shares[parents])

    as_they_are = jnp.arange(count, dtype=jnp.int32), defensive, jnp.zeros_like(shares)
    parents, defensive, log_counts = solved(la.rarely(size < count / 2, resampled, as_they_are))
    states, log_weights = jax.tree.map(
        lambda x: x.at[parents].get(mode="promise_in_bounds"), before
    )
    return Particles(states, log_weights - log_counts), parents, defensive, solved(size)


class _Component(NamedTuple):
    """A Gaussian for z: a draw from it, its covariance, and its log density."""

    mean: Float[Array, " k"]
    draw: Float[Array, " k"]
    cov: Float[Array, "k *k"]
    log_density: Callable[[Array], Array]


def _mixture(
    proposal: Proposal, x: Array, normals: Array, defensive: Array, own_law: Any
) -> tuple[list[_Component], list[Array]]:
    """The components of q with their shares. The first is the guided one."""
    (least, scales), mean, size = own_law, proposal.mean(x), len(proposal.shock)
    draw, defensive = mean + la.matvec(proposal.root, normals), jnp.maximum(defensive, least)

    def unguided(scale: float) -> _Component:
        log_density = lambda z: standard_normal(z / scale) - size * math.log(scale)  # noqa: E731
        return _Component(0 * mean, scale * normals, jnp.full_like(mean, scale**2), log_density)

    guided = _Component(mean, draw, proposal.cov, lambda z: proposal.log_density(z - mean))
    components = [guided, *(unguided(scale) for _, scale in scales)]
    return components, [1 - defensive, *(share * defensive for share, _ in scales)]


def _chosen(draws: list[Array], shares: list[Array], level: Array) -> Array:
    z, passed = draws[0], shares[0]
    for draw, share in zip(draws[1:], shares[1:], strict=True):
        z, passed = jnp.where(level < passed, z, draw), passed + share
    return z


def _log_of_mixture(log_densities: list[Array], shares: list[Array]) -> Array:
    """The guided component may have a share of zero, so it does not set the unit."""
    top = lax.stop_gradient(functools.reduce(jnp.maximum, log_densities[1:]))
    top = jnp.maximum(top, lax.stop_gradient(jnp.where(shares[0] > 0, log_densities[0], top)))
    pairs = zip(shares, log_densities, strict=True)
    return top + jnp.log(sum(share * jnp.exp(jnp.minimum(x - top, 1)) for share, x in pairs))


def _conditioned(
    component: _Component, y: Array, loadings: Array, noise: Any, noise_draw: Array
) -> tuple[Array, Array, Array]:
    """For y = loadings z + noise: a draw given y, the log density of y, and which elements vary.

    The draw is the component's own, corrected by Kalman's gain (Matheron's rule).
    """
    cross = la.multiply(component.cov, loadings.T)
    F, innovation = la.matmul(loadings, cross) + noise.cov, y - la.matvec(loadings, component.mean)
    miss = y - noise_draw - la.matvec(loadings, component.draw)
    if len(y) == 1:
        varies = F[0] > 0
        F = jnp.where(varies, F[0], 1)
        log_density = -jnp.where(varies, innovation**2 / F + jnp.log(F) + LOG_TWO_PI, 0)[0] / 2
        return component.draw + cross[:, 0] * (miss / F), log_density, varies
    factors = decompose(from_cov(y, F)[0])
    draw = component.draw + la.matvec(cross, la.matvec(factors.precision, miss))
    return draw, factors.log_density(innovation), factors.varies


def _advanced(parts: Parts, guide: StepGuide, *each: Array) -> tuple[Array, Array, Array, Array]:
    """Steps 2 and 3. `each` holds the particles' states, normal variates, uniforms and δ.

    It gives their new states, the logs of the factors of their weights, their shocks, and whether
    each observed element of y had a density.
    """
    move = Move(parts, guide.anchor, guide.fit)
    proposal = guide.proposal
    obs, _, observation, shape, *_ = parts
    own_law = _GAUSSIAN if guide.fit is None else _HEAVY_TAILED
    is_observed = jnp.any(observation.observed)
    if is_exact := observes_exactly(parts):
        y, Z, noise = normal_observation(parts)
        noise_root = sampling_root(noise)
    else:

        def log_likelihood(a: Array) -> Array:
            signal = obs._signal(a.reshape(shape))
            return obs.obs._log_likelihood(observation.y, observation.elements, signal).astype(
                a.dtype
            )

        log_obs = stage_density(log_likelihood, guide.anchor).gated(is_observed)

    def one(a_prev: Array, normals: Array, level: Array, defensive: Array) -> tuple[Array, ...]:
        state, shock = move.given(a_prev), proposal.shock
        x, (normals, others) = state(shock) - proposal.centre, jnp.split(normals, [move.size])
        components, shares = _mixture(proposal, x, normals, defensive, own_law)
        draws = [c.draw for c in components]
        marginals = [0.0] * len(shares)
        varies = jnp.array(True)
        if is_exact:
            # Given y, a component has the density q(z) p(y | z) / q(y). So p(y | z) cancels from
            # the weight, and need not exist.
            loadings = la.matmul(Z, jax.jacfwd(state)(shock))
            rest = y - la.matvec(Z, state(0 * shock))
            given = rest, loadings, noise, la.matvec(noise_root, others)
            draws, marginals, flags = map(
                list, zip(*(_conditioned(c, *given) for c in components), strict=True)
            )
            varies = jnp.all(flags[-1] | ~observation.observed.reshape(-1))
        z = _chosen(draws, shares, level)
        a = state(z)
        log_q = _log_of_mixture(
            [c.log_density(z) - m for c, m in zip(components, marginals, strict=True)], shares
        )
        fit = 0 if is_exact else jnp.where(is_observed, log_obs(gate(is_observed, a)), 0)
        return a, fit + move.log_density(z, a_prev) - log_q, z, varies

    return jax.vmap(one)(*each)  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True)
class ParticleFilter:
    """A `Filter`, for one run. `bound` gives it its guide and its random numbers.

    Attributes:
        count: The number of particles.
        draws: How many paths, or draws of each filtered state, the run gives.
        is_differentiated: Whether it is. It then stores each step's particles for the gradient.
    """

    count: int
    draws: int = 0
    is_differentiated: bool = False
    method: Method = DEFAULT
    _given: Any = dataclasses.field(default=None, compare=False)

    def bound(self, rows: Rows, guide: Guide, seed: Seed, caution: Array) -> "ParticleFilter":
        return dataclasses.replace(self, _given=(rows, guide, branched(seed, 3), caution))

    def rows(self, problem: Problem, keep: Keep) -> Rows:
        rows, guide, seeds, _ = self._given
        chances = jax.vmap(lambda seed: _Chance.of(seed, problem.dtype))
        site = guide.steps, chances(branched(seeds[0], len(problem.series.y)))
        # The burn-in's own terms would be too noisy, so the caller takes the Gaussian filter's off.
        return rows._replace(steps=rows.steps._replace(site=site, seen=None))

    def _start(self, problem: Problem) -> tuple[Particles, Float[Array, ""]]:
        """The particles before the data, and the log of their mean weight."""
        return self._guided_start(problem, self._given[1].start)

    def _guided_start(
        self, problem: Problem, proposal: Proposal
    ) -> tuple[Particles, Float[Array, ""]]:
        (_, _, seeds, caution), start = self._given, problem.start._moments
        root, x = sampling_root(start), start.mean - proposal.centre

        def one(normals: Array, level: Array) -> tuple[Array, Array]:
            components, shares = _mixture(proposal, x, normals, caution, (1 / 8, _GAUSSIAN[1]))
            z = _chosen([c.draw for c in components], shares, level)
            log_q = _log_of_mixture([c.log_density(z) for c in components], shares)
            return start.mean + la.matvec(root, z), standard_normal(z) - log_q

        variates = _Chance.of(seeds[1], problem.dtype).variates(self.count, problem.size)
        states, log_weights = jax.vmap(one)(*variates)
        total = normalised(log_weights)[1]
        return Particles(states, log_weights - total), total - math.log(self.count)

    def init(self, problem: Problem) -> Particles:
        return self._start(problem)[0]

    def _moved(
        self, parts: Parts, guide: StepGuide, chance: _Chance, before: Particles, defensive: Array
    ) -> tuple[Array, ...]:
        """The results of `_advanced`, and which particles are still alive."""
        size = len(guide.proposal.shock) + observes_exactly(parts) * parts.observation.y.size
        each = before.states, *chance.variates(self.count, size), defensive
        frozen = parts.frozen()._replace(diffuse=lax.stop_gradient(parts.diffuse))
        states, gains, shocks, varies = _advanced(
            frozen, lax.stop_gradient(guide), *lax.stop_gradient(each)
        )
        is_alive = jnp.isfinite(gains + lax.stop_gradient(before.log_weights) + states.sum(axis=1))
        if self.is_differentiated:
            # A dead particle repeats a live one's work, so that it puts no NaN in the gradient.
            is_alive, best = solved((is_alive, jnp.argmax(is_alive)))
            safe = (
                jnp.where(is_alive.reshape(-1, *[1] * (x.ndim - 1)), x, x[best][None]) for x in each
            )
            states, gains, *_ = _advanced(parts, guide, *safe)
        return states, gains, shocks, varies, is_alive

    def _selected_and_moved(self, problem: Problem, carry: Particles, row: Row) -> tuple[Any, ...]:
        guide, chance = row.site
        before, parents, defensive, least = selected(
            carry, guide, self._given[3], chance.uniforms[0]
        )
        moved = self._moved(
            problem.parts(row._replace(site=None)), guide, chance, before, defensive
        )
        return before, parents, least, *moved

    def _log_transition(self, problem: Problem, row: Row, guide: Any) -> Any:
        """A function of all later and earlier states, or None if the transition has no density."""
        move = Move(problem.parts(row), guide.anchor, guide.fit)
        return jax.vmap(move.log_transition) if move.has_density else None

    def step(
        self, problem: Problem, keep: Keep, carry: Particles, row: Row
    ) -> tuple[Particles, Diagnostics, StepRecord]:
        (guide, chance), parts = row.site, problem.parts(row._replace(site=None))
        moved = self._selected_and_moved(problem, carry, row)
        before, parents, least, states, gains, shocks, varies, is_alive = moved
        log_weights = jnp.where(is_alive, before.log_weights + gains, -jnp.inf)
        shares, term = normalised(log_weights)
        after = Particles(jnp.where(is_alive[:, None], states, before.states), log_weights - term)
        status = worst(
            (jnp.any(is_alive & ~varies), Status.NOT_CONVERGED),
            (~jnp.isfinite(term), Status.UNDEFINED),
        )
        shares = lax.stop_gradient(shares)
        kept = StepRecord(least, 1 / la.dot(shares, shares))
        if keep.laws != "none":
            places = _systematic(shares, chance.uniforms[2], self.draws)
            kept = kept._replace(mean=la.matvec(after.states.T, shares), draws=after.states[places])
        if keep.backward:
            flat_part = parts.diffuse and jax.vmap(Move(parts, guide.anchor, None).flat_part)
            flat_parts = flat_part and flat_part(shocks, before.states)
            kept = kept._replace(particles=after, parents=parents, flat_parts=flat_parts)
        found = Diagnostics(term, status, jnp.int32(0), jnp.zeros_like(term), jnp.array(True))
        return after, found, kept

    def certify(self, last: Particles, status: Int[Array, " n"]) -> Bool[Array, ""]:
        """One run cannot know its own error, which shows only among several."""
        return jnp.all(status == 0)

    def finish(self, problem: Problem, keep: Keep, last: Particles, run: Run) -> Run:
        first, (states, log_weights) = self._start(problem)[1], lax.stop_gradient(last)
        state = replaced(run.state, _moments=from_cov(*weighted(states, jnp.exp(log_weights)))[0])
        terms = run.steps.term + jnp.where(jnp.arange(len(run.steps.term)) == 0, first, 0)
        steps = run.steps._replace(term=terms)
        return run._replace(log_likelihood=run.log_likelihood + first, steps=steps, state=state)

    def loop(self, problem: Problem, keep: Keep) -> Loop:
        return Loop(self, "path" if self.is_differentiated else "nothing")

    def backward(self, run: Run, problem: Problem | None = None) -> Float[Array, "draws n m"]:
        """Whole paths of equal weight, for a run that was made with `keep.backward`.

        A path could follow its parents, but far back all paths then share a few. So where the
        transition has a density, it may change its parent by two Metropolis steps, whose target
        is wᵢ p(a_t | a_{t-1} of particle i).
        """
        assert problem is not None
        (rows, guide, seeds, _), record = self._given, run.path
        length, count = len(problem.series.y), self.draws
        (first, second), before = branched(seeds[2], 2), self._start(problem)[0]

        def step_back(later: tuple[Array, Array], item: Any) -> tuple[Any, Array]:
            (places, flat), (t, row, own, seed) = later, item
            take = lambda tree, t: jax.tree.map(lambda leaf: la.take(leaf, t), tree)  # noqa: E731
            now, earlier = take(record, t), take(record.particles, jnp.maximum(t - 1, 0))
            states, log_weights = la.select(t > 0, earlier, before)
            a, parents = now.particles.states[places], now.parents[places]
            log_transition = self._log_transition(problem, row, own)

            def log_target(i: Array) -> Array:
                return log_weights[i] + log_transition(a, states[i])

            if log_transition is not None:
                uniforms = jax.random.uniform(key_of(seed), (2, 2, count), jnp.float32)
                present = log_target(parents)
                for pick, level in uniforms:
                    others = (pick * self.count).astype(jnp.int32)
                    proposed = log_target(others)
                    moves = proposed - present > jnp.log(level).astype(a.dtype)
                    parents = jnp.where(moves, others, parents)
                    present = jnp.where(moves, proposed, present)
            if row.diffuse is None:
                return (parents, flat), a
            # A direction that was still diffuse gets the value that later steps gave it.
            a += la.matmul(flat, row.diffuse.flat.after.T)
            return (parents, la.matmul(flat, row.diffuse.flat.mixing.T) + now.flat_parts[places]), a

        uniform = jax.random.uniform(key_of(first), (), problem.dtype)
        last = _systematic(jnp.exp(record.particles.log_weights[-1]), uniform, count)
        end = last, jnp.zeros((count, problem.size), problem.dtype)
        items = jnp.arange(length), rows.steps, guide.steps, branched(second, length)
        return jnp.swapaxes(scan(step_back, end, items, reverse=True)[1], 0, 1)
