"""Loops over time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from bellmanjax._backend.accelerator import branch_free
from bellmanjax._numerics.gamma import log_gamma_of_counts
from bellmanjax._numerics.mode import SOLVED
from bellmanjax._tracing.staging import extract_log_gammas, stage

Body = Callable[[Any, Any], tuple[Any, Any]]


def _prepare(body: Body, carry: Any, rows: Any) -> tuple[Body, Any]:
    """Move out of the loop what is the same at every step, and what needs no recursion."""
    staged = stage(body, carry, jax.tree.map(lambda leaf: leaf[0], rows))
    # Log-gammas are slow, and from jaxlib 0.12 they are library calls that break a fused loop.
    operands, rest = extract_log_gammas(staged, len(jax.tree.leaves(rows)))
    over_time = jax.vmap(operands)(rows) if operands.program.outputs else []
    values = [log_gamma_of_counts(x) for x in over_time]
    return functools.partial(branch_free, lambda rest, *x: rest(*x), rest), (rows, values)


def scan(body: Body, carry: Any, rows: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, with as little as possible inside the loop."""
    step, rows = _prepare(body, carry, rows)
    return lax.scan(step, carry, rows, reverse=reverse)


def lean_scan(body: Body, carry: Any, rows: Any) -> tuple[Any, Any]:
    """`scan` whose gradient stores only each step's carry and mode, and recomputes the rest."""
    step, rows = _prepare(body, carry, rows)
    policy = jax.checkpoint_policies.save_only_these_names(SOLVED)
    return lax.scan(jax.checkpoint(step, prevent_cse=False, policy=policy), carry, rows)


def checkpointed_scan(body: Body, carry: Any, rows: Any) -> tuple[Any, Any]:
    """`scan` whose gradient stores about 2√n steps, and computes each step twice."""
    length = len(jax.tree.leaves(rows)[0])
    block = math.isqrt(length - 1) + 1
    step, rows = _prepare(body, carry, rows)

    def guarded(state: Any, t: jax.Array) -> tuple[Any, Any]:
        # The last block repeats the last row, and its extra steps change nothing.
        row = jax.tree.map(lambda leaf: leaf[jnp.minimum(t, length - 1)], rows)
        following, output = step(state, row)
        return jax.tree.map(lambda a, b: jnp.where(t < length, a, b), following, state), output

    times = jnp.arange(-(-length // block) * block).reshape(-1, block)
    run_block = jax.checkpoint(lambda state, ts: lax.scan(guarded, state, ts), prevent_cse=False)
    carry, outputs = lax.scan(run_block, carry, times)
    return carry, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:length], outputs)
