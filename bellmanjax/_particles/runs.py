"""Several independent runs of the particle filter, whose spread is the error of their average."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.host import namespace
from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._filtering.forwards import LAWS, SMOOTHING, Keep, Run, run_forwards
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.rows import Rows, until_last_observation
from bellmanjax._filtering.smoother import run_backwards
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Marginal
from bellmanjax._particles.filter import ParticleFilter, Seed, branched
from bellmanjax._particles.guide import Guide
from bellmanjax._step.outcome import Status
from bellmanjax._step.problem import Problem
from bellmanjax._tracing.compiled import compiled
from bellmanjax._tracing.devices import Tiling, map_on_devices

RUNS = 8
# The shares of particles that ignore the guide, which race: few, a quarter, and all.
CAUTIONS = (1 / 32, 1 / 4, 1.0)
# Runs start with this many particles, and grow by factors of four up to the limit.
FEWEST, MOST = 256, 2**16
# Inside a user's `jit` the number of particles cannot follow the error.
STAGED = 1024
# The error of a log likelihood that the number of particles is chosen for.
GOAL = 0.2
# An error is trusted if the runs' log likelihoods spread by at most this much, and no step of a
# typical run leaves fewer effective particles than that.
_MOST_SPREAD, _LEAST_SIZE = 1.0, 4.0


class Scouted(NamedTuple):
    """What the particles need of the Gaussian filter.

    Attributes:
        rows: The rows with their diffuse steps.
        laws: The smoothed or the filtered laws, from which the guide starts.
        unknown: The elements of those that stay diffuse.
        omitted: Each step's part of the likelihood that a burn-in or a diffuse start leaves out.
        counted: Whether the likelihood counts an observation at each step.
        invalid: The statuses that blame the data or the parameters, and 0 for any other.
    """

    rows: Rows
    laws: Marginal
    unknown: Bool[Array, "n m"] | None
    omitted: Float[Array, " n"]
    counted: Bool[Array, " n"]
    invalid: Int[Array, " n"]


def scout(
    filter: GaussianFilter, problem: Problem, looks_ahead: bool
) -> tuple[Scouted, Run, Bool[Array, ""]]:
    """Run the Gaussian filter. It also gives that run, and whether it is good enough.

    A guide needs only finite laws, but what is omitted from the likelihood must be right.
    """
    omits = bool(problem.burn_in) or problem.start._diffuse is not None
    if problem.groups and problem.start._diffuse is not None:
        raise TypeError(
            "Particles cannot start regimes from an infinite variance. Give the start a finite "
            "one, as with bj.Gaussian, or Structural(..., variance=...)."
        )
    looks_ahead = looks_ahead and not problem.groups
    keep = (SMOOTHING if looks_ahead else LAWS)._replace(derivatives="likelihood")
    rows = filter.rows(problem, keep)
    given = (problem, keep, rows) if omits else (problem.frozen(), keep, lax.stop_gradient(rows))
    run = run_forwards(filter, *given)
    laws, unknown = run.path.filtered, run.diffuse and run.diffuse.filtered
    if problem.groups:
        laws = run.path.each[1][1:]
    if looks_ahead:
        *laws, unknown, _ = run_backwards(lax.stop_gradient(run), whole_path=True)
    laws, status = lax.stop_gradient(tuple(laws)), run.steps.status
    invalid = jnp.where(status >= jnp.int8(Status.PARTLY_MISSING), status, 0)
    omitted = run.steps.omitted if omits else jnp.zeros_like(run.steps.term)
    serves = (
        run.certified if omits else jnp.isfinite(sum(map(jnp.sum, laws))) | jnp.any(invalid > 0)
    )
    return (
        Scouted(rows, laws, unknown and unknown.state, omitted, run.steps.counted, invalid),
        run,
        serves,
    )


def by_caution(choices: tuple[la.Tree, ...], caution: Array) -> la.Tree:
    """The first of the `reference_paths`, or of their guides, serves only the least caution."""
    return choices[0] if len(choices) == 1 else la.select(caution < CAUTIONS[1], *choices)


def needs_race(model: TracedModel) -> bool:
    """Whether the guide may mislead. A log-concave posterior has one mode, which it cannot miss."""
    return not model.is_log_concave


class Outcome(NamedTuple):
    """One run, or with a leading axis several.

    Attributes:
        terms: Each step's term, with nothing omitted.
        status: Each step's `Status`.
        least_size: The least effective number of particles at any step.
        sizes: The effective number at each step.
        last: The mean and covariance of the last state.
        means: The filtered means.
        draws: Draws of the filtered states, or whole paths.
    """

    terms: Float[Array, "*runs n"]
    status: Int[Array, "*runs n"]
    least_size: Float[Array, "*runs"]
    sizes: Float[Array, "*runs n"]
    last: Marginal
    means: Float[Array, "*runs n m"] | None
    draws: Float[Array, "*runs draws n m"] | None


def run_once(
    filter: ParticleFilter,
    problem: Problem,
    keep: Keep,
    rows: Rows,
    guide: Guide,
    seed: Seed,
    caution: Array,
) -> Outcome:
    rows = rows if keep.trailing else until_last_observation(problem, rows)
    filter = filter.bound(rows, guide, seed, caution)
    run = run_forwards(filter, problem, keep)
    record, idle = run.path, rows.steps.idle
    draws = filter.backward(run, problem) if keep.backward else None
    if keep.laws != "none":
        draws = jnp.swapaxes(record.draws, 0, 1)
    # The sizes by w ψ after each step but the last are those before the next.
    sizes = jnp.append(record.least_size[1:], record.size[-1])
    least = jnp.min(sizes if idle is None else jnp.where(idle, jnp.inf, sizes))
    last = run.state._moments[:2]
    return Outcome(run.steps.term, run.steps.status, least, record.size, last, record.mean, draws)


def log_mean(totals: Float[Array, " runs *n"]) -> Float[Array, "*n"]:
    """The log of the runs' mean likelihood. A run whose particles all died counts as zero."""
    xp = namespace(totals)
    totals = xp.where(xp.isnan(totals), -np.inf, totals)
    top = totals.max(axis=0) if xp is np else lax.stop_gradient(totals.max(axis=0))
    return top + xp.log(xp.exp(totals - top[None]).mean(axis=0))


def error_of(runs: Outcome) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The standard error of the `log_mean`, and whether it can be trusted.

    Runs that spread widely hide a heavy upper tail. So do runs that agree, if at some step all of
    them rest on a handful of particles.
    """
    xp, totals = namespace(runs), runs.terms.sum(axis=-1)
    spread = totals.std(ddof=1)
    is_sound = (xp.median(runs.least_size) >= _LEAST_SIZE) & (runs.status == 0).all()
    return spread / math.sqrt(len(totals)), is_sound & (spread <= _MOST_SPREAD)


def best_caution(totals: Float[Array, " runs"]) -> Float[Array, ""]:
    """From `RUNS` log likelihoods for each of the `CAUTIONS` in turn.

    Every filter is unbiased for the likelihood, so one that is noisy, or misses a mode, errs low in
    its log. Part of the spread is taken off too, so that a noisy one does not win by luck.
    """
    xp, totals = namespace(totals), totals.reshape(len(CAUTIONS), -1)
    scores = totals.mean(axis=1) - totals.std(axis=1) / 2
    best = xp.argmax(xp.where(xp.isnan(scores), -np.inf, scores))
    return xp.asarray(CAUTIONS, totals.dtype)[best]


def most_particles(steps: int, size: int, work: float) -> int:
    """The limit for each run, at which all runs together draw about `work` elements of states."""
    affordable = max(work / (RUNS * steps * size), FEWEST)
    return min(MOST, 2 ** int(math.log2(affordable)))


def enough_particles(count: int, error: Any, is_trusted: Any, most: int) -> int:
    """How many particles an error of `GOAL` needs, given a run with `count`."""
    if is_trusted and error <= GOAL:
        return count
    factor = min(1.5 * (error / GOAL) ** 2, 64) if error > GOAL else 4
    factor = factor if math.isfinite(error) else 16
    return max(count, min(most, count * 4 ** math.ceil(math.log(factor, 4))))


def pooled_state(runs: Outcome) -> Marginal:
    """The mean and covariance of the last state over all runs."""
    means, covs = runs.last
    gaps = means - means.mean(axis=0, keepdims=True)
    return means.mean(axis=0), (covs + gaps[:, :, None] * gaps[:, None, :]).mean(axis=0)


_branched = compiled(lambda seed, *, count: branched(seed, count))


def seeds_from(seed: Seed, count: int) -> Any:
    """`branched`, as a NumPy array outside `jit`."""
    seeds = _branched(seed, count=count)
    return seeds if is_traced(seeds) else np.asarray(seeds)


@compiled
def _in_turn(shared: Any, members: Any, *, one: Callable[..., Any], **options: Any) -> Any:
    # A user's gradient then holds one run's particles at a time.
    run = jax.checkpoint(lambda member: one(shared, *member, **options), prevent_cse=False)
    return lax.map(run, members)


def on_devices(
    one: Callable[..., Any],
    shared: Any,
    seeds: Any,
    cautions: Any,
    dtype: Any,
    count_done: Callable[[int], Any] = lambda _: None,
    **options: Any,
) -> Any:
    """`one(shared, seed, caution)` for each seed. Under `jit` they run in turn."""
    xp = jnp if (staged := is_staged(shared, seeds, cautions)) else np
    members = seeds, xp.broadcast_to(xp.asarray(cautions, dtype), len(seeds))
    if staged:
        return _in_turn(shared, members, one=one, **options)
    tiling = Tiling(tuple(jax.local_devices()[:RUNS]), 1, 1)
    return jax.device_get(map_on_devices(one, shared, members, tiling, None, count_done, **options))
