"""Quantile residuals of the one-step predictions, and tests of them.

A residual is Φ⁻¹(F(y)), where F is the predictive distribution function of one element of y. If y
has an atom, F(y) is replaced by a uniform draw between F(y-) and F(y).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bellmanjax._data.labels import Labelled, Labels, attach, to_frame
from bellmanjax._data.padding import padded, unpadded
from bellmanjax._data.precision import (
    follows_y,
    with_precise_methods,
)
from bellmanjax._data.series import Series, read_series
from bellmanjax._filtering.failures import report
from bellmanjax._filtering.filtering import check_arguments, forwards
from bellmanjax._filtering.forwards import Filter, Run
from bellmanjax._filtering.loop import scan
from bellmanjax._filtering.plan import first_certified, functions_for, plan
from bellmanjax._filtering.rows import data_rows
from bellmanjax._model.callback import whole_number
from bellmanjax._model.model import Model
from bellmanjax._model.support import check_totals
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import draw, from_cov
from bellmanjax._numerics.tabulation import integrates_to_one
from bellmanjax._prediction.predictive import Predictive
from bellmanjax._prediction.simulation import check_key
from bellmanjax._step.method import DEFAULT, Method
from bellmanjax._step.problem import Problem, set_up, trace_for
from bellmanjax._tracing.compiled import compiled
from bellmanjax.families import Columns, Normal
from bellmanjax.families._base import Family

_DRAWS = 1000


class Test(NamedTuple):
    """A test statistic and the chance of a larger one under the model."""

    statistic: Float[Array, "*p"]
    p_value: Float[Array, "*p"]


@with_precise_methods
class Residuals(Labelled):
    """The result of `residuals`. Statistics are per column and skip what is missing.

    Attributes:
        values: Independent standard normal if the model is right. NaN where y is missing,
            during the burn-in, and where a diffuse start leaves y unpredictable.
        safeguarded: Whether the safeguarded pass made the predictions.
        method: The filter's method, with its order settled.
    """

    values: Float[Array, "n *p"]
    safeguarded: Bool[Array, ""]
    method: Method = eqx.field(static=True)

    def _centred(self) -> tuple[Array, Array]:
        """The centred residuals with zeros where they are missing, and a mask of the others."""
        present = ~jnp.isnan(self.values)
        centred = self.values - jnp.nanmean(self.values, axis=0, keepdims=True)
        return jnp.where(present, centred, 0), present.astype(self.values.dtype)

    def _moment(self, order: int) -> Array:
        centred, present = self._centred()
        count = jnp.sum(present, axis=0)
        variance = jnp.sum(centred**2, axis=0) / count
        return jnp.sum(centred**order, axis=0) / count / variance ** (order / 2)

    @property
    def skewness(self) -> Float[Array, "*p"]:
        """Zero for a normal law."""
        return self._moment(3)

    @property
    def kurtosis(self) -> Float[Array, "*p"]:
        """Three for a normal law."""
        return self._moment(4)

    def _lagged_sums(self, values: Array, lags: int) -> Array:
        if not 1 <= whole_number(lags, "lags", 1) < len(values):
            raise ValueError(f"lags must be below the series' length, {len(values)}, not {lags}.")
        return jnp.stack([jnp.sum(values[k:] * values[:-k], axis=0) for k in range(1, lags + 1)])

    def autocorrelation(self, lags: int = 10) -> Float[Array, "lags *p"]:
        """The correlations at lags 1 to `lags`."""
        centred, _ = self._centred()
        return self._lagged_sums(centred, lags) / jnp.sum(centred**2, axis=0, keepdims=True)

    def ljung_box(self, lags: int = 10) -> Test:
        """Ljung and Box's test that the first `lags` autocorrelations are zero."""
        present = self._centred()[1]
        count, pairs = jnp.sum(present, axis=0), self._lagged_sums(present, lags)
        shares = jnp.where(pairs > 0, self.autocorrelation(lags) ** 2 / jnp.maximum(pairs, 1), 0)
        statistic = count * (count + 2) * jnp.sum(shares, axis=0)
        freedom = jnp.sum(pairs > 0, axis=0, dtype=statistic.dtype)
        return Test(statistic, stats.chi2.sf(statistic, freedom))

    def jarque_bera(self) -> Test:
        """Jarque and Bera's test of normality."""
        count = jnp.sum(self._centred()[1], axis=0)
        statistic = count / 6 * (self.skewness**2 + (self.kurtosis - 3) ** 2 / 4)
        return Test(statistic, stats.chi2.sf(statistic, 2))

    def to_frame(self) -> Any:
        """A DataFrame of the residuals."""
        return to_frame({"residual": self.values}, self._labels)

    def __str__(self) -> str:
        lags = min(10, len(self.values) - 1)
        tests = {f"Ljung-Box({lags})": self.ljung_box(lags), "Jarque-Bera": self.jarque_bera()}

        def show(values: Array) -> str:
            return ", ".join(f"{value:.3f}" for value in np.ravel(values))

        lines = [
            f"{name:<14} {show(t.statistic)} (p = {show(t.p_value)})" for name, t in tests.items()
        ]
        moments = {"Skewness": self.skewness, "Kurtosis": self.kurtosis}
        return "\n".join(lines + [f"{name:<14} {show(value)}" for name, value in moments.items()])


def _residual(problem: Problem, item: tuple[Any, ...]) -> tuple[Array, Array]:
    """One step's residuals, and the totals of a tabulated density at the filtered state."""
    row, predicted, filtered, key = item
    obs, _, (y, observed), shape, *_ = problem.parts(row)
    law, posterior = (Predictive.of(obs, shape, state) for state in (predicted, filtered))
    density, (jitter_key, draw_key) = law.density, jax.random.split(key)
    if isinstance(density, Normal):
        mean, cov = law.as_gaussian(y.size)
        standardised = (y.reshape(-1) - mean) / jnp.sqrt(la.diagonal(cov))
        return jnp.where(observed, standardised.reshape(y.shape), jnp.nan), jnp.ones_like(y)
    if law.centre.size == 1 or isinstance(density, Family | Columns):
        signals, weights = law.nodes_near(posterior)
    else:
        keys = jax.random.split(draw_key, _DRAWS)
        states = jax.vmap(draw, in_axes=(0, None))(keys, from_cov(*predicted)[0])
        signals = jax.vmap(obs._signal)(states.reshape(_DRAWS, *shape))
        weights = jnp.full((_DRAWS, 1), 1 / _DRAWS, y.dtype)
    chance, *before = law.cdf(y, signals, weights)
    if before:
        chance -= jax.random.uniform(jitter_key, y.shape, y.dtype) * (chance - before[0])
    total, eps = density._total(y, posterior.centre), la.epsilon(y)
    values = special.ndtri(jnp.clip(chance, eps, 1 - eps))
    is_known = observed & integrates_to_one(total)
    return jnp.where(is_known, values, jnp.nan), jnp.where(observed, total, 1)


@compiled
def _residuals(
    model: TracedModel, series: Series, run: Run, key: PRNGKeyArray | None
) -> tuple[Array, Array]:
    """All residuals and totals, from the predictions stored in `run`."""
    problem, length = set_up(model, series), len(series.y)
    keys = jax.random.split(jax.random.key(0) if key is None else key, length)
    if problem.idle is not None:
        # A row gets the key that it has without padding.
        keys = keys[jnp.maximum(jnp.arange(length) - jnp.sum(problem.idle), 0)]
    items = (data_rows(problem).steps, *run.path[:2], keys)
    values, totals = scan(lambda _, item: (None, _residual(problem, item)), None, items)[1]
    kept = run.steps.counted & ~jnp.isnan(run.log_likelihood)
    kept = kept.reshape(length, *(1,) * (values.ndim - 1))
    if run.diffuse is not None:
        kept &= ~run.diffuse.unknown_y
    return jnp.where(kept, values, jnp.nan), jnp.where(kept, totals, 1)


def residuals_of(
    model: Model,
    series: Series,
    labels: Labels | None,
    key: PRNGKeyArray | None,
    method: Method,
    known: tuple[Run, Array] | None = None,
) -> Residuals:
    """`residuals` of a series. `known` is an earlier run, paired with its `safeguarded` flag."""
    if key is not None:
        check_key(key)
    traced = trace_for(model, series, uses=("cdf",))
    rows = padded(series, traced.size, traced, key)
    if known is None or len(known[0].steps.term) != len(rows.y):
        plain = trace_for(model, series, uses=functions_for(method))

        def run_by(filter: Filter[Any]) -> tuple[Run, Array]:
            run = forwards(plain, rows, None, filter=filter)
            return run, run.certified

        known = first_certified(plan(plain, method), run_by)
    run, safeguarded = known
    found = *_residuals(traced, rows, run, key), run.steps.status
    values, totals, status = unpadded(found, series)
    report(status, run.narrow, traced, series, labels, run.state.method)
    check_totals(totals)
    return attach(Residuals(values, safeguarded, run.state.method), labels)


@follows_y
def residuals(
    model: Model,
    y: Any,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    method: Method = DEFAULT,
) -> Residuals:
    """Each observation's quantile under its one-step prediction, on the standard normal scale.

    For `Normal` these are the standardised innovations. Counts are randomised within their step of
    the distribution function, by `key`, which is fixed by default. Other arguments are as in
    `filter`.
    """
    check_arguments(model, method)
    return residuals_of(model, *read_series(y, inputs, model), key, method)
