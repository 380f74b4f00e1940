"""Observation densities: what the filter asks of one, a plain function as one, and `Signal`."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bellmanjax._model.callback import (
    Callback,
    Check,
    as_matrix,
    callback,
    finite,
    optional_callback,
    parameter,
    shaped,
)
from bellmanjax._numerics import linalg as la

SAFEGUARDED = "safeguarded"


class Density(eqx.Module):
    """The law of an observation `y` given a state or signal `a`."""

    _support: ClassVar[str] = "finite"
    _discrete: ClassVar[bool] = False

    @abc.abstractmethod
    def log_density(self, y: Array, a: Array) -> Array:
        """The log density."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, a: Array) -> Array:
        """A random observation."""

    @abc.abstractmethod
    def information(self, a: Array) -> Array:
        """The expected (Fisher) information about `a`."""

    @abc.abstractmethod
    def mean(self, a: Array) -> Array:
        """The mean of the observation."""

    @abc.abstractmethod
    def cdf(self, y: Array, a: Array) -> Array:
        """The distribution function of each element."""

    @abc.abstractmethod
    def _log_likelihood(self, y: Array, observed: Array, a: Array) -> tuple[Array, bool]:
        """The log density of the observed elements, and whether single ones may be missing."""

    @abc.abstractmethod
    def _expected(self, observed: Array, a: Array) -> Float[Array, "p *p"]:
        """The information in the observed elements, as a matrix or a diagonal."""

    def _auto_information(self) -> str | Array | float:
        """What `Method(information="auto")` means for this density."""
        return "newton"

    def _check_parameters(self, y: Array) -> None:
        """Raise unless the parameters' shapes suit one step's `y`."""

    def _supports(self, y: Array) -> Bool[Array, "*p"]:
        return jnp.isfinite(y)

    def _checks(self) -> list[Check]:
        return []

    def _density_checks(self) -> list[Check]:
        """Further conditions for the law to have a density, which a search for the mode needs."""
        return []

    def _offers(self, name: str) -> bool:
        return True

    def _maximiser(self, y: Array) -> Array | None:
        return None

    def _marginal_mean(self, mean: Array, variance: Array) -> Array | None:
        """The mean of `y` when each element of `a` is Gaussian, if it has a closed form."""
        return None


class Observation(Density):
    """A plain `log_obs` with optional extras. Each function may also take inputs and `past`.

    Args:
        log_density: `log_obs(y, a)`.
        sample: `sample(key, a)`, for simulating and forecasting.
        information: `information(a)`, the expected information, for Fisher's methods.
        mean: `mean(a)`, which makes the mean of a forecast more precise.
        cdf: `cdf(y, a)`, for residuals.
        maximiser: `maximiser(y)`, the `a` that makes `y` likeliest, for
            `Method(start="observation")`.
        discrete: Whether `y` takes whole numbers only, so that residuals are randomised.
        auto_information: What `Method(information="auto")` means for this density: `"newton"`,
            `"fisher"`, `"bhhh"` or a weight on Fisher. By default the safeguarded Hessian.
    """

    _functions: dict[str, Callback]
    _weight: Any
    _choice: str = eqx.field(static=True)
    _discrete: bool = eqx.field(static=True)  # type: ignore[misc]

    def __init__(
        self,
        log_density: Callable[..., Any],
        *,
        sample: Callable[..., Any] | None = None,
        information: Callable[..., Any] | None = None,
        mean: Callable[..., Any] | None = None,
        cdf: Callable[..., Any] | None = None,
        maximiser: Callable[..., Any] | None = None,
        discrete: bool = False,
        auto_information: Any = None,
    ) -> None:
        functions = {
            "log_density": callback(log_density, "log_obs", "y", "a"),
            "sample": optional_callback(sample, "sample", "key", "a"),
            "information": optional_callback(information, "information", "a"),
            "mean": optional_callback(mean, "mean", "a"),
            "cdf": optional_callback(cdf, "cdf", "y", "a"),
            "maximiser": optional_callback(maximiser, "maximiser", "y"),
        }
        self._functions = {name: f for name, f in functions.items() if f is not None}
        self._discrete = bool(discrete)
        named = auto_information is None or isinstance(auto_information, str)
        if named and auto_information not in (None, "newton", "fisher", "bhhh"):
            raise ValueError(
                'auto_information must be "newton", "fisher", "bhhh" or a weight on Fisher, but is '
                f"{auto_information!r}."
            )
        self._choice = (auto_information or SAFEGUARDED) if named else "weight"
        self._weight = None if named else parameter(auto_information, "auto_information")

    def _function(self, name: str, purpose: str) -> Callback:
        if name not in self._functions:
            raise TypeError(
                f"{purpose}, which a plain log_obs does not have. Use a family, or "
                f"bj.Observation(log_obs, {name}=...)."
            )
        return self._functions[name]

    def log_density(self, y: Array, a: Array) -> Array:
        return self._functions["log_density"](y, a)

    def sample(self, key: PRNGKeyArray, a: Array) -> Array:
        return self._function("sample", "Drawing observations needs a sampler")(key, a)

    def information(self, a: Array) -> Array:
        return self._function("information", "Fisher's method needs the expected information")(a)

    def mean(self, a: Array) -> Array:
        return self._function("mean", "This needs the observation's mean")(a)

    def cdf(self, y: Array, a: Array) -> Array:
        return self._function("cdf", "Residuals need the distribution function")(y, a)

    def _log_likelihood(self, y: Array, observed: Array, a: Array) -> tuple[Array, bool]:
        terms = self.log_density(y, a)
        if terms.shape == y.shape:
            return jnp.sum(jnp.where(observed, terms.astype(a.dtype), 0)), True
        advice = f"It may also return one term per element of y, whose shape is {y.shape}."
        total = shaped(terms, (), a.dtype, "log_obs", advice)
        return jnp.where(jnp.all(observed), total, 0), y.size == 1

    def _expected(self, observed: Array, a: Array) -> Array:
        information = self.information(a).astype(a.dtype)
        per_term = information.shape == observed.shape or information.shape == ()
        if per_term and a.shape == observed.shape:
            return jnp.where(observed, information, 0).reshape(-1)
        if information.shape == observed.shape and a.size == 1:
            return jnp.sum(jnp.where(observed, information, 0))[None]
        # A total cannot be split by element, so with some missing it is unknown.
        share = jnp.where(jnp.all(observed), 1, jnp.where(jnp.any(observed), jnp.nan, 0))
        return as_matrix(information, a.size, "information") * share.astype(a.dtype)

    def _auto_information(self) -> str | Array:
        return self._choice if self._weight is None else self._weight

    def _checks(self) -> list[Check]:
        if self._weight is None:
            return []
        valid = jnp.all((self._weight >= 0) & (self._weight <= 1))
        return [Check(valid, "auto_information must be a weight between 0 and 1")]

    def _offers(self, name: str) -> bool:
        return name in self._functions

    def _maximiser(self, y: Array) -> Array | None:
        return self._functions["maximiser"](y) if self._offers("maximiser") else None


def as_density(obs: Any) -> Density:
    if isinstance(obs, Density):
        return obs
    if isinstance(obs, type) and issubclass(obs, Density):
        raise TypeError(f"obs is the class {obs.__name__}. Make one first: {obs.__name__}(...).")
    if not callable(obs):
        raise TypeError(
            f"obs must be a function log_obs(y, a) or a family, but is a {type(obs).__name__}."
        )
    return Observation(obs)


class Signal(eqx.Module):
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

    def _project(self, a: Array) -> Array:
        """`Z a`, for a state in the user's shape."""
        if self.Z is None or self.Z.ndim == 0:
            return a if self.Z is None else self.Z * a
        if self.Z.ndim > 2 or self.Z.shape[-1] != a.size:
            raise ValueError(
                f"Z has shape {self.Z.shape}, but needs one column for each of the state's "
                f"{a.size} elements. To vary over time, make it a function of the inputs."
            )
        return la.matvec(self.Z.reshape(-1, a.size), a.reshape(-1)).reshape(self.Z.shape[:-1])

    def _signal(self, a: Array) -> Array:
        projected = self._project(a)
        if self.d.ndim > 1 or (self.d.size > 1 and projected.size not in (1, self.d.size)):
            raise ValueError(
                f"d has shape {self.d.shape}, but Z a has shape {projected.shape}. To vary over "
                "time, make d a function of the inputs."
            )
        return projected + self.d

    def _linear_form(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The signal at a zero state, and its matrix: one row per element."""
        zero = jnp.zeros(shape, self.d.dtype)
        offset = self._signal(zero)
        return offset, jax.jacfwd(self._signal)(zero).reshape(offset.size, zero.size)

    def _checks(self) -> list[Check]:
        loadings = [] if self.Z is None else [finite(self.Z, "Z")]
        return [*loadings, finite(self.d, "d"), *self.obs._checks()]
