"""The step run forwards over a series, in the quickest form that keeps its digits."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.cpu import SMALL
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._data.series import Series
from bellmanjax._filtering.diffuse import is_narrow, start_watch, watch_step
from bellmanjax._filtering.loop import checkpointed_scan, lean_scan, scan
from bellmanjax._model.callback import replaced
from bellmanjax._model.transition import General, Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, with_width
from bellmanjax._step.covariance import Rootless
from bellmanjax._step.outcome import Outcome
from bellmanjax._step.reduction import narrowed
from bellmanjax._step.state import FilterState
from bellmanjax._step.status import IMPRECISE
from bellmanjax._step.step import Problem

Result = TypeVar("Result")
# How covariances are carried. "either" tries them without roots, and falls back in compiled code.
Form = Literal["roots", "covariances", "either"]
# "laws" have no roots, a "path" has them, and "kernels" adds what a smoother needs.
Keep = Literal["terms", "variances", "corrections", "laws", "path", "kernels"]

# Reverse mode keeps about this many m by m matrices for each step, with roots and without.
_MATRICES_PER_STEP = 20, 2
_GRADIENT_BYTES = 2**30
_LEAST_STATES, _STATES_PER_SIGNAL = 8, 4


class Pass(NamedTuple):
    """A run forwards. Compilation drops whichever of the stacked `outcomes` go unused."""

    log_likelihood: Float[Array, ""]
    outcomes: Outcome
    state: FilterState
    narrow: Bool[Array, ""] | None


def _rows(problem: Problem, keep: Keep) -> tuple[Series, Bool[Array, " n"] | None]:
    """What the loop reads, and at which steps it stands still."""
    series, idle = problem.series, problem.idle
    if idle is not None:
        # Padding repeats the first step, so its derivatives are finite wherever that step's are.
        first = jnp.maximum(jnp.arange(len(idle)), jnp.sum(idle))
        series = series._replace(y=series.y[first])
    if keep == "terms" and problem.method._matches and isinstance(problem.model.trans, General):
        # Matched moments can run away where a nonlinear state is long unobserved.
        ended = jnp.cumsum(problem.present()[::-1])[::-1] == 0
        idle = ended if idle is None else idle | ended
    return series, idle


def _kept(law: Any, keep: Keep) -> Any:
    if keep in ("path", "kernels"):
        return law
    cov = la.symmetrize(law.cov) if keep == "laws" else law.variances
    return None if keep == "terms" else Moments(law.mean, cov, None)  # type: ignore[arg-type]


def _loop_for(problem: Problem, keep: Keep) -> Callable[..., Any]:
    size, is_rootless = problem.size, isinstance(problem.start._moments, Rootless)
    stored = len(problem.series.y) * _MATRICES_PER_STEP[is_rootless] * size**2
    checkpoint = problem.method.checkpoint
    if checkpoint is None:
        checkpoint = stored * problem.dtype.itemsize > _GRADIENT_BYTES
    if checkpoint and keep == "terms":
        return checkpointed_scan
    # For a cheap step, recomputing is faster than storing its hundreds of intermediates.
    is_lean = is_rootless or 1 < size <= SMALL or (problem.method._matches and size == 1)
    return lean_scan if is_lean else scan


def _run(problem: Problem, keep: Keep, resumed: bool) -> Pass:
    def body(carry: tuple[Any, ...], item: tuple[Series, Any]) -> tuple[tuple[Any, ...], Outcome]:
        (state, total, lost, watch), (row, idle) = carry, item
        following, outcome = problem.step(state, row, keep in ("kernels", "corrections"))
        if idle is not None:
            following = la.select(idle, state, following)
            term, status = (jnp.where(idle, 0, x) for x in (outcome.term, outcome.status))
            outcome = outcome._replace(term=term, status=status, counted=outcome.counted & ~idle)
        predicted, filtered = (_kept(law, keep) for law in outcome[:2])
        outcome = outcome._replace(predicted=predicted, filtered=filtered)
        added = outcome.term - lost
        if problem.dtype == jnp.float32:
            # Kahan's sum: a long series would otherwise lose most of float32's digits.
            lost = jax.lax.stop_gradient(((total + added) - total) - added)
        watch = watch_step(problem, watch, state, following, outcome.status)
        return (following, total + added, lost, watch), outcome

    zero = jnp.zeros((), problem.dtype)
    carry = (problem.start, zero, zero, start_watch(problem, resumed))
    (state, total, _, watch), outcomes = _loop_for(problem, keep)(body, carry, _rows(problem, keep))
    return Pass(total, outcomes, state, is_narrow(problem, watch, state))


def suits_covariances(problem: Problem) -> bool:
    if not isinstance(problem.model.trans, Linear) or problem.size < _LEAST_STATES:
        return False
    row = jax.tree.map(lambda leaf: leaf[0], problem.series)
    obs, _, evidence = problem.parts(row, problem.start._past)
    signal = narrowed(obs, evidence.y, problem.shape)._shape(problem.shape)
    return math.prod(signal) * _STATES_PER_SIGNAL <= problem.size


def _run_without_roots(problem: Problem, keep: Keep, resumed: bool) -> Pass:
    moments = problem.start._moments
    start = replaced(problem.start, _moments=Rootless.of(moments))
    run = _run(dataclasses.replace(problem, start=start), keep, resumed)
    last: Any = run.state._moments
    status = jnp.where(last.is_sound, run.outcomes.status, jnp.int8(IMPRECISE))
    state = replaced(run.state, _moments=with_width(last.with_root(), moments.root.shape[1]))
    return run._replace(outcomes=run.outcomes._replace(status=status), state=state)


def run_forwards(
    problem: Problem, *, keep: Keep = "path", resumed: bool = False, form: Form = "roots"
) -> Pass:
    if form == "roots" or keep in ("path", "kernels") or not suits_covariances(problem):
        return _run(problem, keep, resumed)
    run = _run_without_roots(problem, keep, resumed)
    if form == "covariances":
        return run
    # The checkpoint keeps a gradient from reserving room for a run that is not made.
    careful = jax.checkpoint(lambda: _run(problem, keep, resumed))
    return la.rarely(jnp.any(run.outcomes.status == IMPRECISE), careful, run)


def in_quickest_form(
    run: Callable[[Form], Result], status_of: Callable[[Result], Array], *arguments: Any
) -> Result:
    """An ordinary call compiles the form with roots only once it needs it."""
    if is_staged(arguments):
        return run("either")
    result = run("covariances")
    return run("roots") if np.any(np.asarray(status_of(result)) == IMPRECISE) else result
