"""Warnings for a forecast that is still diffuse, overflows, or has a mean driven by its tail."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.caller import warn
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._model.gaussian import Diffuse
from bellmanjax._model.traced_model import initial_moments
from bellmanjax._numerics import linalg as la
from bellmanjax._step.outcome import ConvergenceWarning
from bellmanjax._step.problem import Problem

_STILL_DIFFUSE = (
    "The forecast rests on a state that the data never pinned down, {where}, so it is vague or "
    "undefined there. Observe each season and let each regressor vary, drop that part, or give it "
    "a proper start."
)
_OVERFLOWS = (
    "The forecast overflows {where}, because the state is very uncertain, grows without bound, "
    "or many paths leave the states at which the transition is defined. "
    "Use .median and .quantile(q) where they are finite, a shorter horizon, or a stationary model."
)
_LEFT = (
    "{count} simulated paths left the states at which the transition is defined, as when one goes "
    "below zero under a square root. The forecast is that of the others. A log scale avoids this."
)
_FAR_TAIL = (
    "The forecast's mean is driven by its far tail {where}: the state is so uncertain that a "
    "hundredth of the paths hold most of it. Use .median and .quantile(q)."
)


class Caveats(NamedTuple):
    """What `report` needs to know of a forecast.

    `is_far` says where y's mean is driven by its far tail. Without quadrature, that is judged from
    `means`, the means of y along each simulated path. So many paths `left` the transition's domain.
    """

    still_diffuse: Bool[Array, " steps"]
    means: Float[Array, "draws steps *p"] | None = None
    is_far: Bool[Array, "steps *p"] | None = None
    left: Int[Array, ""] | None = None

    @staticmethod
    def of(problem: Problem, unknown: Array, variances: Float[Array, "steps p"]) -> "Caveats":
        """`unknown` marks where y's variance is infinite. `variances` are the signal's."""
        still_diffuse = jnp.any(unknown.reshape(len(unknown), -1), axis=1)
        start, init = problem.start, problem.model.init
        if problem.burn_in:
            still_diffuse |= start._seen < problem.burn_in
        if isinstance(init, Diffuse) and not init._is_exact:
            # A finite diffuse start is unresolved if state and signal keep much of its variance.
            width = la.diagonal(initial_moments(problem.model)[0].cov)
            is_wide = (width == jnp.max(width)) & (la.diagonal(start._moments.cov) > width / 20)
            is_wide &= True if start._diffuse is None else problem.model.burn_in is not None
            still_diffuse |= jnp.any(is_wide) & jnp.any(variances > jnp.max(width) / 4, axis=1)
        return Caveats(still_diffuse)

    @property
    def is_doubtful(self) -> Bool[Array, ""]:
        """Whether a caveat holds, among those that need no simulated paths."""
        return jnp.any(self.still_diffuse) | (
            False if self.is_far is None else jnp.any(self.is_far)
        )

    def report(self, law: Any) -> None:
        """Warn of the first caveat that holds for this `law`."""
        if is_traced(self, law):
            return
        mean, steps = np.asarray(law.mean), len(self.still_diffuse)
        overflows = ~np.isfinite(mean)
        far = np.zeros_like(mean, bool) if self.is_far is None else self.is_far
        if self.means is not None:
            overflows = overflows | ~np.isfinite(law._marginal_draws).all(axis=0)
            sizes = np.sort(np.abs(np.asarray(self.means)), axis=0)
            with np.errstate(all="ignore"):
                # Compare the mean with and without the largest hundredth of the paths. A small mean
                # with a median of zero comes from rare events, and is no cause to warn.
                usual = sizes[: len(sizes) - len(sizes) // 100].sum(axis=0) / len(sizes)
                total = np.maximum(sizes.mean(axis=0), np.abs(mean))
                far = (usual < total / 2) & ((sizes[len(sizes) // 2] > 0) | (total > 1))
        for template, flags in [
            (_STILL_DIFFUSE, self.still_diffuse),
            (_OVERFLOWS, overflows),
            (_FAR_TAIL, far),
        ]:
            if len(found := np.flatnonzero(np.asarray(flags).reshape(steps, -1).any(axis=1))):
                where = f"at {len(found)} of {steps} steps, first {found[0] + 1} ahead"
                return warn(template.format(where=where), ConvergenceWarning)
        if self.left:
            warn(_LEFT.format(count=int(self.left)), ConvergenceWarning)
