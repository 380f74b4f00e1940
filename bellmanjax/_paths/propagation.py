"""Expectation propagation: the moment step, repeated over the whole path until it settles.

A forward pass keeps only a Gaussian of the past, which forgets one-sided evidence such as a run of
zeros. Here each observation's Gaussian stand-in, its site, is fitted against all the others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._data.series import Series
from bellmanjax._filtering.loop import scan
from bellmanjax._filtering.smoother import smooth_backwards
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.cubature import UNRESOLVED
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.moments import Moments, with_width
from bellmanjax._paths.opening import open_path
from bellmanjax._paths.paths import absorb
from bellmanjax._step import linear
from bellmanjax._step.matching import factorise, objective_of
from bellmanjax._step.method import MOMENTS
from bellmanjax._step.reduction import Reduction, narrowed
from bellmanjax._step.status import Status, worst
from bellmanjax._step.step import Problem, pose
from bellmanjax._step.tilting import tilt
from bellmanjax._tracing.compiled import compiled

_MAX_SWEEPS = 100
_DAMPING = 0.7
# The largest move of a mean, in standard deviations, at which to stop, and that still counts.
_GOAL, _SETTLED = 1e-4, 1e-2


class _Sites(NamedTuple):
    """Each factor's stand-in is `slope * (x - point) - bend * (x - point)² / 2`."""

    point: Float[Array, "*n p"]
    slope: Float[Array, "*n p"]
    bend: Float[Array, "*n p"]


class Propagated(NamedTuple):
    smoothed: Gaussian
    log_likelihood: Float[Array, ""]
    status: Int[Array, " n"]
    counted: Bool[Array, " n"]


def _parts(problem: Problem, row: Any) -> tuple[Any, ...]:
    obs, trans, evidence = problem.parts(*row[:2])
    obs = narrowed(obs, evidence.y, problem.shape)
    reduction = Reduction(obs, problem.shape, prefer_signal=True)
    factors = factorise(obs, reduction, objective_of(obs, reduction, evidence), evidence, row[2])
    return trans, reduction, factors


def can_propagate(model: TracedModel, series: Series) -> bool:
    """Whether the transition is linear Gaussian and the density has factors of one dimension."""
    found = []

    def look(model: TracedModel, series: Series) -> None:
        problem = pose(model, series, MOMENTS)
        row = jax.tree.map(lambda leaf: leaf[0], problem.series)
        found.append(_parts(problem, (row, problem.start._past, problem.start._moments.mean))[2])

    if isinstance(model.trans, Linear):
        jax.eval_shape(look, model, series)
    return bool(found) and found[0] is not None


def _gaussian_pass(problem: Problem, rows: Any, sites: _Sites) -> tuple[Any, Array]:
    """The states' laws under the sites, and the log of that Gaussian's integral."""

    def step(previous: Moments, item: Any) -> tuple[Moments, Any]:
        (trans, reduction, _), (point, slope, bend) = _parts(problem, item[0]), item[1]
        predicted, _ = linear.predict(trans, previous)
        prior, lift = reduction.project(predicted)
        posterior, term, local = absorb(prior, point, Expansion(0 * point[0], slope, bend))
        kernel = linear.backward_kernel(trans, previous, predicted)
        return lift(posterior), (jnp.where(local.definite, term, jnp.nan), kernel)

    start = with_width(problem.start._moments, problem.size)
    last, (terms, kernels) = scan(step, start, (rows, sites))
    return smooth_backwards(last[:2], kernels)[0], jnp.sum(terms)


def _marginals(reduction: Reduction, mean: Array, cov: Array) -> tuple[Array, Array]:
    return reduction.coordinates(mean), la.diagonal(reduction.covariance(cov))


def _refit(problem: Problem, rows: Any, sites: _Sites, laws: Any) -> tuple[_Sites, Array, Array]:
    """New sites, each step's correction to the log likelihood, and how far it is from settled."""

    def step(_: None, item: Any) -> tuple[None, Any]:
        (_, reduction, factors), site = _parts(problem, item[0]), item[1]

        def one(own: Any) -> tuple[_Sites, Array, Array]:
            j, (point, slope, bend), mean, variance = own
            # Without its own site, the state's law is the cavity.
            share = 1 - bend * variance
            usable, varies = share > 0, variance > 0
            wide = variance / jnp.where(usable, share, 1)
            push = slope - bend * (mean - point)
            centre = mean - wide * push
            found = tilt(factors.factor(j), centre, wide, problem.method)
            matched = centre + found.pull * wide
            new_bend = (1 / found.kept - 1) / jnp.where(varies, wide, 1)
            new = _Sites(point, found.pull + new_bend * (matched - point), new_bend)
            height = (mean - point) * (slope + push) / 2
            site_mass = height - wide * push**2 / 2 + jnp.log(share) / 2
            move = jnp.abs(matched - mean) / jnp.sqrt(variance) + jnp.abs(found.kept / share - 1)
            fits = usable & (found.doubt < UNRESOLVED) & jnp.isfinite(found.log_mass)
            move = jnp.where(fits, jnp.where(varies, move, 0), jnp.inf)
            return (
                la.select(fits, new, _Sites(point, slope, bend)),
                found.log_mass - site_mass,
                move,
            )

        marginals = lax.stop_gradient(_marginals(reduction, *item[2]))
        new, corrections, moves = lax.map(one, (jnp.arange(reduction.size), site, *marginals))
        return None, (new, factors.constant + jnp.sum(corrections), jnp.max(moves))

    return scan(step, None, (rows, sites, laws))[1]


def propagate(given: Problem) -> Propagated:
    opening = open_path(given)
    problem, outcomes = opening.problem, opening.run.outcomes
    before, after = lax.stop_gradient((outcomes.predicted[:2], outcomes.filtered[:2]))
    rows = (problem.series, problem.pasts(), after[0])
    frozen, frozen_rows = problem.frozen(), lax.stop_gradient(rows)

    def first_site(row: Any, before: Any, after: Any, unknown: Any) -> _Sites:
        reduction = _parts(frozen, row)[1]
        (old, wide), (new, narrow) = _marginals(reduction, *before), _marginals(reduction, *after)
        if unknown is not None:
            flags = unknown.y.reshape(-1) if unknown.y.size == len(wide) else jnp.any(unknown.y)
            wide = jnp.where(flags, jnp.inf, wide)
            narrow = jnp.where(flags & ~jnp.any(problem.parts(*row[:2])[2].observed), 0, narrow)
        # The forward pass's own sites, shared out where several factors made one update.
        slope, bend = (
            jnp.where(narrow > 0, x, 0) for x in ((new - old) / wide, 1 / narrow - 1 / wide)
        )
        return _Sites(new, slope, bend if reduction.size == 1 else jnp.maximum(bend, 0))

    def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
        sites, _, _, count = state
        laws, _ = _gaussian_pass(frozen, frozen_rows, sites)
        new, _, moves = _refit(frozen, frozen_rows, sites, laws)
        # Sites that overshoot together settle once they are damped harder.
        damping = _DAMPING / (1 + count.astype(problem.dtype) / 30)
        return (
            jax.tree.map(lambda a, b: a + damping * (b - a), sites, new),
            sites,
            jnp.max(moves),
            count + 1,
        )

    sites = jax.vmap(first_site)(frozen_rows, before, after, outcomes.unknown)
    start = (sites, sites, jnp.full((), jnp.inf, problem.dtype), jnp.int32(0))
    sites = lax.while_loop(lambda s: (s[2] > _GOAL) & (s[3] < _MAX_SWEEPS), sweep, start)[1]
    # Settled sites make the likelihood stationary, so its gradient may hold them still.
    laws, log_mass = _gaussian_pass(problem, rows, sites)
    laws = lax.stop_gradient(laws)
    _, corrections, moves = _refit(problem, rows, sites, laws)
    status = jax.vmap(
        lambda code, move: worst((True, code), (~(move < _SETTLED), Status.NOT_CONVERGED))
    )(opening.invalid, moves)
    total = log_mass + jnp.sum(corrections) - opening.left_out
    return Propagated(opening.law(given, laws), total, status, outcomes.counted)


@compiled
def propagated(model: TracedModel, series: Series) -> Propagated:
    return propagate(pose(model, series, MOMENTS))
