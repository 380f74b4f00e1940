"""One step of the filter for any model: screen the data, predict, update, and account."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from bellmanjax._data.series import Series
from bellmanjax._model.callback import all_hold, bind
from bellmanjax._model.gaussian import Diffuse
from bellmanjax._model.model import Model
from bellmanjax._model.signal import Signal
from bellmanjax._model.traced_model import (
    TracedModel,
    initial_moments,
    step_of,
    trace_model,
    working_dtype,
)
from bellmanjax._model.transition import General
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, with_width
from bellmanjax._step import covariance, general, general_matching, linear
from bellmanjax._step.method import Method
from bellmanjax._step.objective import Evidence
from bellmanjax._step.outcome import Outcome
from bellmanjax._step.state import (
    FilterState,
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

    def counted(self) -> Bool[Array, " n"]:
        """Which steps the likelihood counts: the observed ones after the burn-in."""
        present = self.present()
        return present & (jnp.cumsum(present) > self.burn_in) if self.burn_in else present

    def pasts(self) -> Float[Array, "n lags *p"]:
        """The past observations that each step sees."""
        return jax.lax.scan(lambda p, y: (remember(p, y), p), self.start._past, self.series.y)[1]

    def parts(self, row: Series, past: Array) -> tuple[Signal, Any, Evidence]:
        """The observation density, the transition and the usable part of y at one step."""
        safe = jax.tree.map(
            lambda value, other: jnp.where(jnp.isnan(value), other, value), row, self.stand_ins
        )
        # Missing inputs are filled for the density, whose term is dropped, but not the transition.
        obs = bind(self.model.obs, context_of(self.model, safe.inputs, past), self.dtype)
        trans = bind(self.model.trans, context_of(self.model, row.inputs, past), self.dtype)
        obs.obs._check_parameters(row.y)
        usable = obs.obs._supports(row.y).reshape(row.y.shape) & ~lacks_inputs(row.inputs)
        return obs, trans, Evidence(jnp.where(usable, row.y, self.stand_ins.y), usable)

    def step(
        self, state: FilterState, row: Series, smoothing: bool = False
    ) -> tuple[FilterState, Outcome]:
        obs, trans, evidence = self.parts(row, state._past)
        engine: Any = covariance if isinstance(state._moments, covariance.Rootless) else linear
        if isinstance(trans, General):
            engine = general_matching if self.method._matches else general
        outcome = engine.step(
            obs, trans, state._moments, evidence, self.shape, self.method, smoothing
        )
        # That prediction is an integral of its own, which a likelihood should not have to take.
        predicted = state._moments if engine is general_matching else outcome.predicted
        present = ~jnp.isnan(row.y)
        bounded = jnp.all(jnp.isfinite(predicted.mean + la.diagonal(predicted.cov)))
        status = worst(
            (True, outcome.status),
            (~jnp.isfinite(outcome.term), Status.UNDEFINED),
            (~bounded, Status.NO_PREDICTION),
            (jnp.any(present & ~evidence.observed), Status.INVALID_OBSERVATION),
            (~(state._valid & all_hold(obs._checks())), Status.INVALID_MODEL),
            (jnp.any(present) & lacks_inputs(row.inputs), Status.INVALID_INPUTS),
        )
        term, seen = outcome.term, state._seen
        if self.burn_in:
            term = jnp.where(seen >= self.burn_in, term, 0)
            seen = jnp.minimum(seen + jnp.any(present).astype(seen.dtype), self.burn_in + 1)
        term = jnp.where(status >= jnp.int8(Status.UNDEFINED), jnp.nan, term)
        past = remember(state._past, jnp.where(evidence.observed, row.y, jnp.nan))
        following = FilterState(outcome.filtered, past, seen, state._valid, self.shape)
        return following, outcome._replace(term=term, status=status)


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
    inputs = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype if _is_float(leaf) else None), series.inputs
    )
    y, past = jnp.asarray(series.y, dtype).reshape(-1, *model.y_shape), blank_past(model)
    if state is None:
        moments, checks = initial_moments(model)
        seen, valid = jnp.int32(0), all_hold(checks)
    else:
        check_resumable(state, shape, past)
        moments = Moments(*(jnp.asarray(part, dtype) for part in state._moments))
        past, seen, valid = jnp.asarray(state._past, dtype), state._seen, state._valid
    # The Kalman update leaves a wider root, which the next prediction folds for free.
    moments = with_width(moments, size + (y[0].size if is_kalman(model, method) else 0))
    series, idle = Series(y, inputs), series.idle
    start = FilterState(moments, past, seen, valid, shape)
    by_default = size if isinstance(model.init, Diffuse) else 0
    burn_in = by_default if model.burn_in is None else model.burn_in
    return Problem(model, series, method, start, jax.tree.map(_stand_in, series), burn_in, idle)
