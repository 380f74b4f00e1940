"""Gaussian calculus: values come from square roots, derivatives from covariances.

For a ~ N(mean, P), `transform` gives the law of b = Z a + noise, whose covariance is F. `regress`
gives the gain K = P Z'F⁻¹ and the covariance P - K F K' of a given b, as in a Kalman update.
`condition` adds a curvature W to the information, V = (P⁻¹ + W)⁻¹: the paper's Table 3, step 6.

A root keeps a covariance positive semidefinite and accurate when its scales differ by 1e14, as
after a diffuse start, but has no derivative where the covariance is singular. So both travel
together, the root never carries a tangent, and no factorisation is ever differentiated.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bellmanjax._backend.elementary import log
from bellmanjax._backend.rules import differentiated_by, or_zeros, with_value
from bellmanjax._numerics import flat as flat_part
from bellmanjax._numerics import linalg as la

LOG_TWO_PI = math.log(2 * math.pi)


class Moments(NamedTuple):
    """A Gaussian law, with `cov = root @ root.T`. Only `mean` and `cov` carry tangents."""

    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]
    root: Float[Array, "m r"]

    @property
    def variances(self) -> Float[Array, " m"]:
        return la.diagonal(self.cov)


Marginal = tuple[Float[Array, "*n m"], Float[Array, "..."]]


def from_root(mean: Array, root: Float[Array, "m r"], formula: Float[Array, "m m"]) -> Moments:
    """Moments whose covariance has the value `root @ root.T` and the derivatives of `formula`."""
    root = lax.stop_gradient(root)
    # An asymmetry in a derivative can double at every update, until it overflows.
    return Moments(mean, with_value(la.gram(root), la.symmetrize(formula)), root)


def from_cov(mean: Array, cov: Float[Array, "m m"]) -> tuple[Moments, Bool[Array, ""]]:
    """Moments from a covariance, and whether it is one."""
    root, valid = la.semidefinite_root(cov)
    return Moments(mean, la.symmetrize(cov), root), valid


def with_width(moments: Moments, width: int) -> Moments:
    """The same moments with a root of `width` columns, at least as many as it has rows."""
    root = moments.root
    if root.shape[1] > width:
        root = la.triangularize(root).lower
    return moments._replace(root=jnp.pad(root, ((0, 0), (0, width - root.shape[1]))))


def masked(moments: Moments, keep: Bool[Array, " m"]) -> Moments:
    """The same moments with the elements outside `keep` fixed at zero."""
    mean, cov, root = moments
    cov = jnp.where(keep[:, None] & keep[None, :], cov, 0)
    return Moments(jnp.where(keep, mean, 0), cov, jnp.where(keep[:, None], root, 0))


def _cleaned(rows: Float[Array, "p r"], terms: Float[Array, " p"]) -> Float[Array, "p r"]:
    """Zero a root's rows that are only the rounding error of `terms`, a sum of variances.

    Such a row would pass for a tiny variance, and a smoother's regression would divide by it.
    """
    is_noise = jnp.sum(rows**2, axis=1) < (16 * la.epsilon(rows)) ** 2 * terms
    return jnp.where(is_noise[:, None], 0, rows)


def _mapped_root(matrix: Float[Array, "p m"], root: Float[Array, "m r"]) -> Float[Array, "p r"]:
    rows = la.matmul(matrix, root)
    return rows if len(root) == 1 else _cleaned(rows, la.matvec(matrix**2, jnp.sum(root**2, 1)))


def transform(moments: Moments, matrix: Float[Array, "p m"], noise: Moments) -> Moments:
    """The law of `matrix @ a + noise`, where `a` has these `moments`. Its root is square."""
    mean = noise.mean + la.matvec(matrix, moments.mean)
    formula = la.sandwich(matrix, moments.cov) + noise.cov
    if matrix.shape == (1, 1):
        return Moments(mean, formula, jnp.sqrt(lax.stop_gradient(formula)))
    rows = [_mapped_root(lax.stop_gradient(matrix), moments.root), noise.root]
    return from_root(mean, la.triangularize(jnp.concatenate(rows, axis=1)).lower, formula)


class Conditional(NamedTuple):
    """A target given a jointly Gaussian predictor, whose covariance may be singular."""

    gain: Float[Array, "m p"]
    residual_cov: Float[Array, "m m"]
    precision: Float[Array, "p p"]
    log_det: Float[Array, ""]
    # The roots below carry no tangents. The predictor's own root factorises as `root @ basis`.
    residual_root: Float[Array, "m r"]
    root: Float[Array, "p p"]
    inverse_root: Float[Array, "p p"]
    basis: Float[Array, "p r"]

    @property
    def varies(self) -> Bool[Array, " p"]:
        """Which elements of the predictor are not fixed by the ones before them."""
        return la.diagonal(self.root) != 0

    def squared_distance(self, deviation: Float[Array, " p"]) -> Float[Array, ""]:
        whitened = la.matvec(self.inverse_root, deviation)
        formula = la.dot(deviation, la.matvec(self.precision, deviation))
        return with_value(la.dot(whitened, whitened), formula)

    def log_density(self, deviation: Float[Array, " p"]) -> Float[Array, ""]:
        """The predictor's log density at `deviation` from its mean, over the elements that vary."""
        rank = jnp.sum(self.varies, dtype=deviation.dtype)
        return -(rank * LOG_TWO_PI + self.log_det + self.squared_distance(deviation)) / 2


Blocks = tuple[Array, Array, Array]


def _no_change(result: la.Tree) -> la.Tree:
    return jax.tree.map(lambda _: None, result)


def _regress_change(result: Conditional, arguments: tuple, tangents: tuple) -> Conditional:
    """The tangents of `_regress`, whose `covs` are F (predictor), M (cross) and P (target).

    The gain is K = M F⁻¹, and d(F⁻¹) = -F⁻¹ dF F⁻¹. With U = dM - K dF, which is `unexplained`,

        dK = U F⁻¹,    d(P - K M') = dP - U K' - K dM',    d log det F = tr(F⁻¹ dF).
    """
    d_predictor, d_cross, d_target = or_zeros(tangents[0], arguments[0])
    # An asymmetry, which rounding starts, would double at every step of a filter.
    d_predictor = la.symmetrize(d_predictor)
    unexplained = d_cross - la.matmul(result.gain, d_predictor)
    return _no_change(result)._replace(
        gain=la.matmul(unexplained, result.precision),
        residual_cov=d_target
        - la.matmul(unexplained, result.gain.T)
        - la.matmul(result.gain, d_cross.T),
        precision=-la.sandwich(result.precision, d_predictor),
        log_det=jnp.sum(result.precision * d_predictor),
    )


@differentiated_by(_regress_change)
def _regress(covs: Blocks, predictor: la.Triangular, target: Array) -> Conditional:
    """Project the rows of the `target` root on the predictor's. Only the rule reads `covs`."""
    root, basis = predictor
    inverse = la.invert_lower(root)
    loadings = la.matmul(target, basis.T)
    residual = target - la.matmul(loadings, basis)
    if len(root) > 1:
        # A second projection removes what the basis's loss of orthogonality left behind.
        correction = la.matmul(residual, basis.T)
        loadings, residual = loadings + correction, residual - la.matmul(correction, basis)
    if len(target) > 1:
        residual = _cleaned(residual, jnp.sum(target**2, axis=1))
    pivots = la.diagonal(root)
    log_det = 2 * jnp.sum(jnp.log(jnp.where(pivots == 0, 1, pivots)))
    gain, precision = la.matmul(loadings, inverse), la.gram(inverse.T)
    return Conditional(gain, la.gram(residual), precision, log_det, residual, root, inverse, basis)


class DiffuseGain(NamedTuple):
    """The diffuse gain K∞, by which a predictor b = Z a + noise resolves diffuse directions of a.

    `rest` is I - Z K∞, which maps b to the part of it that has a finite variance.
    """

    gain: Float[Array, "m p"]
    rest: Float[Array, "p p"]

    @staticmethod
    def of(
        gain: Float[Array, "m p"], matrix: Float[Array, "p m"], resolving: Bool[Array, " p"]
    ) -> "DiffuseGain":
        """For Z = `matrix`. `resolving` marks the diffuse observations, whose `rest` is zero."""
        rest = la.identity(matrix)
        if len(matrix) > 1:
            rest = flat_part.flushed(rest - flat_part.carried(matrix, gain), rest)
        return DiffuseGain(gain, jnp.where(resolving[:, None], 0, rest))


def regress(
    source: Moments,
    matrix: Float[Array, "p m"],
    noise: Moments | None = None,
    diffuse_gain: DiffuseGain | None = None,
) -> Conditional:
    """The regression of `source`, a, on the predictor b = `matrix @ source + noise`.

    With a `diffuse_gain`, a - K∞ b is regressed on `rest @ b`, whose precision is the one returned.
    If that regression has the gain K, the whole gain is K∞ + K rest.
    """
    cross = la.matmul(source.cov, matrix.T)
    cov = la.matmul(matrix, cross)
    predictor, target = _mapped_root(lax.stop_gradient(matrix), source.root), source.root
    if noise is not None:
        cov = cov + noise.cov
        predictor = jnp.concatenate([predictor, noise.root], axis=1)
        target = jnp.pad(target, ((0, 0), (0, noise.root.shape[1])))
    if diffuse_gain is None:
        return _regress((cov, cross, source.cov), la.triangularize(predictor), target)
    rest, moved = diffuse_gain.rest, la.matmul(diffuse_gain.gain, cov)
    spread = source.cov - la.symmetric_product(diffuse_gain.gain.T, (cross - moved / 2).T)
    covs = (la.sandwich(rest, cov), la.matmul(cross - moved, rest.T), spread)
    gain, fixed_rest = lax.stop_gradient((diffuse_gain.gain, rest))
    # K∞ has rounding errors of its own, so the threshold for noise is higher.
    terms = 1e4 * la.matvec(fixed_rest**2, jnp.sum(predictor**2, axis=1))
    left = _cleaned(la.matmul(fixed_rest, predictor), terms)
    found = _regress(covs, la.triangularize(left), target - la.matmul(gain, predictor))
    return found._replace(gain=diffuse_gain.gain + la.matmul(found.gain, rest))


def decompose(moments: Moments) -> Conditional:
    """The precision, log determinant and triangular root, as a regression with an empty target."""
    return factorised(moments.cov, la.triangularize(lax.stop_gradient(moments.root)))


def factorised(cov: Float[Array, "p p"], factors: la.Triangular) -> Conditional:
    """`decompose`, for a covariance whose triangular root is at hand."""
    root, nothing = factors.lower, cov[:0]
    if len(cov) > 1:
        return _regress((cov, nothing, nothing[:, :0]), factors, factors.basis[:0])
    safe = jnp.where(root > 0, cov, 1)
    precision = jnp.where(root > 0, 1 / safe, 0)
    roots = root, lax.stop_gradient(root * precision), factors.basis
    return Conditional(nothing, nothing[:, :0], precision, log(safe[0, 0]), nothing, *roots)


def _root_change(root: Array, arguments: tuple, tangents: tuple) -> Array | None:
    """The tangent of the Cholesky factor L of P, where L⁻¹ = L'P⁻¹.

    From P = L L', `inner` = L⁻¹ dP L⁻¹' = A + A', where A = L⁻¹ dL is lower triangular. So A is the
    lower triangle of `inner` with its diagonal halved, and dL = L A.
    """
    if tangents[0] is None:
        return None
    inner = la.sandwich(la.matmul(root.T, arguments[1]), tangents[0])
    return la.matmul(root, jnp.tril(inner) - la.densify(la.diagonal(inner)) / 2)


@differentiated_by(_root_change)
def _smooth_root(cov: Array, precision: Array, root: Array) -> Array:
    return root


def sampling_root(moments: Moments) -> Float[Array, "m m"]:
    """The Cholesky factor, with its derivatives, so that draws can be differentiated."""
    factors = decompose(moments)
    return _smooth_root(moments.cov, factors.precision, factors.root)


def draw(key: PRNGKeyArray, moments: Moments) -> Float[Array, " m"]:
    shocks = jax.random.normal(key, moments.mean.shape, moments.mean.dtype)
    return moments.mean + la.matvec(sampling_root(moments), shocks)


class Conditioned(NamedTuple):
    """V = (P⁻¹ + W)⁻¹, log det(I + P W), a root of V, and whether V is positive definite."""

    cov: Float[Array, "d d"]
    log_det: Float[Array, ""]
    root: Float[Array, "d d"]
    definite: Bool[Array, ""]


def _condition_values(root: Array, curvature: Array) -> tuple[Array, Array, Array]:
    """A root of V = L (I + L'W L)⁻¹ L', where L is `root`, with `log_det` and `definite`.

    Free coordinates are eliminated first, which leaves the Schur complement `profile` as W.
    """
    free = len(curvature) - len(root)
    if free == 0:
        information = la.identity(root) + la.matmul(root.T, la.multiply(curvature, root))
        rows, log_det, definite = la.whiten(information, root.T)
        return rows.T, log_det, definite
    curvature = la.densify(curvature)
    own, cross, rest = curvature[:free, :free], curvature[:free, free:], curvature[free:, free:]
    rows, log_det, definite = la.whiten(own, jnp.concatenate([la.identity(own), cross], axis=1))
    own_root, cross = rows[:, :free].T, rows[:, free:]
    if len(root) == 0:
        return own_root, log_det, definite
    # For most transitions this difference is exactly zero, and its rounding error would swamp the
    # tiny information of a diffuse prior.
    profile = rest - la.gram(cross.T)
    profile = jnp.where(jnp.abs(profile) <= 8 * la.epsilon(root) * jnp.abs(rest), 0, profile)
    rest_root, rest_log_det, rest_definite = _condition_values(root, profile)
    top = jnp.concatenate([own_root, -la.matmul(own_root, la.matmul(cross, rest_root))], axis=1)
    joint = jnp.concatenate([top, jnp.pad(rest_root, ((0, 0), (free, 0)))])
    return joint, log_det + rest_log_det, definite & rest_definite


def _condition_change(result: Conditioned, arguments: tuple, tangents: tuple) -> Conditioned:
    """The tangents of V = (P⁻¹ + W)⁻¹ and of log det(I + P W).

    dV = -V d(P⁻¹ + W) V and d(P⁻¹) = -P⁻¹ dP P⁻¹. With S = V P⁻¹ = I - V W, which is `share`,

        dV = -V dW V + S dP S',    d log_det = tr(V dW) + tr(W S dP).
    """
    (cov, curvature, _), (d_cov, d_curvature, _) = arguments, tangents
    d_posterior, d_log_det = jnp.zeros_like(result.cov), jnp.zeros_like(result.log_det)
    if d_curvature is not None:
        d_posterior -= la.matmul(result.cov, la.multiply(d_curvature, result.cov))
        weights = result.cov if curvature.ndim == 2 else la.diagonal(result.cov)
        d_log_det += jnp.sum(weights * d_curvature)
    if d_cov is not None and len(cov):
        free = len(curvature) - len(cov)
        share = (la.identity(result.cov) - la.multiply(curvature, result.cov).T)[:, free:]
        d_posterior += la.sandwich(share, d_cov)
        d_log_det += jnp.sum(la.multiply(curvature, share)[free:] * d_cov)
    return _no_change(result)._replace(cov=d_posterior, log_det=d_log_det)


def scaled_information(
    cov: Float[Array, "d d"], curvature: Float[Array, " d"]
) -> tuple[Array, Array]:
    """For a diagonal curvature W and `cov` P: the diagonal of D = √W, and I + D P D."""
    scales = jnp.sqrt(jnp.maximum(curvature, 0))
    return scales, la.identity(cov) + la.outer(scales, scales) * cov


@differentiated_by(_condition_change)
def _condition(cov: Array, curvature: Array, root: Array | None) -> Conditioned:
    if root is None:
        # Rasmussen and Williams's form for a diagonal W = D² ≥ 0: V = P - P D (I + D P D)⁻¹ D P.
        scales, information = scaled_information(cov, curvature)
        rows, log_det, definite = la.whiten(information, (cov * scales[None]).T)
        left = la.symmetrize(cov) - la.gram(rows.T)
        definite &= jnp.all(la.diagonal(left) >= la.most_cancellation(cov) * la.diagonal(cov))
        return Conditioned(left, log_det, None, definite)  # type: ignore[arg-type]
    posterior_root, log_det, definite = _condition_values(root, curvature)
    return Conditioned(la.gram(posterior_root), log_det, posterior_root, definite)


def sharpened(prior: Moments, ratio: Float[Array, "1 1"]) -> Conditioned:
    """A scalar `prior` whose information is multiplied by `ratio`."""
    definite = ratio > 0
    ratio = jnp.where(definite, ratio, 1)
    # XLA would turn a division by a root into an `rsqrt`, which it does not vectorise.
    root = prior.root * jnp.sqrt(1 / lax.stop_gradient(ratio))
    return Conditioned(prior.cov / ratio, log(ratio[0, 0]), root, definite[0, 0])


def condition(prior: Moments, curvature: Float[Array, "d *d"]) -> Conditioned:
    """Add `curvature` (a matrix or a diagonal) to the information of `prior`.

    Leading coordinates that `prior` does not cover are free: their prior is flat. `log_det` is
    that of the new information, relative to the prior's.
    """
    if len(curvature) == len(prior.mean) == 1:
        return sharpened(prior, 1 + prior.cov * curvature.reshape(1, 1))
    if len(curvature) == 1:
        definite = curvature.reshape(1, 1) > 0
        information = jnp.where(definite, curvature.reshape(1, 1), 1)
        root = lax.rsqrt(lax.stop_gradient(information))
        return Conditioned(1 / information, log(information[0, 0]), root, definite[0, 0])
    return _condition(prior.cov, curvature, prior.root)


def flat(dtype: jnp.dtype) -> Moments:
    """The prior that covers no coordinate, so that all are free."""
    return Moments(jnp.zeros(0, dtype), jnp.zeros((0, 0), dtype), jnp.zeros((0, 0), dtype))
