"""Guarantees for the `TimeInvariant` filter with a concave observation density (Lange, 2024).

    error_bound       (σ² / γ + γ shock_std²) / 2ε                                     section 5.2
    stability_rate    √(1 - min(δ / ν_min, δ / ν_max)) (1 - μ_min / (ν_max + μ_max))   section 5.3

The ν are the extreme eigenvalues of the information I, the μ are the bounds on the curvature, and δ
is the least eigenvalue of I - Tᵀ I T.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._model.callback import as_matrix

__all__ = ["best_gamma", "error_bound", "stability_rate"]


def _guarded(result: Array, holds: Any, message: str) -> Array:
    if not is_traced(holds) and not jnp.all(holds):
        raise ValueError(message)
    return jnp.where(holds, result, jnp.nan)


def error_bound(
    gamma: ArrayLike, concavity: ArrayLike, score_std: ArrayLike, shock_std: ArrayLike
) -> Float[Array, "..."]:
    """A bound on the long-run mean squared error when tracking a random walk.

    Args:
        gamma: The filter's fixed information, as a multiple of the identity.
        concavity: ε, a positive lower bound on the eigenvalues of minus the Hessian of `log_obs`.
        score_std: σ, where σ² bounds the mean squared norm of the score at the true state.
        shock_std: The square root of the trace of the random walk's covariance.
    """
    gamma, concavity, score, shock = map(jnp.asarray, (gamma, concavity, score_std, shock_std))
    holds = (gamma > 0) & (concavity > 0) & (score >= 0) & (shock >= 0)
    message = "gamma and concavity must be positive, and the standard deviations not negative."
    return _guarded((score**2 / gamma + gamma * shock**2) / (2 * concavity), holds, message)


def best_gamma(score_std: ArrayLike, shock_std: ArrayLike) -> Float[Array, "..."]:
    """The `gamma` that minimises `error_bound`."""
    score, shock = jnp.asarray(score_std), jnp.asarray(shock_std)
    message = "score_std and shock_std must be positive."
    return _guarded(score / shock, (score > 0) & (shock > 0), message)


def stability_rate(
    T: ArrayLike, information: ArrayLike, least_curvature: float, most_curvature: float
) -> Float[Array, ""]:
    """A bound on the factor by which each step scales the effect of the starting value.

    Below one, the filter forgets its start exponentially fast, in the norm of `information`.

    Args:
        T: The transition matrix.
        information: The filter's fixed information.
        least_curvature: A lower bound, not negative, on the eigenvalues of minus the Hessian of
            `log_obs`.
        most_curvature: An upper bound on them, which may be infinite.
    """
    T, information = jnp.asarray(T, float), jnp.asarray(information, float)
    size = max(T.shape[-1:] + information.shape[-1:], default=1)
    T, information = as_matrix(T, size, "T"), as_matrix(information, size, "information")
    # This calls LAPACK directly, because `_backend/lapack.py` is not meant to be differentiated.
    extremes = jnp.linalg.eigvalsh(information)[jnp.array([0, -1])]
    shrinkage = jnp.linalg.eigvalsh(information - T.T @ information @ T)[0]
    prediction = jnp.sqrt(jnp.maximum(1 - jnp.min(shrinkage / extremes), 0))
    update = 1 - least_curvature / (extremes[1] + most_curvature)
    holds = (extremes[0] > 0) & (least_curvature >= 0) & (most_curvature >= least_curvature)
    message = (
        "The bound needs positive definite information and a concave density: "
        "0 <= least_curvature <= most_curvature."
    )
    return _guarded(prediction * update, holds, message)
