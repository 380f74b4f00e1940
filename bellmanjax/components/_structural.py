"""A sum of components, observed through a family.

Each part adds its states to one linear Gaussian system, with block-diagonal T and Q. The signal is
Z a + d, where Z joins the parts' rows, and d holds fixed regression effects and the log exposure.
"""

import functools
import operator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bellmanjax._backend.host import known, namespace, nanmean, nanstd, on_host
from bellmanjax._backend.modules import Public
from bellmanjax._data.labels import Labels, attach
from bellmanjax._data.needs import Needs
from bellmanjax._data.series import read_inputs, read_series
from bellmanjax._model.callback import replaced
from bellmanjax._model.gaussian import Diffuse, Gaussian, combined
from bellmanjax._model.model import Model
from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import Patterned
from bellmanjax.components import _noise
from bellmanjax.components._arima import ARIMA
from bellmanjax.components._parts import (
    Block,
    Component,
    DataSummary,
    Intercept,
    Level,
    Part,
    Seasonal,
    Trend,
    block_diag,
)
from bellmanjax.components._regression import Regression
from bellmanjax.families import Columns, Normal


class Structural(Public):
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
                f"Two parts are called {repeated.pop()!r}. Drop one, or give it a name=... (a "
                "Trend already includes a level, and takes no name)."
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
    def _needs(self) -> Needs:
        parts = [getattr(part, "part", part) for part in self.parts]
        periods = [part.period for part in parts if isinstance(part, Seasonal)]
        periods += [part.seasonal[3] for part in parts if isinstance(part, ARIMA)]
        names = (name for part in parts if isinstance(part, Regression) for name in part._inputs)
        has_constant = any(part._has_constant for part in parts)
        takes_categories = any(getattr(f, "_takes_categories", True) for f in self.families)
        return Needs("even", tuple(periods), tuple(names), has_constant, takes_categories)

    @property
    def _width(self) -> int | None:
        """The number of columns, or None for a scalar signal."""
        own = next((part._width for part in self.parts if part._width), None)
        return len(self.families) if self.has_columns else own

    def _family_names(self, column: int) -> list[str]:
        suffix = f"_{column}" if self.has_columns else ""
        return [name + suffix for name in _noise.parameter_names(self.families[column])]

    @property
    def _has_loadings(self) -> bool:
        """Whether the columns share more than a constant, whose loading no data could tell."""
        return not all(part._width or isinstance(part, Intercept) for part in self.parts)

    def _link_names(self) -> list[str]:
        if all(part._width for part in self.parts):
            return []
        # A column's own level would take up its intercept.
        has_levels = any(isinstance(getattr(p, "part", None), Level | Trend) for p in self.parts)
        kinds = ["intercept"] * (not has_levels) + ["loading"] * self._has_loadings
        return [f"{kind}_{j}" for j in range(1, self._width or 1) for kind in kinds]

    def _links(self, params: dict[str, Any]) -> tuple[Any, Any]:
        """The intercepts and loadings through which the columns see the shared parts."""
        if self._width is None:
            return 0.0, 1.0
        return tuple(  # type: ignore[return-value]
            known([first, *(params.get(f"{kind}_{j}", 0.0) for j in range(1, self._width))])
            for kind, first in (("intercept", 0.0), ("loading", 1.0))
        )

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters."""
        own = [name for part in self.parts for name in part._names()]
        noise = [name for j in range(len(self.families)) for name in self._family_names(j)]
        return own + noise + self._link_names()

    @np.errstate(all="ignore")
    def _blocks(self, params: dict[str, Any]) -> list[Block]:
        if set(params) != set(self.parameters):
            raise TypeError(
                f"This model's parameters are {', '.join(self.parameters)}, but it was given "
                f"{', '.join(params) or 'none'}."
            )
        return [
            part._block(*(known(params[name]) for name in part._names())) for part in self.parts
        ]

    def _intercept(self, params: dict[str, Any]) -> Any:
        has_one = any(isinstance(part, Intercept) for part in self.parts)
        return known(params["intercept"]) if has_one else 0

    def _log_exposure(self, x: Any, xp: Any = jnp) -> Array:
        if not isinstance(x, dict) or self.exposure not in x:
            raise ValueError(f"The exposure is missing. Pass inputs={{{self.exposure!r}: ...}}.")
        return xp.log(xp.asarray(x[self.exposure], float))

    def __call__(self, **params: Any) -> Model:
        """The model at these parameters."""
        blocks, count = self._blocks(params), len(self.families)
        if not any(len(block.T) for block in blocks):
            raise ValueError(
                "A model needs a state. Add a part besides fixed effects, such as Noise()."
            )
        intercepts, loadings = self._links(params)
        exposed = np.array([_noise.takes_exposure(family) for family in self.families])
        regressions = [part for part in self.parts if isinstance(part, Regression)]
        fixed = [part for part in regressions if not part.varying]

        def Z(x: Any) -> Array:
            pairs = zip(self.parts, blocks, strict=True)
            rows = [_for_columns(part, _row(part, block, x), loadings) for part, block in pairs]
            return namespace(rows).concatenate(rows, -1)

        def d(x: Any) -> Array:
            effects = (part._effect(params, part._regressors(x)) for part in fixed)
            offset = intercepts + loadings * sum(effects, self._intercept(params))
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
        T, Q = block_diag([b.T for b in blocks]), block_diag([b.Q for b in blocks])
        trans = Patterned(T, Q, _full_rows(blocks))
        init, burn_in = self._init(blocks)
        return replaced(Model(obs, trans, init, burn_in=burn_in), _asks=self._needs)

    def _init(self, blocks: list[Block]) -> tuple[Gaussian | Diffuse, int]:
        """The start, and how many observed steps the likelihood leaves out for it."""
        diffuse = np.concatenate([block.diffuse for block in blocks])
        cov = block_diag([np.zeros(b.T.shape) if b.cov is None else b.cov for b in blocks])
        if not diffuse.any():
            return Gaussian(0.0, cov), 0
        variance, count = np.inf if self.variance is None else self.variance, int(diffuse.sum())
        cov = namespace(cov, variance).where(np.diag(diffuse), variance, cov)
        if isinstance(variance, float) and variance == np.inf:
            return replaced(Diffuse(0.0, cov), _is_exact=True), 0
        if _noise.is_logarithmic(self.families[0]):
            return Gaussian(0.0, cov), count
        return replaced(Diffuse(0.0, cov), _is_exact=False), count

    @np.errstate(all="ignore")
    def start(self, y: Any, inputs: Any = None) -> dict[str, Any]:
        """Starting values from the data."""
        (y, inputs, _), _ = read_series(y, inputs, self)
        width, is_split = self._width, self._width and not _noise.is_one_choice(self.families[0])
        if is_split and y.shape[1:] != (width,):
            raise ValueError(f"There are {width} families or columns for y of shape {y.shape}.")
        clues = []
        for j in range(width or 1):
            guess = functools.partial(self._guess_signal, j)
            column = known(y)[:, j] if is_split else y
            signal, scale = map(known, on_host(guess, column, inputs))
            clues.append(DataSummary(signal, scale, inputs))
        first = clues[0]._replace(columns=tuple(clues))
        values = [value for part in self.parts for value in part._start(first)]
        scales = [clue.scale for clue in clues]
        if width and not self.has_columns:
            scales = [known(scales)]
        for family, scale in zip(self.families, scales, strict=True):
            values += _noise.starting_values(family, scale)
        links: dict[str, Any] = {}
        for j, clue in enumerate(clues[1:] if self._link_names() else [], 1):
            intercept, loading = on_host(_link, first.signal * self._has_loadings, clue.signal)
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
        scale = nanstd(xp.diff(signal)) / 2**0.5
        scale = xp.where(scale > 0, scale, nanstd(signal))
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
        intercepts, loadings = self._links(params) if is_wide else (0.0, 1.0)
        paths: dict[str, Any] = {}
        offset, pieces, first = np.zeros(length), [], 0
        for part, block in zip(self.parts, blocks, strict=True):
            own = slice(first, first := first + len(block.T))
            rows = {name: row[None] for name, row in part._readouts(block).items()}
            effect, seen = 0.0, block.Z[None]
            if isinstance(part, Regression) and part.varying:
                rows[part.name] = seen = part._design(inputs)
            elif isinstance(part, Regression):
                effect = part._effect(params, part._design(inputs))
            elif isinstance(part, Intercept):
                effect = self._intercept(params)
            paths |= {name: combined(effect, row, states, own) for name, row in rows.items()}
            seen = _for_columns(part, seen, loadings)
            pieces.append(namespace(seen).broadcast_to(seen, (length, *seen.shape[1:])))
            offset = offset + effect
        if is_wide:
            offset = intercepts[None] + offset[:, None] * loadings[None]  # type: ignore[index]
        signal = namespace(pieces).concatenate(pieces, axis=-1)
        paths["signal"] = combined(offset, signal, states, slice(None), states._flat)
        return {name: attach(path, states._labels) for name, path in paths.items()}


def _link(xp: Any, shared: Float[Array, " n"], own: Float[Array, " n"]) -> tuple[Array, Array]:
    """The intercept and slope of a column's rough signal on the shared one."""
    x, y = shared - nanmean(shared), own - nanmean(own)
    loading = xp.nan_to_num(nanmean(x * y) / nanmean(x**2), nan=1)
    return nanmean(own) - loading * nanmean(shared), loading


def _for_columns(part: Part, row: Any, loadings: Any) -> Any:
    """A shared part's row, once for each column."""
    if part._width or not np.ndim(loadings):
        return row
    return loadings.reshape(*[1] * (row.ndim - 1), -1, 1) * row[..., None, :]


def _full_rows(blocks: list[Block]) -> tuple[int, ...]:
    firsts = np.cumsum([0, *(len(block.T) for block in blocks)])
    return tuple(int(t + row) for t, b in zip(firsts, blocks, strict=False) for row in b.full_rows)


def _row(part: Part, block: Block, x: Any) -> Any:
    if isinstance(part, Regression) and part.varying:
        return part._checked(part._regressors(x), len(block.T))
    return block.Z
