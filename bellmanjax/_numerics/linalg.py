"""Dense linear algebra: array arithmetic up to size `SMALL`, and BLAS and LAPACK beyond it.

XLA's CPU backend compiles a loop into one kernel only if nothing in it calls a library, sorts or
scatters, so small matrices are factorised by elimination written out here (`tests/backend` guards
that). The factorisations are never differentiated: `moments` has closed forms for the derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._backend import lapack
from bellmanjax._backend.accelerator import by_platform
from bellmanjax._backend.cpu import FUSED_REDUCTION, SMALL
from bellmanjax._backend.rules import anywhere

_UNROLLED = 2
FEW_ROWS = 4

Tree = TypeVar("Tree")


def epsilon(array: Array) -> float:
    """The rounding unit of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def most_cancellation(array: Array) -> float:
    """The least ratio of a variance to the terms that it is left from, in the fast pass.

    Its relative error is then under eps ** 0.425, inside the search's tolerance of eps ** 0.375.
    """
    return epsilon(array) ** 0.575


def matmul(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    (rows, inner), columns = a.shape, b.shape[1]
    if inner == 1:
        return a * b
    if rows * inner * columns < FUSED_REDUCTION:
        return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)
    if max(rows, columns) <= SMALL and inner <= 4 * SMALL:
        half = inner // 2
        return matmul(a[:, :half], b[:half]) + matmul(a[:, half:], b[half:])
    # XLA would fold a transposed left factor into the product, and then use a far slower kernel.
    return jnp.matmul(lax.optimization_barrier(a), b, precision="highest")


def matmul_inline(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """`a @ b` for a rare branch, where a library call would keep the loop from being one kernel."""
    if max(a.shape) > 4 * SMALL or max(a.shape) <= SMALL:
        return matmul(a, b)
    by_rows = lambda: lax.map(lambda row: jnp.matmul(row, b, precision="highest"), a)  # noqa: E731
    return by_platform(by_rows, lambda: matmul(a, b))


def matvec(a: Float[Array, "i k"], v: Float[Array, " k"]) -> Float[Array, " i"]:
    if a.shape[1] == 1:
        return a.reshape(-1) * v
    if a.size < FUSED_REDUCTION and min(a.shape) <= SMALL:
        return jnp.sum(a * v[None, :], axis=1)
    return jnp.matmul(a, v, precision="highest")


def vecmat(v: Float[Array, " k"], a: Float[Array, "k j"]) -> Float[Array, " j"]:
    if len(v) <= FEW_ROWS:
        return functools.reduce(jnp.add, (v[k] * row for k, row in enumerate(a)))
    return jnp.matmul(v, a, precision="highest")


def row_products(a: Float[Array, "i n"], b: Float[Array, "j n"]) -> Float[Array, "i j"]:
    """`a @ b.T`. A small product is written as a sum along the rows, which XLA can fuse."""
    if a.size * len(b) < FUSED_REDUCTION:
        return jnp.sum(a[:, None] * b[None], axis=2)
    if (
        max(len(a), len(b)) <= SMALL
        and b.size < FUSED_REDUCTION
        and a.size * len(b) < 4 * FUSED_REDUCTION
    ):
        return jnp.concatenate([row_products(half, b) for half in jnp.array_split(a, 2)])
    return matmul(a, b.T)


def dot(u: Float[Array, " k"], v: Float[Array, " k"]) -> Float[Array, ""]:
    return jnp.sum(u * v)


def outer(u: Float[Array, " i"], v: Float[Array, " j"]) -> Float[Array, "i j"]:
    if not isinstance(u, jax.Array) or u.size * v.size < FUSED_REDUCTION:
        return u[:, None] * v[None, :]
    # This compiles to the same code, but its gradient is two quick matrix-vector products.
    return jnp.tensordot(u, v, 0, precision="highest")


def gram(root: Float[Array, "i k"]) -> Float[Array, "i i"]:
    return matmul(root, root.T)


def sandwich(a: Float[Array, "i k"], middle: Float[Array, "k k"]) -> Float[Array, "i i"]:
    """`a @ middle @ a.T`."""
    return matmul(matmul(a, middle), a.T)


def symmetric_product(a: Float[Array, "k i"], b: Float[Array, "k i"]) -> Float[Array, "i i"]:
    """`a.T @ b + b.T @ a`. With few rows XLA fuses it into one pass over the result."""
    if len(a) > FEW_ROWS:
        product = matmul(a.T, b)
        return product + product.T
    return sum(outer(u, v) + outer(v, u) for u, v in zip(a, b, strict=True))  # type: ignore[return-value]


def symmetrize(a: Float[Array, "*batch i i"]) -> Float[Array, "*batch i i"]:
    return a if a.shape[-1] == 1 else (a + jnp.swapaxes(a, -1, -2)) / 2


def diagonal(a: Float[Array, "i i"]) -> Float[Array, " i"]:
    """The diagonal by a strided slice; `jnp.diagonal` would gather."""
    return lax.slice(a.reshape(-1), (0,), (a.size,), (len(a) + 1,))


def identity(like: Array) -> Float[Array, "i i"]:
    return jnp.eye(len(like), dtype=like.dtype)


def densify(a: Float[Array, "i *i"]) -> Float[Array, "i i"]:
    """A matrix that may be given by its diagonal, in full."""
    return a if a.ndim == 2 else jnp.where(jnp.eye(len(a), dtype=bool), a[None, :], 0)


def without_negative_variances(cov: Float[Array, "i *i"]) -> Float[Array, "i *i"]:
    """Raise to zero any variance that rounding left just below it. Derivatives are unchanged."""
    shortfall = lax.stop_gradient(jnp.maximum(-(diagonal(cov) if cov.ndim == 2 else cov), 0))
    return cov + (densify(shortfall) if cov.ndim == 2 else shortfall)


def multiply(a: Float[Array, "i *i"], b: Float[Array, "i *j"]) -> Float[Array, "i *j"]:
    """`a @ b`, where `a` may be given by its diagonal and `b` may be a vector."""
    if a.ndim == 1:
        return a * b if b.ndim == 1 else a[:, None] * b
    return matvec(a, b) if b.ndim == 1 else matmul(a, b)


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def rarely(
    condition: Bool[Array, ""], compute: Callable[[], Tree], usual: Tree, is_cheap: bool = False
) -> Tree:
    """`compute() if condition else usual`. Every fallback should go through this.

    Under `vmap`, `lax.cond` would always run `compute`. This runs it only if some member needs it.
    On an accelerator, what `is_cheap` is always computed, which costs less than a branch there.
    """
    needed = anywhere(condition)
    needed = by_platform(lambda: needed, lambda: jnp.array(True)) if is_cheap else needed
    return lax.cond(needed, lambda: select(condition, compute(), usual), lambda: usual)


def _sweep(pivot: Callable[[Any, Any], tuple[Any, Any]], work: Any, count: int) -> tuple[Any, Any]:
    """`lax.scan` of `pivot` over `count` indices, or unrolled for one or two of them."""
    if count > _UNROLLED:
        return lax.scan(pivot, work, jnp.arange(count, dtype=jnp.int32))
    outputs = []
    for j in range(count):
        work, output = pivot(work, j)
        outputs.append(output)
    return work, jax.tree.map(lambda *parts: jnp.stack(parts), *outputs)


def _eliminate(
    pivot: Callable[[Array, Array, Any], tuple[Array, Any]], work: Array, axis: int = 0
) -> tuple[Array, Any]:
    """`_sweep` that hands each pivot its own row of `work`, or its column if `axis` is 1."""
    count = work.shape[axis]

    # The pivot's row is carried separately, so that XLA can update `work` without copying it.
    def advance(state: tuple[Array, Array], j: Any) -> tuple[tuple[Array, Array], Any]:
        work, output = pivot(*state, j)
        return (work, take(work, (j + 1) % count, axis)), output

    (work, _), outputs = _sweep(advance, (work, take(work, 0, axis)), count)
    return work, outputs


def take(a: Array, j: Any, axis: int = 0) -> Array:
    """The slice `j` along an axis, for a `j` that is a Python integer or is traced."""
    if isinstance(j, int):
        return lax.index_in_dim(a, j, axis, keepdims=False)
    return lax.dynamic_index_in_dim(a, j, axis, keepdims=False, allow_negative_indices=False)


def _positions(a: Array) -> Array:
    return jnp.arange(len(a), dtype=jnp.int32)


def _positive_pivot(pivot: Array, entry: Array) -> tuple[Array, Array]:
    """A positive stand-in for `pivot`, and whether `pivot` exceeds the rounding of its `entry`."""
    floor = 4 * epsilon(pivot) * jnp.abs(entry)
    size = jnp.maximum(jnp.abs(pivot), floor)
    return jnp.where(size > 0, size, 1), pivot > floor


class Whitened(NamedTuple):
    matrix: Float[Array, "i j"]
    log_det: Float[Array, ""]
    definite: Bool[Array, ""]


def whiten(h: Float[Array, "i i"], b: Float[Array, "i j"]) -> Whitened:
    """`C⁻¹ b` for `C C' = h`, log det h, and whether `h` is definite. All are finite if not."""
    entries = diagonal(h)

    def pivot(work: Array, row: Array, j: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        size, positive = _positive_pivot(take(row, j), take(entries, j))
        work = work - outer(row[: len(h)] / size, row)
        return work, (row[len(h) :] / jnp.sqrt(size), size, positive)

    if len(h) <= SMALL:
        _, (rows, sizes, positive) = _eliminate(pivot, jnp.concatenate([h, b], axis=1))
        return Whitened(rows, jnp.sum(jnp.log(sizes)), jnp.all(positive))
    lower = lapack.cholesky(h)
    definite = jnp.all(_positive_pivot(diagonal(lower) ** 2, entries)[1])
    lower = jnp.where(definite, lower, identity(h))
    return Whitened(lapack.solve_lower(lower, b), 2 * jnp.sum(jnp.log(diagonal(lower))), definite)


def solve_definite(h: Float[Array, "i i"], g: Float[Array, " i"]) -> Float[Array, " i"]:
    """`x = h⁻¹ g`. Negative pivots change sign, so that `g'x > 0` even if `h` is indefinite."""
    entries = diagonal(h)

    def pivot(work: Array, row: Array, j: Any) -> tuple[Array, None]:
        row = row / _positive_pivot(take(row, j), take(entries, j))[0]
        cleared = work - outer(take(work, j, axis=1), row)
        return jnp.where((_positions(h) == j)[:, None], row[None, :], cleared), None

    def eliminate() -> Array:
        return _eliminate(pivot, jnp.concatenate([h, g[:, None]], axis=1))[0][:, -1]

    if len(h) == 1:
        return g / jnp.where(entries == 0, 1, jnp.abs(entries))
    if len(h) <= SMALL:
        return eliminate()
    solution = lapack.solve_definite(h, g)
    return rarely(~jnp.all(jnp.isfinite(solution)), eliminate, solution)


def semidefinite_root(cov: Float[Array, "i i"]) -> tuple[Float[Array, "i i"], Bool[Array, ""]]:
    """A root `L L' = cov` of a possibly singular matrix, and whether `cov` is a covariance."""
    cov = lax.stop_gradient(cov)
    entries = diagonal(cov)
    if len(cov) == 1:
        return jnp.sqrt(jnp.maximum(cov, 0)), jnp.all(jnp.isfinite(cov) & (cov >= 0))
    scales = jnp.sqrt(jnp.abs(entries))
    rounding = 4 * len(cov) * epsilon(cov)

    def pivot(work: Array, _: Any) -> tuple[Array, Array]:
        # Pivoting on the largest share of variance left keeps rounding small if cov is singular.
        shares = diagonal(work) / jnp.where(entries > 0, entries, 1)
        best = jnp.argmax(shares)
        row = take(work, best)
        kept = jnp.max(shares) > rounding
        column = jnp.where(kept, row / jnp.sqrt(jnp.where(kept, take(row, best), 1)), 0)
        return work - outer(column, column), column

    def eliminate() -> tuple[Array, Array]:
        rest, columns = _sweep(pivot, symmetrize(cov), len(cov))
        return columns.T, jnp.all(jnp.abs(rest) <= 16 * rounding * outer(scales, scales))

    if len(cov) <= SMALL:
        root, semidefinite = eliminate()
    else:
        root = lapack.cholesky(cov)
        clear = jnp.all(diagonal(root) ** 2 > rounding * entries)
        root, semidefinite = rarely(~clear, eliminate, (root, clear))
    # The test of symmetry is loose, since a user's own products may have lost half their digits.
    symmetric = jnp.all(jnp.abs(cov - cov.T) <= epsilon(cov) ** 0.5 * outer(scales, scales))
    return root, semidefinite & symmetric & jnp.all(jnp.isfinite(cov))


class Triangular(NamedTuple):
    """`rows = lower @ basis`, where the basis has orthonormal or zero rows."""

    lower: Float[Array, "p p"]
    basis: Float[Array, "p r"]


def cholesky(
    cov: Float[Array, "p p"], scales: Float[Array, " p"], least: float
) -> tuple[Float[Array, "p p"], Bool[Array, ""]]:
    """A lower root, with a zero column for each element that earlier ones determine, and a flag.

    The flag says that each other pivot exceeds `least` times its scale, the variance it came from.
    """
    if len(cov) > SMALL:
        empty = densify(jnp.where(scales == 0, jnp.ones_like(scales), 0))
        lower = lapack.cholesky(cov + empty)
        return lower - empty, jnp.all(diagonal(lower) ** 2 > least * scales)
    noise = 16 * len(cov) * epsilon(cov) * scales

    def pivot(work: Array, row: Array, j: Any) -> tuple[Array, tuple[Array, Array]]:
        size = take(row, j)
        kept = size > take(noise, j)
        column = jnp.where(
            kept & (_positions(cov) >= j), row * lax.rsqrt(jnp.where(kept, size, 1)), 0
        )
        return work - outer(column, column), (column, size)

    _, (columns, sizes) = _eliminate(pivot, cov)
    return columns.T, jnp.all((sizes > least * scales) | (jnp.abs(sizes) <= noise))


def triangularize(rows: Float[Array, "p r"]) -> Triangular:
    """The LQ factorisation of `rows`, by modified Gram-Schmidt.

    `lower` is a root of `rows @ rows.T`, with a zero column for a row that depends on earlier ones.
    """
    norms = jnp.sum(rows * rows, axis=1)
    # Rounding leaves about eps ** 2 of a dependent row's square. The rest is a margin.
    negligible = epsilon(rows) ** 1.6 * norms

    def pivot(work: Array, row: Array, j: Any) -> tuple[Array, tuple[Array, Array]]:
        overlaps = jnp.sum(work * row[:, None], axis=0)
        square = take(overlaps, j)
        dropped = square <= take(negligible, j)
        scale = jnp.where(dropped, 0, 1 / jnp.sqrt(jnp.where(dropped, 1, square)))
        column = jnp.where(_positions(rows) >= j, overlaps * scale, 0)
        return work - outer(row * scale, column), (column, row * scale)

    def gram_schmidt() -> Triangular:
        _, (columns, basis) = _eliminate(pivot, rows.T, axis=1)
        return Triangular(columns.T, basis)

    if len(rows) <= SMALL:
        return gram_schmidt()
    # A Cholesky factor of the product is far cheaper. If `accurate`, it keeps 60% of the digits.
    lower, accurate = cholesky(gram(rows), norms, epsilon(rows) ** 0.4)
    usual = Triangular(lower, lapack.solve_lower(_without_zero_pivots(lower), rows))
    return rarely(~accurate, gram_schmidt, usual)


def _without_zero_pivots(lower: Float[Array, "p p"]) -> Float[Array, "p p"]:
    entries = diagonal(lower)
    return lower + densify(jnp.where(entries == 0, jnp.ones_like(entries), 0))


def invert_lower(lower: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """A generalised inverse of a root from `triangularize`: dependent rows are ignored."""
    entries = diagonal(lower)
    kept = entries != 0
    if len(lower) > SMALL:
        inverse = lapack.solve_lower(_without_zero_pivots(lower), identity(lower))
        return jnp.where(kept[:, None], inverse, 0)
    reciprocals = jnp.where(kept, 1 / jnp.where(kept, entries, 1), 0)

    def pivot(work: Array, row: Array, j: Any) -> tuple[Array, Array]:
        row = row * take(reciprocals, j)
        return work - outer(take(lower, j, axis=1), row), row

    return _eliminate(pivot, identity(lower))[1]
