"""Whether a fit by an approximate likelihood is far from the exact estimates.

It looks for a point nearby where the matched-moments likelihood is clearly higher. That takes
values alone, so it compiles quickly.
"""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._data.series import Series
from bellmanjax._estimation.constraints import Layout
from bellmanjax._estimation.engine import HOST, STAGED, Engine
from bellmanjax._estimation.likelihood import Likelihood
from bellmanjax._filtering.forwards import run_forwards
from bellmanjax._filtering.smoother import smooth_backwards
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import General, Linear, TimeInvariant
from bellmanjax._numerics.derivatives import expand
from bellmanjax._step.method import HASTY_MOMENTS
from bellmanjax._step.step import pose
from bellmanjax._tracing.compiled import compiled

# Estimates three standard errors off forgo a log likelihood of 4.5.
_GAIN = 4.0
# The paper's filter forgoes up to this much per step where it works well. In a long series that
# small bias exceeds any number of standard errors, and is still no gross fault.
_GAIN_PER_STEP = 0.003
_MOST_COLUMNS = 8
_MOST_COVARIANCE_ENTRIES = 2 * 10**7
_MAX_LEAP = 3.0
_MAX_ROUNDS = 3


class Landing(NamedTuple):
    """Where the search ended, in unconstrained parameters. `loose` ones lie on a plateau."""

    first: Float[Array, " k"]
    point: Float[Array, " k"]
    cov: Float[Array, "k k"]
    bends: Float[Array, " k"]
    loose: Bool[Array, " k"]


def can_check(likelihood: Likelihood) -> bool:
    """Not where there is nothing better to hand, or where the check would rival the fit in cost."""
    model, has_hessian = likelihood.build.shapes, likelihood.size and not likelihood.is_large
    if likelihood.setup.method._matches or likelihood.is_exact or not has_hessian:
        return False
    if isinstance(model.trans, TimeInvariant) or likelihood.entries > _MOST_COVARIANCE_ENTRIES:
        return False
    most_states = 2 if isinstance(model.trans, General) else math.inf
    return model.size <= most_states and math.prod(model.y_shape) <= _MOST_COLUMNS


@compiled
def _measure(likelihood: Likelihood, free: Float[Array, " k"]) -> Float[Array, " 2"]:
    """The matched-moments likelihood, and how much of it the smoothed path takes back.

    A forward pass knows earlier observations only as Gaussians. Where later data move a state far
    from its filtered mean, the true density there can be much lower than that quadratic says.
    """

    def single(model: TracedModel, series: Series) -> Array:
        problem, is_linear = pose(model, series, HASTY_MOMENTS), isinstance(model.trans, Linear)
        run = run_forwards(problem, keep="kernels" if is_linear else "terms")
        if run.outcomes.kernel is None:
            return jnp.stack([run.log_likelihood, 0])
        (smoothed, _), _ = smooth_backwards(run.state._moments[:2], run.outcomes.kernel)

        def shortfall(row: Series, past: Array, filtered: Array, smoothed: Array) -> Array:
            obs, _, evidence = problem.parts(row, past)

            def along(share: Array) -> Array:
                state = (filtered + share[0] * (smoothed - filtered)).reshape(problem.shape)
                return obs.obs._log_likelihood(*evidence, obs._signal(state))[0].astype(share.dtype)

            one = jnp.ones(1, problem.dtype)
            return expand(along, 0 * one, True).at(one) - along(one)

        rows = (problem.series, problem.pasts(), run.outcomes.filtered.mean, smoothed)
        shortfalls = jax.vmap(shortfall)(*rows)
        return jnp.stack(
            [run.log_likelihood, jnp.sum(jnp.where(jnp.isfinite(shortfalls), shortfalls, 0))]
        )

    total, taken_back = jnp.sum(likelihood.over_series(single, free).reshape(-1, 2), axis=0)
    return jnp.stack([total + likelihood.log_prior(free), taken_back]).astype(free.dtype)


class _Climb(NamedTuple):
    point: Float[Array, " k"]
    gain: Float[Array, ""]
    forgets: Bool[Array, ""]
    rounds: Array
    going: Bool[Array, ""]


def _climbs_far(
    likelihood: Likelihood, landing: Landing, count: Array, *, engine: Engine = STAGED
) -> Bool[Array, ""]:
    xp, (first, point, cov, bends, loose) = engine.arrays, landing
    has_edges, size = Layout(likelihood.starts).has_edges, len(point)
    gross = xp.maximum(_GAIN, _GAIN_PER_STEP * count.astype(point.dtype))
    bends = xp.where(bends > 0, bends, 1)
    widths = xp.minimum(0.02 / xp.sqrt(bends), xp.where(has_edges, 0.1, xp.inf).astype(point.dtype))

    def measure(points: Array, wanted: Array) -> Array:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            found, left = state
            own = xp.arange(len(points)) == xp.argmax(left)
            new = xp.asarray(_measure(likelihood, engine.unfused(points[xp.argmax(left)])))
            return xp.where(own[None, :], new[:, None], found), left & ~own

        blank = xp.full((2, len(points)), xp.nan, points.dtype)
        return engine.loop(lambda state: state[1].any(), step, (blank, wanted))[0]

    def climb(state: _Climb) -> _Climb:
        here, is_first = state.point, state.rounds == 0
        nearby = here[None] + xp.concatenate([0 * here[None], xp.diag(widths)])
        around, taken_back = measure(nearby, xp.ones(size + 1, bool))
        slope = xp.nan_to_num((around[1:] - around[0]) / widths + bends * widths / 2)
        needed, trials, wanted = gross - state.gain, [], []
        # The fit's own curvature may be far too flat, so it gives directions but no lengths. A
        # parabola that gains enough anywhere does so where its tangent has gained twice as much.
        for way in (cov @ slope, slope / bends):
            for share in (2.2, 0.7):
                step = way * share * needed / xp.maximum(slope @ way, needed)
                leap = xp.where(has_edges, xp.abs(step), 0).max()
                trials.append(here + step / xp.maximum(leap / _MAX_LEAP, 1))
                wanted.append(slope @ way > needed)
        # No slope leads off a plateau, so look back to the start, and at the middle of the scale.
        trials += [xp.where(loose, there, here) for there in (first, (first + here) / 2, 0 * here)]
        wanted += [loose.any() & is_first] * 3
        gains = measure(xp.stack(trials), xp.stack(wanted))[0] - around[0]
        gains = xp.where(gains > 0, gains, 0)
        forgets = state.forgets | (is_first & (taken_back[0] > 8 + 0.05 * count))
        going = (gains.max() > 1) & (gains.max() <= needed) & (state.rounds < _MAX_ROUNDS - 1)
        return _Climb(
            xp.stack(trials)[xp.argmax(gains)],
            state.gain + gains.max(),
            forgets,
            state.rounds + 1,
            going,
        )

    start = _Climb(point, 0 * gross, xp.asarray(False), engine.count(), xp.asarray(True))
    last = engine.loop(lambda state: state.going, climb, start)
    return (last.gain > gross) | (last.forgets & (likelihood.setup.likelihood == "filter"))


_climbs_far_staged = compiled(_climbs_far)


def is_far_off(likelihood: Likelihood, landing: Landing, count: Array) -> Bool[Array, ""]:
    """`count` is the number of steps in the likelihood."""
    if is_staged(likelihood, landing):
        return _climbs_far_staged(likelihood, landing, count)
    with np.errstate(all="ignore"), jax.debug_nans(False):
        landing, count = jax.device_get((landing, count))
        return jax.device_put(_climbs_far(likelihood.for_host(), landing, count, engine=HOST))


@contextlib.contextmanager
def preparing_check(likelihood: Likelihood) -> Iterator[None]:
    """Compile the check on another core, while an ordinary call compiles and runs its search."""
    size, is_wide = likelihood.size, jnp.result_type(float).itemsize == 8
    if is_staged(likelihood) or not can_check(likelihood):
        yield
        return

    def prepare(searched: Likelihood) -> None:
        # A failure here comes again, in its place, when the check runs.
        with jax.enable_x64(is_wide):
            anywhere: Any = np.zeros(size, jnp.result_type(float))
            _measure(searched, anywhere)

    with ThreadPoolExecutor(1) as pool:
        with jax.debug_nans(False):
            pool.submit(prepare, likelihood.for_host())
        yield
