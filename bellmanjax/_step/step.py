"""One step of the filter for any model: screen the data, predict, update, and account."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from bellmanjax._data.series import Series
from bellmanjax._model.callback import all_hold, bind, is_callback, replaced
from bellmanjax._model.density import snapped
from bellmanjax._model.gaussian import Diffuse, may_be_exact
from bellmanjax._model.model import Model
from bellmanjax._model.signal import Signal
from bellmanjax._model.traced_model import (
    TracedModel,
    flat_elements,
    initial_moments,
    step_of,
    trace_model,
    working_dtype,
)
from bellmanjax._model.transition import General, Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import with_width
from bellmanjax._numerics.vague import faintest
from bellmanjax._step import covariance, general, general_matching, linear, pinning
from bellmanjax._step.method import Method
from bellmanjax._step.objective import Evidence
from bellmanjax._step.outcome import Outcome
from bellmanjax._step.reduction import narrowed
from bellmanjax._step.state import (
    FilterState,
    Vague,
    blank_past,
    check_resumable,
    context_of,
    remember,
)
from bellmanjax._step.status import Status, worst


def _is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def _stand_in(values: Array) -> Array:
    """For each column, a value that occurs in the data and so is safe to evaluate."""
    if not _is_float(values):
        return values[0]
    columns = jnp.max(jnp.where(jnp.isfinite(values), values, -jnp.inf), axis=0)
    columns = jnp.where(jnp.isfinite(columns), columns, jnp.max(columns))
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(columns), columns, 1))


def lacks_inputs(inputs: PyTree[Array]) -> Array:
    flags = [jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(inputs) if _is_float(leaf)]
    return jnp.any(jnp.array(flags, dtype=bool))


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model and its data, with shapes and precision settled, while tracing."""

    model: TracedModel
    series: Series
    method: Method
    start: FilterState
    stand_ins: Series
    burn_in: int
    idle: Bool[Array, " n"] | None
    # Under an exact diffuse start, loadings below these pin nothing down.
    floor: Float[Array, " m"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.start._shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> Any:
        return self.series.y.dtype

    def frozen(self) -> "Problem":
        """The same, with no derivatives."""
        arrays = {name: getattr(self, name) for name in ("model", "series", "start", "stand_ins")}
        return dataclasses.replace(self, **jax.lax.stop_gradient(arrays))

    def present(self) -> Bool[Array, " n"]:
        y = self.series.y
        return jnp.any(~jnp.isnan(y).reshape(len(y), -1), axis=1)

    def with_origins(self) -> "Problem":
        """The same, whose run also tells what became of each flat direction of the start."""
        vague = self.start._vague and self.start._vague.with_origins()
        return dataclasses.replace(self, start=replaced(self.start, _vague=vague))

    def pasts(self) -> Float[Array, "n lags *p"]:
        """The past observations that each step sees."""
        return jax.lax.scan(lambda p, y: (remember(p, y), p), self.start._past, self.series.y)[1]

    def parts(self, row: Series, past: Array) -> tuple[Signal, Any, Evidence]:
        """The observation density, the transition and the usable part of y at one step."""
        return self.screen(row, past)[:3]

    def screen(self, row: Series, past: Array) -> tuple[Signal, Any, Evidence, Bool[Array, "*p"]]:
        """The `parts`, and which elements of y have no exposure."""
        safe = jax.tree.map(
            lambda value, other: jnp.where(jnp.isnan(value), other, value), row, self.stand_ins
        )
        # Missing inputs are filled for the density, whose term is dropped, but not the transition.
        obs = bind(self.model.obs, context_of(self.model, safe.inputs, past), self.dtype)
        trans = bind(self.model.trans, context_of(self.model, row.inputs, past), self.dtype)
        obs.obs._check_parameters(row.y)
        obs, unexposed = obs._exposed(row.y.shape)
        usable = obs.obs._supports(row.y).reshape(row.y.shape) & ~(
            lacks_inputs(row.inputs) | unexposed
        )
        return obs, trans, Evidence(jnp.where(usable, row.y, self.stand_ins.y), usable), unexposed

    def step(
        self, state: FilterState, row: Series, smoothing: bool = False
    ) -> tuple[FilterState, Outcome]:
        obs, trans, evidence, unexposed = self.screen(row, state._past)
        engine: Any = covariance if isinstance(state._moments, covariance.Rootless) else linear
        if isinstance(trans, General):
            engine = general_matching if self.method._matches else general
        arguments = (obs, trans, state._moments, evidence, self.shape, self.method, smoothing)
        vague, counts = state._vague, evidence.observed
        if vague is None:
            outcome = engine.step(*arguments)
        else:
            assert self.floor is not None
            seen_by, mean = narrowed(obs, evidence.y, self.shape), state._moments.mean
            exact = is_kalman(self.model, self.method)
            sight = pinning.look(
                seen_by, trans, vague, evidence, mean.reshape(self.shape), self.floor, exact
            )
            outcome = engine.step(*arguments, sight)._replace(unknown=sight.unknown)
            vague, counts = sight.after, counts & ~sight.pins_y
        # That prediction is an integral of its own, which a likelihood should not have to take.
        predicted = state._moments if engine is general_matching else outcome.predicted
        # Without exposure a count of zero says nothing.
        present = ~jnp.isnan(row.y) & ~(unexposed & (row.y == 0))
        bounded = jnp.all(jnp.isfinite(predicted.mean + predicted.variances))
        status = worst(
            (True, outcome.status),
            (~jnp.isfinite(outcome.term), Status.UNDEFINED),
            (~bounded, Status.NO_PREDICTION),
            (jnp.any(present & ~evidence.observed), Status.INVALID_OBSERVATION),
            (~(state._valid & all_hold(obs._checks())), Status.INVALID_MODEL),
            (jnp.any(present) & lacks_inputs(row.inputs), Status.INVALID_INPUTS),
        )
        term, seen, counted = outcome.term, state._seen, jnp.any(counts)
        omitted = jnp.asarray(outcome.omitted, term.dtype)
        if self.burn_in:
            is_over = seen >= self.burn_in
            omitted += jnp.where(is_over, 0, term)
            term, counted = jnp.where(is_over, term, 0), counted & is_over
            seen = jnp.minimum(seen + jnp.any(present).astype(seen.dtype), self.burn_in + 1)
        term = jnp.where(status >= jnp.int8(Status.UNDEFINED), jnp.nan, term)
        past = remember(state._past, jnp.where(evidence.observed, row.y, jnp.nan))
        following = FilterState(outcome.filtered, past, seen, state._valid, self.shape, vague)
        return following, outcome._replace(
            term=term, status=status, omitted=omitted, counted=counted
        )


def is_kalman(model: TracedModel, method: Method) -> bool:
    """Whether the filter is the Kalman filter, and so exact."""
    return not isinstance(model.trans, General) and linear.has_closed_form(model.obs.obs, method)


def trace_for(
    model: Model,
    series: Series,
    method: Method,
    state: FilterState | None = None,
    uses: tuple[str, ...] = (),
    key: PRNGKeyArray | None = None,
    leading: int = 1,
) -> TracedModel:
    """The model as a verb compiles it. `uses` names the optional functions that the verb calls.

    The data have `leading` axes before those of one step.
    """
    dtype, needs = working_dtype(model, series, state), {"log_obs", *method._uses, *uses}
    return trace_model(
        model, series.y.shape[leading:], step_of(series.inputs, dtype, leading), dtype, needs, key
    )


def pose(
    model: TracedModel, series: Series, method: Method, state: FilterState | None = None
) -> Problem:
    dtype, shape, size = model.dtype, model.shape, model.size
    inputs = _as_floats(series.inputs, dtype)
    y, past = jnp.asarray(series.y, dtype).reshape(-1, *model.y_shape), blank_past(model)
    if (discrete := model.obs.obs._discrete) is not False:
        y = jnp.where(jnp.broadcast_to(discrete, y.shape), snapped(y), y)
    init, burn_in = model.init, model.burn_in
    vague: Vague | None = None
    if burn_in is None:
        burn_in = size if isinstance(init, Diffuse) and not init._is_exact else 0
    if state is None:
        moments, checks = initial_moments(model)
        seen, valid = jnp.int32(0), all_hold(checks)
        if may_be_exact(init):
            flat = flat_elements(model).astype(dtype)
            vague = Vague.of(la.densify(flat), 0 * flat, jnp.zeros((), bool))
            if model.burn_in is None:
                seen = jnp.where(jnp.any(flat), jnp.int32(burn_in), seen)
    else:
        check_resumable(state, shape, past)
        moments, past, vague = _as_floats((state._moments, state._past, state._vague), dtype)
        seen, valid = state._seen, state._valid
    if vague is not None and not isinstance(model.trans, Linear):
        valid, vague = valid & ~vague.is_left, None
    # These updates leave a wider root, which the next prediction folds for free.
    is_wider = is_kalman(model, method) or (vague is not None and size > y[0].size)
    moments = with_width(moments, size + is_wider * y[0].size)
    series, idle = Series(y, inputs), series.idle
    start = FilterState(moments, past, seen, valid, shape, vague)
    problem = Problem(model, series, method, start, jax.tree.map(_stand_in, series), burn_in, idle)
    return problem if vague is None else dataclasses.replace(problem, floor=_floor(problem))


def _as_floats(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if _is_float(leaf) else None), tree)


def _floor(problem: Problem) -> Float[Array, " m"]:
    """A regressor that is next to nothing beside its later values is taken for rounding error."""
    zeros = jnp.zeros(problem.size, problem.dtype)
    if not is_callback(problem.model.obs.Z):
        return zeros
    frozen = problem.frozen()

    def widen(largest: Array, row: Series) -> tuple[Array, None]:
        loadings = frozen.parts(row, frozen.start._past)[0]._linear_form(problem.shape)[1]
        sizes = jnp.where(jnp.isfinite(loadings), jnp.abs(loadings), 0)
        return jnp.maximum(largest, jnp.max(sizes, axis=0)), None

    return faintest(zeros) * jax.lax.scan(widen, zeros, frozen.series)[0]
