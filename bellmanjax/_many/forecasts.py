"""Forecasts for each series of a cohort."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._data.series import Series, with_keys
from bellmanjax._data.tables import require_pandas
from bellmanjax._estimation.constraints import Layout
from bellmanjax._estimation.likelihood import Likelihood
from bellmanjax._estimation.stacks import take
from bellmanjax._filtering.plan import plan
from bellmanjax._many.cohort import Many
from bellmanjax._many.lanes import in_lanes
from bellmanjax._many.quantiles import Mixture, mixture, quantile
from bellmanjax._model.callback import callbacks
from bellmanjax._model.gaussian import check_level, normal_quantile, read_probabilities
from bellmanjax._model.transition import Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._prediction.caveats import Caveats
from bellmanjax._prediction.forecasting import _gaussian_y, _signal_law, forecast, predictions
from bellmanjax._step.problem import set_up
from bellmanjax._step.state import FilterState
from bellmanjax.families import Normal
from bellmanjax.families._base import Family


class Laws(NamedTuple):
    """Of each element of y at each step. With no `mixtures` or `draws` they are Gaussian."""

    mean: Float[Array, "steps *p"]
    std: Float[Array, "steps *p"]
    is_doubtful: Bool[Array, ""]
    mixtures: Mixture | None = None
    draws: Float[Array, "draws steps *p"] | None = None

    def quantile(self, q: float) -> np.ndarray:
        """For the laws of many series."""
        if self.draws is not None:
            return np.quantile(self.draws, q, axis=1, method="nearest")
        if self.mixtures is None:
            return np.asarray(self.mean + normal_quantile(q, self.std) * self.std)
        each = jax.tree.map(np.ravel, self.mixtures)
        # Neighbours in a lane take about as many nodes and turns.
        order = np.argsort(each.mean + each.std)
        found = in_lanes(quantile, None, take(each, order), np.full(len(order), q))
        return np.where(self.std == 0, self.mean, found[np.argsort(order)].reshape(self.std.shape))


def _by_quadrature(
    likelihood: Likelihood, point: Array, state: FilterState, inputs: Any, *, steps: int
) -> Laws:
    model = likelihood.build(*Layout(likelihood.starts).values(point))
    blank = Series(jnp.full((steps, *model.y_shape), jnp.nan, model.dtype), inputs)
    problem = set_up(model, blank, state)
    predicted, status, flat = predictions(
        plan(model, likelihood.setup.method, "forecast")[0], problem
    )[0]
    unknown = flat[1].reshape(blank.y.shape) if flat else jnp.zeros(blank.y.shape, bool)
    poison = jnp.where(jnp.any(status != 0), jnp.nan, jnp.zeros((), model.dtype))

    def at_step(row: Series, law: Any, is_unknown: Array) -> tuple[Any, ...]:
        family, mean, cov, unexposed = _signal_law(problem, row, law)
        variance = la.diagonal(cov).reshape(mean.shape)
        if isinstance(family, Normal):
            return variance.ravel(), None, False
        parts = family, mean + jnp.where(is_unknown, jnp.nan, poison), variance
        each = lambda x: jnp.broadcast_to(jnp.ravel(x), (row.y.size,))  # noqa: E731
        found, is_far = jax.vmap(mixture)(*jax.tree.map(each, parts))
        none = lambda x: jnp.where(unexposed.ravel(), 0, x)  # noqa: E731
        return variance.ravel(), found._replace(mean=none(found.mean), std=none(found.std)), is_far

    variances, mixtures, is_far = jax.vmap(at_step)(problem.series, predicted, unknown)
    is_doubtful = jnp.any(Caveats.of(problem, unknown, variances).unpinned) | jnp.any(is_far)
    law = mixtures or _gaussian_y(problem, predicted, unknown)
    mean, std = (part.reshape(blank.y.shape) + poison for part in (law.mean, law.std))
    return Laws(mean, std, is_doubtful, mixtures)


def _by_draws(
    shared: Any, values: Any, state: FilterState, inputs: Any, *, setup: Any, **options: Any
) -> Laws:
    build, key = shared
    model = build.function()(**setup.template.fill(values))
    y = forecast(model, state, inputs=with_keys(inputs), key=key, method=setup.method, **options).y
    is_known = hasattr(y, "cov")
    return Laws(y.mean, y.std, jnp.asarray(False), None, None if is_known else y.draws)  # type: ignore[union-attr]


def laws_ahead(
    cohort: Many,
    likelihood: Likelihood,
    rows: np.ndarray,
    found: Any,
    states: FilterState,
    inputs: Any,
    build: Any,
    key: Any,
    steps: int,
    draws: int,
) -> Laws:
    """`found` and `inputs` are those of the `rows`."""
    model = likelihood.build.shapes
    density, uses_past = model.obs.obs, any(f.takes_past for f in callbacks(model))
    is_known = isinstance(density, Family) and density._has_variance
    if is_known and isinstance(model.trans, Linear) and not uses_past:
        own = found.optimum.point, states, inputs
        return cohort.map(_by_quadrature, likelihood, rows, *own, with_data=False, steps=steps)
    options: Any = {"setup": likelihood.setup, "steps": steps, "draws": draws}
    return in_lanes(_by_draws, (build, key), found.values, states, inputs, **options)


class Forecasts:
    """The result of `Fits.forecast`."""

    def __init__(self, labels: Any, laws: Laws, has_law: np.ndarray, columns: Any) -> None:
        self._labels, self._laws, self._has_law, self._columns = labels, laws, has_law, columns

    def to_frame(self, level: float = 0.95, *, quantiles: Sequence[float] = ()) -> Any:
        """A long DataFrame of y's mean, standard deviation and interval, by series and time.

        A series with no forecast has NaN. Several columns of y take a row each.

        Args:
            level: The probability within the interval from `lower` to `upper`.
            quantiles: Further probabilities. Each gives a column, named like `q0.9`.
        """
        check_level(level)
        wanted = {"lower": (1 - level) / 2, "upper": (1 + level) / 2}
        wanted |= {f"q{q:g}": q for q in np.ravel(read_probabilities(quantiles))}
        with np.errstate(invalid="ignore"):
            found = {name: self._laws.quantile(q) for name, q in wanted.items()}
        width, frame = self._laws.mean[0, 0].size, self._labels
        frame = frame.loc[frame.index.repeat(width)].reset_index(drop=True)
        if width > 1:
            names = require_pandas().Index(range(width) if self._columns is None else self._columns)
            frame["column"] = names[np.arange(len(frame)) % width]
        for name, values in ({"mean": self._laws.mean, "std": self._laws.std} | found).items():
            whole = np.full((len(self._has_law), *values.shape[1:]), np.nan, values.dtype)
            whole[self._has_law] = values
            frame[name] = whole.ravel()
        return frame

    def __repr__(self) -> str:
        return f"Forecasts of {len(self._has_law):,} series, {self._laws.mean.shape[1]} steps ahead"
