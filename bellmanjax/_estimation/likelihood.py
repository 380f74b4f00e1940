"""The likelihood as a compiled function of the unconstrained parameters."""

import dataclasses
import functools
import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.host import on_host
from bellmanjax._backend.modules import Private
from bellmanjax._data.padding import padded
from bellmanjax._data.series import Series
from bellmanjax._estimation.constraints import Layout, Start
from bellmanjax._estimation.start import Template
from bellmanjax._filtering.filtering import check_smoothable
from bellmanjax._filtering.forward_mode import MOST_DIRECTIONS, forward_gradient, suits_forward_mode
from bellmanjax._filtering.forwards import Run, run_forwards, stops_with_data
from bellmanjax._filtering.passes import by_either_pass, passes_differ, share_a_loop
from bellmanjax._filtering.rows import Rows, all_rows
from bellmanjax._filtering.smoother import Smoothed
from bellmanjax._model.callback import example, replaced, shaped, traceably
from bellmanjax._model.gaussian import may_be_exact
from bellmanjax._model.model import Model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics import linalg as la
from bellmanjax._paths.initial import InitialPath
from bellmanjax._paths.joint import solve_path
from bellmanjax._paths.propagation import propagate
from bellmanjax._step.method import DEFAULT, MOMENTS, Method
from bellmanjax._step.state import FilterState
from bellmanjax._step.step import has_scalar_mixture, is_kalman, set_up, trace_for
from bellmanjax._tracing.compiled import compiled
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.snapshot import Snapshot
from bellmanjax._tracing.staging import stage
from bellmanjax._tracing.traced import Traced, trace

_MOST_FOR_A_HESSIAN = 30
# Up to here, storing the path at every evaluation costs less than compiling a filter for it once.
_MOST_KEPT_ENTRIES = 2 * 10**5


def call_by_name(name: str, function: Any, params: dict[str, Any]) -> Array:
    """Call a user's function with those of the parameters that it asks for."""
    declared = inspect.signature(function).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in declared.values()):
        if unknown := [k for k, p in declared.items() if k not in params and p.default is p.empty]:
            raise TypeError(
                f"{name} takes {unknown[0]!r}, but the parameters are {', '.join(params)}."
            )
        params = {key: value for key, value in params.items() if key in declared}
    return jnp.asarray(traceably(name, function, **params))


class Setup(NamedTuple):
    """`likelihood` is "filter", "laplace" or "propagation"."""

    template: Template
    method: Method
    likelihood: str
    covariance: str | None
    panel: bool


class Notes(NamedTuple):
    """What an evaluation tells besides the loss."""

    status: Int[Array, "*series n"]
    narrow: Bool[Array, ""]
    # How many steps the likelihood counts.
    counted: Int[Array, ""]
    certified: Bool[Array, ""]


class Kept(NamedTuple):
    """The path of an evaluation. Only expectation propagation has `smoothed` it."""

    run: Run
    smoothed: Smoothed | None


class Evaluation(NamedTuple):
    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    notes: Notes
    kept: Kept | None = None


class _Result(NamedTuple):
    log_likelihood: Array
    terms: Array | None
    notes: Notes
    kept: Kept | None
    state: FilterState


def _example_of(value: Any) -> Any:
    found = jax.typeof(value)
    return jax.ShapeDtypeStruct(found.shape, found.dtype, weak_type=found.weak_type)


@dataclasses.dataclass(frozen=True)
class _Building:
    """From the parameters' values to the traced model, for data of these shapes."""

    template: Template
    method: Method
    panel: bool
    series: Any
    shapes: tuple[Any, ...]

    def __call__(self, build: Any, *values: Array) -> TracedModel:
        model = traceably("The function that builds the model", build, **self.template.fill(values))
        if not isinstance(model, Model):
            raise TypeError(f"fit's function must return a bj.Model, not a {type(model).__name__}.")
        series = self.series.unflatten(self.shapes)
        return trace_for(model, series, self.method, leading=1 + self.panel)


class Likelihood(Private):
    build: Traced
    prior: Traced | None
    starts: list[Start]
    series: Series
    setup: Setup = eqx.field(static=True)
    # What the filter's loop reads, where no parameter changes that.
    rows: Rows | None = None

    @staticmethod
    def of(
        build: Snapshot, prior: Snapshot | None, starts: list[Start], series: Series, setup: Setup
    ) -> "Likelihood":
        shapes, tree = jax.tree.flatten(jax.tree.map(_example_of, series))
        call = _Building(setup.template, setup.method, setup.panel, tree, tuple(shapes))

        def log_prior(*values: Array) -> Array:
            assert prior is not None
            found = call_by_name("log_prior", prior.function(), setup.template.fill(values))
            return shaped(found, (), float, "log_prior", "Add its terms with jnp.sum.")

        examples = [
            example(np.shape(s.value), float) if s._size else _example_of(s.value) for s in starts
        ]
        traced_prior = prior and trace(log_prior, *examples)
        if setup.template.is_plain:
            traced = build.trace(call, *examples)
        else:
            traced = trace(functools.partial(call, build.function()), *examples)
        return Likelihood(traced, traced_prior, starts, series, setup)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        """The number of unconstrained parameters."""
        return len(Layout(self.starts).has_edges)

    @property
    def is_large(self) -> bool:
        """Whether the search does without the Hessian."""
        return self.setup.covariance is None and self.size > _MOST_FOR_A_HESSIAN

    @property
    def entries(self) -> int:
        """A measure of one run's work."""
        return self.series.y.size * self.build.shapes.size**2

    def log_prior(self, free: Array) -> Array | float:
        return 0.0 if self.prior is None else self.prior(*Layout(self.starts).values(free))

    @property
    def is_exact(self) -> bool:
        return is_kalman(self.build.shapes, self.setup.method)

    @property
    def member(self) -> Series:
        """The series, or the first of a panel."""
        return (
            on_host(lambda _, all: jax.tree.map(lambda x: x[0], all), self.series)
            if self.setup.panel
            else self.series
        )

    @property
    def passes_differ(self) -> bool:
        return passes_differ(self.build.shapes, self.setup.method)

    @property
    def keeps_path(self) -> bool:
        """Whether an evaluation also gives the path, so that no other verb compiles a filter."""
        method = self.setup.method
        # Those predictions are integrals of their own.
        is_costly = stops_with_data(self.build.shapes, method)
        is_costly &= not has_scalar_mixture(self.build.shapes)
        is_short = self.series.idle is not None and self.entries <= _MOST_KEPT_ENTRIES
        return is_short and not is_costly and not method.checkpoint

    @property
    def keeps_whole_path(self) -> bool:
        stops = stops_with_data(self.build.shapes, self.setup.method)
        return self.keeps_path and not (stops and np.isnan(self.series.y[-1]).all())

    def using(self, **choices: Any) -> "Likelihood":
        return replaced(self, setup=self.setup._replace(**choices))

    def matching_moments(self) -> "Likelihood":
        own = self.setup.method
        method = own if own._matches else dataclasses.replace(MOMENTS, checkpoint=own.checkpoint)
        return self.using(method=method, likelihood="filter")

    def for_host(self) -> "Likelihood":
        """Ready for many calls from Python, and padded where that is possible."""
        series, pads = self.series, self.setup.likelihood != "laplace" and not self.setup.panel
        if pads:
            series = padded(series, self.build.shapes.size, self)
        with jax.debug_nans(False):
            ready = jax.device_put(replaced(self, series=series))
        # `Normal` has no check or refit to share the rows with.
        model = self.build.shapes
        if ready.keeps_path and may_be_exact(model.init) and not is_kalman(model, DEFAULT):
            plain = ready.using(method=DEFAULT, likelihood="filter", covariance=None)
            return replaced(ready, rows=_fixed_rows(plain))
        return ready

    def over_series(self, function: Any, free: Array) -> Any:
        """`function(model, series)`, stacked over the series of a panel."""
        model = self.build(*Layout(self.starts).values(free))
        single = lambda series: function(model, series)  # noqa: E731
        return (jax.vmap(single) if self.setup.panel else single)(self.series)

    def run(
        self, free: Array, safeguarded: bool, counts: Any = True, forward_mode: bool = False
    ) -> _Result:
        """`counts` says which series of a panel do."""
        method, kind, keeps = self.setup.method, self.setup.likelihood, self.keeps_path

        def single(model: TracedModel, series: Series) -> _Result:
            problem, no, smoothed = set_up(model, series, method), jnp.zeros((), bool), None
            if kind == "filter":
                options: Any = (
                    {"smoothing": True, "frozen_laws": True} if keeps else {"keep": "terms"}
                )
                options |= {"rows": self.rows, "in_fit": True, "forward_mode": forward_mode}
                run = run_forwards(problem, safeguarded, **options)
                total, terms, narrow = run.log_likelihood, run.outcomes.term, run.narrow
                status, certified = run.outcomes.status, run.certified
            else:
                check_smoothable(model)
                if kind == "laplace":
                    path: Any = solve_path(problem, safeguarded)
                    run = path.initial.run
                else:
                    initial = InitialPath.of(problem, safeguarded, rows=self.rows)
                    path, run = propagate(problem, initial, safeguarded), initial.run
                    smoothed = path.smoothed
                total, terms, narrow = path.log_likelihood, None, None
                status, certified = path.status, path.certified
            notes = Notes(status, no if narrow is None else narrow, run.outcomes.counted, certified)
            return _Result(total, terms, notes, Kept(run, smoothed) if keeps else None, run.state)

        total, terms, (status, narrow, counted, certified), *rest = self.over_series(single, free)
        counted = jnp.sum(jnp.where(counts, jnp.sum(counted, -1), 0), dtype=jnp.int32)
        notes = Notes(status, jnp.any(narrow), counted, jnp.all(certified))
        total = jnp.sum(jnp.where(counts, total, 0)).astype(free.dtype)
        return _Result(total, terms, notes, *lax.stop_gradient(rest))

    def evaluate_to_end(
        self, free: Array, safeguarded: bool, counts: Any = True, prior_weight: Any = 1.0
    ) -> tuple[Evaluation, FilterState]:
        """Also gives the last state. A share of a panel takes only a share of the prior."""
        is_few = self.setup.likelihood == "filter" and len(free) <= MOST_DIRECTIONS
        forward_mode = is_few and suits_forward_mode(self.build.shapes, self.setup.method)
        forward_mode &= not safeguarded

        def loss(free: Array) -> tuple[Array, tuple[Array, _Result]]:
            found = self.run(free, safeguarded, counts, forward_mode)
            value = -found.log_likelihood - prior_weight * self.log_prior(free)
            return value, (value, found)

        gradient, (value, found) = (
            forward_gradient(loss, free) if forward_mode else jax.grad(loss, has_aux=True)(free)
        )
        return Evaluation(value, gradient, found.notes, found.kept), found.state

    def evaluate(self, free: Array, safeguarded: bool, *share: Any) -> Evaluation:
        return self.evaluate_to_end(free, safeguarded, *share)[0]


@compiled
def _fixed_rows(likelihood: Likelihood) -> Rows | None:
    """The rows with their diffuse steps, or None if those may change with the parameters."""

    def rows_of(model: TracedModel, series: Series) -> Rows:
        return all_rows(set_up(model, series, DEFAULT), smoothing=True)

    free = jnp.zeros(likelihood.size)
    rows = stage(lambda free: likelihood.over_series(rows_of, free), free)
    return None if rows.program.equations else rows(free)


prior_at = compiled(Likelihood.log_prior)


@compiled
def evaluate(likelihood: Likelihood, free: Float[Array, " k"], *, safeguarded: bool) -> Evaluation:
    return likelihood.evaluate(free, safeguarded)


def evaluate_by_either_pass(likelihood: Likelihood, free: Float[Array, " k"]) -> Evaluation:
    """Its certificate is the fast pass's."""

    def run_pass(safeguarded: bool) -> tuple[Evaluation, Array]:
        found = evaluate(likelihood, free, safeguarded=safeguarded)
        return found, found.notes.certified

    model, setup = likelihood.build.shapes, likelihood.setup
    share = setup.likelihood == "filter" and share_a_loop(model, setup.method)
    found, safeguarded = by_either_pass(run_pass, likelihood.passes_differ, share)
    return found._replace(notes=found.notes._replace(certified=~safeguarded))


@compiled
def score_products(
    likelihood: Likelihood, free: Float[Array, " k"], *, safeguarded: bool
) -> Float[Array, "k k"]:
    """The sum over steps of each score's outer product."""

    def terms(free: Array) -> Array:
        return jnp.ravel(likelihood.run(free, safeguarded).terms)  # type: ignore[arg-type]

    return la.gram(lax.map(lambda way: jax.jvp(terms, (free,), (way,))[1], la.identity(free)))


@compiled
def optax_step(
    likelihood: Likelihood,
    point: Array,
    state: Any,
    found: tuple[Array, Array, Notes],
    *,
    optimizer: Keyed,
    safeguarded: bool,
) -> tuple[Array, Any]:
    """The optimiser sees the mean loss."""
    value, gradient, notes = found
    count = jnp.maximum(notes.counted, 1).astype(point.dtype)

    def value_fn(free: Array) -> Array:
        return (
            -(likelihood.run(free, safeguarded).log_likelihood + likelihood.log_prior(free)) / count
        )

    extras = {"value": value / count, "grad": gradient / count, "value_fn": value_fn}
    updates, state = optax.with_extra_args_support(optimizer.value).update(
        gradient / count, state, point, **extras
    )
    return optax.apply_updates(point, updates), state
