"""`T P T'` in O(m²), with no matrix product, where `T` is a few diagonals and a few full rows.

That covers identities, shifts, companion and block-diagonal matrices. Write `T = B + E'R`, for the
bands B, the full rows R and the 0-1 matrix E that places them. Then `T P T' = B P B' + E'C + C'E`,
where `C = R P B' + R P R'E / 2`. The pattern is found at run time, so new values compile nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._backend import accelerator
from bellmanjax._backend.cpu import computed_once
from bellmanjax._backend.rules import anywhere, sandwich_change
from bellmanjax._numerics import linalg as la

# The patterns to try, each containing the last: (least m, diagonals on either side, full rows).
_FORMS = ((la.SMALL + 1, 1, 1), (48, 1, 4), (128, 5, 4))


class _Banded(NamedTuple):
    """The matrix `B + E'R`, where B has the diagonals `bands`, E is `picks` and R is `rows`."""

    bands: Float[Array, "b m"]
    picks: Float[Array, "r m"]
    rows: Float[Array, "r m"]

    def _times(self, padded: Float[Array, "i j"], axis: int) -> Array:
        """Apply B along one axis of `padded`, which has half the bandwidth of zeros at each end."""
        size = self.bands.shape[1]
        return sum(  # type: ignore[return-value]
            jnp.expand_dims(band, 1 - axis) * lax.slice_in_dim(padded, k, k + size, axis=axis)
            for k, band in enumerate(self.bands)
        )

    def sandwich(self, cov: Float[Array, "m m"]) -> Float[Array, "m m"]:
        reach = len(self.bands) // 2
        result = self._times(self._times(jnp.pad(cov, reach), 0), 1)
        if not len(self.rows):
            return result
        reached = jnp.stack([la.matvec(cov, row) for row in self.rows])
        corner = la.matmul(la.matmul(reached, self.rows.T), self.picks)
        moved = self._times(jnp.pad(reached, ((0, 0), (reach, reach))), 1)
        return result + la.symmetric_product(self.picks, moved + corner / 2)


def _off_band(matrix: Float[Array, "m m"], reach: int) -> Float[Array, "m m"]:
    return jnp.triu(matrix, reach + 1) + jnp.tril(matrix, -reach - 1)


def _split(matrix: Float[Array, "m m"], reach: int, places: Any) -> tuple[_Banded, Bool[Array, ""]]:
    """The part of `matrix` on the bands and in the rows at `places`, and whether that is all."""
    size, padded = len(matrix), jnp.pad(matrix, ((0, 0), (reach, reach)))
    bands = jnp.stack([la.diagonal(padded[:, k : k + size]) for k in range(2 * reach + 1)])
    picks, rest = jnp.arange(size)[None, :] == places[:, None], _off_band(matrix, reach)
    is_all = jnp.all((rest == 0) | jnp.any(picks, axis=0)[:, None])
    return _Banded(bands, picks.astype(matrix.dtype), rest[places]), is_all


def _detect(matrix: Float[Array, "m m"], reach: int, rows: int) -> tuple[_Banded, Bool[Array, ""]]:
    is_full = jnp.any(_off_band(matrix, reach) != 0, axis=1)
    return _split(matrix, reach, jnp.nonzero(is_full, size=rows, fill_value=len(matrix))[0])


def sandwich(
    matrix: Float[Array, "*m"], cov: Float[Array, "m m"], full_rows: Any = None
) -> Float[Array, "m m"]:
    """`T P T'`, symmetric only to rounding. `T` is `matrix`, which may be a number or a diagonal.

    Given `full_rows`, the rest of `T` must be tridiagonal (else NaN), and so must its tangents.
    """
    if matrix.ndim < 2:
        return cov * (la.outer(matrix, matrix) if matrix.ndim else matrix**2)
    if full_rows is not None:
        banded, is_all = _split(matrix, 1, full_rows)
        product = banded._replace(bands=jnp.where(is_all, banded.bands, jnp.nan)).sandwich(cov)
        return computed_once(product) if len(matrix) <= la.SMALL else product
    if len(matrix) <= la.SMALL:
        return la.row_products(la.row_products(matrix, cov), matrix)
    frozen = lax.stop_gradient(matrix)
    forms = [_detect(frozen, *form) for least, *form in _FORMS if len(matrix) >= least]
    misses = sum(anywhere(~is_all).astype(jnp.int32) for _, is_all in forms)
    dense = lambda cov: la.matmul_inline(la.matmul_inline(frozen, cov), frozen.T)  # noqa: E731
    ways = [*(banded.sandwich for banded, _ in forms), dense]
    product = accelerator.by_platform(
        lambda: lax.switch(misses, ways, cov), lambda: la.sandwich(frozen, cov)
    )
    return product + sandwich_change(matrix, cov)


def transposed_sandwich(
    matrix: Float[Array, "*m"], middle: Float[Array, "m m"], full_rows: Any = None
) -> Float[Array, "m m"]:
    """`T' N T` for N = `middle`. It is the adjoint of `sandwich`, and so has the same cost."""
    if matrix.ndim == 2 and len(matrix) <= la.SMALL:
        return la.sandwich(matrix.T, middle)
    return jax.vjp(lambda cov: sandwich(matrix, cov, full_rows), middle)[1](middle)[0]
