"""Families that alter another one."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from bellmanjax._backend.rules import gate
from bellmanjax._model.callback import Check, parameter
from bellmanjax._model.density import Draw
from bellmanjax.families._base import Family, floats, tail_within

_COUNTS = 2048
# The tanh-sinh rule on (0, 1), which stays accurate with a singularity at either end.
_STEPS = np.arange(-48, 49) / 16
_SHARES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi * np.cosh(_STEPS) * _SHARES * _SHARES[::-1] / 16


def _slope(function: Callable[[Array], Array], a: Array) -> Array:
    return jax.jvp(function, (a,), (jnp.ones_like(a),))[1]


def _log_sum(first: Array, second: Array) -> Array:
    larger = lax.stop_gradient(jnp.maximum(first, second))
    return larger + jnp.log(jnp.exp(first - larger) + jnp.exp(second - larger))


class Altered(Family):
    _is_elementwise: ClassVar[bool] = True
    _has_variance: ClassVar[bool] = False
    family: Any

    def __check_init__(self) -> None:
        kind = self.family if isinstance(self.family, type) else type(self.family)
        cov = getattr(self.family, "cov", 0)
        if not issubclass(kind, Family) or (not callable(cov) and np.ndim(cov) == 2):
            raise TypeError(
                f"{type(self).__name__} takes a univariate family, such as Poisson(), not "
                f"{self.family!r:.60}. For a density of your own, write the result as log_obs."
            )

    @property
    def _is_complete(self) -> bool:
        return not isinstance(self.family, type) and self.family._is_complete

    @property
    def _discrete(self) -> bool:  # type: ignore[override]
        return self.family._discrete

    @property
    def _has_atoms(self) -> bool:
        return True

    @property
    def _takes_exposure(self) -> bool:  # type: ignore[override]
        return self.family._takes_exposure

    @property
    def _placeholder(self) -> float:  # type: ignore[override]
        return self.family._placeholder

    def _check_parameters(self, y: Array) -> None:
        self.family._check_parameters(y)
        self._check_fields(
            {k: v for k, v in vars(self).items() if k != "family" and v is not None}, y
        )

    def _density_checks(self) -> list[Check]:
        return self.family._density_checks()

    def _only_where(self, used: Array, formula: Callable[[Any, Array], Array], a: Array) -> Array:
        """`formula(family, a)`, with derivatives only where it is `used`. Others may be NaN."""
        return formula(*jax.tree.map(lambda x: gate(used, floats(x)), (self.family, a)))


class ZeroInflated(Altered):
    """Zero with probability `p`, and otherwise a draw from `family`.

    In `Structural`, `p` may be left out and `family` may be a class. They are then estimated.
    """

    p: Any

    def __init__(self, family: Any, p: Any = None) -> None:
        self.family, self.p = family, None if p is None else parameter(p, "p")

    @property
    def _is_complete(self) -> bool:
        return self.p is not None and super()._is_complete

    @property
    def _support(self) -> str:  # type: ignore[override]
        return self.family._support if self._discrete else f"0, or {self.family._support}"

    def _supports(self, y: Array) -> Array:
        return (y == 0) | self.family._supports(y)

    def _log_density(self, y: Array, a: Array) -> Array:
        inflated, is_zero = jnp.log(self.p), y == 0
        if not self._discrete:
            own = self.family._log_density(jnp.where(is_zero, self._placeholder, y), a)
            return jnp.where(is_zero, inflated, jnp.log1p(-self.p) + own)
        own = jnp.log1p(-self.p) + self.family._log_density(y, a)
        return jnp.where(is_zero, _log_sum(inflated, own), own)

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        zero_key, key = jax.random.split(key)
        is_zero = jax.random.uniform(zero_key, a.shape, a.dtype) < self.p
        return jnp.where(is_zero, 0, self.family._sample(key, a))

    def _information(self, a: Array) -> Array:
        information = self.family._information(a)
        if self._discrete:
            # A zero may be inflated, with posterior probability `doubt`. If the family gives a zero
            # probability f₀ and score s₀, the information is (1 - p) (I - f₀ s₀² doubt).
            log_chance = lambda a: self.family._log_density(0 * a, a)  # noqa: E731
            doubt = jax.nn.sigmoid(jnp.log(self.p) - jnp.log1p(-self.p) - log_chance(a))
            information -= jnp.exp(log_chance(a)) * _slope(log_chance, a) ** 2 * doubt
        return (1 - self.p) * information

    def _mean(self, a: Array) -> Array:
        return (1 - self.p) * self.family._mean(a)

    def _marginal_mean(self, mean: Array, variance: Array) -> Array | None:
        own = self.family._marginal_mean(mean, variance)
        return None if own is None else (1 - self.p) * own

    @property
    def _has_variance(self) -> bool:  # type: ignore[override]
        return self._discrete and self.family._has_variance

    def _variance(self, a: Array) -> Array:
        return (1 - self.p) * (self.family._variance(a) + self.p * self.family._mean(a) ** 2)

    def _cdf(self, y: Array, a: Array) -> Array:
        return jnp.where(y >= 0, self.p, 0) + (1 - self.p) * self.family._cdf(y, a)

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        own = jnp.log1p(-self.p) + self.family._log_tail(y, a, is_upper)
        return jnp.where((y < 0) == is_upper, _log_sum(jnp.log(self.p), own), own)

    def _cdf_ends(self, y: Array, a: Array) -> Array:
        zeros = jnp.where(jnp.stack([y >= 0, y > 0]), self.p, 0)
        return zeros + (1 - self.p) * self.family._cdf_ends(y, a)

    @property
    def _is_concave(self) -> bool:
        return False

    def _checks(self) -> list[Check]:
        is_chance = jnp.all((self.p >= 0) & (self.p < 1))
        return [Check(is_chance, "p must be at least 0 and below 1"), *self.family._checks()]


class Censored(Altered):
    """A draw from `family`, recorded as `low` or `high` if it lies at or beyond that limit.

    Either limit may be left out. In `Structural`, `family` may be a class, whose parameters are
    then estimated.
    """

    low: Any
    high: Any

    def __init__(self, family: Any, low: Any = None, high: Any = None) -> None:
        def limit(value: Any, name: str, absent: float) -> Any:
            is_absent = value is None or (isinstance(value, float) and value == absent)
            return None if is_absent else parameter(value, name)

        self.family = family
        self.low, self.high = limit(low, "low", -math.inf), limit(high, "high", math.inf)

    @property
    def _limits(self) -> tuple[Any, Any]:
        return (
            -math.inf if self.low is None else self.low,
            math.inf if self.high is None else self.high,
        )

    @property
    def _support(self) -> str:  # type: ignore[override]
        return f"{self.family._support}, and not beyond the limits at which it is censored"

    def _rounded(self, y: Array) -> Array:
        """A y within rounding of a limit is at it, since NumPy and XLA may differ in a last bit."""
        for limit, _ in self._sides():
            limit = lax.stop_gradient(jnp.asarray(limit, y.dtype))
            is_near = jnp.abs(y - limit) <= 4 * jnp.finfo(y.dtype).eps * jnp.abs(y)
            y = y if self._discrete else jnp.where(is_near, limit, y)
        return y

    def _supports(self, y: Array) -> Array:
        (low, high), y = self._limits, self._rounded(y)
        return self.family._supports(y) & (y >= low) & (y <= high)

    def _sides(self) -> list[tuple[Any, bool]]:
        return [side for side in [(self.low, False), (self.high, True)] if side[0] is not None]

    def _beyond(self, y: Array, a: Array, is_upper: bool, used: Array) -> Array:
        """The log of the chance of y or of anything past it."""
        edge = y - 1 if is_upper and self._discrete else y
        return self._only_where(used, lambda f, a: f._log_tail(edge, a, is_upper), a)

    def _log_density(self, y: Array, a: Array) -> Array:
        terms, y = self.family._log_density(y, a), self._rounded(y)
        for limit, is_upper in self._sides():
            terms = jnp.where(y == limit, self._beyond(y, a, is_upper, y == limit), terms)
        return terms

    def _sample(self, key: PRNGKeyArray, a: Array) -> Array:
        return jnp.clip(self.family._sample(key, a), *self._limits)

    def _draw(self, key: PRNGKeyArray, a: Array) -> Draw:
        # The exact mean of each path would cost a thousand times its draw.
        y = self.sample(key, a)
        return Draw(y, y, jnp.ones_like(y))

    def _quantiles(self, chances: Array, a: Array) -> Array:
        """The uncensored family's quantiles, by bisection on an arcsinh scale."""

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_past = self.family._cdf(jnp.sinh(middle), a[None]) >= chances
            return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

        reach = jnp.full_like(chances, 80)
        return jnp.sinh(lax.fori_loop(0, 80, halve, (-reach, reach))[1])

    def _between(self, a: Array) -> tuple[Float[Array, "k *p"], Float[Array, "k *p"]]:
        """Nodes and weights for the part of the law that is not censored.

        Counts are summed, in strides if there are many. Otherwise the nodes are quantiles at the
        current parameters. Nodes carry no derivative, so each weight is multiplied by the density
        over its frozen value: a ratio that equals one, and whose derivative is the score.
        """
        (frozen, fixed), spread = lax.stop_gradient((self, a)), (-1, *(1,) * a.ndim)
        low, high = (jnp.broadcast_to(jnp.clip(x, -1e30, 1e30), a.shape) for x in frozen._limits)
        if self._discrete:
            tails = jnp.array([1e-15, 1 - 8 * jnp.finfo(a.dtype).eps], a.dtype).reshape(spread)
            first, last = jnp.round(frozen._quantiles(tails + 0 * fixed[None], fixed))
            first, last = jnp.maximum(first, low + 1), jnp.minimum(last, high - 1)
            stride = jnp.maximum(jnp.ceil((last - first + 1) / _COUNTS), 1)
            starts = first + stride * jnp.arange(_COUNTS, dtype=a.dtype).reshape(spread)
            widths = jnp.clip(last + 1 - starts, 0, stride)
            y = jnp.where(widths > 0, starts + jnp.floor(widths / 2), self._placeholder)
            return y, widths * jnp.exp(self.family._log_density(y, a[None]))
        first, last = (frozen.family._cdf(limit, fixed) for limit in (low, high))
        shares, weights = (jnp.asarray(x, a.dtype).reshape(spread) for x in (_SHARES, _WEIGHTS))
        eps = jnp.finfo(a.dtype).eps
        y = frozen._quantiles(jnp.clip(first + (last - first) * shares, eps, 1 - eps), fixed)
        logs = self.family._log_density(y, a[None])
        return y, (last - first) * weights * jnp.exp(logs - lax.stop_gradient(logs))

    def _expectation(self, a: Array, of: Callable[[Any, Callable[[Array], Array]], Array]) -> Array:
        """The mean over y of `of(y, log_density)`, where `log_density` is a function of `a`."""
        y, weights = self._between(a)
        terms = weights * of(y, lambda a: self.family._log_density(y, a[None]))
        total = jnp.sum(jnp.where(weights > 0, terms, 0), axis=0)
        for limit, is_upper in self._sides():
            used = jnp.isfinite(limit)
            edge = jnp.where(used, limit, self._placeholder) + 0 * a

            def log_chance(a: Array, side: Any = (edge, is_upper, used)) -> Array:
                return self._beyond(side[0], a, *side[1:])

            chance = jnp.exp(log_chance(a))
            total += jnp.where(used & (chance > 0), chance * of(edge, log_chance), 0)
        return total

    def _information(self, a: Array) -> Array:
        return self._expectation(a, lambda _, log_density: _slope(log_density, a) ** 2)

    def _mean(self, a: Array) -> Array:
        return self._expectation(a, lambda y, _: y)

    def _cdf(self, y: Array, a: Array) -> Array:
        low, high = self._limits
        return jnp.where(y < low, 0, jnp.where(y >= high, 1, self.family._cdf(y, a)))

    def _log_tail(self, y: Array, a: Array, is_upper: bool) -> Array:
        low, high = self._limits
        return tail_within(y < low, y >= high, self.family._log_tail(y, a, is_upper), is_upper)

    def _cdf_ends(self, y: Array, a: Array) -> Array:
        (low, high), (at, before) = self._limits, self.family._cdf_ends(y := self._rounded(y), a)
        return jnp.stack([jnp.where(y >= high, 1, at), jnp.where(y <= low, 0, before)])

    def _maximiser(self, y: Array) -> Array | None:
        return self.family._maximiser(y)

    def _unit_variance(self, a: Array) -> Array:
        return self.family._unit_variance(a)

    @property
    def _is_concave(self) -> bool:
        return self.family._is_concave

    def _checks(self) -> list[Check]:
        low, high = (jnp.asarray(limit) for limit in self._limits)
        checks = [Check(jnp.all(low < high), "low must be below high"), *self.family._checks()]
        if self._discrete:
            are_whole = jnp.all((low == jnp.floor(low)) & (high == jnp.floor(high)))
            checks.append(Check(are_whole, "The limits of a count must be whole numbers"))
        return checks
