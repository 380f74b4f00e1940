"""Transitions in continuous time, as the Gaussian law of the state after a time `dt`.

`LinearSDE` is discretised exactly, and `SDE` by Runge-Kutta steps for its mean and covariance. Both
methods are in `_numerics/discretisation.py`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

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
    MOST_PIECES,
    independent_system,
    integrated_moments,
    linear_system,
)
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.moments import Marginal, Moments, from_cov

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


def _settling_gap(drift: Array) -> Float[Array, ""]:
    """Any gap gives the same stationary law, but in a short one the slowest rate rounds away."""
    rates = jnp.abs(lax.stop_gradient(drift))
    slowest = jnp.min(jnp.where(rates > 0, rates, np.inf))
    # For all but a stiff drift, the fastest rate's own time is long enough and cannot overflow.
    rate = jnp.clip(slowest / la.epsilon(rates) ** 0.25, jnp.max(rates) / 2**48, jnp.max(rates))
    return 1 / jnp.where(rate > 0, rate, 1)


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
        c = as_vector(self.c, size, "c")
        dt = _settling_gap(self.drift) if self.dt is None else _gap(self.dt)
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


def _agree(law: Marginal, finer: Marginal, a_prev: Array, spread: Array) -> Bool[Array, ""]:
    """Whether two laws agree to within `_RESOLUTION`. `spread` is that of `a_prev`."""
    (mean, cov), (better, better_cov) = law, finer
    # An element without noise is judged by how far it moves, and how well it is known.
    unit = (
        jnp.sqrt(jnp.abs(la.diagonal(better_cov)))
        + (jnp.abs(better - a_prev.ravel()) + spread) / 100
    )
    rounding = 1024 * la.epsilon(mean) * jnp.abs(better)
    is_near = jnp.all(jnp.abs(mean - better) <= _RESOLUTION * unit + rounding)
    return is_near & jnp.all(jnp.abs(cov - better_cov) <= 2 * _RESOLUTION * la.outer(unit, unit))


class SDE(ShockDriven):
    """`da = drift(a) dt + diffusion dW`, taken as Gaussian given `a_prev`.

    Its mean and covariance are integrated over each gap. Each function may also take inputs.

    Args:
        drift: `drift(a)`, in the shape of the state.
        diffusion: As for `LinearSDE`, or a function `diffusion(a)` that gives one.
        dt: The time since the step before, or a function of the inputs. It may be zero.
        substeps: The Runge-Kutta steps in each gap: by default as many as it needs, from 16 to
            1,024. A gap that needs more is flagged as `Status.NO_PREDICTION`.
    """

    _drift: Callback
    _diffusion: Any
    _dt: Any
    _substeps: int = eqx.field(static=True)
    _adapts: bool = eqx.field(static=True)
    # Into how many pieces of `_substeps` this step's gap is cut, and whether that is enough.
    _pieces: Int[Array, ""] | None = None
    _is_resolved: Bool[Array, ""] | None = None

    def __init__(
        self, drift: Callable[..., Any], diffusion: Any, *, dt: Any, substeps: int | None = None
    ) -> None:
        self._drift, self._dt = callback(drift, "drift", "a"), parameter(dt, "dt")
        self._diffusion = of_state(diffusion, "diffusion", "a")
        self._substeps = _SUBSTEPS if substeps is None else whole_number(substeps, "substeps", 1)
        self._adapts = substeps is None

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {} if callable(self._diffusion) else {"diffusion": jnp.shape(self._diffusion)[:1]}

    @property
    def _may_be_nearly_linear(self) -> bool:
        return True

    def _law(self, a_prev: Array) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        return self._integrated(a_prev, self._pieces, True)

    def _integrated(self, a_prev: Array, pieces: Array | None, has_gradient: bool) -> Marginal:
        shape = a_prev.shape

        def drift(a: Array) -> Array:
            found = self._drift(a.reshape(shape))
            return shaped(found, shape, a.dtype, "drift", SHAPED_BY_INIT).reshape(-1)

        def cov(a: Array) -> Array:
            return _shock_cov(value_at(self._diffusion, a.reshape(shape)), len(a))

        return integrated_moments(
            drift, cov, a_prev.reshape(-1), _gap(self._dt), self._substeps, pieces, has_gradient
        )

    def _suited_to(self, a_prev: Array, spread: Float[Array, " m"]) -> "SDE":
        """With the fewest pieces for which twice as many give the same law, at three states."""
        frozen, a_prev, spread = lax.stop_gradient((self, a_prev, spread))
        offset = (
            (spread * (-1.0) ** np.arange(len(spread))).astype(a_prev.dtype).reshape(a_prev.shape)
        )
        points = jnp.stack([a_prev, a_prev + offset, a_prev - offset])

        def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
            pieces, (mean, cov), _ = state
            finer = jax.vmap(lambda a: frozen._integrated(a, 2 * pieces, False))(points)
            agree = jax.vmap(_agree, (0, 0, 0, None))((mean, cov), finer, points, spread)
            # A state to one side may lie outside the drift's domain.
            is_outside = jnp.isnan(finer[0].sum(axis=1) + finer[1].sum(axis=(1, 2))) & (
                np.arange(3) > 0
            )
            return 2 * pieces, finer, jnp.all(agree | is_outside)

        most = MOST_PIECES if self._adapts else 1
        blank = jax.tree.map(
            lambda x: jnp.full(x.shape, np.nan, x.dtype),
            jax.eval_shape(jax.vmap(frozen._law), points),
        )
        start = jnp.asarray(0.5, a_prev.dtype), blank, jnp.array(False)
        pieces, _, holds = lax.while_loop(lambda state: ~state[2] & (state[0] <= most), turn, start)
        pieces, holds = solved(((pieces / 2).astype(jnp.int32), holds))
        return replaced(self, _pieces=pieces if self._adapts else None, _is_resolved=holds)

    def _holds(self, a_prev: Array) -> Bool[Array, ""]:
        assert self._is_resolved is not None
        return self._is_resolved

    @property
    def _fault(self) -> str:
        most = self._substeps * (MOST_PIECES if self._adapts else 1)
        return (
            f"The SDE cannot be integrated in {most:,} substeps{{when}}. Raise "
            "SDE(substeps=...), or split a long gap with rows whose y is NaN. If neither helps, "
            "check that dt is zero or more, and that drift and diffusion are finite at any state"
        )
