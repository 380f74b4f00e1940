"""The search for the mode of f(x) plus a Gaussian log prior: the paper's Table 3, steps 4 and 5.

With x = mean + L w for a root L of the prior, it maximises f(x) - |w|² / 2. Newton's step is

    step = (I + L'W L)⁻¹ gradient,    gradient = L'∇f - w,

where W is the curvature of f or a stand-in. It is solved by elimination or conjugate gradients, or
replaced by a BFGS step, or for a scalar by Halley's. A line search damps it, in the same loop. The
search ends once gradient'step ≤ tol², so `tol` counts posterior standard deviations.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend import lapack
from bellmanjax._backend.accelerator import by_platform, search_loop
from bellmanjax._backend.cpu import computed_once
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import Expansion
from bellmanjax._numerics.moments import scaled_information

_MAX_REJECTIONS, _DAMPED_TURNS = 60, 10
# With a smaller `max_steps` the search takes the paper's steps, and no Halley or inexact ones.
LEAST_FOR_SHORTCUTS = 8

# From the curvature and the whitened gradient to a step, and whether that could be solved for.
Direction = Callable[["Coordinates", Array, Array], tuple[Array, Any]]


class Coordinates(NamedTuple):
    """Maps whitened steps to steps in x. The first `free` coordinates have no prior.

    If `transposed` is None, `root` is the covariance P itself, so that nothing need be factorised.
    Then x = mean + P w, and the inner product of w and v is w'P v.
    """

    root: Float[Array, "m m"]
    transposed: Float[Array, "m m"] | None
    free: int

    @staticmethod
    def of(root: Float[Array, "m m"], size: int) -> "Coordinates":
        # Left to a loop, the transpose would be copied at every product.
        return Coordinates(root, root.T, size - len(root))

    def _apply(self, matrix: Array, v: Array) -> Array:
        if len(self.root) == 0:
            return v
        rest = la.multiply(matrix, v[self.free :])
        return jnp.concatenate([v[: self.free], rest]) if self.free else rest

    def push(self, w: Float[Array, "d *j"]) -> Float[Array, "d *j"]:
        """The step in x for the whitened step `w`."""
        return self._apply(self.root, w)

    def whiten(self, g: Float[Array, "d *j"]) -> Float[Array, "d *j"]:
        """The gradient in w for the gradient `g` in x."""
        return g if self.transposed is None else self._apply(self.transposed, g)

    def dual(self, w: Float[Array, " d"]) -> Float[Array, " d"]:
        """The vector whose dot product with any v is the inner product of `w` and v."""
        return self.push(w) if self.transposed is None else w

    def penalised(self, w: Float[Array, " d"]) -> Float[Array, " d"]:
        """`w` with its free coordinates set to zero."""
        return jnp.where(jnp.arange(len(w)) >= self.free, w, 0) if self.free else w

    def information(self, curvature: Float[Array, "d *d"]) -> Float[Array, "d d"]:
        """I + L'W L for W = `curvature`, with no identity on the free coordinates."""
        assert self.transposed is not None
        if curvature.ndim == 1 and not self.free:
            whitened = la.matmul(self.transposed, la.multiply(curvature, self.root))
        else:
            whitened = self.whiten(self.whiten(la.densify(curvature)).T)
        return whitened + la.densify(self.penalised(jnp.ones(len(whitened), whitened.dtype)))


def newton_direction(
    coordinates: Coordinates, curvature: Float[Array, "d *d"], gradient: Float[Array, " d"]
) -> Float[Array, " d"]:
    """Newton's step, made an ascent direction where the information is not positive definite."""
    return la.solve_definite(coordinates.information(curvature), gradient)


def iterative_direction(
    coordinates: Coordinates, curvature: Float[Array, "d *d"], gradient: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Bool[Array, ""]]:
    """An inexact Newton step by conjugate gradients, and whether they ended within their budget.

    A direction of negative curvature is taken in the sense of ascent, and ends the iteration.
    """
    slopes = coordinates.dual(gradient)
    size = la.dot(slopes, gradient)
    # Asking for more as the gradient shrinks keeps Newton's quadratic convergence. A last step of
    # eps ** 0.375 needs no more than a relative eps ** 0.225 to be right to eps ** 0.6.
    target = size * jnp.clip(size, la.epsilon(gradient) ** 0.45, 3e-3)

    def is_close(step: Array, error: Array) -> Array:
        # Under a wide prior, a small share of the gradient can hold most of what is left to gain.
        return error <= jnp.minimum(target, la.dot(slopes, step))

    def unfinished(state: tuple[Array, ...]) -> Array:
        step, *_, error, count, definite = state
        return ~is_close(step, error) & (count < 2 * len(gradient)) & definite

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, residual, search, dual, error, count, _ = state
        pushed = dual if coordinates.transposed is None else coordinates.push(search)
        image = search + coordinates.whiten(la.multiply(curvature, pushed))
        along = la.dot(dual, image)
        length = error / jnp.abs(along)
        step, residual = step + length * search, residual - length * image
        remaining = la.dot(residual, other := coordinates.dual(residual))
        onward = residual + remaining / error * search, other + remaining / error * dual
        return step, residual, *onward, remaining, count + 1, along > 0

    start: Any = (0 * gradient, gradient, gradient, slopes, size, jnp.int32(0), jnp.array(True))
    step, *_, error, _, definite = lax.while_loop(unfinished, improve, start)
    return step, ~definite | is_close(step, error)


def bfgs_update(
    inverse: Float[Array, "d d"],
    step: Float[Array, " d"],
    change: Float[Array, " d"],
    arrays: Any = jnp,
) -> Float[Array, "d d"]:
    """The inverse information after `step` lowered the gradient by `change`, in JAX or NumPy."""
    along = (step * change).sum()
    weight = arrays.where(along > 0, 1 / arrays.where(along > 0, along, 1), 0)
    image = (inverse * change[None, :]).sum(axis=1)
    stretch = weight * (1 + weight * (change * image).sum())
    cross = la.outer(image, step)
    return inverse + stretch * la.outer(step, step) - weight * (cross + cross.T)


class Settings(NamedTuple):
    """`kind` says whether the curvature is exact, a stand-in such as Fisher's, or learnt by BFGS.

    A `persistent` search, the safeguarded pass's, keeps its line search and exact solves. The fast
    pass's may give up, though less often if `any_mode` will do, as when there is only one.
    """

    kind: Literal["newton", "scoring", "bfgs"] = "newton"
    tol: float | None = None
    max_steps: int = 100
    persistent: bool = True
    any_mode: bool = False


class Solution(NamedTuple):
    """The mode as `point` x and `whitened` w, and the prior's `penalty` |w|² / 2 there.

    `defined` says that f was finite at the start. `last_length` damped the last accepted step.
    """

    point: Float[Array, " d"]
    whitened: Float[Array, " d"]
    penalty: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    defined: Bool[Array, ""]
    last_length: Float[Array, ""]


class _Iterate(NamedTuple):
    """An accepted point, the step proposed from it, and the objective's `slope` along that step."""

    x: Array
    w: Array
    # The least value that does not count as a decrease from this iterate's, given rounding.
    floor: Array
    gradient: Array
    step_x: Array
    step_w: Array
    slope: Array
    last_length: Array
    inverse: Array | None


class _Search(NamedTuple):
    """The loop's state. `length` multiplies the proposed step at the next trial."""

    best: _Iterate
    length: Array
    steps: Array
    rejections: Array
    converged: Array


def tolerance(settings: Settings, like: Array) -> float:
    if settings.tol is not None:
        # Its square must stay finite, or a search would end before it began.
        return min(settings.tol, 1e18)
    # The last step is taken too. That squares Newton's error, to eps ** 0.75, but only trims the
    # error of the other kinds, which therefore need a tighter tolerance.
    return la.epsilon(like) ** (0.375 if settings.kind == "newton" else 0.6)


def _rounding_noise(bend: Float[Array, ""], value: Float[Array, ""]) -> Float[Array, ""]:
    """How far rounding can move the value, whose terms may be as large as `bend`, Σ |Wᵢᵢ| xᵢ²."""
    eps = la.epsilon(value)
    # The last term allows for cancellation inside f, which the expansion does not show.
    return 8 * eps * (jnp.abs(value) + bend) + 4 * eps**0.5


def _by_elimination(coordinates: Coordinates, curvature: Array, gradient: Array) -> Any:
    return newton_direction(coordinates, curvature, gradient), True


def _by_cholesky(coordinates: Coordinates, curvature: Array, gradient: Array) -> Any:
    return lapack.solve_definite(coordinates.information(curvature), gradient), True


def _self_damped(
    expand: Callable[[Array], Expansion], cov: Array, start: Array, settings: Settings, idle: Any
) -> Solution:
    """An accelerator's search from the prior mean, for a concave f with a diagonal curvature W.

    A line search would double its kernels. Instead, where a step raises log W by up to u, it is
    shortened by log(1 + u) / u, which ascends under a log or logit link (Sun and Tran-Dinh, 2019).
    With D = √W, Newton's step in w for the gradient g is g - D (I + D P D)⁻¹ D P g.
    """
    tol = tolerance(settings, start)

    def turn(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        x, w = state
        (_, slopes, curvature), change = jax.jvp(expand, (x,), (jnp.ones_like(x),))
        (scales, information), gradient = scaled_information(cov, curvature), slopes - w
        taken = lapack.solve_definite(information, scales * la.matvec(cov, gradient))
        step_x = la.matvec(cov, step_w := gradient - scales * taken)
        rises = step_x * change.curvature / jnp.where(curvature > 0, curvature, 1)
        u = jnp.maximum(jnp.max(rises), la.epsilon(x))
        length = jnp.log1p(u) / u
        return (x + length * step_x, w + length * step_w), la.dot(gradient, step_x)

    turns = min(_DAMPED_TURNS, settings.max_steps)
    (x, w), sizes = lax.scan(turn, (start, 0 * start), length=turns, unroll=True)
    x, w, sizes = la.select(idle, (start, 0 * start, jnp.zeros_like(sizes)), (x, w, sizes))
    steps, converged = jnp.sum(sizes > tol**2, dtype=jnp.int32), sizes[-1] <= tol**2
    return Solution(x, w, la.dot(w, x - start) / 2, steps, converged, converged, 0 * x[0] + 1)


def has_undamped_search(size: int, free: int, settings: Settings) -> bool:
    """Whether the steps are Halley's, which are seldom too long. The fast pass trusts them."""
    is_scalar = size == 1 and not free and settings.kind == "newton"
    return is_scalar and settings.max_steps >= LEAST_FOR_SHORTCUTS


def _whole_steps(settings: Settings) -> int:
    """How many Halley steps both passes take undamped, so that they reach the same mode."""
    return 0 if settings.any_mode else min(12, settings.max_steps // 2)


def _halley_tolerance(settings: Settings, like: Array) -> float:
    """The default is loose because the last step cubes the error, which leaves eps ** 0.66."""
    return la.epsilon(like) ** 0.22 if settings.tol is None else tolerance(settings, like)


def _undamped(
    expand: Callable[[Array], Expansion],
    coordinates: Coordinates,
    start: Float[Array, " 1"],
    whitened_start: Float[Array, " 1"],
    settings: Settings,
    idle: Any,
) -> Solution:
    """The fast pass's scalar search: Halley's steps, with no line search so that it vectorises.

    After a decrease it might reach another mode than the damped search. So it gives up, or if any
    mode will do it takes back most of the last step.
    """
    # All is in true scalars: a GPU's compiler ends a kernel where shapes change too often.
    root, tol = coordinates.root[0, 0], _halley_tolerance(settings, start)

    def turn(search: Any) -> Any:
        moved, _, floor, steps, last = search
        x, w = start[0] + root * moved, whitened_start[0] + moved
        expansion, change = _scalars(jax.jvp(expand, (x[None],), (root[None],)))
        value, gradient = expansion.value - w * w / 2, root * expansion.gradient - w
        step, size = _halley_step(root, expansion, change, gradient)
        value = computed_once(value) if settings.any_mode else value
        ascends, lower = (
            value >= floor,
            value - _rounding_noise(x * x * jnp.abs(expansion.curvature), value),
        )
        if settings.any_mode:
            back = moved - 0.8 * last, jnp.full_like(size, jnp.inf), floor, steps + 1, 0.2 * last
            return la.select(ascends, (moved + step, size, lower, steps + 1, step), back)
        # No later value passes a floor of NaN, so one decrease marks the search as failed.
        return moved + step, size, jnp.where(ascends, lower, jnp.nan), steps + 1, last

    # A zero made from the inputs is batched like them, so `vmap` traces the loop only once.
    zero = 0 * (start[0] + root)
    size = jnp.where(idle, 0, zero + jnp.inf)
    first = zero, size, zero - jnp.inf, zero.astype(jnp.int32) - 1, zero
    turns = 1 + (_whole_steps(settings) or settings.max_steps)
    moved, size, floor, steps, _ = search_loop(
        lambda now: now[1] > tol**2, turn, first, turns, is_scalar=True
    )
    # Whether a failure was fatal is for the safeguarded search to say.
    converged, w = (size <= tol**2) & ~jnp.isnan(floor), whitened_start + moved
    point = start + root * jnp.where(converged, moved, 0)
    return Solution(point, w, w[0] ** 2 / 2, steps, converged, converged, jnp.ones_like(zero))


def maximise(
    expand: Callable[[Array], Expansion],
    root: Float[Array, "m m"] | Coordinates,
    start: Float[Array, " d"],
    whitened_start: Float[Array, " d"],
    settings: Settings,
    idle: Bool[Array, ""] | bool = False,
) -> Solution:
    """Maximise `f(x) - |u|² / 2`, where the last m coordinates of `x` are `mean + root @ u`.

    An `idle` search takes its start for the mode.
    """
    coordinates = root if isinstance(root, Coordinates) else Coordinates.of(root, len(start))
    if has_undamped_search(len(start), coordinates.free, settings) and not settings.persistent:
        return _undamped(expand, coordinates, start, whitened_start, settings, idle)
    if coordinates.transposed is None:
        return by_platform(
            lambda: _with_line_search(expand, coordinates, start, whitened_start, settings, idle),
            lambda: _self_damped(expand, coordinates.root, start, settings, idle),
        )
    return _with_line_search(expand, coordinates, start, whitened_start, settings, idle)


def _with_line_search(
    expand: Callable[[Array], Expansion],
    coordinates: Coordinates,
    start: Float[Array, " d"],
    whitened_start: Float[Array, " d"],
    settings: Settings,
    idle: Bool[Array, ""] | bool,
) -> Solution:
    inverse = _first_inverse(expand, coordinates, start) if settings.kind == "bfgs" else None
    # A first step of length zero evaluates the start.
    zeros, zero = jnp.zeros_like(start), jnp.zeros((), start.dtype)
    initial = _Iterate(
        start, whitened_start, zero - jnp.inf, zeros, zeros, zeros, zero, zero, inverse
    )
    first = _Search(initial, zero + 1, jnp.int32(idle) - 1, jnp.int32(0), jnp.asarray(idle))

    def unfinished(search: _Search) -> Array:
        within_budget = (search.steps < settings.max_steps) & (search.rejections < _MAX_REJECTIONS)
        return within_budget & ~search.converged

    def turn_by(direction: Direction) -> Callable[[_Search], _Search]:
        return functools.partial(_turn, expand, coordinates, direction, settings)

    if settings.persistent:
        last = lax.while_loop(unfinished, turn_by(_by_elimination), first)
    elif len(start) <= la.SMALL or coordinates.free:
        last = search_loop(unfinished, turn_by(_by_elimination), first)
    else:
        # Conjugate gradients call no library, so on a CPU XLA makes the search one kernel.
        may_iterate = settings.max_steps >= LEAST_FOR_SHORTCUTS
        on_cpu = turn_by(iterative_direction if may_iterate else _by_elimination)
        by_cpu = functools.partial(lax.while_loop, unfinished, on_cpu, first)
        by_other = functools.partial(search_loop, unfinished, turn_by(_by_cholesky), first)
        last = by_cpu() if coordinates.transposed is None else by_platform(by_cpu, by_other)
    best, length, steps, _, converged = last
    polish = jnp.where(converged, length, 0)
    point, w = best.x + polish * best.step_x, best.w + polish * best.step_w
    penalty, defined = la.dot(coordinates.penalised(w), coordinates.dual(w)) / 2, steps >= 0
    return Solution(point, w, penalty, jnp.maximum(steps, 0), converged, defined, best.last_length)


def _turn(
    expand: Callable[[Array], Expansion],
    coordinates: Coordinates,
    direction: Direction,
    settings: Settings,
    search: _Search,
) -> _Search:
    """Try the step at its present length. Accept it if it ascends, and else shorten it."""
    old, length = search.best, search.length
    x, w = old.x + length * old.step_x, old.w + length * old.step_w
    tol, inverse, solved = tolerance(settings, x), old.inverse, True
    is_whole: Any = False
    if has_undamped_search(len(x), coordinates.free, settings):
        expansion, change = jax.jvp(expand, (x,), (coordinates.root[0],))
        value, gradient = _whitened(expansion, coordinates, w)
        step, size = _halley_step(*_scalars((coordinates.root, expansion, change, gradient)))
        step_w = step[None]
        tol, is_whole = _halley_tolerance(settings, x), search.steps < _whole_steps(settings)
    else:
        expansion = expand(x)
        value, gradient = _whitened(expansion, coordinates, w)
        if inverse is None:
            step_w, solved = direction(coordinates, expansion.curvature, gradient)
        else:
            inverse = bfgs_update(inverse, length * old.step_w, old.gradient - gradient)
            step_w = la.matvec(inverse, gradient)
        gradient = coordinates.dual(gradient)
        size = la.dot(gradient, step_w)
    value, step_x, slope = computed_once(value), coordinates.push(step_w), la.dot(gradient, step_w)

    # A step is also rejected if it overshoots, so that the slope along it has turned steeply down.
    arrival_slope = la.dot(gradient, old.step_w)
    accepted = jnp.isfinite(value + slope) & (value >= old.floor)
    accepted &= (arrival_slope >= -0.8 * old.slope) | (is_whole & (length == 1))
    if settings.kind == "scoring":
        # A secant along the last step corrects the scale of the stand-in curvature.
        drop = old.slope - arrival_slope
        secant = length * old.slope / jnp.where(drop > 0, drop, 1)
        onward = jnp.where(drop > 0, jnp.minimum(secant, 8 * jnp.maximum(length, 1)), 1)
        is_slow, next_step = jnp.zeros((), bool), onward * step_x
    else:
        # Where f is like -exp(x), Newton's steps never shrink, so their length is doubled.
        is_slow = la.dot(step_w, old.gradient) > 0.75 * old.slope
        onward = jnp.where(is_slow & jnp.logical_not(is_whole), jnp.maximum(2 * length, 1), 1)
        next_step = step_x
    converged = accepted & solved & (((size <= tol**2) & ~is_slow) | _rounds_away(next_step, x))
    backward = length * jnp.where(value > old.floor - 8 * length * old.slope, 0.5, 0.1)

    diagonal = (
        expansion.curvature if expansion.curvature.ndim == 1 else la.diagonal(expansion.curvature)
    )
    floor = value - _rounding_noise(la.dot(jnp.abs(diagonal), x * x), value)
    new = _Iterate(x, w, floor, gradient, step_x, step_w, slope, length, inverse)
    stuck = jnp.where(accepted, jnp.logical_not(solved), search.steps < 0)
    return _Search(
        la.select(accepted, new, old),
        jnp.where(accepted, onward, backward),
        search.steps + accepted.astype(search.steps.dtype),
        jnp.where(stuck, _MAX_REJECTIONS, jnp.where(accepted, 0, search.rejections + 1)),
        converged,
    )


def _scalars(tree: la.Tree) -> la.Tree:
    return jax.tree.map(lambda leaf: leaf.reshape(()), tree)


def _halley_step(
    root: Float[Array, ""], expansion: Expansion, change: Expansion, gradient: Array
) -> tuple[Array, Array]:
    """Halley's step g J / (J² + g J' / 2), for gradient g and information J, and its squared size.

    The size is in standard deviations, or in the distance over which the curvature changes if
    that is shorter. Unless the correction is mild, or shortens a step on a concave stretch, the
    step is Newton's, g / |J|.
    """
    variance = root**2
    information = 1 + variance * expansion.curvature
    d_information, square = variance * change.curvature, information**2
    correction = gradient * d_information / 2
    helps = (correction > -0.4 * square) & (information > 0)
    helps &= (information >= 1) | (jnp.abs(correction) < 0.1 * square)
    scale = jnp.where(information == 0, 1, jnp.abs(information))
    step = gradient * jnp.where(helps, scale, 1) / jnp.where(helps, square + correction, scale)
    return step, gradient * step + (step * d_information / scale) ** 2


def confirm(
    solution: Solution, exact: Expansion, root: Float[Array, "m m"], settings: Settings
) -> Solution:
    """Withdraw a claim of convergence that the `exact` expansion at the point does not bear out.

    A stand-in curvature that is far too large makes any point look like the mode.
    """
    x, coordinates = solution.point, Coordinates.of(root, len(solution.point))
    _, gradient = _whitened(exact, coordinates, solution.whitened)
    step = newton_direction(coordinates, exact.curvature, gradient)
    tol = 10 * max(tolerance(settings, x), tolerance(Settings(), x))
    is_near = (la.dot(gradient, step) <= tol**2) | _rounds_away(coordinates.push(step), x)
    return solution._replace(converged=solution.converged & is_near)


def _rounds_away(step: Array, x: Array) -> Array:
    """Whether rounding would swallow this step from `x`."""
    return jnp.all(jnp.abs(step) <= 4 * la.epsilon(x) * jnp.abs(x))


def _whitened(expansion: Expansion, coordinates: Coordinates, w: Array) -> tuple[Array, Array]:
    """The value, and the gradient in `w`, of f plus the log prior."""
    u = coordinates.penalised(w)
    value = expansion.value - la.dot(u, coordinates.dual(u)) / 2
    return value, coordinates.whiten(expansion.gradient) - u


def _first_inverse(
    expand: Callable[[Array], Expansion], coordinates: Coordinates, start: Array
) -> Array:
    """BFGS starts from the true curvature: updates from a wide prior's scale would cancel."""
    information = coordinates.information(expand(start).curvature)
    return la.gram(la.whiten(information, la.identity(start)).matrix.T)
