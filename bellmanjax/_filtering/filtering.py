"""The verbs that run the filter: `filter`, `smooth`, `log_likelihood` and `update`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.cpu import SMALL
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.memory import check_room
from bellmanjax._data.arrays import as_floats
from bellmanjax._data.labels import attach, check_continues
from bellmanjax._data.padding import padded, unpadded
from bellmanjax._data.series import Series, read_inputs, read_series
from bellmanjax._filtering.diffuse import start_watch, watch_step
from bellmanjax._filtering.failures import report
from bellmanjax._filtering.loop import checkpointed_scan, lean_scan, scan
from bellmanjax._filtering.results import FilterResult, SmoothResult, UpdateResult
from bellmanjax._filtering.smoother import smooth_backwards
from bellmanjax._model.gaussian import as_gaussian
from bellmanjax._model.model import Model, check_model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import General, TimeInvariant
from bellmanjax._numerics import linalg as la
from bellmanjax._step.method import DEFAULT, Method, check_method
from bellmanjax._step.outcome import Outcome
from bellmanjax._step.state import FilterState, check_state
from bellmanjax._step.step import Problem, pose, trace_for
from bellmanjax._tracing.compiled import compiled

# Reverse mode keeps about this many m by m matrices for each step.
_MATRICES_PER_STEP = 20
_GRADIENT_BYTES = 2**30


class Pass(NamedTuple):
    """A run forwards. Compilation drops whichever of the stacked `outcomes` go unused."""

    log_likelihood: Float[Array, ""]
    outcomes: Outcome
    state: FilterState
    narrow: Bool[Array, ""] | None


def _rows(problem: Problem, keep: str) -> tuple[Series, Bool[Array, " n"] | None]:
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


def run_forwards(
    problem: Problem, *, keep: str = "path", resumed: bool = False, checkpoint: bool = False
) -> Pass:
    """`keep` is "terms", "path", or "kernels" for the smoother as well."""

    def body(carry: tuple[Any, ...], item: tuple[Series, Any]) -> tuple[tuple[Any, ...], Outcome]:
        (state, total, lost, watch), (row, idle) = carry, item
        following, outcome = problem.step(state, row, smoothing=keep == "kernels")
        if idle is not None:
            following = la.select(idle, state, following)
            term, status = (jnp.where(idle, 0, x) for x in (outcome.term, outcome.status))
            outcome = outcome._replace(term=term, status=status)
        if keep == "terms":
            outcome = outcome._replace(predicted=None, filtered=None)  # type: ignore[arg-type]
        added = outcome.term - lost
        if problem.dtype == jnp.float32:
            # Kahan's sum: a long series would otherwise lose most of float32's digits.
            lost = jax.lax.stop_gradient(((total + added) - total) - added)
        watch = watch_step(problem, watch, state, following, outcome.status)
        return (following, total + added, lost, watch), outcome

    zero = jnp.zeros((), problem.dtype)
    carry = (problem.start, zero, zero, start_watch(problem, resumed))
    # For small matrices, recomputing a step is faster than storing its hundreds of intermediates.
    is_lean = 1 < problem.size <= SMALL or (problem.method._matches and problem.size == 1)
    loop = checkpointed_scan if checkpoint else lean_scan if is_lean else scan
    (state, total, _, watch), outcomes = loop(body, carry, _rows(problem, keep))
    return Pass(total, outcomes, state, watch and watch.is_narrow(problem, state))


def run_likelihood(model: TracedModel, series: Series, method: Method) -> Pass:
    problem = pose(model, series, method)
    stored = len(series.y) * _MATRICES_PER_STEP * problem.size**2 * problem.dtype.itemsize
    checkpoint = stored > _GRADIENT_BYTES if method.checkpoint is None else method.checkpoint
    return run_forwards(problem, keep="terms", checkpoint=checkpoint)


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
        "Use bj.log_likelihood or bj.update, which keep no path, or filter the series in pieces "
        "with bj.filter(..., state=previous.state).",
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
    smoothing: bool,
) -> tuple[dict[str, Any], Float[Array, ""], FilterState, Array | None]:
    """The result's fields over time, its two others, and whether the start is too narrow."""
    problem = pose(model, series, method, state)
    check_path_fits(problem, 5 if smoothing else 2)
    run = run_forwards(problem, keep="kernels" if smoothing else "path", resumed=state is not None)
    predicted, filtered, terms, status, iterations, kernels = run.outcomes
    laws: dict[str, Any] = {"predicted": predicted, "filtered": filtered}
    if kernels is not None:
        laws["smoothed"], _ = smooth_backwards(run.state._moments[:2], kernels)
    steps = {name: as_gaussian(law, problem.shape) for name, law in laws.items()}
    others = {"log_likelihood_terms": terms, "status": status, "iterations": iterations}
    return steps | others, run.log_likelihood, run.state, run.narrow


def _run(
    model: Model, y: Any, inputs: Any, method: Method, state: FilterState | None, smoothing: bool
) -> Any:
    check_arguments(model, method, state)
    if smoothing:
        check_smoothable(model)
    series, labels = read_series(y, inputs)
    check_continues(None if state is None else state._labels, labels)
    traced = trace_for(model, series, method, state)
    rows = padded(series, traced.size, traced, state)
    steps, total, last, narrow = _filter(traced, rows, state, method=method, smoothing=smoothing)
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
) -> FilterResult:
    """Estimate the state at each step from the observations up to it.

    Args:
        model: The model.
        y: The observations, with time as the first axis and NaN where missing.
        inputs: A pytree of arrays over time. Functions that ask for it get each step's slice.
        method: How each update is computed.
        state: An earlier result's `.state`, to go on from there instead of from `init`.
    """
    return _run(model, y, inputs, method, state, smoothing=False)


def smooth(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    method: Method = DEFAULT,
    state: FilterState | None = None,
) -> SmoothResult:
    """Filter, then estimate each state from all the observations. Arguments are as in `filter`."""
    return _run(model, y, inputs, method, state, smoothing=True)


@compiled
def _log_likelihood(
    model: TracedModel, series: Series, *, method: Method
) -> tuple[Float[Array, ""], Int[Array, " n"], Array | None]:
    run = run_likelihood(model, series, method)
    return run.log_likelihood, run.outcomes.status, run.narrow


def log_likelihood(
    model: Model, y: Any, *, inputs: Any = None, method: Method = DEFAULT
) -> Float[Array, ""]:
    """The pseudo log likelihood, without storing the path. Arguments are as in `filter`.

    It can be differentiated repeatedly, forward and reverse, also with respect to values that the
    model's functions close over.
    """
    check_arguments(model, method)
    series, labels = read_series(y, inputs)
    traced = trace_for(model, series, method)
    value, status, narrow = _log_likelihood(
        traced, padded(series, traced.size, traced), method=method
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
    laws = as_gaussian(outcome.predicted, problem.shape), following.filtered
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
        y_t: The observation, without a time axis.
        inputs: This step's inputs, without a time axis.
        method: How the update is computed.
    """
    check_arguments(model, method, state)
    row = Series(as_floats(y_t, "y"), read_inputs(inputs, None))
    traced = trace_for(model, row, method, state, leading=0)
    result = _update(traced, row, state, method=method)
    if not is_traced(result.status) and result.status:
        report(result.status, None, traced, _as_series(row), None, method, state)
    if state is not None and state._labels is not None and state._labels.step is not None:
        attach(result.state, state._labels.following(1))
    return result
