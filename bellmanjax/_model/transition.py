"""Transitions: how the state moves from one step to the next.

The verbs know two protocols. `Linear` is the model of the paper's Table 3, and `General` that of
its Table 2, extended to the degenerate case of section 3.2:

    Linear:   a = c + T a_prev + noise,  noise ~ N(0, Q)
    General:  a = _next(z, a_prev),      where the free part z has log density _density(z, a_prev)
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bellmanjax._backend.modules import Public
from bellmanjax._model.callback import (
    Callback,
    Check,
    all_hold,
    as_matrix,
    as_vector,
    callback,
    covariance,
    finite,
    optional_callback,
    parameter,
    replaced,
    shaped,
)
from bellmanjax._model.laws import NO_SAMPLER
from bellmanjax._model.linearity import (
    Form,
    form_of,
    gaussian_of,
    is_affine_in_shock,
    only_shifts,
)
from bellmanjax._model.shocks import draw_shock
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import expand
from bellmanjax._numerics.moments import (
    Moments,
    condition,
    decompose,
    draw,
    flat,
    from_cov,
    from_root,
)
from bellmanjax._tracing.staging import stage_density

_NO_MODE = (
    "The transition has no smooth maximum{when}. Its log density must be finite where the search "
    "starts (at a_prev, or at z = 0) and curve downwards at its peak, and a given mode must be "
    "that peak. Check its sign and its parameters"
)
IMPROPER = (
    "The transition has no smooth maximum{when}, or no finite integral. Its log density must be "
    "finite near a_prev, or near z = 0, and fall away on all sides. Check its sign and parameters"
)
_LEFT_OVER = (
    "log_trans is quadratic, but its integral over a changes with a_prev, so it is no linear "
    "Gaussian transition, which order=2 and a stationary start need. Look for a stray term"
)


def checked_moments(mean: Array, cov: Array, name: str) -> tuple[Moments, Check]:
    """The moments, and the check that `cov` is a covariance. They are NaN if it is not."""
    moments, valid = from_cov(mean, cov)
    poison = jnp.where(valid, jnp.zeros((), cov.dtype), jnp.nan)
    return Moments(*(part + poison for part in moments)), covariance(valid, name)


class System(NamedTuple):
    """A linear transition whose `T` and `Q` may be numbers or diagonals.

    `valid` says whether its checks hold. `full_rows` is None, or as in `Patterned`.
    """

    T: Float[Array, "*m"]
    Q: Float[Array, "*m"]
    c: Float[Array, " m"]
    valid: Bool[Array, ""]
    full_rows: Any


class _Part(Public):
    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of its arrays, by name. A last axis, if any, runs over the state."""
        return {name: np.shape(value) for name, value in vars(self).items() if name != "full_rows"}


class Linear(_Part):
    """The protocol of a linear Gaussian transition, however it was written."""

    @property
    def _timeless(self) -> "Linear":
        """A transition with the same stationary law, without the inputs that this law ignores."""
        return self

    @abc.abstractmethod
    def _system(self, size: int) -> tuple[Float[Array, "m m"], Moments, list[Check]]:
        """`T` as a matrix, the law of `c + noise`, and their checks."""

    def _compact(self, size: int) -> System:
        """The system without a root of `Q`, and with whatever structure is known."""
        matrix, noise, checks = self._system(size)
        return System(matrix, noise.cov, noise.mean, all_hold(checks), None)

    def _sample(self, key: PRNGKeyArray, a_prev: Array) -> Array:
        matrix, noise, _ = self._system(a_prev.size)
        return (la.matvec(matrix, a_prev.reshape(-1)) + draw(key, noise)).reshape(a_prev.shape)


class LinearGaussian(Linear):
    """The transition `a = c + T a_prev + noise`, with Gaussian noise of covariance `Q`.

    For `T` and `Q`, a number stands for that multiple of the identity and a vector for a diagonal.
    Both may be singular. Each argument may be a function of the step's inputs.
    """

    T: Any
    Q: Any
    c: Any

    def __init__(self, T: Any, Q: Any, c: Any = 0.0) -> None:
        self.T, self.Q, self.c = parameter(T, "T"), parameter(Q, "Q"), parameter(c, "c")

    def _system(self, size: int) -> tuple[Float[Array, "m m"], Moments, list[Check]]:
        shift = as_vector(self.c, size, "c")
        noise, check = checked_moments(shift, as_matrix(self.Q, size, "Q"), "Q")
        return as_matrix(self.T, size, "T"), noise, [finite(self.T, "T"), finite(shift, "c"), check]

    def _compact(self, size: int) -> System:
        _, noise, checks = self._system(size)
        if self.Q.ndim < 2:
            checks[-1] = covariance(jnp.all(jnp.isfinite(self.Q) & (self.Q >= 0)), "Q")
        poison = jnp.where(checks[-1].holds, jnp.zeros((), self.Q.dtype), jnp.nan)
        Q = noise.cov if self.Q.ndim == 2 else self.Q + poison
        return System(self.T, Q, as_vector(self.c, size, "c") + poison, all_hold(checks), None)


class Patterned(LinearGaussian):
    """A transition whose `T` is tridiagonal but for its `full_rows`, at any parameter values."""

    full_rows: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, T: Any, Q: Any, full_rows: tuple[int, ...]) -> None:
        super().__init__(T, Q)
        self.full_rows = full_rows

    def _compact(self, size: int) -> System:
        return super()._compact(size)._replace(full_rows=np.array(self.full_rows, np.int32))

    def _suited(self, size: int, length: int) -> LinearGaussian:
        """Itself, or a plain copy if state and series are too small to repay the compilation."""
        pays = size > la.SMALL or (size > la.SMALL // 2 and length > 512)
        return self if pays else LinearGaussian(self.T, self.Q, self.c)


class TimeInvariant(_Part):
    """The prediction `c + T a_prev` with the same `information` at every step.

    This is the filter that `bellmanjax.theory` describes. It is a rule for tracking, not a law for
    the states, so it can be filtered and fitted but not smoothed or simulated.
    """

    T: Any
    information: Any
    c: Any

    def __init__(self, T: Any, information: Any, c: Any = 0.0) -> None:
        self.T, self.c = parameter(T, "T"), parameter(c, "c")
        self.information = parameter(information, "information")

    def _system(self, size: int) -> tuple[Float[Array, "m m"], Moments, list[Check]]:
        """`T` as a matrix, the prediction from a zero state, and their checks."""
        shift = as_vector(self.c, size, "c")
        information, valid = from_cov(shift, as_matrix(self.information, size, "information"))
        inverse = decompose(information)
        checks = [
            finite(self.T, "T"),
            finite(shift, "c"),
            Check(valid & jnp.all(inverse.varies), "information must be positive definite"),
        ]
        law = from_root(shift, inverse.inverse_root.T, inverse.precision)
        return as_matrix(self.T, size, "T"), law, checks


class General(_Part):
    """The protocol of any other transition, as a log density of a free part `z` given `a_prev`."""

    # Whether `z` is the new state itself.
    _is_plain: ClassVar[bool] = True
    _sampler: ClassVar[Callback | None] = None
    _mode: ClassVar[Callback | None] = None

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {}

    def _free_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def _near(self, a_prev: Array) -> Array:
        """Where to look for `z` first."""
        return a_prev

    def _next(self, z: Array, a_prev: Array) -> Array:
        """The new state."""
        return z

    @abc.abstractmethod
    def _density(self, z: Array, a_prev: Array) -> Float[Array, ""]: ...

    @property
    @abc.abstractmethod
    def _is_gaussian(self) -> bool:
        """Whether `z` is Gaussian given `a_prev`."""

    def _gaussian(self, a_prev: Array) -> Moments:
        """The law of `z`, for a transition that `_is_gaussian`."""
        near = self._near(a_prev)
        density = stage_density(
            lambda z: self._density(z.reshape(near.shape), a_prev), near.ravel()
        )
        return gaussian_of(density, near.ravel())

    @property
    def _has_fixed_cov(self) -> bool:
        """Whether the new state has a Gaussian `_law` whose covariance is free of `a_prev`."""
        return False

    @property
    def _may_be_nearly_linear(self) -> bool:
        """Whether it has a Gaussian `_law` whose covariance may vary little with `a_prev`."""
        return self._has_fixed_cov

    def _law(self, a_prev: Array) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        """The mean and covariance of the new state given `a_prev`, where that law is Gaussian."""
        return self._gaussian(a_prev)[:2]

    def _suited_to(self, a_prev: Array, spread: Float[Array, " m"]) -> "General":
        """Itself, made accurate for states within `spread` of `a_prev`."""
        return self

    def _holds(self, a_prev: Array) -> Bool[Array, ""] | bool:
        """Whether it is valid at `a_prev`, as regards faults that its density does not show."""
        return True

    @property
    def _fault(self) -> str:
        """The message for a step without a prediction. The caller fills in its `{when}`."""
        return IMPROPER

    def _can_sample(self, shape: tuple[int, ...]) -> bool:
        """Whether a state of this shape can be drawn. A single shock can be, from a table."""
        is_single = math.prod(self._free_shape(shape)) == 1
        return self._sampler is not None or self._is_gaussian or is_single

    def _sample(self, key: PRNGKeyArray, a_prev: Array) -> Array:
        if not self._can_sample(a_prev.shape):
            raise TypeError(NO_SAMPLER)
        shape = self._free_shape(a_prev.shape)
        if self._sampler is not None:
            z = shaped(self._sampler(key, a_prev), shape, a_prev.dtype, "sample")
        elif self._is_gaussian:
            z = draw(key, self._gaussian(a_prev))
        else:
            z = draw_shock(
                key, lambda z, a: self._density(z.reshape(shape), a), self._near(a_prev), a_prev
            )
        return self._next(z.reshape(shape), a_prev)


class _FromDensity(General):
    _log_density: Callback
    _sampler: Callback | None = eqx.field()  # type: ignore[misc]
    _mode: Callback | None = eqx.field()  # type: ignore[misc]

    def _density(self, z: Array, a_prev: Array) -> Float[Array, ""]:
        found, name = self._log_density(z, a_prev), self._log_density.name
        return shaped(found, (), z.dtype, name, "Add its terms with jnp.sum.")

    @property
    def _is_gaussian(self) -> bool:
        return form_of(self._log_density) >= Form.GAUSSIAN


class Transition(_FromDensity):
    """A plain `log_trans` with optional extras. Each function may also take inputs and `past`.

    Args:
        log_density: `log_trans(a, a_prev)`.
        sample: `sample(key, a_prev)`, which draws `a`, for simulating and forecasting.
        mode: `mode(a_prev)`, the likeliest `a`, which saves a search at every step.
    """

    def __init__(
        self,
        log_density: Callable[..., Any],
        *,
        sample: Callable[..., Any] | None = None,
        mode: Callable[..., Any] | None = None,
    ) -> None:
        self._log_density = callback(log_density, "log_trans", "a", "a_prev")
        self._sampler = optional_callback(sample, "sample", "key", "a_prev")
        self._mode = optional_callback(mode, "mode", "a_prev")

    @property
    def _has_fixed_cov(self) -> bool:
        return self._is_gaussian and only_shifts(self._log_density)


class ImpliedLinear(Linear):
    """A `Transition` whose log density is quadratic, read as a linear Gaussian transition."""

    source: Transition
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    # The system, once it is worked out for a density that takes no inputs.
    known: tuple[Array, Moments, list[Array]] | None = None

    def _precomputed(self, size: int) -> "ImpliedLinear":
        """A copy with the system computed once, if it is the same at every step."""
        density = self.source._log_density
        is_constant = not (density.takes_inputs or density.takes_past)
        return replaced(self, known=self._read(size)) if is_constant else self

    def _system(self, size: int) -> tuple[Float[Array, "m m"], Moments, list[Check]]:
        matrix, noise, holds = self.known or self._read(size)
        return matrix, noise, list(map(Check, holds, (_NO_MODE, _LEFT_OVER)))

    @functools.partial(jax.jit, static_argnums=1)
    def _read(self, size: int) -> tuple[Array, Moments, list[Array]]:
        """`T`, the law of `c + noise`, and whether the conditions in `_system` hold.

        Expand the log density at zero in (a, a_prev), with gradient (g₁, g₂) and curvature parts
        C₁₁, C₁₂ and C₂₂. Matching it to -½ rᵀ Q⁻¹ r, where r = a - c - T a_prev, gives

            Q = C₁₁⁻¹,    T = -Q C₁₂,    c = Q g₁,

        and the condition [C₂₂, -g₂] = -C₁₂ᵀ [T, c], which is tested unless the form proves it.
        """

        def log_density(x: Array) -> Array:
            return self.source._density(*x.reshape(2, *self.shape))

        value, gradient, curvature = expand(log_density, jnp.zeros(2 * size, self.dtype), False)
        own, cross = curvature[:size, :size], -curvature[:size, size:]
        spread = condition(flat(self.dtype), own)
        # A division keeps a unit root at exactly one.
        matrix = cross / own if size == 1 else la.matmul(spread.cov, cross)
        shift = la.matvec(spread.cov, gradient[:size])
        holds = [spread.definite & jnp.isfinite(value + jnp.sum(curvature))]
        if form_of(self.source._log_density) < Form.LINEAR:
            # Integrating `a` out must leave nothing in `a_prev`, to half the digits of the terms.
            found = jnp.concatenate([curvature[size:, size:], -gradient[size:, None]], axis=1)
            means = jnp.concatenate([matrix, shift[:, None]], axis=1)
            slack = la.epsilon(found) ** 0.5 * la.matmul(jnp.abs(cross.T), jnp.abs(means))
            holds += [jnp.all(jnp.abs(found - la.matmul(cross.T, means)) <= slack)]
        poison = jnp.where(holds[0] & holds[-1], jnp.zeros((), self.dtype), jnp.nan)
        return matrix, Moments(shift + poison, spread.cov + poison, spread.root + poison), holds

    def _sample(self, key: PRNGKeyArray, a_prev: Array) -> Array:
        has_own = self.source._sampler is not None
        return self.source._sample(key, a_prev) if has_own else super()._sample(key, a_prev)


class Degenerate(_FromDensity):
    """A transition that is partly deterministic, such as one that keeps lags of the state.

    Args:
        log_density: `log_density(z, a_prev)` of the random part `z`.
        advance: `advance(z, a_prev)`, the new state.
        shape: The shape of `z`.
        sample: `sample(key, a_prev)`, which draws `z`.
        mode: `mode(a_prev)`, the likeliest `z`. Without it the search starts from zero.
    """

    _is_plain: ClassVar[bool] = False
    _advance: Callback
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        log_density: Callable[..., Any],
        advance: Callable[..., Any],
        shape: tuple[int, ...] | int = (),
        *,
        sample: Callable[..., Any] | None = None,
        mode: Callable[..., Any] | None = None,
    ) -> None:
        self._log_density = callback(log_density, "log_density", "z", "a_prev")
        self._advance = callback(advance, "advance", "z", "a_prev")
        self._sampler = optional_callback(sample, "sample", "key", "a_prev")
        self._mode = optional_callback(mode, "mode", "a_prev")
        self.shape = (shape,) if isinstance(shape, int) else tuple(shape)
        if any(size < 1 for size in self.shape):
            raise ValueError(f"shape must hold positive sizes, but is {shape}.")

    def _free_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.shape

    def _near(self, a_prev: Array) -> Array:
        return jnp.zeros(self.shape, a_prev.dtype)

    def _next(self, z: Array, a_prev: Array) -> Array:
        advice = "The state takes its shape from init."
        return shaped(self._advance(z, a_prev), a_prev.shape, a_prev.dtype, "advance", advice)

    @property
    def _has_fixed_cov(self) -> bool:
        is_added = is_affine_in_shock(self._advance) and only_shifts(self._advance)
        return is_added and self._is_gaussian and only_shifts(self._log_density)

    def _law(self, a_prev: Array) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        def advance(z: Array) -> Array:
            return self._next(z.reshape(self.shape), a_prev).reshape(-1)

        z, cov, _ = self._gaussian(a_prev)
        return advance(z), la.sandwich(jax.jacfwd(advance)(z), cov)
