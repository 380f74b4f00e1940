"""A sum of components, observed through a family."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.labels import Labels, attach
from bellmanjax._data.series import read_inputs, read_series
from bellmanjax._model.callback import replaced
from bellmanjax._model.gaussian import Diffuse, Gaussian
from bellmanjax._model.model import Model
from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import LinearGaussian, Patterned
from bellmanjax.components import _noise
from bellmanjax.components._parts import Block, Clues, Component, Level, Part, Trend
from bellmanjax.components._regression import Regression
from bellmanjax.families import Columns, Normal


class Structural(eqx.Module):
    """Components that add up to the signal of a family: a ready-made model for `fit`.

    Levels, trends, seasonals, differences and varying coefficients have an exact diffuse start.
    The other parts start stationary.

    Args:
        parts: Components joined by `+`.
        family: A family's class, whose parameters are then estimated (`sigma`, `kappa`, `nu`), a
            family, or a function `log_obs(y, signal)`. A list gives one for each column of y, whose
            parameters end in `_j`. From j = 1 on, column j sees the parts that the columns share as
            `intercept_j + loading_j * signal`.
        exposure: The entry of a dict of inputs that multiplies the mean of counts.
        variance: A finite variance for the diffuse start, which must dwarf the square of the
            signal. The likelihood then leaves out one observed step for each diffuse state.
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
        self.families = tuple(map(_noise.read_family, family if self.has_columns else [family]))
        widths = {part._width for part in self.parts} | {len(family) if self.has_columns else None}
        if len(widths - {None}) > 1:
            found = " and ".join(map(str, sorted(widths - {None})))  # type: ignore[type-var]
            raise ValueError(f"The parts and families disagree on the number of columns: {found}.")
        names = [part.name for part in self.parts]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(
                f"Two parts are called {repeated.pop()!r}. Give one a name=... (a Trend already "
                "includes a level)."
            )
        if exposure is not None and not any(map(_noise.takes_exposure, self.families)):
            raise ValueError("Only counts take an exposure: Poisson or NegativeBinomial.")

    def _arguments(self) -> tuple[Any, dict[str, Any]]:
        family = list(self.families) if self.has_columns else self.families[0]
        parts = functools.reduce(operator.add, self.parts)
        return (parts, family), {"exposure": self.exposure, "variance": self.variance}

    def _element_names(self, shapes: Any, labels: Labels | None) -> dict[str, list[str]]:
        """For the summary of a fit: the names of some vector parameters' elements."""
        tables = labels.inputs if labels else {}
        regressions = (part for part in self.parts if isinstance(part, Regression))
        return {part._names()[0]: part._columns(shapes, tables) for part in regressions}

    @property
    def _width(self) -> int | None:
        """The number of columns, or None for a scalar signal."""
        own = next((part._width for part in self.parts if part._width), None)
        return len(self.families) if self.has_columns else own

    def _family_names(self, column: int) -> list[str]:
        suffix = f"_{column}" if self.has_columns else ""
        return [name + suffix for name in _noise.parameter_names(self.families[column])]

    def _link_names(self) -> list[str]:
        if all(part._width for part in self.parts):
            return []
        # A column's own level would take up its intercept.
        has_levels = any(isinstance(getattr(p, "part", None), Level | Trend) for p in self.parts)
        kinds = ["intercept"] * (not has_levels) + ["loading"]
        return [f"{kind}_{j}" for j in range(1, self._width or 1) for kind in kinds]

    def _links(self, params: dict[str, Any]) -> tuple[Any, Any]:
        """The intercepts and loadings through which the columns see the shared parts."""
        if self._width is None:
            return 0.0, 1.0
        return tuple(  # type: ignore[return-value]
            jnp.array([params.get(f"{kind}_{j}", usual) for j in range(self._width)], float)
            for kind, usual in (("intercept", 0.0), ("loading", 1.0))
        )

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
        intercepts, loadings = self._links(params)
        exposed = np.array([_noise.takes_exposure(family) for family in self.families])
        regressions = [part for part in self.parts if isinstance(part, Regression)]
        fixed = [part for part in regressions if not part.varying]

        def Z(x: Any) -> Array:
            rows = (_row(part, block, x) for part, block in zip(self.parts, blocks, strict=True))
            return jnp.concatenate([_for_columns(row, loadings, row.ndim == 1) for row in rows], -1)

        def d(x: Any) -> Array:
            offset = intercepts + loadings * sum(_effect(part, params, x) for part in fixed)
            if self.exposure is None:
                return offset
            log_exposure = self._log_exposure(x)
            return offset + (
                jnp.where(exposed, log_exposure, 0) if self.has_columns else log_exposure
            )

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
        # A `T` of known values shows its own pattern. One that follows parameters cannot.
        trans = Patterned(T, Q, _full_rows(blocks)) if is_traced(T) else LinearGaussian(T, Q)
        init, burn_in = self._init(blocks)
        return Model(obs, trans, init, burn_in=burn_in)

    def _init(self, blocks: list[Block]) -> tuple[Gaussian | Diffuse, int]:
        """The start, and how many observed steps the likelihood leaves out for it."""
        diffuse = np.concatenate([block.diffuse for block in blocks])
        cov = block_diag(*(jnp.zeros_like(b.T) if b.cov is None else b.cov for b in blocks))
        if not diffuse.any():
            return Gaussian(0.0, cov), 0
        if self.variance is None or (isinstance(self.variance, float) and self.variance == np.inf):
            return replaced(
                Diffuse(0.0, jnp.where(np.diag(diffuse), np.inf, cov)), _is_exact=True
            ), 0
        cov, count = jnp.where(np.diag(diffuse), self.variance, cov), int(diffuse.sum())
        if _noise.is_logarithmic(self.families[0]):
            return Gaussian(0.0, cov), count
        return replaced(Diffuse(0.0, cov), _is_exact=False), count

    def start(self, y: Any, inputs: Any = None) -> dict[str, Any]:
        """Starting values from the data."""
        (y, inputs, _), _ = read_series(y, inputs)
        width, is_split = self._width, self._width and not _noise.is_one_choice(self.families[0])
        if is_split and y.shape[1:] != (width,):
            raise ValueError(f"There are {width} families or columns for y of shape {y.shape}.")
        clues = []
        for j in range(width or 1):
            guess = functools.partial(self._guess_signal, j)
            signal, scale = on_host(guess, y[:, j] if is_split else y, inputs)
            clues.append(Clues(signal, scale, inputs))
        first = clues[0]._replace(columns=tuple(clues))
        values = [value for part in self.parts for value in part._start(first)]
        scales = [clue.scale for clue in clues]
        if width and not self.has_columns:
            scales = [jnp.stack(scales)]
        for family, scale in zip(self.families, scales, strict=True):
            values += _noise.starting_values(family, scale)
        links: dict[str, Any] = {}
        for j, clue in enumerate(clues[1:] if self._link_names() else [], 1):
            shared, own = (c.signal - jnp.nanmean(c.signal) for c in (first, clue))
            loading = jnp.nan_to_num(jnp.nanmean(shared * own) / jnp.nanmean(shared**2), nan=1)
            intercept = jnp.nanmean(clue.signal) - loading * jnp.nanmean(first.signal)
            links |= {f"intercept_{j}": intercept, f"loading_{j}": loading}
        values += [links[name] for name in self._link_names()]
        return dict(zip(self.parameters, values, strict=True))

    def _guess_signal(self, column: int, xp: Any, y: Array, inputs: Any) -> tuple[Array, Array]:
        """A rough signal, and the size of its changes."""
        family = self.families[column if self.has_columns else 0]
        signal = _noise.rough_signal(xp, family, y, inputs)
        if self.exposure is not None and _noise.takes_exposure(family):
            log_exposure = self._log_exposure(inputs, xp).reshape(len(y), -1)
            signal = signal - log_exposure[:, column % log_exposure.shape[1]]
            signal = xp.where(xp.isfinite(signal), signal, xp.nan)
        scale = xp.nanstd(xp.diff(signal)) / 2**0.5
        scale = xp.where(scale > 0, scale, xp.nanstd(signal))
        scale = xp.where(scale > 0, scale, 1)
        # On a log or logit scale most of the guess's spread is the family's own noise.
        return signal, scale if _noise.has_units(family) else xp.minimum(scale, 0.5)

    def decompose(
        self, states: Gaussian, params: dict[str, Any], *, inputs: Any = None
    ) -> dict[str, Gaussian]:
        """Each part's path by name, and under `"signal"` their sum. An exposure is left out.

        Args:
            states: Smoothed, filtered or forecast states.
            params: The parameters of the model that gave them.
            inputs: The inputs of those steps, if a part uses any.
        """
        blocks, length = self._blocks(params), len(states.mean)
        if not states._has_matrices:
            raise ValueError("decompose needs the states' covariances. Drop variances_only=True.")
        inputs = read_inputs(inputs, length, state=states)
        # Without a part of its own for each column, the signal is column 0's.
        is_wide = any(part._width for part in self.parts)
        (intercepts, loadings), first = self._links(params) if is_wide else (0.0, 1.0), 0
        paths: dict[str, Any] = {}
        offset, pieces = jnp.zeros(length), []
        for part, block in zip(self.parts, blocks, strict=True):
            own = slice(first, first := first + len(block.T))
            law = states.mean[:, own], states.cov[:, own, own]
            rows = {name: row[None] for name, row in part._readouts(block).items()}
            effect: Any = 0.0
            seen = block.Z[None]
            if isinstance(part, Regression):
                design = part._design(inputs)
                rows[part.name] = seen = design if part.varying else seen
                if not part.varying:
                    effect = jax.vmap(_effect, (None, None, 0))(part, params, inputs)
            paths |= {name: _path(effect, row, *law) for name, row in rows.items()}
            seen = jnp.broadcast_to(seen, (length, *seen.shape[1:]))
            pieces.append(jax.vmap(_for_columns, (0, None, None))(seen, loadings, not part._width))
            offset += effect
        offset = intercepts + jnp.multiply.outer(offset, loadings)
        paths["signal"] = _path(offset, jnp.concatenate(pieces, axis=-1), states.mean, states.cov)
        return {name: attach(path, states._labels) for name, path in paths.items()}


def _path(offset: Any, rows: Float[Array, "#n *k m"], mean: Array, cov: Array) -> Gaussian:
    """The law of `offset + rows @ state` at each step, element by element."""
    rows, is_flat = jnp.broadcast_to(rows, (len(mean), *rows.shape[1:])), jnp.isinf(cov)
    variance = jnp.einsum("t...i,tij,t...j->t...", rows, jnp.where(is_flat, 0, cov), rows)
    unknown = jnp.einsum("t...i,tii->t...", jnp.abs(rows), is_flat.astype(rows.dtype)) > 0
    variance = jnp.where(unknown, jnp.inf, jnp.maximum(variance, 0))
    return Gaussian(offset + jnp.einsum("t...i,ti->t...", rows, mean), variance)


def _for_columns(row: Float[Array, "*k m"], loadings: Any, is_shared: bool) -> Array:
    return jnp.multiply.outer(loadings, row) if is_shared else row


def _full_rows(blocks: list[Block]) -> tuple[int, ...]:
    firsts = np.cumsum([0, *(len(block.T) for block in blocks)])
    return tuple(int(t + row) for t, b in zip(firsts, blocks, strict=False) for row in b.full_rows)


def _row(part: Part, block: Block, x: Any) -> Float[Array, " m"]:
    varies = isinstance(part, Regression) and part.varying
    return part._loadings(x, len(block.T)) if varies else block.Z  # type: ignore[attr-defined]


def _effect(part: Regression, params: dict[str, Any], x: Any) -> Float[Array, ""]:
    beta = jnp.atleast_1d(jnp.asarray(params[part._names()[0]], float))
    return jnp.sum(beta * part._loadings(x, len(beta)))
