"""The verbs that run the filter: `filter`, `smooth`, `log_likelihood` and `update`."""

from typing import Any

import jax
from jaxtyping import Array, Float, Int

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.memory import check_room
from bellmanjax._data.labels import attach
from bellmanjax._data.padding import padded, unpadded
from bellmanjax._data.series import Series, read_series, read_step
from bellmanjax._filtering.failures import report
from bellmanjax._filtering.forwards import (
    Form,
    Keep,
    in_quickest_form,
    run_forwards,
    suits_covariances,
)
from bellmanjax._filtering.results import FilterResult, SmoothResult, UpdateResult
from bellmanjax._filtering.smoother import is_random_walk, never_pinned, smoothed_laws
from bellmanjax._model.callback import replaced
from bellmanjax._model.gaussian import as_gaussian
from bellmanjax._model.model import Model, check_model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import TimeInvariant
from bellmanjax._step.method import DEFAULT, Method, check_method
from bellmanjax._step.state import FilterState, check_state
from bellmanjax._step.step import Problem, pose, trace_for
from bellmanjax._tracing.compiled import compiled


def check_arguments(model: Any, method: Any, state: Any = None) -> None:
    check_model(model)
    check_method(method)
    check_state(state)


def check_path_fits(problem: Problem, matrices: int) -> None:
    length, size = len(problem.series.y), problem.size
    check_room(
        length * size**2 * matrices,
        problem.dtype,
        f"the covariances of {size} states over {length:,} steps",
        "Pass variances_only=True to bj.filter or bj.smooth, use bj.log_likelihood or bj.update, "
        "which keep no path, or filter in pieces with bj.filter(..., state=previous.state).",
    )


def check_smoothable(model: Model | TracedModel) -> None:
    if isinstance(model.trans, TimeInvariant):
        raise ValueError(
            "TimeInvariant is a filtering rule, not a law for the states, so it has no smoother, "
            "paths or forecasts. Use bj.LinearGaussian."
        )


@compiled
def _filter(
    model: TracedModel,
    series: Series,
    state: FilterState | None,
    *,
    method: Method,
    keep: Keep,
    smoothing: bool,
    form: Form,
) -> tuple[dict[str, Any], Float[Array, ""], FilterState, Array | None]:
    """The result's fields over time, its two others, and whether the start is too narrow."""
    problem = pose(model, series, method, state)
    if keep in ("laws", "kernels"):
        check_path_fits(problem, 5 if smoothing else 2)
    if keep == "corrections" and not (form == "covariances" and suits_covariances(problem)):
        keep = "variances"
    if keep == "corrections" and problem.start._vague is not None:
        keep = "variances"
    traced = problem.with_origins() if smoothing else problem
    run = run_forwards(traced, keep=keep, resumed=state is not None, form=form)
    found, last = run.outcomes, run.state
    unknown = found.unknown or (None, None)
    steps = {
        "predicted": as_gaussian(found.predicted, problem.shape, unknown[0]),
        "filtered": as_gaussian(found.filtered, problem.shape, unknown[1]),
    }
    if smoothing:
        laws = smoothed_laws(problem, run, form)
        steps["smoothed"] = as_gaussian(laws, problem.shape, never_pinned(problem, last))
        last = replaced(last, _vague=last._vague and last._vague.without_origins())
    others = {"status": found.status, "iterations": found.iterations}
    others["log_likelihood_terms"] = found.term
    return steps | others, run.log_likelihood, last, run.narrow


def _run(
    model: Model,
    y: Any,
    inputs: Any,
    method: Method,
    state: FilterState | None,
    variances_only: bool,
    smoothing: bool,
) -> Any:
    check_arguments(model, method, state)
    if smoothing:
        check_smoothable(model)
    series, labels = read_series(y, inputs, model, state)
    traced = trace_for(model, series, method, state)
    rows = padded(series, traced.size, traced, state)
    keep: Keep = "kernels" if smoothing else "laws"
    if variances_only and traced.shape:
        keep = "corrections" if smoothing and is_random_walk(traced) else "variances"
    options: Any = {"method": method, "keep": keep, "smoothing": smoothing}
    steps, total, last, narrow = in_quickest_form(
        lambda form: _filter(traced, rows, state, form=form, **options),
        lambda found: found[0]["status"],
        (traced, rows, state),
    )
    kind = SmoothResult if smoothing else FilterResult
    result = kind(**unpadded(steps, series), log_likelihood=total, state=last)
    report(result.status, narrow, traced, series, labels, method, state)
    return attach(result, labels)


def filter(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    method: Method = DEFAULT,
    state: FilterState | None = None,
    variances_only: bool = False,
) -> FilterResult:
    """Estimate the state at each step from the observations up to it.

    Args:
        model: The model.
        y: The observations, with time as the first axis and NaN where missing.
        inputs: A pytree of arrays over time. Functions that ask for it get each step's slice.
        method: How each update is computed.
        state: An earlier result's `.state`, to go on from there instead of from `init`.
        variances_only: Keep only the diagonal of each step's `cov`, so that a large state fits in
            memory. The result's `.state` stays whole.
    """
    return _run(model, y, inputs, method, state, variances_only, smoothing=False)


def smooth(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    method: Method = DEFAULT,
    state: FilterState | None = None,
    variances_only: bool = False,
) -> SmoothResult:
    """Filter, then estimate each state from all the observations. Arguments are as in `filter`."""
    return _run(model, y, inputs, method, state, variances_only, smoothing=True)


@compiled
def _log_likelihood(
    model: TracedModel, series: Series, *, method: Method, form: Form
) -> tuple[Float[Array, ""], Int[Array, " n"], Array | None]:
    run = run_forwards(pose(model, series, method), keep="terms", form=form)
    return run.log_likelihood, run.outcomes.status, run.narrow


def log_likelihood(
    model: Model, y: Any, *, inputs: Any = None, method: Method = DEFAULT
) -> Float[Array, ""]:
    """The pseudo log likelihood, without storing the path. Arguments are as in `filter`.

    It can be differentiated repeatedly, forward and reverse, also with respect to values that the
    model's functions close over.
    """
    check_arguments(model, method)
    series, labels = read_series(y, inputs, model)
    traced = trace_for(model, series, method)
    rows = padded(series, traced.size, traced)
    value, status, narrow = in_quickest_form(
        lambda form: _log_likelihood(traced, rows, method=method, form=form),
        lambda found: found[1],
        (traced, rows),
    )
    report(unpadded(status, series), narrow, traced, series, labels, method)
    return value


def _as_series(row: Series) -> Series:
    return jax.tree.map(lambda leaf: leaf[None], row)


@compiled
def _update(
    model: TracedModel, row: Series, state: FilterState | None, *, method: Method
) -> UpdateResult:
    problem = pose(model, _as_series(row), method, state)
    following, outcome = problem.step(problem.start, jax.tree.map(lambda x: x[0], problem.series))
    unknown = outcome.unknown.predicted if outcome.unknown else None
    laws = as_gaussian(outcome.predicted, problem.shape, unknown), following.filtered
    return UpdateResult(*laws, outcome.term, outcome.status, outcome.iterations, following)


def update(
    model: Model,
    state: FilterState | None,
    y_t: Any,
    *,
    inputs: Any = None,
    method: Method = DEFAULT,
) -> UpdateResult:
    """Filter one more observation, in constant time and memory.

    Args:
        model: The model.
        state: An earlier result's `.state`, or `None` to start from `init`.
        y_t: The observation, without a time axis. A row of a frame is matched by name and date.
        inputs: This step's inputs, without a time axis.
        method: How the update is computed.
    """
    check_arguments(model, method, state)
    row, labels = read_step(y_t, inputs, model, state)
    traced = trace_for(model, row, method, state, leading=0)
    result = _update(traced, row, state, method=method)
    if not is_traced(result.status) and result.status:
        report(result.status, None, traced, _as_series(row), labels, method, state)
    attach(result.state, labels)
    return result
