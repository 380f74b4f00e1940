"""The likelihood as a compiled function of the unconstrained parameters."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._backend.host import namespace, on_host
from bellmanjax._backend.modules import Private
from bellmanjax._data.padding import padded
from bellmanjax._data.series import Series
from bellmanjax._estimation.constraints import Layout, Start
from bellmanjax._estimation.start import Template
from bellmanjax._filtering.filtering import check_smoothable
from bellmanjax._filtering.forward_mode import MOST_DIRECTIONS, forward_gradient, suits_forward_mode
from bellmanjax._filtering.forwards import LIKELIHOOD, SMOOTHING, Keep, Run, run_forwards
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.plan import (
    first_certified,
    functions_for,
    has_scalar_mixture,
    plan,
    settled,
)
from bellmanjax._filtering.rows import Rows, all_rows
from bellmanjax._filtering.smoother import Smoothed
from bellmanjax._model.callback import example, replaced, shaped, traceably
from bellmanjax._model.gaussian import may_be_exact
from bellmanjax._model.model import Model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.linalg import epsilon
from bellmanjax._paths.joint import solve_path
from bellmanjax._paths.paths import InitialPath
from bellmanjax._paths.propagation import (
    can_propagate,
    first_sweep,
    propagate,
)
from bellmanjax._step.method import Method
from bellmanjax._step.outcome import Status
from bellmanjax._step.problem import Problem, set_up, trace_for
from bellmanjax._step.state import FilterState
from bellmanjax._tracing.compiled import compiled
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.snapshot import Snapshot
from bellmanjax._tracing.staging import stage
from bellmanjax._tracing.traced import Traced, trace
from bellmanjax.families._levels import Normal

# A number that says how far a filter's run can be trusted, as `first_sweep` does.
Measure = Callable[[Problem, Run, Smoothed], Array]
_MOST_FOR_A_HESSIAN = 30
_LONG = 2000
# Up to here, storing the path at every evaluation costs less than compiling a filter for it once.
MOST_KEPT_ENTRIES = 2 * 10**5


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


def lowest_loss(xp: Any, y: Array) -> Float[Array, ""]:
    """A constant y has no best fit, once the noise is down to half its digits and still shrinks."""
    y = xp.asarray(y, jnp.result_type(float))
    top, bottom = (xp.where(xp.isnan(y), -xp.inf, sign * y).max() for sign in (1, -1))
    each = xp.minimum(xp.log(epsilon(y) ** 0.55 * xp.maximum(xp.abs(top), 1)), -3)
    return xp.where(top == -bottom, each * (~xp.isnan(y)).sum(), -xp.inf).astype(y.dtype)


class Setup(NamedTuple):
    """A fit's options. `likelihood` is "filter", "laplace" or "propagation".

    `is_default` says that the library chose the method's order.
    """

    template: Template
    method: Method
    likelihood: str
    covariance: str | None
    panel: bool
    is_default: bool = False

    @staticmethod
    def of(template: Template, method: Method, likelihood: str, *rest: Any) -> "Setup":
        """A fit by particles starts from the filter's likelihood."""
        return Setup(template, method, likelihood.replace("particles", "filter"), *rest)

    @property
    def is_refined(self) -> bool:
        """Whether the fit goes on to the most accurate likelihood by itself."""
        return self.is_default and self.likelihood != "laplace"


class Notes(NamedTuple):
    """What an evaluation tells besides the loss. They travel as one vector of floats.

    Attributes:
        narrow: Whether a diffuse start was too narrow.
        counted: How many steps the likelihood counts.
        certified: Whether the filter vouches for it.
        flagged: How many steps have a status other than OK.
        code: The status of the first invalid step, if there is one.
        place: That step's time index; in a panel, counted through all series.
    """

    narrow: Any
    counted: Any
    certified: Any
    flagged: Any
    code: Any
    place: Any

    @staticmethod
    def of(packed: Float[Array, "*rows 6"]) -> "Notes":
        return Notes(*(packed[..., k] for k in range(len(Notes._fields))))

    def packed(self, like: Array) -> Float[Array, "*rows 6"]:
        xp = namespace(self, like)
        return xp.stack([xp.asarray(note, like.dtype) for note in self], axis=-1)


class Kept(NamedTuple):
    """The path of an evaluation. Only expectation propagation has `smoothed` it."""

    run: Run
    smoothed: Smoothed | None


class Evaluation(NamedTuple):
    """The loss, which is minus the log likelihood and the log prior."""

    value: Float[Array, "*rows"]
    gradient: Float[Array, "*rows k"]
    notes: Float[Array, "*rows 6"]


class Byproducts(NamedTuple):
    """The last state, as the likelihood believes it to be, and perhaps the whole path."""

    state: FilterState
    kept: Kept | None
    # The `first_sweep`, from a program that gives both likelihoods.
    correction: Float[Array, ""] | None = None


class _Result(NamedTuple):
    log_likelihood: Array
    status: Int[Array, "*series n"]
    narrow: Array
    counted: Array
    certified: Array
    byproducts: Byproducts
    # Only the filter has a term for each step.
    terms: Array | None = None

    def with_verdict_of(self, whole: Any) -> "_Result":
        """With the likelihood, the statuses and the certificate of a method for the whole path."""
        names = "log_likelihood", "status", "certified"
        return self._replace(**{name: getattr(whole, name) for name in names})

    def corrected_by(self, correction: Any) -> "_Result":
        correction = jnp.asarray(correction, self.log_likelihood.dtype)
        return self._replace(byproducts=self.byproducts._replace(correction=correction))


def _example_of(value: Any) -> Any:
    found = jax.typeof(value)
    return jax.ShapeDtypeStruct(found.shape, found.dtype, weak_type=found.weak_type)


@dataclasses.dataclass(frozen=True)
class _Building:
    """From the parameters' values to the traced model, for data of these shapes."""

    template: Template
    uses: tuple[str, ...]
    panel: bool
    series: Any
    shapes: tuple[Any, ...]

    def __call__(self, build: Any, *values: Array) -> TracedModel:
        model = traceably("The function that builds the model", build, **self.template.fill(values))
        if not isinstance(model, Model):
            raise TypeError(f"fit's function must return a bj.Model, not a {type(model).__name__}.")
        series = self.series.unflatten(self.shapes)
        return trace_for(model, series, uses=self.uses, leading=1 + self.panel)


class Likelihood(Private):
    build: Traced
    prior: Traced | None
    starts: list[Start]
    series: Series
    setup: Setup = eqx.field(static=True)
    # What the filter's loop reads, where no parameter changes that.
    rows: Rows | None = None
    # Whether to go straight to the plan's last filter, where compiling takes longer than running.
    last_only: bool = eqx.field(static=True, default=False)
    # If set and false, expectation propagation stops after its forward pass. One compiled program
    # then gives both likelihoods.
    propagates: Bool[Array, ""] | None = None

    @staticmethod
    def of(
        build: Snapshot, prior: Snapshot | None, starts: list[Start], series: Series, setup: Setup
    ) -> "Likelihood":
        shapes, tree = jax.tree.flatten(jax.tree.map(_example_of, series))
        uses = tuple(sorted(functions_for(setup.method)))
        call = _Building(setup.template, uses, setup.panel, tree, tuple(shapes))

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
        found = Likelihood(traced, traced_prior, starts, series, setup)  # type: ignore[arg-type]
        return found.by(setup.method) if setup.method.order == "auto" else found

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
    def filters(self) -> tuple[GaussianFilter, ...]:
        """The plan of this likelihood."""
        method, kind = self.setup.method, self.setup.likelihood
        if kind == "laplace" and self.setup.is_default:
            method = Method(checkpoint=method.checkpoint)
        filters = plan(self.build.shapes, method, "fit" if kind == "filter" else "path")
        return filters[-1:] if self.last_only else filters

    @property
    def is_exact(self) -> bool:
        return self.filters[-1].is_exact

    @property
    def is_by_quadrature(self) -> bool:
        """If so, its value and its gradient agree only to the rules' error."""
        model, filter = self.build.shapes, self.filters[-1]
        if filter.is_exact or filter.integrates_transition:
            return filter.integrates_transition
        densities = (one.obs.obs for one in (model.regimes.members if model.regimes else [model]))
        is_gaussian = all(isinstance(own, Normal) or own._is_quadratic for own in densities)
        return filter.method.order == "moments" and not is_gaussian

    @property
    def is_costly(self) -> bool:
        """Whether a search by the paper's filter repays its compilation, by coming close first."""
        is_vector = self.filters[0].integrates_transition and self.build.shapes.size > 1
        return is_vector and self.series.y.size >= _LONG

    @property
    def has_whole_path(self) -> bool:
        """Whether expectation propagation can go on from this likelihood."""
        return self.is_by_quadrature and can_propagate(self.build.shapes, self.member)

    @property
    def member(self) -> Series:
        """The series, or the first of a panel."""
        return (
            on_host(lambda _, all: jax.tree.map(lambda x: x[0], all), self.series)
            if self.setup.panel
            else self.series
        )

    @property
    def keeps_path(self) -> bool:
        """Whether an evaluation also gives the path, so that no other verb compiles a filter."""
        # Those predictions are integrals of their own.
        is_costly = self.filters[0].integrates_transition
        is_costly &= not has_scalar_mixture(self.build.shapes)
        is_short = self.series.idle is not None and self.entries <= MOST_KEPT_ENTRIES
        return is_short and not (
            is_costly or self.setup.method.checkpoint or self.build.shapes.regimes
        )

    @property
    def reaches_the_end(self) -> bool:
        """Whether an evaluation's byproducts cover the missing rows at the end too."""
        return not (self.filters[0].integrates_transition and np.isnan(self.series.y[-1]).all())

    def using(self, **choices: Any) -> "Likelihood":
        return replaced(self, setup=self.setup._replace(**choices))

    def by(self, method: Method) -> "Likelihood":
        return self.using(
            method=settled(self.build.shapes, method), is_default=method.order == "auto"
        )

    def by_default(self) -> "Likelihood":
        """That of a default fit. It keeps this one's choice of nodes and checkpoints."""
        own = self.setup.method
        method = Method(order="auto", checkpoint=own.checkpoint, nodes=own.nodes)
        return self.by(method).using(likelihood="filter")

    def for_host(self) -> "Likelihood":
        """Ready for many calls from Python, and padded where that is possible."""
        series, pads = self.series, self.setup.likelihood != "laplace" and not self.setup.panel
        if pads:
            series = padded(series, self.build.shapes.size, self)
        with jax.debug_nans(False):
            ready = jax.device_put(replaced(self, series=series))
        # The Kalman filter has no second likelihood to share the rows with.
        if ready.keeps_path and may_be_exact(self.build.shapes.init) and not self.is_exact:
            return replaced(ready, rows=_fixed_rows(ready.using(likelihood="filter")))
        return ready

    def over_series(self, function: Any, free: Array, *own: Any) -> Any:
        """`function(model, series, *own)`, over the series of a panel and the rows of `own`."""
        model = self.build(*Layout(self.starts).values(free))
        single = functools.partial(function, model)
        return (jax.vmap(single) if self.setup.panel else single)(self.series, *own)

    def run(self, filter: GaussianFilter, free: Array, forward_mode: bool = False) -> _Result:
        """For each series of a panel."""
        kind, keeps = self.setup.likelihood, self.keeps_path
        keep = Keep(backward=True, trailing=False) if keeps else LIKELIHOOD
        keep = keep._replace(derivatives="forwards" if forward_mode else "likelihood")

        def of_run(run: Run) -> _Result:
            narrow = jnp.asarray(False if run.narrow is None else run.narrow)
            count = run.steps.counted.sum()
            rest = lax.stop_gradient(Byproducts(run.state, Kept(run, None) if keeps else None))
            return _Result(run.log_likelihood, run.steps.status, narrow, count, run.certified, rest)

        def by_filter(problem: Problem) -> _Result:
            run = run_forwards(filter, problem, keep, self.rows)
            return of_run(run)._replace(terms=run.steps.term)

        def by_laplace(problem: Problem) -> _Result:
            check_smoothable(problem.model)
            found = solve_path(filter, problem)
            return of_run(found.initial.run).with_verdict_of(found)

        def by_propagation(problem: Problem) -> _Result:
            initial = InitialPath.of(filter, problem, rows=self.rows)
            forward = of_run(run := initial.run)

            def whole() -> _Result:
                found = propagate(filter, problem, initial)
                rest = Byproducts(
                    found.state(run.state), Kept(run, found.smoothed) if keeps else None
                )
                return forward.with_verdict_of(found)._replace(byproducts=lax.stop_gradient(rest))

            def with_correction() -> _Result:
                frozen = lax.stop_gradient(run)
                return whole().corrected_by(
                    first_sweep(problem.frozen(), frozen, filter.backward(frozen))
                )

            if self.propagates is None:
                return whole()
            return lax.cond(self.propagates, with_correction, lambda: forward.corrected_by(0))

        single = {"filter": by_filter, "laplace": by_laplace, "propagation": by_propagation}[kind]
        return self.over_series(lambda model, series: single(set_up(model, series)), free)

    def _notes(self, found: _Result, counts: Any) -> Notes:
        status = jnp.where(jnp.expand_dims(counts, -1), found.status, 0).reshape(-1)
        first, idle = jnp.argmax(status >= Status.UNDEFINED), self.series.idle
        return Notes(
            jnp.any(found.narrow),
            jnp.sum(jnp.where(counts, found.counted, 0)),
            jnp.all(found.certified),
            jnp.sum(status != 0),
            status[first],
            first - (0 if idle is None else idle.sum()),
        )

    def evaluate(
        self, free: Array, counts: Any = True, prior_weight: Any = 1.0, *, filter: GaussianFilter
    ) -> tuple[Evaluation, Byproducts]:
        """A share of a panel says which of its series `count`, and takes a share of the prior."""
        is_few = self.setup.likelihood == "filter" and len(free) <= MOST_DIRECTIONS
        forward_mode = is_few and suits_forward_mode(self.build.shapes, filter.method)
        forward_mode &= filter.may_be_dropped

        def loss(free: Array) -> tuple[Array, tuple[Array, _Result]]:
            found = self.run(filter, free, forward_mode)
            total = jnp.sum(jnp.where(counts, found.log_likelihood, 0)).astype(free.dtype)
            value = -total - prior_weight * self.log_prior(free)
            return value, (value, found)

        gradient, (value, found) = (
            forward_gradient(loss, free) if forward_mode else jax.grad(loss, has_aux=True)(free)
        )
        notes = self._notes(found, counts).packed(gradient)
        return Evaluation(value, gradient, notes), found.byproducts


@compiled
def _fixed_rows(likelihood: Likelihood) -> Rows | None:
    """The rows with their diffuse steps, or None if those may change with the parameters."""

    def rows_of(model: TracedModel, series: Series) -> Rows:
        return all_rows(set_up(model, series), is_kalman=False, smoothing=True)

    free = jnp.zeros(likelihood.size)
    rows = stage(lambda free: likelihood.over_series(rows_of, free), free)
    return None if rows.program.equations else rows(free)


prior_at = compiled(Likelihood.log_prior)
evaluate = compiled(Likelihood.evaluate)


def evaluate_by_plan(likelihood: Likelihood, free: Float[Array, " k"]) -> Evaluation:
    """By the first filter that certifies it. The certificate in the notes is the very first's."""

    def run_by(filter: GaussianFilter) -> tuple[Evaluation, Array]:
        found = evaluate(likelihood, free, filter=filter)[0]
        return found, Notes.of(found.notes).certified != 0

    found, failed = first_certified(likelihood.filters, run_by)
    return found._replace(notes=Notes.of(found.notes)._replace(certified=~failed).packed(free))


@compiled
def score_products(
    likelihood: Likelihood, free: Float[Array, " k"], *, filter: GaussianFilter
) -> Float[Array, "k k"]:
    """The sum over steps of each score's outer product."""

    def terms(free: Array) -> Array:
        return jnp.ravel(likelihood.run(filter, free).terms)  # type: ignore[arg-type]

    return la.gram(lax.map(lambda way: jax.jvp(terms, (free,), (way,))[1], la.identity(free)))


@compiled
def optax_step(
    likelihood: Likelihood,
    point: Array,
    state: Any,
    found: Evaluation,
    *,
    optimizer: Keyed,
    filter: GaussianFilter,
) -> tuple[Array, Any]:
    """The optimiser sees the mean loss."""
    value, gradient, notes = found
    count = jnp.maximum(Notes.of(notes).counted, 1).astype(point.dtype)

    def value_fn(free: Array) -> Array:
        total = jnp.sum(likelihood.run(filter, free).log_likelihood).astype(free.dtype)
        return -(total + likelihood.log_prior(free)) / count

    extras = {"value": value / count, "grad": gradient / count, "value_fn": value_fn}
    updates, state = optax.with_extra_args_support(optimizer.value).update(
        gradient / count, state, point, **extras
    )
    return optax.apply_updates(point, updates), state


@compiled
def _over_smoothed_path(
    likelihood: Likelihood,
    free: Float[Array, " k"],
    known: tuple[Run, Smoothed] | None,
    *,
    filter: GaussianFilter,
    measure: Measure,
) -> Float[Array, ""]:
    def single(model: TracedModel, series: Series) -> Array:
        problem = set_up(model, series)
        run = known[0] if known else run_forwards(filter, problem, SMOOTHING)
        return measure(problem, run, known[1] if known else filter.backward(run))

    return jnp.sum(likelihood.over_series(single, free)).astype(free.dtype)


def measure_path(
    likelihood: Likelihood,
    free: Any,
    kept: Kept | None = None,
    *,
    filter: GaussianFilter,
    measure: Measure,
) -> Float[Array, ""]:
    """`measure` of the smoothed path, summed over a panel. That path may be `kept` already."""
    known = kept and (kept.run, filter.backward(kept.run))
    return _over_smoothed_path(likelihood, free, known, filter=filter, measure=measure)


@compiled
def last_state(likelihood: Likelihood, free: Array, *, filter: GaussianFilter) -> FilterState:
    return likelihood.over_series(lambda *x: run_forwards(filter, set_up(*x)), free).state
