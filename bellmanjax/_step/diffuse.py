"""The exact diffuse start: which directions a step pins down, and how it treats them.

`Normal` pins them in closed form. Another density gets a prior far wider than itself, centred on
its own maximiser. Without a maximiser there is no limit, and the direction gets a wide start.
None of this depends on the filter, so it is worked out before that runs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._model.density import Density
from bellmanjax._model.signal import Signal
from bellmanjax._numerics import flat
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.flat import Unknown
from bellmanjax._numerics.moments import DiffuseGain
from bellmanjax._step.objective import MaskedObservation, build_objective, search_maximiser
from bellmanjax._step.state import DiffusePart
from bellmanjax.families._base import Family

# Wide for a log or a logit. Much wider, and a first count of zero would drag its state far down.
WIDE = 100.0
_BISECTIONS = 140


class FlatPath(NamedTuple):
    """For a smoother: the state is flat along `before @ u` before a step and `after @ v` after it.

    `u` is `mixing @ v`, plus `gain` times the signal's shift, plus `spread` times the wide starts.
    """

    before: Float[Array, "m m"]
    after: Float[Array, "m m"]
    mixing: Float[Array, "m m"]
    gain: Float[Array, "m p"]
    spread: Float[Array, "m p"]
    rows: Float[Array, "p m"]


class DiffuseStep(NamedTuple):
    """What a step does to the flat directions. Its p rows are the signal's; for `Normal`, y's."""

    # K∞.
    gain: Float[Array, "m p"]
    # The prior of each row that pins a direction down exactly. The others' variance is zero.
    target: Float[Array, " p"]
    variance: Float[Array, " p"]
    # A root of the variance that the wide starts add.
    spread: Float[Array, "m p"]
    is_diffuse: Bool[Array, "*p"]
    unknown_y: Bool[Array, "*p"]
    predicted: Unknown
    filtered: Unknown
    flat: FlatPath | None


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


def _limits(
    density: Density, observation: MaskedObservation, near: Array
) -> tuple[Array, Array, Array]:
    """For each element of the signal, a centre and a variance that is zero if it has no limit.

    Also whether a wide start would suit the density's scale.
    """
    start = near.reshape(-1)
    objective = build_objective(density, lambda s: s.reshape(near.shape), start, observation)
    slopes = jax.grad(objective)
    is_separable = objective.separable or density._is_elementwise
    peak = _bisect(slopes, start)
    peak = peak if is_separable else search_maximiser(objective, start, otherwise=peak)
    _, slope, curvature = objective.expand(peak)
    # At a kink the slope gives the scale.
    information = jnp.maximum(la.diagonal(la.densify(curvature)), slope**2)
    width = lax.rsqrt(information)
    moves = la.densify(width / 2)
    points = peak[None] - moves, peak[None] + moves, jnp.zeros_like(moves)
    around = jax.vmap(slopes)(jnp.concatenate(points))
    below, above, at_zero = jax.vmap(la.diagonal)(around.reshape(3, len(peak), -1))
    has_limit = (below * width > 0.1) & (above * width < -0.1)
    # This wide, the prior biases a result as little as rounding does: by half the digits.
    variance = jnp.where(has_limit, la.epsilon(peak) ** -0.5 / information, 0)
    suits = (abs(at_zero) > 1e-4) & (abs(at_zero) < 1e5)
    if not is_separable:
        # Elements that each have a limit may still have none together.
        both = has_limit[:, None] & has_limit[None] & ~jnp.eye(len(peak), dtype=bool)
        shares = jnp.where(both, curvature * la.outer(width, width), la.identity(peak))
        is_whole = (
            la.diagonal(la.cholesky(shares, jnp.ones_like(peak), 0.0)[0]) > la.epsilon(peak) ** 0.25
        )
        suits, variance = suits & is_whole, jnp.where(is_whole, variance, 0)
    return jnp.where(has_limit, peak, 0), variance, suits


def _in_units_of_y(
    density: Density, y: Array, centre: Array, variance: Array, suits: Array
) -> tuple[Array, Array, Array]:
    """Any wide start suits a family, because one whose signal has y's units lends it those."""
    if not isinstance(density, Family):
        return centre, variance, suits
    if (own := density._maximiser(y)) is not None and own.size == centre.size:
        centre = jnp.where(variance > 0, centre, own.reshape(-1))
        variance = jnp.where(variance > 0, variance, WIDE * density._unit_variance(own).reshape(-1))
    return centre, variance, jnp.ones_like(suits)


def _in_own_units(part: DiffusePart, rows: Float[Array, "p m"]) -> tuple[Array, Array]:
    """Factors for the columns that are seen for the first time, and all the units.

    With them no regressor's units matter.
    """
    loadings = jnp.max(jnp.abs(rows), axis=0)
    largest = jnp.max(jnp.where(part.basis != 0, loadings[:, None], 0), axis=0)
    is_new = (part.units == 0) & (largest > 0)
    factors = 1 / jnp.where(is_new, largest, 1)
    return factors, jnp.where(is_new, factors, part.units)


def diffuse_step(
    obs: Signal,
    T: Float[Array, "m m"],
    part: DiffusePart,
    observation: MaskedObservation,
    near: Float[Array, "*m"],
    floor: Float[Array, " m"],
    is_kalman: bool,
) -> tuple[DiffusePart, DiffuseStep]:
    """A search may start `near` a state. Loadings below their state's `floor` count as zero."""
    rows, size, (y, observed) = obs._linear_form(near.shape)[1], near.size, observation
    if is_kalman and len(rows) == 1:
        rows = jnp.broadcast_to(rows, (y.size, size))
    rows = jnp.where(jnp.abs(rows) > floor[None], rows, 0)
    count, eye = len(rows), la.identity(T)
    no, zeros = jnp.zeros(count, bool), jnp.zeros(count, y.dtype)
    # Frozen out here, so that JAX has no need to differentiate the branch.
    frozen, signal = lax.stop_gradient((obs.obs, obs._signal(near)))

    def pinning() -> tuple[DiffusePart, DiffuseStep]:
        sees = (
            np.eye(count, dtype=bool) if is_kalman and count == y.size else frozen._sees(y, signal)
        )
        seen = jnp.any(sees & observed.reshape(-1, 1), axis=0)

        def of_y(flags: Array) -> Array:
            """An observation pins as a whole, unless each element has a row of its own."""
            is_by_element = jnp.all(sees.sum(axis=0) <= 1) & jnp.all(sees.sum(axis=1) <= 1)
            own = jnp.any(sees & flags[None], axis=1)
            return jnp.where(is_by_element, own, jnp.any(flags)).reshape(y.shape)

        moved, views = flat.carried(T, part.basis), jnp.where(seen[:, None], rows, 0)
        factors, units = _in_own_units(part._replace(basis=moved), views)
        target, variance, suits = zeros, zeros + 1, ~no
        if not is_kalman:
            target, variance, suits = _limits(frozen, observation, signal)
            target, variance, suits = _in_units_of_y(obs.obs, y, target, variance, suits)
        # The identity rides along, and records how the columns are mixed.
        scaled = jnp.concatenate([moved, eye]) * factors[None]
        basis, gain, directions, stds = flat.diffuse_update(scaled, views, variance > 0)
        exact, wide = (stds > 0) & (variance > 0), (stds > 0) & ~(variance > 0)
        # A loading far above the first that its state had must not make the start too wide.
        spread = directions * jnp.where(wide, WIDE**0.5 * size / jnp.maximum(stds, size), 0)[None]
        left, misfits = basis[:size], part.misfits | jnp.any(wide & ~suits)
        predicted = Unknown.of(scaled[:size], rows)
        return DiffusePart(left, units, jnp.any(left != 0), misfits), DiffuseStep(
            gain[:size],
            target,
            jnp.where(exact, variance, 0),
            spread[:size],
            of_y(stds > 0) & observed,
            of_y(predicted.signal),
            predicted,
            Unknown.of(left, rows),
            FlatPath(part.basis, left, basis[size:], gain[size:], spread[size:], rows),
        )

    nothing, known = jnp.zeros((size, count), y.dtype), Unknown(jnp.zeros(size, bool), no)
    path, none = (
        FlatPath(part.basis, part.basis, eye, nothing, nothing, rows),
        jnp.zeros_like(observed),
    )
    blank = DiffuseStep(nothing, zeros, zeros, nothing, none, none, known, known, path)
    return la.rarely(part.is_left, pinning, (part, blank))


def backward_gain(T: Float[Array, "m m"], basis: Float[Array, "m m"]) -> DiffuseGain:
    """A state pins down whatever is flat in the one before it."""

    def pinning() -> DiffuseGain:
        found = flat.diffuse_update(basis, flat.carried(T, la.identity(T)), jnp.ones(len(T), bool))
        return DiffuseGain.of(found.gain, T, found.stds > 0)

    return la.rarely(jnp.any(basis != 0), pinning, DiffuseGain(jnp.zeros_like(T), la.identity(T)))
