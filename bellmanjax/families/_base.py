"""What the element-wise families share."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from bellmanjax._model.callback import Check
from bellmanjax._model.density import EASED, Density, snapped


def exceeds(value: Array, bound: int, name: str) -> Check:
    holds = jnp.all(jnp.isfinite(value) & (value > bound))
    return Check(holds, f"{name} must be finite and {f'above {bound}' if bound else 'positive'}")


def floats(value: Any) -> Array:
    value = jnp.asarray(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def tail_within(is_below: Any, is_above: Any, log_tail: Array, is_upper: bool) -> Array:
    """`log_tail`, or 0 or -inf where y lies below or above the law's whole support."""
    is_all, is_none = (is_below, is_above) if is_upper else (is_above, is_below)
    return jnp.where(is_all, 0, jnp.where(is_none, -jnp.inf, log_tail))


class Family(Density):
    """A univariate law. Subclasses write formulas for float arrays that already agree in shape."""

    # A valid y that stands in for a missing one, so that discarded terms stay finite.
    _placeholder: ClassVar[float] = 1.0
    # Whether it has `_variance`, and no atoms unless it is discrete.
    _has_variance: ClassVar[bool] = True
    _takes_categories: ClassVar[bool] = False

    @abc.abstractmethod
    def _log_density(self, y: Array, a: Array) -> Array: ...

    @abc.abstractmethod
    def _sample(self, key: PRNGKeyArray, a: Array) -> Array: ...

    @abc.abstractmethod
    def _information(self, a: Array) -> Array: ...

    @abc.abstractmethod
    def _mean(self, a: Array) -> Array: ...

    @abc.abstractmethod
    def _cdf(self, y: Array, a: Array) -> Array: ...

    @abc.abstractmethod
    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        """The log of the distribution function, or of one minus it, also where those underflow."""

    @property
    def _is_concave(self) -> bool:
        """It must not read the parameters, of which a fit's plan has only the shapes."""
        return True

    def _auto_information(self) -> str | Array:
        return "newton" if self._is_concave else EASED

    def _variance(self, a: Array) -> Array:
        """The variance of y."""
        raise NotImplementedError

    def _unit_variance(self, a: Array) -> Array:
        """The variance of the signal given one observation and a flat prior, roughly."""
        return 1 / self._information(a)

    def _spread(self, a: Any) -> Array:
        """`a` in the shape that it and the parameters imply together."""
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(self)]
        return jnp.broadcast_to(floats(a), jnp.broadcast_shapes(jnp.shape(a), *shapes))

    def log_density(self, y: Array, a: Array) -> Array:
        y = snapped(floats(y)) if self._discrete else floats(y)
        terms = self._log_density(y, floats(a))
        return jnp.where(self._supports(y) | jnp.isnan(y), terms, -jnp.inf)

    def sample(self, key: PRNGKeyArray, a: Array) -> Array:
        return self._sample(key, self._spread(a))

    def information(self, a: Array) -> Array:
        a = self._spread(a)
        return jnp.broadcast_to(self._information(a), a.shape)

    def mean(self, a: Array) -> Array:
        return self._mean(self._spread(a))

    def cdf(self, y: Array, a: Array) -> Array:
        return self._cdf(floats(y), floats(a))

    def _check_shapes(self, y: Array, a: Array) -> None:
        name = type(self).__name__
        if a.size > 1 and a.shape != y.shape:
            raise ValueError(
                f"{name} acts element by element, but each step's y has shape {y.shape} and the "
                f"state or signal has shape {a.shape}. Time must be y's first axis; to observe a "
                "combination of the states, use bj.Signal(obs, Z)."
            )

    def _check_parameters(self, y: Array) -> None:
        self._check_fields(vars(self), y)

    def _check_fields(self, fields: dict[str, Any], y: Array) -> None:
        for field, value in fields.items():
            if jnp.size(value) > 1 and jnp.shape(value) != y.shape:
                raise ValueError(
                    f"{type(self).__name__}'s {field} has shape {jnp.shape(value)}, but each "
                    f"step's y has shape {y.shape}. To vary over time, make it a function of the "
                    "inputs."
                )

    def _log_likelihood(self, y: Array, observed: Array, a: Array) -> Array:
        self._check_shapes(y, a)
        terms = self._log_density(
            jnp.where(observed, y, self._placeholder), jnp.where(observed, a, 0)
        )
        return jnp.sum(jnp.where(observed, terms, 0))

    def _expected(self, observed: Array, a: Array) -> Array:
        terms = jnp.where(observed, self._information(jnp.where(observed, a, 0)), 0)
        return (terms if a.size > 1 else jnp.sum(terms)).reshape(-1)
