"""Whether a fit by an approximate likelihood is far from the exact estimates.

It looks for a point nearby where the matched-moments likelihood is clearly higher. That takes
values alone, so it compiles quickly, and a verdict always has such a point as its witness.
"""

import math
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from bellmanjax._estimation.constraints import Layout
from bellmanjax._estimation.engine import Engine
from bellmanjax._estimation.likelihood import Likelihood, value_at
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import General, TimeInvariant
from bellmanjax._step.linear import has_closed_form
from bellmanjax._step.method import HASTY_MOMENTS, Method

# Estimates three standard errors off forgo a log likelihood of 4.5.
_GAIN = 4.0
_MOST_COLUMNS = 8
_MAX_LEAP = 3.0


class Landing(NamedTuple):
    """Where the search ended, in unconstrained parameters. `loose` ones lie on a plateau."""

    first: Float[Array, " k"]
    point: Float[Array, " k"]
    cov: Float[Array, "k k"]
    bends: Float[Array, " k"]
    loose: Bool[Array, " k"]


def is_exact(model: TracedModel, method: Method) -> bool:
    return not isinstance(model.trans, General) and has_closed_form(model.obs.obs, method)


def can_check(model: TracedModel, method: Method) -> bool:
    """Not where there is nothing better to hand, or where the check would rival the fit in cost."""
    if method._matches or is_exact(model, method) or isinstance(model.trans, TimeInvariant):
        return False
    most_states = 2 if isinstance(model.trans, General) else math.inf
    return model.size <= most_states and math.prod(model.y_shape) <= _MOST_COLUMNS


def is_far_off(
    likelihood: Likelihood, landing: Landing, claimed: Array, count: Array, engine: Engine
) -> Bool[Array, ""]:
    """`claimed` is the fit's own log likelihood, of `count` steps."""
    xp, (first, point, cov, bends, loose) = engine.arrays, landing
    better = likelihood.using(method=HASTY_MOMENTS, likelihood="filter")
    has_edges, size = Layout(likelihood.starts).has_edges, len(point)

    def heights(points: Array, wanted: Array) -> Array:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            found, left = state
            own = xp.arange(len(points)) == xp.argmax(left)
            height = -xp.asarray(value_at(better, engine.unfused(points[xp.argmax(left)]))[0])
            return xp.where(own, height, found), left & ~own

        return engine.loop(lambda state: state[1].any(), step, (xp.nan * points[:, 0], wanted))[0]

    widths = 0.02 / xp.sqrt(xp.where(bends > 0, bends, 1))
    widths = xp.where(has_edges, xp.minimum(widths, 0.1), widths)
    around = heights(
        xp.concatenate([point[None], point[None] + xp.diag(widths)]), xp.ones(size + 1, bool)
    )
    slope = xp.nan_to_num((around[1:] - around[0]) / widths + bends * widths / 2)
    step = cov @ slope
    is_steep = slope @ step > _GAIN / 2
    leap = xp.where(has_edges, xp.abs(step), 0).max()
    trials = [
        point + length / xp.maximum(length * leap / _MAX_LEAP, 1) * step for length in (1, 0.3, 3)
    ]
    # No slope leads off a plateau, so look back towards the start, and at the middle of the scale.
    trials += [xp.where(loose, there, point) for there in (first, (first + point) / 2, 0 * point)]
    found = heights(xp.stack(trials), xp.stack([is_steep] * 3 + [loose.any()] * 3))
    # A forward pass can be so wrong that it misleads the better one too. They then differ widely.
    is_apart: Any = xp.abs(claimed - around[0]) > 10 + 0.15 * count
    return (found - around[0] > _GAIN).any() | (
        is_apart & (likelihood.setup.likelihood == "filter")
    )
