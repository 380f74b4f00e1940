"""The fast pass's smoother: Table 3's step 8 by the recursions for `r` and `N`.

They invert no state covariance (Durbin and Koopman 2012, section 4.4). Here `r` and `N` belong to
the filtered law N(a, P), and the smoothed law is N(a + P r, P - P N P). They start at zero, and go
back through an update (see `UpdateRecord`) and then its prediction, with L = 1 - K (1 - V G) Z:

    r ← T' (Z' G shift + L' r)        N ← T' (Z' (G - G V G) Z + L' N L) T

Under a diffuse start the state has a further part `B u`. Given all the data, the flat coordinates
have the mean `u` and the covariance `W`, and the finite part covaries with them by `-P X`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._numerics import banded
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.flat import carried, diffuse_update
from bellmanjax._numerics.moments import DiffuseGain, Marginal, factorised
from bellmanjax._step.covariance import UpdateRecord
from bellmanjax._step.diffuse import DiffuseStep


class Flat(NamedTuple):
    u: Float[Array, " m"]
    X: Float[Array, "m m"]
    W: Float[Array, "m m"]


class Later(NamedTuple):
    """What the later observations say of a filtered state."""

    r: Float[Array, " m"]
    N: Float[Array, "m m"]
    flat: Flat | None
    # The largest recent diagonal of `N`, to which its rounding errors are in proportion.
    error_scale: Float[Array, " m"]

    @staticmethod
    def nothing(mean: Float[Array, " m"], is_diffuse: bool) -> "Later":
        r, N = jnp.zeros_like(mean), jnp.zeros((len(mean),) * 2, mean.dtype)
        return Later(r, N, Flat(r, N, N) if is_diffuse else None, r)


def _gaussian_update(own: UpdateRecord) -> tuple[Array, Array, Array]:
    """An update's score G shift, its information G - G V G, and its weight 1 - V G on the data."""
    weight = la.identity(own.G) - (0 if own.V is None else la.matmul(own.V, own.G))
    return la.matvec(own.G, own.shift), la.matmul(own.G, weight), weight


def _flat_before(later: Later, own: UpdateRecord, diffuse: DiffuseStep, Z: Array, K: Array) -> Flat:
    """The smoothed moments of the flat coordinates before a step, from those after it.

    Before the step they are `H u + v`, where `v` is what the step resolves. `v` is filtered and
    smoothed like further elements of the state, with the gain `K_v`.
    """
    assert later.flat is not None and diffuse.flat is not None and own.diffuse is not None
    (r, N), (u, X, W) = later[:2], later.flat
    (_, _, H, A, wide, _), (M, F, loadings) = diffuse.flat, own.diffuse
    A, total = A if loadings is None else la.matmul(A, loadings), F if own.V is None else F + own.V
    M_v = la.matmul(wide, la.matmul(Z, diffuse.spread).T)
    K_v = A + la.matmul(M_v - la.matmul(A, F), own.G)
    excess = la.matmul(K_v, total) - M_v
    # The filtered covariances of `v` with the state and with itself.
    D = la.matmul(wide, diffuse.spread.T) - la.matmul(K_v, M) + la.matmul(excess, K.T)
    cov = la.gram(wide) - la.matmul(K_v, M_v.T) + la.matmul(excess, K_v.T)
    weight, XH = _gaussian_update(own)[2], la.matmul(X, H.T)
    cross = la.matmul(N, D.T) + XH
    return Flat(
        la.matvec(K_v, own.shift) + la.matvec(D, r) + la.matvec(H, u),
        cross + la.matmul(la.matmul(weight, Z).T, K_v.T - la.matmul(K.T, cross)),
        cov - la.matmul(D, cross) - la.matmul(D, XH).T + la.sandwich(H, W),
    )


def _from_smoothed(
    basis: Float[Array, "m m"], predicted: Marginal, smoothed: Marginal
) -> tuple[Later, Bool[Array, ""]]:
    """The `Later` of a prediction that is flat along `basis`, and whether it kept its digits.

    It comes from the smoothed law, as in step 8: r = G (mean - a) and N = G - G V G, where G is the
    predicted precision. A wide start thus acts on its own step, and leaves earlier ones flat.
    """
    (a, P), (mean, V), eye = predicted, smoothed, la.identity(basis)
    found = diffuse_update(jnp.concatenate([basis, eye]), eye, jnp.ones(len(eye), bool))
    rest = DiffuseGain.of(found.gain[: len(eye)], eye, found.stds > 0).rest
    F, scales = la.sandwich(rest, P), la.matvec(rest**2, la.diagonal(P))
    root, holds = la.cholesky(*lax.stop_gradient((F, scales)), la.most_cancellation(F))
    G = la.sandwich(rest.T, factorised(F, la.Triangular(root, eye)).precision)
    K, kept = la.matmul(found.gain[len(eye) :], eye - la.matmul(P, G)), eye - la.matmul(G, V)
    flat = Flat(la.matvec(K, mean - a), la.matmul(kept, K.T), la.sandwich(K, P + V))
    return Later(la.matvec(G, mean - a), la.matmul(kept, G), flat, la.diagonal(G)), holds


def step_back(
    later: Later,
    predicted: Marginal | None,
    filtered: Marginal,
    own: UpdateRecord,
    diffuse: DiffuseStep | None,
    variances_only: bool = False,
) -> tuple[Later, Marginal, Bool[Array, ""]]:
    """The step before's `Later`, the smoothed law at this one, and whether that kept its digits.

    Without the `predicted` law a wide start is a prior for the whole path. For a structured `T`
    only `P N P` costs over O(m²). It takes two matrix products, or one for the variances.
    """
    assert own.system is not None
    (a, P), (r, N, flat, error_scale), (T, Q, *_, full_rows) = filtered, later, own.system
    Z, K = (la.identity(P) if part is None else part for part in (own.Z, own.K))
    mean, PN = a + la.matvec(P, r), la.matmul(P, N)
    cov = la.diagonal(P) - jnp.sum(PN * P, axis=1) if variances_only else P - la.matmul(PN, P)
    error_scale = jnp.maximum(
        error_scale * (1 - 1 / len(a)), jnp.abs(lax.stop_gradient(la.diagonal(N)))
    )
    # The size of the terms that each smoothed variance sums, which sets its rounding error.
    terms = la.diagonal(P) + la.matvec(P**2, jnp.maximum(jnp.abs(la.diagonal(N)), error_scale / 4))
    # L = 1 - gain Z carries a prediction's error into the filtered state's.
    score, information, weight = _gaussian_update(own)
    gain = la.matmul(K, weight)
    r, NK = r + la.matvec(Z.T, score - la.matvec(gain.T, r)), la.matmul(N, gain)
    N += la.symmetric_product(Z, la.matmul(information + la.matmul(gain.T, NK), Z) / 2 - NK.T)
    earlier, holds = Later(r, N, flat, error_scale), jnp.ones((), bool)

    if flat is not None and diffuse is not None and (path := diffuse.flat):

        def while_diffuse() -> tuple[Marginal, Array, Later, Array]:
            assert later.flat is not None
            B, (u, X, W) = path.after, later.flat
            change = la.symmetric_product(B.T, la.matmul(W, B.T) / 2 - la.matmul(X.T, P))
            law = mean + la.matvec(B, u), (P - la.matmul(PN, P) if variances_only else cov) + change
            found = earlier._replace(flat=_flat_before(later, own, diffuse, Z, K)), jnp.array(True)
            if predicted is not None and own.V is not None:
                basis = carried(T if T.ndim == 2 else la.densify(T + 0 * a), path.before)
                is_wide = jnp.any(diffuse.spread != 0)
                found = la.rarely(
                    is_wide, lambda: _from_smoothed(basis, predicted, law), found, True
                )
            (r, N, before, _), holds = found
            assert before is not None
            before = before._replace(X=la.multiply(T.T, before.X) if T.ndim else T * before.X)
            law = law[0], la.diagonal(law[1]) if variances_only else law[1]
            return (
                law,
                terms + la.matvec(B**2, jnp.abs(la.diagonal(W))),
                Later(r, N, before, error_scale),
                holds,
            )

        usual = (mean, cov), terms, earlier, holds
        (mean, cov), terms, (r, N, flat, _), holds = la.rarely(
            jnp.any(path.before != 0), while_diffuse, usual, is_cheap=True
        )

    # An exact observation leaves variances of zero, which are judged by the largest shock.
    shocks = la.diagonal(Q) if Q.ndim == 2 else Q
    slack = jnp.max(shocks) if own.V is None else shocks
    variances, cov = (cov, cov) if variances_only else (la.diagonal(cov), la.symmetrize(cov))
    holds &= jnp.all((la.most_cancellation(P) * terms <= variances + slack) & jnp.isfinite(mean))
    r = la.matvec(T.T, r) if T.ndim == 2 else T * r
    earlier = Later(
        r, la.symmetrize(banded.transposed_sandwich(T, N, full_rows)), flat, error_scale
    )
    return earlier, (mean, la.without_negative_variances(cov)), holds


def step_back_in_random_walk(later: tuple[Array, ...], own: UpdateRecord) -> tuple[Any, Marginal]:
    """One step back for T = 1 and a diagonal Q = q, in O(m²), with means and variances alone.

    `later` holds the smoothed mean and variances, `r`, `N` and `P N`. Returns it for the step
    before, and this step's law. `P N` has its own recursion, as the filtered P is the predicted
    P times L'. With P the earlier filtered covariance, the smoothed mean changes by -q r, and the
    covariance by [P - P N P] - [(P + Q) - (P + Q) N (P + Q)], whose diagonal is `change`.
    """
    assert own.system is not None and own.Z is not None and own.K is not None
    (mean, variances, r, N, PN), Z, q = later, own.Z, own.system[1]
    score, information, weight = _gaussian_update(own)
    gain = la.matmul(own.K, weight).T
    r = r + la.matvec(Z.T, score - la.matvec(gain, r))
    NK, PNK = (jnp.stack([la.matvec(matrix, row) for row in gain]) for matrix in (N, PN))
    N = N + la.symmetric_product(Z, la.matmul(information + la.matmul(NK, gain.T), Z) / 2 - NK)
    PN = PN + la.matmul((gain - PNK).T, Z) - q.reshape(-1, 1) * N
    change = q * (q * la.diagonal(N) + 2 * la.diagonal(PN) - 1)
    return (mean - q * r, variances + change, r, N, PN), (mean, variances)
