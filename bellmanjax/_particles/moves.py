"""Any transition as a function of a standardised shock, which is the form that particles take.

    a = next(μ(a_prev) + L(a_prev) z, a_prev),        z has the density f(z | a_prev).

A singular, degenerate or constant state is then no special case. If the model's own shock is
Gaussian, μ and L L' are its moments and f is the standard normal density. Otherwise μ and L are
only a rough centre and scale, and f follows from the user's log density by a change of variables.
That log density may lack its constant term, so its integral is taken too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._model.linearity import is_affine_in_shock
from bellmanjax._model.nonlinear import ShockDriven
from bellmanjax._model.shocks import period_of
from bellmanjax._model.transition import Degenerate, General, Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import LOG_TWO_PI, Marginal, from_cov, sampling_root
from bellmanjax._numerics.quadrature import adaptive_nodes, log_densities_at, normalised
from bellmanjax._step.outcome import Parts
from bellmanjax._step.reduction import as_signal
from bellmanjax._tracing.staging import Staged, stage, stage_density

# How many standard deviations from its mean `a_prev` is probed.
_REACH = 2.0


class ShockFit(NamedTuple):
    """What is known of one step's shock, if that is not Gaussian.

    Attributes:
        anchor: The `a_prev` at which the rest holds.
        place: The shock's median and the log of its scale, element by element.
        slopes: Their slopes in `a_prev`.
        log_constant: The log of the integral of the user's density.
        varies: Whether that integral changes with `a_prev`, so that each particle needs its own.
    """

    anchor: Float[Array, " m"]
    place: Float[Array, "2 k"]
    slopes: Float[Array, "2k m"]
    log_constant: Float[Array, ""]
    varies: Bool[Array, ""]

    def at(self, a_prev: Float[Array, " m"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """The centre and the scale."""
        shift, stretch = la.matvec(self.slopes, a_prev - self.anchor).reshape(2, -1)
        return self.place[0] + shift, jnp.exp(self.place[1] + jnp.clip(stretch, -2, 2))


def has_gaussian_shock(trans: Any) -> bool:
    return not isinstance(trans, General) or trans._is_gaussian


def is_affine(trans: Any) -> bool:
    """Whether the new state is an affine function of the shock."""
    return not isinstance(trans, Degenerate) or is_affine_in_shock(trans._advance)


def root_of(cov: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """A lower root that can be differentiated. A small one is cheap enough for every particle."""
    if len(cov) > la.SMALL:
        return sampling_root(from_cov(cov[0], cov)[0])
    return la.cholesky(cov, lax.stop_gradient(la.diagonal(cov)), 0.0)[0]


def standard_normal(z: Float[Array, " k"]) -> Float[Array, ""]:
    return -(la.dot(z, z) + len(z) * LOG_TWO_PI) / 2


def _density_of(parts: Parts, a_prev: Float[Array, " m"]) -> tuple[Staged, Callable[..., Array]]:
    """The user's log density of flat vectors, and where to look for its mass given `a_prev`."""
    trans, shape = parts.trans, parts.shape

    def near(a_prev: Array) -> Array:
        return trans._near(a_prev.reshape(shape)).reshape(-1)

    def log_density(z: Array, a_prev: Array) -> Array:
        return trans._density(z.reshape(trans._free_shape(shape)), a_prev.reshape(shape))

    examples = lax.stop_gradient((near(a_prev), a_prev))
    density = stage_density(log_density, *examples)
    period = period_of(lax.stop_gradient(density), *examples) if examples[0].size == 1 else None
    if period is None:
        return density, near

    def over_one_turn(z: Array, a_prev: Array) -> Array:
        """The density of an angle has an integral only over one period."""
        return jnp.where(jnp.abs(z - near(a_prev))[0] <= period / 2, density(z, a_prev), -jnp.inf)

    return stage(over_one_turn, *examples), near


@functools.cache
def _cauchy_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread points of the Cauchy law, which suit any tails, and their log weights."""
    from scipy.stats import qmc  # Slow to import, and rarely needed.

    count = 1024 if size == 1 else 4096
    cube = qmc.Sobol(size, scramble=False).random(count) + 0.5 / count
    points = np.tan(np.pi * (cube - 0.5))
    return points, np.log(np.pi * (1 + points**2)).sum(axis=1) - math.log(count)


def _log_constant(density: Staged, a_prev: Array, centre: Array, scale: Array) -> Float[Array, ""]:
    """The log of the density's integral. It is exactly 0 where the rule cannot tell it from 0."""
    points, log_weights = (jnp.asarray(x, centre.dtype) for x in _cauchy_rule(len(centre)))
    centre, scale = lax.stop_gradient((centre, scale))
    log_densities = log_densities_at(density, centre[None] + scale[None] * points, a_prev)[0]
    total = normalised(log_densities + log_weights)[1] + jnp.sum(jnp.log(scale))
    return jnp.where(jnp.abs(total) < _resolution(len(centre)), 0, total)


def _resolution(size: int) -> float:
    return 3e-3 * size**2


def _located(log_density: Callable[[Array], Array], near: Float[Array, " k"]) -> Array:
    """The median and the log scale along each axis, from the density's values alone."""

    def along_axis(place: Array, j: Array) -> tuple[Array, None]:
        own, centre = jnp.arange(len(near)) == j, place[0, j]
        unit = 1 + jnp.abs(centre)

        def log_f(x: Array) -> Array:
            return log_density(jnp.where(own, x, place[0]))

        ends = centre - 1e3 * unit, centre + 1e3 * unit
        points, log_weights = adaptive_nodes(log_f, centre, 1e-6 * unit, *ends)
        values = jnp.nan_to_num(
            jax.vmap(log_f)(points), nan=-np.inf, posinf=-np.inf, neginf=-np.inf
        )
        shares = normalised(values + log_weights)[0]
        levels = jnp.array([0.25, 0.5, 0.75], near.dtype)
        low, middle, high = jnp.interp(levels, jnp.cumsum(shares) - shares / 2, points)
        # The quartiles of the standard normal law lie 1.35 apart.
        found = jnp.stack([middle, jnp.log((high - low) / 1.35)])
        return jnp.where(own[None], found[:, None], place), None

    # Correlated elements find their joint centre only over several sweeps.
    axes = jnp.tile(jnp.arange(len(near)), 1 if len(near) == 1 else 3)
    return lax.scan(along_axis, jnp.stack([near, 0 * near]), axes)[0]


def fit_shock(parts: Parts, previous: Marginal) -> ShockFit:
    """Probe the shock at the mean of `a_prev`, and to either side of it along each axis."""
    anchor, size = previous[0], len(previous[0])
    density, near = _density_of(parts, anchor)
    frozen, reach = lax.stop_gradient(density), _REACH * jnp.sqrt(la.diagonal(previous[1]))

    def probe(a_prev: Array) -> tuple[Array, Array]:
        place = _located(lambda z: frozen(z, a_prev), near(a_prev))
        return place, _log_constant(frozen, a_prev, place[0], jnp.exp(place[1]))

    offsets = jnp.concatenate([0 * anchor[None], la.densify(reach), -la.densify(reach)])
    places, constants = lax.map(probe, anchor[None] + offsets)
    changes = (places[1:] - places[:1]).reshape(2, size, -1) / reach[None, :, None]
    # A probe outside the state's support says nothing.
    is_usable = jnp.isfinite(changes) & jnp.isfinite(constants[1:]).reshape(2, size, 1)
    changes = jnp.where(is_usable, changes, 0)
    slopes = (changes[0] - changes[1]) / jnp.maximum(is_usable.sum(axis=0, dtype=reach.dtype), 1)
    gaps = jnp.where(jnp.isfinite(constants), jnp.abs(constants - constants[0]), 0)
    place = jnp.where(
        jnp.isfinite(places[0]), places[0], jnp.stack([near(anchor), 0 * near(anchor)])
    )
    constant = _log_constant(density, anchor, place[0], jnp.exp(place[1]))
    is_known = jnp.isfinite(constant)
    varies = ~is_known | (jnp.max(gaps) > _resolution(place.shape[1]))
    return ShockFit(anchor, place, slopes.T, jnp.where(is_known, constant, 0), varies)


def with_derivative(parts: Parts, fit: ShockFit) -> ShockFit:
    """`fit`, with a `log_constant` that moves with the parameters unless it is zero."""
    density = _density_of(parts, fit.anchor)[0]

    def again() -> Array:
        return _log_constant(density, fit.anchor, fit.place[0], jnp.exp(fit.place[1]))

    return fit._replace(log_constant=la.rarely(fit.log_constant != 0, again, fit.log_constant))


class Move:
    """One step's transition. `anchor` is a plausible `a_prev`, and `fit` is from `fit_shock`.

    Under an exact diffuse start the shock has one more element for each row of the signal. As in
    the Gaussian filter, it gives a row that resolves a diffuse direction its very wide prior.
    """

    def __init__(self, parts: Parts, anchor: Float[Array, " m"], fit: ShockFit | None) -> None:
        parts = parts.suited_to(anchor, 0 * anchor)
        trans, shape = parts.trans, parts.shape
        self._parts, self._fit, self._root = parts, fit, None
        self._is_plain = not isinstance(trans, Degenerate)
        self._free = len(anchor) if self._is_plain else math.prod(trans.shape)
        self.size = self._free + (0 if parts.diffuse is None else len(parts.diffuse.target))
        if isinstance(trans, Linear):
            self._T, self._noise, _ = trans._system(len(anchor))
            self._root = sampling_root(self._noise)
        elif fit is not None:
            self._density = _density_of(parts, anchor)[0]
        elif trans._has_fixed_cov:
            self._root = root_of(self._moments(anchor)[1])
        if parts.diffuse is not None:
            self._signal = as_signal(parts.obs, parts.observation.y, shape)._signal

    def _moments(self, a_prev: Array) -> Marginal:
        trans, a_prev = self._parts.trans, a_prev.reshape(self._parts.shape)
        return trans._law(a_prev) if isinstance(trans, ShockDriven) else trans._gaussian(a_prev)[:2]

    def _law(self, a_prev: Array) -> tuple[Float[Array, " k"], Float[Array, "k *k"]]:
        """μ, and L or its diagonal."""
        if isinstance(self._parts.trans, Linear):
            return self._noise.mean + la.matvec(self._T, a_prev), self._root  # type: ignore[return-value]
        if self._fit is not None:
            return self._fit.at(a_prev)
        mean, cov = self._moments(a_prev)
        return mean, root_of(cov) if self._root is None else self._root

    def _with_diffuse(self, a: Array, z: Array) -> tuple[Array, Array]:
        """The state with this step's diffuse directions, and the shift of the rows that fix it."""
        diffuse = self._parts.diffuse
        assert diffuse is not None
        a = a + la.matvec(diffuse.spread, z)
        widths = jnp.sqrt(jnp.where(diffuse.variance > 0, diffuse.variance, 1))
        shift = diffuse.target + widths * z - self._signal(a.reshape(self._parts.shape)).reshape(-1)
        return a + la.matvec(diffuse.gain, shift), shift

    def given(self, a_prev: Float[Array, " m"]) -> Callable[[Array], Float[Array, " m"]]:
        """The new state as a function of z. What depends on `a_prev` alone is computed once."""
        (centre, root), (_, trans, _, shape, diffuse, _) = self._law(a_prev), self._parts

        def state(z: Array) -> Array:
            a = centre + la.multiply(root, z[: self._free])
            if not self._is_plain:
                a = trans._next(a.reshape(trans.shape), a_prev.reshape(shape)).reshape(-1)
            return a if diffuse is None else self._with_diffuse(a, z[self._free :])[0]

        return state

    def flat_part(self, z: Array, a_prev: Array) -> Float[Array, " m"]:
        """What the step adds to the coordinates u of `FlatPath`, which earlier states lack."""
        (centre, root), diffuse, own = self._law(a_prev), self._parts.diffuse, z[self._free :]
        assert diffuse is not None and diffuse.flat is not None
        shift = self._with_diffuse(centre + la.multiply(root, z[: self._free]), own)[1]
        return la.matvec(diffuse.flat.gain, shift) + la.matvec(diffuse.flat.spread, own)

    def log_density(self, z: Float[Array, " k"], a_prev: Float[Array, " m"]) -> Float[Array, ""]:
        """log f(z | a_prev)."""
        if (fit := self._fit) is None:
            return standard_normal(z)
        centre, scale = fit.at(a_prev)
        # Without the checkpoint, a gradient would store the nodes of this branch even if unused.
        own = jax.checkpoint(lambda: _log_constant(self._density, a_prev, centre, scale))
        log_constant = la.rarely(fit.varies, own, fit.log_constant)
        return self._density(centre + scale * z, a_prev) + jnp.sum(jnp.log(scale)) - log_constant

    @property
    def has_density(self) -> bool:
        """Whether the new state may have a density given the last, as `log_transition` needs."""
        return self._is_plain

    def log_transition(self, a: Float[Array, " m"], a_prev: Float[Array, " m"]) -> Float[Array, ""]:
        """The log density of `a`, up to a constant. It is NaN at a step that has none."""
        (centre, root), diffuse = self._law(a_prev), self._parts.diffuse
        root = la.densify(root)
        z, pivots = la.matvec(la.invert_lower(root), a - centre), la.diagonal(root)
        exists = jnp.all(pivots > 0)
        if diffuse is not None:
            exists &= jnp.all((diffuse.gain == 0) & (diffuse.spread == 0))
        return jnp.where(exists, self.log_density(z, a_prev) - jnp.sum(jnp.log(pivots)), jnp.nan)
