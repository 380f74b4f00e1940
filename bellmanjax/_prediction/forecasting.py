"""Forecasts of the states and observations beyond the data.

The filter runs on over missing observations to predict the states. If the signal is Gaussian, y's
law is exact for `Normal`, and comes from quadrature for other families with a variance. In all
other cases it comes from simulated paths.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.memory import MOST_DRAWS, MOST_STEPS_AHEAD, check_room
from bellmanjax._backend.stacks import take
from bellmanjax._data.arrays import position
from bellmanjax._data.categories import categories_of
from bellmanjax._data.labels import Labelled, attach, to_frame
from bellmanjax._data.precision import (
    holds_doubles,
    precise,
    with_precise_methods,
)
from bellmanjax._data.series import Series, input_name, read_future
from bellmanjax._filtering.failures import NO_FILL, report
from bellmanjax._filtering.filtering import check_smoothable, method_for
from bellmanjax._filtering.forwards import Filter, run_forwards
from bellmanjax._filtering.plan import first_certified, functions_for, plan
from bellmanjax._filtering.results import RegimeChances, columns_of
from bellmanjax._filtering.signals import Source, signal_of
from bellmanjax._model.callback import callbacks, replaced, whole_number
from bellmanjax._model.gaussian import (
    Diffuse,
    Gaussian,
    as_gaussian,
)
from bellmanjax._model.laws import NO_SAMPLER
from bellmanjax._model.model import Model
from bellmanjax._model.support import SUPPORT_ADVICE, check_totals
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import General, ImpliedLinear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.flat import Unknown
from bellmanjax._numerics.moments import Marginal, draw, from_cov
from bellmanjax._prediction.caveats import Caveats
from bellmanjax._prediction.laws import (
    GaussianWithDraws,
    LinearPaths,
    ObservedPaths,
    Sampled,
    Seed,
    draw_states,
    sample_moments,
    within_domain,
)
from bellmanjax._prediction.predictive import Element, Predictive
from bellmanjax._prediction.simulation import Draws, check_key, draw_path, draw_regime
from bellmanjax._step.method import Method
from bellmanjax._step.outcome import Status
from bellmanjax._step.problem import Problem, Row, lacks_inputs, set_up, trace_for
from bellmanjax._step.state import FilterState, lacks_past
from bellmanjax._tracing.compiled import compiled
from bellmanjax.families import Normal
from bellmanjax.families._base import Family

DRAWS = 4000


def _check_paths_fit(model: TracedModel, blank: Series, draws: int) -> None:
    numbers, what = 4 * draws * (blank.y.size + len(blank.y) * model.size), f"{draws:,} paths"
    check_room(numbers, model.dtype, f"{what} of {len(blank.y):,} steps", "Ask for fewer.")


@with_precise_methods
class Forecast(Labelled):
    """The result of `forecast`.

    Attributes:
        states: The law of the state at each step ahead. Under a general transition it has the
            mean and covariance of `state_draws`, or the filter's if these bear them out.
        method: The method that was used, with its order settled.
        safeguarded: Whether the safeguarded pass made it.
        regimes: For a `Switching` model, their `predicted` chances.
    """

    states: Gaussian
    _y: Gaussian | Sampled | None
    _paths: LinearPaths | Array | None
    method: Method = eqx.field(static=True)
    safeguarded: Bool[Array, ""] | None = None
    regimes: RegimeChances | None = None
    _source: ClassVar[Source | None] = None

    @property
    def signal(self) -> Gaussian:
        """The law of `d + Z a` at each step ahead."""
        return signal_of(self.states, self._source)

    @property
    def y(self) -> Gaussian | Sampled:
        """The law of the observation at each step ahead, with `.mean`, `.median`,
        `.quantile(q)`, `.interval(level)` and joint `.draws`.
        """
        if self._y is None:
            raise TypeError(
                "Forecasting y needs a sampler, which a plain log_obs does not have. "
                + SUPPORT_ADVICE.format(name="sample")
            )
        return self._y

    @property
    def state_draws(self) -> Float[Array, "draws steps *m"]:
        """The simulated paths of the state, one per row. Row j led to row j of `y.draws`."""
        if self._paths is None:
            raise TypeError(NO_SAMPLER)
        if not isinstance(self._paths, LinearPaths):
            return self._paths
        is_batch = self._paths.seed.start.mean.ndim > 1
        return jax.vmap(lambda one: one.state_draws)(self) if is_batch else draw_states(self._paths)

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame of y's mean, standard deviation and interval; the state's, without y.

        If y was a column of categories, it has the chance of each under its name.
        """
        categories: Any = self._labels and categories_of("y", self._labels.inputs)
        if categories is not None and isinstance(self._y, Sampled):
            draws = np.asarray(self._y._marginal_draws)
            chances = {name: (draws == code).mean(axis=0) for code, name in enumerate(categories)}
            return to_frame(chances, self._labels)
        if self._y is None:
            return to_frame(columns_of("states", self.states), self._labels)
        return self._y.to_frame(level)


def _law_of_y(problem: Problem, row: Series, state: Marginal) -> Predictive:
    return Predictive.of(problem.parts(Row(row, problem.start._past)).obs, problem.shape, state)


def _gaussian_y(problem: Problem, predicted: Marginal, unknown: Array) -> Gaussian:
    at_step = jax.vmap(lambda row, state: _law_of_y(problem, row, state).as_gaussian(row.y.size))
    laws, shape = at_step(problem.series, predicted), problem.series.y.shape
    return as_gaussian(laws, shape[1:], Unknown(unknown.reshape(shape[0], -1), None))  # type: ignore[arg-type]


def _exact_mean(problem: Problem, predicted: Marginal, unexposed: Array) -> Array | None:
    """The mean of y at each step, if the density has a closed form for it."""

    def at_step(row: Series, state: Marginal) -> Array | None:
        law = _law_of_y(problem, row, state)
        mean = law.density._marginal_mean(law.centre, law.spread**2)
        return None if mean is None else jnp.broadcast_to(mean, row.y.shape)

    means = jax.vmap(at_step)(problem.series, predicted)
    return None if means is None else jnp.where(unexposed, 0, means)


def _elements(
    problem: Problem, predicted: Marginal, unexposed: Array, lost: Array
) -> tuple[Element, Bool[Array, "steps *p"]]:
    """Each element's predictive law, and whether its mean is driven by its far tail."""
    at_step = jax.vmap(lambda row, state: _law_of_y(problem, row, state).elements(row.y.shape))
    laws, is_far = at_step(problem.series, predicted)
    mean, std = (jnp.where(unexposed, 0, x) + lost for x in (laws.mean, laws.std))
    return laws._replace(centre=laws.centre + lost, mean=mean, std=std), is_far & ~unexposed


def predictions(filter: Filter[Any], problem: Problem) -> tuple[tuple[Any, ...], Bool[Array, ""]]:
    """The predicted moments, statuses and still diffuse parts, and then the certificate."""
    run = run_forwards(filter, problem)
    unknown = run.diffuse and (run.diffuse.predicted, run.diffuse.unknown_y)
    return (run.path.predicted, run.steps.status, unknown), run.certified


@compiled
def _predict(
    model: TracedModel, state: FilterState, blank: Series, *, filter: Filter[Any]
) -> tuple[tuple[Any, ...], Bool[Array, ""]]:
    return predictions(filter, set_up(model, blank, state))


@compiled
def _forecast(
    model: TracedModel,
    state: FilterState,
    blank: Series,
    ahead: tuple[Any, ...] | None,
    key: PRNGKeyArray | None,
    *,
    filter: Filter[Any],
    draws: int,
) -> tuple[Forecast, Array, Array | None, Caveats]:
    """The forecast, each step's status, the totals of a tabulated density, and the caveats.

    `ahead` holds the `predictions` through a general transition. A linear transition's are made
    here, since they need no update and so no safeguarded pass.
    """
    problem = set_up(model, blank, state)
    predicted, status, flat = ahead or predictions(filter, problem)[0]
    steps, shape, density = len(blank.y), problem.shape, model.obs.obs
    # Unlike a filter, a forecast cannot do without the inputs of an unobserved step.
    lacking = jax.vmap(lambda row: lacks_inputs(row.inputs))(problem.series)
    trans = model.trans
    can_sample = not isinstance(trans, General) or trans._can_sample(shape)
    if isinstance(trans, General) and can_sample:
        # The paths are simulated from the model itself, so the filter need not have converged.
        status = jnp.where(status == jnp.int8(Status.NOT_CONVERGED), 0, status)
    failed = jnp.any(lacking | (status != 0))
    # Adding `poison` turns every result into NaN if any step failed.
    poison = jnp.where(failed, jnp.nan, jnp.zeros((), problem.dtype))
    predicted = tuple(part + poison for part in predicted)
    flat, unknown = flat or (None, jnp.zeros(problem.series.y.shape, bool))
    at_step = jax.vmap(lambda *step: _law_of_y(problem, *step).spread.ravel() ** 2)
    caveats = Caveats.of(problem, unknown, at_step(problem.series, predicted))

    def screened(row: Series) -> tuple[Any, ...]:
        (obs, trans, *_), unexposed = problem.screen(Row(row, problem.start._past))
        return obs, trans, unexposed

    uses_past = any(f.takes_past for f in callbacks(model))
    feeds_state = any(f.takes_past for f in callbacks(trans))
    is_general, has_y = isinstance(trans, General), density._offers("sample") or feeds_state
    has_gaussian_signal = not (is_general or uses_past)
    is_normal = has_gaussian_signal and isinstance(density, Normal)
    is_known = has_gaussian_signal and isinstance(density, Family) and density._has_variance
    is_plain_linear = not (is_general or feeds_state or isinstance(trans, ImpliedLinear))
    seed = Seed(problem.start._moments, None if key is None else jax.random.key_data(key), draws)
    # An element with infinite variance has no draws, so these add NaN to it.
    lost_y = jnp.where(unknown, jnp.nan, poison)
    lost = jnp.where(flat.state if flat else False, jnp.nan, jnp.broadcast_to(poison, (steps, 1)))
    lost = jnp.broadcast_to(lost, predicted[0].shape).reshape(steps, *shape)
    each_obs, each_trans, unexposed = jax.vmap(screened)(problem.series)

    def one_path(start: Array, key: PRNGKeyArray) -> Draws:
        given = None
        if not can_sample and not uses_past:
            # Without a sampler, the states are drawn independently from their predictions.
            keys = jax.random.split(jax.random.fold_in(key, 2 * steps), steps)
            given = jax.vmap(draw)(keys, jax.vmap(from_cov)(*predicted)[0]).reshape(steps, *shape)
        past, inputs = problem.start._past, problem.series.inputs
        return draw_path(model, key, start.reshape(shape), past, inputs, steps, given, has_y)

    futures: Any = LinearPaths(seed, each_trans, lost) if is_plain_linear else None
    paths, totals = None, None
    if (has_y and not ((is_normal or is_known) and is_plain_linear)) or (
        can_sample and not is_plain_linear
    ):
        _check_paths_fit(model, blank, draws)
        paths = jax.vmap(one_path)(*seed.starts())
        if is_general and can_sample:
            paths, left = within_domain(paths)
            caveats = caveats._replace(left=left)
        futures = paths.states + lost[None] if can_sample and not is_plain_linear else futures

    y: Any = None
    axis = -lost_y.ndim - 1
    drawn: Any = None
    if is_normal or is_known:
        drawn = (
            paths.y + lost_y[None] if paths else ObservedPaths(futures, each_obs, unexposed, lost_y)
        )
    if is_normal:
        y = _gaussian_y(problem, predicted, unknown)
        y = GaussianWithDraws(y.mean, y.cov, drawn)
    elif is_known:
        elements, is_far = _elements(problem, predicted, unexposed, lost_y)
        y = Sampled(elements.mean, drawn, axis, _elements=elements)
        caveats = caveats._replace(is_far=is_far)
    elif has_y and paths:
        mean = _exact_mean(problem, predicted, unexposed) if has_gaussian_signal else None
        mean = paths.y_mean.mean(axis=0) if mean is None else mean
        y = Sampled(mean + lost_y, paths.y + lost_y[None], axis, can_sample)
        totals = jnp.swapaxes(paths.totals + poison, 0, 1)
        caveats = caveats._replace(means=paths.y_mean)
    if paths and can_sample and (is_general or feeds_state):
        own, agree = sample_moments(paths.states.reshape(draws, steps, -1) + poison, predicted)
        predicted = own if feeds_state else la.select(agree, predicted, own)
    result = Forecast(as_gaussian(predicted, shape, flat), y, futures, filter.method)
    return result, status, totals, caveats


@compiled
def _forecast_regimes(
    model: TracedModel,
    state: FilterState,
    blank: Series,
    key: PRNGKeyArray | None,
    *,
    filter: Filter[Any],
    draws: int,
) -> tuple[Forecast, Array, Array | None, Caveats]:
    """As `_forecast`. The chances are exact, and y's law is that of simulated paths."""
    problem, steps = set_up(model, blank, state), len(blank.y)
    assert model.regimes is not None and problem.start._regimes is not None
    run, members, now = run_forwards(filter, problem), model.regimes.members, problem.start._regimes
    status = jnp.where(run.steps.status == jnp.int8(Status.NOT_CONVERGED), 0, run.steps.status)
    is_diffuse = (
        jnp.zeros(steps, bool) if run.diffuse is None else run.diffuse.predicted.state.any(axis=1)
    )
    lost = jnp.where(
        jnp.any(status != 0) | jnp.any(is_diffuse), jnp.nan, jnp.zeros((), model.dtype)
    )
    has_y = all(one.obs.obs._offers("sample") for one in members)
    laws = jax.vmap(from_cov)(*now[1:])[0]

    def one_path(key: PRNGKeyArray) -> Draws:
        first, second, third = jax.random.split(key, 3)
        regime = draw_regime(first, now.chances)
        start = draw(second, take(laws, regime)).reshape(model.shape) + lost
        return draw_path(
            model,
            third,
            start,
            problem.start._past,
            problem.series.inputs,
            steps,
            None,
            has_y,
            regime,
        )

    paths, left = within_domain(
        jax.vmap(one_path)(jax.random.split(jax.random.key(0) if key is None else key, draws))
    )
    chances, predicted, y, totals = run.path.each[0].chances, run.path.predicted, None, None
    if any(
        isinstance(one.trans, General) or any(f.takes_past for f in callbacks(one.trans))
        for one in members
    ):
        predicted = sample_moments(paths.states.reshape(draws, steps, -1), predicted)[0]
    if has_y:
        # A regime's paths count as much as its exact chance, which takes noise off the mean.
        is_in = paths.regimes[:, :, None] == jnp.arange(len(members))[None, None]  # type: ignore[index]
        weights = jnp.sum(is_in * (chances / jnp.maximum(is_in.sum(axis=0), 1))[None], axis=2)
        weights = (weights / weights.sum(axis=0, keepdims=True)).astype(model.dtype)
        mean = jnp.einsum("dt,dt...->t...", weights, paths.y_mean, precision="highest")
        y = Sampled(mean + lost, paths.y + lost, -paths.y.ndim)
        totals = jnp.swapaxes(paths.totals + lost, 0, 1)
    states = as_gaussian(predicted, model.shape, run.diffuse and run.diffuse.predicted)
    result = Forecast(states, y, paths.states + lost, filter.method, None, RegimeChances(chances))
    return result, status, totals, Caveats(is_diffuse, paths.y_mean, left=left)


@precise(lambda given: holds_doubles(given["state"]))
def forecast(
    model: Model,
    state: FilterState,
    steps: int | None = None,
    *,
    index: Any = None,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    draws: int = DRAWS,
    method: Method | None = None,
) -> Forecast:
    """Predict the next `steps` states and observations.

    An ordinary call warns if the forecast overflows, rests on a diffuse state that the data never
    resolved, or has a mean that its far tail drives.

    Args:
        model: The model.
        state: The `.state` of `filter`, `smooth` or `update`.
        steps: How far ahead. By default the length of `index`.
        index: The labels of the steps ahead. By default the state's calendar goes on.
        key: Seeds the simulation that is used where y's law has no closed form. Fixed by default.
        inputs: The inputs of the future steps, if the model takes any.
        draws: How many paths to simulate.
        method: How the state's law passes through a general transition. By default the state's.
    """
    return forecast_with_caveats(model, state, steps, index, key, inputs, draws, method)[0]


def read_sizes(steps: Any, draws: Any) -> tuple[int, int]:
    steps = whole_number(steps, "steps", 1, MOST_STEPS_AHEAD)
    return steps, whole_number(draws, "draws", 2, MOST_DRAWS)


def forecast_with_caveats(
    model: Model,
    state: FilterState,
    steps: int | None,
    index: Any,
    key: PRNGKeyArray | None,
    inputs: Any,
    draws: int,
    method: Method | None,
) -> tuple[Forecast, Caveats]:
    method = method_for(model, method, state)
    check_smoothable(model)
    if state is None:
        raise TypeError("forecast needs a state to start from, such as bj.filter(model, y).state.")
    if key is not None:
        check_key(key)
    steps = len(index) if steps is None and index is not None else steps
    steps, draws = read_sizes(steps, draws)
    wanting = [f.name for f in callbacks(model) if f.takes_inputs]
    if wanting and inputs is None:
        raise ValueError(
            f"{wanting[0]} depends on inputs, so the forecast needs their future values. Pass "
            f"inputs=... with one row for each of the {steps} steps ahead."
        )
    size, dtype = state._moments.mean.shape[-1], state._moments.mean.dtype
    check_room(3 * steps * size**2, dtype, f"{size} states for {steps:,} steps", "Ask for fewer.")
    inputs, labels = read_future(inputs, steps, index, model, state)
    if inputs is not None and not is_traced(inputs):
        for path, leaf in jax.tree.leaves_with_path(inputs):
            if len(gaps := np.argwhere(np.isnan(leaf))):
                name = position(input_name(path), gaps[0])
                raise ValueError(f"{name} is NaN, but a forecast needs every future input.")
    if not is_traced(state) and lacks_past(model, state._past):
        raise ValueError(f"The data end in a missing observation, which `past` needs. {NO_FILL}")
    unseen: Any = np.full((steps, *state._past.shape[1:]), np.nan, state._past.dtype)
    blank = Series(unseen, inputs)
    seed = jax.eval_shape(jax.random.key, 0) if key is None else key
    traced = trace_for(model, blank, state, {"sample", "mean", *functions_for(method)}, seed)
    filters = plan(traced, method, "forecast")
    ahead, safeguarded = None, jax.device_put(np.False_)
    if traced.regimes or isinstance(traced.trans, General):
        _check_paths_fit(traced, blank, draws)
    if isinstance(traced.trans, General) and not traced.regimes:
        ahead, safeguarded = first_certified(
            filters, lambda filter: _predict(traced, state, blank, filter=filter)
        )
    is_exact = isinstance(traced.init, Diffuse) and traced.init._is_exact
    if is_exact and state._diffuse and not is_traced(state) and not state._diffuse.is_left:
        # Every diffuse direction is resolved, so the diffuse recursion need not be compiled.
        state = replaced(state, _diffuse=None)
    if traced.regimes:
        found = _forecast_regimes(traced, state, blank, key, filter=filters[-1], draws=draws)
    else:
        found = _forecast(traced, state, blank, ahead, key, filter=filters[0], draws=draws)
    result, status, totals, caveats = found
    report(status, None, traced, blank, labels, result.method, state)
    if totals is not None:
        check_totals(totals)
    if not is_traced(status):
        caveats.report(result._y or result.states)
    return attach(
        replaced(result, safeguarded=safeguarded, _source=Source(model, blank, state, True)), labels
    ), caveats
