"""The tilted moments on a line: those of a Gaussian N(x; m, v) times a likelihood exp ℓ(x).

    Z = ∫ N(x; m, v) exp ℓ(x) dx,    score = (E[x] - m) / v,    kept = Var[x] / v

Each `Line` finds them by quadrature around the mode. The nodes are placed without tangents and
stand still under differentiation, since moving ones would miss the curvature at a kink.
"""

import dataclasses
import functools
import math
import operator
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from bellmanjax._backend.accelerator import by_platform
from bellmanjax._backend.cpu import folded
from bellmanjax._backend.elementary import log
from bellmanjax._backend.modules import Private
from bellmanjax._backend.rules import gate
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.derivatives import expand_once
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.moments import LOG_TWO_PI
from bellmanjax._numerics.peaks import in_one_vector, mixed_nodes
from bellmanjax._numerics.quadrature import (
    RETRY,
    UNRESOLVED,
    Integral,
    Rule,
    adaptive_nodes,
    blend,
    line_rule,
    log_densities_at,
    read_nodes,
    share_of_finer,
)
from bellmanjax._numerics.solver import Settings, maximise
from bellmanjax._step.objective import MaskedDensity
from bellmanjax._tracing.staging import Staged, components_of

NODES = 40
# The rule reaches this many of its scales from its centre.
_REACH = 300
# A wall is where the log density plunges, as for a count of zero. It counts as steep if the log of
# the curvature grows by more than this in a standard deviation.
_STEEP = 2.5
_SHORT_NODES = 10
# Up to this size of the highest coefficients the short rule stands alone, and errs by about 1e-6
# standard deviations.
_DOUBT = 0.003


class Tilted(NamedTuple):
    """log Z, `score` and `kept` as defined above, the error estimate, and the search's steps."""

    log_mass: Float[Array, ""]
    score: Float[Array, ""]
    kept: Float[Array, ""]
    error: Float[Array, ""]
    iterations: Int[Array, ""]


class _Product(Private):
    """The log of prior times likelihood, up to a constant, at an offset from a fixed `origin`.

    `drift` is the prior mean minus the origin. It is zero, but carries the mean's tangent.
    """

    log_likelihood: Any
    origin: Float[Array, ""]
    drift: Float[Array, ""]
    precision: Float[Array, ""]

    def __call__(self, offset: Float[Array, " 1"]) -> Array:
        return (
            self.log_likelihood(self.origin + offset)
            - self.precision * (offset[0] - self.drift) ** 2 / 2
        )


def _place(
    log_likelihood: Any, origin: Array, spread: Array, settings: Settings
) -> tuple[Array, Array, Array]:
    """The nodes' centre as an offset from `origin`, their scale, and the search's step count."""

    def expand(x: Array) -> Any:
        return expand_once(log_likelihood, x, True)

    settings = settings._replace(tol=0.3, max_steps=30, any_mode=True)
    search = maximise(expand, spread[None, None], origin[None], 0 * origin[None], settings)
    local, change = jax.jvp(expand, (search.point,), (jnp.ones_like(search.point),))
    (curvature,), sharpness = local.curvature, 1 + spread**2 * local.curvature[0]
    std = spread * lax.rsqrt(jnp.where(search.converged & (sharpness > 0.5), sharpness, 1))
    centre, growth = search.point[0] - origin, change.curvature[0]

    def crowded() -> tuple[Array, Array]:
        # If the curvature W grows as exp(rate · d), the wall is at the d where W = rate².
        rate = growth / curvature
        distance = jnp.log(rate**2 / curvature) / rate
        is_near = jnp.abs(distance) < 4 * std
        crowding = jnp.where(is_near, jnp.clip(jnp.abs(rate) * std / _STEEP, 1, 6), 1)
        return centre + jnp.where(crowding > 1, distance * (1 - 1 / crowding**2), 0), std / crowding

    # A curvature that grows fast ends in a wall. If that is near and steep beside the posterior's
    # width, the nodes move towards it and closer together.
    is_steep = jnp.abs(growth) * std > _STEEP * jnp.abs(curvature)
    return *la.rarely(is_steep, crowded, (centre, std), is_cheap=True), search.steps


def _has_one_peak(
    product: _Product, points: Array, centre: Array, scale: Array, reach: Array
) -> Array:
    """Whether the density decreases from the centre out to `reach`, by ever wider rules.

    An accelerator does not look, and says yes only if the first rule reaches that far.
    """
    sides = np.sign(np.arange(1, len(points)) - len(points) / 2)

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_densities = jax.vmap(product)(centre + 10 * state[0] * points)
        increases = (log_densities[1:] - log_densities[:-1]) * jnp.asarray(sides, points.dtype)
        return 10 * state[0], ~jnp.any(folded(jnp.logical_or, jnp.append(increases > 0, False)))

    def unfinished(state: tuple[Array, Array]) -> Array:
        return state[1] & (_REACH * state[0] < reach) & (state[0] > 0)

    return by_platform(
        lambda: lax.while_loop(unfinished, widen, (scale, jnp.array(True)))[1],
        lambda: _REACH * scale >= reach,
    )


class _Integrand:
    """Prior times likelihood, with the centre and the scale of the nodes for it."""

    def __init__(self, log_likelihood: Any, mean: Array, variance: Array, search: Settings) -> None:
        frozen, origin, spread = lax.stop_gradient((log_likelihood, mean, variance))
        # The state counts as known if all nodes would agree in three quarters of their digits.
        self.is_known = jnp.sqrt(spread) <= la.epsilon(mean) ** 0.75 * jnp.abs(origin)
        self._variance = jnp.where(self.is_known, 1, variance)
        self.spread = jnp.where(self.is_known, 1, jnp.sqrt(spread))
        self.centre, self.scale, self.steps = solved(_place(frozen, origin, self.spread, search))
        self.product = _Product(log_likelihood, origin, mean - origin, 1 / self._variance)

    @functools.cached_property
    def components(self) -> Staged | None:
        own = self.product.log_likelihood
        return components_of(own.density if isinstance(own, MaskedDensity) else own)

    def read(self, rule: Rule, is_concave: bool) -> Integral:
        if not is_concave and self.components:
            return self._read_mixture(self.components)
        centre, scale, points = self.centre, self.scale, jnp.asarray(rule.points, self.scale.dtype)
        log_densities = log_densities_at(self.product, centre + scale * points)[0]
        reading = rule.read(log_densities, centre, scale)
        if is_concave:
            return reading
        # A second peak could lie wherever the prior has weight.
        reach, fixed = jnp.abs(centre) + 4 * self.spread, lax.stop_gradient(self.product)
        is_alone = solved(_has_one_peak(fixed, points, centre, scale, reach))
        return reading._replace(error=jnp.where(is_alone, reading.error, jnp.inf))

    def _read_mixture(self, components: Staged) -> Integral:
        """Integrate at nodes around each component's own peak."""
        fixed, origin, precision = lax.stop_gradient(
            (components, self.product.origin, self.product.precision)
        )

        def heights(offset: Array) -> Array:
            return in_one_vector(fixed((origin + offset)[None])) - precision * offset**2 / 2

        nodes = solved(mixed_nodes(heights, self.centre, self.scale, 10 * self.spread))
        offsets, log_weights = nodes.points.ravel(), nodes.log_weights.ravel()
        log_densities = log_densities_at(self.product, offsets[:, None])[0]
        return read_nodes(offsets, log_weights, log_densities, nodes.error)

    def read_finely(self) -> Integral:
        """Integrate at nodes that `adaptive_nodes` finds from the function's values alone."""
        centre, reach = self.centre, 10 * self.spread

        @jax.checkpoint
        def read(product: _Product) -> Integral:
            fixed = lax.stop_gradient(product)
            ends = jnp.minimum(centre, 0) - reach, jnp.maximum(centre, 0) + reach
            offsets, log_weights = adaptive_nodes(
                lambda x: fixed(x[None]), centre, self.scale, *ends
            )
            return read_nodes(offsets, log_weights, log_densities_at(product, offsets[:, None])[0])

        return read(self.product)

    def tilted(self, reading: Integral) -> Tilted:
        log_mass = reading.log_mass - (LOG_TWO_PI + jnp.log(self._variance)) / 2
        score = (reading.mean - self.product.drift) * self.product.precision
        kept = reading.variance * self.product.precision
        return Tilted(log_mass, score, kept, reading.error, self.steps)


class Line(Protocol):
    """A way to integrate along a line. Its result stands if its error is below `tolerance`."""

    @property
    def tolerance(self) -> float: ...

    def __call__(
        self,
        log_likelihood: Any,
        mean: Float[Array, ""],
        variance: Float[Array, ""],
        is_concave: bool,
    ) -> Tilted:
        """`log_likelihood` is a pytree that maps a vector of one element to a number."""


@dataclasses.dataclass(frozen=True)
class FixedLine:
    """One trapezoid rule around the mode, which reaches far into the tails."""

    nodes: int | None = None
    tolerance: ClassVar[float] = RETRY

    def __call__(
        self, log_likelihood: Any, mean: Array, variance: Array, is_concave: bool
    ) -> Tilted:
        integrand = _Integrand(log_likelihood, mean, variance, Settings(persistent=False))
        rule = line_rule(self.nodes or NODES)._replace(is_strict=True)
        found = integrand.tilted(integrand.read(rule, is_concave))
        return found._replace(error=jnp.where(integrand.is_known, jnp.inf, found.error))


@dataclasses.dataclass(frozen=True)
class AdaptiveLine:
    """The rule of `FixedLine`, and where that is in doubt, more nodes that follow the function."""

    nodes: int | None = None
    tolerance: ClassVar[float] = UNRESOLVED

    def __call__(
        self, log_likelihood: Any, mean: Array, variance: Array, is_concave: bool
    ) -> Tilted:
        integrand = _Integrand(log_likelihood, mean, variance, Settings())
        reading = integrand.read(line_rule(self.nodes or NODES), is_concave)
        # At a kink, which no concave family has, the error estimate is too low.
        retry = ~(reading.error < (RETRY if is_concave else RETRY / 2))
        retry &= ~integrand.is_known & jnp.isfinite(integrand.product.origin)
        # Nodes that follow the function's values could lose a peak that its components showed.
        if is_concave or not integrand.components:
            reading = la.rarely(retry, integrand.read_finely, reading)
        found = integrand.tilted(reading)

        def at_a_point() -> Tilted:
            # For a tiny v, log Z = ℓ + v (ℓ'² + ℓ'') / 2, score = ℓ' and kept = 1 + v ℓ''.
            value, (slope,), (curvature,) = expand_once(log_likelihood, mean[None], True)
            log_mass, kept = value + variance * (slope**2 - curvature) / 2, 1 - variance * curvature
            return Tilted(log_mass, slope, kept, jnp.zeros_like(slope), integrand.steps)

        return la.rarely(integrand.is_known, at_a_point, found)


@functools.cache
def _short_rule() -> tuple[list[float], list[list[float]]]:
    """The nodes, and the weights that give the three lowest and the two highest coefficients."""
    z, weights = np.polynomial.hermite_e.hermegauss(_SHORT_NODES)
    degrees = [0, 1, 2, _SHORT_NODES - 2, _SHORT_NODES - 1]
    basis = np.polynomial.hermite_e.hermevander(z, _SHORT_NODES - 1)[:, degrees]
    basis /= np.sqrt([math.factorial(k) for k in degrees])
    return z.tolist(), (basis.T * weights / weights.sum()).tolist()


def _place_short(
    log_likelihood: Any, mean: Array, variance: Array
) -> tuple[Array, Array, Array, Array]:
    """The centre, the scale, a log density near the mode, and whether the nodes are usable."""

    def expand(x: Array) -> Any:
        return expand_once(log_likelihood, x[None], True)

    centre, precision, one = mean, 1 / variance, jnp.ones_like(mean)
    for _ in range(2):
        (value, (slope,), (own,)), (_, _, (growth,)) = jax.jvp(expand, (centre,), (one,))
        level = value - precision * (centre - mean) ** 2 / 2
        score, curvature = slope - precision * (centre - mean), precision + own
        # Halley's step, limited to twice Newton's. `growth` is the curvature's derivative.
        step = score * curvature / jnp.maximum(curvature**2 + score * growth / 2, curvature**2 / 2)
        centre += step
    scale = jnp.sqrt(1 / jnp.maximum(curvature + growth * step, precision))
    # The density is concave, has no wall among the nodes, and the search has come near its mode.
    is_usable = (jnp.abs(growth) * scale <= jnp.maximum(own, 1e-3 * precision)) & (own >= 0)
    is_usable &= (jnp.abs(step) < scale) & jnp.isfinite(level)
    # Nodes cannot tell apart states that agree in half their digits.
    return centre, scale, level, is_usable & (scale > la.epsilon(mean) ** 0.5 * jnp.abs(centre))


@dataclasses.dataclass(frozen=True)
class ShortFirst:
    """A `Line` that takes the short rule, and `otherwise` only at a step where that is in doubt.

    The short rule has a few Gauss-Hermite nodes, for a posterior that is nearly Gaussian. Two of
    Halley's steps give a centre x̂ and a scale s. In z = (x - x̂) / s the posterior is the standard
    normal density times a ratio r(z), with Hermite coefficients c_k = E[r(z) He_k(z)] / √k!. Then

        Z ∝ c₀,    and under the posterior    E[z] = c₁ / c₀,    E[z²] = 1 + √2 c₂ / c₀.

    The two highest coefficients that the nodes can see say whether there were enough. So few nodes
    would miss a distant second peak, so the log density must be concave. Each step decides for
    itself, so no result depends on later rows.

    Attributes:
        otherwise: The rule that takes over.
        unrolls: Whether the nodes are written out one by one. That leaves the vector units to a
            batch or to blocks, which run 1.6 times as fast, but it takes longer to compile.
    """

    otherwise: Line
    unrolls: bool

    @property
    def tolerance(self) -> float:
        return self.otherwise.tolerance

    def __call__(
        self,
        log_likelihood: Any,
        mean: Float[Array, ""],
        variance: Float[Array, ""],
        is_concave: bool,
    ) -> Tilted:
        given = log_likelihood, mean, variance
        centre, scale, level, is_usable = solved(_place_short(*lax.stop_gradient(given)))
        # A rule that goes unused may overflow, and must then pass on no derivative.
        own, prior_mean, prior_variance = jax.tree.map(functools.partial(gate, is_usable), given)
        (nodes, rows), precision = _short_rule(), 1 / prior_variance

        def ratio(z: Any) -> Array:
            x = centre + scale * z
            return jnp.exp(
                own(x[None]) - precision * (x - prior_mean) ** 2 / 2 + (z * z / 2 - level)
            )

        if self.unrolls:
            ratios: Any = list(map(ratio, nodes))
            sums = [sum(map(operator.mul, row, ratios)) for row in rows]
        else:
            ratios = jax.vmap(ratio)(jnp.asarray(nodes, mean.dtype))
            sums = [la.dot(jnp.asarray(row, mean.dtype), ratios) for row in rows]
        mass, first, second, *highest = sums
        shift, square = first / mass, 1 + 2**0.5 * second / mass
        short = Tilted(
            level + log(mass * scale * jnp.sqrt(precision)),
            (centre + scale * shift - prior_mean) * precision,
            scale**2 * (square - shift**2) * precision,
            jnp.zeros_like(mean),
            jnp.int32(2),
        )
        doubt = sum(map(jnp.abs, highest)) / (mass * _DOUBT)
        share = solved(share_of_finer(jnp.where(is_usable, doubt, jnp.inf)))

        def blended() -> Tilted:
            long = self.otherwise(*given, is_concave)
            return Tilted(*blend(share, short[:3], long[:3]), *long[3:])

        return la.rarely(share > 0, blended, short, is_cheap=True)
