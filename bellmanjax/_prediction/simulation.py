"""Drawing states and observations from a model."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.memory import MOST_ROWS, check_room
from bellmanjax._data.labels import Labelled, to_frame
from bellmanjax._data.series import read_inputs
from bellmanjax._filtering.failures import explain_parameters, find_input
from bellmanjax._filtering.filtering import check_smoothable
from bellmanjax._filtering.loop import scan
from bellmanjax._model.callback import all_hold, bind, whole_number
from bellmanjax._model.density import Draw
from bellmanjax._model.gaussian import Diffuse, diffuse_elements
from bellmanjax._model.model import Model, check_model
from bellmanjax._model.nonlinear import ShockDriven
from bellmanjax._model.observation import Observation
from bellmanjax._model.signal import Signal
from bellmanjax._model.support import check_totals
from bellmanjax._model.traced_model import (
    TracedModel,
    exact_diffuse_elements,
    initial_moments,
    step_checks,
    step_of,
    trace_model,
    working_dtype,
)
from bellmanjax._numerics.moments import draw, masked
from bellmanjax._step.state import blank_past, context_of, remember
from bellmanjax._tracing.compiled import compiled
from bellmanjax.families._base import Family


class Simulation(Labelled):
    """The result of `simulate`.

    Attributes:
        states: The state at each step.
        y: The observation at each step, as floats.
    """

    states: Float[Array, "n *m"]
    y: Float[Array, "n *p"]

    def to_frame(self) -> Any:
        """A DataFrame of the states and observations."""
        return to_frame({"states": self.states, "y": self.y}, self._labels)


class Draws(NamedTuple):
    """A simulated path: each step's state, and the fields of its observation's `Draw`."""

    states: Float[Array, "n *m"]
    y: Float[Array, "n *p"]
    y_mean: Float[Array, "n *p"]
    totals: Float[Array, "n *p"]


def check_key(key: Any) -> None:
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
        raise TypeError(
            f"key must be a JAX random key, such as jax.random.key(0), not {key!r:.60}."
        )


def step_keys(key: PRNGKeyArray, length: int) -> PRNGKeyArray:
    """For each step, a key for the state and one for y."""
    return jax.random.split(key, (length, 2))


def draw_y(
    obs: Signal, unexposed: Array, key: PRNGKeyArray, a: Array, shape: tuple[int, ...]
) -> Draw:
    """Draw one step's observation. Its `shape` is empty if y is a scalar or not yet known."""
    signal = obs._signal(a)
    if isinstance(obs.obs, Family) and shape:
        # One signal may serve several columns, each with a draw of its own.
        signal = jnp.broadcast_to(signal, shape)
    y, mean, totals = obs.obs._draw(key, signal)
    if unexposed.shape in ((), y.shape):
        y, mean = (jnp.where(unexposed, 0, part) for part in (y, mean))
    return Draw(y, mean, totals)


def draw_path(
    model: TracedModel,
    key: PRNGKeyArray,
    start: Float[Array, "*m"],
    past: Float[Array, "lags *p"],
    inputs: PyTree[Array],
    length: int,
    states: Float[Array, "n *m"] | None = None,
    with_y: bool = True,
) -> Draws:
    """Run the model on from `start`. Given `states`, draw only the observations."""
    dtype = start.dtype

    def step(carry: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], Draws]:
        (a, past), (keys, x, given) = carry, row
        obs, trans = bind((model.obs, model.trans), context_of(model, x, past), dtype)
        a = trans._sample(keys[0], a) if given is None else given  # type: ignore[union-attr]
        if not with_y:
            return (a, past), Draws(a, None, None, None)  # type: ignore[arg-type]
        y_shape = past.shape[1:] or np.shape(obs.obs._takes_exposure) or obs.d.shape
        like_y = jnp.zeros(y_shape, dtype)
        if obs.d.size > 1 and y_shape == model.y_shape:
            obs = obs._by_terms(like_y, a.shape, splits=True)
        obs, unexposed = obs._exposed(like_y)
        y, mean, totals = draw_y(obs, unexposed, keys[1], a, past.shape[1:])
        valid = all_hold(step_checks(obs, trans, a.size))
        y, totals = jnp.where(valid, y, jnp.nan), jnp.where(valid, totals, jnp.nan)
        past = remember(past, y) if past.shape[1:] == y.shape else past
        return (a, past), Draws(a, y, mean, totals)

    return scan(step, (start, past), (step_keys(key, length), inputs, states))[1]


@compiled
def _simulate(
    model: TracedModel, key: PRNGKeyArray, inputs: Any, *, n: int
) -> tuple[Simulation, Array, Array]:
    """The simulation, which of its steps are finite, and the totals of a tabulated density."""
    moments, checks = initial_moments(model)
    if isinstance(model.init, Diffuse):
        is_proper = ~diffuse_elements(moments) | jnp.any(exact_diffuse_elements(model))
        moments = masked(moments, is_proper)._replace(mean=moments.mean)
    start_key, path_key = jax.random.split(key)
    start = jnp.where(all_hold(checks), draw(start_key, moments), jnp.nan).reshape(model.shape)
    draws = draw_path(model, path_key, start, blank_past(model), inputs, n)
    values = jnp.concatenate([draws.states.reshape(n, -1), draws.y.reshape(n, -1)], axis=1)
    return Simulation(draws.states, draws.y), jnp.all(jnp.isfinite(values), axis=1), draws.totals


def simulate(model: Model, key: PRNGKeyArray, n: int, *, inputs: Any = None) -> Simulation:
    """Draw `n` steps. A diffuse state starts at its mean.

    A plain `log_obs` needs its `support` or a sampler, and the `log_trans` of a vector needs a
    sampler unless it is Gaussian.
    """
    check_model(model)
    check_smoothable(model)
    check_key(key)
    n = whole_number(n, "n", 1, MOST_ROWS)
    inputs = read_inputs(inputs, n, model)
    dtype = working_dtype(model, inputs)

    def trace(y_shape: tuple[int, ...], *uses: str) -> TracedModel:
        return trace_model(model, y_shape, step_of(inputs, dtype), dtype, {"sample", *uses}, key)

    traced = trace(np.shape(model.fill))
    check_room(4 * n * traced.size, dtype, f"{n:,} steps of {traced.size} states", "Draw fewer.")
    # A plain density must be traced too, to prove which element of y each exposure belongs to.
    has_exposures = (
        isinstance(traced.obs.obs, Observation) and math.prod(np.shape(traced.obs.d)) > 1
    )
    if model.lags or has_exposures:
        # Only a first draw shows the shape of y, which the past and the density must have.
        drawn = jax.eval_shape(lambda: _simulate(traced, key, inputs, n=n))[0].y
        traced = trace(drawn.shape[1:], *["log_obs"] * has_exposures)
    result, finite, totals = _simulate(traced, key, inputs, n=n)
    check_totals(totals)
    if not is_traced(finite) and not np.all(finite):
        raise ValueError(_explain(*jax.lax.stop_gradient((traced, inputs, result.y)), finite))
    return result


def _explain(model: TracedModel, inputs: Any, y: Array, finite: Array) -> str:
    """The error message for the first step of a simulation that is not finite."""
    t = int(np.argmin(finite))
    when, x = f"at time index {t}", jax.tree.map(lambda leaf: leaf[t], inputs)
    before = jnp.full((model.lags, *y.shape[1:]), np.nan, y.dtype)
    past = jnp.concatenate([y[:t][::-1], before])[: model.lags]
    obs, trans = bind((model.obs, model.trans), context_of(model, x, past), y.dtype)
    if name := find_input(x, t):
        return f"{name} is NaN {when}. Fill it in."
    checks = initial_moments(model)[1], step_checks(obs._exposed(y[t])[0], trans, model.size)
    if isinstance(trans, ShockDriven) and all(check.holds for part in checks for check in part):
        return trans._fault.format(when=f" {when}") + "."
    return explain_parameters(*checks, when) or (
        f"The simulation is not finite {when}. Check the parameters, and that the state does not "
        "grow without bound."
    )
