"""Particles for regimes. A particle's last element is the number of its regime.

Each particle takes a step in every regime, guided by that step's observation. It then goes on in
one of them, drawn by their weights, and keeps the sum of those weights.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from bellmanjax._backend.host import on_host
from bellmanjax._model.switching import Known, all_regimes, log_of
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.quadrature import normalised
from bellmanjax._particles.filter import ParticleFilter, Particles, Seed, branched, key_of, selected
from bellmanjax._particles.guide import StepGuide
from bellmanjax._prediction.simulation import draw_regime
from bellmanjax._step.problem import Problem, Row, is_present


def _picked(
    log_weights: Float[Array, "K N"], seed: Seed
) -> tuple[Int[Array, " N"], Float[Array, " N"]]:
    """A regime for each particle, and the log of its weight over its chance of being drawn."""
    shares = normalised(lax.stop_gradient(log_weights.T))[0]
    regimes = solved(jax.vmap(draw_regime)(jax.random.split(key_of(seed), len(shares)), shares))
    share = _own(shares.T, regimes)
    return regimes, _own(log_weights, regimes) - jnp.log(jnp.where(share > 0, share, 1))


def _own(each: Shaped[Array, "K N ..."], regimes: Int[Array, " N"]) -> Shaped[Array, "N ..."]:
    return each[regimes, jnp.arange(len(regimes))]


def _labelled(states: Float[Array, "K N m"], regimes: Int[Array, " N"]) -> Float[Array, "N m+1"]:
    return jnp.concatenate([_own(states, regimes), regimes[:, None].astype(states.dtype)], axis=1)


@dataclasses.dataclass(frozen=True)
class RegimeParticles(ParticleFilter):
    """Its guide holds one for each group of regimes."""

    def _start(self, problem: Problem) -> tuple[Particles, Float[Array, ""]]:
        assert problem.start._regimes is not None
        _, guide, seeds, _ = self._given
        each = problem.by_group(lambda _, alone, own: self._guided_start(alone, own), guide.start)
        (states, log_weights), totals = all_regimes(each)
        log_weights += (totals + problem.start._regimes.log_chances)[:, None]
        regimes, log_weights = _picked(log_weights, branched(seeds[1], 3)[2])
        total = normalised(log_weights)[1]
        return Particles(_labelled(states, regimes), log_weights - total), total

    def _selected_and_moved(self, problem: Problem, carry: Particles, row: Row) -> tuple[Any, ...]:
        (guides, chance), row = row.site, row._replace(site=None)
        before, parents, defensive, least = selected(
            carry, None, self._given[3], chance.uniforms[0]
        )
        own = before._replace(states=before.states[:, :-1])
        last = before.states[:, -1].astype(jnp.int32)

        def in_regime(_: Any, alone: Problem, guide: StepGuide) -> tuple[Array, ...]:
            parts, unexposed = alone.screen(row)
            states, gains, _, varies, is_alive = self._moved(parts, guide, chance, own, defensive)
            is_refused = jnp.any(is_present(row.data.y, unexposed) & ~parts.observation.observed)
            return states, jnp.where(is_alive & ~is_refused, gains, -jnp.inf), varies

        states, gains, varies = all_regimes(problem.by_group(in_regime, guides))
        regimes, gains = _picked(
            gains + log_of(problem.chain(row).chances)[last].T, branched(chance.seed, 1)[0]
        )
        return (
            before,
            parents,
            least,
            _labelled(states, regimes),
            gains,
            None,
            _own(varies, regimes),
            gains > -jnp.inf,
        )

    def _log_transition(self, problem: Problem, row: Row, guide: Any) -> Any:
        def log_transition(later: Array, earlier: Array) -> Array:
            def in_regime(_: int, alone: Problem, own: StepGuide) -> Array:
                if isinstance(alone.model.trans, Known):
                    return jnp.zeros(len(later), later.dtype)
                function = ParticleFilter._log_transition(self, alone, row, own)
                return (
                    function(later[:, :-1], earlier[:, :-1]) if function else jnp.nan * later[:, 0]
                )

            now, last = (x[:, -1].astype(jnp.int32) for x in (later, earlier))
            each = all_regimes(problem.by_group(in_regime, guide))
            return _own(each, now) + log_of(problem.chain(row).chances)[last, now]

        return log_transition


def filter_for(model: TracedModel) -> type[ParticleFilter]:
    return RegimeParticles if model.regimes else ParticleFilter


def regime_chances(model: TracedModel, draws: Float[Array, "... n m+1"]) -> Float[Array, "n K"]:
    assert model.regimes is not None
    numbers = np.arange(len(model.regimes.members))[None, None]

    def shares(xp: Any, draws: Array) -> Array:
        regimes = draws.reshape(-1, *draws.shape[-2:])[:, :, -1:]
        return (regimes == numbers).mean(axis=0, dtype=draws.dtype)

    return on_host(shares, draws)
