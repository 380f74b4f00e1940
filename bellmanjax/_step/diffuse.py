"""The exact diffuse start: which diffuse directions each step resolves, and with what gain.

The state is a Gaussian plus `basis @ u`, where `u` has a flat prior, so that P∞ = basis basis'. An
observed row z of the signal is diffuse if F∞ = z P∞ z' > 0. It resolves one direction, with the
gain K∞ = P∞ z' / F∞, and P∞ becomes P∞ - K∞ F∞ K∞'. How the row is updated depends on its density:

- `Normal` takes the limit of an infinite variance in closed form.
- Another density gets a prior far wider than itself, centred on its own maximiser.
- Without a maximiser, as for a count of zero, there is no limit. The direction then gets a "wide
  start": a large but finite variance, which `WIDE` sets.

None of this depends on the filtered moments, so it is worked out before the filter runs.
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
    """What a step does to the diffuse part. Its p rows are the signal's; for `Normal`, y's."""

    # The diffuse gain K∞.
    gain: Float[Array, "m p"]
    # The prior mean and variance of each row that is resolved exactly. The others have zero.
    target: Float[Array, " p"]
    variance: Float[Array, " p"]
    # A root of the variance that the wide starts add.
    spread: Float[Array, "m p"]
    # Which elements of y are diffuse observations, and which have an infinite predicted variance.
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


def _own_maximiser(density: Density, y: Array, like: Array) -> Array | None:
    """A family's maximiser, if it has a closed form for each element of the signal."""
    own = density._maximiser(y) if isinstance(density, Family) else None
    return None if own is None or own.size != like.size else own.reshape(-1).astype(like.dtype)


def _limits(
    density: Density, observation: MaskedObservation, near: Array
) -> tuple[Array, Array, Array]:
    """The centre and variance of each signal element's prior, and whether a wide start suits it.

    The variance is zero where the density has no maximiser, and so no diffuse limit.
    """
    start = near.reshape(-1)
    objective = build_objective(density, lambda s: s.reshape(near.shape), start, observation)
    slopes = jax.grad(objective)
    is_separable = objective.separable or density._is_elementwise
    # Outside a bounded support, no slope would lead a search to the mode.
    if (mode := _own_maximiser(density, observation.y, start)) is None:
        mode = _bisect(slopes, start)
        mode = mode if is_separable else search_maximiser(objective, start, otherwise=mode)
    _, slope, curvature = objective.expand(mode)
    # At a kink the slope gives the scale.
    information = jnp.maximum(la.diagonal(la.densify(curvature)), slope**2)
    width = lax.rsqrt(information)
    moves = la.densify(width / 2)
    points = mode[None] - moves, mode[None] + moves, jnp.zeros_like(moves)
    around = jax.vmap(slopes)(jnp.concatenate(points))
    below, above, at_zero = jax.vmap(la.diagonal)(around.reshape(3, len(mode), -1))
    # At a true maximiser the slope points inwards, half a standard deviation to either side.
    has_limit = (below * width > 0.1) & (above * width < -0.1)
    # This width balances the prior's bias against rounding, so that each costs half the digits.
    variance = jnp.where(has_limit, la.epsilon(mode) ** -0.5 / information, 0)
    suits = (abs(at_zero) > 1e-4) & (abs(at_zero) < 1e5)
    if not is_separable:
        # Elements that each have a limit may still have none together.
        both = has_limit[:, None] & has_limit[None] & ~jnp.eye(len(mode), dtype=bool)
        shares = jnp.where(both, curvature * la.outer(width, width), la.identity(mode))
        is_whole = (
            la.diagonal(la.cholesky(shares, jnp.ones_like(mode), 0.0)[0]) > la.epsilon(mode) ** 0.25
        )
        suits, variance = suits & is_whole, jnp.where(is_whole, variance, 0)
    return jnp.where(has_limit, mode, 0), variance, suits


def _in_units_of_y(
    density: Density, y: Array, centre: Array, variance: Array, suits: Array
) -> tuple[Array, Array, Array]:
    """Adjust the results of `_limits` for a `Family`, which a wide start always suits.

    If it has a maximiser in closed form, its wide start is centred there and scaled to the density.
    """
    if not isinstance(density, Family):
        return centre, variance, suits
    if (own := _own_maximiser(density, y, centre)) is not None:
        unit = density._unit_variance(own.reshape(y.shape)).reshape(-1)
        centre, variance = (
            jnp.where(variance > 0, centre, own),
            jnp.where(variance > 0, variance, WIDE * unit),
        )
    return centre, variance, jnp.ones_like(suits)


def _in_own_units(part: DiffusePart, rows: Float[Array, "p m"]) -> tuple[Array, Array]:
    """The factor to rescale each column of the basis by, and the updated `units`.

    A column is scaled when first seen, to a largest loading of 1, so no regressor's units matter.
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
    """What is still diffuse after one step, and what that step does.

    `near` is a state from which a search may start. Loadings below `floor` count as zero.
    """
    rows, size, (y, observed) = obs._linear_form(near.shape)[1], near.size, observation
    if is_kalman and len(rows) == 1:
        rows = jnp.broadcast_to(rows, (y.size, size))
    rows = jnp.where(jnp.abs(rows) > floor[None], rows, 0)
    count, eye = len(rows), la.identity(T)
    no, zeros = jnp.zeros(count, bool), jnp.zeros(count, y.dtype)
    # Gradients are stopped outside the branch, so that JAX need not differentiate it.
    frozen, signal = lax.stop_gradient((obs.obs, obs._signal(near)))

    def resolve() -> tuple[DiffusePart, DiffuseStep]:
        sees = (
            np.eye(count, dtype=bool) if is_kalman and count == y.size else frozen._sees(y, signal)
        )
        seen = jnp.any(sees & observed.reshape(-1, 1), axis=0)

        def of_y(flags: Array) -> Array:
            """Flags for y from those of the rows: by element if the two pair up, else for all y."""
            is_by_element = jnp.all(sees.sum(axis=0) <= 1) & jnp.all(sees.sum(axis=1) <= 1)
            own = jnp.any(sees & flags[None], axis=1)
            return jnp.where(is_by_element, own, jnp.any(flags)).reshape(y.shape)

        moved, views = flat.carried(T, part.basis), jnp.where(seen[:, None], rows, 0)
        factors, units = _in_own_units(part._replace(basis=moved), views)
        target, variance, suits = zeros, zeros + 1, ~no
        if not is_kalman:
            target, variance, suits = _limits(frozen, observation, signal)
            target, variance, suits = _in_units_of_y(obs.obs, y, target, variance, suits)
        # An identity stacked under the basis records how the update mixes its columns.
        scaled = jnp.concatenate([moved, eye]) * factors[None]
        basis, gain, directions, stds = flat.diffuse_update(scaled, views, variance > 0)
        exact, wide = (stds > 0) & (variance > 0), (stds > 0) & ~(variance > 0)
        # Unless capped, a loading far above its column's first would make the start too wide.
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
    path = FlatPath(part.basis, part.basis, eye, nothing, nothing, rows)
    none = jnp.zeros_like(observed)
    blank = DiffuseStep(nothing, zeros, zeros, nothing, none, none, known, known, path)
    # Under `vmap`, `lax.cond` would run the slow branch at every step, and `rarely` does not.
    return la.rarely(part.is_left, resolve, (part, blank))


def backward_gain(T: Float[Array, "m m"], basis: Float[Array, "m m"]) -> DiffuseGain:
    """K∞ for the regression of a state, diffuse along `basis`, on the next state."""

    def resolve() -> DiffuseGain:
        found = flat.diffuse_update(basis, flat.carried(T, la.identity(T)), jnp.ones(len(T), bool))
        return DiffuseGain.of(found.gain, T, found.stds > 0)

    return la.rarely(jnp.any(basis != 0), resolve, DiffuseGain(jnp.zeros_like(T), la.identity(T)))
