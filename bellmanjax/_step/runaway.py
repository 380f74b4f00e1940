"""A guard for steps without an observation, under a transition that is Gaussian given `a_prev`.

A Gaussian has tails that the true law may lack. A transition that grows fast, as Ricker's does,
throws those tails far out. With no data to cut them off, each step's variance then feeds a larger
one, until it overflows. The sign of this is a prediction with a huge kurtosis.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.cubature import gaussian_rule
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.moments import from_cov, sampling_root
from bellmanjax._step.law import RootForm
from bellmanjax._step.outcome import Diagnostics, Laws, Parts, Step
from bellmanjax._step.shortcut import in_common_form
from bellmanjax._step.status import Status

_NODES = 12
# The square of a Gaussian has an excess kurtosis of 12, and its cube of 43.
_MOST_KURTOSIS = 50


def _is_driven_by_tails(previous: RootForm, parts: Parts) -> Bool[Array, ""]:
    """By nodes along each axis in turn, whose cumulants are added up."""
    rule, root = gaussian_rule(1, _NODES), sampling_root(previous)
    u, chances = (jnp.asarray(x, root.dtype) for x in (rule.points, rule.chances[:, None, None]))
    points = previous.mean[None, None] + u[:, None] * root.T[None]
    means, covs = jax.vmap(jax.vmap(lambda a: parts.trans._law(a.reshape(parts.shape))))(points)
    gaps = means - jnp.sum(chances * means, axis=0, keepdims=True)
    second, fourth = (jnp.sum(chances * gaps**k, axis=0) for k in (2, 4))
    shocks = jnp.sum(chances * jnp.diagonal(covs, axis1=2, axis2=3), axis=0).mean(axis=0)
    excess = jnp.sum(fourth - 3 * second**2, axis=0)
    return jnp.any(excess > _MOST_KURTOSIS * (jnp.sum(second, axis=0) + shocks) ** 2)


@dataclasses.dataclass(frozen=True)
class TailGuard:
    """Flags a `step` whose prediction the tails drive. A `fallback` keeps the law in bounds."""

    step: Step
    fallback: Step | None

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool
    ) -> tuple[Laws, Diagnostics]:
        laws, found = self.step(previous, parts, smoothing)
        is_missing, frozen = ~jnp.any(parts.observation.observed), parts.frozen()
        runs_away = solved(
            la.rarely(
                is_missing,
                lambda: _is_driven_by_tails(lax.stop_gradient(previous), frozen),
                jnp.array(False),
                is_cheap=True,
            )
        )
        if (fallback := self.fallback) is not None:

            def bounded() -> Laws:
                own = in_common_form(fallback(previous, parts, smoothing)[0])
                return own._replace(filtered=RootForm(*from_cov(*own.filtered[:2])[0]))

            laws = la.rarely(runs_away, bounded, in_common_form(laws))
        return laws, found.flagged((runs_away, Status.NOT_CONVERGED))
