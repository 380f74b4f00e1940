"""A different density for each column of y."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from bellmanjax._model.callback import Check, replaced
from bellmanjax._model.density import SAFEGUARDED, Density, Draw
from bellmanjax._model.observation import as_density
from bellmanjax.families._base import floats


class Columns(Density):
    """Column j of y follows `densities[j]`, given element j of the state or signal.

    Args:
        *densities: Univariate families or functions `log_obs(y, a)`.
    """

    densities: tuple[Density, ...]
    _is_elementwise: ClassVar[bool] = True

    def __init__(self, *densities: Any) -> None:
        if not densities:
            raise ValueError("Columns needs one density for each column of y.")
        self.densities = tuple(map(as_density, densities))

    def _each(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Stack `function(density, *columns)`; a scalar argument serves every column."""
        count = len(self.densities)
        for array in arrays:
            if jnp.size(array) > 1 and jnp.shape(array)[-1] != count:
                raise ValueError(
                    f"Columns has {count} densities, so y and the state or signal need {count} "
                    f"columns, but one of them has shape {jnp.shape(array)}."
                )
        spread = [jnp.broadcast_to(a, (*jnp.shape(a)[:-1], count)) for a in arrays]
        results = [function(d, *(a[..., j] for a in spread)) for j, d in enumerate(self.densities)]
        return jax.tree.map(lambda *parts: jnp.stack(parts, axis=-1), *results)

    def log_density(self, y: Array, a: Array) -> Array:
        return self._each(lambda density, y, a: density.log_density(y, a), y, a)

    def sample(self, key: PRNGKeyArray, a: Array) -> Array:
        keys = iter(jax.random.split(key, len(self.densities)))
        return self._each(lambda density, a: floats(density.sample(next(keys), a)), a)

    def information(self, a: Array) -> Array:
        return self._each(lambda density, a: density.information(a), a)

    def mean(self, a: Array) -> Array:
        return self._each(lambda density, a: density.mean(a), a)

    def cdf(self, y: Array, a: Array) -> Array:
        return self._each(lambda density, y, a: density.cdf(y, a), y, a)

    def _traced(
        self, tracer: Any, uses: set[str], y: tuple[int, ...], a: tuple[int, ...]
    ) -> Density:
        densities = tuple(d._traced(tracer, uses, y[:-1], a[:-1]) for d in self.densities)
        return replaced(self, densities=densities)

    def _draw(self, key: PRNGKeyArray, a: Array) -> Draw:
        keys = iter(jax.random.split(key, len(self.densities)))
        return self._each(lambda density, a: density._draw(next(keys), a), a)

    def _total(self, y: Array, a: Array) -> Array:
        return self._each(lambda density, y, a: density._total(y, a), y, a)

    def _check_parameters(self, y: Array) -> None:
        if y.size != len(self.densities):
            raise ValueError(
                f"Columns has {len(self.densities)} densities, but each step's y has shape "
                f"{y.shape}. Give one density for each column."
            )
        for density in self.densities:
            density._check_parameters(y.reshape(-1)[0])

    def _log_likelihood(self, y: Array, observed: Array, a: Array) -> tuple[Array, bool]:
        terms = self._each(lambda d, *column: d._log_likelihood(*column)[0], y, observed, a)
        return jnp.sum(terms), True

    def _expected(self, observed: Array, a: Array) -> Array:
        terms = self._each(lambda density, *column: density._expected(*column).sum(), observed, a)
        return terms if a.size > 1 else jnp.sum(terms)[None]

    def _auto_information(self) -> str:
        choices = [density._auto_information() for density in self.densities]
        concave = all(isinstance(choice, str) and choice == "newton" for choice in choices)
        return "newton" if concave else SAFEGUARDED

    @property
    def _support(self) -> str:  # type: ignore[override]
        return "; ".join(f"in column {j}, {d._support}" for j, d in enumerate(self.densities))

    @property
    def _discrete(self) -> Array:  # type: ignore[override]
        return jnp.array([density._discrete for density in self.densities])

    def _supports(self, y: Array) -> Array:
        return self._each(lambda density, y: density._supports(y), y)

    def _checks(self) -> list[Check]:
        return [check for density in self.densities for check in density._checks()]

    def _density_checks(self) -> list[Check]:
        return [check for density in self.densities for check in density._density_checks()]

    def _offers(self, name: str) -> bool:
        return all(density._offers(name) for density in self.densities)
