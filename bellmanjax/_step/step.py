"""A model set up for its data, and the step that is chosen for it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from bellmanjax._data.series import Series
from bellmanjax._model.callback import all_hold, bind, replaced
from bellmanjax._model.density import snapped
from bellmanjax._model.gaussian import Diffuse, may_be_exact
from bellmanjax._model.model import Model
from bellmanjax._model.nonlinear import ShockDriven
from bellmanjax._model.sde import SDE
from bellmanjax._model.traced_model import (
    TracedModel,
    flat_elements,
    initial_moments,
    step_of,
    trace_model,
    working_dtype,
)
from bellmanjax._model.transition import General, ImpliedLinear, Linear, Patterned
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import with_width
from bellmanjax._numerics.solver import LEAST_FOR_SHORTCUTS
from bellmanjax._step import (
    general,
    general_matching,
    linear,
    linearised,
    matching,
    mixture,
    scalar_mixture,
)
from bellmanjax._step.diffuse import DiffuseStep
from bellmanjax._step.law import Law
from bellmanjax._step.method import Method
from bellmanjax._step.objective import MaskedObservation
from bellmanjax._step.outcome import Outcome, Parts
from bellmanjax._step.state import (
    DiffusePart,
    FilterState,
    blank_past,
    check_resumable,
    context_of,
)
from bellmanjax._step.status import Status, worst
from bellmanjax._step.update import Site, StateUpdate, kalman, on_signal
from bellmanjax.families import Normal

# From the last law, one step's model and data, and whether a smoother follows.
Step = Callable[[Any, Parts, bool], Outcome]
# Predictions alone, updates too, or also kernels that lead to a general transition's `z`.
Needs = Literal["predictions", "updates", "shocks"]

# It only says where nodes go. Its curvature needs nothing of a density but the density.
_ROUGH = Method(information="newton", tol=0.01)


class Row(NamedTuple):
    """What is known of a step before the filter runs. An `idle` one only pads the series."""

    data: Series
    past: Float[Array, "..."]
    idle: Bool[Array, "*n"] | None = None
    diffuse: DiffuseStep | None = None
    site: Site | None = None
    # How many steps had an observation before and after this one, if the model has a burn-in.
    seen: tuple[Int[Array, "*n"], Int[Array, "*n"]] | None = None


def _is_normal(model: TracedModel, method: Method) -> bool:
    return isinstance(model.obs.obs, Normal) and method.information != "bhhh"


def is_kalman(model: TracedModel, method: Method) -> bool:
    """Whether the filter is the Kalman filter, and so exact."""
    return _is_normal(model, method) and not isinstance(model.trans, General)


def has_scalar_mixture(model: TracedModel) -> bool:
    """Whether a general transition has one state, which is Gaussian given `a_prev`."""
    trans = model.trans
    if model.size > 1 or not isinstance(trans, General):
        return False
    return isinstance(trans, ShockDriven) or (trans._is_gaussian and trans._is_plain)


def choose_step(
    model: TracedModel, method: Method, safeguarded: bool, needs: Needs = "updates"
) -> Step:
    """Table 2 or Table 3, with the update that the method names."""
    trans, update = model.trans, _choose_update(model, method, safeguarded)
    if not isinstance(trans, General):
        return functools.partial(linear.step, None if needs == "predictions" else update)
    if method.order == 2:
        raise ValueError(
            "order=2 needs a linear Gaussian transition, because it does not correct the "
            'prediction through a general one. Use order="moments".'
        )
    is_driven = isinstance(trans, ShockDriven)
    if needs == "shocks" and is_driven:
        return functools.partial(general.step, _ROUGH if method._matches else method, safeguarded)
    if not method._matches:
        # A search through an SDE's integrator would take minutes to compile.
        if isinstance(trans, SDE):
            return functools.partial(linearised.by_tangent, update)
        return functools.partial(general.step, method, safeguarded)
    # Given `nodes` ask for the nested integral.
    may_shorten = not safeguarded and needs != "shocks" and not method.nodes
    if may_shorten and model.size > 1 and trans._may_be_nearly_linear:
        return functools.partial(linearised.by_regression, update)
    if may_shorten and has_scalar_mixture(model):
        return functools.partial(scalar_mixture.step, update)
    if is_driven:
        rough = _choose_update(model, _ROUGH, safeguarded)
        return functools.partial(mixture.step, update, rough, method.nodes, safeguarded)
    return functools.partial(general_matching.step, method, safeguarded)


def _choose_update(model: TracedModel, method: Method, safeguarded: bool) -> StateUpdate:
    if _is_normal(model, method):
        return kalman
    if method._matches:
        return functools.partial(on_signal, functools.partial(matching.update, method, safeguarded))
    # A covariance serves Newton's steps down a concave density, which saves two factors of it.
    is_plain = method.order == 1 and method.start == "prediction" and method.solver == "newton"
    is_plain &= method.max_steps >= LEAST_FOR_SHORTCUTS and model.obs.obs._is_concave
    is_plain &= method.information in ("auto", "newton") and isinstance(model.trans, Linear)
    needs_root = safeguarded or not is_plain
    update = functools.partial(linear.update_at_mode, method, safeguarded, needs_root=needs_root)
    return functools.partial(on_signal, update)


def _is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def _stand_in(values: Array) -> Array:
    """For each column, a value that occurs in the data and so is safe to evaluate."""
    if not _is_float(values):
        return values[0]
    columns = jnp.max(jnp.where(jnp.isfinite(values), values, -jnp.inf), axis=0)
    columns = jnp.where(jnp.isfinite(columns), columns, jnp.max(columns))
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(columns), columns, 1))


def is_present(y: Float[Array, "*p"], unexposed: Bool[Array, "*p"]) -> Bool[Array, "*p"]:
    """Without exposure a count of zero says nothing."""
    return ~jnp.isnan(y) & ~(unexposed & (y == 0))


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

    def map(self, change: Callable[[Array], Array]) -> "Problem":
        arrays = {name: getattr(self, name) for name in ("model", "series", "start", "stand_ins")}
        return dataclasses.replace(self, **jax.tree.map(change, arrays))

    def frozen(self) -> "Problem":
        """The same, with no derivatives."""
        return self.map(jax.lax.stop_gradient)

    def parts(self, row: Row) -> Parts:
        return self.screen(row)[0]

    def screen(self, row: Row) -> tuple[Parts, Bool[Array, "*p"]]:
        """The `parts`, and which elements of y have no exposure."""
        (y, inputs, _), model = row.data, self.model
        safe = jax.tree.map(
            lambda value, other: jnp.where(jnp.isnan(value), other, value),
            inputs,
            self.stand_ins.inputs,
        )
        # Missing inputs are filled for the density, whose term is dropped, but not the transition.
        obs = bind(model.obs, context_of(model, safe, row.past), self.dtype)
        trans = bind(model.trans, context_of(model, inputs, row.past), self.dtype)
        obs.obs._check_parameters(y)
        # An exact diffuse start and an exposure each act on their own terms alone.
        splits = self.start._diffuse is not None or obs.d.size > 1
        obs, unexposed = obs._by_terms(y, self.shape, splits)._exposed(y)
        usable = obs.obs._supports(y).reshape(y.shape) & ~(lacks_inputs(inputs) | unexposed)
        observation = MaskedObservation(jnp.where(usable, y, self.stand_ins.y), usable)
        return Parts(obs, trans, observation, self.shape, row.diffuse), unexposed

    def step(self, step: Step, previous: Law, row: Row, smoothing: bool) -> Outcome:
        """Screen the data, take the step or absorb the row's site, and judge the outcome."""
        (parts, unexposed), (y, inputs, _) = self.screen(row), row.data
        if row.site is not None:
            step = functools.partial(linear.step, functools.partial(on_signal, row.site))
        outcome, observed = step(previous, parts, smoothing), parts.observation.observed
        # That prediction is an integral of its own, which a likelihood should not have to take.
        is_integral = isinstance(parts.trans, General) and self.method._matches
        predicted = previous if is_integral else outcome.predicted
        exists = jnp.all(jnp.isfinite(predicted.mean + predicted.variances))
        if isinstance(parts.trans, General):
            trans, a_prev = jax.lax.stop_gradient((parts.trans, previous.mean))
            exists &= trans._holds(a_prev.reshape(self.shape))
        present = is_present(y, unexposed)
        signal = parts.obs._signal(outcome.filtered.mean.reshape(self.shape))
        status = worst(
            (True, outcome.status),
            (~jnp.isfinite(outcome.term), Status.UNDEFINED),
            (~exists, Status.NO_PREDICTION),
            (parts.obs.obs._needs_missing(*parts.observation, signal), Status.PARTLY_MISSING),
            (jnp.any(present & ~observed), Status.INVALID_OBSERVATION),
            (~(self.start._valid & all_hold(parts.obs._checks())), Status.INVALID_MODEL),
            (jnp.any(present) & lacks_inputs(inputs), Status.INVALID_INPUTS),
        )
        counts = observed if row.diffuse is None else observed & ~row.diffuse.pins_y
        omitted = jnp.asarray(outcome.omitted, self.dtype)
        return outcome._replace(status=status, omitted=omitted, counted=jnp.any(counts))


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


def set_up(
    model: TracedModel, series: Series, method: Method, state: FilterState | None = None
) -> Problem:
    dtype, shape, size = model.dtype, model.shape, model.size
    if isinstance(model.trans, ImpliedLinear):
        model = replaced(model, trans=model.trans._worked_out(size))
    if isinstance(model.trans, Patterned):
        model = replaced(model, trans=model.trans._suited(size, len(series.y)))
    inputs = _as_floats(series.inputs, dtype)
    y, past = jnp.asarray(series.y, dtype).reshape(-1, *model.y_shape), blank_past(model)
    if (discrete := model.obs.obs._discrete) is not False:
        y = jnp.where(jnp.broadcast_to(discrete, y.shape), snapped(y), y)
    init, burn_in = model.init, model.burn_in
    diffuse: DiffusePart | None = None
    if burn_in is None:
        burn_in = size if isinstance(init, Diffuse) and not init._is_exact else 0
    if state is None:
        moments, checks = initial_moments(model)
        seen, valid = jnp.int32(0), all_hold(checks)
        if may_be_exact(init):
            flat = flat_elements(model).astype(dtype)
            diffuse = DiffusePart(
                la.densify(flat), 0 * flat, jnp.any(flat != 0), jnp.zeros((), bool)
            )
            if model.burn_in is None:
                seen = jnp.where(jnp.any(flat), jnp.int32(burn_in), seen)
    else:
        check_resumable(state, shape, past)
        moments, past, diffuse = _as_floats((state._moments, state._past, state._diffuse), dtype)
        seen, valid = state._seen, state._valid
    if diffuse is not None and not isinstance(model.trans, Linear):
        valid, diffuse = valid & ~diffuse.is_left, None
    # These updates leave a wider root, which the next prediction folds for free.
    is_wider = is_kalman(model, method) or (
        not isinstance(model.trans, General) and size > y[0].size
    )
    moments = with_width(moments, size + is_wider * y[0].size)
    series, idle = Series(y, inputs), series.idle
    start = FilterState(moments, past, seen, valid, shape, diffuse)
    return Problem(model, series, method, start, jax.tree.map(_stand_in, series), burn_in, idle)


def _as_floats(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if _is_float(leaf) else None), tree)
