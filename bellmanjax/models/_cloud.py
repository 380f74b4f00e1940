"""Counts along a line whose log intensities drift and spread (Lange, 2024, section 9)."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float

from bellmanjax._data.arrays import as_floats
from bellmanjax._data.tables import by_name, read_table
from bellmanjax._estimation.constraints import Positive
from bellmanjax._model.callback import whole_number
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._model.model import Model
from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import LinearGaussian
from bellmanjax.families import Poisson

# Wide for a log intensity. Much wider, and a first count of zero would drag its state far down.
_DIFFUSE_VARIANCE = 100.0


class Cloud(eqx.Module):
    """Poisson counts at `m` places on a line (Wikle, 2002; Katzfuss, Stroud and Wikle, 2020).

    The log intensities revert to `c`. `T` has `gamma1` on its diagonal, `gamma2` above it and
    `gamma3` below it. The shocks have a Matérn-3/2 covariance with scale `tau` and range `lam`.

    Args:
        m: The number of places.
        overdispersed: Add independent noise of standard deviation `sigma_xi` to each log
            intensity. The state then has `2 m` elements: the noisy log intensities, followed by
            the next step's smooth ones.
        diffuse: Start with a variance of 100 and leave the first period out of the likelihood,
            instead of starting from the stationary law.
    """

    m: int = eqx.field(static=True)
    overdispersed: bool = eqx.field(static=True)
    diffuse: bool = eqx.field(static=True)

    def __init__(self, m: int, overdispersed: bool = False, *, diffuse: bool = False) -> None:
        self.m = whole_number(m, "m", 1)
        self.overdispersed, self.diffuse = overdispersed, diffuse

    def __call__(
        self,
        c: ArrayLike,
        gamma1: ArrayLike,
        gamma2: ArrayLike,
        gamma3: ArrayLike,
        tau: ArrayLike,
        lam: ArrayLike,
        sigma_xi: ArrayLike | None = None,
    ) -> Model:
        """The model at these parameters. Only the overdispersed model takes `sigma_xi`."""
        if self.overdispersed == (sigma_xi is None):
            raise TypeError(
                "Give sigma_xi if, and only if, the model is Cloud(m, overdispersed=True)."
            )
        m = self.m
        offsets = np.subtract.outer(np.arange(m), np.arange(m))
        dtype = jnp.result_type(float, c, gamma1, gamma2, gamma3, tau, lam)
        bands = [jnp.asarray(offsets == k, dtype) for k in (0, -1, 1)]
        T = gamma1 * bands[0] + gamma2 * bands[1] + gamma3 * bands[2]
        reach = math.sqrt(3) * jnp.asarray(np.abs(offsets), dtype) / lam
        Q = tau**2 * (1 + reach) * jnp.exp(-reach)
        shift = c * (1 - jnp.sum(T, axis=1))
        obs: Any = Poisson()
        if sigma_xi is not None:
            identity, zeros = bands[0], jnp.zeros_like(T)
            T = jnp.block([[zeros, identity], [zeros, T]])
            Q = jnp.block([[sigma_xi**2 * identity, zeros], [zeros, Q]])
            shift = jnp.concatenate([zeros[0], shift])
            obs = Signal(obs, jnp.concatenate([identity, zeros], axis=1))
        trans = LinearGaussian(T, Q, shift)
        if self.diffuse:
            return Model(obs, trans, Gaussian(c, _DIFFUSE_VARIANCE), burn_in=1)
        return Model(obs, trans)

    def start(self, y: Any) -> dict[str, Any]:
        """Starting values from the mean and variance of the counts."""
        y = jnp.asarray(as_floats(y, "y"))
        y = jnp.where(jnp.isfinite(y) & (y >= 0), y, jnp.nan)
        mean = jnp.maximum(jnp.nanmean(y), 0.01)
        # A log intensity of this variance gives var(y) = mean + mean² (exp(variance) - 1).
        variance = jnp.log1p(jnp.maximum((jnp.nanvar(y) - mean) / mean**2, 0.1))
        values = {"c": jnp.log(mean) - variance / 2, "gamma1": 0.3, "gamma2": 0.1, "gamma3": 0.1}
        values |= {"tau": Positive(jnp.sqrt(0.75 * variance)), "lam": Positive(5.0)}
        return values | ({"sigma_xi": Positive(0.1)} if self.overdispersed else {})

    def nowcast(self, states: Gaussian) -> Float[Array, "n m"]:
        """The expected counts at the means of filtered states, also where cells were missing."""
        return jnp.exp(states.mean[..., : self.m])

    def score(self, states: Gaussian, held_out: Any) -> dict[str, Array]:
        """The `"mse"` and `"crps"` of the Poisson nowcasts, where `held_out` is not NaN."""
        names = states._labels and states._labels.columns
        table = by_name(read_table(held_out, "held_out"), names, "held_out")
        y, rate = jnp.asarray(as_floats(table.values, "held_out")), self.nowcast(states)
        if y.shape != rate.shape:
            raise ValueError(f"held_out has shape {y.shape}, but the nowcasts have {rate.shape}.")
        below, family = jnp.nan_to_num(y), Poisson()
        # In closed form, E|X - y| - E|X - X'| / 2.
        mass = jnp.exp(family.log_density(below, jnp.log(rate)))
        distance = (y - rate) * (2 * family.cdf(below, jnp.log(rate)) - 1) + 2 * rate * mass
        spread = rate * (special.i0e(2 * rate) + special.i1e(2 * rate))
        return {"mse": jnp.nanmean((y - rate) ** 2), "crps": jnp.nanmean(distance - spread)}
