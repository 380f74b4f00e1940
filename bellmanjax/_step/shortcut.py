"""A quick step that knows when it is in doubt, and the thorough one that then takes over."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._backend.rules import gate
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.cubature import blend, share_of_finer
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.moments import from_cov, with_value
from bellmanjax._step.law import RootForm
from bellmanjax._step.outcome import Diagnostics, Kernel, Laws, Parts, Step
from bellmanjax._step.status import Status

# In more dimensions a thorough step has only scattered nodes. It then takes a hundred times as long
# as the quick one, and comes no closer.
_MOST_AXES = 5


class Quick(Protocol):
    """A `Step` that also gives its doubt: an estimate of its error, over what it may be."""

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool, /
    ) -> tuple[Laws, Diagnostics, Float[Array, ""]]: ...


class Thorough(Step, Protocol):
    def axes(self, previous: RootForm, parts: Parts, /) -> int:
        """How many dimensions of the last state its nodes run over."""


def in_common_form(laws: Laws) -> Laws:
    """Without the roots and the further coordinates, in which two kinds of step may differ."""
    (mean, cov, _), filtered, kernel = laws
    if kernel is not None:
        own = slice(-len(mean), None)
        parts = kernel.mean[own], kernel.anchor, kernel.gain[own], kernel.cov[own, own]
        kernel = Kernel(*parts, cov[:, :0])
    return Laws(RootForm(mean, cov, cov[:, :0]), filtered, kernel)


@dataclasses.dataclass(frozen=True)
class Shortcut:
    """The `quick` step, and where that is in doubt the `thorough` one.

    Each step decides for itself, so no result depends on later rows. Unless the thorough step
    `takes_over`, a doubt is only flagged.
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
        # A step that goes unused may have overflowed, and must then pass on no derivative.
        before, obs, trans = jax.tree.map(
            lambda leaf: gate(share < 1, jnp.asarray(leaf)), (previous, parts.obs, parts.trans)
        )
        laws, found, doubt = self.quick(before, parts._replace(obs=obs, trans=trans), smoothing)
        laws, found = in_common_form(laws), Diagnostics(*found[:3])

        def again() -> tuple[Any, ...]:
            finer, report = self.thorough(previous, parts, smoothing)
            # The share moves with the doubt, so that the gradient is that of the value.
            moving = with_value(share, jnp.where(share < 1, doubt, 0))
            both, term = blend(moving, (laws, found.term), (in_common_form(finer), report.term))
            filtered = RootForm(*from_cov(*both.filtered[:2])[0])
            return both._replace(filtered=filtered), term, *report[1:3]

        laws, *report = la.rarely(share > 0, again, (laws, *found[:3]))
        return laws, Diagnostics(*report)
