"""Rivals in plain JAX, for counts that see a linear Gaussian state through loadings `Z`.

Their derivatives are by hand, and they have no safeguards.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special


class Counts(NamedTuple):
    """a = c + T a_prev + N(0, Q), from N(0, I); and y is Poisson with the mean exp(Z a)."""

    Z: Any
    T: Any
    Q: Any
    c: Any

    @staticmethod
    def random(rng: np.random.Generator, states: int, columns: int) -> "Counts":
        T = 0.95 * np.linalg.qr(rng.normal(size=(states, states)))[0]
        Z = 0.6 * rng.normal(size=(columns, states)) / states**0.5
        return Counts(Z, T, 0.09 * np.eye(states), np.zeros(states))

    def signals(self, rng: np.random.Generator, length: int) -> np.ndarray:
        a, path = self.c, []
        for shock in rng.multivariate_normal(self.c, self.Q, length):
            path.append(a := self.T @ a + shock)
        return np.array(path) @ self.Z.T


def _product(a: Any, b: Any) -> Any:
    """Written out for a small state, so that XLA makes the loop one kernel."""
    return jnp.sum(a[:, :, None] * b[None], axis=1) if len(a) <= 8 else a @ b


def _inverted(matrix: Any) -> tuple[Any, Any]:
    """The inverse of a positive definite matrix, and its log determinant."""
    size = len(matrix)
    if size > 8:
        lower = jnp.linalg.cholesky(matrix)
        inverse = jax.scipy.linalg.cho_solve((lower, True), jnp.eye(size, dtype=lower.dtype))
        return inverse, 2 * jnp.sum(jnp.log(jnp.diag(lower)))
    log_det = 0.0
    for j, is_j in enumerate(np.eye(size, dtype=bool)):
        # Gauss and Jordan's elimination, in place.
        row = jnp.where(is_j, 1, matrix[j]) / matrix[j, j]
        others = jnp.where(is_j[None], 0, matrix) - jnp.outer(matrix[:, j], row)
        matrix, log_det = jnp.where(is_j[:, None], row, others), log_det + jnp.log(matrix[j, j])
    return matrix, log_det


def bellman(model: Counts, y: Any) -> tuple[Any, Any]:
    """The paper's filter: its means and its log likelihood."""
    Z, T, Q, c = model

    def step(law: Any, counts: Any) -> Any:
        predicted = c + jnp.sum(T * law[0], axis=1)
        information, log_det = _inverted(_product(_product(T, law[1]), T.T) + Q)

        def newton(a: Any) -> Any:
            signal = jnp.sum(Z.T * a[:, None], axis=0)
            mean, pull = jnp.exp(signal), jnp.sum(information * (a - predicted), axis=1)
            cov, new_log_det = _inverted(information + _product(Z.T * mean, Z))
            slope = jnp.sum(Z.T * (counts - mean), axis=1) - pull
            move = jnp.sum(cov * slope, axis=1)
            penalty = log_det + new_log_det + jnp.sum(pull * (a - predicted))
            return (
                a,
                move,
                jnp.sum(move * slope),
                cov,
                jnp.sum(counts * signal - mean) - penalty / 2,
            )

        found = lax.while_loop(
            lambda x: x[2] > 1e-14, lambda x: newton(x[0] + x[1]), newton(predicted)
        )
        return (found[0], found[3]), (found[0], found[4])

    means, terms = lax.scan(step, (0 * c, jnp.eye(len(c))), y)[1]
    return means, terms.sum() - special.gammaln(y + 1).sum()


def extended_kalman(model: Counts, y: Any) -> tuple[Any, Any]:
    """The extended Kalman filter's means and log likelihood. Without `Z` it sees each state."""
    Z, T, Q, c = model

    def step(law: Any, counts: Any) -> Any:
        a, P = c + jnp.sum(T * law[0], axis=1), _product(_product(T, law[1]), T.T) + Q
        mean = jnp.exp(a if Z is None else jnp.sum(Z * a, axis=1))
        cross = mean[:, None] * (P if Z is None else _product(Z, P))
        F = (cross if Z is None else _product(cross, Z.T)) * mean + jnp.diag(mean)
        precision, log_det = _inverted(F)
        weighted = jnp.sum(precision * (counts - mean), axis=1)
        a = a + jnp.sum(cross.T * weighted, axis=1)
        P = P - _product(cross.T, _product(precision, cross))
        term = -(log_det + jnp.sum(weighted * (counts - mean)) + len(mean) * np.log(2 * np.pi)) / 2
        return (a, (P + P.T) / 2), (a, term)

    means, terms = lax.scan(step, (0 * c, jnp.eye(len(c), dtype=c.dtype)), y)[1]
    return means, terms.sum()


def bootstrap(model: Counts, y: Any, key: Any, count: int) -> Any:
    """The bootstrap particle filter's log likelihood."""
    Z, T, Q, c = model
    root, (first, key) = jnp.linalg.cholesky(Q), jax.random.split(key)

    def step(states: Any, item: Any) -> Any:
        counts, (moving, picking) = item
        states = c + states @ T.T + jax.random.normal(moving, states.shape) @ root.T
        logs = jax.scipy.stats.poisson.logpmf(counts, jnp.exp(states @ Z.T)).sum(axis=1)
        levels = (jnp.arange(count) + jax.random.uniform(picking)) / count
        parents = jnp.searchsorted(jnp.cumsum(jax.nn.softmax(logs)), levels)
        return states[parents], jax.nn.logsumexp(logs) - np.log(count)

    start = jax.random.normal(first, (count, len(c)))
    return lax.scan(step, start, (y, jax.random.split(key, (len(y), 2))))[1].sum()
