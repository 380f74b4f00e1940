"""Steps that wrap others: `Shortcut` tries a quick one first, and `TailGuard` stops overflow."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.rules import gate, with_value
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.moments import from_cov, sampling_root
from bellmanjax._numerics.quadrature import blend, gaussian_rule, share_of_finer
from bellmanjax._step.law import RootForm
from bellmanjax._step.outcome import Diagnostics, Kernel, Laws, Parts, Status, Step
from bellmanjax._tracing.staging import Staged, stage_merged

# In more dimensions a thorough step has only quasi-random nodes. It then takes a hundred times as
# long as the quick one, and is no more accurate.
_MOST_AXES = 5
_TAIL_NODES = 12
# The square of a Gaussian has an excess kurtosis of 12, and its cube of 43.
_MOST_KURTOSIS = 50


class Quick(Protocol):
    """A `Step` that also returns its doubt: its error estimate divided by its tolerance."""

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool, /
    ) -> tuple[Laws, Diagnostics, Float[Array, ""]]: ...


class Thorough(Step, Protocol):
    def axes(self, previous: RootForm, parts: Parts, /) -> int:
        """How many dimensions of the last state its nodes run over."""


def in_common_form(laws: Laws) -> Laws:
    """Drop what differs in shape between steps: the predicted root, the kernel's root and `z`."""
    (mean, cov, _), filtered, kernel = laws
    if kernel is not None:
        own = slice(-len(mean), None)
        parts = kernel.mean[own], kernel.anchor, kernel.gain[own], kernel.cov[own, own]
        kernel = Kernel(*parts, cov[:, :0])
    return Laws(RootForm(mean, cov, cov[:, :0]), filtered, kernel)


@dataclasses.dataclass(frozen=True)
class Shortcut:
    """The `quick` step, and where its doubt exceeds 1 the `thorough` one.

    The result is quick + share · (thorough - quick), with share = clip(doubt - 1, 0, 1), so the
    likelihood has no jump. Each step decides for itself, so no result depends on later rows. Unless
    the thorough step `takes_over`, a doubt is only flagged.
    """

    quick: Quick
    thorough: Thorough
    takes_over: bool

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool
    ) -> tuple[Laws, Diagnostics]:
        if len(previous.mean) > _MOST_AXES and self.thorough.axes(previous, parts) > _MOST_AXES:
            return self.quick(previous, parts, smoothing)[:2]
        if not self.takes_over:
            laws, found, doubt = self.quick(previous, parts, smoothing)
            return laws, found.flagged((~(doubt < 1), Status.NOT_CONVERGED))
        _, found, doubt = self.quick(lax.stop_gradient(previous), parts.frozen(), False)
        share = solved(share_of_finer(jnp.where(found.status == 0, doubt, jnp.inf)))
        # An unused quick step may have overflowed, and must then pass on no derivative. So the run
        # above only finds the share, and the one below is differentiated.
        before, obs, trans = jax.tree.map(
            lambda leaf: gate(share < 1, jnp.asarray(leaf)), (previous, parts.obs, parts.trans)
        )
        laws, found, doubt = self.quick(before, parts._replace(obs=obs, trans=trans), smoothing)
        laws, found = in_common_form(laws), Diagnostics(*found[:3])

        def again() -> tuple[Any, ...]:
            finer, report = self.thorough(previous, parts, smoothing)
            # Here share > 0, so d share = d doubt until it reaches 1, and 0 from there on.
            moving = with_value(share, jnp.where(share < 1, doubt, 0))
            both, term = blend(moving, (laws, found.term), (in_common_form(finer), report.term))
            filtered = RootForm(*from_cov(*both.filtered[:2])[0])
            return both._replace(filtered=filtered), term, *report[1:3]

        laws, *report = la.rarely(share > 0, again, (laws, *found[:3]))
        return laws, Diagnostics(*report)


def _is_driven_by_tails(previous: RootForm, law: Staged) -> Bool[Array, ""]:
    """Whether the prediction's excess kurtosis is huge, by cumulants summed over the axes."""
    rule, root = gaussian_rule(1, _TAIL_NODES), sampling_root(previous)
    u, chances = (
        jnp.asarray(x, root.dtype) for x in (rule.points, rule.probabilities[:, None, None])
    )
    points = previous.mean[None, None] + u[:, None] * root.T[None]
    means, covs = jax.vmap(jax.vmap(law.__call__))(points)
    gaps = means - jnp.sum(chances * means, axis=0, keepdims=True)
    second, fourth = (jnp.sum(chances * gaps**k, axis=0) for k in (2, 4))
    shocks = jnp.sum(chances * jnp.diagonal(covs, axis1=2, axis2=3), axis=0).mean(axis=0)
    excess = jnp.sum(fourth - 3 * second**2, axis=0)
    return jnp.any(excess > _MOST_KURTOSIS * (jnp.sum(second, axis=0) + shocks) ** 2)


@dataclasses.dataclass(frozen=True)
class TailGuard:
    """Flags a `step` without an observation whose prediction is driven by the tails.

    A Gaussian has tails that the true law may lack, and a transition that grows fast, as Ricker's
    does, throws them far out. With no data to cut them off, each variance feeds a larger one until
    it overflows. The sign of this is a huge kurtosis. A `fallback` step then keeps the law bounded.
    """

    step: Step
    fallback: Step | None

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool
    ) -> tuple[Laws, Diagnostics]:
        laws, found = self.step(previous, parts, smoothing)
        is_missing, frozen = ~jnp.any(parts.observation.observed), parts.frozen()
        # Staged out here, so that what does not depend on the state can leave the loop. A call to
        # LAPACK inside the branch would keep the loop from being one kernel.
        law = stage_merged(lambda a: frozen.trans._law(a.reshape(parts.shape)), previous.mean)
        runs_away = solved(
            la.rarely(
                is_missing,
                lambda: _is_driven_by_tails(lax.stop_gradient(previous), law),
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
