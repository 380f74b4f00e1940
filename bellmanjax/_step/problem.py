"""A model set up for its data: what each step sees of both, and what can be wrong with them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from bellmanjax._backend.stacks import take
from bellmanjax._data.series import Series
from bellmanjax._model.callback import Context, all_hold, bind, replaced
from bellmanjax._model.density import snapped
from bellmanjax._model.gaussian import Diffuse, may_be_exact
from bellmanjax._model.model import Model
from bellmanjax._model.switching import MarkovChain, all_regimes, log_of
from bellmanjax._model.traced_model import (
    TracedModel,
    exact_diffuse_elements,
    initial_moments,
    step_of,
    trace_model,
    working_dtype,
)
from bellmanjax._model.transition import ImpliedLinear, Linear, Patterned
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import with_width
from bellmanjax._step.diffuse import DiffuseStep
from bellmanjax._step.objective import MaskedObservation
from bellmanjax._step.outcome import Diagnostics, Parts, Status
from bellmanjax._step.state import (
    DiffusePart,
    FilterState,
    RegimeState,
    blank_past,
    check_resumable,
    context_of,
    lacks_past,
)


class Row(NamedTuple):
    """What is known of a step before the filter runs. An `idle` one only pads the series."""

    data: Series
    past: Float[Array, "..."]
    idle: Bool[Array, "*n"] | None = None
    diffuse: DiffuseStep | None = None
    # What a pass over the whole path has prepared for the step: a `Site`, or the particles' guide.
    site: Any = None
    # How many steps had an observation before and after this one, if the model has a burn-in.
    seen: tuple[Int[Array, "*n"], Int[Array, "*n"]] | None = None


def _is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def _stand_in(values: Array) -> Array:
    """For each column, a value that occurs in the data and so is safe to evaluate."""
    if not _is_float(values):
        return values[0]
    columns = jnp.max(jnp.where(jnp.isfinite(values), values, -jnp.inf), axis=0)
    columns = jnp.where(jnp.isfinite(columns), columns, jnp.max(columns))
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(columns), columns, 1))


def is_present(y: Float[Array, "*p"], unexposed: Bool[Array, "*p"]) -> Bool[Array, "*p"]:
    """Which elements of y are data: not NaN, and not a count of zero without exposure."""
    return ~jnp.isnan(y) & ~(unexposed & (y == 0))


def lacks_inputs(inputs: PyTree[Array]) -> Array:
    flags = [jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(inputs) if _is_float(leaf)]
    return jnp.any(jnp.array(flags, dtype=bool))


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model and its data inside a traced verb, with shapes and precision settled.

    `stand_ins` holds values of y and the inputs that are safe to evaluate in place of missing ones.
    """

    model: TracedModel
    series: Series
    start: FilterState
    stand_ins: Series
    burn_in: int
    idle: Bool[Array, " n"] | None
    # Whether `start` comes from an earlier run, and not from the model's `init`.
    is_resumed: bool
    # For a `Switching`: the stacked models and starts of each group of regimes.
    groups: tuple[tuple[TracedModel, FilterState], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.start._shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> Any:
        return self.series.y.dtype

    def map(self, change: Callable[[Array], Array]) -> "Problem":
        arrays = {
            name: getattr(self, name)
            for name in ("model", "series", "start", "stand_ins", "groups")
        }
        return dataclasses.replace(self, **jax.tree.map(change, arrays))

    def frozen(self) -> "Problem":
        """The same, with no derivatives."""
        return self.map(jax.lax.stop_gradient)

    def by_group(self, function: Callable[..., Any], *own: Sequence[Any]) -> tuple[Any, ...]:
        """`function(group, problem, *own)` for each regime. `own` hold an item for each group."""

        def of_group(j: int, pair: Any, *arguments: Any) -> Any:
            alone = dataclasses.replace(self, model=pair[0], start=pair[1], groups=())
            return function(j, alone, *arguments)

        items = enumerate(zip(self.groups, *own, strict=True))
        return tuple(jax.vmap(functools.partial(of_group, j))(*item) for j, item in items)

    def split(self, each: Any) -> list[Any]:
        """A pytree with a row for each regime, as an item for each group."""
        ends = np.cumsum([0, *(len(start._seen) for _, start in self.groups)])
        return [take(each, slice(*pair)) for pair in itertools.pairwise(ends)]

    def chain(self, row: Row) -> MarkovChain:
        assert self.model.regimes is not None
        return bind(self.model.regimes.chain, Context(row.data.inputs, None), self.dtype)

    def parts(self, row: Row) -> Parts:
        return self.screen(row)[0]

    def screen(self, row: Row) -> tuple[Parts, Bool[Array, "*p"]]:
        """The step's `Parts`, with unusable elements of y masked, and which have no exposure."""
        (y, inputs, _), model = row.data, self.model
        safe = jax.tree.map(
            lambda value, other: jnp.where(jnp.isnan(value), other, value),
            inputs,
            self.stand_ins.inputs,
        )
        # The density gets stand-ins for missing inputs, and is masked. The transition gets none.
        obs = bind(model.obs, context_of(model, safe, row.past), self.dtype)
        trans = bind(model.trans, context_of(model, inputs, row.past), self.dtype)
        obs.obs._check_parameters(y)
        # An exact diffuse start or a vector of exposures needs the density split into its terms.
        splits = self.start._diffuse is not None or obs.d.size > 1
        obs, unexposed = obs._by_terms(y, self.shape, splits)._exposed(y)
        usable = obs.obs._supports(y).reshape(y.shape) & ~(lacks_inputs(inputs) | unexposed)
        observation = MaskedObservation(jnp.where(usable, y, self.stand_ins.y), usable)
        return Parts(obs, trans, observation, self.shape, row.diffuse, row.site), unexposed

    def with_faults(
        self, found: Diagnostics, row: Row, parts: Parts, unexposed: Array
    ) -> Diagnostics:
        """`found`, flagged for faults in the step's data and parameters."""
        (y, inputs, _), observed = row.data, parts.observation.observed
        present = is_present(y, unexposed)
        counts = observed if row.diffuse is None else observed & ~row.diffuse.is_diffuse
        found = found.flagged(
            (~jnp.isfinite(found.term), Status.UNDEFINED),
            (parts.obs.obs._needs_missing(observed), Status.PARTLY_MISSING),
            (jnp.any(present & ~observed), Status.INVALID_OBSERVATION),
            (~(self.start._valid & all_hold(parts.obs._checks())), Status.INVALID_MODEL),
            (jnp.any(present) & lacks_inputs(inputs), Status.INVALID_INPUTS),
        )
        if (lacks := lacks_past(self.model, row.past)) is not False:
            found = found.flagged((jnp.any(present) & lacks, Status.INVALID_INPUTS))
        omitted = jnp.asarray(found.omitted, self.dtype)
        return found._replace(omitted=omitted, counted=jnp.any(counts))


def trace_for(
    model: Model,
    series: Series,
    state: FilterState | None = None,
    uses: Collection[str] = (),
    key: PRNGKeyArray | None = None,
    leading: int = 1,
) -> TracedModel:
    """The model as a verb compiles it. `uses` names the optional functions that the verb calls.

    The data have `leading` axes before those of one step.
    """
    dtype, needs = working_dtype(model, series, state), {"log_obs", *uses}
    return trace_model(
        model, series.y.shape[leading:], step_of(series.inputs, dtype, leading), dtype, needs, key
    )


def set_up(model: TracedModel, series: Series, state: FilterState | None = None) -> Problem:
    """The `Problem` for a series that starts from `state`, or else from the model's `init`."""
    if model.regimes is not None:
        return _with_regimes(model, series, state)
    dtype, shape, size = model.dtype, model.shape, model.size
    if isinstance(model.trans, ImpliedLinear):
        model = replaced(model, trans=model.trans._precomputed(size))
    if isinstance(model.trans, Patterned):
        model = replaced(model, trans=model.trans._suited(size, len(series.y)))
    inputs = _as_floats(series.inputs, dtype)
    y, past = jnp.asarray(series.y, dtype).reshape(-1, *model.y_shape), blank_past(model)
    if (discrete := model.obs.obs._discrete) is not False:
        y = jnp.where(jnp.broadcast_to(discrete, y.shape), snapped(y), y)
    init, burn_in = model.init, model.burn_in
    diffuse: DiffusePart | None = None
    if burn_in is None:
        burn_in = size if isinstance(init, Diffuse) and not init._is_exact else 0
    if state is None:
        moments, checks = initial_moments(model)
        seen, valid = jnp.int32(0), all_hold(checks)
        if may_be_exact(init):
            flat = exact_diffuse_elements(model).astype(dtype)
            diffuse = DiffusePart(
                la.densify(flat), 0 * flat, jnp.any(flat != 0), jnp.zeros((), bool)
            )
            if model.burn_in is None:
                # An exact start needs no burn-in, so that is marked as over.
                seen = jnp.where(jnp.any(flat), jnp.int32(burn_in), seen)
    else:
        check_resumable(state, shape, past)
        moments, past, diffuse = _as_floats((state._moments, state._past, state._diffuse), dtype)
        seen, valid = state._seen, state._valid
    if diffuse is not None and not isinstance(model.trans, Linear):
        valid, diffuse = valid & ~diffuse.is_left, None
    series, idle = Series(y, inputs), series.idle
    start = FilterState(with_width(moments, size), past, seen, valid, shape, diffuse)
    return Problem(
        model, series, start, jax.tree.map(_stand_in, series), burn_in, idle, state is not None
    )


def _with_regimes(model: TracedModel, series: Series, state: FilterState | None) -> Problem:
    assert model.regimes is not None
    first, count = set_up(model.regimes.members[0], series, state), len(model.regimes.members)

    def own(member: TracedModel) -> tuple[TracedModel, FilterState]:
        problem = set_up(member, series, state)
        return problem.model, problem.start

    groups = tuple(map(jax.vmap(own), model.regimes.groups))
    problem = dataclasses.replace(
        first, model=replaced(first.model, regimes=model.regimes), groups=groups
    )
    if state is None:
        chances = problem.chain(Row(take(problem.series, 0), first.start._past))._start()
        laws = RegimeState(log_of(chances), *all_regimes(own._moments[:2] for _, own in groups))
    elif state._regimes is None or len(state._regimes.means) != count:
        raise ValueError(f"state does not fit: it does not come from a model with {count} regimes.")
    else:
        laws = _as_floats(state._regimes, model.dtype)
    return dataclasses.replace(problem, start=replaced(first.start, _regimes=laws))


def _as_floats(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if _is_float(leaf) else None), tree)
