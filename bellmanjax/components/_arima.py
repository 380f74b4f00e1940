"""Seasonal ARIMA as a part of a signal."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from bellmanjax._backend.host import namespace
from bellmanjax._estimation.constraints import Positive
from bellmanjax._estimation.shapes import Invertible, Stationary
from bellmanjax._model.model import whole_number
from bellmanjax.components._parts import (
    Block,
    DataSummary,
    Matrix,
    Part,
    autoregression,
    block_diag,
)


def _padded(vector: Any, before: int, after: int) -> Float[Matrix, " k"]:
    return namespace(vector).pad(vector, (before, after))


def _times(polynomial: Any, coefficients: Any, lag: int) -> Float[Matrix, " k"]:
    """The product with `1 + c₁ L^lag + c₂ L^(2 lag) + ...`."""
    extra = len(coefficients) * lag
    terms = enumerate(coefficients, 1)
    later = (c * _padded(polynomial, k * lag, extra - k * lag) for k, c in terms)
    return sum(later, _padded(polynomial, 0, extra))


class ARIMA(Part):
    """ARIMA(p, d, q), with stationary and invertible estimates.

    With `Normal(0.0)` as the family it is the usual model. Its parameters are `phi_arima`,
    `theta_arima`, `seasonal_phi_arima`, `seasonal_theta_arima` and the shocks' `sigma_arima`.
    A moving average has plus signs, as in R and statsmodels.

    Args:
        p: The order of the autoregression.
        d: The number of differences.
        q: The order of the moving average.
        seasonal: The same three orders for the season, and its length: `(P, D, Q, s)`.
        name: Names the part, and takes the place of "arima" in its parameters' names.
    """

    p: int = eqx.field(static=True)
    d: int = eqx.field(static=True)
    q: int = eqx.field(static=True)
    seasonal: tuple[int, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self, p: int, d: int, q: int, seasonal: Any = (0, 0, 0, 0), *, name: str = "arima"
    ) -> None:
        self.p, self.d, self.q = (
            whole_number(*pair, 0) for pair in zip((p, d, q), "pdq", strict=True)
        )
        seasonal = (0, 0, 0, 0) if seasonal is None else seasonal
        if np.shape(seasonal) != (4,):
            raise ValueError(f"seasonal must be (P, D, Q, s), but is {seasonal!r}.")
        orders = [whole_number(order, "A seasonal order", 0) for order in seasonal[:3]]
        self.seasonal = (
            *orders,
            whole_number(seasonal[3], "The season's length s", 2 * any(orders)),
        )
        self.name = name

    @property
    def _has_constant(self) -> bool:
        return self.d + self.seasonal[1] > 0

    @property
    def _orders(self) -> dict[str, int]:
        P, _, Q, _ = self.seasonal
        orders = {"phi": self.p, "theta": self.q, "seasonal_phi": P, "seasonal_theta": Q}
        return {kind: order for kind, order in orders.items() if order}

    def _names(self) -> list[str]:
        return [f"{kind}_{self.name}" for kind in (*self._orders, "sigma")]

    def _start(self, clues: DataSummary) -> list[Any]:
        # At zero an autoregression and a moving average could not be told apart.
        starts = [
            Stationary(0.3 * np.eye(order)[0])
            if kind.endswith("phi")
            else Invertible(np.zeros(order))
            for kind, order in self._orders.items()
        ]
        return [*starts, Positive(clues.scale)]

    def _block(self, *values: Any) -> Block:
        """The states are lags of an autoregression u, and then lags of the signal s.

        With polynomials in the lag L, ar(L) u = shock and differences(L) s = ma(L) u.
        """
        ar: Any = np.ones(1)
        ma = differences = ar
        for (kind, order), value in zip(self._orders.items(), values, strict=False):
            value, lag = value.ravel(), self.seasonal[3] if "seasonal" in kind else 1
            if len(value) != order:
                raise ValueError(
                    f"{kind}_{self.name} needs {order} elements, but has {len(value)}."
                )
            ar, ma = (
                (_times(ar, -value, lag), ma) if "phi" in kind else (ar, _times(ma, value, lag))
            )
        for lag in [1] * self.d + [self.seasonal[3]] * self.seasonal[1]:
            differences = _times(differences, [-1], lag)
        size, lags = max(len(ar) - 1, len(ma)), len(differences) - 1
        own = autoregression(_padded(-ar[1:], 0, size + 1 - len(ar)), values[-1])
        Z = _padded(ma, 0, size + lags - len(ma)) - _padded(differences[1:], size, 0)
        if not lags:
            return own._replace(Z=Z)
        T = block_diag([own.T, np.eye(lags, k=-1)]) + np.eye(size + lags)[size, :, None] * Z[None]
        Q, cov = (block_diag([matrix, np.zeros((lags, lags))]) for matrix in (own.Q, own.cov))
        return Block(T, Q, Z, cov, (*own.full_rows, size), tuple(range(size, len(T))))
