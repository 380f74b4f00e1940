"""The backward pass, which is the same for every transition, and two that keep only variances."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.memory import check_room
from bellmanjax._filtering.forwards import Form, Pass, run_forwards
from bellmanjax._filtering.loop import scan
from bellmanjax._model.callback import is_callback
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import LinearGaussian
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics import vague
from bellmanjax._step.covariance import Correction
from bellmanjax._step.outcome import Kernel
from bellmanjax._step.state import FilterState
from bellmanjax._step.step import Problem, is_kalman

Marginal = tuple[Float[Array, "*n m"], Float[Array, "..."]]


def _by_adjoint(law: Marginal, later: Array, carried: Any, kernel: Kernel) -> tuple[Marginal, Any]:
    """Replace the elements of `law` for which Durbin and Koopman's `r` and `N` lose few digits.

    Where exact observations all but reveal the state, as for a moving average, the kernel inflates
    rounding errors step by step. The adjoint does not, but cancels under a wide start.
    """
    assert kernel.adjoint is not None
    (score, information, carry, P, is_flat), (r, N) = kernel.adjoint, carried
    r, N = score + la.matvec(carry.T, r), information + la.sandwich(carry.T, N)
    mean, cov = kernel.mean + la.matvec(P, r), P - la.sandwich(P, N)
    # The roots of the terms that each way sums, to which its rounding error is proportional.
    own = jnp.sqrt(la.diagonal(P)) + la.matvec(jnp.abs(P), jnp.sqrt(jnp.abs(la.diagonal(N))))
    spread, sizes = (jnp.sqrt(jnp.abs(la.diagonal(lax.stop_gradient(c)))) for c in (law[1], later))
    is_sound = ~is_flat & (own <= 30 * (spread + la.matvec(jnp.abs(kernel.gain), sizes)))
    terms = jnp.abs(mean) + spread + la.matvec(jnp.abs(kernel.gain), jnp.abs(kernel.anchor))
    is_near = ~is_flat & (la.matvec(jnp.abs(P), jnp.abs(r)) <= 1e3 * terms)
    cov = jnp.where(is_sound[:, None] & is_sound[None], cov, law[1])
    return (jnp.where(is_near, mean, law[0]), cov), (r, N)


def _step_back(later: tuple[Any, ...], kernel: Kernel) -> tuple[Any, tuple[Marginal, Array]]:
    (mean, cov, carried), size = later, len(later[0])
    earlier = kernel.given(mean)
    law = earlier[-size:], la.sandwich(kernel.gain[-size:], cov) + kernel.cov[-size:, -size:]
    if kernel.adjoint is not None:
        law, carried = _by_adjoint(law, cov, carried, kernel)
        earlier = law[0]
    return (law[0], la.symmetrize(law[1]), carried), ((mean, cov), earlier)


def _end(last: Marginal, has_adjoint: bool) -> tuple[Any, ...]:
    return (*last, tuple(map(jnp.zeros_like, last)) if has_adjoint else None)


def smooth_backwards(last: Marginal, kernels: Kernel) -> tuple[Marginal, Float[Array, "n d"]]:
    """Each state given all the data, and the mean of each kernel's own coordinates.

    Kernel t leads from state t to coordinates that end in state t - 1.
    """
    return scan(_step_back, _end(last, kernels.adjoint is not None), kernels, reverse=True)[1]


def smoothed_laws(problem: Problem, run: Pass, form: Form) -> Marginal:
    """With covariances if the run kept its kernels, and else with variances."""
    last, kept = run.state._moments[:2], run.outcomes.kernel
    if isinstance(kept, Kernel):
        return smooth_backwards(last, kept)[0]
    return _in_blocks(problem, last, form) if kept is None else _of_random_walk(last, kept)


def never_pinned(problem: Problem, last: FilterState) -> Bool[Array, "n m"] | None:
    """Which elements stay flat given all the data, from a run that kept the origins."""
    if last._vague is None:
        return None
    frozen, origins = problem.frozen(), lax.stop_gradient(last._vague.origins)

    def advance(basis: Array, item: tuple[Any, ...]) -> tuple[Array, Array]:
        moved = vague.carried(frozen.parts(*item[:2])[1]._system(problem.size)[0], basis)
        return moved if item[2] is None else jnp.where(item[2], basis, moved), vague.reaches(moved)

    def follow() -> Array:
        return lax.scan(advance, origins, (frozen.series, frozen.pasts(), problem.idle))[1]

    none = jnp.zeros((len(problem.series.y), problem.size), bool)
    return la.rarely(jnp.any(origins != 0), follow, none)


def _in_blocks(problem: Problem, last: Marginal, form: Form) -> Marginal:
    """Keep the state before each of √n blocks, and filter each block again on the way back."""
    length = len(problem.series.y)
    block = math.isqrt(length - 1) + 1
    what = f"{block} covariances of {problem.size} states"
    check_room(6 * block * problem.size**2, problem.dtype, what, "Use bj.filter, or fewer states.")
    times = jnp.arange(-(-length % block), length).reshape(-1, block)

    def part(start: FilterState, steps: Array) -> Problem:
        series, idle = jax.tree.map(
            lambda leaf: leaf[jnp.maximum(steps, 0)], (problem.series, problem.idle)
        )
        idle = steps < 0 if idle is None else idle | (steps < 0)
        return dataclasses.replace(problem, series=series, start=start, idle=idle)

    def advance(start: FilterState, steps: Array) -> tuple[FilterState, FilterState]:
        return run_forwards(part(start, steps), keep="terms", resumed=True, form=form).state, start

    def retreat(later: Any, item: tuple[FilterState, Array]) -> tuple[Any, Marginal]:
        kernels = run_forwards(part(*item), keep="kernels", resumed=True).outcomes.kernel
        earlier, ((means, covs), _) = scan(_step_back, later, kernels, reverse=True)
        return earlier, (means, jax.vmap(la.diagonal)(covs))

    starts = lax.scan(advance, problem.start, times)[1]
    end = _end(last, is_kalman(problem.model, problem.method) and problem.size > 1)
    laws = lax.scan(retreat, end, (starts, times), reverse=True)[1]
    return jax.tree.map(lambda leaf: leaf.reshape(-1, problem.size)[-length:], laws)


def is_random_walk(model: TracedModel) -> bool:
    """Whether each element is known to be one, with shocks of its own and no drift."""
    trans = model.trans
    if not isinstance(trans, LinearGaussian) or any(map(is_callback, (trans.T, trans.c))):
        return False
    if is_traced(trans.T, trans.c) or len(np.shape(trans.Q)) > 1:
        return False
    identity = np.eye(model.size) if np.ndim(trans.T) == 2 else 1
    return bool(np.all(identity == trans.T) and not np.any(trans.c))


def _of_random_walk(last: Marginal, corrections: Correction) -> Marginal:
    """Durbin and Koopman's recursions for r and N, with P N carried along: O(m²) a step."""

    def step_back(later: tuple[Array, ...], own: Correction) -> tuple[Any, Marginal]:
        (mean, variances, r, N, PN), (Z, cross, pull, bend, q) = later, own
        gain = la.matmul(cross, bend).T
        r = r + la.matvec(Z.T, pull - la.matvec(gain, r))
        NK, PNK = (jnp.stack([la.matvec(matrix, row) for row in gain]) for matrix in (N, PN))
        N = N + la.both_ways(Z, la.matmul(bend + la.matmul(NK, gain.T), Z) / 2 - NK)
        PN = PN + la.matmul((gain - PNK).T, Z) - q.reshape(-1, 1) * N
        change = q * (q * la.diagonal(N) + 2 * la.diagonal(PN) - 1)
        return (mean - q * r, variances + change, r, N, PN), (mean, variances)

    mean, cov = last
    end = (mean, la.diagonal(cov), jnp.zeros_like(mean), jnp.zeros_like(cov), jnp.zeros_like(cov))
    return scan(step_back, end, corrections, reverse=True)[1]
