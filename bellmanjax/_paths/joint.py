"""The mode of the whole path, by Newton's method in O(n), and its Laplace likelihood.

Each Newton step is one pass of filter and smoother (`paths.py`), halved until the joint log density
does not decrease. At the mode x, with the curvature C in all N coordinates, that pass also gives

    log likelihood ≈ log p(y, x) + (N log 2π - log det C) / 2
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.caller import warn
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.rules import gate
from bellmanjax._data.labels import Labelled, Labels, attach
from bellmanjax._data.precision import (
    follows_y,
)
from bellmanjax._data.series import Series, read_series
from bellmanjax._filtering.failures import raise_if_invalid
from bellmanjax._filtering.filtering import check_arguments, check_smoothable
from bellmanjax._filtering.forwards import SMOOTHING, has_no_doubt
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.plan import first_certified, functions_for, plan
from bellmanjax._filtering.smoother import run_backwards, smooth_kernels
from bellmanjax._model.callback import replaced
from bellmanjax._model.gaussian import Gaussian, as_gaussian
from bellmanjax._model.model import Model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.solver import Settings, tolerance
from bellmanjax._paths.paths import Approximation, InitialPath, Path, PathDensity
from bellmanjax._step.method import DEFAULT, Method
from bellmanjax._step.outcome import ConvergenceWarning, Status, worst
from bellmanjax._step.problem import Problem, set_up, trace_for
from bellmanjax._tracing.compiled import compiled

_MAX_HALVINGS = 40


class JointMode(Labelled):
    """The result of `joint_mode`.

    Attributes:
        smoothed: The likeliest path, with the variances of the Laplace approximation around it.
        log_likelihood: The Laplace approximation to the log likelihood.
        status: Each step's `Status`.
        iterations: How many Newton steps the whole path took.
        safeguarded: Whether the safeguarded pass made it.
    """

    smoothed: Gaussian
    log_likelihood: Float[Array, ""]
    status: Int[Array, " n"]
    iterations: Int[Array, ""]
    safeguarded: Bool[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether every step's status is OK."""
        return jnp.all(self.status == 0, axis=-1)

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame of the path, its standard deviation and its interval."""
        return self.smoothed.to_frame(level)


class Laplace(NamedTuple):
    """The Gaussian approximation at the joint mode, and how the search for it fared."""

    approximation: Approximation
    initial: InitialPath
    status: Int[Array, " n"]
    iterations: Int[Array, ""]

    @property
    def certified(self) -> Bool[Array, ""]:
        passes = self.initial.run.certified & self.approximation.smoothed.certified
        return passes & has_no_doubt(self.status)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return self.approximation.log_likelihood - self.initial.omitted


def _newton_search(
    density: PathDensity, path: Path
) -> tuple[Path, Bool[Array, " n"], Int[Array, ""]]:
    """Damped Newton steps. Returns the path, where it has settled, and the number of steps."""
    method, eps = density.filter.method, la.epsilon(path.free)
    tol = tolerance(Settings(tol=method.tol), path.free)

    def step(search: tuple[Any, ...]) -> tuple[Any, ...]:
        path, _, count, _ = search
        proposal, value = density.approximate(path), density.log_density(path, path)
        states, (mean, cov, *_) = density.states(path), proposal.smoothed
        std = jnp.sqrt(jnp.abs(jax.vmap(la.diagonal)(cov)))
        rounding = 16 * eps * jnp.max(jnp.abs(states), axis=0, keepdims=True)
        settled = jnp.all(jnp.abs(mean - states) <= tol * std + rounding, axis=1)
        curvatures = jnp.abs(proposal.sites.expansion.curvature).reshape(len(states), -1)
        size = jnp.max(curvatures, axis=1) * jnp.max(proposal.sites.point**2, axis=1)
        # A trial must reach the current log density, less an allowance for rounding.
        floor = value - 8 * eps * (jnp.abs(value) + jnp.sum(size)) - 4 * eps**0.5
        if path.scores is not None:
            # The filtered means have no scores to compare by, so the first step is taken whole.
            floor = jnp.where(count == 0, -jnp.inf, floor)

        def shorten(trial: tuple[Any, ...]) -> tuple[Any, ...]:
            halvings = trial[2]
            length = 0.5 ** halvings.astype(value.dtype)
            moved = jax.tree.map(lambda a, b: a + length * (b - a), path, proposal.path)
            return moved, density.log_density(moved, path), halvings + 1

        moved, reached, _ = lax.while_loop(
            lambda trial: ~(trial[1] >= floor) & (trial[2] < _MAX_HALVINGS),
            shorten,
            (path, value * jnp.nan, jnp.int32(0)),
        )
        accepted = reached >= floor
        return la.select(accepted, moved, path), settled, count + 1, accepted

    def unfinished(search: tuple[Any, ...]) -> Array:
        _, settled, count, accepted = search
        return ~jnp.all(settled) & (count < method.max_steps) & accepted

    unsettled = jnp.zeros(len(path.free), bool)
    first = (path, unsettled, jnp.int32(0), jnp.array(True))
    path, settled, count, _ = lax.while_loop(unfinished, step, first)
    return path, settled, count


def solve_path(filter: GaussianFilter, problem: Problem) -> Laplace:
    """Find the joint mode from the filter's run. For a Kalman filter it is the smoothed mean."""
    keep = SMOOTHING._replace(derivatives="all" if filter.is_kalman else "likelihood")
    rows, run = initial = InitialPath.of(filter, problem, keep)
    if filter.is_kalman:
        smoothed, total = run_backwards(run), run.log_likelihood + initial.omitted
        found: Any = (total, None, None, run.path.backward, run.state._moments)
        exact = Approximation(Path(smoothed.mean), smoothed, *found)
        return Laplace(exact, initial, initial.invalid, jnp.int32(0))

    density = PathDensity(filter, problem.frozen(), lax.stop_gradient(rows))
    if density.is_general:
        (mean, _), earlier = smooth_kernels(run.state._moments[:2], run.path.backward)
        path = density.path_of(mean, earlier)
    else:
        path = Path(run.path.filtered[0])
        path = path._replace(scores=jnp.zeros_like(density.points(path)))
    path, settled, iterations = _newton_search(density, lax.stop_gradient(path))
    if filter.may_be_dropped:
        # A run that is not used passes on no derivative.
        is_used = run.certified & jnp.all(settled)
        problem = problem.map(lambda leaf: gate(is_used, jnp.asarray(leaf)))
    density = PathDensity(filter, problem, rows)

    # The search carries no derivatives, so they come from further Newton steps at the mode. If the
    # parameters move by δ, the mode is off by O(δ), after one step by O(δ²) and after two by O(δ⁴).
    # So the third pass has the derivatives of the implicit function up to third order.
    def refine(path: Path, _: None) -> tuple[Path, Approximation]:
        approximation = density.approximate(path)
        return la.select(jnp.all(settled), approximation.path, path), approximation

    path, passes = lax.scan(refine, path, length=3)
    final = jax.tree.map(lambda leaf: leaf[-1], passes)
    final = final._replace(path=path, smoothed=final.smoothed._replace(mean=density.states(path)))
    status = jax.vmap(
        lambda code, still, definite: worst(
            (True, code), (~still, Status.NOT_CONVERGED), (~definite, Status.SKIPPED)
        )
    )(initial.invalid, settled, final.definite)
    return Laplace(final, initial, status, iterations)


def report_path(status: Array, model: TracedModel, series: Series, labels: Labels | None) -> None:
    """Raise for an invalid step, and warn if the search did not converge."""
    if is_traced(status) or not np.any(status):
        return
    raise_if_invalid(np.asarray(status), model, series, labels)
    warn(
        f"The search for the joint mode did not reach a regular peak at {np.count_nonzero(status)} "
        f"steps, first at time index {np.flatnonzero(status)[0]}. Raise Method(max_steps=...); for "
        "densities far from concave, use bj.smooth.",
        ConvergenceWarning,
    )


@compiled
def _joint_mode(
    model: TracedModel, series: Series, *, filter: GaussianFilter
) -> tuple[JointMode, Bool[Array, ""]]:
    laplace = solve_path(filter, set_up(model, series))
    mean, cov, unknown, _ = laplace.approximation.smoothed
    found: Any = (laplace.log_likelihood, laplace.status, laplace.iterations, None)
    return JointMode(as_gaussian((mean, cov), model.shape, unknown), *found), laplace.certified


@follows_y
def joint_mode(model: Model, y: Any, *, inputs: Any = None, method: Method = DEFAULT) -> JointMode:
    """The likeliest whole path of the state, and the Laplace likelihood around it.

    This is what KFAS and TMB compute. The search starts from the smoother's path and takes time
    linear in the length of the series. The result can be differentiated twice. Arguments are as
    in `filter`.
    """
    check_arguments(model, method)
    check_smoothable(model)
    series, labels = read_series(y, inputs, model)
    traced = trace_for(model, series, uses=functions_for(method))
    result, safeguarded = first_certified(
        plan(traced, method, "path"), lambda filter: _joint_mode(traced, series, filter=filter)
    )
    report_path(result.status, traced, series, labels)
    return attach(replaced(result, safeguarded=safeguarded), labels)
