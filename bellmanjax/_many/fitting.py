"""The `fit_each` verb, and the starting values of its series."""

import collections
import contextlib
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from bellmanjax._backend.caller import warn
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._backend.progress import counting
from bellmanjax._backend.stacks import stacked, take
from bellmanjax._data.precision import (
    is_double,
    precise,
)
from bellmanjax._data.series import Series
from bellmanjax._estimation.advice import advice_on_compiling
from bellmanjax._estimation.constraints import Start
from bellmanjax._estimation.estimating import Options
from bellmanjax._estimation.fitting import check_options
from bellmanjax._estimation.likelihood import Likelihood, Setup
from bellmanjax._estimation.refining import Estimates, estimate_each
from bellmanjax._estimation.start import Template, Unbuilt, read_start, split_start
from bellmanjax._filtering.failures import check_precision
from bellmanjax._many.cohort import Many
from bellmanjax._many.fits import Fits
from bellmanjax._many.reading import (
    Member,
    Names,
    form_of,
    keep_alike,
    observations_in,
    read_members,
)
from bellmanjax._many.verdicts import listed
from bellmanjax._step.method import DEFAULT, Method
from bellmanjax._tracing.devices import map_on_all_devices
from bellmanjax._tracing.snapshot import Snapshot, snapshot

# From `_MANY` series of one length on, compiling a model's guess of its start is quicker than
# calling it for each. That is done for the `_MOST_LENGTHS` commonest lengths.
_MANY, _MOST_LENGTHS = 200, 3


def _guess(given: Snapshot, series: Series) -> list[Start]:
    build, start = given.function()
    return split_start(read_start(build, start, series))[1]


def _guessed_together(build: Any, start: Any, sound: list[Member]) -> dict[int, Any]:
    """The template and the starts, by index in `sound`, of the series guessed in one program."""
    found: dict[int, Any] = {}
    lengths = np.array([len(member.series.y) for member in sound])
    for length, count in collections.Counter(lengths).most_common(_MOST_LENGTHS):
        rows = np.flatnonzero(lengths == length)
        # A user's guess need not be traceable. On any error each series is tried alone later.
        with contextlib.suppress(Exception):
            if count >= _MANY:
                template = split_start(read_start(build, start, sound[rows[0]].series))[0]
                series = stacked([sound[j].series for j in rows])
                starts = map_on_all_devices(_guess, snapshot((build, start)), series, among=count)
                found |= {int(j): (template, take(starts, k)) for k, j in enumerate(rows)}
    return found


def read_starts(build: Any, start: Any, members: dict[Any, Member]) -> tuple[Template, list[Start]]:
    """The template, and the starting values of the series that are still sound, stacked."""
    sound = [member for member in members.values() if not member.fault]
    if not sound:
        faults = {key: member.fault for key, member in members.items()}
        raise ValueError(f"No series can be read.{listed(faults)}")
    alone = lambda member: split_start(read_start(build, start, member.series))  # noqa: E731
    if not hasattr(build, "start"):
        template, starts = alone(sound[0])
        return template, take(stacked([starts]), np.zeros(len(sound), int))
    found = _guessed_together(build, start, sound)
    for j in set(range(len(sound))) - set(found):
        with sound[j].listening():
            found[j] = alone(sound[j])
    if not found:
        # An error in every series is no fault of the data, so this call raises it.
        alone(sound[0])
    forms = [(template, form_of(starts)) for template, starts in found.values()]
    keep_alike([sound[j] for j in found], forms, "Its parameters differ from the other series'.")
    kept = [found[j] for j in sorted(found) if not sound[j].fault]
    return kept[0][0], stacked([starts for _, starts in kept])


@precise(lambda given: is_double(observations_in(given["table"], given.get("y"))))
def fit_each(
    build: Any,
    table: Any,
    start: dict[str, Any] | None = None,
    *,
    by: Any = None,
    time: Any = None,
    y: Any = None,
    inputs: Any = None,
    optimizer: Any = "bfgs",
    method: Method = DEFAULT,
    likelihood: Literal["filter", "laplace", "particles"] = "filter",
    key: PRNGKeyArray | None = None,
    covariance: Literal["hessian", "sandwich"] | None = "hessian",
    log_prior: Callable[..., Any] | None = None,
    max_evaluations: int | None = None,
    progress: bool | None = None,
) -> Fits:
    """`fit` each of many series by itself, on all devices.

    A bad series stops no other, and one `ConvergenceWarning` sums up all that have a problem.

    Args:
        build: As in `fit`.
        table: A long pandas or polars table, with a row for each series and time, in any order.
            Or a list of series, or an array with the series along its first axis. Their keys are
            0, 1, ..., and they take no `by`, `time` or `y`.
        start: As in `fit`, for all series. A ready-made model completes it for each.
        by: The column that names the series. A list of columns makes the keys tuples.
        time: The column of dates or numbers.
        y: The column of observations, or a list of columns.
        inputs: For a table, a column's name, a list of names for a matrix, or a dict of either.
            Otherwise an item for each series.
        optimizer: As in `fit`.
        method: As in `fit`.
        likelihood: As in `fit`.
        key: As in `fit`.
        covariance: As in `fit`.
        log_prior: As in `fit`.
        max_evaluations: As in `fit`, for each series.
        progress: Whether to show a progress bar. By default a long job does, in a terminal or a
            notebook.
    """
    most = check_options(optimizer, method, likelihood, covariance, log_prior, max_evaluations)
    if is_staged():
        raise TypeError("fit_each cannot run under jit. Use jax.vmap or bj.batch of bj.fit there.")
    names = Names(by, time, y, inputs)
    model = Unbuilt(build, start)
    members = read_members(table, names, model)
    with jax.debug_nans(False):
        template, starts = read_starts(build, start, members)
    cohort = Many([member.series for member in members.values() if not member.fault], starts)

    def search(objective: Likelihood) -> tuple[Estimates, int]:
        for advice in advice_on_compiling(objective.build.shapes):
            warn(advice)
        for member in members.values():
            if not member.fault and objective.build.shapes.dtype == np.float32:
                with member.listening():
                    check_precision(objective.build.shapes, member.series)
        rows, options = np.arange(len(cohort.series)), Options.of(objective, optimizer, most)
        options = options.exactly(objective, key, likelihood == "particles")
        with counting(progress, len(rows)) as count_done, np.errstate(all="ignore"):
            found = estimate_each(cohort, objective, rows, None, options, count_done)
        return found, options.budget

    functions = snapshot(build), None if log_prior is None else snapshot(log_prior)
    setup = Setup.of(template, method, likelihood, covariance, False)
    names = names if by is not None else names._replace(inputs=None)
    return Fits(members, names, cohort, functions, setup, search)._reported()
