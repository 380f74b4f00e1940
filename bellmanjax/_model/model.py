"""The model: an observation density, a transition and a start."""

import operator
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from bellmanjax._model.callback import (
    Check,
    Context,
    as_matrix,
    as_vector,
    bind,
    callbacks,
    constant,
    finite,
)
from bellmanjax._model.gaussian import Diffuse, Gaussian
from bellmanjax._model.observation import Density, Signal, as_density
from bellmanjax._model.transition import (
    General,
    LinearGaussian,
    TimeInvariant,
    Transition,
    checked_moments,
)
from bellmanjax._numerics.lyapunov import stationary
from bellmanjax._numerics.moments import Moments


def whole_number(value: Any, name: str, least: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a whole number that is known before compiling, but is {value!r:.60}."
        ) from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, but is {number}.")
    return number


class Model(eqx.Module):
    """A state-space model. It keeps the values that its functions refer to when it is built.

    Args:
        obs: A function `log_obs(y, a)`, an `Observation`, a family or a `Signal`.
        trans: A function `log_trans(a, a_prev)`, a `Transition`, `LinearGaussian`, `Degenerate`
            or `TimeInvariant`.
        init: The state one step before the first observation: a `Gaussian`, `Diffuse`, or `None`
            for the stationary law of a `LinearGaussian`.
        burn_in: How many observed steps the likelihood leaves out. By default the state's size
            after `Diffuse`, else none.
        lags: How many earlier observations a function receives if it declares a last parameter
            named `past`. `past[0]` is the latest.
        fill: What `past` holds before the first observation and in place of a missing one.
    """

    obs: Density | Signal
    trans: General | LinearGaussian | TimeInvariant
    init: Gaussian | Diffuse | None
    fill: Any
    burn_in: int | None = eqx.field(static=True)
    lags: int = eqx.field(static=True)

    def __init__(
        self,
        obs: Any,
        trans: Any,
        init: Gaussian | Diffuse | None = None,
        *,
        burn_in: int | None = None,
        lags: int = 0,
        fill: Any = 0.0,
    ) -> None:
        self.obs = obs if isinstance(obs, Signal) else as_density(obs)
        is_part = isinstance(trans, General | LinearGaussian | TimeInvariant)
        self.trans = trans if is_part else Transition(trans)
        if not isinstance(init, Gaussian | Diffuse | None):
            raise TypeError(
                f"init must be bj.Gaussian(mean, cov), bj.Diffuse() or None, but is {init!r:.60}."
            )
        if init is None and (not isinstance(trans, LinearGaussian) or callbacks(trans)):
            raise ValueError(
                "init is needed: only a LinearGaussian with constant T, Q and c has a known "
                "stationary law. Pass init=bj.Gaussian(mean, cov) or init=bj.Diffuse()."
            )
        self.init = init
        self.burn_in = None if burn_in is None else whole_number(burn_in, "burn_in", 0)
        self.lags = whole_number(lags, "lags", 0)
        self.fill = constant(fill, "fill")


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        advice = " Call it with parameter values first." if callable(model) else ""
        raise TypeError(f"model must be a bj.Model, but is a {type(model).__name__}.{advice}")


def signal_of(model: Model) -> Signal:
    return model.obs if isinstance(model.obs, Signal) else Signal(model.obs)


def start_parameters(init: Gaussian | Diffuse) -> tuple[Any, Any]:
    return init.mean, init.variance if isinstance(init, Diffuse) else init.cov


def state_shape(model: Model, context: Context, dtype: Any) -> tuple[int, ...]:
    """`()` or `(m,)`, from whichever of the model's arrays show it."""
    arrays: dict[str, Any] = {}
    if model.init is not None:
        arrays["init's mean"], arrays["init's covariance"] = start_parameters(model.init)
    if not isinstance(model.trans, General):
        arrays |= vars(bind(model.trans, context, dtype))
    sizes = {name: jnp.shape(value)[-1] for name, value in arrays.items() if jnp.ndim(value)}
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{name} has shape {jnp.shape(arrays[name])}" for name in sizes)
        raise ValueError(
            f"The model's parts disagree on the size of the state: {found}. To vary over time, "
            "a part must be a function of the inputs."
        )
    if sizes:
        return (next(iter(sizes.values())),)
    loadings = bind(signal_of(model).Z, context, dtype)
    return () if loadings is None or loadings.shape[-1:] == (1,) else loadings.shape[-1:]


def initial_moments(model: Model, size: int, dtype: Any) -> tuple[Moments, list[Check]]:
    if model.init is not None:
        mean, cov = (jnp.asarray(part, dtype) for part in start_parameters(model.init))
        mean = as_vector(mean, size, "init's mean")
        name = "init's covariance"
        moments, check = checked_moments(mean, as_matrix(cov, size, name), name)
        return moments, [finite(mean, "init's mean"), check]
    assert isinstance(model.trans, LinearGaussian)
    matrix, noise, checks = bind(model.trans, Context(None, None), dtype)._system(size)
    mean, cov, stable = stationary(matrix, noise.mean, noise.cov)
    cov = jnp.where(stable, cov, jnp.nan)
    moments, check = checked_moments(mean, cov, "The stationary covariance")
    message = (
        "The state has no stationary law to start from, because T has an eigenvalue of size 1 or "
        "more. Pass init=bj.Diffuse() or init=bj.Gaussian(mean, cov)"
    )
    return moments, [*checks, Check(stable, message), check]


def step_checks(obs: Signal, trans: Any, size: int) -> list[Check]:
    """The conditions on one step's parameters."""
    return [*([] if isinstance(trans, General) else trans._system(size)[2]), *obs._checks()]
