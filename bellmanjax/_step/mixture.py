"""The step by moments for a transition that is Gaussian given `a_prev`: a mixture of linear steps.

Write a_prev = mean + slopes u + rest, where the standard normal u spans the directions in which the
transition is nonlinear. Given u the transition is linear and Gaussian, so each node u_i takes the
step of the paper's Table 3. That gives a likelihood L_i, a mean a_i and a covariance P_i, and

    L = Σ w_i L_i,    a = Σ s_i a_i,    P = Σ s_i (P_i + (a_i - a)(a_i - a)'),    s_i = w_i L_i / L

for the weights w_i of a rule over u. No search runs over both states.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.mode import solved
from bellmanjax._numerics.moments import LOG_TWO_PI, Moments, from_cov, regress, sampling_root
from bellmanjax._numerics.quadrature import (
    adaptive_nodes,
    gaussian_rule,
    line_error,
    mixture_moments,
    normalised,
)
from bellmanjax._step import linear
from bellmanjax._step.law import RootForm
from bellmanjax._step.linearised import linearised
from bellmanjax._step.outcome import Diagnostics, Kernel, Laws, Parts, Status, worst
from bellmanjax._step.update import StateUpdate
from bellmanjax._tracing.staging import stage_merged
from bellmanjax._tracing.structure import nonlinear_part


class _Split:
    """`a_prev` is its mean, plus `slopes @ u` for a standard normal `u`, plus a Gaussian rest."""

    def __init__(self, previous: RootForm, parts: Parts) -> None:
        self._previous, self._parts, near = previous, parts, lax.stop_gradient(previous.mean)
        law = stage_merged(lambda a: parts.trans._law(a.reshape(parts.shape)), near)
        held = nonlinear_part(law.program) if len(near) > 1 else None
        self._has_rest = held is not None
        if held is None:
            self.slopes = sampling_root(previous)
            self._rest = 0 * previous.cov, 0 * previous.root
            return
        seen = law.between(law.program.inputs[-1:], held)
        rows = jax.jacfwd(lambda a: jnp.concatenate([x.ravel() for x in seen(a)]))(near)
        found = regress(previous, rows)
        own = Moments(0 * rows[:, 0], la.sandwich(rows, previous.cov), found.root)
        self.slopes = la.matmul(found.gain, sampling_root(own))
        self._rest = found.residual_cov, found.residual_root

    def given(self, u: Float[Array, " k"]) -> tuple[RootForm, Parts]:
        """The law of `a_prev` given `u`, and the model with the linear transition that follows."""
        law = RootForm(self._previous.mean + la.matvec(self.slopes, u), *self._rest)
        return law, linearised(self._parts, law.mean, with_slopes=self._has_rest)


def _place_nodes(
    rough: StateUpdate, previous: RootForm, parts: Parts, slopes: Array, turns: int
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """The posterior mean and root of `u`, by a linear step that is relinearised `turns` times."""
    eye = la.identity(slopes.T)

    def turn(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        own = linearised(parts, state[0])
        predicted, filtered = linear.LinearStep(rough)(previous, own, False)[0][:2]
        # A Rauch-Tung-Striebel step carries the update back to `a_prev` and to `u`.
        precision = regress(predicted, la.identity(predicted.cov)).precision
        gain = la.matmul(precision, own.trans.T).T
        shift, gain = la.matvec(gain, filtered.mean - predicted.mean), la.matmul(slopes.T, gain)
        root, is_clear = la.cholesky(
            eye - la.sandwich(gain, predicted.cov - filtered.cov), eye[0], 0
        )
        new = previous.mean + la.matvec(previous.cov, shift), la.matvec(slopes.T, shift), root
        holds = is_clear & jnp.isfinite(jnp.sum(shift) + jnp.sum(jnp.log(la.diagonal(root))))
        return la.select(holds, new, state), None

    first: tuple[Array, ...] = previous.mean, 0 * eye[0], eye
    last = (turn(first, None) if turns == 1 else lax.scan(turn, first, length=turns))[0]
    return last[1], last[2]


class _Mixed(NamedTuple):
    """The moments and the log mass over some nodes, with their error and least status."""

    mean: Array
    cov: Array
    log_mass: Array
    error: Array
    faults: Array
    iterations: Array


@dataclasses.dataclass(frozen=True)
class Mixture:
    """The step by a mixture of linear steps.

    Attributes:
        nodes: How many along each axis, by the number of axes.
        turns: How often the step that places the nodes is linearised.
        tolerance: The error estimate below which the result stands.
        skips_undefined: Whether nodes run one at a time, and those with no law are left out.
        update: The update at each node.
        rough: The update of the linearised step that places the nodes.
    """

    nodes: tuple[int, ...] | int
    turns: int
    tolerance: float
    skips_undefined: bool
    update: StateUpdate
    rough: StateUpdate

    def axes(self, previous: RootForm, parts: Parts) -> int:
        return jax.eval_shape(lambda: _Split(previous, parts).slopes).shape[1]

    def _nodes(self, axes: int) -> int | None:
        nodes = self.nodes
        return nodes if isinstance(nodes, int) else dict(enumerate(nodes, 1)).get(axes)

    def __call__(
        self, previous: RootForm, parts: Parts, smoothing: bool
    ) -> tuple[Laws, Diagnostics]:
        split, size = _Split(previous, parts), len(previous.mean)
        count = split.slopes.shape[1]
        rule = gaussian_rule(count, self._nodes(count))
        points, log_weights = (jnp.asarray(x, previous.mean.dtype) for x in rule[:2])
        before, slopes = lax.stop_gradient((previous, split.slopes))
        centre, root = solved(_place_nodes(self.rough, before, parts.frozen(), slopes, self.turns))

        def usable(u: Array, centre: Array) -> tuple[Array, Array]:
            """The nodes and their log prior. If wary, an undefined transition has no weight."""
            log_prior = -jnp.sum(u**2 + LOG_TWO_PI, axis=1) / 2
            if not self.skips_undefined:
                return u, log_prior
            noises = jax.vmap(lambda u: split.given(u)[1].trans.noise)(u)
            is_finite = jnp.isfinite(
                jnp.sum(noises.mean, axis=1) + jnp.sum(noises.cov, axis=(1, 2))
            )
            return jnp.where(is_finite[:, None], u, centre[None]), jnp.where(
                is_finite, log_prior, -jnp.inf
            )

        def at(u: Array) -> tuple[Any, ...]:
            """One node's moments, jointly with `a_prev` if smoothing, and its diagnostics."""
            (_, filtered, kernel), found = linear.LinearStep(self.update)(*split.given(u), True)
            mean, cov = linear.smooth(kernel, *filtered[:2])
            cross = la.matmul(kernel.gain, filtered.cov)
            both = (
                jnp.concatenate([filtered.mean, mean]),
                jnp.block([[filtered.cov, cross.T], [cross, cov]]),
            )
            return both if smoothing else filtered[:2], *found[:3]

        def ahead(u: Array) -> tuple[Array, Array]:
            law, own = split.given(u)
            return law.predict(own.trans)[0][:2]

        def over(u: Array, log_weights: Array, estimate: Callable[..., Array]) -> _Mixed:
            u, log_prior = usable(u, centre)
            # When nodes run one at a time, only those that need a fallback pay for it.
            laws, terms, statuses, iterations = (
                lax.map(at, u) if self.skips_undefined else jax.vmap(at)(u)
            )
            log_densities = log_prior + jnp.where(jnp.isnan(terms), -jnp.inf, terms)
            shares, log_mass = normalised(log_densities + log_weights)
            # A failed node adds its share to the error.
            failures = jnp.sum(jnp.where(statuses != 0, lax.stop_gradient(shares), 0))
            error = jnp.maximum(estimate(shares, log_densities), failures)
            error = jnp.where(self.skips_undefined | ~jnp.any(jnp.isnan(terms)), error, jnp.inf)
            moments = mixture_moments(laws[0], laws[1], shares)
            return _Mixed(*moments, log_mass, error, jnp.min(statuses), jnp.max(iterations))

        if count == 1 and self.skips_undefined:
            # On a line the nodes can follow the integrand, as they must at a bend.
            frozen = _Split(before, parts.frozen())

            def log_f(u: Array) -> Array:
                found = linear.LinearStep(self.update)(*frozen.given(u[None]), False)[1]
                return found.term - u**2 / 2

            ends = jnp.minimum(centre[0], 0) - 10, jnp.maximum(centre[0], 0) + 10
            u, weights = solved(
                adaptive_nodes(log_f, centre[0], jnp.maximum(root[0, 0], 0.3), *ends)
            )
            found = over(u[:, None], weights, functools.partial(line_error, u))
        else:
            log_volume = jnp.sum(jnp.log(la.diagonal(root)))
            found = over(
                centre[None] + la.matmul(points, root.T), log_weights + log_volume, rule.error
            )
        mean, cov, log_mass, error, faults, iterations = found
        filtered = from_cov(mean[:size], cov[:size, :size])[0]

        # The prediction has nodes of its own, which lie on the prior of `u`.
        u, log_prior = usable(points, 0 * centre)
        means, covs = jax.vmap(ahead)(u)
        predicted = from_cov(*mixture_moments(means, covs, normalised(log_prior + log_weights)[0]))[
            0
        ]
        observed = jnp.any(parts.observation.observed)

        # Faults of the data or parameters pass through.
        status = worst(
            (faults >= jnp.int8(Status.PARTLY_MISSING), faults),
            (~(error < self.tolerance), Status.NOT_CONVERGED),
        )
        kernel = Kernel.from_joint(mean, cov, size, size) if smoothing else None
        term = jnp.where(observed, log_mass, 0)
        return (
            Laws(la.select(observed, predicted, filtered), RootForm(*filtered), kernel),
            Diagnostics(term, status, iterations),
        )
