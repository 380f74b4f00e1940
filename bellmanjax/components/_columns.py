"""Parts that give each column of y its own signal."""

from typing import Any

import equinox as eqx
import numpy as np

from bellmanjax._backend.host import namespace
from bellmanjax._estimation.constraints import Fixed
from bellmanjax._estimation.shapes import Covariance, Stationary, cholesky
from bellmanjax._model.model import whole_number
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.lyapunov import stationary_cov
from bellmanjax.components._parts import (
    Block,
    Component,
    DataSummary,
    Intercept,
    Matrix,
    Part,
    setting,
)
from bellmanjax.components._regression import Regression


def _matrix(value: Any, shape: tuple[int, int], name: str) -> Any:
    if np.shape(value) != shape:
        raise ValueError(f"{name} must have shape {shape}, but has shape {np.shape(value)}.")
    return value


def _kron(a: Any, b: Any) -> Matrix:
    return namespace(a, b).kron(a, b)


class Correlated(Part):
    """A copy of a part for each column of y, with correlated shocks.

    Each `sigma_...` of the part becomes a covariance matrix `cov_...`. The columns share any other
    parameter.

    Args:
        part: One part, such as `Level()` or `Trend()`.
        columns: The number of columns.
    """

    part: Part
    columns: int = eqx.field(static=True)

    def __init__(self, part: Component, columns: int) -> None:
        if not isinstance(part, Part) or isinstance(part, Regression | Intercept) or part._width:
            raise TypeError(
                "Correlated takes a single part, with a state. For several, add them: "
                "Correlated(Trend(), 4) + Correlated(Noise(), 4)."
            )
        self.part, self.columns = part, whole_number(columns, "columns", 1)

    @property  # type: ignore[misc]
    def name(self) -> str:  # type: ignore[override]
        return self.part.name

    @property
    def _width(self) -> int:
        return self.columns

    @property
    def _shocks(self) -> list[int]:
        return [k for k, name in enumerate(self.part._names()) if name.startswith("sigma_")]

    def _names(self) -> list[str]:
        pairs = enumerate(self.part._names())
        return [name.replace("sigma", "cov", k in self._shocks) for k, name in pairs]

    def _start(self, clues: DataSummary) -> list[Any]:
        each = [self.part._start(own) for own in clues.columns]
        xp = namespace(each)
        return [
            Covariance(xp.diag(xp.stack([own[k].value for own in each]) ** 2))
            if k in self._shocks
            else start
            for k, start in enumerate(each[0])
        ]

    def _block(self, *values: Any) -> Block:
        """The copies' Q is Σₖ covₖ ⊗ Qₖ, where Qₖ is the part's Q with a unit shock k alone."""

        def shocked_by(only: int | None) -> Block:
            own = [np.float64(k == only) if k in self._shocks else v for k, v in enumerate(values)]
            return self.part._block(*own)

        shape, eye = (self.columns, self.columns), np.eye(self.columns)
        covs = [_matrix(values[k], shape, self._names()[k]) for k in self._shocks] or [0 * eye]
        blocks = [shocked_by(k) for k in self._shocks or [None]]  # type: ignore[list-item]

        def total(field: str) -> Any:
            return sum(_kron(c, getattr(b, field)) for c, b in zip(covs, blocks, strict=True))

        def repeated(places: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(j * len(T) + place for j in range(self.columns) for place in places)

        T, _, Z, cov, full_rows, flat = blocks[0]
        cov = None if cov is None else total("cov")
        Z = _kron(eye, Z[None])
        return Block(_kron(eye, T), total("Q"), Z, cov, repeated(full_rows), repeated(flat))

    def _readouts(self, block: Block) -> dict[str, Matrix]:
        first = block._replace(Z=block.Z[0, : len(block.T) // self.columns])
        rows = self.part._readouts(first)
        return {name: _kron(np.eye(self.columns), row[None]) for name, row in rows.items()}


class Factors(Part):
    """Common factors, which the columns of y see through the matrix `loadings_factors`.

    They follow a VAR(1) with the matrix `phi_factors`. Their shocks are independent and of unit
    variance, and the loadings are zero above the diagonal, which identifies them up to their signs.

    Args:
        count: The number of factors.
        columns: The number of columns.
        stationary: If false, the factors are random walks.
        name: Names the part, and takes the place of "factors" in its parameters' names.
    """

    count: int = setting()
    columns: int = setting()
    stationary: bool = setting(default=True, kw_only=True)
    name: str = eqx.field(static=True, default="factors", kw_only=True)

    def __check_init__(self) -> None:
        whole_number(self.columns, "columns", whole_number(self.count, "count", 1))

    @property
    def _width(self) -> int:
        return self.columns

    def _names(self) -> list[str]:
        return [f"loadings_{self.name}"] + [f"phi_{self.name}"] * self.stationary

    def _start(self, clues: DataSummary) -> list[Any]:
        xp = namespace(clues.columns)
        changes = xp.nan_to_num(xp.diff(xp.stack([own.signal for own in clues.columns])))
        scales = xp.stack([own.scale for own in clues.columns])
        products = changes @ changes.T if xp is np else la.gram(changes)
        cov = products / changes.shape[1] / 8 + xp.diag(scales**2) / 8
        root = np.linalg.cholesky(cov) if xp is np else cholesky(cov)
        above = ~np.tri(self.columns, self.count, dtype=bool)
        loadings = Fixed(root[:, : self.count], where=above)
        return [loadings] + [Stationary(0.5 * np.eye(self.count))] * self.stationary

    def _block(self, *values: Any) -> Block:
        names, eye = self._names(), np.eye(self.count)
        Z = _matrix(values[0], (self.columns, self.count), names[0])
        if not self.stationary:
            return Block(eye, eye, Z)
        T = _matrix(values[1], (self.count, self.count), names[1])
        return Block(T, eye, Z, stationary_cov(T, eye), tuple(range(self.count)) * (self.count > 2))

    def _readouts(self, block: Block) -> dict[str, Matrix]:
        return {self.name: np.eye(self.count)}
