"""What the filter asks of an observation density."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bellmanjax._backend.modules import Public
from bellmanjax._model.callback import (
    Check,
)

# The information is the realised curvature, with a limit on how much of the prior's information
# it may take away where the log density is convex.
EASED = "eased"


def snapped(value: Any) -> Array:
    """A whole number in place of what only rounding has moved off one, such as `4 / 49 * 49`."""
    whole = jnp.round(value)
    slack = 4 * jnp.finfo(jnp.result_type(value, 0.0)).eps * jnp.maximum(jnp.abs(whole), 16)
    return jnp.where(jnp.abs(value - whole) <= jnp.minimum(slack, 0.01), whole, value)


class Draw(NamedTuple):
    """A random y, with its mean and the integral of its density.

    `mean` is y itself if the mean is unknown. `total` is one unless the density was tabulated.
    """

    y: Float[Array, "*p"]
    mean: Float[Array, "*p"]
    total: Float[Array, "*p"]


class Density(Public):
    """The law of an observation `y` given a state or signal `a`.

    This is the whole protocol between the verbs and a density. Users see only the public names.
    """

    # The possible values of y, in words, for error messages.
    _support: ClassVar[str] = "finite"
    _discrete: ClassVar[bool] = False
    # Whether it is a sum of terms in one element each, even if its jaxpr does not show that.
    _is_elementwise: ClassVar[bool] = False
    # Whether y is a count whose distribution function falls smoothly as the signal grows.
    _is_ordered: ClassVar[bool] = False
    # Whether an offset of -inf, the log of no exposure, makes y zero.
    _takes_exposure: ClassVar[Any] = False
    # Whether y may be the code of a category.
    _takes_categories: ClassVar[bool] = True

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
    def _log_likelihood(self, y: Array, observed: Array, a: Array) -> Array:
        """The log density of the observed elements."""

    @abc.abstractmethod
    def _expected(self, observed: Array, a: Array) -> Float[Array, "p *p"]:
        """The information in the observed elements, as a matrix or a diagonal."""

    def _by_terms(self, y: Array, a: Array, splits: bool) -> "Density":
        """A copy that knows which term belongs to which element of y. See `Terms.of`."""
        return self

    def _needs_missing(self, observed: Array) -> Bool[Array, ""] | bool:
        """Whether the observed elements have no density without the others."""
        return False

    def _is_aligned(self, y: Array, a: Array) -> bool:
        """Whether each element of y is known to see just the element of `a` in its own place."""
        return y.size == a.size

    def _sees(self, y: Array, a: Array) -> Bool[Array, "p k"]:
        """Which elements of `a` each element of y may depend on."""
        is_aligned = self._is_aligned(y, a)
        return jnp.eye(y.size, dtype=bool) if is_aligned else jnp.ones((y.size, a.size), bool)

    def _auto_information(self) -> str | Array | float:
        """What `Method(information="auto")` means for this density."""
        return "newton"

    @property
    def _is_concave(self) -> bool:
        """Whether the log density is known to be concave in the state."""
        return False

    @property
    def _has_signed_curvature(self) -> bool:
        """Whether its curvature is known to keep one sign, so that one point shows concavity."""
        return self._is_concave

    @property
    def _is_mixture(self) -> bool:
        """Whether it is a user's mixture of densities, of which one may be far sharper."""
        return False

    @property
    def _is_quadratic(self) -> bool:
        """Whether the log density is known to be at most quadratic in the state."""
        return False

    def _check_parameters(self, y: Array) -> None:
        """Raise unless the parameters' shapes suit one step's `y`."""

    def _supports(self, y: Array) -> Bool[Array, "*p"]:
        """Which elements of y are possible. `_support` says so in words."""
        return jnp.isfinite(y)

    def _checks(self) -> list[Check]:
        """The conditions on its parameters."""
        return []

    def _density_checks(self) -> list[Check]:
        """Further conditions for the law to have a density, which a search for the mode needs."""
        return []

    @property
    def _has_information(self) -> bool:
        """Whether Fisher's methods could be used."""
        return True

    def _offers(self, name: str) -> bool:
        """Whether it has the optional function `name`, such as "mean" or "cdf"."""
        return True

    def _traced(
        self, tracer: Any, uses: set[str], y: tuple[int, ...], a: tuple[int, ...]
    ) -> "Density":
        """A copy with the user's functions among `uses` traced, for arguments of these shapes."""
        return self

    def _draw(self, key: PRNGKeyArray, a: Array) -> Draw:
        y = self.sample(key, a).astype(a.dtype)
        mean = self.mean(a).astype(a.dtype) if self._offers("mean") else y
        return Draw(y, jnp.broadcast_to(mean, y.shape), jnp.ones_like(y))

    @property
    def _has_atoms(self) -> bool:
        """Whether any single value of y has a positive probability."""
        return self._discrete is not False

    def _cdf_ends(self, y: Array, a: Array) -> Float[Array, "2 *p"]:
        """P(Y ≤ y) and P(Y < y), stacked."""
        return jax.vmap(self.cdf, (0, None))(jnp.stack([y, jnp.where(self._discrete, y - 1, y)]), a)

    @property
    def _is_complete(self) -> bool:
        """Whether all its parameters have values, with none left for a structural model to fit."""
        return True

    def _total(self, y: Array, a: Array) -> Array:
        """What the density integrates to, where its distribution function is tabulated."""
        return jnp.ones_like(y)

    def _maximiser(self, y: Array) -> Array | None:
        """The `a` that makes y likeliest, if that has a closed form."""
        return None

    def _marginal_mean(self, mean: Array, variance: Array) -> Array | None:
        """The mean of `y` when each element of `a` is Gaussian, if it has a closed form."""
        return None
