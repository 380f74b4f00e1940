"""Transitions in continuous time, as the Gaussian law of the state after a time `dt`.

`LinearSDE` is discretised exactly, and `SDE` by Runge-Kutta steps for its mean and covariance. Both
methods are in `_numerics/discretisation.py`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bellmanjax._model.callback import (
    Callback,
    Check,
    all_hold,
    as_matrix,
    as_vector,
    callback,
    finite,
    parameter,
    replaced,
    shaped,
    whole_number,
)
from bellmanjax._model.nonlinear import SHAPED_BY_INIT, ShockDriven, of_state, value_at
from bellmanjax._model.transition import Linear, System
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.discretisation import (
    independent_system,
    integrated_moments,
    linear_system,
)
from bellmanjax._numerics.moments import Moments, from_cov

_SUBSTEPS = 16
# How far twice as many substeps may move the law, in its standard deviations.
_RESOLUTION = 0.01


def _shock_cov(diffusion: Array, size: int) -> Float[Array, "m m"]:
    """The covariance of the noise per unit of time, diffusion diffusionᵀ."""
    if diffusion.shape[:1] not in ((), (size,)) or diffusion.ndim > 2:
        raise ValueError(
            f"diffusion has shape {diffusion.shape}, but must be a number, a diagonal of length "
            f"{size}, or a matrix with {size} rows and a column for each Brownian motion."
        )
    return la.gram(diffusion) if diffusion.ndim == 2 else as_matrix(diffusion**2, size, "diffusion")


def _gap(dt: Array) -> Float[Array, ""]:
    """`dt` as a scalar, or NaN if it is negative."""
    dt = shaped(dt, (), dt.dtype, "dt", "For uneven times, make it a function of the inputs.")
    return jnp.where(dt >= 0, dt, jnp.nan)


class LinearSDE(Linear):
    """`da = (c + drift a) dt + diffusion dW`, discretised exactly as a linear Gaussian transition.

    Each argument may be a function of the step's inputs.

    Args:
        drift: A number, a diagonal or a matrix. It may be singular.
        diffusion: A number, a diagonal, or a matrix with a column for each Brownian motion.
        c: A number or a vector.
        dt: The time since the step before. It may be zero.
    """

    drift: Any
    diffusion: Any
    c: Any
    dt: Any

    def __init__(self, drift: Any, diffusion: Any, c: Any = 0.0, *, dt: Any) -> None:
        self.drift, self.diffusion = parameter(drift, "drift"), parameter(diffusion, "diffusion")
        self.c, self.dt = parameter(c, "c"), parameter(dt, "dt")

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        found = {name: shape for name, shape in super()._shapes.items() if name != "dt"}
        return found | {"diffusion": found["diffusion"][:1]}

    @property
    def _timeless(self) -> "LinearSDE":
        return replaced(self, dt=None)

    def _discrete(self, size: int) -> tuple[Array, Array, Array, list[Check]]:
        """`T`, `Q` and `c` of the discrete transition, and their checks."""
        drift, cov = as_matrix(self.drift, size, "drift"), _shock_cov(self.diffusion, size)
        c, fastest = as_vector(self.c, size, "c"), jnp.max(jnp.abs(self.drift))
        # `_timeless` leaves out `dt`, since any positive gap gives the same stationary law.
        dt = 1 / jnp.where(fastest > 0, fastest, 1) if self.dt is None else _gap(self.dt)
        if max(self.drift.ndim, self.diffusion.ndim) < 2:
            T, Q, c = independent_system(self.drift, self.diffusion**2, c, dt)
        else:
            T, Q, c = linear_system(drift, cov, c, dt)
        checks = [finite(getattr(self, name), name) for name in ("drift", "diffusion", "c")]
        order = "dt must be finite, and zero or more. Sort the observations by time"
        overflow = "The state overflows within dt. Check that the drift is not explosive"
        is_finite = jnp.isfinite(jnp.sum(T) + jnp.sum(Q) + jnp.sum(c))
        return T, Q, c, [*checks, Check(jnp.isfinite(dt), order), Check(is_finite, overflow)]

    def _system(self, size: int) -> tuple[Float[Array, "m m"], Moments, list[Check]]:
        T, Q, c, checks = self._discrete(size)
        return as_matrix(T, size, "T"), from_cov(c, as_matrix(Q, size, "Q"))[0], checks

    def _compact(self, size: int) -> System:
        T, Q, c, checks = self._discrete(size)
        return System(T, Q, c, all_hold(checks), None)


class SDE(ShockDriven):
    """`da = drift(a) dt + diffusion dW`, taken as Gaussian given `a_prev`.

    Its mean and covariance are integrated over each gap. Each function may also take inputs.

    Args:
        drift: `drift(a)`, in the shape of the state.
        diffusion: As for `LinearSDE`, or a function `diffusion(a)` that gives one.
        dt: The time since the step before, or a function of the inputs. It may be zero.
        substeps: The Runge-Kutta steps in each gap: by default 16. A gap that needs more is
            flagged as `Status.NO_PREDICTION`.
    """

    _drift: Callback
    _diffusion: Any
    _dt: Any
    _substeps: int = eqx.field(static=True)

    def __init__(
        self, drift: Callable[..., Any], diffusion: Any, *, dt: Any, substeps: int | None = None
    ) -> None:
        self._drift, self._dt = callback(drift, "drift", "a"), parameter(dt, "dt")
        self._diffusion = of_state(diffusion, "diffusion", "a")
        self._substeps = _SUBSTEPS if substeps is None else whole_number(substeps, "substeps", 1)

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {} if callable(self._diffusion) else {"diffusion": jnp.shape(self._diffusion)[:1]}

    @property
    def _may_be_nearly_linear(self) -> bool:
        return True

    def _law(self, a_prev: Array) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        shape = a_prev.shape

        def drift(a: Array) -> Array:
            found = self._drift(a.reshape(shape))
            return shaped(found, shape, a.dtype, "drift", SHAPED_BY_INIT).reshape(-1)

        def cov(a: Array) -> Array:
            return _shock_cov(value_at(self._diffusion, a.reshape(shape)), len(a))

        return integrated_moments(drift, cov, a_prev.reshape(-1), _gap(self._dt), self._substeps)

    def _holds(self, a_prev: Array) -> Bool[Array, ""]:
        """Whether twice as many substeps give the same law, to within `_RESOLUTION`."""
        finer = replaced(self, _substeps=2 * self._substeps)
        (mean, cov), (better, better_cov) = self._law(a_prev), finer._law(a_prev)
        # An element without noise is judged by how far it moves.
        unit = jnp.sqrt(jnp.abs(la.diagonal(better_cov))) + jnp.abs(better - a_prev.ravel()) / 100
        rounding = 64 * self._substeps * la.epsilon(mean) * jnp.abs(better)
        is_near = jnp.all(jnp.abs(mean - better) <= _RESOLUTION * unit + rounding)
        return is_near & jnp.all(
            jnp.abs(cov - better_cov) <= 2 * _RESOLUTION * la.outer(unit, unit)
        )

    @property
    def _fault(self) -> str:
        return (
            f"The SDE cannot be integrated in {self._substeps} substeps{{when}}. Raise "
            "SDE(substeps=...), or split a long gap with rows whose y is NaN. If neither helps, "
            "check that dt is zero or more, and that drift and diffusion are finite at any state"
        )
