"""A density that sees a linear map of the state."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bellmanjax._backend.modules import Public
from bellmanjax._model.callback import (
    Check,
    finite,
    parameter,
    replaced,
)
from bellmanjax._model.density import Density
from bellmanjax._model.observation import as_density
from bellmanjax._numerics import linalg as la


class Signal(Public):
    """An observation density that sees `d + Z a` in place of the state `a`.

    The filter then solves for the signal alone, which is much faster when the state is larger.

    Args:
        obs: A function `log_obs(y, signal)`, an `Observation` or a family.
        Z: A vector, which makes the signal a scalar, or a matrix. By default the identity.
        d: An offset, such as the log of an exposure.
    """

    obs: Density
    Z: Any
    d: Any

    def __init__(self, obs: Any, Z: Any = None, d: Any = 0.0) -> None:
        self.obs = as_density(obs)
        self.Z = None if Z is None else parameter(Z, "Z")
        self.d = parameter(d, "d")

    @property
    def _implied_shape(self) -> tuple[int, ...]:
        """The state's shape, if nothing but `Z` shows it."""
        columns = np.shape(self.Z)[-1:]
        return () if columns == (1,) else columns

    def _shape(self, state: tuple[int, ...]) -> tuple[int, ...]:
        """The signal's shape, for a state of this one."""
        loadings, offset, size = np.shape(self.Z), np.shape(self.d), math.prod(state)
        if loadings and (len(loadings) > 2 or loadings[-1] != size):
            raise ValueError(
                f"Z has shape {loadings}, but needs one column for each of the state's "
                f"{size} elements. To vary over time, make it a function of the inputs."
            )
        projected = loadings[:-1] if loadings else state
        if len(offset) > 1 or len({math.prod(offset), math.prod(projected)} - {1}) > 1:
            raise ValueError(
                f"d has shape {offset}, but Z a has shape {projected}. To vary over "
                "time, make d a function of the inputs."
            )
        return np.broadcast_shapes(projected, offset)

    def _size(self, state: tuple[int, ...]) -> int:
        return math.prod(self._shape(state))

    def _signal(self, a: Array) -> Array:
        """`d + Z a`, for a state in the user's shape."""
        if self.Z is None or self.Z.ndim == 0:
            return (a if self.Z is None else self.Z * a) + self.d
        projected = la.matvec(self.Z.reshape(-1, a.size), a.reshape(-1))
        return projected.reshape(self.Z.shape[:-1]) + self.d

    def _linear_form(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """`d` and `Z` in full: the signal at a zero state, and a row for each of its elements."""
        zero = jnp.zeros(shape, self.d.dtype)
        offset = self._signal(zero)
        loadings = self.Z
        if loadings is None or not loadings.ndim:
            loadings = jnp.eye(zero.size, dtype=zero.dtype) * (1 if loadings is None else loadings)
        return offset, jnp.broadcast_to(loadings.reshape(-1, zero.size), (offset.size, zero.size))

    def _by_terms(self, y: Array, state: tuple[int, ...], splits: bool) -> "Signal":
        signal = jnp.zeros(self._shape(state), self.d.dtype)
        return replaced(self, obs=self.obs._by_terms(y, signal, splits))

    def _exposed(self, y: Array) -> tuple["Signal", Any]:
        """A copy with zero in place of each offset of -inf that means no exposure, and a mask.

        The mask flags the elements of y that have no exposure.
        """
        if self.obs._takes_exposure is False:
            return self, np.zeros(y.shape, bool)
        lacks = self.d == -jnp.inf
        if self.d.size == 1:
            unexposed = lacks & self.obs._takes_exposure
            offset = jnp.where(jnp.all(unexposed), 0, self.d)
            return replaced(self, d=offset), jnp.broadcast_to(jnp.squeeze(unexposed), y.shape)
        signal = jnp.zeros_like(self.d)
        if self.obs._is_aligned(y, signal):
            unexposed = unused = lacks & self.obs._takes_exposure
        elif self.obs._takes_exposure is True:
            sees = self.obs._sees(y, signal)
            unexposed = jnp.any(sees, axis=1) & jnp.all(~sees | lacks[None], axis=1)
            unused = lacks & jnp.all(~sees | unexposed[:, None], axis=0)
        else:
            return self, np.zeros(y.shape, bool)
        return replaced(self, d=jnp.where(unused, 0, self.d)), unexposed.reshape(y.shape)

    def _checks(self) -> list[Check]:
        loadings = [] if self.Z is None else [finite(self.Z, "Z")]
        return [*loadings, finite(self.d, "d"), *self.obs._checks()]
