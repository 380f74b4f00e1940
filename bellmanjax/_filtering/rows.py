"""The rows that the filter's loop reads: each step's data, past observations and diffuse gains.

None of them depends on the filtered moments, so they are worked out before the loop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bellmanjax._filtering.loop import replayed_scan, scan
from bellmanjax._model.callback import is_callback
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.flat import least_resolving_ratio
from bellmanjax._step.diffuse import DiffuseStep, diffuse_step
from bellmanjax._step.problem import Problem, Row, is_present
from bellmanjax._step.reduction import as_signal
from bellmanjax._step.state import DiffusePart, remember


class Rows(NamedTuple):
    """Every step's `Row`, and the fields of `FilterState` that they determine after the last."""

    steps: Row
    past: Float[Array, "lags *p"]
    seen: Int[Array, ""]
    diffuse: DiffusePart | None


def _unless_idle(row: Row, old: la.Tree, new: la.Tree) -> la.Tree:
    return new if row.idle is None else la.select(row.idle, old, new)


def data_rows(problem: Problem) -> Rows:
    """The rows with their past observations, but without the diffuse start."""
    series, idle, past = problem.series, problem.idle, problem.start._past
    if idle is not None and problem.start._diffuse is None:
        # Padding goes in front and repeats the first step, so its derivatives are finite wherever
        # that step's are. Under an exact diffuse start it stays missing, since resolving is slow.
        first = series.y[jnp.sum(idle)][None]
        is_idle = idle.reshape(-1, *(1,) * (first.ndim - 1))
        series = series._replace(y=jnp.where(is_idle, first, series.y))
    steps = Row(series, jnp.zeros((len(series.y), *past.shape), past.dtype), idle)

    def advance(before: tuple[Array, Array], row: Row) -> tuple[tuple[Array, Array], Any]:
        past, seen = before
        (_, _, (y, observed), *_), unexposed = problem.screen(row._replace(past=past))
        more = seen + jnp.any(is_present(row.data.y, unexposed)).astype(seen.dtype)
        after = (
            remember(past, jnp.where(observed, y, jnp.nan)),
            jnp.minimum(more, problem.burn_in + 1) if problem.burn_in else seen,
        )
        after = _unless_idle(row, before, after)
        return after, (past, (seen, after[1]) if problem.burn_in else None)

    seen = problem.start._seen
    if len(past) or problem.burn_in:
        (past, seen), (pasts, counts) = scan(advance, (past, seen), steps)
        steps = steps._replace(past=pasts, seen=counts)
    return Rows(steps, past, seen, problem.start._diffuse)


def _floor(problem: Problem, steps: Row) -> Float[Array, " m"]:
    """Each state's least loading: one that is tiny beside its largest over time is rounding."""
    zeros = jnp.zeros(problem.size, problem.dtype)
    if not is_callback(problem.model.obs.Z):
        return zeros
    frozen = problem.frozen()

    def widen(largest: Array, row: Row) -> tuple[Array, None]:
        loadings = frozen.parts(row).obs._linear_form(problem.shape)[1]
        sizes = jnp.where(jnp.isfinite(loadings), jnp.abs(loadings), 0)
        return jnp.maximum(largest, jnp.max(sizes, axis=0)), None

    return least_resolving_ratio(zeros) * scan(widen, zeros, jax.lax.stop_gradient(steps))[0]


def all_rows(problem: Problem, is_kalman: bool, smoothing: bool) -> Rows:
    """The rows of `data_rows`, with each step of an exact diffuse start if there is one."""
    steps, past, seen, part = rows = data_rows(problem)
    if part is None:
        return rows
    floor, shape = _floor(problem, steps), problem.shape
    near = problem.start._moments.mean.reshape(shape)

    def advance(part: DiffusePart, row: Row) -> tuple[DiffusePart, DiffuseStep]:
        obs, trans, observation, *_ = problem.parts(row)
        obs, T = as_signal(obs, observation.y, shape), trans._system(problem.size)[0]
        # Resolving a direction is slow, and an idle row has none to resolve.
        own = part._replace(is_left=_unless_idle(row, jnp.array(False), part.is_left))
        after, found = diffuse_step(obs, T, own, observation, near, floor, is_kalman)
        after = after._replace(is_left=_unless_idle(row, part.is_left, after.is_left))
        return after, found if smoothing else found._replace(flat=None)

    part, diffuse, _ = replayed_scan(advance, part, steps)
    return Rows(steps._replace(diffuse=diffuse), past, seen, part)


def until_last_observation(problem: Problem, rows: Rows) -> Rows:
    """The rows, with those after the last observation made idle."""
    y, idle = problem.series.y, rows.steps.idle
    times = jnp.arange(len(y))
    ended = times > jnp.max(jnp.where(jnp.isnan(y).reshape(len(y), -1).all(1), -1, times))
    return rows._replace(steps=rows.steps._replace(idle=ended if idle is None else idle | ended))
