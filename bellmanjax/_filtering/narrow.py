"""Watching whether a finite diffuse start is in fact diffuse at the scale of the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from bellmanjax._model.gaussian import Diffuse, diffuse_elements
from bellmanjax._numerics import linalg as la
from bellmanjax._step.law import Law
from bellmanjax._step.problem import Problem, Row
from bellmanjax._step.state import FilterState
from bellmanjax._step.status import Status


class Watch(NamedTuple):
    """Whether the start biases the first estimate, and whether the data outweigh it."""

    biases: Bool[Array, "*n"]
    outweighed: Bool[Array, "*n"]


def is_narrow(problem: Problem, watch: Watch | None, last: FilterState) -> Bool[Array, ""] | None:
    is_over = last._seen > problem.burn_in
    narrow = watch and jnp.any(watch.biases) | (~jnp.any(watch.outweighed) & is_over)
    if (first := problem.start._diffuse) is None or last._diffuse is None:
        return narrow  # type: ignore[return-value]
    misfits = last._diffuse.misfits & ~first.misfits
    return misfits if narrow is None else jnp.where(first.is_left, misfits, narrow)


def watch_step(problem: Problem, row: Row, filtered: Law, status: Int[Array, ""]) -> Watch | None:
    is_first_run = not problem.is_resumed and row.site is None
    if row.seen is None or not (is_first_run and isinstance(problem.model.init, Diffuse)):
        return None
    width = la.diagonal(problem.start._moments.cov)
    diffuse = diffuse_elements(problem.start._moments)
    share = filtered.variances / width
    # The start biases the estimate by about sqrt(share * distance) standard deviations.
    distance = (filtered.mean - problem.start._moments.mean) ** 2 / width
    burning_in = row.seen[0] < problem.burn_in
    settling = burning_in & (row.seen[1] == problem.burn_in)
    biases = settling & jnp.any(diffuse & (share * distance > 0.01))
    # Data that outweigh the start by more than the dtype can hold make the first updates skip.
    swamped = burning_in & (status == Status.SKIPPED)
    return Watch(biases, swamped | jnp.any(diffuse & (share < 0.01)))
