"""Drawing states and observations from a model."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.memory import MOST_ROWS, check_room
from bellmanjax._backend.stacks import take
from bellmanjax._data.labels import Labelled, to_frame
from bellmanjax._data.series import read_inputs
from bellmanjax._filtering.failures import explain_parameters, find_input
from bellmanjax._filtering.filtering import check_smoothable
from bellmanjax._filtering.loop import scan
from bellmanjax._model.callback import Context, all_hold, bind, whole_number
from bellmanjax._model.density import Draw
from bellmanjax._model.gaussian import Diffuse, diffuse_elements
from bellmanjax._model.model import Model, check_model
from bellmanjax._model.nonlinear import ShockDriven
from bellmanjax._model.observation import Observation
from bellmanjax._model.signal import Signal
from bellmanjax._model.support import check_totals
from bellmanjax._model.switching import Regimes, all_regimes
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
        regimes: For a `Switching` model, the number of the regime at each step.
    """

    states: Float[Array, "n *m"]
    y: Float[Array, "n *p"]
    regimes: Int[Array, " n"] | None = None

    def to_frame(self) -> Any:
        """A DataFrame of the states and observations."""
        return to_frame({"states": self.states, "y": self.y}, self._labels)


class Draws(NamedTuple):
    """A simulated path: each step's state, and the fields of its observation's `Draw`."""

    states: Float[Array, "n *m"]
    y: Float[Array, "n *p"]
    y_mean: Float[Array, "n *p"]
    totals: Float[Array, "n *p"]
    regimes: Int[Array, " n"] | None = None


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
    regime: Int[Array, ""] | None = None,
) -> Draws:
    """Run the model on from `start` and `regime`. Given `states`, draw only the observations."""
    dtype = start.dtype

    def one_step(model: TracedModel, a: Array, past: Array, row: Any) -> Draws:
        keys, x, given = row
        obs, trans = bind((model.obs, model.trans), context_of(model, x, past), dtype)
        a = trans._sample(keys[0], a) if given is None else given  # type: ignore[union-attr]
        if not with_y:
            return Draws(a, None, None, None)  # type: ignore[arg-type]
        y_shape = past.shape[1:] or np.shape(obs.obs._takes_exposure) or obs.d.shape
        like_y = jnp.zeros(y_shape, dtype)
        if obs.d.size > 1 and y_shape == model.y_shape:
            obs = obs._by_terms(like_y, a.shape, splits=True)
        obs, unexposed = obs._exposed(like_y)
        y, mean, totals = draw_y(obs, unexposed, keys[1], a, past.shape[1:])
        valid = all_hold(step_checks(obs, trans, a.size))
        return Draws(a, jnp.where(valid, y, jnp.nan), mean, jnp.where(valid, totals, jnp.nan))

    def step(carry: tuple[Any, ...], row: Any) -> tuple[tuple[Any, ...], Draws]:
        a, past, regime = carry
        if model.regimes is None:
            drawn = one_step(model, a, past, row)
        else:
            chain = bind(model.regimes.chain, Context(row[1], None), dtype)
            regime = draw_regime(jax.random.fold_in(row[0][0], 1), chain.chances[regime])
            a = jnp.where(all_hold(chain._checks()), a, jnp.nan)
            drawn = _in_regime(model.regimes, regime, lambda one: one_step(one, a, past, row))
            drawn = drawn._replace(states=drawn.states + 0 * a, regimes=regime)
        if with_y and past.shape[1:] == drawn.y.shape:
            past = remember(past, drawn.y)
        return (drawn.states, past, regime), drawn

    return scan(step, (start, past, regime), (step_keys(key, length), inputs, states))[1]


def draw_regime(key: PRNGKeyArray, chances: Float[Array, " K"]) -> Int[Array, ""]:
    ends = jnp.cumsum(lax.stop_gradient(chances))
    return jnp.sum(
        ends[:-1] <= ends[-1] * jax.random.uniform(key, dtype=ends.dtype), dtype=jnp.int32
    )


def _in_regime(regimes: Regimes, regime: Array, draw: Callable[[TracedModel], Any]) -> Any:
    """All regimes draw, so that many paths share whatever depends on the regime alone."""
    return take(all_regimes(map(jax.vmap(draw), regimes.groups)), regime)


def _draw_start(model: TracedModel, key: PRNGKeyArray) -> Float[Array, "*m"]:
    moments, checks = initial_moments(model)
    if isinstance(model.init, Diffuse):
        is_proper = ~diffuse_elements(moments) | jnp.any(exact_diffuse_elements(model))
        moments = masked(moments, is_proper)._replace(mean=moments.mean)
    return jnp.where(all_hold(checks), draw(key, moments), jnp.nan).reshape(model.shape)


@compiled
def _simulate(
    model: TracedModel, key: PRNGKeyArray, inputs: Any, *, n: int
) -> tuple[Simulation, Array, Array]:
    """The simulation, which of its steps are finite, and the totals of a tabulated density."""
    (start_key, path_key), regime = jax.random.split(key), None
    if model.regimes is None:
        start = _draw_start(model, start_key)
    else:
        chances = bind(model.regimes.chain, Context(take(inputs, 0), None), model.dtype)._start()
        regime = draw_regime(jax.random.fold_in(start_key, 1), chances)
        start = _in_regime(model.regimes, regime, lambda one: _draw_start(one, start_key))
    draws = draw_path(model, path_key, start, blank_past(model), inputs, n, regime=regime)
    values = jnp.concatenate([draws.states.reshape(n, -1), draws.y.reshape(n, -1)], axis=1)
    return (
        Simulation(draws.states, draws.y, draws.regimes),
        jnp.all(jnp.isfinite(values), axis=1),
        draws.totals,
    )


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
    if traced.lags or has_exposures:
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
    if model.regimes is not None:
        checks[1].extend(bind(model.regimes.chain, Context(x, None), y.dtype)._checks())
    if isinstance(trans, ShockDriven) and all(check.holds for part in checks for check in part):
        return trans._fault.format(when=f" {when}") + "."
    return explain_parameters(*checks, when) or (
        f"The simulation is not finite {when}. Check the parameters, and that the state does not "
        "grow without bound."
    )
