"""A sum of components, observed through a family."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.labels import attach
from bellmanjax._data.series import read_inputs, read_series
from bellmanjax._model.gaussian import Diffuse, Gaussian
from bellmanjax._model.model import Model
from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import LinearGaussian, Patterned
from bellmanjax.components import _noise
from bellmanjax.components._parts import Block, Clues, Component, Part, Regression
from bellmanjax.families import Columns, Normal


class Structural(eqx.Module):
    """Components that add up to the signal of a family: a ready-made model for `fit`.

    Levels, trends, seasonals and varying coefficients start diffuse, and the likelihood leaves out
    one observed step for each of their states. Cycles and autoregressions start stationary.

    Args:
        parts: Components joined by `+`.
        family: A family's class, whose parameters are then estimated (`sigma`, `kappa`, `nu`), a
            family, or a function `log_obs(y, signal)`. A list gives one for each column of y:
            column j then sees `intercept_j + loading_j * signal` from j = 1 on, and its own
            parameters end in `_j`.
        exposure: The entry of a dict of inputs that multiplies the mean of counts.
        variance: The variance of the diffuse start. By default 100 where the signal is a log or a
            logit, and otherwise 1e7, which must dwarf the square of the data.
    """

    parts: tuple[Part, ...]
    families: tuple[Any, ...]
    variance: Any
    exposure: str | None = eqx.field(static=True)
    has_columns: bool = eqx.field(static=True)

    def __init__(
        self,
        parts: Component,
        family: Any = Normal,
        *,
        exposure: str | None = None,
        variance: float | None = None,
    ) -> None:
        if not isinstance(parts, Component):
            raise TypeError("parts must be components joined by +, such as Level() + Seasonal(12).")
        self.parts, self.exposure, self.variance = parts._terms(), exposure, variance
        self.has_columns = isinstance(family, list | tuple)
        self.families = tuple(family) if self.has_columns else (family,)
        names = [part.name for part in self.parts]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(
                f"Two parts are called {repeated.pop()!r}. Give one a name=... (a Trend already "
                "includes a level)."
            )
        if exposure is not None and not any(map(_noise.takes_exposure, self.families)):
            raise ValueError("Only counts take an exposure: Poisson or NegativeBinomial.")

    def _family_names(self, column: int) -> list[str]:
        suffix = f"_{column}" if self.has_columns else ""
        return [name + suffix for name in _noise.parameter_names(self.families[column])]

    def _link_names(self) -> list[str]:
        later = range(1, len(self.families))
        return [f"{kind}_{j}" for j in later for kind in ("intercept", "loading")]

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters."""
        own = [name for part in self.parts for name in part._names()]
        noise = [name for j in range(len(self.families)) for name in self._family_names(j)]
        return own + noise + self._link_names()

    def _blocks(self, params: dict[str, Any]) -> list[Block]:
        if set(params) != set(self.parameters):
            raise TypeError(
                f"This model's parameters are {', '.join(self.parameters)}, but it was given "
                f"{', '.join(params) or 'none'}."
            )
        return [part._block(*(params[name] for name in part._names())) for part in self.parts]

    def _log_exposure(self, x: Any, xp: Any = jnp) -> Array:
        if not isinstance(x, dict) or self.exposure not in x:
            raise ValueError(f"The exposure is missing. Pass inputs={{{self.exposure!r}: ...}}.")
        return xp.log(xp.asarray(x[self.exposure], float))

    def __call__(self, **params: Any) -> Model:
        """The model at these parameters."""
        blocks, count = self._blocks(params), len(self.families)
        if not any(len(block.T) for block in blocks):
            raise ValueError("A model needs a state. Add a part besides fixed regression effects.")
        links = jnp.array([0.0, 1.0, *(params[name] for name in self._link_names())])
        intercepts, loadings = (links[::2], links[1::2]) if self.has_columns else links
        exposed = np.array([_noise.takes_exposure(family) for family in self.families])
        regressions = [part for part in self.parts if isinstance(part, Regression)]
        fixed = [part for part in regressions if not part.varying]

        def Z(x: Any) -> Array:
            pieces = zip(self.parts, blocks, strict=True)
            row = jnp.concatenate([_row(part, block, x) for part, block in pieces])
            return jnp.multiply.outer(loadings, row)

        def d(x: Any) -> Array:
            offset = intercepts + loadings * sum(_effect(part, params, x) for part in fixed)
            if self.exposure is None:
                return offset
            return offset + jnp.where(exposed.reshape(offset.shape), self._log_exposure(x), 0)

        densities = [
            _noise.instantiate(self.families[j], [params[name] for name in self._family_names(j)])
            for j in range(count)
        ]
        obs = Signal(
            Columns(*densities) if self.has_columns else densities[0],
            Z if len(fixed) < len(regressions) else Z(None),
            d if fixed or self.exposure is not None else d(None),
        )
        T, Q = (block_diag(*matrices) for matrices in list(zip(*blocks, strict=True))[:2])
        is_modest = _noise.is_logarithmic(self.families[0])
        variance = (100.0 if is_modest else 1e7) if self.variance is None else self.variance
        covs = [variance * jnp.eye(len(b.T)) if b.cov is None else b.cov for b in blocks]
        diffuse = sum(len(block.T) for block in blocks if block.cov is None)
        init = (Diffuse if diffuse and not is_modest else Gaussian)(0.0, block_diag(*covs))
        # A `T` of known values shows its own pattern. One that follows parameters cannot.
        trans = Patterned(T, Q, _full_rows(blocks)) if is_traced(T) else LinearGaussian(T, Q)
        return Model(obs, trans, init, burn_in=diffuse)

    def start(self, y: Any, inputs: Any = None) -> dict[str, Any]:
        """Starting values from the data."""
        (y, inputs, _), _ = read_series(y, inputs)
        if self.has_columns and y.shape[1:] != (len(self.families),):
            raise ValueError(f"There are {len(self.families)} families for y of shape {y.shape}.")
        clues = []
        for j, column in enumerate(y.T if self.has_columns else [y]):
            signal, scale = on_host(functools.partial(self._guess_signal, j), column, inputs)
            clues.append(Clues(signal, scale, inputs))
        values = [value for part in self.parts for value in part._start(clues[0])]
        for family, clue in zip(self.families, clues, strict=True):
            values += _noise.starting_values(family, clue.scale)
        for clue in clues[1:]:
            first, other = (c.signal - jnp.nanmean(c.signal) for c in (clues[0], clue))
            loading = jnp.nan_to_num(jnp.nanmean(first * other) / jnp.nanmean(first**2), nan=1)
            values += [jnp.nanmean(clue.signal) - loading * jnp.nanmean(clues[0].signal), loading]
        return dict(zip(self.parameters, values, strict=True))

    def _guess_signal(self, column: int, xp: Any, y: Array, inputs: Any) -> tuple[Array, Array]:
        """A rough signal, and the size of its changes."""
        family = self.families[column]
        signal = _noise.rough_signal(xp, family, y, inputs)
        if self.exposure is not None and _noise.takes_exposure(family):
            log_exposure = self._log_exposure(inputs, xp).reshape(len(y), -1)
            signal = signal - log_exposure[:, column % log_exposure.shape[1]]
        scale = xp.nanstd(xp.diff(signal)) / 2**0.5
        scale = xp.where(scale > 0, scale, xp.nanstd(signal))
        scale = xp.where(scale > 0, scale, 1)
        # On a log or logit scale most of the guess's spread is the family's own noise.
        return signal, scale if _noise.has_units(family) else xp.minimum(scale, 0.5)

    def decompose(
        self, states: Gaussian, params: dict[str, Any], *, inputs: Any = None
    ) -> dict[str, Gaussian]:
        """Each part's path by name, and under `"signal"` their sum.

        Args:
            states: Smoothed, filtered or forecast states.
            params: The parameters of the model that gave them.
            inputs: The inputs of those steps, if a part uses any.
        """
        blocks, (length, size) = self._blocks(params), states.mean.shape
        inputs = read_inputs(inputs, length)
        rows: dict[str, tuple[Array, Array]] = {}
        nothing, first = jnp.zeros(length), 0
        for part, block in zip(self.parts, blocks, strict=True):
            offset, readouts = nothing, part._readouts(block)
            if isinstance(part, Regression):
                design = part._design(inputs)
                readouts = {part.name: design if part.varying else block.Z}
                offset = (
                    nothing
                    if part.varying
                    else jax.vmap(_effect, (None, None, 0))(part, params, inputs)
                )
            for name, row in readouts.items():
                row = jnp.broadcast_to(row, (length, len(block.T)))
                rows[name] = (offset, jnp.pad(row, ((0, 0), (first, size - first - len(block.T)))))
            first += len(block.T)
        summed = [rows[part.name] for part in self.parts]
        rows["signal"] = jax.tree.map(lambda *terms: sum(terms), *summed)

        def path(offset: Array, row: Float[Array, "n m"]) -> Gaussian:
            variance = jnp.maximum(jnp.einsum("ti,tij,tj->t", row, states.cov, row), 0)
            law = Gaussian(offset + jnp.sum(row * states.mean, axis=1), variance)
            return attach(law, states._labels)

        return {name: path(*row) for name, row in rows.items()}


def _full_rows(blocks: list[Block]) -> tuple[int, ...]:
    """A block that is not tridiagonal is a companion matrix, whose first row is full."""
    firsts = np.cumsum([0, *(len(block.T) for block in blocks)])
    return tuple(int(t) for t, block in zip(firsts, blocks, strict=False) if block.is_companion)


def _row(part: Part, block: Block, x: Any) -> Float[Array, " m"]:
    varies = isinstance(part, Regression) and part.varying
    return part._loadings(x, len(block.T)) if varies else block.Z  # type: ignore[attr-defined]


def _effect(part: Regression, params: dict[str, Any], x: Any) -> Float[Array, ""]:
    beta = jnp.atleast_1d(jnp.asarray(params[part._names()[0]], float))
    return jnp.sum(beta * part._loadings(x, len(beta)))
