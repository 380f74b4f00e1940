"""The exact diffuse start: which directions a step pins down, and how it treats them.

`Normal` pins them in closed form. Another density gets a prior far wider than itself, centred on
its own maximiser. Without a maximiser there is no limit, and the direction gets a wide start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._model.callback import replaced
from bellmanjax._model.density import Density
from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics import vague as flat
from bellmanjax._numerics.moments import LOG_TWO_PI, Moments, Pins, from_root, regress, with_width
from bellmanjax._step.method import EXACT
from bellmanjax._step.objective import Evidence, build_objective
from bellmanjax._step.outcome import Unknown, Update
from bellmanjax._step.peak import search_maximiser
from bellmanjax._step.state import Vague
from bellmanjax._step.status import Status
from bellmanjax.families._base import Family

# Wide for a log or a logit. Much wider, and a first count of zero would drag its state far down.
WIDE = 100.0
_BISECTIONS = 140


class Sight(NamedTuple):
    """What a step sees of the flat directions. Its rows are the signal's; for `Normal`, y's."""

    before: Vague
    after: Vague
    exact: Pins
    target: Float[Array, " p"]
    variance: Float[Array, " p"]
    # A root of the variance that the wide starts add.
    spread: Float[Array, "m p"]
    # The log of the density that those variances give the flat directions.
    log_height: Float[Array, ""]
    pins_y: Bool[Array, "*p"]
    unknown: Unknown


def _bisect(slopes: Callable[[Array], Array], start: Array) -> Array:
    """Where each element's slope changes sign. Steps double until they pass it, and then halve."""

    def advance(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, step, has_passed = state
        slope = slopes(x + step)
        first = jnp.where(slope < 0, -jnp.ones_like(x), 1)
        passes = ~(slope * step >= 0)
        has_passed = (turn > 0) & (has_passed | passes)
        following = jnp.where(turn > 0, jnp.where(has_passed, step / 2, 2 * step), first)
        return jnp.where(passes, x, x + step), following, has_passed

    return lax.fori_loop(0, _BISECTIONS, advance, (start, 0 * start, start > jnp.inf))[0]


def _limits(density: Density, evidence: Evidence, near: Array) -> tuple[Array, Array, Array]:
    """For each element of the signal, a centre and a variance that is zero if it has no limit.

    Also whether a wide start would suit the density's scale.
    """
    start = near.reshape(-1)
    objective = build_objective(density, lambda s: s.reshape(near.shape), start, evidence, EXACT)
    objective, start = lax.stop_gradient((objective, start))
    slopes = jax.grad(objective)
    is_separable = objective.separable or density._is_elementwise
    peak = _bisect(slopes, start) if is_separable else search_maximiser(objective, start)
    _, slope, curvature = objective.expand(peak)
    # At a kink the slope gives the scale.
    information = jnp.maximum(la.diagonal(la.densify(curvature)), slope**2)
    width = lax.rsqrt(information)
    moves = la.densify(width / 2)
    around = jax.vmap(slopes)(jnp.concatenate([peak[None] - moves, peak[None] + moves, 0 * moves]))
    below, above, at_zero = jax.vmap(la.diagonal)(around.reshape(3, len(peak), -1))
    has_limit = (below * width > 0.1) & (above * width < -0.1)
    variance = jnp.where(has_limit, la.epsilon(peak) ** -0.5 / information, 0)
    centre, suits = jnp.where(has_limit, peak, 0), (abs(at_zero) > 1e-4) & (abs(at_zero) < 1e5)
    if not isinstance(density, Family):
        return centre, variance, suits
    if (own := density._maximiser(evidence.y)) is not None and own.size == peak.size:
        # The signal has the units of y, so a wide start takes them too.
        centre = jnp.where(has_limit, centre, own.reshape(-1))
        variance = jnp.where(has_limit, variance, WIDE * density._unit_variance(own).reshape(-1))
    return centre, variance, jnp.ones_like(suits)


def _in_own_units(vague: Vague, rows: Float[Array, "p m"]) -> Vague:
    """Scale the columns that are seen for the first time, so that no regressor's units matter."""
    loadings = jnp.max(jnp.abs(rows), axis=0)
    largest = jnp.max(jnp.where(vague.now != 0, loadings[:, None], 0), axis=0)
    is_new = (vague.units == 0) & (largest > 0)
    factors = 1 / jnp.where(is_new, largest, 1)
    return vague._replace(
        basis=vague.basis * factors[None], units=jnp.where(is_new, factors, vague.units)
    )


def look(
    obs: Signal,
    trans: Linear,
    vague: Vague,
    evidence: Evidence,
    mean: Float[Array, "*m"],
    floor: Float[Array, " m"],
    is_kalman: bool,
) -> Sight:
    """`mean` is where a search may start. Loadings below their state's `floor` count as zero."""
    rows, size, (y, observed) = obs._linear_form(mean.shape)[1], mean.size, evidence
    if is_kalman and len(rows) == 1:
        rows = jnp.broadcast_to(rows, (y.size, size))
    rows = jnp.where(jnp.abs(rows) > floor[None], rows, 0)
    count, is_by_element = len(rows), len(rows) == y.size
    seen = observed.reshape(-1) if is_by_element else jnp.full(count, jnp.any(observed))
    no, zeros = jnp.zeros(count, bool), jnp.zeros(count, y.dtype)

    def of_y(flags: Array) -> Array:
        return flags.reshape(y.shape) if is_by_element else jnp.full(y.shape, jnp.any(flags))

    def pinning() -> Sight:
        moved = flat.carried(trans._system(size)[0], vague.now)
        state = vague._replace(basis=jnp.concatenate([moved, vague.origins]))
        views = jnp.where(seen[:, None], rows, 0)
        state = _in_own_units(state, views)
        target, variance, suits = zeros, zeros + 1, ~no
        if not is_kalman:
            target, variance, suits = _limits(obs.obs, evidence, obs._signal(mean))
        basis, gain, directions, heights = flat.pin(state.basis, views, variance > 0)
        exact, wide = (heights > 0) & (variance > 0), (heights > 0) & ~(variance > 0)
        # A loading far above the first that its state had must not make the start too wide.
        widths = jnp.where(wide, WIDE**0.5 * size / jnp.maximum(heights, size), 0)
        spread, spent = directions * widths[None], state.spent
        if spent.size:
            pinned = jnp.where(exact[None], directions[size:], 0)
            spent = spent + jnp.stack([la.gram(pinned), la.gram(spread[size:])])
        ratios = jnp.where(exact, heights, 1) ** 2 / jnp.where(exact, variance, 1)
        log_height = jnp.sum(jnp.where(exact, jnp.log(ratios) - LOG_TWO_PI, 0)) / 2
        misfits = state.misfits | jnp.any(wide & ~suits)
        after = Vague(basis, state.units, spent, jnp.any(basis[:size] != 0), misfits)
        unbounded = jax.vmap(flat.sees, (0, None))(rows, state.now)
        unknown = Unknown(flat.reaches(moved), flat.reaches(after.now), of_y(unbounded))
        variance, pins_y = jnp.where(exact, variance, 0), of_y(heights > 0) & observed
        pins = Pins(gain, exact)
        return Sight(
            vague, after, pins, target, variance, spread[:size], log_height, pins_y, unknown
        )

    nothing, known = jnp.zeros((size, count), y.dtype), jnp.zeros(size, bool)
    unknown = Unknown(known, known, of_y(no))
    blank = Sight(
        vague, vague, Pins(nothing, no), zeros, zeros, nothing, zeros[0], of_y(no), unknown
    )
    found = la.rarely(vague.is_left, lambda: jax.checkpoint(pinning)()[1:], blank[1:])
    return Sight(vague, *found)


def backward_pins(matrix: Float[Array, "m m"], vague: Vague) -> Pins:
    """A state pins down whatever is flat in the one before it."""

    def pinning() -> Pins:
        found = flat.pin(vague.now, flat.carried(matrix, la.identity(matrix)), ~blank.rows)
        return Pins(found.gain, found.heights > 0)

    blank = Pins(jnp.zeros_like(matrix), jnp.zeros(len(matrix), bool))
    return la.rarely(vague.is_left, pinning, blank)


def on_signal(loadings: Float[Array, "p m"], sight: Sight) -> Sight:
    """The same sight, for a state that is the signal itself."""
    moves = la.matmul(loadings, sight.exact.gain)
    return sight._replace(exact=sight.exact._replace(gain=moves), spread=0 * moves)


def through_signal(
    of_signal: Callable[..., tuple[Update, Any]],
    obs: Signal,
    predicted: Moments,
    shape: tuple[int, ...],
    sight: Sight,
) -> tuple[Update, Any]:
    """Widen and update the signal alone. In the state's covariance that would cost 8 digits."""

    def with_wide_starts() -> Moments:
        root = jnp.concatenate([predicted.root, lax.stop_gradient(sight.spread)], axis=1)
        cov = predicted.cov + la.gram(sight.spread)
        return with_width(Moments(predicted.mean, cov, root), predicted.root.shape[1])

    state = la.rarely(jnp.any(sight.spread != 0), with_wide_starts, predicted)
    offset, loadings = obs._linear_form(shape)
    own, seen = replaced(obs, Z=None, d=jnp.zeros((), offset.dtype)), on_signal(loadings, sight)
    mean = offset.reshape(-1) + la.matvec(loadings, state.mean)
    root = la.triangularize(la.matmul(lax.stop_gradient(loadings), state.root)).lower
    prior = from_root(mean, root, la.sandwich(loadings, state.cov))
    (new, *rest), omitted = of_signal(own, prior, offset.shape, seen)
    regression = regress(state, loadings, pins=sight.exact)
    gain = regression.gain
    root = jnp.concatenate([regression.residual_root, la.matmul(gain, new.root)], axis=1)
    formula = regression.residual_cov + la.sandwich(gain, new.cov)
    filtered = from_root(state.mean + la.matvec(gain, new.mean - mean), root, formula)
    return (filtered, *rest), omitted  # type: ignore[return-value]


def _widened(obs: Signal, predicted: Moments, shape: tuple[int, ...], sight: Sight) -> Moments:
    (offset, loadings), gain = obs._linear_form(shape), sight.exact.gain
    wide = jnp.concatenate([predicted.root, sight.spread], axis=1)
    kept = la.identity(gain) - la.matmul(gain, loadings)
    rows = [la.matmul(kept, wide), gain * jnp.sqrt(lax.stop_gradient(sight.variance))[None]]
    root = la.triangularize(lax.stop_gradient(jnp.concatenate(rows, axis=1))).lower
    formula = la.sandwich(kept, predicted.cov + la.gram(sight.spread))
    formula += la.matmul(gain * sight.variance[None], gain.T)
    mean = la.matvec(kept, predicted.mean) + la.matvec(gain, sight.target - offset.reshape(-1))
    return from_root(mean, root, formula)


def update(
    by_method: Callable[[Moments, Evidence], Update],
    obs: Signal,
    predicted: Moments,
    evidence: Evidence,
    shape: tuple[int, ...],
    sight: Sight,
) -> tuple[Update, Float[Array, ""]]:
    """The update by any density, and the part of its term that the pinning elements make up."""
    pins = jnp.any(sight.pins_y)
    prior = la.rarely(pins, lambda: _widened(obs, predicted, shape, sight), predicted)
    filtered, term, status, iterations = by_method(prior, evidence)
    omitted = jnp.where(pins, term, 0)

    def of_pins_alone() -> Array:
        _, own, verdict, _ = by_method(prior, Evidence(evidence.y, sight.pins_y))
        return jnp.where(verdict == jnp.int8(Status.PARTLY_MISSING), term, own)

    if len(sight.target) == evidence.y.size > 1:
        is_mixed = pins & jnp.any(evidence.observed & ~sight.pins_y)
        omitted = la.rarely(is_mixed, of_pins_alone, omitted)
    return (filtered, term - omitted, status, iterations), omitted - sight.log_height
