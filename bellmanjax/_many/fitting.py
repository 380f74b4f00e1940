"""The `fit_each` verb."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from bellmanjax._backend.caller import warn
from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._data.precision import (
    is_double,
    precise,
)
from bellmanjax._estimation.advice import advice_on_compiling
from bellmanjax._estimation.estimating import Estimate, Options
from bellmanjax._estimation.fitting import check_options
from bellmanjax._estimation.likelihood import Likelihood, Setup
from bellmanjax._estimation.progress import counting
from bellmanjax._estimation.refining import estimate_each
from bellmanjax._filtering.failures import check_precision
from bellmanjax._many.cohort import Many
from bellmanjax._many.fits import Fits
from bellmanjax._many.reading import Names, observations_in, read_members
from bellmanjax._many.starts import read_starts
from bellmanjax._step.method import DEFAULT, Method
from bellmanjax._tracing.snapshot import snapshot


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
    likelihood: Literal["filter", "laplace"] = "filter",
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
    members = read_members(table, names)
    with jax.debug_nans(False):
        template, starts = read_starts(build, start, members)
    cohort = Many([member.series for member in members.values() if not member.fault], starts)

    def search(objective: Likelihood) -> tuple[Estimate, np.ndarray, int]:
        for advice in advice_on_compiling(objective.build.shapes):
            warn(advice)
        for member in members.values():
            if not member.fault and objective.build.shapes.dtype == np.float32:
                with member.listening():
                    check_precision(objective.build.shapes, member.series)
        rows, options = np.arange(len(cohort.series)), Options.of(objective, optimizer, most)
        with counting(progress, len(rows)) as count_done, np.errstate(all="ignore"):
            found = estimate_each(cohort, objective, rows, None, options, count_done)
        return *found, options.budget

    functions = snapshot(build), None if log_prior is None else snapshot(log_prior)
    setup = Setup(template, method, likelihood, covariance, False)
    names = names if by is not None else names._replace(inputs=None)
    return Fits(members, names, cohort, functions, setup, search)._reported()
