"""The `Filter` that carries one Gaussian, as the paper's does, and its check of a diffuse start."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from bellmanjax._filtering.forwards import Keep, Run, has_no_doubt
from bellmanjax._filtering.loop import Loop
from bellmanjax._filtering.rows import Rows, all_rows, until_last_observation
from bellmanjax._filtering.smoother import Smoothed, run_backwards
from bellmanjax._model.callback import callbacks, replaced
from bellmanjax._model.gaussian import Diffuse, diffuse_elements
from bellmanjax._model.transition import General, System
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, from_cov, with_width
from bellmanjax._step.covariance import CovarianceForm
from bellmanjax._step.law import Law, RootForm
from bellmanjax._step.linear import LinearStep
from bellmanjax._step.method import Method
from bellmanjax._step.outcome import Diagnostics, Status, Step
from bellmanjax._step.problem import Problem, Row
from bellmanjax._step.state import FilterState
from bellmanjax._step.tilting import Line
from bellmanjax._step.update import OnSignal

# A gradient that would store more than this takes checkpoints: replaying beats filling memory.
_GRADIENT_BYTES = 2**28


class StartCheck(NamedTuple):
    """Each step's evidence on whether a finite diffuse start is diffuse at the data's scale.

    It says whether the start biases the first estimate, and whether the data outweigh the start.
    """

    biases: Bool[Array, "*n"]
    outweighed: Bool[Array, "*n"]


def is_narrow(
    problem: Problem, watch: StartCheck | None, last: FilterState
) -> Bool[Array, ""] | None:
    """Whether the diffuse start was too narrow for the data. None if there is none to check."""
    is_over = last._seen > problem.burn_in
    narrow = watch and jnp.any(watch.biases) | (~jnp.any(watch.outweighed) & is_over)
    if (first := problem.start._diffuse) is None or last._diffuse is None:
        return narrow  # type: ignore[return-value]
    misfits = last._diffuse.misfits & ~first.misfits
    return misfits if narrow is None else jnp.where(first.is_left, misfits, narrow)


def check_start(
    problem: Problem, row: Row, filtered: Law, status: Int[Array, ""]
) -> StartCheck | None:
    is_first_run = not problem.is_resumed and row.site is None
    if row.seen is None or not (is_first_run and isinstance(problem.model.init, Diffuse)):
        return None
    width = la.diagonal(problem.start._moments.cov)
    diffuse = diffuse_elements(problem.start._moments)
    share = filtered.variances / width
    # The start biases the estimate by about sqrt(share * distance) standard deviations.
    distance = (filtered.mean - problem.start._moments.mean) ** 2 / width
    burning_in = row.seen[0] < problem.burn_in
    settling = burning_in & (row.seen[1] == problem.burn_in)
    biases = settling & jnp.any(diffuse & (share * distance > 0.01))
    # Data that outweigh the start by more than the dtype can hold make the first updates skip.
    swamped = burning_in & (status == Status.SKIPPED)
    return StartCheck(biases, swamped | jnp.any(diffuse & (share < 0.01)))


class GaussianPath(NamedTuple):
    """What is kept of each step. A `system` that never changes is held once, not in `backward`."""

    predicted: tuple[Array, Array] | None
    filtered: tuple[Array, Array] | None
    backward: Any
    watch: StartCheck | None = None
    system: System | None = None


@dataclasses.dataclass(frozen=True)
class GaussianFilter:
    """A `Filter`. Only `plan` makes one.

    Attributes:
        method: The method that it serves, with its order settled.
        law: The form in which the Gaussian is carried.
        recursion: One step of Table 2 or Table 3.
        line: Its rule for integrals along a line, which the whole path uses too.
        is_kalman: Whether its update is Kalman's.
        integrates_transition: Whether a prediction is an integral of its own. A likelihood then
            stops at the last observation, since such predictions can diverge without data.
        may_skip: Whether a likelihood still stands after an update was skipped.
        may_be_dropped: Whether another filter takes over if this one has no certificate.
        first_try: A filter that differs in its searches alone, and runs first in the same loop.
        blocks_from: From this length on, blocks of the series run side by side.
        stops_early_from: From this length on, the steps after the first doubt are skipped.
    """

    method: Method
    law: type[RootForm] | type[CovarianceForm]
    recursion: Step
    line: Line
    is_kalman: bool
    integrates_transition: bool
    may_skip: bool
    may_be_dropped: bool = False
    first_try: "GaussianFilter | None" = None
    blocks_from: int | None = None
    stops_early_from: int | None = None

    @property
    def is_exact(self) -> bool:
        return self.is_kalman

    def over_sites(self) -> "GaussianFilter":
        """The same filter with each row's site in place of its density."""
        return dataclasses.replace(self, recursion=LinearStep(OnSignal(None)))

    def rows(self, problem: Problem, keep: Keep) -> Rows:
        rows = all_rows(problem, self.is_kalman, keep.backward)
        stops = self.integrates_transition and not keep.trailing
        return until_last_observation(problem, rows) if stops else rows

    def init(self, problem: Problem) -> Law:
        if self.law is CovarianceForm:
            return CovarianceForm.of(problem.start._moments)
        # Some updates add columns to the root, which the next prediction removes at no cost.
        is_linear, columns = not isinstance(problem.model.trans, General), problem.series.y[0].size
        is_wider = self.is_kalman or (is_linear and problem.size > columns)
        return RootForm(*with_width(problem.start._moments, problem.size + is_wider * columns))

    def _has_fixed_system(self, problem: Problem, keep: Keep) -> bool:
        varies = any(f.takes_inputs or f.takes_past for f in callbacks(problem.model.trans))
        return self.law is CovarianceForm and keep.backward and not varies

    def step(
        self, problem: Problem, keep: Keep, carry: Law, row: Row
    ) -> tuple[Law, Diagnostics, GaussianPath]:
        parts, unexposed = problem.screen(row)
        parts = parts.suited_to(carry.mean, carry.variances)
        (predicted, filtered, backward), found = self.recursion(carry, parts, keep.backward)

        checked = carry if self.integrates_transition else predicted
        exists = jnp.all(jnp.isfinite(checked.mean + checked.variances))
        if isinstance(parts.trans, General):
            trans, a_prev = lax.stop_gradient((parts.trans, carry.mean))
            exists &= trans._holds(a_prev.reshape(problem.shape))
        found = found.flagged((~exists, Status.NO_PREDICTION))
        found = problem.with_faults(found, row, parts, unexposed)
        if not self.may_skip:
            is_skipped = found.status == jnp.int8(Status.SKIPPED)
            found = found._replace(term=jnp.where(is_skipped, jnp.nan, found.term))

        if self._has_fixed_system(problem, keep):
            backward = backward._replace(system=None)
        path = GaussianPath(_kept(predicted, keep), _kept(filtered, keep), backward)
        path = path if keep.derivatives == "all" else lax.stop_gradient(path)
        path = path._replace(watch=check_start(problem, row, filtered, found.status))
        if isinstance(filtered, CovarianceForm):
            return filtered._replace(source=None), found, path
        # Derivatives pass through the covariance, since a singular root has none.
        return filtered._replace(root=lax.stop_gradient(filtered.root)), found, path

    def certify(self, last: Law, status: Int[Array, " n"]) -> Bool[Array, ""]:
        if isinstance(last, CovarianceForm) and len(last.mean) > la.SMALL:
            return has_no_doubt(status) & last.is_symmetric
        return has_no_doubt(status)

    def finish(self, problem: Problem, keep: Keep, last: Any, run: Run) -> Run:
        moments, system = Moments(*last[:3]), None
        if self.law is CovarianceForm:
            moments = from_cov(moments.mean, la.without_negative_variances(moments.cov))[0]
        if self._has_fixed_system(problem, keep):
            first = Row(jax.tree.map(lambda leaf: leaf[0], problem.series), problem.start._past)
            system = problem.parts(first).trans._compact(problem.size)
        state = replaced(run.state, _moments=with_width(moments, problem.size))
        narrow = is_narrow(problem, run.path.watch, state)
        return run._replace(
            path=run.path._replace(watch=None, system=system), state=state, narrow=narrow
        )

    def backward(self, run: Run) -> Smoothed:
        return run_backwards(run)

    def loop(self, problem: Problem, keep: Keep) -> Loop:
        length, checkpoint = len(problem.series.y), self.method.checkpoint
        if keep.derivatives == "forwards":
            return Loop(self, "nothing")
        if checkpoint is None and problem.size > 1:
            # A gradient stores each step's covariance, and perhaps its root.
            checkpoint = 2 * length * problem.size**2 * problem.dtype.itemsize > _GRADIENT_BYTES
        if checkpoint and keep.laws == "none":
            return Loop(self, "checkpoints", self.may_be_dropped)
        in_blocks, stops_early = (
            least is not None and length >= least
            for least in (self.blocks_from, self.stops_early_from)
        )
        agree = _agree if in_blocks else None
        return Loop(self, "path", self.may_be_dropped, self.first_try, agree, stops_early)


def _kept(law: Law, keep: Keep) -> tuple[Array, Array] | None:
    if keep.laws == "none":
        return None
    cov = law.variances if keep.laws == "variances" else la.symmetrize(law.cov)
    return law.mean, la.without_negative_variances(cov) if isinstance(law, CovarianceForm) else cov


def _agree(one: RootForm, other: RootForm) -> Bool[Array, ""]:
    """Whether two laws agree, in float64 to 1e-11 standard deviations: each block's error."""
    eps = la.epsilon(one.mean)
    (a, P), (b, V) = ((law.mean[0], law.cov[0, 0]) for law in (one, other))
    is_near = ((a - b) ** 2 <= eps**1.4 * P + (4 * eps * a) ** 2) & (jnp.abs(P - V) <= eps**0.7 * P)
    return is_near | (jnp.isnan(a + P) & jnp.isnan(b + V))
