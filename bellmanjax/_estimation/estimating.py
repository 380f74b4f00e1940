"""The search for a likelihood's maximum, and the estimates and standard errors that follow.

Both ways run the same `minimise`, which is written once for NumPy and JAX. An ordinary fit calls
`search`, which runs on the host and compiles only the gradient. Under `jit` or `vmap`,
`estimate_staged` makes the whole search one program.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._backend.rules import with_rule
from bellmanjax._backend.stacks import overwrite, stacked, take
from bellmanjax._estimation import likelihood as kernels
from bellmanjax._estimation.cohort import Alone, Cohort, Objective, by_stage
from bellmanjax._estimation.constraints import Layout
from bellmanjax._estimation.curvature import Hessian, Loss, Metric, uncertainty
from bellmanjax._estimation.engine import HOST, STAGED, Engine, abreast
from bellmanjax._estimation.errors import on_users_scale
from bellmanjax._estimation.likelihood import Likelihood, Notes, lowest_loss, score_products
from bellmanjax._estimation.optimisers import (
    Bfgs,
    Optax,
    has_arrived,
    identified,
    minimise,
)
from bellmanjax._estimation.summary import Findings
from bellmanjax._filtering.filtering import check_smoothable
from bellmanjax._particles.verbs import seed_of
from bellmanjax._tracing.compiled import compiled_precisely
from bellmanjax._tracing.keys import Keyed

Counter = Callable[[int], Any]
_LARGEST_WAVE, _MOST_NUMBERS = 2048, 2**16


class Optimum(NamedTuple):
    """Where the search ended, in unconstrained parameters. `loose` ones lie on a plateau."""

    first: Float[Array, " k"]
    point: Float[Array, " k"]
    cov: Float[Array, "k k"]
    curvatures: Float[Array, " k"]
    loose: Bool[Array, " k"]


class Estimate(NamedTuple):
    """A search's result. `cov`, `values` and `errors` are in the user's own parameters."""

    log_likelihood: Array
    converged: Array
    observations: Array
    evaluations: Array
    safeguarded: Array
    cov: Float[Array, "k k"]
    values: list[Array]
    errors: list[Array]
    free_cov: Array
    log_prior: Array | None
    findings: Findings
    optimum: Optimum
    # The status of the first invalid step, if there is one, and its place.
    fault: Int[Array, " 2"]

    @property
    def loss(self) -> Array:
        return -self.log_likelihood - (0 if self.log_prior is None else self.log_prior)


def loss_of(likelihood: Likelihood, engine: Engine, evaluate: Any, lowest: Any = None) -> Loss:
    layout, is_by_quadrature = Layout(likelihood.starts), likelihood.is_by_quadrature
    own = engine.arrays.asarray(layout.first()), layout.reach(engine.arrays), lowest
    return Loss(
        evaluate,
        layout.has_edges,
        is_by_quadrature,
        engine,
        likelihood.is_large,
        *own,
        likelihood.setup.is_refined,
    )


def optimiser_for(likelihood: Likelihood, optimizer: Keyed, filter: Any) -> Bfgs | Optax:
    """The optimiser. `filter()` gives the filter for optax's own calls of the likelihood."""
    if isinstance(optimizer.value, str):
        return Bfgs()

    def step(*state: Any) -> Any:
        return kernels.optax_step(likelihood, *state, optimizer=optimizer, filter=filter())

    return Optax(lambda point: (point, optimizer.value.init(jnp.asarray(point))), step)


@compiled_precisely
def estimate_staged(
    likelihood: Likelihood, resumed: Array | None, budget: Any, *, optimizer: Keyed
) -> Estimate:
    """A whole search as one program, from the starting values or from the `resumed` point."""

    def evaluate(point: Array) -> Any:
        return kernels.evaluate_by_plan(likelihood, STAGED.unfused(point))

    loss = loss_of(likelihood, STAGED, evaluate, lowest_loss(jnp, likelihood.series.y))
    first = loss.origin if resumed is None else jnp.asarray(resumed)
    search = optimiser_for(likelihood, optimizer, lambda: likelihood.filters[-1])
    ends = minimise(loss, first, search, budget, jnp.zeros(len(Notes._fields), first.dtype))
    products, forward = None, likelihood.using(likelihood="filter")
    if likelihood.setup.covariance == "sandwich" and first.size:
        products = kernels.score_products(forward, ends[0].point, filter=forward.filters[-1])
    return concluded(likelihood, *ends, products)


def engine_for(value: Any) -> Engine:
    return STAGED if is_traced(value) else HOST


def concluded(
    likelihood: Likelihood,
    found: Hessian,
    way: Metric,
    evaluations: Array,
    products: Array | None,
) -> Estimate:
    """The `Estimate` at the end of a search. Score `products` make its covariance a sandwich."""
    loss = loss_of(likelihood, engine_for(found), None)
    xp, setup, edges = loss.engine.arrays, likelihood.setup, loss.has_edges
    spread, free_cov, loose = None, found.hessian, xp.zeros(len(edges), bool)
    if found.hessian.size:
        spread = uncertainty(loss, found, way.distance)
        free_cov, is_flat = spread.cov, (spread.ridges**2).sum(axis=1) > 1e-4
        loose = spread.at_edge | is_flat | (edges & (xp.diagonal(free_cov) > 1))
        if products is not None:
            spread = spread._replace(cov=free_cov @ xp.asarray(products) @ free_cov)
    is_finite = xp.isfinite(found.value)
    wanted = spread if setup.covariance else None
    table = on_users_scale(likelihood.starts, found.point, wanted, way.is_maximum & is_finite)
    prior: Any = likelihood.prior and xp.asarray(kernels.prior_at(likelihood, found.point))
    narrow, count, certified, flagged, *fault = Notes.of(xp.asarray(found.extra).astype(np.int32))
    arrived = has_arrived(loss, way)
    at_edge, unidentified = xp.asarray(table.at_edge), xp.asarray(table.unidentified) & arrived
    return Estimate(
        -found.value if prior is None else -found.value - prior,
        arrived & (flagged == 0) & is_finite & (count > 0),
        count,
        evaluations,
        certified == 0,
        table.cov,
        table.values,
        table.errors,
        found.hessian[:0, :0] if wanted is None else wanted.cov,
        prior,
        Findings(arrived, way.distance, flagged, narrow != 0, at_edge, unidentified),
        Optimum(loss.origin, found.point, free_cov, xp.diagonal(found.hessian), loose),
        xp.stack(fault),
    )


def _no_derivative(*_: Any) -> NoReturn:
    raise TypeError(
        "bj.fit cannot be differentiated. Differentiate bj.log_likelihood, or pass what the fit "
        "depends on through jax.lax.stop_gradient."
    )


def refuse_derivatives(likelihood: Likelihood) -> None:
    if arrays := [leaf for leaf in jax.tree.leaves(likelihood) if is_traced(leaf)]:
        # The rule is the same object at every call, so that `batch` can reuse compiled code.
        with_rule(arrays, jax.make_jaxpr(lambda *same: same)(*arrays), _no_derivative, "refusal")


class Options(NamedTuple):
    """The optimiser, and the most gradients that it may take for a series.

    `is_exact` asks for the estimates by particles, and `seed` is theirs.
    """

    optimizer: Keyed
    budget: int
    is_exact: bool = False
    seed: Any = seed_of(None)

    @staticmethod
    def of(
        likelihood: Likelihood, optimizer: Any = "bfgs", max_evaluations: int | None = None
    ) -> "Options":
        usual = 1_000 if optimizer == "bfgs" and not likelihood.is_large else 10_000
        if optimizer == "bfgs" and likelihood.is_large:
            optimizer = optax.lbfgs(memory_size=30)
        budget = usual if max_evaluations is None else max_evaluations
        return Options(identified(optimizer, likelihood.size), budget)

    def exactly(self, likelihood: Likelihood, key: Any, is_asked: bool) -> "Options":
        """With the particles' options, which are refused where they cannot be met."""
        if is_asked:
            check_smoothable(likelihood.build.shapes)
        if is_asked and is_staged(likelihood, key):
            raise TypeError(
                'likelihood="particles" chooses its particles as it goes, so it cannot run under '
                "jit or vmap. Use bj.fit_each for many series."
            )
        if is_asked and likelihood.is_large:
            raise ValueError('likelihood="particles" needs a Hessian. Leave out covariance=None.')
        return self._replace(is_exact=is_asked, seed=seed_of(key))


def _limits(likelihood: Likelihood, row: Array) -> tuple[Array, Array]:
    """A row's starting point and `Loss.reach`. `row` only tells whether the call is traced."""
    loss = loss_of(likelihood, engine_for(row), None)
    return loss.origin, loss.reach


def _wave(
    cohort: Cohort,
    likelihood: Likelihood,
    rows: np.ndarray,
    own: Any,
    optimizer: Keyed,
    count_done: Counter,
) -> Estimate:
    """Run one wave of searches in lockstep. `own` holds their limits, first points and budgets."""
    # Only BFGS can shorten a step.
    at = Objective(cohort, likelihood, rows, may_refuse=optimizer.value == "bfgs")
    (limits, _, budgets), shared = own, loss_of(likelihood, HOST, None)
    ready = cohort.ready(likelihood) if isinstance(cohort, Alone) else likelihood
    search = optimiser_for(ready, optimizer, lambda: likelihood.filters[at.stages[0]])

    def procedure(own: Any, engine: Engine, evaluate: Any) -> tuple[Hessian, Metric, Array]:
        (origin, reach, lowest), first, budget = own
        loss = shared._replace(
            engine=engine, evaluate=evaluate, origin=origin, reach=reach, lowest=lowest
        )
        return minimise(loss, first, search, budget, np.zeros(len(Notes._fields), first.dtype))

    found, metric, spent = ends = abreast(procedure, own, at, count_done)
    # The maximum may lie among the refused points, so such searches go on with the next filter.
    fell_short = (~has_arrived(shared, metric) | found.at_wall.any(-1)) & ~(
        found.value <= limits[2]
    )
    if len(again := np.flatnonzero(fell_short & (spent < budgets) & at.was_held_back)):
        at.stages[again] += 1
        own = take((limits, found.point, budgets - spent), again)
        *further, more = abreast(procedure, own, lambda k, points: at(again[k], points))
        ends = overwrite(ends, again, (*further, more + spent[again]))
    products, forward = None, likelihood.using(likelihood="filter")
    if likelihood.setup.covariance == "sandwich" and likelihood.size:
        # The whole path has no term for each step, so its scores are the forward pass's.
        each = functools.partial(cohort.map, score_products)
        products = by_stage(each, forward, rows, at.stages, ends[0].point)
    return cohort.map(concluded, likelihood, rows, *ends, products, with_data=False)


def search(
    cohort: Cohort,
    likelihood: Likelihood,
    rows: np.ndarray,
    first: np.ndarray | None,
    budgets: Any,
    optimizer: Keyed,
    count_done: Counter = lambda _: None,
) -> Estimate:
    """Maximise the likelihood of each row, from its starting values or from `first`."""
    origin, reach = cohort.map(_limits, likelihood, rows, rows, with_data=False)
    first, budgets = origin if first is None else first, np.full(len(rows), budgets, np.int32)
    if optimizer.value != "bfgs" and not isinstance(cohort, Alone):
        # An optax transformation may run the likelihood itself, so it cannot wait for others.
        result = cohort.map(estimate_staged, likelihood, rows, first, budgets, optimizer=optimizer)
        count_done(len(rows))
        return result
    own = (origin, reach, cohort.lowest_losses(likelihood, rows)), first, budgets
    # Waves are limited in size, since each turn costs a little even for a search that has ended.
    size = np.clip(_MOST_NUMBERS // max(likelihood.size, 1) ** 2, 64, _LARGEST_WAVE)
    waves = np.array_split(np.arange(len(rows)), -(-len(rows) // size))
    found = [_wave(cohort, likelihood, rows[k], take(own, k), optimizer, count_done) for k in waves]
    return stacked(found, np.concatenate)
