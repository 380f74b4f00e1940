"""A different density for each column of y."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, PRNGKeyArray

from bellmanjax._model.callback import Check, replaced
from bellmanjax._model.density import EASED, Density, Draw
from bellmanjax._model.observation import as_density
from bellmanjax._numerics import linalg as la
from bellmanjax.families._base import floats
from bellmanjax.families._levels import Normal


def _block_diagonal(blocks: list[Array]) -> Array:
    return block_diag(*(la.densify(jnp.atleast_1d(block)) for block in blocks))


class Columns(Density):
    """Column j of y follows `densities[j]`, given element j of the state or signal.

    Args:
        *densities: Univariate families or functions `log_obs(y, a)`. A `Normal` with a k by k
            covariance takes k columns.
    """

    densities: tuple[Density, ...]

    def __init__(self, *densities: Any) -> None:
        if not densities:
            raise ValueError("Columns needs one density for each column of y.")
        self.densities = tuple(map(as_density, densities))

    def _arguments(self) -> tuple[Any, dict[str, Any]]:
        return self.densities, {}

    @property
    def _places(self) -> list[int | slice]:
        """Each density's column, or its slice of columns."""
        places, first = list[int | slice](), 0
        for density in self.densities:
            block = np.shape(density.cov)[:1] if isinstance(density, Normal) else ()
            places.append(slice(first, first + block[0]) if block else first)
            first += sum(block) or 1
        return places

    @property
    def _widths(self) -> list[int]:
        return [p.stop - p.start if isinstance(p, slice) else 1 for p in self._places]

    @property
    def _is_elementwise(self) -> bool:  # type: ignore[override]
        return max(self._widths) == 1

    def _apply(self, function: Callable[..., Any], *arrays: Array) -> list[Any]:
        """`function(density, *its columns)`; a scalar argument serves every column."""
        count = sum(self._widths)
        for array in arrays:
            if jnp.size(array) > 1 and jnp.shape(array)[-1] != count:
                raise ValueError(
                    f"Columns has {len(self.densities)} densities, so y and the state or signal "
                    f"need {count} columns, but one of them has shape {jnp.shape(array)}."
                )
        spread = [jnp.broadcast_to(a, (*jnp.shape(a)[:-1], count)) for a in arrays]
        pairs = zip(self.densities, self._places, strict=True)
        return [function(density, *(a[..., place] for a in spread)) for density, place in pairs]

    def _each(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """The results of `_apply`, one for each column."""

        def joined(*parts: Array) -> Array:
            pairs = zip(parts, self._places, strict=True)
            return jnp.concatenate(
                [x if isinstance(p, slice) else x[..., None] for x, p in pairs], -1
            )

        return jax.tree.map(joined, *self._apply(function, *arrays))

    def _by_column(self, flags: list[bool]) -> Array:
        return jnp.asarray(np.repeat(flags, self._widths))

    def log_density(self, y: Array, a: Array) -> Array:
        """One term for each column; correlated columns share a single one."""
        terms = self._apply(lambda density, y, a: density.log_density(y, a), y, a)
        rank = max(jnp.ndim(y), jnp.ndim(a), 1)
        return jnp.concatenate([x if x.ndim == rank else x[..., None] for x in terms], axis=-1)

    def sample(self, key: PRNGKeyArray, a: Array) -> Array:
        keys = iter(jax.random.split(key, len(self.densities)))
        return self._each(lambda density, a: floats(density.sample(next(keys), a)), a)

    def information(self, a: Array) -> Array:
        if self._is_elementwise:
            return self._each(lambda density, a: jnp.reshape(density.information(a), a.shape), a)
        return _block_diagonal(self._apply(lambda density, a: density.information(a), a))

    def mean(self, a: Array) -> Array:
        return self._each(lambda density, a: density.mean(a), a)

    def cdf(self, y: Array, a: Array) -> Array:
        return self._each(lambda density, y, a: density.cdf(y, a), y, a)

    @property
    def _has_atoms(self) -> bool:
        return any(density._has_atoms for density in self.densities)

    @property
    def _has_information(self) -> bool:
        return all(density._has_information for density in self.densities)

    def _cdf_ends(self, y: Array, a: Array) -> Array:
        return self._each(lambda density, y, a: density._cdf_ends(y, a), y, a)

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
        if y.size != sum(self._widths):
            raise ValueError(
                f"Columns has {len(self.densities)} densities, but each step's y has shape "
                f"{y.shape}. Give one density for each column."
            )
        self._apply(lambda density, own: density._check_parameters(own), y.reshape(-1))

    def _log_likelihood(self, y: Array, observed: Array, a: Array) -> Array:
        terms = self._apply(lambda d, *column: d._log_likelihood(*column), y, observed, a)
        return jnp.sum(jnp.stack(terms))

    def _expected(self, observed: Array, a: Array) -> Array:
        blocks = self._apply(lambda density, *column: density._expected(*column), observed, a)
        terms = (
            jnp.stack([b.sum() for b in blocks])
            if self._is_elementwise
            else _block_diagonal(blocks)
        )
        return terms if a.size > 1 else jnp.sum(terms)[None]

    def _auto_information(self) -> str:
        choices = [density._auto_information() for density in self.densities]
        concave = all(isinstance(choice, str) and choice == "newton" for choice in choices)
        return "newton" if concave else EASED

    @property
    def _is_concave(self) -> bool:
        return all(density._is_concave for density in self.densities)

    @property
    def _is_mixture(self) -> bool:
        return any(density._is_mixture for density in self.densities)

    @property
    def _support(self) -> str:  # type: ignore[override]
        pairs = zip(self._places, self.densities, strict=True)
        return "; ".join(f"in column {getattr(j, 'start', j)}, {d._support}" for j, d in pairs)

    @property
    def _discrete(self) -> Array:  # type: ignore[override]
        return self._by_column([density._discrete for density in self.densities])

    @property
    def _takes_exposure(self) -> Array:  # type: ignore[override]
        return self._by_column([density._takes_exposure for density in self.densities])

    def _supports(self, y: Array) -> Array:
        return self._each(lambda density, y: density._supports(y), y)

    def _checks(self) -> list[Check]:
        return [check for density in self.densities for check in density._checks()]

    def _density_checks(self) -> list[Check]:
        return [check for density in self.densities for check in density._density_checks()]

    def _offers(self, name: str) -> bool:
        return all(density._offers(name) for density in self.densities)
