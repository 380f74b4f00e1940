"""What one step produces."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, Regression


class Adjoint(NamedTuple):
    """A Kalman step's part in Durbin and Koopman's recursions, seen from the state before it.

    `r` becomes `score + carry.T @ r`, and `N` becomes `information + carry.T @ N @ carry`.
    """

    score: Float[Array, " m"]
    information: Float[Array, "m m"]
    carry: Float[Array, "m m"]
    cov: Float[Array, "m m"]
    is_flat: Bool[Array, " m"]


class Kernel(NamedTuple):
    """The law of earlier coordinates given the state `a`: around `mean + gain @ (a - anchor)`."""

    mean: Float[Array, " d"]
    anchor: Float[Array, " m"]
    gain: Float[Array, "d m"]
    cov: Float[Array, "d d"]
    root: Float[Array, "d r"]
    adjoint: Adjoint | None = None

    @staticmethod
    def of(regression: Regression, mean: Array, anchor: Array) -> "Kernel":
        return Kernel(
            mean, anchor, regression.gain, regression.residual_cov, regression.residual_root
        )

    def given(self, a: Float[Array, " m"]) -> Float[Array, " d"]:
        return self.mean + la.matvec(self.gain, a - self.anchor)

    @property
    def noise(self) -> Moments:
        return Moments(jnp.zeros_like(self.mean), self.cov, self.root)


class Unknown(NamedTuple):
    """Which elements have an infinite variance, while a diffuse start is not pinned down."""

    predicted: Bool[Array, " m"]
    filtered: Bool[Array, " m"]
    y: Bool[Array, "*p"]


class Outcome(NamedTuple):
    """`omitted` is what the likelihood leaves out, with a density of one for a flat direction."""

    predicted: Moments
    filtered: Moments
    term: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    kernel: Kernel | None
    omitted: Any = 0.0
    counted: Any = None
    unknown: Unknown | None = None


# The filtered law, the likelihood term, the status and the search's iterations.
Update = tuple[Moments, Array, Array, Array]
