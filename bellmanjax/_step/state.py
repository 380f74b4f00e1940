"""The state that a run of the filter ends in and can resume from, with its past observations."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.host import namespace, on_host
from bellmanjax._data.labels import Labelled
from bellmanjax._data.precision import (
    with_precise_methods,
)
from bellmanjax._model.callback import Context, callbacks
from bellmanjax._model.gaussian import Gaussian, as_gaussian
from bellmanjax._model.model import Model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics.flat import Unknown
from bellmanjax._numerics.moments import Marginal, Moments
from bellmanjax._numerics.quadrature import mixture_moments
from bellmanjax._step.method import DEFAULT, Method


class DiffusePart(NamedTuple):
    """What is left of an exact diffuse start: P∞ is `basis @ basis.T`."""

    basis: Float[Array, "m m"]
    # The unit of each column, which is zero until it is first seen.
    units: Float[Array, " m"]
    # Whether any direction is still diffuse.
    is_left: Bool[Array, ""]
    # Whether a wide start was used at a scale that does not suit the density.
    misfits: Bool[Array, ""]


class RegimeState(NamedTuple):
    """The regimes' log chances, and the state's law in each."""

    log_chances: Float[Array, "*n K"]
    means: Float[Array, "*n K m"]
    covs: Float[Array, "*n K m m"]

    @property
    def chances(self) -> Float[Array, "*n K"]:
        return on_host(lambda xp, logs: xp.exp(logs), self.log_chances)

    @property
    def pooled(self) -> Marginal:
        return mixture_moments(self.means, self.covs, self.chances)


@with_precise_methods
class FilterState(Labelled):
    """All that is needed to go on filtering or to forecast. Its size does not grow with time.

    Attributes:
        method: The method that made it. A verb goes on with that, unless you name another.
    """

    _moments: Moments
    _past: Float[Array, "lags *p"]
    _seen: Int[Array, ""]
    _valid: Bool[Array, ""]
    _shape: tuple[int, ...] = eqx.field(static=True)
    _diffuse: DiffusePart | None = None
    method: Method = eqx.field(static=True, default=DEFAULT)
    _regimes: RegimeState | None = None

    @property
    def filtered(self) -> Gaussian:
        """The law of the state after the last step."""
        # This runs in NumPy where it can, because JAX would compile it for each shape.
        flags = self._diffuse and on_host(
            lambda _, basis: (basis != 0).any(-1), self._diffuse.basis
        )
        unknown = self._diffuse and Unknown(flags, None)  # type: ignore[arg-type]
        return as_gaussian(self._moments, self._shape, unknown)  # type: ignore[arg-type]


def check_state(state: Any) -> None:
    if state is not None and not isinstance(state, FilterState):
        raise TypeError(
            f"state must be the .state of an earlier result, or None, but is a "
            f"{type(state).__name__}."
        )


def context_of(model: TracedModel, inputs: Any, past: Float[Array, "lags *p"]) -> Context:
    """What the model's functions may read at a step: its inputs, and past y with gaps filled."""
    if not model.lags:
        return Context(inputs, None)
    fill = jnp.broadcast_to(
        jnp.asarray(0 if model.fill is None else model.fill, past.dtype), past.shape
    )
    return Context(inputs, jnp.where(jnp.isnan(past), fill, past))


def remember(past: Float[Array, "lags *p"], y: Float[Array, "*p"]) -> Float[Array, "lags *p"]:
    """The past observations, newest first, after `y` has joined them."""
    return jnp.concatenate([y[None], past[:-1]]) if len(past) else past


def blank_past(model: TracedModel) -> Float[Array, "lags *p"]:
    return jnp.full((model.lags, *model.y_shape), 0 if model.fill is None else np.nan, model.dtype)


def lacks_past(model: Model | TracedModel, past: Float[Array, "lags *p"]) -> Bool[Array, ""] | bool:
    """Whether the model would read a missing observation, and has nothing to put in its place."""
    if not model.lags or model.fill is not None or not any(f.takes_past for f in callbacks(model)):
        return False
    return namespace(past).isnan(past).any()


def check_resumable(state: FilterState, shape: tuple[int, ...], past: Array) -> None:
    fits = state._moments.mean.shape == (math.prod(shape),) and state._past.shape == past.shape
    if not fits:
        raise ValueError(
            f"state does not fit: it holds a state of shape {state._moments.mean.shape} and past "
            f"observations of shape {state._past.shape}, but this model and y need "
            f"{(math.prod(shape),)} and {past.shape}. Pass one series' state from the same model."
        )
