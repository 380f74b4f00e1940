"""A model with its functions traced for one shape of data. This is what the verbs compile."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from bellmanjax._backend.memory import MOST_STATES
from bellmanjax._model.callback import (
    Callback,
    Check,
    Context,
    as_matrix,
    as_vector,
    bind,
    callbacks,
    example,
    finite,
    map_callbacks,
    replaced,
    whole_number,
)
from bellmanjax._model.gaussian import Diffuse, Gaussian, may_be_exact
from bellmanjax._model.linearity import Form, form_of
from bellmanjax._model.model import Model
from bellmanjax._model.signal import Signal
from bellmanjax._model.switching import Regimes, Switching
from bellmanjax._model.transition import (
    General,
    ImpliedLinear,
    Linear,
    TimeInvariant,
    Transition,
    checked_moments,
)
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.lyapunov import stationary
from bellmanjax._numerics.moments import Moments

_SCALAR = (
    "If the state is a vector, nothing shows its size: give init a mean of that length, as in "
    "bj.Diffuse(jnp.zeros(2))."
)
_STATIC = {"static": True}
_NOT_LINEAR = (
    "An infinite variance needs a linear Gaussian transition. Give bj.Diffuse a finite one, large "
    "beside the square of the state"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TracedModel:
    """A model's traced parts, with the shapes of the state and of one y, and the working type.

    It is a dataclass because every call makes one, and an Equinox module takes ten times as long.
    """

    obs: Signal
    trans: General | Linear | TimeInvariant
    init: Gaussian | Diffuse | None
    fill: Any
    burn_in: int | None = dataclasses.field(metadata=_STATIC)
    lags: int = dataclasses.field(metadata=_STATIC)
    shape: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    y_shape: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    dtype: Any = dataclasses.field(metadata=_STATIC)
    # For a `Switching`. The other fields are then those of its first regime.
    regimes: Regimes | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_log_concave(self) -> bool:
        """Whether the posterior of the whole path is known to be, and so has a single mode."""
        is_linear = isinstance(self.trans, Linear) and self.regimes is None
        return is_linear and self.obs.obs._has_signed_curvature


def working_dtype(*trees: Any) -> Any:
    """The arrays' widest floating type, and at least float32. Python numbers do not count."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if hasattr(leaf, "dtype"))
    types = {leaf.dtype for leaf in arrays if not getattr(leaf, "weak_type", False)}
    firm = [dtype for dtype in types if jnp.issubdtype(dtype, jnp.floating)]
    widest = jax.dtypes.canonicalize_dtype(max(firm, key=lambda t: t.itemsize, default=float))
    return widest if widest.itemsize >= 4 else jnp.dtype(jnp.float32)


def step_of(inputs: Any, dtype: Any, leading: int = 1) -> Any:
    """Examples of one step's inputs, whose floats are `dtype`."""

    def one(leaf: Any) -> Any:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return example(leaf.shape[leading:], dtype if is_float else leaf.dtype)

    return jax.tree.map(one, inputs)


def trace_model(
    model: Model,
    y_shape: tuple[int, ...],
    inputs: Any,
    dtype: Any,
    uses: Collection[str],
    key: Any = None,
) -> TracedModel:
    """Trace the functions that a verb `uses`, for one step's y and inputs.

    "linear" among the uses says that the verb cannot do without a linear Gaussian transition.
    """
    if isinstance(model, Switching):
        return _trace_regimes(model, y_shape, inputs, dtype, uses, key)
    obs = model.obs if isinstance(model.obs, Signal) else Signal(model.obs)

    # A single column of y is a scalar series when the signal is a scalar.
    for step_shape in [(), y_shape] if y_shape == (1,) else [y_shape]:
        context = Context(inputs, example((model.lags, *step_shape), dtype) if model.lags else None)
        parts = map_callbacks(lambda f: f if f.arguments else f.traced(context), (obs, model.trans))  # noqa: B023
        shape = _state_shape(model, *parts, step_shape)
        if not (signal_shape := parts[0]._shape(shape)):
            break
    trans: Any
    obs, trans = parts
    known = {"key": None if key is None else example(key.shape, key.dtype)}

    def tracer(needed: Collection[str], **shapes: tuple[int, ...]) -> Any:
        """A map that traces a callback if it is `needed`, and otherwise drops its function."""
        examples = known | {name: example(value, dtype) for name, value in shapes.items()}

        def traced(f: Callback) -> Callback:
            if not f.arguments:
                return f
            try:
                return f.traced(context, examples) if f.name in needed else f.unused()
            except IndexError as error:
                if shape:
                    raise
                raise ValueError(f"{f.name} fails on a scalar state: {error} {_SCALAR}") from error

        return traced

    obs = replaced(obs, obs=obs.obs._traced(tracer, set(uses), step_shape, signal_shape))
    if isinstance(trans, General):
        needed = {f.name for f in callbacks(trans) if f.name != "sample" or "sample" in uses}
        trans = map_callbacks(
            tracer(needed, a=shape, a_prev=shape, z=trans._free_shape(shape)), trans
        )
        is_exact = isinstance(model.init, Diffuse) and model.init._is_exact
        # Where only a linear transition will do, a quadratic is accepted and checked when it runs.
        least = (
            Form.QUADRATIC if model.init is None or is_exact or "linear" in uses else Form.LINEAR
        )
        if isinstance(trans, Transition) and form_of(trans._log_density) >= least:
            trans = ImpliedLinear(trans, shape, dtype)
    return TracedModel(
        obs, trans, model.init, model.fill, model.burn_in, model.lags, shape, step_shape, dtype
    )


def _trace_regimes(
    model: Switching, y_shape: tuple[int, ...], inputs: Any, *rest: Any
) -> TracedModel:
    chain = map_callbacks(lambda f: f.traced(Context(inputs, None)), model.chain)
    members = [trace_model(one, y_shape, inputs, *rest) for one in model._members(chain._count())]
    shared = {
        "the shape of the state": lambda one: one.shape,
        "the shape of y": lambda one: one.y_shape,
        "lags": lambda one: one.lags,
        "burn_in": lambda one: one.burn_in,
        "whether the start is diffuse": lambda one: isinstance(one.init, Diffuse),
        "whether it is exactly diffuse": lambda one: may_be_exact(one.init),
    }
    for name, read in shared.items():
        found = list(map(read, members))
        if (k := next((k for k, x in enumerate(found) if x != found[0]), None)) is not None:
            raise ValueError(
                f"The regimes must agree on {name}, but it is {found[0]} in regime 0 and "
                f"{found[k]} in regime {k}."
            )
    return replaced(members[0], regimes=Regimes(replaced(chain, values=None), tuple(members)))


def _start_parameters(init: Gaussian | Diffuse) -> tuple[Any, Any]:
    """The start's mean and covariance, as the user gave them."""
    return init.mean, init.variance if isinstance(init, Diffuse) else init.cov


def _state_shape(
    model: Model, obs: Signal, trans: Any, y_shape: tuple[int, ...]
) -> tuple[int, ...]:
    """`()` or `(m,)`, from whichever of the model's arrays show it."""
    if model._stationary_shape is not None:
        return model._stationary_shape
    arrays: dict[str, Any] = {}
    if model.init is not None:
        arrays["init's mean"], arrays["init's covariance"] = _start_parameters(model.init)
    shapes = {name: np.shape(value) for name, value in arrays.items()} | trans._shapes
    shapes = {name: shape for name, shape in shapes.items() if shape}
    if len(sizes := {shape[-1:] for shape in shapes.values()}) > 1:
        found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The model's parts disagree on the size of the state: {found}. To vary over time, "
            "a part must be a function of the inputs."
        )
    if (
        not sizes
        and len(own := np.shape(obs.Z)) == 1
        and own != (1,)
        and own in (y_shape, np.shape(obs.d))
    ):
        raise ValueError(
            f"Z has {own[0]} elements and y as many columns, and nothing else shows the size of "
            f"the state. For one factor that each column sees, give Z the shape ({own[0]}, 1). For "
            f"{own[0]} states that add up to one signal, give T, Q or init's mean that length."
        )
    shape = sizes.pop() if sizes else obs._implied_shape
    whole_number(math.prod(shape), "The size of the state", 0, MOST_STATES)
    return shape


def exact_diffuse_elements(model: TracedModel) -> Bool[Array, " m"]:
    """Which elements start with an infinite variance."""
    if not may_be_exact(model.init):
        return jnp.zeros(model.size, bool)
    cov = jnp.asarray(_start_parameters(model.init)[1], model.dtype)  # type: ignore[arg-type]
    return la.diagonal(as_matrix(cov, model.size, "init's covariance")) == jnp.inf


def initial_moments(model: TracedModel) -> tuple[Moments, list[Check]]:
    """The start's moments, with zero in place of any infinite variance, and its checks."""
    size, dtype = model.size, model.dtype
    if model.init is not None:
        mean, cov = (jnp.asarray(part, dtype) for part in _start_parameters(model.init))
        mean = as_vector(mean, size, "init's mean")
        name = "init's covariance"
        cov, checks = as_matrix(cov, size, name), [finite(mean, "init's mean")]
        if may_be_exact(model.init):
            flat = exact_diffuse_elements(model)
            cov = jnp.where(flat[:, None] | flat[None, :], 0, cov)
            checks += (
                [] if isinstance(model.trans, Linear) else [Check(~jnp.any(flat), _NOT_LINEAR)]
            )
        moments, check = checked_moments(mean, cov, name)
        return moments, [*checks, check]
    assert isinstance(model.trans, Linear)
    matrix, noise, checks = bind(model.trans._timeless, Context(None, None), dtype)._system(size)
    mean, cov, stable = stationary(matrix, noise.mean, noise.cov)
    cov = jnp.where(stable, cov, jnp.nan)
    moments, check = checked_moments(mean, cov, "The stationary covariance")
    message = (
        "The state has no stationary law to start from, because T has an eigenvalue of size 1 or "
        "more, or a drift one of 0 or more. Pass init=bj.Diffuse() or init=bj.Gaussian(mean, cov)"
    )
    return moments, [*checks, Check(stable, message), check]


def step_checks(obs: Signal, trans: Any, size: int) -> list[Check]:
    """The conditions on one step's parameters."""
    return [*([] if isinstance(trans, General) else trans._system(size)[2]), *obs._checks()]
