"""Loops over time, and the derivative rule that the fast and safeguarded passes share.

A pass runs its searches once, without tangents, and stores each step's carry and what its searches
found. A derivative replays the rest of each step along that path, as `_path_change` derives.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from bellmanjax._backend.jaxprs import name_of
from bellmanjax._backend.modules import Private
from bellmanjax._backend.rules import differentiated_by, gate
from bellmanjax._filtering.blocks import Agree, in_blocks, in_sequence, linear_in_lanes
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.gamma import log_gamma_of_counts
from bellmanjax._numerics.mode import SOLVED
from bellmanjax._tracing.staging import Staged, extract_log_gammas, moving_outputs, stage

Body = Callable[[Any, Any], tuple[Any, Any]]
# Maps the last carry and the outputs to whether the run is used.
Verdict = Callable[[Any, Any], Array]


def _prepare(body: Body, carry: Any, rows: Any) -> tuple[Staged, Any]:
    """The step without the work that needs no recursion, and the rows with their log-gammas."""
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    # Log-gammas are slow, and from jaxlib 0.12 they are library calls that break a fused loop.
    operands, rest = extract_log_gammas(
        stage(body, carry, row, simplify=True), len(jax.tree.leaves(rows))
    )
    over_time = jax.vmap(operands)(rows) if operands.program.outputs else []
    return rest, (rows, [log_gamma_of_counts(x) for x in over_time])


def scan(body: Body, carry: Any, rows: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, with as little as possible inside the loop."""
    step, rows = _prepare(body, carry, rows)
    return lax.scan(lambda *x: step(*x), carry, rows, reverse=reverse)


def _path_change(result: Any, arguments: Any, tangents: Any) -> Any:
    """The tangents of the path of carries, of the last carry and of the outputs.

    `replay` is the step (s⁺, o) = g(θ, s, r, x), for constants θ, a carry s, a row r and the stored
    results x of its searches. x needs no tangent: g differentiates a mode implicitly, and holds
    nodes still. By the chain rule, with all Jacobians taken at step t of the stored path,

        ds_{t+1} = A_t ds_t + u_t,    A_t = ∂s⁺/∂s,    u_t = ∂s⁺/∂θ dθ + ∂s⁺/∂r dr_t,
        do_t     = C_t ds_t + v_t,    C_t = ∂o/∂s,     v_t = ∂o/∂θ dθ + ∂o/∂r dr_t.

    This is linear in the tangents, so JAX transposes it into one loop backwards that repeats no
    search: λ_t = A_t' λ_{t+1} + C_t' ō_t, for the cotangents λ of s and ō of o. The Jacobians
    depend on the path, which is itself a result of this rule, so higher derivatives are exact too.
    """
    (replay, start, rows, solved, _, form), path = arguments, result[0]
    d_replay, d_start, d_rows = tangents[:3]
    count, first = len(start), len(replay.constants)
    moving = [tangent is not None for tangent in (*d_replay.constants, *d_start, *d_rows)]
    # A leaf of the carry without a tangent may gain one at a later step, so find all that can.
    while True:
        moved = moving_outputs(replay.program, moving)
        carried = [a or b for a, b in zip(moving[first : first + count], moved, strict=False)]
        if carried == moving[first : first + count]:
            break
        moving[first : first + count] = carried
    moved[:count] = carried
    outputs = [atom for atom, flag in zip(replay.program.outputs, moved, strict=True) if flag]
    part = replay.between(replay.program.inputs[first:], outputs)

    def change(point: Any, d_state: Any, d_row: Any = None) -> tuple[list[Any], list[Any]]:
        """The tangents ds⁺ and do. Without `d_row`, θ and r are fixed and u = v = 0."""
        (state, row, found), d_state = point, d_state or [None] * count
        values = [*replay.constants, *state, *row]
        changes = (
            [None] * first + d_state if d_row is None else [*d_replay.constants, *d_state, *d_row]
        )
        places = [k for k, tangent in enumerate(changes) if tangent is not None]

        def at(*own: Array) -> list[Array]:
            given = list((dict(enumerate(values)) | dict(zip(places, own, strict=True))).values())
            return Staged(given[:first], part.code, part.output)(given[first:], found)

        new = iter(jax.jvp(at, [values[k] for k in places], [changes[k] for k in places])[1])
        changed = [next(new) if flag else None for flag in moved]
        return changed[:count], changed[count:]

    def advance(d_state: list[Any], item: Any) -> tuple[list[Any], Any]:
        following, d_outputs = change(item[0], d_state, item[1])
        return following, (d_state, d_outputs)

    d_start = [
        jnp.zeros_like(value) if flag and tangent is None else tangent
        for value, tangent, flag in zip(start, d_start, carried, strict=True)
    ]
    items = (path, rows, solved), d_rows
    if form.in_lanes and any(carried):
        d_last, (d_path, d_outputs) = linear_in_lanes(change, d_start, items)
    else:
        step = jax.checkpoint(advance, prevent_cse=False)
        d_last, (d_path, d_outputs) = lax.scan(step, d_start, items)
    return d_path, d_last, d_outputs


class _Form(Private):
    in_lanes: bool = eqx.field(static=True)


@differentiated_by(_path_change)
def _along_path(replay: Staged, start: Any, rows: Any, solved: Any, results: Any, _: _Form) -> Any:
    """The `results` of a run unchanged, with the derivatives of its recursion attached."""
    return results


def _run_searches(
    step: Staged,
    start: Any,
    rows: Any,
    tree: Any,
    agree: Agree | None = None,
    holds: Verdict | None = None,
) -> Any:
    """Run without tangents: the last carry, the path, the outputs and the searches' results."""
    program, count, end = step.program, len(start), len(step.program.outputs)
    search = step.between(program.inputs[len(step.constants) :], [*program.outputs, *_marked(step)])

    def advance(search: Staged, state: list[Array], row: list[Array]) -> tuple[list[Array], Any]:
        results = search(state, row)
        return results[:count], (results[count:end], results[end:])

    def advance_if_held(search: Staged, loop: tuple[Any, Array], row: list[Array]) -> Any:
        assert holds is not None
        zeros = [jnp.zeros(atom.aval.shape, atom.aval.dtype) for atom in search.program.outputs]
        skipped, (state, held) = (zeros[count:end], zeros[end:]), loop
        state, outputs = la.rarely(
            held, lambda: advance(search, state, row), (state, skipped), is_cheap=True
        )
        return (state, held & holds(*step.output.unflatten([*state, *outputs[0]]))), outputs

    def is_same(*pair: Any) -> Any:
        return agree and agree(*(jax.tree.unflatten(tree, x) for x in pair))

    search, start, rows = lax.stop_gradient((search, start, rows))
    if holds is not None:
        (last, _), (path, _), outputs = in_sequence(
            advance_if_held, search, (start, jnp.array(True)), rows
        )
    # A user's callback must run once a step, and in order.
    elif agree is None or any(equation.effects for equation in program.equations):
        last, path, outputs = in_sequence(advance, search, start, rows)
    else:
        last, path, outputs = in_blocks(advance, is_same, search, start, rows)
    return last, path, *outputs


def _marked(step: Staged) -> list[Any]:
    """The variables that `solved` marks as the results of a search."""
    marks = (e for e in step.program.equations if name_of(e) == "name")
    return [e.outvars[0] for e in marks if e.params["name"] == SOLVED]


def replayed_scan(
    body: Body,
    carry: Any,
    rows: Any,
    is_used: Verdict | None = None,
    agree: Agree | None = None,
    fast: Body | None = None,
    stops_early: bool = False,
) -> tuple[Any, Any, Array | None]:
    """`scan` whose gradient stores only each step's carry and searches, and replays the rest.

    It returns the last carry, the outputs, and the first run's verdict by `is_used`. A run that is
    not used passes on no derivative, not even a NaN. If `fast` is given, it runs first and `body`
    takes over unless it is used. `Loop` describes the options, and calls `fast` its `first_try`.
    """
    start, tree = jax.tree.flatten(carry)
    step, items = first, given = _prepare(body, carry, rows)
    if fast is not None:
        first, given = _prepare(fast, carry, rows)
    holds = is_used if stops_early else None
    last, path, outputs, solved = run = _run_searches(
        first, start, jax.tree.leaves(given), tree, agree, holds
    )
    flag: Any = is_used and is_used(*jax.tree.unflatten(step.output, [*last, *outputs]))
    program, items = step.program, jax.tree.leaves(items)
    replay = step.between([*program.inputs[len(step.constants) :], *_marked(step)], program.outputs)
    moving = replay, start, items
    if fast is not None:
        frozen = lax.stop_gradient((step, start, items))
        last, path, outputs, solved = la.rarely(~flag, lambda: _run_searches(*frozen, tree), run)
    elif flag is not None:
        moving = jax.tree.map(lambda leaf: gate(flag, leaf), moving)
    form = _Form(in_lanes=agree is not None)
    _, last, outputs = _along_path(*moving, solved, (path, last, outputs), form)
    carry, outputs = jax.tree.unflatten(step.output, [*last, *outputs])
    return carry, outputs, flag


def checkpointed_scan(
    body: Body, carry: Any, rows: Any, is_used: Verdict | None = None
) -> tuple[Any, Any]:
    """`replayed_scan` whose gradient stores about 2√n steps, and runs each segment again."""
    length = len(jax.tree.leaves(rows)[0])
    size = math.isqrt(length - 1) + 1

    def guarded(state: Any, item: tuple[Any, Array]) -> tuple[Any, Any]:
        following, output = body(state, item[0])
        return la.select(
            item[1], (following, output), (state, jax.tree.map(jnp.zeros_like, output))
        )

    def run_segment(state: Any, times: Array) -> tuple[Any, Any]:
        # The last segment repeats the last row, and its extra steps change nothing.
        own = jax.tree.map(lambda leaf: leaf[jnp.minimum(times, length - 1)], rows)
        return replayed_scan(guarded, state, (own, times < length), is_used)[:2]

    times = jnp.arange(-(-length // size) * size).reshape(-1, size)
    carry, outputs = scan(jax.checkpoint(run_segment, prevent_cse=False), carry, times)
    outputs = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:length], outputs)
    return carry, outputs


class Loop(NamedTuple):
    """How a filter's steps are run and differentiated.

    Attributes:
        filter: The filter whose steps are run.
        stores: What a gradient stores: each step's carry, about 2√n of them, or none.
        may_be_dropped: Whether a run without a certificate is discarded. It then passes on no
            derivative.
        first_try: A filter that differs in its searches alone, and runs first. The two share one
            derivative, so a first jitted gradient compiles 1.3 times as fast.
        agree: Given this test of two carries, blocks of the series run side by side.
        stops_early: Whether the steps after the first uncertified one are skipped. A long series
            that needs the safeguarded pass then runs 1.5 times as fast.
    """

    filter: Any
    stores: Literal["path", "checkpoints", "nothing"] = "path"
    may_be_dropped: bool = False
    first_try: Any = None
    agree: Agree | None = None
    stops_early: bool = False

    def run(
        self, body_of: Callable[[Any], Body], carry: Any, rows: Any, certify: Verdict
    ) -> tuple[Any, Any, Array]:
        """The last carry, the outputs, and the certificate of the first filter that ran."""
        body = body_of(self.filter)
        fast = self.first_try and body_of(self.first_try)
        certified = None
        is_used = certify if self.may_be_dropped or fast else None
        if self.stores == "nothing":
            last, outputs = scan(body, carry, rows)
        elif self.stores == "checkpoints":
            last, outputs = checkpointed_scan(body, carry, rows, is_used)
        else:
            options = self.agree, fast, self.stops_early
            last, outputs, certified = replayed_scan(body, carry, rows, is_used, *options)
        return last, outputs, certify(last, outputs) if certified is None else certified
