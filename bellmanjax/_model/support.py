"""`Observation(log_obs, support=...)`: draws, means and quantiles from the density alone."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._numerics.tabulation import Support, Tabulation, integrates_to_one
from bellmanjax._tracing.dependence import is_separable
from bellmanjax._tracing.staging import stage

_NAMED = {
    "counts": Support(0, math.inf, True),
    "binary": Support(0, 1, True),
    "positive": Support(0, math.inf, False),
    "real": Support(-math.inf, math.inf, False),
}
SUPPORT_ADVICE = (
    'Say what values y takes, as in bj.Observation(log_obs, support="counts"), or use a family, '
    "or bj.Observation(log_obs, {name}=...)."
)


def read_support(support: Any, discrete: bool) -> Support:
    ends = _NAMED.get(support) if isinstance(support, str) else None
    if isinstance(support, tuple | list) and len(support) == 2 and not is_traced(support):
        pair = [np.asarray(end)[()] for end in support]
        if all(isinstance(end, numbers.Real) for end in pair) and pair[0] < pair[1]:
            ends = Support(float(pair[0]), float(pair[1]), False)
    if ends is None:
        raise ValueError(
            f"support must be {', '.join(map(repr, _NAMED))} or two fixed numbers (low, high) in "
            f"that order, but is {support!r:.60}."
        )
    if not discrete:
        return ends
    return Support(float(np.ceil(ends.low)), float(np.floor(ends.high)), True)


def describe(support: Support) -> str:
    """The support in words, for error messages."""
    low, high, discrete = support
    limits = [f"at least {low:g}"] * (low > -math.inf) + [f"at most {high:g}"] * (high < math.inf)
    return ", ".join(["a whole number" if discrete else "finite", *limits])


def tabulated(
    log_density: Callable[[Array], Array],
    example: Array,
    support: Support,
    read: Callable[[Tabulation, Array], Any],
) -> Any:
    """`read(table, j)` for each element j of y, in y's shape. The results carry no derivatives."""
    density = lax.stop_gradient(stage(log_density, example))
    shape = jax.eval_shape(density, example).shape
    if example.size > 1 and not (
        shape == example.shape
        and is_separable(stage(lambda y: jnp.sum(density(y)), example).program)
    ):
        raise ValueError(
            "support= needs a scalar y, or a log_obs that returns one term per element of y, each "
            "of that element alone. Otherwise give bj.Observation its sample= and cdf=."
        )

    def element(j: Array) -> Any:
        def own(y: Array) -> Array:
            return density(jnp.broadcast_to(y, example.shape)).reshape(-1)[j].astype(y.dtype)

        return read(Tabulation(own, support, example.dtype), j)

    if math.prod(shape) == 1:
        results = element(np.int32(0))  # type: ignore[arg-type]
        return jax.tree.map(lambda x: x.reshape(example.shape or shape), results)
    return jax.tree.map(lambda x: x.reshape(shape), lax.map(element, jnp.arange(math.prod(shape))))


def check_totals(totals: Array) -> None:
    """Raise unless each density's integral is one, or NaN. Time is the first axis of `totals`."""
    if is_traced(totals):
        return
    found = np.asarray(totals)
    wrong = np.argwhere(~integrates_to_one(found) & ~np.isnan(found))  # type: ignore[arg-type]
    if len(wrong):
        raise ValueError(
            f"log_obs does not integrate to one over its support: the total is "
            f"{found[tuple(wrong[0])]:.4g} at time index {wrong[0][0]}. Include its constants, "
            "and check support=. If both are right, the state is too extreme, or the density "
            "has a sharp second peak: give bj.Observation its sample= and cdf=."
        )
