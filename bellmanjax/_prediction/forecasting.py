"""States and observations beyond the data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.labels import Labelled, attach, to_frame
from bellmanjax._data.series import Series, read_inputs
from bellmanjax._filtering.failures import find_input, report
from bellmanjax._filtering.filtering import check_arguments, check_smoothable
from bellmanjax._filtering.forwards import run_forwards
from bellmanjax._filtering.results import columns_of
from bellmanjax._model.callback import callbacks, replaced
from bellmanjax._model.gaussian import Banded, Gaussian, as_gaussian, check_level
from bellmanjax._model.model import Model, whole_number
from bellmanjax._model.support import OFFER, check_totals
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import General, ImpliedLinear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, draw
from bellmanjax._prediction.simulation import check_key, draw_path
from bellmanjax._step.method import DEFAULT, Method
from bellmanjax._step.state import FilterState
from bellmanjax._step.step import Problem, lacks_inputs, pose, trace_for
from bellmanjax._tracing.compiled import compiled
from bellmanjax.families import Normal


class Sampled(Banded):
    """A law at each step, known through draws.

    Attributes:
        mean: The mean, in closed form where there is one.
        draws: The simulated paths, one per row.
    """

    mean: Float[Array, "steps *p"]
    draws: Float[Array, "draws steps *p"]
    # Counted from the end, so that it holds for a batch too.
    _axis: int = eqx.field(static=True)

    @property
    def std(self) -> Float[Array, "steps *p"]:
        """The standard deviation of the draws."""
        return jnp.std(self.draws, axis=self._axis)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of each element's central interval. Both ends are values that y can take."""
        check_level(level)
        tails = jnp.array([(1 - level) / 2, (1 + level) / 2], self.draws.dtype)
        lower, upper = jnp.quantile(self.draws, tails, axis=self._axis, method="nearest")
        return lower, upper


class _GaussianWithDraws(Gaussian):
    """A forecast through a plain transition has `draws`, even where its law is known."""

    draws: Float[Array, "draws steps *p"] | None = None


class Forecast(Labelled):
    """The result of `forecast`.

    Attributes:
        states: The law of the state at each step ahead.
    """

    states: Gaussian
    _y: Gaussian | Sampled | None

    @property
    def y(self) -> Gaussian | Sampled:
        """The law of the observation at each step ahead, with `.mean` and `.interval(level)`."""
        if self._y is None:
            raise TypeError(
                "Forecasting y needs a sampler, which a plain log_obs does not have. "
                + OFFER.format(name="sample")
            )
        return self._y

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame of y's mean, standard deviation and interval; the state's, without y."""
        if self._y is None:
            return to_frame(columns_of("states", self.states), self._labels)
        return self._y.to_frame(level)


def _signal_law(problem: Problem, row: Series, state: Moments) -> tuple[Any, Array, Array]:
    """The density at one step, and the mean and covariance of its signal."""
    obs, _, _ = problem.parts(row, problem.start._past)
    offset, loadings = obs._linear_form(problem.shape)
    mean = offset + la.matvec(loadings, state.mean).reshape(offset.shape)
    return obs.obs, mean, la.sandwich(loadings, state.cov)


def _gaussian_y(problem: Problem, predicted: Moments) -> Gaussian:
    def at_step(row: Series, state: Moments) -> tuple[Array, Array]:
        normal, mean, cov = _signal_law(problem, row, state)
        size = row.y.size
        return jnp.broadcast_to(mean.reshape(-1), (size,)), cov + normal._noise(size).cov

    return as_gaussian(jax.vmap(at_step)(problem.series, predicted), problem.series.y.shape[1:])


def _exact_mean(problem: Problem, predicted: Moments) -> Array | None:
    def at_step(row: Series, state: Moments) -> Array | None:
        density, mean, cov = _signal_law(problem, row, state)
        result = density._marginal_mean(mean, la.diagonal(cov).reshape(mean.shape))
        return None if result is None else jnp.broadcast_to(result, row.y.shape)

    return jax.vmap(at_step)(problem.series, predicted)


@compiled
def _forecast(
    model: TracedModel,
    state: FilterState,
    blank: Series,
    key: PRNGKeyArray,
    *,
    draws: int,
    method: Method,
) -> tuple[Forecast, Array, Array | None]:
    problem = pose(model, blank, method, state)
    steps, shape, density = len(blank.y), problem.shape, model.obs.obs
    outcomes = run_forwards(problem, resumed=True).outcomes
    # Unlike a filter, a forecast cannot do without the inputs of an unobserved step.
    lacking = jax.vmap(lambda row: lacks_inputs(row.inputs))(problem.series)
    failed = jnp.any(lacking | (outcomes.status != 0))
    poison = jnp.where(failed, jnp.nan, jnp.zeros((), problem.dtype))
    predicted = Moments(*(part + poison for part in outcomes.predicted))
    states = as_gaussian(predicted, shape)

    feeds_state = any(f.takes_past for f in callbacks(model.trans))
    uses_past = any(f.takes_past for f in callbacks(model))
    is_gaussian = not isinstance(model.trans, General) and not uses_past
    is_exact = is_gaussian and isinstance(density, Normal)
    if is_exact and not isinstance(model.trans, ImpliedLinear):
        return Forecast(states, _gaussian_y(problem, predicted)), outcomes.status, None
    if not density._offers("sample") and not feeds_state:
        return Forecast(states, None), outcomes.status, None

    def one_path(key: PRNGKeyArray) -> Any:
        start_key, path_key = jax.random.split(key)
        start, given = draw(start_key, problem.start._moments).reshape(shape), None
        if isinstance(model.trans, General) and not model.trans._can_sample and not uses_past:
            keys = jax.random.split(start_key, steps)
            given = jax.vmap(draw)(keys, predicted).reshape(steps, *shape)
        past, inputs = problem.start._past, problem.series.inputs
        return draw_path(model, path_key, start, past, inputs, steps, given)

    paths = jax.vmap(one_path)(jax.random.split(key, draws))
    if is_exact:
        exact = _gaussian_y(problem, predicted)
        y = replaced(_GaussianWithDraws(exact.mean, exact.cov), draws=paths.y + poison)
        return Forecast(states, y), outcomes.status, None
    if feeds_state:
        flat = paths.states.reshape(draws, steps, -1) + poison
        covs = jax.vmap(lambda a: la.gram((a - a.mean(axis=0)[None]).T) / draws, in_axes=1)(flat)
        states = as_gaussian((flat.mean(axis=0), covs), shape)
    mean = _exact_mean(problem, predicted) if is_gaussian else None
    mean = paths.y_mean.mean(axis=0) if mean is None else mean
    return (
        Forecast(states, Sampled(mean + poison, paths.y + poison, -paths.y.ndim)),
        outcomes.status,
        jnp.swapaxes(paths.totals + poison, 0, 1),
    )


def forecast(
    model: Model,
    state: FilterState,
    steps: int,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Any = None,
    draws: int = 4000,
    method: Method = DEFAULT,
) -> Forecast:
    """Predict the next `steps` states and observations.

    Args:
        model: The model.
        state: The `.state` of `filter`, `smooth` or `update`.
        steps: How far ahead.
        key: Seeds the simulation that is used where y's law has no closed form. Fixed by default.
        inputs: The inputs of the future steps, if the model takes any.
        draws: How many paths to simulate.
        method: How the state's law passes through a general transition.
    """
    check_arguments(model, method, state)
    check_smoothable(model)
    if state is None:
        raise TypeError("forecast needs a state to start from, such as bj.filter(model, y).state.")
    key = jax.random.key(0) if key is None else key
    check_key(key)
    steps, draws = whole_number(steps, "steps", 1), whole_number(draws, "draws", 2)
    wanting = [f.name for f in callbacks(model) if f.takes_inputs]
    if wanting and inputs is None:
        raise ValueError(
            f"{wanting[0]} depends on inputs, so the forecast needs their future values. Pass "
            f"inputs=... with one row for each of the {steps} steps ahead."
        )
    labels = None if state._labels is None else state._labels.following(steps)
    inputs = read_inputs(inputs, steps, labels.index if labels and labels.step else None)
    if not is_traced(inputs):
        rows = (jax.tree.map(lambda leaf, t=t: np.asarray(leaf)[t], inputs) for t in range(steps))
        for t, row in enumerate(rows):
            if name := find_input(row, t):
                raise ValueError(f"{name} is NaN, but a forecast needs every future input.")
    unseen: Any = np.full((steps, *state._past.shape[1:]), np.nan, state._past.dtype)
    blank = Series(unseen, inputs)
    traced = trace_for(model, blank, method, state, ("sample", "mean"), key)
    result, status, totals = _forecast(traced, state, blank, key, draws=draws, method=method)
    report(status, None, traced, blank, labels, method, state)
    if totals is not None:
        check_totals(totals)
    return attach(result, labels)
