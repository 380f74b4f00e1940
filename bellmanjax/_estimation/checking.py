"""Whether a fit by an approximate likelihood is far from the exact estimates.

It looks for a point nearby where the matched-moments likelihood is clearly higher. That takes the
program that `refine` needs too.
"""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.jaxprs import is_staged
from bellmanjax._estimation.constraints import Layout
from bellmanjax._estimation.engine import HOST, STAGED, Engine
from bellmanjax._estimation.hindsight import taken_back
from bellmanjax._estimation.likelihood import Likelihood, evaluate
from bellmanjax._model.transition import General, TimeInvariant
from bellmanjax._tracing.compiled import compiled_precisely, compiling_ahead

# Estimates three standard errors off forgo a log likelihood of 4.5.
_GAIN = 4.0
# The paper's filter forgoes up to this much per step where it works well. In a long series that
# small bias exceeds any number of standard errors, and is still no gross fault.
_GAIN_PER_STEP = 0.003
_MOST_COLUMNS = 8
_MOST_COVARIANCE_ENTRIES = 2 * 10**7
_MAX_LEAP = 3.0
_MAX_ROUNDS = 3


class Optimum(NamedTuple):
    """Where the search ended, in unconstrained parameters. `loose` ones lie on a plateau."""

    first: Float[Array, " k"]
    point: Float[Array, " k"]
    cov: Float[Array, "k k"]
    curvatures: Float[Array, " k"]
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


class _Climb(NamedTuple):
    point: Float[Array, " k"]
    gain: Float[Array, ""]
    value: Float[Array, ""]
    slope: Float[Array, " k"]
    rounds: Array
    going: Bool[Array, ""]


def gains_much(
    engine: Engine, at: Any, has_edges: np.ndarray, optimum: Optimum, count: Array, here: Any
) -> Bool[Array, ""]:
    """Whether the loss that `at` evaluates falls far below its value and gradient `here`."""
    xp, (first, point, cov, curvatures, loose) = engine.arrays, optimum
    gross = xp.maximum(_GAIN, _GAIN_PER_STEP * count.astype(point.dtype))
    curvatures = xp.where(curvatures > 0, curvatures, 1)

    def climb(state: _Climb) -> _Climb:
        here, slope = state.point, xp.nan_to_num(state.slope)
        needed, trials, wanted = gross - state.gain, [], []
        # The fit's own curvature may be far too flat, so it gives directions but no lengths. A
        # parabola that gains enough anywhere does so where its tangent has gained twice as much.
        for way in (cov @ slope, slope / curvatures):
            for share in (2.2, 0.7):
                step = way * share * needed / xp.maximum(slope @ way, needed)
                leap = xp.where(has_edges, xp.abs(step), 0).max()
                trials.append(here + step / xp.maximum(leap / _MAX_LEAP, 1))
                wanted.append(slope @ way > needed)
        # No slope leads off a plateau, so look back to the start, and at the middle of the scale.
        trials += [xp.where(loose, there, here) for there in (first, (first + here) / 2, 0 * here)]
        # The other parameters may have led the way there.
        trials.append(first)
        wanted += [loose.any() & (state.rounds == 0)] * 4
        points = xp.stack(trials)

        def try_next(search: tuple[_Climb, Array]) -> tuple[_Climb, Array]:
            (best, left), trial = search, points[xp.argmax(search[1])]
            loss, gradient, *_ = at(engine.unfused(trial))
            new = best._replace(point=trial, value=-xp.asarray(loss), slope=-xp.asarray(gradient))
            left = left & (xp.arange(len(points)) != xp.argmax(left))
            return engine.select(new.value > best.value, new, best), left

        best = engine.loop(lambda search: search[1].any(), try_next, (state, xp.stack(wanted)))[0]
        gain = xp.nan_to_num(best.value - state.value)
        going = (gain > 1) & (gain <= needed) & (state.rounds < _MAX_ROUNDS - 1)
        return best._replace(gain=state.gain + gain, rounds=state.rounds + 1, going=going)

    value, slope = -xp.asarray(here[0]), -xp.asarray(here[1])
    start = _Climb(point, 0 * gross, value, slope, engine.count(), xp.asarray(True))
    return engine.loop(lambda state: state.going, climb, start).gain > gross


def forgets(shortfall: Any, count: Any) -> Any:
    return shortfall > 8 + 0.05 * count


def _climbs_far(
    matched: Likelihood,
    optimum: Optimum,
    count: Array,
    *,
    may_forget: bool,
    safeguarded: bool = True,
    engine: Engine = STAGED,
) -> Bool[Array, ""]:
    at = functools.partial(evaluate, matched, safeguarded=safeguarded)
    here = at(optimum.point)
    if not safeguarded and not np.isfinite(np.append(*jax.device_get(here[:2]))).all():
        return _climbs_far(matched, optimum, count, may_forget=may_forget, engine=engine)
    is_far = gains_much(engine, at, Layout(matched.starts).has_edges, optimum, count, here)
    if not may_forget:
        return is_far
    shortfall = taken_back(matched, optimum.point, safeguarded, here.kept)
    return is_far | forgets(engine.arrays.asarray(shortfall), count)


_climbs_far_staged = compiled_precisely(_climbs_far)


def is_far_off(
    likelihood: Likelihood, optimum: Optimum, count: Array, safeguarded: Array
) -> Bool[Array, ""]:
    """`count` is the number of steps in the likelihood.

    A check for gross faults needs no certificate, so it takes the pass that the fit took.
    """
    matched, may_forget = likelihood.matching_moments(), likelihood.setup.likelihood == "filter"
    if is_staged(likelihood, optimum):
        return _climbs_far_staged(matched, optimum, count, may_forget=may_forget)
    with np.errstate(all="ignore"), jax.debug_nans(False):
        options: Any = {"may_forget": may_forget, "engine": HOST}
        options["safeguarded"] = bool(safeguarded) and likelihood.passes_differ
        found = _climbs_far(matched.for_host(), *jax.device_get((optimum, count)), **options)
        return jax.device_put(found)


def _search_and_check(likelihood: Likelihood) -> None:
    anywhere: Any = np.zeros(likelihood.size, jnp.result_type(float))
    if not likelihood.setup.panel:
        evaluate(likelihood.for_host(), anywhere, safeguarded=not likelihood.passes_differ)
    matched = likelihood.matching_moments().for_host()
    kept = evaluate(matched, anywhere, safeguarded=False).kept
    if likelihood.setup.likelihood == "filter":
        taken_back(matched, anywhere, False, kept)


def preparing_check(likelihood: Likelihood) -> contextlib.AbstractContextManager[None]:
    """Compile the check on another core, while an ordinary call compiles and runs its search."""
    is_needed = can_check(likelihood) and not is_staged(likelihood)
    return compiling_ahead(_search_and_check, likelihood) if is_needed else contextlib.nullcontext()
