"""The step run forwards over a series, by either pass."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.memory import check_room
from bellmanjax._filtering.blocks import SHORTEST, SHORTEST_OTHERWISE
from bellmanjax._filtering.loop import checkpointed_scan, plain_scan, replayed_scan
from bellmanjax._filtering.narrow import is_narrow, watch_step
from bellmanjax._filtering.passes import Pass, certifies, has_covariance_form, passes_differ
from bellmanjax._filtering.rows import Rows, all_rows
from bellmanjax._model.callback import callbacks, replaced
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import General, System
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.moments import Moments, from_cov, with_width
from bellmanjax._step.covariance import CovarianceForm
from bellmanjax._step.diffuse import DiffuseStep
from bellmanjax._step.law import Law, RootForm
from bellmanjax._step.method import Method
from bellmanjax._step.outcome import Outcome
from bellmanjax._step.state import FilterState
from bellmanjax._step.status import Status
from bellmanjax._step.step import Needs, Problem, Row, choose_step

# What a run keeps of each step's laws: nothing, the means and variances, or the covariances too.
Keep = Literal["terms", "variances", "laws"]

# Beyond this, to run each step again is quicker than to fill fresh memory.
_GRADIENT_BYTES = 2**28


class Run(NamedTuple):
    """A pass forwards, with all that a smoother needs. Compilation drops whatever goes unused."""

    log_likelihood: Float[Array, ""]
    outcomes: Outcome
    state: FilterState
    narrow: Bool[Array, ""] | None
    certified: Bool[Array, ""]
    diffuse: DiffuseStep | None
    idle: Bool[Array, " n"] | None
    # What `outcomes.backward` leaves out because it never changes.
    system: System | None


def check_path_fits(problem: Problem, matrices: int) -> None:
    length, size = len(problem.series.y), problem.size
    check_room(
        length * size**2 * matrices,
        problem.dtype,
        f"the covariances of {size} states over {length:,} steps",
        "Pass variances_only=True to bj.filter or bj.smooth, use bj.log_likelihood or bj.update, "
        "which keep no path, or filter in pieces with bj.filter(..., state=previous.state).",
    )


def stops_with_data(model: TracedModel, method: Method) -> bool:
    """Whether a likelihood skips missing rows at the end, where matched moments can run away."""
    return method._matches and isinstance(model.trans, General)


def _kept(law: Law, keep: Keep) -> tuple[Array, Array] | None:
    if keep == "terms":
        return None
    cov = law.variances if keep == "variances" else la.symmetrize(law.cov)
    return law.mean, la.without_negative_variances(cov) if isinstance(law, CovarianceForm) else cov


def _account(before: Any, outcome: Outcome, row: Row, burn_in: int) -> tuple[Any, Outcome]:
    """Apply the burn-in and the padding to a step. Also gives the law to carry on."""
    law, term, status, omitted, counted = *outcome[1:4], outcome.omitted, outcome.counted
    if row.seen is not None:
        is_over = row.seen[0] >= burn_in
        omitted += jnp.where(is_over, 0, term)
        term, counted = jnp.where(is_over, term, 0), counted & is_over
    status = solved(status)
    if isinstance(law, CovarianceForm):
        law = law._replace(source=None)
    if row.idle is not None:
        law, counted = la.select(row.idle, before, law), counted & ~row.idle
        term, omitted, status = (jnp.where(row.idle, 0, x) for x in (term, omitted, status))
    if isinstance(law, RootForm):
        law = law._replace(root=lax.stop_gradient(law.root))
    return law, outcome._replace(term=term, omitted=omitted, status=status, counted=counted)


def run_forwards(
    problem: Problem,
    safeguarded: Pass,
    *,
    keep: Keep = "laws",
    smoothing: bool = False,
    resumed: bool = False,
    needs: Needs = "updates",
    frozen_laws: bool = False,
    rows: Rows | None = None,
    in_fit: bool = False,
    forward_mode: bool = False,
) -> Run:
    """`rows` may be given, as with sites.

    `frozen_laws` come without derivatives, which saves tracing those. A run `in_fit` is a
    likelihood's whatever it keeps, and has derivatives even without a certificate. One in
    `forward_mode` stores nothing for them.
    """
    model, method, start = problem.model, problem.method, problem.start
    steps, past, seen, diffuse = all_rows(problem, smoothing) if rows is None else rows
    if (keep == "terms" or in_fit) and stops_with_data(model, method):
        times = jnp.arange(len(y := problem.series.y))
        ended = times > jnp.max(jnp.where(jnp.isnan(y).reshape(len(y), -1).all(1), -1, times))
        steps = steps._replace(idle=ended if steps.idle is None else steps.idle | ended)
    by_covariances = has_covariance_form(model) and not safeguarded
    system, varies = None, any(f.takes_inputs or f.takes_past for f in callbacks(model.trans))
    if by_covariances and smoothing and not varies:
        first = jax.tree.map(lambda leaf: leaf[0], Row(steps.data, steps.past))
        system = problem.parts(first).trans._compact(problem.size)

    def advance(safeguarded: bool, before: Law, row: Row) -> tuple[Law, Any]:
        step = choose_step(model, method, safeguarded, needs)
        outcome = problem.step(step, before, row, smoothing)
        after, outcome = _account(before, outcome, row, problem.burn_in)
        backward = outcome.backward._replace(system=None) if system else outcome.backward
        predicted, filtered = (_kept(law, keep) for law in outcome[:2])
        laws = {"predicted": predicted, "filtered": filtered, "backward": backward}
        watch = None if resumed else watch_step(problem, row, after, outcome.status)
        return after, (outcome._replace(**lax.stop_gradient(laws) if frozen_laws else laws), watch)

    def holds(last: Any, outputs: Any) -> Array:
        certified = certifies(outputs[0].status)
        return certified & last.is_symmetric if is_large else certified

    is_large = by_covariances and problem.size > la.SMALL
    law = CovarianceForm.of(start._moments) if by_covariances else RootForm(*start._moments)
    may_be_dropped = not safeguarded and passes_differ(model, method)
    is_used = holds if may_be_dropped and (not in_fit or safeguarded is None) else None
    runs_often = safeguarded is None and not in_fit
    loop: Any = plain_scan if forward_mode else _loop_for(problem, keep, may_be_dropped, runs_often)
    if safeguarded is None:
        loop = functools.partial(loop, fast=functools.partial(advance, False))
    body = functools.partial(advance, safeguarded is not False)
    last, outputs, certified = loop(body, law, steps, is_used)
    moments, (outcomes, watch) = Moments(*last[:3]), outputs
    if by_covariances:
        cov = la.without_negative_variances(moments.cov)
        moments = with_width(from_cov(moments.mean, cov)[0], start._moments.root.shape[1])
    state = replaced(start, _moments=moments, _past=past, _seen=seen, _diffuse=diffuse)
    verdicts = (
        is_narrow(problem, watch, state),
        holds(last, outputs) if certified is None else certified,
    )
    terms = jnp.where(outcomes.status >= jnp.int8(Status.UNDEFINED), jnp.nan, outcomes.term)
    total, outcomes = jnp.sum(terms), outcomes._replace(term=terms)
    return Run(total, outcomes, state, *verdicts, steps.diffuse, problem.idle, system)


def _loop_for(problem: Problem, keep: Keep, is_fast: bool, runs_often: bool) -> Any:
    checkpoint = problem.method.checkpoint
    if checkpoint is None and problem.size > 1:
        # A gradient stores each step's covariance, and perhaps its root.
        stored = 2 * len(problem.series.y) * problem.size**2
        checkpoint = stored * problem.dtype.itemsize > _GRADIENT_BYTES
    if checkpoint and keep == "terms":
        return checkpointed_scan
    # Their nodes fill the vector units, and in a long series some step is likely to be in doubt.
    if problem.method._matches:
        is_long = isinstance(problem.model.trans, General) and len(problem.series.y) >= SHORTEST
        return functools.partial(replayed_scan, stops_early=is_long)
    in_blocks = is_fast and problem.size == 1
    in_blocks &= len(problem.series.y) >= (SHORTEST if runs_often else SHORTEST_OTHERWISE)
    return functools.partial(replayed_scan, agree=_agree if in_blocks else None)


def _agree(one: RootForm, other: RootForm) -> Bool[Array, ""]:
    """To 1e-11 standard deviations in float64, which leaves room for each seam to add as much."""
    eps, (a, P), (b, V) = (
        la.epsilon(one.mean),
        *((law.mean[0], law.cov[0, 0]) for law in (one, other)),
    )
    is_near = ((a - b) ** 2 <= eps**1.4 * P + (4 * eps * a) ** 2) & (jnp.abs(P - V) <= eps**0.7 * P)
    return is_near | (jnp.isnan(a + P) & jnp.isnan(b + V))
