"""The log density of a whole path, and the Gaussian that a quadratic expansion of it gives.

    log p(y, path) = log prior(path) + Σ_t objective_t(x_t)

Under a linear transition the prior is the Gaussian law of all states, and the objective is the
observation's log density. Under a general one the prior is the start's, x_t = (z_t, a_{t-1}), and
the objective includes the transition's log density. With each objective replaced by a quadratic
site the model is Gaussian. Its smoothed mean is then one Newton step from the sites' points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._filtering.forwards import SMOOTHING, Keep, Run, check_path_fits, run_forwards
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.loop import scan
from bellmanjax._filtering.rows import Rows
from bellmanjax._filtering.smoother import Smoothed, run_backwards, smooth_kernels
from bellmanjax._model.transition import General
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion, expand
from bellmanjax._numerics.moments import Moments, condition, decompose, from_root, regress
from bellmanjax._step.general import trace_dynamics
from bellmanjax._step.objective import Objective, build_objective
from bellmanjax._step.outcome import Kernel, Status
from bellmanjax._step.problem import Problem, Row
from bellmanjax._step.reduction import Reduction, as_signal
from bellmanjax._step.update import Site

_FROZEN = SMOOTHING._replace(derivatives="likelihood")
# Fits a quadratic in place of the Taylor expansion, from an objective, a point and its variance.
Fitter = Callable[[Objective, Array, Array], Expansion]


class InitialPath(NamedTuple):
    """The filter's run from which every method for the whole path starts."""

    rows: Rows
    run: Run

    @staticmethod
    def of(
        filter: GaussianFilter, problem: Problem, keep: Keep = _FROZEN, rows: Rows | None = None
    ) -> "InitialPath":
        check_path_fits(problem, 8)
        rows = rows or filter.rows(problem, keep)
        return InitialPath(rows, run_forwards(filter, problem, keep, rows))

    @property
    def invalid(self) -> Int[Array, " n"]:
        status = self.run.steps.status
        return jnp.where(status >= jnp.int8(Status.UNDEFINED), status, 0)

    @property
    def omitted(self) -> Float[Array, ""]:
        """The sum of the terms that the filter's likelihood omits. NaN if a step is invalid."""
        return jnp.where(jnp.any(self.invalid > 0), jnp.nan, jnp.sum(self.run.steps.omitted))


class GaussianPass(NamedTuple):
    """The law of the path with a site in place of each density, and the log of its integral."""

    run: Run
    smoothed: Smoothed
    log_mass: Float[Array, ""]

    @staticmethod
    def of(filter: GaussianFilter, problem: Problem, rows: Rows, sites: Site) -> "GaussianPass":
        rows = rows._replace(steps=rows.steps._replace(site=sites))
        run = run_forwards(filter.over_sites(), problem, SMOOTHING, rows)
        return GaussianPass(
            run,
            run_backwards(run, whole_path=True),
            run.log_likelihood + jnp.sum(run.steps.omitted),
        )


class Path(NamedTuple):
    """A path, held as each step's `free` part: `z`, or else the state itself.

    Under a general transition, `start` is the state before the data. Under a linear one, `scores`
    are the sites' gradients on the path, which cancel the prior's since it is their smoothed mean.
    """

    free: Float[Array, "n k"]
    start: Float[Array, " m"] | None = None
    scores: Float[Array, "n d"] | None = None


class Approximation(NamedTuple):
    """The Gaussian law of the path under the `sites`, and its normalising constant."""

    path: Path
    smoothed: Smoothed
    log_likelihood: Float[Array, ""]
    sites: Site
    definite: Bool[Array, " n"]
    kernels: Any
    last: Moments


def _damping(
    prior: Moments, curvature: Float[Array, "d d"], slopes: Float[Array, "m d"]
) -> tuple[Float[Array, " m"], Float[Array, " d"]]:
    """Two diagonal curvatures, about the least that make the posterior definite. Mostly both are 0.

    The first is in the next state, `slopes @ x`. The second is in x, and is zero unless that fails.
    """
    sizes, free = jnp.abs(la.diagonal(curvature)), len(curvature) - len(prior.mean)
    variances = la.matvec(slopes**2, jnp.concatenate([1 / sizes[:free], prior.variances]))
    precisions, zeros = jnp.where(variances > 0, 1 / variances, 0), (0 * prior.mean, 0 * sizes)

    def is_definite(added: Array | float) -> Array:
        return condition(prior, curvature + added).definite

    def least(matrix: Array, first: float) -> Array:
        is_too_little = lambda k: ~is_definite(k / 2 * matrix) & (k < 1e7 * first)  # noqa: E731
        return lax.while_loop(is_too_little, lambda k: 4 * k, jnp.full_like(sizes[0], first))

    def either() -> tuple[Array, Array]:
        share = least(in_next := la.matmul(slopes.T * precisions[None], slopes), 0.1)
        otherwise = zeros[0], least(la.densify(sizes), 1e-7) * sizes
        return la.select(is_definite(share * in_next), (share * precisions, zeros[1]), otherwise)

    return la.rarely(~is_definite(0.0), either, zeros)


class PathDensity:
    """Evaluates and expands the joint log density of a path and the data."""

    def __init__(self, filter: GaussianFilter, problem: Problem, rows: Rows) -> None:
        self.filter, self.problem, self._rows = filter, problem, rows
        self.rows = Row(rows.steps.data, rows.steps.past)
        self.is_general = isinstance(trans := problem.model.trans, General)
        self._is_degenerate = isinstance(trans, General) and not trans._is_plain

    def path_of(self, states: Float[Array, "n m"], earlier: Float[Array, "n d"]) -> Path:
        """The path from a backward pass, where each row of `earlier` ends in `a_prev`."""
        size = self.problem.size
        return Path(earlier[:, :-size], earlier[0, -size:]) if self.is_general else Path(states)

    def states(self, path: Path) -> Float[Array, "n m"]:
        if not self._is_degenerate:
            return path.free

        def advance(a_prev: Array, item: tuple[Row, Array]) -> tuple[Array, Array]:
            a = self._general(item[0], a_prev)[1](jnp.concatenate([item[1], a_prev]))
            return a, a

        return scan(advance, path.start, (self.rows, path.free))[1]

    def points(self, path: Path) -> Float[Array, "n d"]:
        """The argument of each step's objective."""
        if path.start is None:
            return jax.vmap(lambda row, a: self._linear(row)[1].coordinates(a))(
                self.rows, path.free
            )
        previous = jnp.concatenate([path.start[None], self.states(path)[:-1]])
        return jnp.concatenate([path.free, previous], axis=1)

    def _general(self, row: Row, point: Float[Array, " d"]) -> tuple[Objective, Any]:
        a_prev = point[-self.problem.size :]
        obs, trans, observation, shape, *_ = self.problem.parts(row).suited_to(a_prev, 0 * a_prev)
        dynamics = trace_dynamics(trans, shape, self.problem.dtype)
        objective = build_objective(
            obs.obs,
            lambda x: obs._signal(dynamics.advance(x).reshape(shape)),
            jnp.zeros(dynamics.free + self.problem.size, self.problem.dtype),
            observation,
            dynamics.log_density,
        )
        return objective, dynamics.advance

    def _linear(self, row: Row) -> tuple[Objective, Reduction]:
        obs, _, observation, shape, *_ = self.problem.parts(row)
        obs = as_signal(obs, observation.y, shape)
        reduction = Reduction(obs, shape)
        return reduction.objective(observation), reduction

    def objectives(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """The part of each step's log density that the approximation replaces."""

        def at_step(row: Row, x: Array) -> Array:
            return (self._general(row, x) if self.is_general else self._linear(row))[0](x)

        return jax.vmap(at_step)(self.rows, points)

    def log_density(self, path: Path, reference: Path) -> Float[Array, ""]:
        """The joint log density of the path and the data, up to a constant for each `reference`."""
        points, start = self.points(path), self.problem.start._moments
        total = jnp.sum(self.objectives(points))
        if path.start is not None:
            return total - decompose(start).squared_distance(path.start - start.mean) / 2
        # A quadratic changes by the move times the mean of its gradients at both ends. The prior's
        # gradient is minus the scores, so no inverse of a perhaps singular covariance is needed.
        scores = path.scores + reference.scores  # type: ignore[operator]
        return total - jnp.sum(scores * (points - self.points(reference))) / 2

    def _multipliers(self, points: Array) -> Float[Array, "n m"] | None:
        """The gradient λ_t of all later objectives in the state a_t, for a degenerate transition.

        From λ_n = 0, λ_{t-1} is the gradient of objective_t + λ_t·advance_t in `a_prev`. By the
        chain rule, Newton's method needs the curvature of λ_t·advance_t as well as that of the
        objective.
        """
        if not self._is_degenerate:
            return None

        def step_back(later: Array, item: tuple[Row, Array]) -> tuple[Array, Array]:
            objective, advance = self._general(*item)
            slope = jax.grad(lambda x: objective(x) + la.dot(later, advance(x)))(item[1])
            return slope[-len(later) :], later

        last = jnp.zeros(self.problem.size, self.problem.dtype)
        return scan(step_back, last, (self.rows, points), reverse=True)[1]

    def approximate(
        self, path: Path, fitter: Fitter | None = None, cov: Array | None = None
    ) -> Approximation:
        """Expand every step around `path`. The new path is one Newton step on."""
        points = self.points(path)
        if self.is_general:
            return self._approximate_general(points)

        def site_at(_: None, item: tuple[Row, Array, Any]) -> tuple[None, Site]:
            (objective, reduction), point = self._linear(item[0]), item[1]
            if fitter is None:
                return None, Site(point, objective.expand(point))
            return None, Site(point, fitter(objective, point, reduction.covariance(item[2])))

        sites = scan(site_at, None, (self.rows, points, cov))[1]
        run, smoothed, total = GaussianPass.of(self.filter, self.problem, self._rows, sites)
        definite = run.steps.status != jnp.int8(Status.SKIPPED)
        sites = jax.vmap(Site.made_concave)(sites, definite)
        moves = self.points(Path(smoothed.mean)) - points
        scores = sites.expansion.gradient - jax.vmap(la.multiply)(sites.expansion.curvature, moves)
        path, last = Path(smoothed.mean, scores=scores), run.state._moments
        return Approximation(path, smoothed, total, sites, definite, run.path.backward, last)

    def _approximate_general(self, points: Array) -> Approximation:
        """Filter and smooth over sites in (z, a_prev), with `advance` linearised at each point.

        The data so far may leave a state without a peak, though the whole path has one. Its site
        then borrows curvature, which the next site repays, so that their sum stays exact. Failing
        that, it takes Marquardt's damping, and does not count as definite.
        """
        size = self.problem.size

        def step(carry: tuple[Moments, Array], item: Any) -> tuple[Any, Any]:
            (previous, debt), (row, point, multiplier) = carry, item
            objective, advance = self._general(row, point)
            expansion = objective.expand(point)
            if multiplier is not None:
                extra = expand(lambda x: la.dot(multiplier, advance(x)), point, False).curvature
                expansion = expansion._replace(curvature=expansion.curvature + extra)
            curvature = expansion.curvature - la.densify(jnp.pad(debt, (len(point) - size, 0)))
            slopes = jax.jacfwd(advance)(point)
            loan, damping = _damping(*lax.stop_gradient((previous, curvature, slopes)))
            curvature += la.matmul(slopes.T * loan[None], slopes) + la.densify(damping)
            site = Site(point, expansion._replace(curvature=curvature))
            joint, term, status, *_ = site.absorbed(previous)
            definite = (status == 0) & ~jnp.any(damping > 0)
            regression = regress(joint, slopes)
            mean = advance(point) + la.matvec(slopes, joint.mean - point)
            state = from_root(mean, regression.root, la.sandwich(slopes, joint.cov))
            kernel = Kernel.of(regression, joint.mean, mean)
            return (state, loan), (term, site.made_concave(status == 0), definite, kernel)

        items = (self.rows, points, self._multipliers(points))
        first = self.problem.start._moments, jnp.zeros(size, points.dtype)
        (last, debt), (terms, sites, definite, kernels) = scan(step, first, items)
        definite &= (jnp.arange(len(points)) < len(points) - 1) | ~jnp.any(debt > 0)
        (mean, cov), earlier = smooth_kernels(last[:2], kernels)
        path, smoothed = self.path_of(mean, earlier), Smoothed(mean, cov, None, jnp.ones((), bool))
        return Approximation(path, smoothed, jnp.sum(terms), sites, definite, kernels, last)
