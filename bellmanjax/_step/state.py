"""What the filter carries from one step to the next."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.host import on_host
from bellmanjax._data.labels import Labelled
from bellmanjax._model.callback import Context
from bellmanjax._model.gaussian import Gaussian, as_gaussian
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics.moments import Moments


class Vague(NamedTuple):
    """What is left of an exact diffuse start: the state is also flat along the `basis`.

    Where a verb must know which directions of the start these were, the basis has them as a second
    block of rows. `spent` then adds up the squares of those pinned exactly, and of the wide ones.
    """

    basis: Float[Array, "r m"]
    # The unit of each column, which is zero until it is first seen.
    units: Float[Array, " m"]
    spent: Float[Array, "2 r-m r-m"]
    is_left: Bool[Array, ""]
    # Whether a wide start was used at a scale that does not suit the density.
    misfits: Bool[Array, ""]

    @staticmethod
    def of(basis: Array, units: Array, misfits: Array) -> "Vague":
        spent = jnp.zeros((2, 0, 0), basis.dtype)
        return Vague(basis, units, spent, jnp.any(basis != 0), misfits)

    @property
    def now(self) -> Float[Array, "m m"]:
        return self.basis[..., : self.units.shape[-1], :]

    @property
    def origins(self) -> Float[Array, "m m"]:
        return self.basis[len(self.units) :]

    def with_origins(self) -> "Vague":
        spent = jnp.zeros((2, *self.basis.shape), self.basis.dtype)
        return self._replace(basis=jnp.concatenate([self.basis, self.basis]), spent=spent)

    def without_origins(self) -> "Vague":
        return self._replace(basis=self.now, spent=self.spent[:, :0, :0])


class FilterState(Labelled):
    """All that is needed to go on filtering or to forecast. Its size does not grow with time."""

    _moments: Moments
    _past: Float[Array, "lags *p"]
    _seen: Int[Array, ""]
    _valid: Bool[Array, ""]
    _shape: tuple[int, ...] = eqx.field(static=True)
    _vague: Vague | None = None

    @property
    def filtered(self) -> Gaussian:
        """The law of the state after the last step."""
        unknown = self._vague and on_host(lambda _, basis: (basis != 0).any(-1), self._vague.now)
        return as_gaussian(self._moments, self._shape, unknown)  # type: ignore[arg-type]


def check_state(state: Any) -> None:
    if state is not None and not isinstance(state, FilterState):
        raise TypeError(
            f"state must be the .state of an earlier result, or None, but is a "
            f"{type(state).__name__}."
        )


def context_of(model: TracedModel, inputs: Any, past: Float[Array, "lags *p"]) -> Context:
    if not model.lags:
        return Context(inputs, None)
    fill = jnp.broadcast_to(jnp.asarray(model.fill, past.dtype), past.shape)
    return Context(inputs, jnp.where(jnp.isnan(past), fill, past))


def remember(past: Float[Array, "lags *p"], y: Float[Array, "*p"]) -> Float[Array, "lags *p"]:
    return jnp.concatenate([y[None], past[:-1]]) if len(past) else past


def blank_past(model: TracedModel) -> Float[Array, "lags *p"]:
    return jnp.full((model.lags, *model.y_shape), jnp.nan, model.dtype)


def check_resumable(state: FilterState, shape: tuple[int, ...], past: Array) -> None:
    fits = state._moments.mean.shape == (math.prod(shape),) and state._past.shape == past.shape
    if not fits:
        raise ValueError(
            f"state does not fit: it holds a state of shape {state._moments.mean.shape} and past "
            f"observations of shape {state._past.shape}, but this model and y need "
            f"{(math.prod(shape),)} and {past.shape}. Pass one series' state from the same model."
        )
