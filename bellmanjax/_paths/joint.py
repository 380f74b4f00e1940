"""The mode of the whole path, by Newton's method in O(n), and its Laplace likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.caller import warn
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.labels import Labelled, Labels, attach
from bellmanjax._data.series import Series, read_series
from bellmanjax._filtering.failures import raise_if_invalid
from bellmanjax._filtering.filtering import (
    check_arguments,
    check_smoothable,
)
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._model.model import Model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics import linalg as la
from bellmanjax._paths.opening import Opening, open_path
from bellmanjax._paths.paths import Approximation, Path, PathDensity
from bellmanjax._step.method import DEFAULT, Method
from bellmanjax._step.status import ConvergenceWarning, Status, worst
from bellmanjax._step.step import Problem, is_kalman, pose, trace_for
from bellmanjax._tracing.compiled import compiled

_MAX_HALVINGS = 40


class JointMode(Labelled):
    """The result of `joint_mode`.

    Attributes:
        smoothed: The likeliest path, with the variances of the Laplace approximation around it.
        log_likelihood: The Laplace approximation to the log likelihood.
        status: Each step's `Status`.
        iterations: How many Newton steps the whole path took.
    """

    smoothed: Gaussian
    log_likelihood: Float[Array, ""]
    status: Int[Array, " n"]
    iterations: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether every step's status is OK."""
        return jnp.all(self.status == 0, axis=-1)

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame of the path, its standard deviation and its interval."""
        return self.smoothed.to_frame(level)


class Laplace(NamedTuple):
    approximation: Approximation
    opening: Opening
    status: Int[Array, " n"]
    iterations: Int[Array, ""]

    @property
    def counted(self) -> Bool[Array, " n"]:
        return self.opening.run.outcomes.counted

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return self.approximation.log_likelihood - self.opening.left_out


def _climb(problem: Problem, path: Path) -> tuple[Path, Bool[Array, " n"], Int[Array, ""]]:
    """Damped Newton steps. Also says where the path has stopped moving."""
    density, eps = PathDensity(problem), la.epsilon(path.start)
    tol = eps**0.375 if problem.method.tol is None else problem.method.tol

    def step(search: tuple[Any, ...]) -> tuple[Any, ...]:
        path, value, _, count, _ = search
        proposal = density.approximate(path)
        states = density.states(path)
        std = jnp.sqrt(jnp.abs(jax.vmap(la.diagonal)(proposal.cov)))
        rounding = 16 * eps * jnp.max(jnp.abs(states), axis=0, keepdims=True)
        settled = jnp.all(jnp.abs(proposal.mean - states) <= tol * std + rounding, axis=1)
        curvatures = jnp.abs(proposal.locals.expansion.curvature).reshape(len(states), -1)
        size = jnp.max(curvatures, axis=1) * jnp.max(proposal.locals.point**2, axis=1)
        floor = value - 8 * eps * (jnp.abs(value) + jnp.sum(size)) - 4 * eps**0.5

        def shorten(trial: tuple[Any, ...]) -> tuple[Any, ...]:
            halvings = trial[2]
            length = 0.5 ** halvings.astype(value.dtype)
            moved = jax.tree.map(lambda a, b: a + length * (b - a), path, proposal.path)
            return moved, density.log_density(moved), halvings + 1

        moved, reached, _ = lax.while_loop(
            lambda trial: ~(trial[1] >= floor) & (trial[2] < _MAX_HALVINGS),
            shorten,
            (path, value * jnp.nan, jnp.int32(0)),
        )
        rose = reached >= floor
        return la.select(rose, moved, path), reached, settled, count + 1, rose

    def unfinished(search: tuple[Any, ...]) -> Array:
        _, _, settled, count, rose = search
        return ~jnp.all(settled) & (count < problem.method.max_steps) & rose

    unsettled = jnp.zeros(len(path.free), bool)
    first = (path, density.log_density(path), unsettled, jnp.int32(0), jnp.array(True))
    path, _, settled, count, _ = lax.while_loop(unfinished, step, first)
    return path, settled, count


def solve_path(problem: Problem) -> Laplace:
    opening = open_path(problem)
    problem, run, (mean, cov), earlier, invalid, left_out = opening
    density = PathDensity(problem)
    path = density.path_of(mean, earlier)
    if is_kalman(problem.model, problem.method):
        total, kernels, last = (
            run.log_likelihood + left_out,
            run.outcomes.kernel,
            run.state._moments,
        )
        exact = Approximation(path, mean, cov, total, None, kernels, last)  # type: ignore[arg-type]
        return Laplace(exact, opening, invalid, jnp.int32(0))

    path, settled, iterations = _climb(problem.frozen(), lax.stop_gradient(path))

    # From the mode each Newton step doubles the order to which the path's derivatives are those of
    # the implicit function: two steps make the third pass right to third order.
    def refine(path: Path, _: None) -> tuple[Path, Approximation]:
        approximation = density.approximate(path)
        return la.select(jnp.all(settled), approximation.path, path), approximation

    path, passes = lax.scan(refine, path, length=3)
    final = jax.tree.map(lambda leaf: leaf[-1], passes)
    final = final._replace(path=path, mean=density.states(path))
    status = jax.vmap(
        lambda code, still, definite: worst(
            (True, code), (~still, Status.NOT_CONVERGED), (~definite, Status.SKIPPED)
        )
    )(invalid, settled, final.locals.definite)
    return Laplace(final, opening, status, iterations)


def report_path(status: Array, model: TracedModel, series: Series, labels: Labels | None) -> None:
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
def _joint_mode(model: TracedModel, series: Series, *, method: Method) -> JointMode:
    problem = pose(model, series, method)
    laplace = solve_path(problem)
    smoothed = laplace.opening.law(problem, laplace.approximation[1:3])
    return JointMode(smoothed, laplace.log_likelihood, laplace.status, laplace.iterations)


def joint_mode(model: Model, y: Any, *, inputs: Any = None, method: Method = DEFAULT) -> JointMode:
    """The likeliest whole path of the state, and the Laplace likelihood around it.

    This is what KFAS and TMB compute. The search starts from the smoother's path and takes time
    linear in the length of the series. The result can be differentiated twice. Arguments are as
    in `filter`.
    """
    check_arguments(model, method)
    check_smoothable(model)
    series, labels = read_series(y, inputs, model)
    traced = trace_for(model, series, method)
    result = _joint_mode(traced, series, method=method)
    report_path(result.status, traced, series, labels)
    return attach(result, labels)
