"""The fast pass's law: a covariance without a root. It follows the equations in `law.py`.

A step costs O(m²) where the transition has structure and the signal is small. An update subtracts
from the covariance, which loses digits that a root keeps. So each update compares an estimate of
its rounding error with the variances that remain, and withholds the certificate if that is large.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.accelerator import by_platform
from bellmanjax._backend.cpu import LANES, computed_once
from bellmanjax._backend.rules import on_diagonal
from bellmanjax._model.transition import Linear, System
from bellmanjax._numerics import banded
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Conditional, Moments, factorised
from bellmanjax._step.diffuse import DiffuseStep
from bellmanjax._step.law import View


class UpdateRecord(NamedTuple):
    """What the fast smoother needs of one update.

    The coordinates `Z a` had the prior precision `G`. Their mean moved by `shift`, and their
    posterior covariance is `V`, or None in Kalman's update. `K` is the gain from them to the state.
    Without `Z` they are the state.
    """

    Z: Float[Array, "d m"] | None
    K: Float[Array, "m d"] | None
    G: Float[Array, "d d"]
    shift: Float[Array, " d"]
    V: Float[Array, "d d"] | None
    system: System | None
    # Under a diffuse start: the covariances of the coordinates with the state and with themselves,
    # and the map to the signal.
    diffuse: tuple[Array, Array, Array | None] | None


class CovarianceForm(NamedTuple):
    """Rounding errors in `cov` are in proportion to `error_scale`, the largest recent variances."""

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]
    # The diagonal is carried separately, because to read it XLA would write out the whole matrix.
    variances: Float[Array, " m"]
    error_scale: Float[Array, " m"]
    # In a prediction, the system and the covariance that it was made from.
    source: tuple[System, Float[Array, "m m"]] | None = None

    @staticmethod
    def of(moments: Moments) -> "CovarianceForm":
        mean, cov, _ = moments
        return CovarianceForm(mean, cov, la.diagonal(cov), jnp.zeros_like(mean))

    @property
    def is_symmetric(self) -> Bool[Array, ""]:
        """Whether `cov` is still symmetric. A large one is never symmetrised, and an explosive `T`
        makes any asymmetry grow.
        """
        scales = jnp.sqrt(self.error_scale)
        slack = la.most_cancellation(scales) * la.outer(scales, scales)
        return jnp.all(jnp.abs(self.cov - self.cov.T) <= slack)

    def predict(self, trans: Linear) -> tuple["CovarianceForm", Bool[Array, ""]]:
        T, Q, c, valid, full_rows = system = trans._compact(len(self.mean))
        mean = c + (T * self.mean if T.ndim < 2 else la.matvec(T, self.mean))
        if is_large := len(mean) > la.SMALL:
            # XLA repeats cheap work for each reader, here each element of the matrix.
            T, Q = (computed_once(x) if x.ndim == 1 else x for x in (T, Q))
        cov = banded.sandwich(T, self.cov, full_rows)
        spread = on_diagonal if is_large else la.densify
        cov += Q if Q.ndim == 2 else spread(jnp.broadcast_to(Q, mean.shape))
        variances = T**2 * self.variances + Q if max(T.ndim, Q.ndim) < 2 else la.diagonal(cov)
        error_scale = jnp.maximum(
            self.error_scale * (1 - 1 / len(cov)), lax.stop_gradient(variances)
        )
        return CovarianceForm(mean, cov, variances, error_scale, (system, self.cov)), valid

    def times(self, Z: Float[Array, "d m"]) -> Float[Array, "d m"]:
        """`Z @ cov`. For diagonal `T` and `Q` it avoids `cov`, which XLA then need not store."""
        assert self.source is not None
        (T, Q, *_), previous = self.source
        if len(Z) > la.FEW_ROWS or len(previous) <= la.SMALL:
            return la.matmul(Z, self.cov)
        if max(T.ndim, Q.ndim) < 2:
            return jnp.stack([T * la.matvec(previous, T * row) + Q * row for row in Z])
        return jnp.stack([la.matvec(self.cov, row) for row in Z])

    def project(self, view: View, diffuse: DiffuseStep | None = None) -> "_Projection":
        return _Projection(self, view, diffuse)


class _Projection:
    """`M = Z P` is the covariance of the coordinates with the state, and `F` is their own."""

    def __init__(self, predicted: CovarianceForm, view: View, diffuse: DiffuseStep | None) -> None:
        (Z, offset, noise, _), (a, P, variances, error_scale, _) = view, predicted
        M = P if Z is None else predicted.times(Z)
        if diffuse is not None:
            wide = diffuse.spread
            M = M + la.matmul(view.of(wide), wide.T)
            P = P + la.symmetric_product(wide.T, wide.T / 2)
            variances = variances + jnp.sum(wide**2, axis=1)
            error_scale = jnp.maximum(error_scale, lax.stop_gradient(variances))
        self._state = predicted._replace(cov=P, variances=variances, error_scale=error_scale)
        self._view, self._M, self._own = view, M, M if Z is None else la.matmul(M, Z.T)
        self._F = F = self._own if noise is None else self._own + noise.cov
        self.diffuse_gain, scales = diffuse and view.diffuse_gain(diffuse), la.diagonal(F)
        if self.diffuse_gain is not None:
            F = la.sandwich(self.diffuse_gain.rest, F)
            scales = la.matvec(self.diffuse_gain.rest**2, scales)
        root, self._is_clear = la.cholesky(*lax.stop_gradient((F, scales)), la.most_cancellation(F))
        self.prior = Moments(offset + view.of(a), F, root)

    @functools.cached_property
    def factors(self) -> Conditional:
        _, F, root = self.prior
        found = factorised(F, la.Triangular(root, la.identity(root)))
        if self.diffuse_gain is None:
            return found._replace(gain=la.matmul(self._M.T, found.precision))
        # K = K∞ + (M' - K∞ F) G, where G is the precision of what resolves no diffuse direction.
        unexplained = self._M.T - la.matmul(self.diffuse_gain.gain, self._F)
        return found._replace(
            gain=self.diffuse_gain.gain + la.matmul(unexplained, self._precision(found))
        )

    def _precision(self, factors: Conditional) -> Float[Array, "d d"]:
        rest = self.diffuse_gain and self.diffuse_gain.rest
        return factors.precision if rest is None else la.sandwich(rest.T, factors.precision)

    def _keeps_digits(self, V: Float[Array, "d d"]) -> Bool[Array, ""]:
        """Whether rounding is small beside the coordinates' new variances plus one shock's."""
        assert self._state.source is not None
        (Z, _, noise, _), (_, Q, *_) = self._view, self._state.source[0]
        Z, error_scale, Q, V, own = lax.stop_gradient((Z, self._state.error_scale, Q, V, self._own))
        left = la.diagonal(V if noise is None else jnp.minimum(V, own))
        if Z is None:
            shocks = la.diagonal(Q) if Q.ndim == 2 else Q
        else:
            shocks = jnp.sum(Z * (la.matmul(Z, Q) if Q.ndim == 2 else Z * Q.reshape(1, -1)), axis=1)
            error_scale = la.matvec(Z**2, error_scale)
        return jnp.all(la.most_cancellation(V) * error_scale <= left + shocks)

    def lift(self, posterior: Moments) -> tuple[CovarianceForm, Bool[Array, ""]]:
        (Z, _, noise, _), (a, P, variances, error_scale, _), M = self._view, self._state, self._M
        V = posterior.cov if noise is None else noise.cov
        holds = self._keeps_digits(V)
        # The Cholesky factor must be accurate, unless an update of the whole state ignored it.
        holds &= self._is_clear if Z is not None or posterior.root is not None else True
        if Z is None:
            return CovarianceForm(posterior.mean, V, la.diagonal(V), error_scale), holds
        K, is_small_in_lanes = self.factors.gain, LANES <= len(P) <= la.SMALL
        if len(P) <= la.SMALL or len(Z) > la.FEW_ROWS:
            # Joseph's form, (1 - K Z) P (1 - K Z)' + K V K', in which a tiny V survives.
            K = computed_once(K) if is_small_in_lanes else K
            P = P - la.matmul(K, M)
            P = P - la.matmul(la.matmul(P, Z.T) - la.matmul(K, V), K.T)
            # Fused with a transpose, those products would not fill the vector units.
            P = la.symmetrize(computed_once(P) if is_small_in_lanes else P)
            variances = la.diagonal(P)
        else:
            # The same in one pass: P - K S - S' K', with S = M - (Z P Z' + V) K' / 2 as `taken`.
            both = K.T, M - la.matmul(self._own + V, K.T) / 2
            # The branch is only there to stop XLA from computing K and S again for each row of P.
            zeros = lambda: (jnp.zeros_like(M),) * 2  # noqa: E731
            gain, taken = by_platform(lambda: la.rarely(~holds, zeros, both), lambda: both)
            P = P - la.symmetric_product(gain, taken)
            variances = variances - 2 * jnp.sum(gain * taken, 0)
        mean = a + la.matvec(K, posterior.mean - self.prior.mean)
        return CovarianceForm(mean, P, variances, error_scale), holds

    def backward(self, previous: Any, trans: Linear, posterior: Moments) -> UpdateRecord:
        assert self._state.source is not None
        (Z, _, _, loadings), system = self._view, self._state.source[0]
        K, G = None if Z is None else self.factors.gain, self._precision(self.factors)
        G = jnp.where(self._is_clear, G, jnp.nan) if Z is None else G
        diffuse = self.diffuse_gain and (self._M, self._F, loadings)
        shift = posterior.mean - self.prior.mean
        return UpdateRecord(Z, K, G, shift, posterior.cov, system, diffuse)
