"""The log density of a whole path, and the Gaussian that a quadratic expansion of it gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bellmanjax._data.series import Series
from bellmanjax._filtering.loop import scan
from bellmanjax._filtering.smoother import smooth_backwards
from bellmanjax._model.transition import Degenerate, General
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion, expand
from bellmanjax._numerics.mode import quadratic_peak
from bellmanjax._numerics.moments import (
    LOG_TWO_PI,
    Moments,
    condition,
    decompose,
    from_root,
    regress,
    with_width,
)
from bellmanjax._step import linear
from bellmanjax._step.general import trace_dynamics
from bellmanjax._step.method import EXACT
from bellmanjax._step.objective import Objective, build_objective
from bellmanjax._step.outcome import Kernel
from bellmanjax._step.reduction import Reduction, narrowed
from bellmanjax._step.step import Problem

Row = tuple[Series, Array]
# Replaces the Taylor expansion, given the objective, the point and its smoothed variance.
Fitter = Callable[[Objective, Array, Array], Expansion]


class Path(NamedTuple):
    """The state before the data, and each step's free part: `z`, or else the state itself."""

    start: Float[Array, " m"]
    free: Float[Array, "n k"]


class Local(NamedTuple):
    """The quadratic that stands in for one step's log density, and where it was made."""

    point: Float[Array, " d"]
    expansion: Expansion
    definite: Bool[Array, ""]


class Approximation(NamedTuple):
    """The Gaussian law of the path under the local quadratics, and its normalising constant."""

    path: Path
    mean: Float[Array, "n m"]
    cov: Float[Array, "n m m"]
    log_likelihood: Float[Array, ""]
    locals: Local
    kernels: Kernel
    last: Moments


class PathDensity:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rows: Row = (problem.series, problem.pasts())
        self.is_general = isinstance(problem.model.trans, General)

    def path_of(self, states: Float[Array, "n m"], earlier: Float[Array, "n d"]) -> Path:
        """From a backward pass, whose kernels lead to coordinates that end in `a_prev`."""
        size = self.problem.size
        return Path(earlier[0, -size:], earlier[:, :-size] if self.is_general else states)

    def states(self, path: Path) -> Float[Array, "n m"]:
        if not isinstance(self.problem.model.trans, Degenerate):
            return path.free

        def advance(a_prev: Array, item: tuple[Row, Array]) -> tuple[Array, Array]:
            a = self._general(item[0])[1](jnp.concatenate([item[1], a_prev]))
            return a, a

        return scan(advance, path.start, (self.rows, path.free))[1]

    def previous(self, path: Path) -> Float[Array, "n m"]:
        return jnp.concatenate([path.start[None], self.states(path)[:-1]])

    def points(self, path: Path) -> Float[Array, "n d"]:
        """The argument of each step's objective."""
        if self.is_general:
            return jnp.concatenate([path.free, self.previous(path)], axis=1)
        return jax.vmap(lambda row, a: self._linear(row)[1].coordinates(a))(self.rows, path.free)

    def _general(self, row: Row) -> tuple[Objective, Any]:
        obs, trans, evidence = self.problem.parts(*row)
        shape, dtype = self.problem.shape, self.problem.dtype
        dynamics = trace_dynamics(trans, shape, dtype)
        objective = build_objective(
            obs.obs,
            lambda x: obs._signal(dynamics.advance(x).reshape(shape)),
            jnp.zeros(dynamics.free + self.problem.size, dtype),
            evidence,
            EXACT,
            dynamics.log_density,
        )
        return objective, dynamics.advance

    def _linear(self, row: Row) -> tuple[Objective, Reduction, Any]:
        obs, trans, evidence = self.problem.parts(*row)
        obs = narrowed(obs, evidence.y, self.problem.shape)
        reduction = Reduction(obs, self.problem.shape)
        example = jnp.zeros(reduction.size, self.problem.dtype)
        objective = build_objective(obs.obs, reduction.to_signal, example, evidence, EXACT)
        return objective, reduction, trans

    def objectives(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """The part of each step's log density that the approximation replaces."""
        at_step = self._general if self.is_general else self._linear
        return jax.vmap(lambda row, x: at_step(row)[0](x))(self.rows, points)

    def log_density(self, path: Path) -> Float[Array, ""]:
        """The joint log density of the path and the data, up to a constant."""
        start = self.problem.start._moments
        total = jnp.sum(self.objectives(self.points(path)))
        total -= decompose(start).squared_distance(path.start - start.mean) / 2
        if self.is_general:
            return total

        def distance(_: None, item: tuple[Row, Array, Array]) -> tuple[None, Array]:
            row, a, a_prev = item
            matrix, noise, _checks = self.problem.parts(*row)[1]._system(len(a))
            shock = a - noise.mean - la.matvec(matrix, a_prev)
            return None, decompose(noise).squared_distance(shock)

        return (
            total
            - jnp.sum(scan(distance, None, (self.rows, path.free, self.previous(path)))[1]) / 2
        )

    def _multipliers(self, points: Array) -> Float[Array, "n m"] | None:
        """The slope of the later steps' density in each state, which weighs `advance`'s bend."""
        if not isinstance(self.problem.model.trans, Degenerate):
            return None

        def step_back(later: Array, item: tuple[Row, Array]) -> tuple[Array, Array]:
            objective, advance = self._general(item[0])
            slope = jax.grad(lambda x: objective(x) + la.dot(later, advance(x)))(item[1])
            return slope[-len(later) :], later

        last = jnp.zeros(self.problem.size, self.problem.dtype)
        return scan(step_back, last, (self.rows, points), reverse=True)[1]

    def approximate(
        self, path: Path, fitter: Fitter | None = None, cov: Array | None = None
    ) -> Approximation:
        """Expand every step around `path`. The new path is one Newton step on."""
        points = self.points(path)

        def general_step(previous: Moments, item: Any) -> tuple[Moments, Any]:
            row, point, multiplier = item
            objective, advance = self._general(row)
            expansion = objective.expand(point)
            if multiplier is not None:
                bend = expand(lambda x: la.dot(multiplier, advance(x)), point, False).curvature
                expansion = expansion._replace(curvature=expansion.curvature + bend)
            joint, term, local = absorb(previous, point, expansion)
            slopes = jax.jacfwd(advance)(point)
            regression = regress(joint, slopes)
            mean = advance(point) + la.matvec(slopes, joint.mean - point)
            state = from_root(mean, regression.root, la.sandwich(slopes, joint.cov))
            return state, (term, local, Kernel.of(regression, joint.mean, mean))

        def linear_step(previous: Moments, item: Any) -> tuple[Moments, Any]:
            row, point, cov = item
            objective, reduction, trans = self._linear(row)
            predicted, _ = linear.predict(trans, previous)
            prior, lift = reduction.project(predicted)
            if fitter is None:
                expansion = objective.expand(point)
            else:
                expansion = fitter(objective, point, reduction.covariance(cov))
            posterior, term, local = absorb(prior, point, expansion)
            kernel = linear.backward_kernel(trans, previous, predicted)
            return lift(posterior), (term, local, kernel)

        step = general_step if self.is_general else linear_step
        extra = self._multipliers(points) if self.is_general else cov
        start = with_width(self.problem.start._moments, self.problem.size)
        last, (terms, locals_, kernels) = scan(step, start, (self.rows, points, extra))
        (mean, smoothed_cov), earlier = smooth_backwards(last[:2], kernels)
        path = self.path_of(mean, earlier)
        return Approximation(path, mean, smoothed_cov, jnp.sum(terms), locals_, kernels, last)


def absorb(prior: Moments, point: Array, expansion: Expansion) -> tuple[Moments, Array, Local]:
    """Multiply `prior` by a quadratic's exponential: the new law, and the log of its mass."""
    curvature, free = expansion.curvature, len(point) - len(prior.mean)
    # Without positive curvature a positive diagonal still leads uphill, if slowly.
    definite = condition(prior, curvature).definite
    bends = jnp.abs(curvature if curvature.ndim == 1 else la.densify(la.diagonal(curvature)))
    expansion = expansion._replace(curvature=jnp.where(definite, curvature, bends))
    origin = jnp.concatenate([point[:free], prior.mean])
    peak = quadratic_peak(expansion, point - origin, prior)
    mean = origin + peak.offset
    penalty = la.dot(peak.pull[free:], peak.offset[free:]) + peak.spread.log_det
    mass = expansion.at(mean - point) + (free * LOG_TWO_PI - penalty) / 2
    return Moments(mean, peak.spread.cov, peak.spread.root), mass, Local(point, expansion, definite)
