"""A plain log density of several elements of y, as terms with the elements that each belongs to."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from bellmanjax._backend.modules import Private
from bellmanjax._model.callback import shaped
from bellmanjax._numerics import linalg as la
from bellmanjax._tracing.dependence import dependence
from bellmanjax._tracing.staging import Staged, stage
from bellmanjax._tracing.structure import addends, is_elementwise


class _Joined(Private):
    parts: Staged

    def __call__(self, y: Array, a: Array) -> Array:
        parts = self.parts(a, y)
        return parts[0] if len(parts) == 1 else jnp.concatenate([x.ravel() for x in parts])


class Terms(Private):
    """Without `owners`, term j belongs to element j; a lone term, to the whole of y."""

    function: Any
    owners: Bool[Array, "k p"] | None
    # Whether the user gave only their sum.
    is_total: bool = eqx.field(static=True)

    @staticmethod
    def of(log_density: Callable[..., Array], y: Array, a: Array, splits: bool) -> "Terms":
        """Given `splits`, a total that adds up terms of one element each counts as those terms."""
        staged = stage(lambda a, y: log_density(y, a), a, y)
        (output,), arguments = staged.program.outputs, staged.program.inputs[-2:]
        is_total = output.aval.shape != y.shape
        if is_total:
            advice = f"It may also return one term per element of y, whose shape is {y.shape}."
            shaped(jnp.zeros(output.aval.shape), (), a.dtype, "log_obs", advice)
        parts = addends(staged.program) if is_total and splits else [output]
        if sum(part.aval.size for part in parts) < y.size:
            return Terms(log_density, None, True)
        staged = staged.between(arguments, parts)
        if len(parts) == 1 and parts[0].aval.shape == y.shape and is_elementwise(staged.program):
            return Terms(_Joined(staged), None, is_total)
        owners = dependence(_Joined(staged), *lax.stop_gradient((y, a)), by_value=False)
        is_proved = jnp.all(owners.sum(axis=1) == 1) & jnp.all(owners.any(axis=0))
        otherwise = True if is_total else jnp.eye(y.size, dtype=bool)
        return Terms(_Joined(staged), jnp.where(is_proved, owners, otherwise), is_total)

    def _kept(self, observed: Array, terms: Array) -> Array:
        if self.owners is not None:
            return ~jnp.any(self.owners & ~observed.reshape(1, -1), axis=1).reshape(terms.shape)
        return observed if terms.shape == observed.shape else jnp.all(observed)

    def total(self, y: Array, observed: Array, a: Array) -> Array:
        terms = self.function(y, a).astype(a.dtype)
        return masked_sum(self._kept(observed, terms), terms)

    def needs_missing(self, y: Array, observed: Array, a: Array) -> Bool[Array, ""] | bool:
        """Whether a term that is kept would change with an element that is missing."""
        is_partial = jnp.any(observed) & ~jnp.all(observed)
        if self.is_total or self.owners is None:
            return is_partial if self.is_total else False

        def changes() -> Array:
            first, second = (self.function(jnp.where(observed, y, x), a) for x in (y, 2 * y + 1))
            # Two copies of one term may be compiled to round differently.
            slack = la.epsilon(a) ** 0.5 * (1 + jnp.abs(first))
            return jnp.any(self._kept(observed, first) & (jnp.abs(second - first) > slack))

        return la.rarely(is_partial, changes, jnp.array(False), is_cheap=True)

    def is_aligned(self, y: Array, a: Array) -> bool:
        if self.owners is not None or y.size != a.size:
            return False
        terms = stage(lambda a: self.function(y, a), a).program
        return terms.outputs[0].aval.shape == y.shape and is_elementwise(terms)

    def sees(self, y: Array, a: Array) -> Bool[Array, "p m"]:
        found = dependence(lambda a: self.function(y, a), lax.stop_gradient(a))
        if self.owners is None:
            return jnp.broadcast_to(found, (y.size, a.size))
        return jnp.any(self.owners[:, :, None] & found[:, None, :], axis=0)


def masked_sum(keep: Array, terms: Array) -> Array:
    """`jnp.where` is a call, which would hide a Gaussian's form from `structure`."""
    return jnp.sum(lax.select(jnp.broadcast_to(keep, terms.shape), terms, jnp.zeros_like(terms)))
