"""The verbs that run the filter: `filter`, `smooth`, `log_likelihood` and `update`."""

# Evaluating the annotations of inner functions would take a twentieth of a short call.
from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._data.labels import attach
from bellmanjax._data.padding import padded, unpadded
from bellmanjax._data.precision import (
    follows_y,
    holds_doubles,
    is_double,
    precise,
)
from bellmanjax._data.series import Series, read_series, read_step
from bellmanjax._filtering.failures import report
from bellmanjax._filtering.forward_mode import Found, in_cheaper_mode, suits_forward_mode
from bellmanjax._filtering.forwards import (
    LAWS,
    LIKELIHOOD,
    Filter,
    Keep,
    Run,
    check_path_fits,
    run_forwards,
)
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.plan import first_certified, functions_for, plan, settled
from bellmanjax._filtering.regimes import RegimePath
from bellmanjax._filtering.results import FilterResult, RegimeChances, SmoothResult, UpdateResult
from bellmanjax._filtering.signals import Source
from bellmanjax._filtering.smoother import Smoothed, is_random_walk, smooth_in_segments
from bellmanjax._model.callback import replaced
from bellmanjax._model.gaussian import as_gaussian, may_be_exact, with_flat
from bellmanjax._model.model import Model, check_model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import TimeInvariant
from bellmanjax._step.covariance import CovarianceForm
from bellmanjax._step.method import DEFAULT, Method, check_method
from bellmanjax._step.outcome import Status
from bellmanjax._step.problem import set_up, trace_for
from bellmanjax._step.state import FilterState, check_state
from bellmanjax._tracing.compiled import compiled
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.snapshot import is_sealed, trace_settings


def check_arguments(model: Any, method: Any, state: Any = None) -> None:
    check_model(model)
    check_method(method)
    check_state(state)


def method_for(model: Any, method: Method | None, state: Any) -> Method:
    """Check all three arguments, and return the method: the one named, or else the state's own."""
    check_arguments(model, DEFAULT if method is None else method, state)
    return method or (DEFAULT if state is None else state.method)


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
    filter: Filter[Any],
    keep: Keep = LAWS,
) -> Run:
    """One compiled run of one filter over the series."""
    problem = set_up(model, series, state)
    if keep.laws == "covariances":
        check_path_fits(problem, 5 if keep.backward else 2)
    return run_forwards(filter, problem, keep)


@compiled
def _smoothed_variances(
    model: TracedModel, series: Series, state: FilterState | None, *, filter: Filter[Any]
) -> Smoothed:
    return smooth_in_segments(filter, set_up(model, series, state))


def _with_smoother(xp: Any, status: Array, smoothed: Any, filtered_cov: Array) -> Array:
    """The filter's statuses, and a flag where an unflagged run's smoothed law is out of bounds."""
    own, filtered = (
        xp.diagonal(cov, axis1=1, axis2=2) if cov.ndim == 3 else cov
        for cov in (smoothed[1], filtered_cov)
    )
    # Later data can widen a state, but not by twelve orders.
    most = xp.where(filtered.max() > 0, 1e12 * filtered.max(), np.inf)
    is_sound = (xp.isfinite(smoothed[0]) & (abs(own) <= most)).all(axis=1) | status.any()
    return xp.where(is_sound, status, np.int8(Status.NOT_CONVERGED))


def result_of(run: Run, smoothed: Smoothed | None, series: Series) -> Any:
    """The public result of a run, without padding. The caller fills in `safeguarded`."""
    flat = (run.diffuse.predicted, run.diffuse.filtered) if run.diffuse else (None, None)
    laws = {"predicted": (*run.path.predicted, flat[0]), "filtered": (*run.path.filtered, flat[1])}
    laws |= {} if smoothed is None else {"smoothed": smoothed[:3]}
    steps: dict[str, Any] = {"status": run.steps.status, "iterations": run.steps.iterations}
    if smoothed is not None:
        steps["status"] = on_host(
            _with_smoother, run.steps.status, smoothed[:2], laws["filtered"][1]
        )
    if isinstance(run.path, RegimePath) and run.path.each:
        before, after = (law.chances for law in run.path.each)
        steps["regimes"] = RegimeChances(before, after, getattr(smoothed, "chances", None))
    steps["log_likelihood_terms"], rows = run.steps.term, slice(-len(series.y), None)
    flat, steps = unpadded(({name: law[2] for name, law in laws.items()}, steps), series)
    shape = run.state._shape
    steps |= {name: as_gaussian(law[:2], shape, flat[name], rows) for name, law in laws.items()}
    kind: Any = FilterResult if smoothed is None else SmoothResult
    return kind(**steps, log_likelihood=run.log_likelihood, state=run.state, safeguarded=None)


def filter_silently(model: TracedModel, series: Series, method: Method) -> FilterResult:
    """`filter` without its report of failures, for a caller that has a better answer beside it."""
    rows = padded(series, model.size, model)

    def run_by(filter: GaussianFilter) -> tuple[FilterResult, Bool[Array, ""]]:
        run = forwards(model, rows, None, filter=filter, keep=LAWS)
        return result_of(run, None, series), run.certified

    result, safeguarded = first_certified(plan(model, method), run_by)
    return replaced(result, safeguarded=safeguarded)


def _run(
    model: Model,
    y: Any,
    inputs: Any,
    method: Method | None,
    state: FilterState | None,
    variances_only: bool,
    smoothing: bool,
) -> Any:
    """The body of `filter` and `smooth`: read the data, try the plan's filters, report failures."""
    method = method_for(model, method, state)
    if smoothing:
        check_smoothable(model)
    series, labels = read_series(y, inputs, model, state)
    traced = trace_for(model, series, state, functions_for(method))
    rows = padded(series, traced.size, traced, state)
    is_whole = not (variances_only and traced.shape)
    # A large random walk, seen through few elements, has a smoother in O(m²).
    is_walk = not is_whole and is_random_walk(traced) and not may_be_exact(traced.init)
    is_walk = is_walk and traced.size >= 4 * max(series.y[0].size, traced.obs._size(traced.shape))

    def run_by(filter: GaussianFilter) -> tuple[Any, Bool[Array, ""]]:
        at_once = is_whole or bool(traced.regimes) or (is_walk and filter.law is CovarianceForm)
        at_once &= smoothing
        keep = Keep("covariances" if is_whole else "variances", at_once)
        run = forwards(traced, rows, state, filter=filter, keep=keep)
        smoothed, certified = None, run.certified
        if at_once:
            smoothed = filter.backward(run)
        elif smoothing:
            smoothed = _smoothed_variances(traced, rows, state, filter=filter)
        if smoothed is not None:
            certified = on_host(lambda _, a, b: a & b, certified, smoothed.certified)
        result = result_of(run, smoothed, series)
        return (result, [getattr(result, name)._flat for name in laws], run.narrow), certified

    laws = ["predicted", "filtered", "smoothed"][: 2 + smoothing]
    (result, flats, narrow), safeguarded = first_certified(plan(traced, method), run_by)
    for name, flat in zip(laws, flats, strict=True):
        with_flat(getattr(result, name), flat)
    report(result.status, narrow, traced, series, labels, result.method, state)
    # Labels are attached last and outside the pytree, so that dates never cause a compilation.
    return attach(
        replaced(result, safeguarded=safeguarded, _source=Source(model, series, state)), labels
    )


@follows_y
def filter(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    method: Method | None = None,
    state: FilterState | None = None,
    variances_only: bool = False,
) -> FilterResult:
    """Estimate the state at each step from the observations up to it.

    Args:
        model: The model.
        y: The observations, with time as the first axis and NaN where missing.
        inputs: A pytree of arrays over time. Functions that ask for it get each step's slice.
        method: How each update is computed. By default the `state`'s method, or else `Method()`.
        state: An earlier result's `.state`, to go on from there instead of from `init`.
        variances_only: Keep only the diagonal of each step's `cov`, so that a large state fits in
            memory. The result's `.state` stays whole.
    """
    return _run(model, y, inputs, method, state, variances_only, smoothing=False)


@follows_y
def smooth(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    method: Method | None = None,
    state: FilterState | None = None,
    variances_only: bool = False,
) -> SmoothResult:
    """Filter, then estimate each state from all the observations. Arguments are as in `filter`."""
    return _run(model, y, inputs, method, state, variances_only, smoothing=True)


@compiled
def _log_likelihood(
    model: TracedModel, series: Series, *, filter: GaussianFilter, forward_mode: bool = False
) -> Found:
    """The log likelihood, whether it stands, and the statuses with the flag for a narrow start."""
    keep = LIKELIHOOD._replace(derivatives="forwards") if forward_mode else LIKELIHOOD
    run = run_forwards(filter, set_up(model, series), keep)
    is_used = run.certified | (not filter.may_be_dropped)
    return run.log_likelihood, is_used, (run.steps.status, run.narrow)


@follows_y
def log_likelihood(
    model: Model, y: Any, *, inputs: Any = None, method: Method = DEFAULT
) -> Float[Array, ""]:
    """The log likelihood, without storing the path. Arguments are as in `filter`.

    It can be differentiated repeatedly, forward and reverse, also with respect to values that the
    model's functions close over.
    """
    check_arguments(model, method)
    series, labels = read_series(y, inputs, model)
    traced = trace_for(model, series, uses=functions_for(method))
    rows = padded(series, traced.size, traced)

    def run_by(filter: GaussianFilter) -> tuple[Any, Bool[Array, ""]]:
        run: Any = functools.partial(_log_likelihood, filter=filter)
        if suits_forward_mode(traced, method) and is_traced(traced):
            run = functools.partial(in_cheaper_mode, run)
        value, certified, notes = run(traced, rows)
        return (value, *notes), certified

    (value, status, narrow), _ = first_certified(plan(traced, method), run_by)
    if not is_traced(status):
        codes = np.asarray(status)[-len(series.y) :]
        report(codes, narrow, traced, series, labels, settled(traced, method))
    return value


def _as_series(row: Series) -> Series:
    return jax.tree.map(lambda leaf: leaf[None], row)


@compiled
def _update(
    model: TracedModel, row: Series, state: FilterState | None, *, filter: Filter[Any]
) -> tuple[UpdateResult, Bool[Array, ""]]:
    series = _as_series(row)
    run = run_forwards(filter, set_up(model, series, state))
    whole = result_of(run, None, series)
    step = (
        whole.predicted,
        whole.filtered,
        whole.log_likelihood_terms,
        whole.status,
        whole.iterations,
    )
    step, regimes = jax.tree.map(lambda leaf: leaf[0], (step, whole.regimes))
    return UpdateResult(*step, run.state, None, regimes), run.certified  # type: ignore[arg-type,call-arg]


@functools.lru_cache(maxsize=8)
def _plans(model: Keyed, *use: Any) -> list[Any]:
    """A cell for the traced model and its plan. They would take half the time of an update."""
    return []


def _prepared(
    model: Model, row: Series, state: FilterState | None, method: Method
) -> tuple[TracedModel, tuple[Any, ...]]:
    leaves, tree = jax.tree.flatten((row, state and state._moments.mean))
    types = ((x.shape, x.dtype) for x in leaves)
    cell = (
        []
        if is_staged(leaves, model)
        else _plans(Keyed(model), method, tree, trace_settings(), *types)
    )
    if cell:
        return cell[0]
    traced = trace_for(model, row, state, functions_for(method), leading=0)
    found = traced, plan(traced, method)
    if is_sealed(model):
        cell.append(found)
    return found


@precise(
    lambda given: holds_doubles(given["state"]) if given["state"] else is_double([given["y_t"]])
)
def update(
    model: Model,
    state: FilterState | None,
    y_t: Any,
    *,
    inputs: Any = None,
    method: Method | None = None,
) -> UpdateResult:
    """Filter one more observation, in constant time and memory.

    Args:
        model: The model.
        state: An earlier result's `.state`, or `None` to start from `init`.
        y_t: The observation, without a time axis. A row of a frame is matched by name and date.
        inputs: This step's inputs, without a time axis.
        method: As in `filter`.
    """
    method = method_for(model, method, state)
    row, labels = read_step(y_t, inputs, model, state)
    traced, filters = _prepared(model, row, state, method)
    result, safeguarded = first_certified(
        filters, lambda one: _update(traced, row, state, filter=one)
    )
    if not is_traced(result.status) and np.asarray(result.status):
        report(result.status, None, traced, _as_series(row), labels, result.method, state)
    attach(result.state, labels)
    return replaced(result, safeguarded=safeguarded)
