"""Importance sampling of the whole path, around the joint mode.

The proposal is the Gaussian model of `paths.py`, with the likelihood G and a quadratic q_t in place
of each step's log density ℓ_t. A simulation smoother draws antithetic pairs of paths x from it:

    log w = Σ_t (ℓ_t(x_t) - q_t(x_t)),    likelihood ≈ G · mean(w)
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bellmanjax._backend.caller import warn
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.memory import MOST_DRAWS, check_room
from bellmanjax._data.labels import Labelled, attach, to_frame
from bellmanjax._data.precision import (
    follows_y,
    with_precise_methods,
)
from bellmanjax._data.series import Series, read_series
from bellmanjax._filtering.filtering import check_arguments, check_smoothable
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.loop import scan
from bellmanjax._filtering.plan import functions_for, plan
from bellmanjax._filtering.smoother import smooth_kernels
from bellmanjax._model.callback import whole_number
from bellmanjax._model.model import Model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.moments import Moments, sampling_root
from bellmanjax._paths.joint import report_path, solve_path
from bellmanjax._paths.paths import Approximation, PathDensity
from bellmanjax._prediction.simulation import check_key
from bellmanjax._step.method import DEFAULT, Method
from bellmanjax._step.objective import Objective
from bellmanjax._step.outcome import ConvergenceWarning, Kernel
from bellmanjax._step.problem import set_up, trace_for
from bellmanjax._tracing.compiled import compiled

_NODES = 20
_REFINEMENTS = 6


@with_precise_methods
class ImportanceSample(Labelled):
    """The result of `importance_sample`.

    Attributes:
        states: The drawn paths, one per row. Neighbouring rows are antithetic pairs.
        log_weights: Their log weights, normalised so that the weights add up to one.
        log_likelihood: The estimate of the true log likelihood.
        std_error: Its Monte Carlo standard error, which is too small once the weights collapse.
        effective_size: How many equally weighted draws the sample is worth.
        status: Each step's `Status` in the search for the joint mode.
        safeguarded: Whether the safeguarded pass made it, as it does for several linear states.
    """

    states: Float[Array, "draws n *m"]
    log_weights: Float[Array, " draws"]
    log_likelihood: Float[Array, ""]
    std_error: Float[Array, ""]
    effective_size: Float[Array, ""]
    status: Int[Array, " n"]
    safeguarded: Bool[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the joint mode was found and the weights have not collapsed."""
        return jnp.all(self.status == 0, axis=-1) & ~self._collapsed

    @property
    def _collapsed(self) -> Bool[Array, ""]:
        return ~(self.effective_size >= np.clip(self.log_weights.shape[-1] / 10, 2, 100))

    def _average(self, values: Array) -> Array:
        weights, axis = jnp.exp(self.log_weights), self.log_weights.ndim - 1
        weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
        return jnp.sum(weights * values, axis=axis)

    @property
    def mean(self) -> Float[Array, "n *m"]:
        """The weighted mean path, which estimates the true posterior mean."""
        return self._average(self.states)

    @property
    def std(self) -> Float[Array, "n *m"]:
        """The weighted standard deviation at each step."""
        mean = jnp.expand_dims(self.mean, self.log_weights.ndim - 1)
        return jnp.sqrt(self._average((self.states - mean) ** 2))

    def to_frame(self) -> Any:
        """A DataFrame of the weighted mean and standard deviation."""
        return to_frame({"mean": self.mean, "std": self.std}, self._labels)


def _least_squares_quadratic(objective: Objective, point: Array, cov: Array) -> Expansion:
    """The quadratic nearest to the objective in mean square, under N(point, cov)."""
    nodes, weights = jnp.asarray(np.polynomial.hermite_e.hermegauss(_NODES), cov.dtype)
    weights /= jnp.sum(weights)
    variance = cov[0, 0]
    std = jnp.sqrt(jnp.where(variance > 0, variance, 1)) * jnp.where(variance > 0, 1, 0)
    # By Stein's lemma the fitted slope and curvature are the averages of the local ones.
    local = jax.vmap(lambda node: objective.expand(point + std * node))(nodes)
    fitted = jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1, precision="highest"), local)
    fitted = fitted._replace(value=fitted.value + variance * fitted.curvature[0] / 2)
    usable = jnp.isfinite(fitted.value + fitted.gradient[0])
    return la.select(usable, fitted, objective.expand(point))


def _refined(density: PathDensity, start: Approximation) -> Approximation:
    """Refit the sites under their own smoothed law, repeatedly (NAIS; Koopman et al., 2015)."""

    def refine(current: Approximation, _: None) -> tuple[Approximation, Array]:
        new = density.approximate(current.path, _least_squares_quadratic, current.smoothed.cov)
        return new, jnp.max((new.smoothed.mean - current.smoothed.mean) ** 2)

    refined, moves = lax.scan(refine, start, length=_REFINEMENTS)
    # Very wide laws can make the iteration diverge; the mode's proposal is valid regardless.
    return la.select(moves[-1] <= moves[0], refined, start)


def draw_deviations(
    kernels: Kernel, last: Moments, key: PRNGKeyArray, pairs: int
) -> tuple[Float[Array, "pairs n m"], Float[Array, "pairs n d"]]:
    """A simulation smoother: each state's and each kernel's deviations from the mean."""
    length, size = len(kernels.gain), len(last.mean)
    last_key, key = jax.random.split(key)

    def shocks(key: PRNGKeyArray, root: Array) -> Array:
        return la.matmul(root, jax.random.normal(key, (len(root), pairs), root.dtype))

    def step_back(later: Array, item: tuple[Kernel, Array]) -> tuple[Array, tuple[Array, Array]]:
        kernel, key = item
        earlier = la.matmul(kernel.gain, later) + shocks(key, sampling_root(kernel.noise))
        return earlier[-size:], (later, earlier)

    end = shocks(last_key, sampling_root(last))
    rows = (kernels, jax.random.split(key, length))
    states, earlier = scan(step_back, end, rows, reverse=True)[1]
    return jnp.moveaxis(states, -1, 0), jnp.moveaxis(earlier, -1, 0)


def _antithetic(deviations: Array, draws: int) -> Array:
    return jnp.stack([deviations, -deviations], axis=1).reshape(-1, *deviations.shape[1:])[:draws]


@compiled
def _importance_sample(
    model: TracedModel,
    series: Series,
    key: PRNGKeyArray,
    *,
    draws: int,
    filters: tuple[GaussianFilter, ...],
    refine: bool,
) -> ImportanceSample:
    problem = set_up(model, series)
    length = len(series.y)
    what = f"{draws:,} paths of {length:,} steps"
    check_room(4 * draws * length * problem.size, problem.dtype, what, "Ask for fewer draws.")
    # The simulation smoother needs roots, which only the last filter of a plan keeps.
    laplace = solve_path(filters[-1], problem)
    density = PathDensity(filters[-1], problem, laplace.initial.rows)
    proposal, exact = laplace.approximation, filters[-1].is_kalman
    if refine and not exact and not density.is_general and proposal.sites.point.shape[1] == 1:
        proposal = _refined(density, proposal)
    (mean, _), earlier_mean = smooth_kernels(proposal.last[:2], proposal.kernels)

    def weigh(state_shift: Array, earlier_shift: Array) -> tuple[Array, Array]:
        earlier = earlier_mean + earlier_shift
        path = density.path_of(mean + state_shift, earlier)
        if exact:
            return path.free, jnp.zeros((), problem.dtype)
        points = density.points(path)
        # The quadratics are taken at the linearly drawn states, as `advance` may be nonlinear.
        linearised = earlier if density.is_general else points
        quadratics = jax.vmap(Expansion.at)(
            proposal.sites.expansion, linearised - proposal.sites.point
        )
        return density.states(path), jnp.sum(density.objectives(points) - quadratics)

    halves = draw_deviations(proposal.kernels, proposal.last, key, -(-draws // 2))
    shifts = (_antithetic(part, draws) for part in halves)
    states, log_weights = jax.vmap(weigh)(*shifts)
    total = logsumexp(log_weights)
    log_weights = log_weights - total
    weights = jnp.exp(log_weights)
    pairs = weights[: draws // 2 * 2].reshape(-1, 2).sum(axis=1)
    return ImportanceSample(
        states.reshape(draws, length, *problem.shape),
        log_weights,
        proposal.log_likelihood - laplace.initial.omitted + total - float(np.log(draws)),
        jnp.std(pairs, ddof=1) * len(pairs) ** 0.5,
        1 / jnp.sum(weights**2),
        laplace.status,
        (len(filters) > 1) | ~laplace.certified,
    )


@follows_y
def importance_sample(
    model: Model,
    y: Any,
    key: PRNGKeyArray,
    draws: int,
    *,
    inputs: Any = None,
    method: Method = DEFAULT,
    refine: bool = True,
) -> ImportanceSample:
    """Draw weighted paths of the state given all the data, and estimate the true likelihood.

    The proposal is the Gaussian around the joint mode. It warns when the weights collapse, as they
    do for long series and large states.

    Args:
        model: The model.
        y: The observations.
        key: A JAX random key.
        draws: How many paths; at least 4.
        inputs: As in `filter`.
        method: How the search for the joint mode starts and stops.
        refine: For a scalar signal under `LinearGaussian`, fit the proposal by quadrature (NAIS).
    """
    check_arguments(model, method)
    check_smoothable(model)
    check_key(key)
    series, labels = read_series(y, inputs, model)
    draws = whole_number(draws, "draws", 4, MOST_DRAWS)
    traced = trace_for(model, series, uses=functions_for(method))
    filters = plan(traced, method, "path")
    result = _importance_sample(traced, series, key, draws=draws, filters=filters, refine=refine)
    report_path(result.status, traced, series, labels)
    if not is_traced(result.effective_size) and result._collapsed:
        warn(
            f"The importance weights collapsed: {draws} draws are worth "
            f"{float(result.effective_size):.1f}, so the estimates and their error are unreliable. "
            "Take more draws or a shorter series, or use Method(order=2) or bj.joint_mode.",
            ConvergenceWarning,
        )
    return attach(result, labels)
