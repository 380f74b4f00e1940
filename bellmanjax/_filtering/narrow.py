"""Watching whether a finite diffuse start is in fact diffuse at the scale of the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from bellmanjax._model.gaussian import Diffuse, diffuse_elements
from bellmanjax._numerics import linalg as la
from bellmanjax._step.law import Law
from bellmanjax._step.state import FilterState
from bellmanjax._step.status import Status
from bellmanjax._step.step import Problem


class Watch(NamedTuple):
    """Whether the start pulls the first estimate, and whether the data ever outweigh it."""

    pulls: Bool[Array, ""]
    outweighed: Bool[Array, ""]


def is_narrow(problem: Problem, watch: Watch | None, last: FilterState) -> Bool[Array, ""] | None:
    narrow = watch and watch.pulls | (~watch.outweighed & (last._seen > problem.burn_in))
    if (first := problem.start._diffuse) is None or last._diffuse is None:
        return narrow  # type: ignore[return-value]
    misfits = last._diffuse.misfits & ~first.misfits
    return misfits if narrow is None else jnp.where(first.is_left, misfits, narrow)


def start_watch(problem: Problem, resumed: bool) -> Watch | None:
    if resumed or not isinstance(problem.model.init, Diffuse) or not problem.burn_in:
        return None
    return Watch(jnp.zeros((), bool), jnp.zeros((), bool))


def watch_step(
    problem: Problem,
    watch: Watch | None,
    seen_before: Int[Array, ""],
    seen: Int[Array, ""],
    filtered: Law,
    status: Int[Array, ""],
) -> Watch | None:
    if watch is None:
        return None
    width = la.diagonal(problem.start._moments.cov)
    diffuse = diffuse_elements(problem.start._moments)
    share = filtered.variances / width
    # The start biases the estimate by about sqrt(share * distance) standard deviations.
    distance = (filtered.mean - problem.start._moments.mean) ** 2 / width
    burning_in = seen_before < problem.burn_in
    settling = burning_in & (seen == problem.burn_in)
    pulls = settling & jnp.any(diffuse & (share * distance > 0.01))
    # Data that outweigh the start by more than the dtype can hold make the first updates skip.
    swamped = burning_in & (status == Status.SKIPPED)
    outweighed = swamped | jnp.any(diffuse & (share < 0.01))
    return Watch(watch.pulls | pulls, watch.outweighed | outweighed)
