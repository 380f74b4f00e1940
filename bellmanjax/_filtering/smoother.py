"""The backward pass. It needs no density, because a filter leaves only Gaussian laws.

Where a run kept each step's backward `Kernel`, this is the Rauch-Tung-Striebel smoother of
Table 3's step 8: the smoothed law of a state is that of the next, passed through the kernel. The
fast pass keeps an `UpdateRecord` instead, which `adjoint.py` smooths.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.memory import check_room
from bellmanjax._backend.rules import gate
from bellmanjax._filtering import adjoint
from bellmanjax._filtering.adjoint import Later
from bellmanjax._filtering.forwards import SMOOTHING, Filter, Keep, Run, run_forwards
from bellmanjax._filtering.loop import scan
from bellmanjax._model.callback import is_callback, replaced
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import LinearGaussian
from bellmanjax._numerics import flat
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.flat import Unknown
from bellmanjax._numerics.moments import Marginal
from bellmanjax._step import linear
from bellmanjax._step.covariance import UpdateRecord
from bellmanjax._step.outcome import Kernel
from bellmanjax._step.problem import Problem
from bellmanjax._step.state import FilterState
from bellmanjax._tracing.compiled import compiled


class Smoothed(NamedTuple):
    """The smoothed laws. `unknown` marks what stays diffuse. `certified` covers the filter too."""

    mean: Float[Array, "n m"]
    cov: Float[Array, "n m *m"]
    unknown: Unknown | None
    certified: Bool[Array, ""]


def _by_adjoint(law: Marginal, later: Array, carried: Any, kernel: Kernel) -> tuple[Marginal, Any]:
    """Replace the elements of `law` for which Durbin and Koopman's `r` and `N` lose few digits.

    Where part of the state is all but known, as for a moving average, the kernel inflates rounding
    errors step by step. The adjoint does not, but cancels under a wide start. `later` is the next
    state's smoothed covariance. Returns the law, and the new `(r, N)` to carry.
    """
    assert kernel.adjoint is not None
    (score, information, carry, P, is_flat), (r, N) = kernel.adjoint, carried
    r, N = score + la.matvec(carry.T, r), information + la.sandwich(carry.T, N)
    mean, cov = kernel.mean + la.matvec(P, r), P - la.sandwich(P, N)
    # Each method's rounding error is in proportion to the terms that it sums, so compare those.
    own = jnp.sqrt(la.diagonal(P)) + la.matvec(jnp.abs(P), jnp.sqrt(jnp.abs(la.diagonal(N))))
    spread, sizes = (jnp.sqrt(jnp.abs(la.diagonal(lax.stop_gradient(c)))) for c in (law[1], later))
    is_sound = ~is_flat & (own <= 30 * (spread + la.matvec(jnp.abs(kernel.gain), sizes)))
    terms = jnp.abs(mean) + spread + la.matvec(jnp.abs(kernel.gain), jnp.abs(kernel.anchor))
    is_near = ~is_flat & (la.matvec(jnp.abs(P), jnp.abs(r)) <= 1e3 * terms)
    cov = jnp.where(is_sound[:, None] & is_sound[None], cov, law[1])
    return (jnp.where(is_near, mean, law[0]), cov), (r, N)


def _by_kernel(later: tuple[Any, ...], kernel: Kernel) -> tuple[Any, tuple[Marginal, Array]]:
    """One step back. Its outputs are the later state's law and the kernel's smoothed mean."""
    mean, cov, carried = later
    earlier, earlier_cov = linear.smooth(kernel, mean, cov)
    law = earlier[-len(mean) :], earlier_cov
    if kernel.adjoint is not None:
        law, carried = _by_adjoint(law, cov, carried, kernel)
        earlier = law[0]
    return (law[0], la.symmetrize(law[1]), carried), ((mean, cov), earlier)


def _first_carry(last: Marginal, backward: Kernel | UpdateRecord) -> Any:
    """The carry that the backward pass starts from, given the last filtered law."""
    if isinstance(backward, UpdateRecord):
        return Later.nothing(last[0], backward.diffuse is not None)
    return (*last, None if backward.adjoint is None else tuple(map(jnp.zeros_like, last)))


def smooth_kernels(last: Marginal, kernels: Kernel) -> tuple[Marginal, Float[Array, "n d"]]:
    """Each state given all the data, and the mean of each kernel's own coordinates.

    Kernel t leads from state t to coordinates that end in state t - 1.
    """
    return scan(_by_kernel, _first_carry(last, kernels), kernels, reverse=True)[1]


def _with_system(run: Run, own: UpdateRecord) -> UpdateRecord:
    """`own` with its system restored, if the run stored a constant one only once."""
    return own if run.path.system is None else own._replace(system=run.path.system)


def _smooth_run(
    run: Run, later: Any, left: Array, whole_path: bool = False, variances_only: bool = False
) -> tuple[Any, Array | None, Smoothed]:
    """Smooth a run, and return `later` and `left` as they stand at its start, with the laws.

    `later` is the backward carry. `left` spans the flat coordinates that no later step resolves.
    """
    backward, unknown, certified = run.path.backward, None, run.certified
    if isinstance(backward, Kernel):
        later, (laws, _) = scan(_by_kernel, later, backward, reverse=True)
        laws = laws[0], jax.vmap(la.diagonal)(laws[1]) if variances_only else laws[1]
    else:

        def step_back(carry: tuple[Later, Array], item: Any) -> tuple[Any, Marginal]:
            (later, certified), (predicted, filtered, own, diffuse, idle) = carry, item
            later, law, holds = adjoint.step_back(
                later, predicted, filtered, _with_system(run, own), diffuse, variances_only
            )
            return (later, certified & (holds if idle is None else holds | idle)), law

        items = (
            None if whole_path else run.path.predicted,
            run.path.filtered,
            backward,
            run.diffuse,
            run.idle,
        )
        (later, certified), laws = scan(step_back, (later, certified), items, reverse=True)
    if run.diffuse is not None and run.diffuse.flat is not None:
        path = lax.stop_gradient(run.diffuse.flat)

        def follow(left: Array, own: Any) -> tuple[Array, Unknown]:
            basis = flat.carried(own.after, left)
            return flat.carried(own.mixing, left), Unknown.of(basis, own.rows)

        # A diffuse direction also stays unresolved if `T` removes it before any observation does.
        columns = lambda basis: jnp.sum(jnp.any(basis != 0, axis=-2), axis=-1)  # noqa: E731
        resolved = jnp.sum(jnp.any(path.gain != 0, axis=1) | jnp.any(path.spread != 0, axis=1), 1)
        is_lost = jnp.any(columns(path.before) > columns(path.after) + resolved)
        left, unknown = la.rarely(
            is_lost | jnp.any(path.after[-1] != 0),
            lambda: lax.scan(follow, left, path, reverse=True),
            (
                jnp.where(jnp.any(path.before[0] != 0, 0)[:, None], 0, left),
                jax.tree.map(jnp.zeros_like, run.diffuse.filtered),
            ),
        )
    return later, left, Smoothed(laws[0], laws[1], unknown, certified)


@compiled
def run_backwards(run: Run, *, whole_path: bool = False) -> Smoothed:
    """Smooth a run that was made for `smoothing`. One that kept only variances is a random walk's.

    For the `whole_path`, the fast pass takes a wide start as a prior on the earlier states too.
    """
    last, backward = run.state._moments[:2], run.path.backward
    if isinstance(backward, UpdateRecord):
        # A run without a certificate is discarded, so it must pass on no derivative.
        run = jax.tree.map(lambda leaf: gate(run.certified, jnp.asarray(leaf)), run)
    if run.path.filtered[1].ndim == 3:
        return _smooth_run(run, _first_carry(last, backward), la.identity(last[0]), whole_path)[2]

    def step_back(later: Any, own: UpdateRecord) -> tuple[Any, Marginal]:
        return adjoint.step_back_in_random_walk(later, _with_system(run, own))

    r, N, *_ = Later.nothing(last[0], False)
    end = (last[0], la.diagonal(last[1]), r, N, N)
    mean, variances = scan(step_back, end, run.path.backward, True)[1]
    return Smoothed(mean, variances, None, run.certified)


def is_random_walk(model: TracedModel) -> bool:
    """Whether each element is known to be a random walk, with independent shocks and no drift."""
    trans = model.trans
    if not isinstance(trans, LinearGaussian) or any(map(is_callback, (trans.T, trans.c))):
        return False
    if is_traced(trans.T, trans.c) or len(np.shape(trans.Q)) > 1:
        return False
    identity = np.eye(model.size) if np.ndim(trans.T) == 2 else 1
    return bool(np.all(identity == trans.T) and not np.any(trans.c))


def smooth_in_segments(filter: Filter[Any], problem: Problem) -> Smoothed:
    """The smoothed means and variances, in memory for O(√n) covariances.

    A first pass keeps the state before each of √n segments. Going back, each is filtered again.
    """
    length = len(problem.series.y)
    segment = math.isqrt(length - 1) + 1
    what = f"{segment} covariances of {problem.size} states"
    check_room(
        6 * segment * problem.size**2, problem.dtype, what, "Use bj.filter, or fewer states."
    )
    times = jnp.arange(-(-length % segment), length).reshape(-1, segment)

    def run_segment(start: FilterState, steps: Array, keep: Keep) -> Run:
        series, idle = jax.tree.map(
            lambda leaf: leaf[jnp.maximum(steps, 0)], (problem.series, problem.idle)
        )
        idle = steps < 0 if idle is None else idle | (steps < 0)
        part = dataclasses.replace(problem, series=series, start=start, idle=idle, is_resumed=True)
        return run_forwards(filter, part, keep)

    def advance(start: FilterState, steps: Array) -> tuple[FilterState, FilterState]:
        return run_segment(start, steps, Keep("none")).state, start

    def smooth_segment(later: Any, item: tuple[FilterState, Array]) -> tuple[Any, Smoothed]:
        run = run_segment(*item, SMOOTHING)
        *earlier, found = _smooth_run(run, later[0], later[1], variances_only=True)
        return tuple(earlier), found

    state, starts = lax.scan(advance, replaced(problem.start, method=filter.method), times)
    example = jax.eval_shape(lambda: run_segment(state, times[0], SMOOTHING).path.backward)
    end = _first_carry(state._moments[:2], example), la.identity(state._moments.mean)
    *laws, certified = lax.scan(smooth_segment, end, (starts, times), reverse=True)[1]
    laws = jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1])[-length:], laws)
    return Smoothed(*laws, jnp.all(certified))  # type: ignore[call-arg]
