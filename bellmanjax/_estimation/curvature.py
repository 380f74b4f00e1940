"""The Hessian of a fit's loss, which scales the search, tests convergence and gives the errors.

The loss is minus the log likelihood of unconstrained parameters x, with gradient g and Hessian H:

    H[:, j] ≈ (g(x + hⱼ eⱼ) - g(x - hⱼ eⱼ)) / 2hⱼ     hⱼ is a small fraction of 1 / √Hⱼⱼ
    distance = gᵀ H⁻¹ g                               the squared Newton step, in standard errors
    cov = H⁻¹

Only the gradient has to be compiled. Most of the code serves the cases where H⁻¹ does not exist:

- An edge is a bound of a constrained parameter. It lies at x = ±∞, and the loss flattens
  exponentially towards it, so that gⱼ and Hⱼⱼ vanish together.
- A wall is a finite x beyond which the loss is not finite, as for an unconstrained variance.
- A ridge is a line or curve along which the loss is constant: the model is not identified.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._estimation.engine import Engine
from bellmanjax._numerics.linalg import epsilon

_MAX_RESIZINGS = 6
_MAX_DIRECTIONS = 100


class Loss(NamedTuple):
    """The negative log likelihood of the free parameters."""

    # Maps a point to the value, the gradient, and whatever else the run produced.
    evaluate: Callable[[Array], tuple[Array, Array, Any]]
    has_edges: np.ndarray
    # Whether it comes from quadrature, so that value and gradient agree only to the rule's error.
    is_by_quadrature: bool
    engine: Engine
    # Whether it has too many parameters for a Hessian.
    is_large: bool
    # The starting values.
    origin: Float[Array, " k"]
    # Outside these two limits a parameter is too near its bound for differences to be accurate.
    reach: Float[Array, "2 k"]
    # A value below this shows that there is no minimum.
    lowest: Float[Array, ""]
    # Whether a search that ends on an edge looks for a better maximum inside.
    looks_inside: bool


class Hessian(NamedTuple):
    """The loss and its derivatives at a point. A zero in `widths` marks unusable differences."""

    point: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    hessian: Float[Array, "k k"]
    widths: Float[Array, " k"]
    extra: Any
    # Parameters that are held, because the likelihood increases up to where it ceases to exist.
    at_wall: Bool[Array, " k"]
    # Whether nearly flat directions were measured again, and found to be curved.
    is_sharp: Bool[Array, ""]


class _Stencil(NamedTuple):
    """Directions and widths for differences. Only the first `used` columns of `axes` count."""

    axes: Float[Array, "k k"]
    widths: Float[Array, " k"]
    used: Int[Array, ""]


def _relative_width(loss: Loss, like: Array) -> float:
    """The width of a difference, in standard errors.

    Across a kink in a density, a gradient by quadrature moves in jumps, which only a wide
    difference averages out. Otherwise the truncation error is the width squared, eps ** 0.4, which
    is far above the gradient's own rounding error.
    """
    return 0.1 if loss.is_by_quadrature else epsilon(like) ** 0.2


def _differences(
    loss: Loss, last: Hessian, stencil: _Stencil, adapts: Array
) -> tuple[Hessian, Float[Array, " k"]]:
    """Columns of the Hessian by central differences along the stencil, and each parameter's side.

    If `adapts`, each width is resized towards `_relative_width`, so that units do not matter.
    Beside a wall, both points move one width away from it, which makes the difference one-sided.
    The side is the direction of that move, ±1, or else 0.
    """
    xp, select, point = loss.engine.arrays, loss.engine.select, last.point
    share, places = _relative_width(loss, point), xp.arange(len(point))
    max_width = xp.where(loss.has_edges & adapts, share, xp.inf).astype(point.dtype)
    min_width = 16 * epsilon(point) * xp.abs(point) * adapts

    # The loop evaluates the loss in one place, so that it is traced once. Turns 2j and 2j + 1 are
    # above and below the point along axis j, and the last turn is at the point itself.
    def probe(state: tuple[Any, ...]) -> tuple[Any, ...]:
        found, above, sides, turn, resizings = state
        own, is_below = (places == turn // 2) & (turn < 2 * stencil.used), turn % 2 == 1
        widths = xp.maximum(xp.minimum(found.widths, max_width), min_width)
        step = xp.where(own, (point + widths) - point, 0)
        move = stencil.axes @ step
        value, gradient, extra = loss.evaluate(point + (sides + select(is_below, -1, 1)) * move)
        gradient = select(xp.isfinite(value), gradient, gradient * np.nan)

        def with_column() -> tuple[Any, ...]:
            change, may_resize = above - gradient, adapts & (resizings < _MAX_RESIZINGS)
            # `ratio` is h √Hⱼⱼ / share: the width over the one that is wanted.
            is_finite, ratio = xp.isfinite(change).all(), xp.sqrt(xp.abs(change @ move) / 2) / share
            ratio = xp.where(is_finite, xp.minimum(xp.maximum(ratio, 1e-4), 1e4), 1e2)

            def beside_wall() -> tuple[Array, Array, Array]:
                side = xp.where(sides == 0, _side_off_wall(loss, above, gradient, move), 0)
                return sides + side, xp.where(side.any(), 1, ratio), side.any()

            usual = sides, ratio, xp.asarray(False)
            turned, ratio, again = loss.engine.rarely(~is_finite & may_resize, beside_wall, usual)
            again = again | (ratio > 8) | ((ratio < 0.03) & (own & (widths < max_width)).any())
            again = again & may_resize
            hessian = xp.where(own[None, :], change[:, None] / (2 * step.sum()), found.hessian)
            resized = xp.where(own & may_resize, widths / ratio, widths)
            return (
                hessian,
                resized,
                turned,
                select(again, turn - 1, turn + 1),
                (resizings + 1) * again,
            )

        usual = found.hessian, widths, sides, turn + 1, resizings
        hessian, widths, *rest = loss.engine.rarely(is_below, with_column, usual)
        return Hessian(point, value, gradient, hessian, widths, extra, *found[6:]), gradient, *rest

    zero = loss.engine.count()
    start = (last._replace(widths=stencil.widths), point, xp.zeros_like(point), zero, zero)
    return loss.engine.loop(lambda state: state[3] <= 2 * stencil.used, probe, start)[:3:2]


def _tidied(loss: Loss, found: Hessian, sides: Array) -> Hessian:
    """The raw differences made symmetric, with walls and rounding noise dealt with."""
    xp, point = loss.engine.arrays, found.point
    # Hᵢⱼ is measured twice, and the step that changed the loss more gets more weight. For a
    # parameter i at an edge, that picks the change in gᵢ, which is free of the rounding in gⱼ.
    widths = xp.where(
        loss.has_edges, xp.minimum(found.widths, _relative_width(loss, point)), found.widths
    )
    sizes = xp.abs(xp.diagonal(found.hessian)) * widths**2 + xp.finfo(point.dtype).tiny ** 0.5
    weighted = found.hessian * (sizes[None, :] / (sizes[None, :] + sizes[:, None]))
    no = xp.zeros(len(point), bool)
    found = found._replace(hessian=weighted + weighted.T, at_wall=no, is_sharp=xp.asarray(False))
    is_out = (point < loss.reach[0]) | (point > loss.reach[1])
    hold = lambda: _hold(xp, found, sides, is_out)  # noqa: E731
    return _denoised(loss, loss.engine.rarely(sides.any() | is_out.any(), hold, found))


def _side_off_wall(loss: Loss, above: Array, below: Array, move: Array) -> Float[Array, " k"]:
    """The direction away from a wall, if the loss changes too little for a move to it to matter."""
    xp, least = loss.engine.arrays, 2e-3 if loss.is_by_quadrature else epsilon(move) ** 0.4
    gains = [xp.abs(gradient @ move) for gradient in (above, below)]
    is_near = [gain < least for gain in gains]
    up, down = (is_near[j] & ~xp.isfinite(gains[1 - j]) for j in range(2))
    return xp.sign(move) * (up.astype(move.dtype) - down.astype(move.dtype))


def _hold(xp: Any, found: Hessian, sides: Array, is_out: Array) -> Hessian:
    """Fix the parameters that a wall stops, by giving them a zero gradient and a unit Hessian.

    One that `is_out` of `loss.reach` is fixed too if it ran there together with others, as when a
    damping nears one while its shocks vanish. Its curvature stays large, but its differences are
    rounding noise.
    """
    is_coupled = xp.abs(found.hessian).max(axis=0) > epsilon(sides) ** 0.33
    is_out = is_out & is_coupled & (xp.abs(found.gradient) < 0.1)
    is_zero = xp.abs(found.point) <= found.widths
    # Several parameters away from zero may share one slanted wall, along which they could go on.
    held = (sides * found.gradient > 0) & (is_zero | (((sides != 0) & ~is_zero).sum() == 1))
    held, eye = held | is_out, xp.eye(len(held), dtype=sides.dtype)
    hessian = xp.where(held[:, None] | held[None, :], eye, found.hessian)
    gradient, widths = xp.where(held, 0, found.gradient), xp.where(is_out, 0, found.widths)
    return found._replace(gradient=gradient, hessian=hessian, widths=widths, at_wall=held)


def _denoised(loss: Loss, found: Hessian) -> Hessian:
    """Replace derivatives that are only rounding noise, far towards an edge, by those of an edge.

    A true gradient there is about as large as the curvature. Where it is much smaller, both are set
    to one tiny size, with the loss decreasing towards the edge, and the width is set to zero.
    """
    xp, eps, travel = loss.engine.arrays, epsilon(found.point), found.point - loss.origin
    curvatures = xp.abs(xp.diagonal(found.hessian))
    # A third of the digits is all that differences of a rounded gradient can resolve.
    is_noise = (curvatures < eps**0.33) & (curvatures > 4 * xp.abs(found.gradient))
    is_noise &= loss.has_edges & (xp.abs(travel) > 8)
    tiny = (eps**0.75 * is_noise).astype(curvatures.dtype)
    return found._replace(
        gradient=xp.where(is_noise, -xp.sign(travel) * tiny, found.gradient),
        hessian=xp.where(is_noise[:, None] | is_noise[None, :], xp.diag(tiny), found.hessian),
        widths=xp.where(is_noise, 0, found.widths),
    )


def _spectrum(engine: Engine, matrix: Float[Array, "k k"]) -> tuple[Array, Array, Array]:
    """Eigenvalues and eigenvectors of the unit-free form S H S, and the scales S = |Hⱼⱼ|^-½."""
    xp = engine.arrays
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    sizes = xp.abs(xp.diagonal(matrix))
    scales = 1 / xp.sqrt(xp.where(sizes > 0, sizes, 1))
    values, vectors = engine.eigh(xp.clip(matrix * scales[:, None] * scales[None, :], -1e12, 1e12))
    return values, vectors, scales


class Metric(NamedTuple):
    """The local scale of the search.

    `whitening` is a matrix W with W Wᵀ ≈ H⁻¹, or a scalar if there is no Hessian. The `distance` is
    |Wᵀ g|², and `max_steps` holds the longest step that each parameter may take.
    """

    whitening: Float[Array, "k k"] | Float[Array, ""]
    max_steps: Float[Array, " k"]
    distance: Float[Array, ""]
    is_maximum: Bool[Array, ""]
    # Which eigenvalues of the unit-free Hessian count as zero, and its `_spectrum`.
    flat: Bool[Array, " k"]
    spectrum: Any = None

    def distance_by(self, gradient: Float[Array, " k"]) -> Float[Array, ""]:
        whitened = self.whitening.T @ gradient if self.whitening.ndim else self.whitening * gradient
        return (whitened**2).sum()


def _resolution(xp: Any, found: Hessian) -> Array:
    """The least eigenvalue that can be told from zero. It is smaller after `_sharpened`."""
    eps = epsilon(found.point)
    return xp.where(found.is_sharp, eps**0.75, eps**0.5).astype(found.point.dtype)


def _flatness(xp: Any, found: Hessian, distance: Array) -> Array:
    """The size below which an eigenvalue counts as zero."""
    # Short of the maximum, a curved ridge shows a curvature in proportion to the gradient.
    spurious = xp.where(found.is_sharp, 0, xp.minimum(0.1 * distance**0.5, 1e-4))
    return xp.maximum(spurious, _resolution(xp, found))


def _metric(loss: Loss, found: Hessian, max_steps: Float[Array, " k"]) -> Metric:
    """The metric W Wᵀ = (|H| + diag(caution))⁻¹, where |H| has the eigenvalues made positive."""
    engine, xp = loss.engine, loss.engine.arrays
    # On a log or logit scale, the extra diagonal keeps a step within about one unit.
    caution = xp.where(
        (max_steps < xp.inf) & xp.isfinite(found.gradient), xp.abs(found.gradient), 0
    )
    values, vectors, scales = _spectrum(engine, found.hessian)
    sizes = xp.maximum(xp.abs(values), _resolution(xp, found))
    extra = xp.diag(xp.minimum(caution * scales * scales, 1e30))
    curvatures, directions = engine.eigh((vectors * sizes[None, :]) @ vectors.T + extra)
    whitening = scales[:, None] * directions / xp.sqrt(xp.maximum(curvatures, sizes.min()))[None, :]
    distance = ((whitening.T @ found.gradient) ** 2).sum()
    flatness = _flatness(xp, found, distance)
    is_maximum = (values[0] > -flatness) & xp.isfinite(found.hessian).all()
    whitening = xp.where(found.at_wall[:, None], 0, whitening)
    return Metric(
        whitening, max_steps, distance, is_maximum, values < flatness, (values, vectors, scales)
    )


def _flat_stencil(loss: Loss, metric: Metric, near: Array | None = None) -> _Stencil:
    """Differences along the flat eigenvectors: short ones, or given their result, longer ones."""
    xp, (values, vectors, scales) = loss.engine.arrays, metric.spectrum
    floor, axes = epsilon(values) ** 0.75, scales[:, None] * vectors
    widest = 0.3 / (xp.where(loss.has_edges[:, None], xp.abs(axes), 0).max(axis=0) + floor)
    error = lambda curvatures: xp.fmax(xp.abs(curvatures), floor) ** -0.5  # noqa: E731
    widths = xp.minimum(max(0.01, _relative_width(loss, values)) * error(values), widest / 4)
    if near is not None:
        widths = xp.clip(0.2 * error(xp.diagonal(near)), 4 * widths, widest)
    return _Stencil(axes, widths, metric.flat.sum().astype(np.int32))


def _sharpened(xp: Any, found: Hessian, metric: Metric, near: Array, far: Array) -> Hessian:
    """The Hessian with the curvature of its flat directions measured along those directions.

    `near` and `far` are the Hessian in the basis of eigenvectors, from short and long differences.
    A small but real curvature, as of nearly collinear regressors, is the same in both. A straight
    ridge has none, and that of a curved ridge grows with the width.
    """
    (values, vectors, scales), flat = metric.spectrum, metric.flat
    near = xp.where(flat[None, :], near, xp.where(flat[:, None], near.T, xp.diag(values)))
    own = xp.diagonal(near)
    # A direction slightly off a ridge takes curvature from the steep ones. `own - borrowed`, the
    # Schur complement, is what remains when those are minimised over.
    borrowed = (near**2 / xp.where(flat, xp.inf, values)[:, None]).sum(axis=0)
    is_real = flat & (xp.abs(xp.diagonal(far) - own) < 0.1 * own) & (borrowed < 0.9 * own)
    is_real &= own > epsilon(own) ** 0.75
    kept, back = is_real | ~flat, vectors / scales[:, None]
    rotated = xp.where(kept[:, None] & kept[None, :], (near + near.T) / 2, 0)
    hessian = xp.where(is_real.any(), back @ rotated @ back.T, found.hessian)
    return found._replace(hessian=hessian, is_sharp=is_real.any())


def measure_hessian(
    loss: Loss, point: Float[Array, " k"], last: tuple[Hessian, Metric], max_steps: Array
) -> tuple[Hessian, Metric]:
    """The Hessian at `point` and its metric. The widths start from those of the `last` one.

    Sweep 0 takes differences along the parameters. Near the maximum, if some directions are flat,
    sweeps 1 and 2 take short and long differences along those, for `_sharpened`.
    """
    engine, xp, size = loss.engine, loss.engine.arrays, len(point)
    widths = _relative_width(loss, point) / 8 * xp.maximum(xp.abs(point), 1)
    widths = xp.where(last[0].widths > 0, last[0].widths, widths)
    eye = xp.eye(size, dtype=point.dtype)

    def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
        old, metric, stencil, near, turn = state
        raw, sides = _differences(loss, old, stencil, turn == 0)
        rotated = stencil.axes.T @ raw.hessian
        found = engine.rarely(turn == 0, lambda: _tidied(loss, raw, sides), old)
        found = engine.rarely(turn == 2, lambda: _sharpened(xp, old, metric, near, rotated), found)
        metric = _metric(loss, found, max_steps)
        goes_on = metric.flat.any() & (metric.distance < 1e-2)
        stencil = engine.rarely(goes_on, lambda: _flat_stencil(loss, metric), stencil)
        stencil = engine.rarely(turn == 1, lambda: _flat_stencil(loss, metric, rotated), stencil)
        return found, metric, stencil, rotated, engine.select(goes_on, turn + 1, engine.count(3))

    first = last[0]._replace(point=point), last[1], _Stencil(eye, widths, engine.count(size))
    return engine.loop(lambda state: state[4] < 3, sweep, (*first, eye, engine.count()))[:2]


def probe_curvature(
    loss: Loss, point: Float[Array, " k"], last: tuple[Hessian, Metric], max_steps: Array
) -> tuple[Hessian, Metric]:
    """A stand-in for `measure_hessian` when there are too many parameters for a matrix.

    Conjugate gradients solve H s = g, with each product H v from a difference of gradients. Every
    iteration adds to a lower bound on the distance gᵀ s. The point counts as a maximum if the
    curvature was positive along each direction that was tried.
    """
    xp, (value, gradient, extra) = loss.engine.arrays, loss.evaluate(point)
    # A one-sided difference is best at the root of the gradient's error, which is eps ** 0.8.
    reach, size = epsilon(point) ** 0.4 * (1 + xp.abs(point).max()), gradient @ gradient

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        residual, direction, distance, count, _ = state
        scale, left = reach / xp.sqrt(direction @ direction), residual @ residual
        image = (loss.evaluate(point + scale * direction)[1] - gradient) / scale
        length = left / xp.abs(direction @ image)
        residual = residual - length * image
        following = residual + (residual @ residual) / left * direction
        return residual, following, distance + length * left, count + 1, direction @ image > 0

    def unfinished(state: tuple[Any, ...]) -> Array:
        residual, _, distance, count, is_maximum = state
        is_open = (residual @ residual > 1e-8 * size) & (distance < 1)
        return is_open & is_maximum & (count < _MAX_DIRECTIONS)

    start = (gradient, gradient, 0 * size, loss.engine.count(), xp.isfinite(size))
    _, _, distance, _, is_maximum = loss.engine.loop(unfinished, iterate, start)
    scale = Metric(xp.sqrt(distance / size), max_steps, distance, is_maximum, last[1].flat)
    return last[0]._replace(point=point, value=value, gradient=gradient, extra=extra), scale


class Uncertainty(NamedTuple):
    """The nonzero columns of `ridges` are the flat directions, in units of `scales`."""

    cov: Float[Array, "k k"]
    at_edge: Bool[Array, " k"]
    ridges: Float[Array, "k k"]
    scales: Float[Array, " k"]


def uncertainty(loss: Loss, found: Hessian, distance: Array) -> Uncertainty:
    """The inverse Hessian, with the parameters that ran to an edge held there."""
    engine, xp = loss.engine, loss.engine.arrays
    # Towards an edge the loss flattens exponentially, so Newton's step gⱼ / Hⱼⱼ never shrinks.
    curvatures = xp.diagonal(found.hessian)
    at_edge = loss.has_edges & (xp.abs(found.gradient) > 0.2 * xp.abs(curvatures))
    at_edge = (at_edge | found.at_wall) & (distance < 0.1)
    held = at_edge[:, None] | at_edge[None, :]
    eye = xp.eye(len(curvatures), dtype=curvatures.dtype)
    values, vectors, scales = _spectrum(engine, xp.where(held, eye, found.hessian))
    flat = values < _flatness(xp, found, distance)
    root = scales[:, None] * vectors / xp.sqrt(xp.where(flat, xp.inf, values))[None, :]
    cov = xp.where(held, 0, root @ root.T)
    # The full Newton step shows an edge that several parameters approach together.
    at_edge |= loss.has_edges & (xp.abs(cov @ found.gradient) > 0.2) & (distance < 1e-4)
    return Uncertainty(cov, at_edge, xp.where(flat[None, :], vectors, 0), scales)
