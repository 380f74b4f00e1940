"""What the Hessian says about a point: how far from the top it is, and how uncertain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._estimation.engine import Engine
from bellmanjax._numerics.linalg import epsilon

_MAX_RESIZINGS = 6
_MAX_DIRECTIONS = 100


class Loss(NamedTuple):
    """The negative log likelihood of the free parameters."""

    # From a point to the value, the gradient, and whatever else the run produced.
    evaluate: Callable[[Array], tuple[Array, Array, Any]]
    has_edges: np.ndarray
    # Whether it comes from quadrature, whose value and gradient agree only so far.
    is_rough: bool
    engine: Engine
    # Whether it has too many parameters for a Hessian.
    is_large: bool
    origin: Float[Array, " k"]


class Hessian(NamedTuple):
    point: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    hessian: Float[Array, "k k"]
    widths: Float[Array, " k"]
    extra: Any


def finite_difference_hessian(loss: Loss, point: Float[Array, " k"], last: Hessian) -> Hessian:
    """The Hessian by central differences of gradients, which need no higher derivative compiled.

    Each width is a small part of that parameter's standard error, so that units do not matter.
    It starts as in the `last` one, and is resized until it is.
    """
    xp, select, size = loss.engine.arrays, loss.engine.select, len(point)
    # Across a kink in a density the gradient moves in steps, which only a wide step evens out.
    # Otherwise the error is the share squared, eps ** 0.4, far above a gradient's own rounding.
    share = 0.1 if loss.is_rough else epsilon(point) ** 0.2
    widest = xp.where(loss.has_edges, share, xp.inf).astype(point.dtype)
    narrowest = 16 * epsilon(point) * xp.abs(point)
    widths = xp.where(last.widths > 0, last.widths, share / 8 * xp.maximum(xp.abs(point), 1))

    # One loop with one evaluation: above and below for each column, and at last the point itself.
    def probe(state: tuple[Any, ...]) -> tuple[Any, ...]:
        found, above, turn, resizings = state
        own, is_below = xp.arange(size) == turn // 2, turn % 2 == 1
        widths = xp.maximum(xp.minimum(found.widths, widest), narrowest)
        move = xp.where(own, (point + widths) - point, 0)
        value, gradient, extra = loss.evaluate(xp.where(is_below, point - move, point + move))
        column = (above - gradient) / (2 * move.sum() + ~own.any())
        ratio = xp.sqrt(xp.abs(((above - gradient) * move).sum()) / 2) / share
        ratio = xp.where(xp.isfinite(column).all(), xp.clip(ratio, 1e-4, 1e4), 1e2)
        can_widen = (own & (widths < widest)).any()
        again = (
            is_below & ((ratio > 8) | ((ratio < 0.03) & can_widen)) & (resizings < _MAX_RESIZINGS)
        )
        resized = xp.where(
            own & is_below & (again | (resizings < _MAX_RESIZINGS)), widths / ratio, widths
        )
        hessian = xp.where(own[None, :] & is_below, column[:, None], found.hessian)
        resizings = select(is_below, (resizings + 1) * again, resizings)
        found = Hessian(point, value, gradient, hessian, resized, extra)
        return found, gradient, select(again, turn - 1, turn + 1), resizings

    start = (
        last._replace(point=point, widths=widths),
        point,
        loss.engine.count(),
        loss.engine.count(),
    )
    found = loss.engine.loop(lambda state: state[2] <= 2 * size, probe, start)[0]
    # Each entry is found twice. Beside a parameter at an edge, where all is tiny, only the change
    # in that parameter's own slope is free of the other's rounding.
    sizes = xp.abs(xp.diagonal(found.hessian)) * xp.minimum(found.widths, widest) ** 2
    sizes = sizes + xp.finfo(point.dtype).tiny ** 0.5
    weighted = found.hessian * (sizes[None, :] / (sizes[None, :] + sizes[:, None]))
    return _past_rounding(loss, found._replace(hessian=weighted + weighted.T))


def _past_rounding(loss: Loss, found: Hessian) -> Hessian:
    """Far towards an edge a slope can be rounding alone. It is given an edge's shape, and no width.

    A true slope there is about as large as its curvature.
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
    """Eigenvalues, eigenvectors and scales of the correlation form, which is free of units."""
    xp = engine.arrays
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    sizes = xp.abs(xp.diagonal(matrix))
    scales = 1 / xp.sqrt(xp.where(sizes > 0, sizes, 1))
    values, vectors = engine.eigh(xp.clip(matrix * scales[:, None] * scales[None, :], -1e12, 1e12))
    return values, vectors, scales


class Metric(NamedTuple):
    """`whitening` maps standard errors to steps; `distance` is the squared way left, in them."""

    whitening: Float[Array, "k k"] | Float[Array, ""]
    leaps: Float[Array, " k"]
    distance: Float[Array, ""]
    is_peak: Bool[Array, ""]
    is_flat: Bool[Array, ""]

    def distance_by(self, gradient: Float[Array, " k"]) -> Float[Array, ""]:
        whitened = self.whitening.T @ gradient if self.whitening.ndim else self.whitening * gradient
        return (whitened**2).sum()


def _resolution(like: Array) -> float:
    """The least eigenvalue that differences can tell from zero."""
    return epsilon(like) ** 0.5


def _flatness(engine: Engine, distance: Array) -> Array:
    """Eigenvalues below this are zero. Short of the top, a bent ridge shows a little curvature."""
    floor = _resolution(distance)
    return engine.arrays.clip(0.1 * distance**0.5, floor, max(floor, 1e-4))


def metric(loss: Loss, found: Hessian, leaps: Float[Array, " k"]) -> Metric:
    """`leaps` are the longest steps allowed."""
    engine, xp = loss.engine, loss.engine.arrays
    # On a log or logit scale, the extra diagonal keeps a step within about one unit.
    caution = xp.where((leaps < xp.inf) & xp.isfinite(found.gradient), xp.abs(found.gradient), 0)
    values, vectors, scales = _spectrum(engine, found.hessian)
    sizes = xp.maximum(xp.abs(values), _resolution(values))
    extra = xp.diag(xp.minimum(caution * scales * scales, 1e30))
    curvatures, directions = engine.eigh((vectors * sizes[None, :]) @ vectors.T + extra)
    whitening = scales[:, None] * directions / xp.sqrt(xp.maximum(curvatures, sizes.min()))[None, :]
    distance = ((whitening.T @ found.gradient) ** 2).sum()
    is_peak = (values[0] > -_flatness(engine, distance)) & xp.isfinite(found.hessian).all()
    return Metric(whitening, leaps, distance, is_peak, values[0] < _flatness(engine, distance))


def glance(
    loss: Loss, point: Float[Array, " k"], last: Hessian, leaps: Array
) -> tuple[Hessian, Metric]:
    """Without a Hessian: the distance along the directions that conjugate gradients explore."""
    xp, (value, gradient, extra) = loss.engine.arrays, loss.evaluate(point)
    # A one-sided difference is best at the root of the gradient's error, which is eps ** 0.8.
    reach, size = epsilon(point) ** 0.4 * (1 + xp.abs(point).max()), gradient @ gradient

    def explore(state: tuple[Any, ...]) -> tuple[Any, ...]:
        residual, way, distance, count, _ = state
        scale, left = reach / xp.sqrt(way @ way), residual @ residual
        image = (loss.evaluate(point + scale * way)[1] - gradient) / scale
        length = left / xp.abs(way @ image)
        residual = residual - length * image
        following = residual + (residual @ residual) / left * way
        return residual, following, distance + length * left, count + 1, way @ image > 0

    def unfinished(state: tuple[Any, ...]) -> Array:
        residual, _, distance, count, is_peak = state
        is_open = (residual @ residual > 1e-8 * size) & (distance < 1)
        return is_open & is_peak & (count < _MAX_DIRECTIONS)

    start = (gradient, gradient, 0 * size, loss.engine.count(), xp.isfinite(size))
    _, _, distance, _, is_peak = loss.engine.loop(unfinished, explore, start)
    scale = Metric(xp.sqrt(distance / size), leaps, distance, is_peak, xp.asarray(False))
    return last._replace(point=point, value=value, gradient=gradient, extra=extra), scale


class Uncertainty(NamedTuple):
    """`ridges` are the flat directions, among coordinates whose units are `scales`."""

    cov: Float[Array, "k k"]
    at_edge: Bool[Array, " k"]
    ridges: Float[Array, "k k"]
    scales: Float[Array, " k"]


def uncertainty(loss: Loss, found: Hessian, distance: Array) -> Uncertainty:
    """The inverse Hessian, with the parameters that ran to an edge held there."""
    engine, xp = loss.engine, loss.engine.arrays
    # Towards an edge the likelihood flattens exponentially, so Newton's step never shrinks.
    curvatures = xp.diagonal(found.hessian)
    at_edge = (
        loss.has_edges & (xp.abs(found.gradient) > 0.2 * xp.abs(curvatures)) & (distance < 0.1)
    )
    held = at_edge[:, None] | at_edge[None, :]
    eye = xp.eye(len(curvatures), dtype=curvatures.dtype)
    values, vectors, scales = _spectrum(engine, xp.where(held, eye, found.hessian))
    flat = values < _flatness(engine, distance)
    root = scales[:, None] * vectors / xp.sqrt(xp.where(flat, xp.inf, values))[None, :]
    return Uncertainty(
        xp.where(held, 0, root @ root.T), at_edge, xp.where(flat[None, :], vectors, 0), scales
    )
