"""The interface of one step of a filter, and the statuses and warnings that report on it.

A `Step` takes the previous law and the `Parts` of the model and data. It returns `Laws` and
`Diagnostics`. `Updated` is the result of its update; `Kernel` and `Adjoint` serve the smoother.
"""

import enum
import functools
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._model.sde import SDE
from bellmanjax._model.signal import Signal
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Conditional, Moments, from_cov, regress
from bellmanjax._step.diffuse import DiffuseStep
from bellmanjax._step.objective import MaskedObservation


class Status(enum.IntEnum):
    """The values of a result's `.status`. From `UNDEFINED` on, the likelihood is NaN."""

    OK = 0
    """The update converged, or there was nothing to observe."""
    NOT_CONVERGED = 1
    """The search ran out of steps or stalled, or the nodes cannot resolve the posterior."""
    SKIPPED = 2
    """The update has no mode with positive curvature, so the prediction was kept."""
    UNDEFINED = 3
    """The observation's log density or its derivatives are not finite where the search starts."""
    NO_PREDICTION = 4
    """The transition has no smooth maximum, or the prediction overflowed."""
    PARTLY_MISSING = 5
    """Some elements of y are missing, and `log_obs` has no terms without them."""
    INVALID_OBSERVATION = 6
    """y is infinite, or outside the family's support."""
    INVALID_MODEL = 7
    """A parameter is out of range, such as a negative variance."""
    INVALID_INPUTS = 8
    """The inputs, or the past observations that the model reads, hold NaN where y is observed."""


class ConvergenceWarning(UserWarning):
    """A result was computed but may be inaccurate. The message says why."""


class ApproximationWarning(UserWarning):
    """The category for a result that converged far from the exact one. No verb gives it unasked:
    see `Fit.far_off`.
    """


def worst(*flags: tuple[Array | bool, int | Array]) -> Int[Array, ""]:
    """The highest status whose flag is set."""
    codes = (jnp.where(flag, jnp.int8(code), jnp.int8(0)) for flag, code in flags)
    return functools.reduce(jnp.maximum, codes) if flags else jnp.zeros((), jnp.int8)


class Parts(NamedTuple):
    """The model and the data at one step. `shape` is the state's."""

    obs: Signal
    trans: Any
    observation: MaskedObservation
    shape: tuple[int, ...]
    diffuse: DiffuseStep | None = None
    # A quadratic that stands in for the density, in a pass over the whole path.
    site: Any = None

    def suited_to(self, mean: Float[Array, " m"], variances: Float[Array, " m"]) -> "Parts":
        """The same, with a transition that is accurate over this law of the last state."""
        if not isinstance(self.trans, SDE):
            return self
        spread = jnp.sqrt(jnp.abs(lax.stop_gradient(variances)))
        return self._replace(trans=self.trans._suited_to(mean.reshape(self.shape), spread))

    def frozen(self) -> "Parts":
        """The same, with no derivatives."""
        obs, trans, observation = lax.stop_gradient(self[:3])
        return self._replace(obs=obs, trans=trans, observation=observation)


class Updated(NamedTuple):
    """An update's posterior, its term of the log likelihood, its status and its search's steps.

    `extra` is the part of the term that a pass over sites would miss.
    """

    posterior: Moments
    term: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    extra: Any = 0.0


class Adjoint(NamedTuple):
    """A linear step's part in Durbin and Koopman's recursions, seen from the state before it.

    `r` becomes `score + carry.T @ r`, and `N` becomes `information + carry.T @ N @ carry`.
    `cov` is that state's filtered covariance. Elements marked `is_flat` must use the kernel.
    """

    score: Float[Array, " m"]
    information: Float[Array, "m m"]
    carry: Float[Array, "m m"]
    cov: Float[Array, "m m"]
    is_flat: Bool[Array, " m"]


class Kernel(NamedTuple):
    """A backward kernel: given state `a`, earlier ones are N(mean + gain @ (a - anchor), cov)."""

    mean: Float[Array, " d"]
    anchor: Float[Array, " m"]
    gain: Float[Array, "d m"]
    cov: Float[Array, "d d"]
    root: Float[Array, "d r"]
    adjoint: Adjoint | None = None

    @staticmethod
    def of(regression: Conditional, mean: Array, anchor: Array) -> "Kernel":
        return Kernel(
            mean, anchor, regression.gain, regression.residual_cov, regression.residual_root
        )

    @staticmethod
    def from_joint(mean: Array, cov: Array, size: int, width: int) -> "Kernel":
        """The kernel of the last `width` elements of a joint Gaussian given its first `size`."""
        # After an exact observation, rounding leaves a variance where there is none. Without a
        # trace of noise the regression would divide by it.
        trace = la.epsilon(cov) ** 0.8 * jnp.abs(lax.stop_gradient(la.diagonal(cov)[:size]))
        noise = Moments(0 * trace, la.densify(trace), la.densify(jnp.sqrt(trace)))
        found = regress(
            from_cov(mean, cov)[0], la.identity(mean)[:size], noise if size > 1 else None
        )
        own = slice(-width, None)
        rest = found.residual_cov[own, own], found.residual_root[own]
        return Kernel(mean[own], mean[:size], found.gain[own], *rest)

    @property
    def noise(self) -> Moments:
        return Moments(jnp.zeros_like(self.mean), self.cov, self.root)


class Diagnostics(NamedTuple):
    """What a step of any filter reports, apart from its state.

    Attributes:
        term: Its share of the log likelihood.
        status: Its `Status`.
        iterations: How many steps its search took.
        omitted: What a likelihood of the whole path holds beyond the term, as for a burn-in or a
            diffuse start.
        counted: Whether the likelihood counts an observation here.
    """

    term: Float[Array, "*n"]
    status: Int[Array, "*n"]
    iterations: Int[Array, "*n"]
    omitted: Any = 0.0
    counted: Any = None

    def flagged(self, *flags: tuple[Array | bool, int | Array]) -> "Diagnostics":
        """With the highest of its own status and those whose flag is set."""
        return self._replace(status=worst((True, self.status), *flags))


class Laws(NamedTuple):
    """The state before and after a step's update, and what a smoother needs of that step."""

    predicted: Any
    filtered: Any
    backward: Any


class Step(Protocol):
    """One time step of Table 2 or Table 3. `Laws.backward` is needed only for `smoothing`."""

    def __call__(
        self, previous: Any, parts: Parts, smoothing: bool, /
    ) -> tuple[Laws, Diagnostics]: ...
