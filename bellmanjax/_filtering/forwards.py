"""The step run forwards over a series, by either pass."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.memory import check_room
from bellmanjax._filtering.loop import checkpointed_scan, replayed_scan
from bellmanjax._filtering.narrow import Watch, is_narrow, start_watch, watch_step
from bellmanjax._filtering.passes import has_covariance_form, passes_differ
from bellmanjax._filtering.rows import Rows, all_rows
from bellmanjax._model.callback import callbacks, replaced
from bellmanjax._model.transition import General
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, from_cov, with_width
from bellmanjax._step.covariance import CovarianceForm
from bellmanjax._step.diffuse import DiffuseStep
from bellmanjax._step.law import Law, RootForm
from bellmanjax._step.outcome import Outcome
from bellmanjax._step.state import FilterState
from bellmanjax._step.status import Status
from bellmanjax._step.step import Problem, Row, choose_step

# What a run keeps of each step's laws: nothing, the means and variances, or the covariances too.
Keep = Literal["terms", "variances", "laws"]

_GRADIENT_BYTES = 2**30


class Run(NamedTuple):
    """A pass forwards, with all that a smoother needs. Compilation drops whatever goes unused."""

    log_likelihood: Float[Array, ""]
    outcomes: Outcome
    state: FilterState
    narrow: Bool[Array, ""] | None
    certified: Bool[Array, ""]
    diffuse: DiffuseStep | None
    idle: Bool[Array, " n"] | None
    # The T and Q that `outcomes.backward` leaves out because they never change.
    system: tuple[Array, Array] | None


class _Carry(NamedTuple):
    law: Any
    seen: Int[Array, ""]
    total: Float[Array, ""]
    lost: Float[Array, ""]
    watch: Watch | None
    certified: Bool[Array, ""]


def check_path_fits(problem: Problem, matrices: int) -> None:
    length, size = len(problem.series.y), problem.size
    check_room(
        length * size**2 * matrices,
        problem.dtype,
        f"the covariances of {size} states over {length:,} steps",
        "Pass variances_only=True to bj.filter or bj.smooth, use bj.log_likelihood or bj.update, "
        "which keep no path, or filter in pieces with bj.filter(..., state=previous.state).",
    )


def _kept(law: Law, keep: Keep) -> tuple[Array, Array] | None:
    if keep == "terms":
        return None
    cov = law.variances if keep == "variances" else la.symmetrize(law.cov)
    return law.mean, la.without_negative_variances(cov) if isinstance(law, CovarianceForm) else cov


def _account(
    problem: Problem, before: _Carry, outcome: Outcome, row: Row
) -> tuple[_Carry, Outcome]:
    """Apply the burn-in and the padding to a step, and add it to the totals."""
    law, term, omitted, status = outcome.filtered, outcome.term, outcome.omitted, outcome.status
    (counted, is_present), seen = outcome.counted, before.seen
    if problem.burn_in:
        is_over = seen >= problem.burn_in
        omitted += jnp.where(is_over, 0, term)
        term, counted = jnp.where(is_over, term, 0), counted & is_over
        seen = jnp.minimum(seen + is_present.astype(seen.dtype), problem.burn_in + 1)
    term = jnp.where(status >= jnp.int8(Status.UNDEFINED), jnp.nan, term)
    if isinstance(law, CovarianceForm):
        law = law._replace(source=None)
    if row.idle is not None:
        law, seen = la.select(row.idle, (before.law, before.seen), (law, seen))
        term, omitted, status = (jnp.where(row.idle, 0, x) for x in (term, omitted, status))
        counted &= ~row.idle
    if isinstance(law, RootForm):
        law = law._replace(root=lax.stop_gradient(law.root))
    added, lost = term, before.lost
    if problem.dtype == jnp.float32:
        # Kahan's sum: a long series would otherwise lose most of float32's digits.
        added -= lost
        lost = lax.stop_gradient(((before.total + added) - before.total) - added)
    watch = watch_step(problem, before.watch, before.seen, seen, law, status)
    # Both passes find the same fault in the data or the parameters.
    holds = (status == 0) | (status >= jnp.int8(Status.PARTLY_MISSING))
    after = _Carry(law, seen, before.total + added, lost, watch, before.certified & holds)
    return after, outcome._replace(term=term, omitted=omitted, status=status, counted=counted)


def run_forwards(
    problem: Problem,
    safeguarded: bool,
    *,
    keep: Keep = "laws",
    smoothing: bool = False,
    resumed: bool = False,
    updates: bool = True,
    frozen_laws: bool = False,
    rows: Rows | None = None,
) -> Run:
    """`rows` may be given, as with sites. Without `updates` a linear model only predicts.

    `frozen_laws` come without derivatives, which saves tracing those.
    """
    model, method, start = problem.model, problem.method, problem.start
    steps, past, diffuse = all_rows(problem, smoothing) if rows is None else rows
    if keep == "terms" and method._matches and isinstance(model.trans, General):
        # Matched moments can run away where a nonlinear state is long unobserved.
        ended = jnp.cumsum(problem.present()[::-1])[::-1] == 0
        steps = steps._replace(idle=ended if steps.idle is None else steps.idle | ended)
    step = choose_step(model, method, safeguarded, updates)
    by_covariances = has_covariance_form(model) and not safeguarded
    system, varies = None, any(f.takes_inputs or f.takes_past for f in callbacks(model.trans))
    if by_covariances and smoothing and not varies:
        first = jax.tree.map(lambda leaf: leaf[0], Row(steps.data, steps.past))
        system = tuple(problem.parts(first).trans._compact(problem.size)[:2])

    def advance(before: _Carry, row: Row) -> tuple[_Carry, Outcome]:
        outcome = problem.step(step, before.law, row, smoothing)
        after, outcome = _account(problem, before, outcome, row)
        backward = outcome.backward._replace(system=None) if system else outcome.backward
        predicted, filtered = (_kept(law, keep) for law in outcome[:2])
        laws = {"predicted": predicted, "filtered": filtered, "backward": backward}
        return after, outcome._replace(**lax.stop_gradient(laws) if frozen_laws else laws)

    def holds(last: _Carry) -> Array:
        is_large = by_covariances and problem.size > la.SMALL
        return last.certified & last.law.is_symmetric if is_large else last.certified

    law = CovarianceForm.of(start._moments) if by_covariances else RootForm(*start._moments)
    zero, watch = jnp.zeros((), problem.dtype), start_watch(problem, resumed)
    carry = _Carry(law, start._seen, zero, zero, watch, jnp.ones((), bool))
    may_be_dropped = not safeguarded and passes_differ(model, method)
    last, outcomes = _loop_for(problem, keep)(
        advance, carry, steps, holds if may_be_dropped else None
    )
    moments = Moments(*last.law[:3])
    if by_covariances:
        cov = la.without_negative_variances(moments.cov)
        moments = with_width(from_cov(moments.mean, cov)[0], start._moments.root.shape[1])
    state = replaced(start, _moments=moments, _past=past, _seen=last.seen, _diffuse=diffuse)
    narrow = is_narrow(problem, last.watch, state)
    return Run(
        last.total, outcomes, state, narrow, holds(last), steps.diffuse, problem.idle, system
    )


def _loop_for(problem: Problem, keep: Keep) -> Any:
    checkpoint = problem.method.checkpoint
    if checkpoint is None:
        # A gradient stores each step's covariance, and perhaps its root.
        stored = 2 * len(problem.series.y) * problem.size**2
        checkpoint = stored * problem.dtype.itemsize > _GRADIENT_BYTES
    return checkpointed_scan if checkpoint and keep == "terms" else replayed_scan
