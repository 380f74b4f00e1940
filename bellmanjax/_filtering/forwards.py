"""The loop over time. It runs any `Filter`, and never looks into what that carries."""

import functools
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.cpu import any_of_many
from bellmanjax._backend.memory import check_room
from bellmanjax._filtering.loop import Loop
from bellmanjax._filtering.rows import Rows
from bellmanjax._model.callback import replaced
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.mode import solved
from bellmanjax._step.diffuse import DiffuseStep
from bellmanjax._step.method import Method
from bellmanjax._step.outcome import Diagnostics, Status
from bellmanjax._step.problem import Problem, Row
from bellmanjax._step.state import FilterState

Carry = TypeVar("Carry")


class Keep(NamedTuple):
    """What a caller needs of a run.

    Attributes:
        laws: How much of each step's predicted and filtered laws is kept.
        backward: Whether a smoother follows.
        derivatives: Whether all results have them; the likelihood alone, which is quicker to trace;
            or the likelihood in forward mode, which stores no path.
        trailing: Whether the missing rows after the last observation matter.
    """

    laws: Literal["none", "variances", "covariances"] = "covariances"
    backward: bool = False
    derivatives: Literal["all", "likelihood", "forwards"] = "all"
    trailing: bool = True


LAWS, SMOOTHING, LIKELIHOOD = Keep(), Keep(backward=True), Keep("none", trailing=False)


class Run(NamedTuple):
    """A pass forwards, with all that a smoother needs. Compilation drops whatever goes unused.

    Attributes:
        log_likelihood: The sum of the terms.
        steps: Each step's diagnostics.
        path: What the filter kept of each step.
        state: Where it stopped.
        certified: Whether the filter vouches for the run.
        diffuse: Each step of an exact diffuse start.
        idle: The rows that only pad the series.
        narrow: Whether a diffuse start was too narrow for the data.
    """

    log_likelihood: Float[Array, ""]
    steps: Diagnostics
    path: Any
    state: FilterState
    certified: Bool[Array, ""]
    diffuse: DiffuseStep | None
    idle: Bool[Array, " n"] | None
    narrow: Bool[Array, ""] | None = None


class Filter(Protocol[Carry]):
    """A recursion over a carry of its own. It is hashable, since it selects compiled code."""

    @property
    def method(self) -> Method:
        """The method that it serves, with its order settled."""

    def rows(self, problem: Problem, keep: Keep) -> Rows:
        """What the steps read, which needs no recursion."""

    def init(self, problem: Problem) -> Carry:
        """The carry before the first step."""

    def step(
        self, problem: Problem, keep: Keep, carry: Carry, row: Row
    ) -> tuple[Carry, Diagnostics, Any]:
        """The next carry, the step's diagnostics, and what is kept of it."""

    def certify(self, last: Carry, status: Int[Array, " n"]) -> Bool[Array, ""]:
        """Whether the run is right, so that no later filter of the plan need be tried."""

    def finish(self, problem: Problem, keep: Keep, last: Carry, run: Run) -> Run:
        """The run with the last carry in its state."""

    def backward(self, run: Run) -> Any:
        """Smooth a run that was made with `keep.backward`."""

    def loop(self, problem: Problem, keep: Keep) -> Loop:
        """How the steps are run and differentiated."""


def has_no_doubt(status: Int[Array, " n"]) -> Bool[Array, ""]:
    """Whether each step is OK or has invalid data or parameters, which no filter can mend."""
    return ~any_of_many((status > 0) & (status < jnp.int8(Status.PARTLY_MISSING)))


def check_path_fits(problem: Problem, matrices: int) -> None:
    length, size = len(problem.series.y), problem.size
    check_room(
        length * size**2 * matrices,
        problem.dtype,
        f"the covariances of {size} states over {length:,} steps",
        "Pass variances_only=True to bj.filter or bj.smooth, use bj.log_likelihood or bj.update, "
        "which keep no path, or filter in pieces with bj.filter(..., state=previous.state).",
    )


def _counted(found: Diagnostics, row: Row, burn_in: int) -> Diagnostics:
    """Leave the burn-in and the padding out of the likelihood."""
    # The status is marked as `solved`, so that a gradient need not work it out again.
    term, status, iterations, omitted, counted = found._replace(status=solved(found.status))
    if row.seen is not None:
        is_over = row.seen[0] >= burn_in
        omitted += jnp.where(is_over, 0, term)
        term, counted = jnp.where(is_over, term, 0), counted & is_over
    if row.idle is not None:
        term, omitted, status = (jnp.where(row.idle, 0, x) for x in (term, omitted, status))
        counted &= ~row.idle
    return Diagnostics(term, status, iterations, omitted, counted)


def run_forwards(
    filter: Filter[Any], problem: Problem, keep: Keep = LAWS, rows: Rows | None = None
) -> Run:
    """Run the steps in turn: step 7 of the paper's tables. `rows` may be given, as with sites."""
    rows = filter.rows(problem, keep) if rows is None else rows

    def advance(filter: Filter[Any], before: Any, row: Row) -> tuple[Any, Any]:
        after, found, kept = filter.step(problem, keep, before, row)
        # A step that only pads the series runs like any other, and is then discarded.
        after = after if row.idle is None else la.select(row.idle, before, after)
        return after, (_counted(found, row, problem.burn_in), kept)

    last, (steps, path), certified = filter.loop(problem, keep).run(
        lambda filter: functools.partial(advance, filter),
        filter.init(problem),
        rows.steps,
        lambda last, outputs: filter.certify(last, outputs[0].status),
    )
    terms = jnp.where(steps.status >= jnp.int8(Status.UNDEFINED), jnp.nan, steps.term)
    left = {"_past": rows.past, "_seen": rows.seen, "_diffuse": rows.diffuse}
    state = replaced(problem.start, method=filter.method, **left)
    own = steps._replace(term=terms), path, state, certified, rows.steps.diffuse, problem.idle
    return filter.finish(problem, keep, last, Run(jnp.sum(terms), *own))
