"""The Gaussian law that a linear filter carries, and its square-root form for the safeguarded pass.

A law N(a, P) can predict, project on coordinates `x = offset + Z a`, and lift their posterior
N(x̂, V) back to the state. The observation sees only `x`, so the state given `x` keeps its law:

    project     x̄ = offset + Z a        F = Z P Z'        K = P Z' F⁻¹
    lift        a ← a + K (x̂ - x̄)       P ← (P - K F K') + K V K'

In Kalman's update `x` is y itself: F includes the noise, and V is zero.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._model.callback import all_hold
from bellmanjax._model.transition import Linear, TimeInvariant
from bellmanjax._numerics import flat
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import (
    Conditional,
    DiffuseGain,
    Moments,
    from_root,
    regress,
    transform,
    with_width,
)
from bellmanjax._step.diffuse import DiffuseStep, backward_gain
from bellmanjax._step.outcome import Adjoint, Kernel


class View(NamedTuple):
    """The coordinates `x = offset + Z a + noise` of an update. Without `Z` they are the state."""

    Z: Float[Array, "d m"] | None
    offset: Float[Array, " d"] | float = 0.0
    noise: Moments | None = None
    # The map from `x` to the signal, where the two differ.
    loadings: Float[Array, "p d"] | None = None

    def of(self, a: Float[Array, "m *k"]) -> Float[Array, "d *k"]:
        return a if self.Z is None else la.multiply(self.Z, a)

    def diffuse_gain(self, diffuse: DiffuseStep) -> DiffuseGain:
        """The diffuse gain K∞, restated for these coordinates in place of the signal."""
        gain, resolving = diffuse.gain, diffuse.variance > 0
        if self.loadings is not None:
            gain = la.matmul(gain, self.loadings)
            resolving = jnp.full(gain.shape[1], jnp.any(resolving) & (gain.shape[1] == 1))
        return DiffuseGain.of(gain, la.identity(gain) if self.Z is None else self.Z, resolving)


class Projection(Protocol):
    """A predicted law seen through a `View`. `prior` is the finite part of the coordinates' law."""

    prior: Moments
    diffuse_gain: DiffuseGain | None

    @property
    def factors(self) -> Conditional:
        """The prior's precision and determinant, with the gain from it to the state."""

    def lift(self, posterior: Moments) -> tuple["Law", Bool[Array, ""] | bool]:
        """The state's law given that of the coordinates, and whether it kept its digits.

        Coordinates with noise are y itself. Their posterior is a point, without `cov` or `root`.
        """

    def backward(self, previous: Any, trans: Linear, posterior: Moments) -> Any:
        """What the smoother needs of this step."""


class Law(Protocol):
    @property
    def mean(self) -> Float[Array, " m"]: ...

    @property
    def cov(self) -> Float[Array, "m m"]: ...

    @property
    def variances(self) -> Float[Array, " m"]: ...

    def predict(self, trans: Any) -> tuple["Law", Bool[Array, ""]]:
        """The law one step on, and whether the transition's parameters are valid."""

    def project(self, view: View, diffuse: DiffuseStep | None = None) -> Projection: ...


class RootForm(Moments):
    """A covariance with its root, which stays accurate under a diffuse start and at any scale.

    Values come from the root and derivatives from the covariance, because a singular root has no
    derivative. So whatever goes into a root passes through `stop_gradient`.
    """

    def predict(self, trans: Linear | TimeInvariant) -> tuple["RootForm", Bool[Array, ""]]:
        T, noise, checks = trans._system(len(self.mean))
        if isinstance(trans, TimeInvariant):
            return RootForm(noise.mean + la.matvec(T, self.mean), *noise[1:]), all_hold(checks)
        return RootForm(*transform(self, T, noise)), all_hold(checks)

    def project(self, view: View, diffuse: DiffuseStep | None = None) -> "_RootProjection":
        return _RootProjection(self, view, diffuse)


def with_variance(law: Moments, root: Float[Array, "m k"]) -> Moments:
    """The law with `root @ root.T` added to its covariance. At most steps `root` is zero."""

    def wider() -> Moments:
        both = jnp.concatenate([law.root, lax.stop_gradient(root)], axis=1)
        return with_width(Moments(law.mean, law.cov + la.gram(root), both), law.root.shape[1])

    if law.root.shape == (1, 1):
        cov = law.cov + la.gram(root)
        return Moments(law.mean, cov, jnp.sqrt(lax.stop_gradient(cov)))
    return la.rarely(jnp.any(root != 0), wider, Moments(*law), is_cheap=True)


def _scalar_kernel(previous: Moments, T: Array, Q: Array, predicted: Moments) -> Kernel:
    """A scalar state's backward kernel. Nothing cancels in its quotients, so it needs no roots."""
    is_known = predicted.cov == 0
    share = previous.cov / jnp.where(is_known, 1, predicted.cov)
    gain, cov = jnp.where(is_known, 0, T * share), jnp.where(is_known, previous.cov, Q * share)
    return Kernel(previous.mean, predicted.mean, gain, cov, jnp.sqrt(lax.stop_gradient(cov)))


class _RootProjection:
    def __init__(self, predicted: RootForm, view: View, diffuse: DiffuseStep | None) -> None:
        self._predicted, self._view, self._diffuse = predicted, view, diffuse
        self.diffuse_gain = diffuse and view.diffuse_gain(diffuse)
        state = predicted if diffuse is None else with_variance(predicted, diffuse.spread)
        mean, seen, self.prior = view.offset + view.of(state.mean), view.Z, Moments(*state)
        if self.diffuse_gain is not None:
            seen = (
                self.diffuse_gain.rest if seen is None else la.matmul(self.diffuse_gain.rest, seen)
            )
        if view.Z is not None and seen is not None:
            self.factors = regress(state, view.Z, view.noise, self.diffuse_gain)
            self.prior = from_root(mean, self.factors.root, la.sandwich(seen, state.cov))
        elif seen is not None:
            root = la.matmul(lax.stop_gradient(seen), state.root)
            self.prior = Moments(mean, la.sandwich(seen, state.cov), root)

    def lift(self, posterior: Moments) -> tuple[RootForm, bool]:
        if self._view.Z is None:
            return RootForm(*posterior), True
        gain, cov, root = self.factors.gain, self.factors.residual_cov, self.factors.residual_root
        mean = self._predicted.mean + la.matvec(gain, posterior.mean - self.prior.mean)
        if self._view.noise is not None:
            return RootForm(mean, cov, root), True
        root = jnp.concatenate([root, la.matmul(gain, posterior.root)], axis=1)
        return RootForm(*from_root(mean, root, cov + la.sandwich(gain, posterior.cov))), True

    def backward(self, previous: RootForm, trans: Linear, posterior: Moments) -> Kernel:
        """The backward kernel. For a vector state seen through `Z`, it comes with an `Adjoint`."""
        T, noise, _ = trans._system(len(previous.mean))
        path = self._diffuse and self._diffuse.flat
        if len(T) == 1 and path is None:
            return _scalar_kernel(previous, T, noise.cov, self._predicted)
        regression = regress(previous, T, noise, path and backward_gain(T, path.before))
        kernel = Kernel.of(regression, previous.mean, self._predicted.mean)
        if self._view.Z is None or len(T) == 1:
            return kernel
        seen, precision, kept = self._view.of(T), self.factors.precision, self._view.of(T)
        if self.diffuse_gain is not None:
            precision = la.sandwich(self.diffuse_gain.rest.T, precision)
        is_flat = flat.reaches(path.before) if path else jnp.zeros(len(T), bool)
        if self._view.noise is None:
            kept -= la.matmul(la.matmul(posterior.cov, precision), seen)
            # A wide start acts on its own step alone. Only the kernel allows for that.
            is_flat |= jnp.any(is_flat)
        # With G the precision, `kept` is (1 - V G) Z T. See `_filtering/adjoint.py`.
        weighted, carry = la.matmul(seen.T, precision), T - la.matmul(self.factors.gain, kept)
        score = la.matvec(weighted, posterior.mean - self.prior.mean)
        adjoint = Adjoint(score, la.matmul(weighted, kept), carry, previous.cov, is_flat)
        return kernel._replace(adjoint=adjoint)
