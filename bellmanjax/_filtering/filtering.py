"""The verbs that run the filter: `filter`, `smooth`, `log_likelihood` and `update`."""

# To work out the annotations of an inner function would take a twentieth of a short call.
from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.labels import attach
from bellmanjax._data.padding import padded, unpadded
from bellmanjax._data.series import Series, read_series, read_step
from bellmanjax._filtering.failures import report
from bellmanjax._filtering.forward_mode import Found, in_cheaper_mode, suits_forward_mode
from bellmanjax._filtering.forwards import Keep, Run, check_path_fits, run_forwards
from bellmanjax._filtering.passes import Pass, by_either_pass, passes_differ, share_a_loop
from bellmanjax._filtering.results import FilterResult, SmoothResult, UpdateResult
from bellmanjax._filtering.smoother import (
    Smoothed,
    is_random_walk,
    run_backwards,
    smooth_in_blocks,
)
from bellmanjax._model.callback import replaced
from bellmanjax._model.gaussian import as_gaussian, may_be_exact, with_flat
from bellmanjax._model.model import Model, check_model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import TimeInvariant
from bellmanjax._step.method import DEFAULT, Method, check_method
from bellmanjax._step.state import FilterState, check_state
from bellmanjax._step.step import set_up, trace_for
from bellmanjax._tracing.compiled import compiled


def check_arguments(model: Any, method: Any, state: Any = None) -> None:
    check_model(model)
    check_method(method)
    check_state(state)


def check_smoothable(model: Model | TracedModel) -> None:
    if isinstance(model.trans, TimeInvariant):
        raise ValueError(
            "TimeInvariant is a filtering rule, not a law for the states, so it has no smoother, "
            "paths or forecasts. Use bj.LinearGaussian."
        )


@compiled
def forwards(
    model: TracedModel,
    series: Series,
    state: FilterState | None,
    *,
    method: Method,
    safeguarded: Pass,
    keep: Keep = "laws",
    smoothing: bool = False,
) -> Run:
    problem = set_up(model, series, method, state)
    if keep == "laws":
        check_path_fits(problem, 5 if smoothing else 2)
    options: Any = {"keep": keep, "smoothing": smoothing, "resumed": state is not None}
    return run_forwards(problem, safeguarded, **options)


@compiled
def _smoothed_variances(
    model: TracedModel,
    series: Series,
    state: FilterState | None,
    *,
    method: Method,
    safeguarded: bool,
) -> Smoothed:
    return smooth_in_blocks(set_up(model, series, method, state), safeguarded)


def result_of(run: Run, smoothed: Smoothed | None, series: Series) -> Any:
    """The result for the rows of `series`. It does not say yet which pass made it."""
    found, unknown = (
        run.outcomes,
        (run.diffuse.predicted, run.diffuse.filtered) if run.diffuse else (None, None),
    )
    laws = {"predicted": (*found.predicted, unknown[0]), "filtered": (*found.filtered, unknown[1])}
    laws |= {} if smoothed is None else {"smoothed": smoothed[:3]}
    steps = {"status": found.status, "iterations": found.iterations}
    laws, steps = unpadded((laws, steps | {"log_likelihood_terms": found.term}), series)
    steps |= {name: as_gaussian(law[:2], run.state._shape, law[2]) for name, law in laws.items()}
    kind: Any = FilterResult if smoothed is None else SmoothResult
    return kind(**steps, log_likelihood=run.log_likelihood, state=run.state, safeguarded=None)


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
    keep: Keep = "variances" if variances_only and traced.shape else "laws"
    # A large random walk, seen through few elements, has a smoother in O(m²).
    is_walk = keep == "variances" and is_random_walk(traced) and not may_be_exact(traced.init)
    is_walk = is_walk and traced.size >= 4 * max(series.y[0].size, traced.obs._size(traced.shape))

    def run_pass(safeguarded: Pass) -> tuple[Any, Bool[Array, ""]]:
        options: Any = {"method": method, "safeguarded": safeguarded}
        at_once = smoothing and (keep == "laws" or (is_walk and not safeguarded))
        run = forwards(traced, rows, state, keep=keep, smoothing=at_once, **options)
        smoothed, certified = None, run.certified
        if smoothing:
            found = (
                run_backwards(run)
                if at_once
                else _smoothed_variances(traced, rows, state, **options)
            )
            smoothed, certified = found, on_host(lambda _, a, b: a & b, certified, found.certified)
        result = result_of(run, smoothed, series)
        return (result, [getattr(result, name)._flat for name in laws], run.narrow), certified

    laws = ["predicted", "filtered", "smoothed"][: 2 + smoothing]
    passes = passes_differ(traced, method), share_a_loop(traced, method)
    (result, flats, narrow), safeguarded = by_either_pass(run_pass, *passes)
    for name, flat in zip(laws, flats, strict=True):
        with_flat(getattr(result, name), flat)
    report(result.status, narrow, traced, series, labels, method, state)
    return attach(replaced(result, safeguarded=safeguarded), labels)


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
    model: TracedModel,
    series: Series,
    *,
    method: Method,
    safeguarded: Pass,
    forward_mode: bool = False,
) -> Found:
    problem = set_up(model, series, method)
    run = run_forwards(problem, safeguarded, keep="terms", forward_mode=forward_mode)
    return run.log_likelihood, run.certified | bool(safeguarded), (run.outcomes.status, run.narrow)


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

    def run_pass(safeguarded: Pass) -> tuple[Any, Bool[Array, ""]]:
        run: Any = functools.partial(_log_likelihood, method=method, safeguarded=safeguarded)
        if suits_forward_mode(traced, method) and is_traced(traced):
            run = functools.partial(in_cheaper_mode, run)
        value, certified, notes = run(traced, rows)
        return (value, *notes), certified

    passes = passes_differ(traced, method), share_a_loop(traced, method)
    (value, status, narrow), _ = by_either_pass(run_pass, *passes)
    if not is_traced(status):
        report(np.asarray(status)[-len(series.y) :], narrow, traced, series, labels, method)
    return value


def _as_series(row: Series) -> Series:
    return jax.tree.map(lambda leaf: leaf[None], row)


@compiled
def _update(
    model: TracedModel, row: Series, state: FilterState | None, *, method: Method, safeguarded: bool
) -> tuple[UpdateResult, Bool[Array, ""]]:
    series = _as_series(row)
    run = run_forwards(set_up(model, series, method, state), safeguarded, resumed=True)
    whole = result_of(run, None, series)
    step = (
        whole.predicted,
        whole.filtered,
        whole.log_likelihood_terms,
        whole.status,
        whole.iterations,
    )
    step = jax.tree.map(lambda leaf: leaf[0], step)
    return UpdateResult(*step, run.state, None), run.certified  # type: ignore[arg-type,call-arg]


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
    result, safeguarded = by_either_pass(
        lambda safeguarded: _update(traced, row, state, method=method, safeguarded=safeguarded),
        passes_differ(traced, method),
    )
    if not is_traced(result.status) and result.status:
        report(result.status, None, traced, _as_series(row), labels, method, state)
    attach(result.state, labels)
    return replaced(result, safeguarded=safeguarded)
