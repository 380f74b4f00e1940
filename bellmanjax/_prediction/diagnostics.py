"""Quantile residuals of the one-step predictions, and tests of them.

A residual is Φ⁻¹(F(y)), where F is the predictive distribution function of one element of y. If y
has an atom, F(y) is replaced by a uniform draw between F(y-) and F(y).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bellmanjax._backend.host import nanmean, on_host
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
from bellmanjax._model.switching import Known, all_regimes
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Marginal, draw, from_cov
from bellmanjax._numerics.tabulation import integrates_to_one
from bellmanjax._prediction.predictive import Predictive
from bellmanjax._prediction.simulation import check_key
from bellmanjax._step.method import DEFAULT, Method
from bellmanjax._step.problem import Problem, Row, set_up, trace_for
from bellmanjax._tracing.compiled import compiled
from bellmanjax.families import Columns, Normal
from bellmanjax.families._base import Family

_DRAWS = 1000


class Test(NamedTuple):
    """A test statistic and the chance of a larger one under the model."""

    statistic: Float[Array, "*p"]
    p_value: Float[Array, "*p"]


def _chi_squared(xp: Any, statistic: Array, freedom: Any) -> Test:
    tail = (scipy.special if xp is np else special).gammaincc
    return Test(statistic, tail(xp.asarray(freedom / 2, statistic.dtype), statistic / 2))


def _centred(values: Float[Array, "n *p"]) -> Float[Array, "n *p"]:
    return values - nanmean(values, 0)[None]


def _moment(values: Float[Array, "n *p"], order: int) -> Float[Array, "*p"]:
    centred = _centred(values)
    return nanmean(centred**order, 0) / nanmean(centred**2, 0) ** (order / 2)


def _lagged_sums(xp: Any, values: Float[Array, "n *p"], lags: int) -> Float[Array, "lags *p"]:
    if xp is np:
        return xp.stack([(values[k:] * values[:-k]).sum(axis=0) for k in range(1, lags + 1)])
    padded = jnp.concatenate([values, jnp.zeros_like(values[:lags])])
    at_lag = lambda k: jnp.sum(values * lax.dynamic_slice_in_dim(padded, k, len(values)), axis=0)  # noqa: E731
    return lax.map(at_lag, jnp.arange(1, lags + 1))


def _autocorrelation(xp: Any, values: Float[Array, "n *p"], lags: int) -> Float[Array, "lags *p"]:
    centred = xp.nan_to_num(_centred(values))
    return _lagged_sums(xp, centred, lags) / (centred**2).sum(axis=0, keepdims=True)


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

    @property
    def skewness(self) -> Float[Array, "*p"]:
        """Zero for a normal law."""
        return on_host(lambda _, values: _moment(values, 3), self.values)

    @property
    def kurtosis(self) -> Float[Array, "*p"]:
        """Three for a normal law."""
        return on_host(lambda _, values: _moment(values, 4), self.values)

    def _checked(self, lags: int) -> int:
        if not 1 <= whole_number(lags, "lags", 1) < (length := len(self.values)):
            raise ValueError(f"lags must be below the series' length, {length}, not {lags}.")
        return lags

    def autocorrelation(self, lags: int = 10) -> Float[Array, "lags *p"]:
        """The correlations at lags 1 to `lags`."""
        return on_host(lambda xp, x: _autocorrelation(xp, x, self._checked(lags)), self.values)

    def ljung_box(self, lags: int = 10) -> Test:
        """Ljung and Box's test that the first `lags` autocorrelations are zero."""

        def test(xp: Any, values: Array) -> Test:
            present = (~xp.isnan(values)).astype(values.dtype)
            count, pairs = present.sum(axis=0), _lagged_sums(xp, present, self._checked(lags))
            shares = _autocorrelation(xp, values, lags) ** 2 / xp.maximum(pairs, 1)
            statistic = count * (count + 2) * xp.where(pairs > 0, shares, 0).sum(axis=0)
            return _chi_squared(xp, statistic, (pairs > 0).sum(axis=0))

        return on_host(test, self.values)

    def jarque_bera(self) -> Test:
        """Jarque and Bera's test of normality."""

        def test(xp: Any, values: Array) -> Test:
            departure = _moment(values, 3) ** 2 + (_moment(values, 4) - 3) ** 2 / 4
            count = (~xp.isnan(values)).sum(axis=0).astype(values.dtype)
            return _chi_squared(xp, count / 6 * departure, 2)

        return on_host(test, self.values)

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


def _chances(
    problem: Problem, row: Row, predicted: Marginal, filtered: Marginal, key: PRNGKeyArray
) -> tuple[Float[Array, "k *p"], Float[Array, "*p"]]:
    """`Predictive.cdf` of one step's y, and a tabulated density's totals at the filtered state."""
    obs, trans, (y, _), shape, *_ = problem.parts(row)
    law, posterior = (Predictive.of(obs, shape, state) for state in (predicted, filtered))
    density = law.density
    if isinstance(density, Normal):
        return special.ndtr(law.standardised(y))[None], jnp.ones_like(y)
    if isinstance(trans, Known):
        ends = law.cdf(y, law.centre[None])
    elif law.centre.size == 1 or isinstance(density, Family | Columns):
        ends = law.cdf_near(y, posterior)
    else:
        keys = jax.random.split(key, _DRAWS)
        states = jax.vmap(draw, in_axes=(0, None))(keys, from_cov(*predicted)[0])
        ends = law.cdf(y, jax.vmap(obs._signal)(states.reshape(_DRAWS, *shape)))
    return ends, density._total(y, posterior.centre)


def _residual(problem: Problem, item: tuple[Any, ...]) -> tuple[Array, Array]:
    """One step's residuals, and the totals of a tabulated density."""
    row, predicted, filtered, key = item
    obs, _, (y, observed), shape, *_ = problem.parts(row)
    (jitter_key, draw_key), eps = jax.random.split(key), la.epsilon(y)
    if problem.groups:

        def in_regime(_: int, alone: Problem, laws: Any) -> tuple[Array, Array]:
            ends, total = _chances(alone, row, laws[0], laws[1], draw_key)
            return jnp.stack([ends[0], ends[-1]]), total

        laws = problem.split((predicted[1:], filtered[1:]))
        ends, totals = all_regimes(problem.by_group(in_regime, laws))
        ends = jnp.tensordot(predicted.chances, ends, 1, precision="highest")
        total = jnp.where(jnp.all(integrates_to_one(totals), axis=0), 1, jnp.min(totals, axis=0))
    elif isinstance(obs.obs, Normal):
        standardised = Predictive.of(obs, shape, predicted).standardised(y)
        return jnp.where(observed, standardised, jnp.nan), jnp.ones_like(y)
    else:
        ends, total = _chances(problem, row, predicted, filtered, draw_key)
    chance = ends[0] - jax.random.uniform(jitter_key, y.shape, y.dtype) * (ends[0] - ends[-1])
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
    items = (data_rows(problem).steps, *(run.path.each if model.regimes else run.path[:2]), keys)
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
