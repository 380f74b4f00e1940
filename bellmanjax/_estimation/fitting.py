"""The `fit` verb."""

import contextlib
import functools
from typing import Any, Literal, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._backend.cpu import NESTED_LOOP_OPTIONS
from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._backend.rules import differentiated_by
from bellmanjax._data.labels import Labels, attach
from bellmanjax._data.series import Series, read_series
from bellmanjax._estimation import progress as bars
from bellmanjax._estimation.constraints import Fixed, Layout, Start
from bellmanjax._estimation.curvature import Metric, Survey, uncertainty
from bellmanjax._estimation.optimisers import identified, minimise, tolerance
from bellmanjax._estimation.panel import read_panel
from bellmanjax._estimation.result import Fit, Setup
from bellmanjax._estimation.start import read_start
from bellmanjax._estimation.summary import Findings
from bellmanjax._filtering.failures import raise_if_invalid, warn
from bellmanjax._filtering.filtering import check_smoothable, run_likelihood
from bellmanjax._model.callback import example, replaced, traceably
from bellmanjax._model.model import Model, whole_number
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics import linalg as la
from bellmanjax._paths.joint import solve_path
from bellmanjax._step.method import DEFAULT, Method, check_choice, check_method
from bellmanjax._step.step import pose, trace_for
from bellmanjax._tracing.compiled import compiled
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.snapshot import Snapshot, snapshot
from bellmanjax._tracing.traced import Traced, trace


class _Run(NamedTuple):
    log_likelihood: Array
    terms: Array | None
    status: Array
    narrow: Array


def _run(model: TracedModel, series: Series, setup: Setup) -> _Run:
    """The likelihood of one series, or of a panel."""

    def single(series: Series) -> _Run:
        if setup.likelihood == "laplace":
            check_smoothable(model)
            laplace = solve_path(pose(model, series, setup.method))
            return _Run(laplace.log_likelihood, None, laplace.status, jnp.array(False))
        run = run_likelihood(model, series, setup.method)
        narrow = jnp.array(False) if run.narrow is None else run.narrow
        return _Run(run.log_likelihood, run.outcomes.term, run.outcomes.status, narrow)

    if not setup.panel:
        return single(series)
    runs = jax.vmap(single)(series)
    return runs._replace(log_likelihood=jnp.sum(runs.log_likelihood), narrow=jnp.any(runs.narrow))


def _count(model: TracedModel, series: Series, setup: Setup) -> Array:
    def single(series: Series) -> Array:
        return jnp.sum(pose(model, series, setup.method).counted(), dtype=jnp.int32)

    return jnp.sum(jax.vmap(single)(series)) if setup.panel else single(series)


def _trace_build(build: Snapshot, starts: list[Start], series: Series, setup: Setup) -> Traced:
    """The map from the parameters' values to the traced model."""

    def traced_model(*values: Array) -> TracedModel:
        named = dict(zip(setup.names, values, strict=True))
        model = traceably("The function that builds the model", build.function(), **named)
        if not isinstance(model, Model):
            raise TypeError(f"fit's function must return a bj.Model, not a {type(model).__name__}.")
        return trace_for(model, series, setup.method, leading=1 + setup.panel)

    examples = [
        s.value if isinstance(s, Fixed) else example(np.shape(s.value), float) for s in starts
    ]
    return trace(traced_model, *examples)


def _estimate(
    build: Traced,
    starts: list[Start],
    series: Series,
    bar: Array | None,
    *,
    setup: Setup,
    optimizer: Keyed,
    max_evaluations: int,
) -> tuple[Fit, Array]:
    layout = Layout(starts)
    first, has_edges = layout.first, layout.has_edges

    def model_at(free: Array) -> TracedModel:
        return build(*layout.values(free))

    # Under jit the model is traced once for the gradient, the Hessian and the scores together.
    run = jax.jit(lambda free: _run(model_at(free), series, setup))

    def loss(free: Array) -> tuple[Array, tuple[Array, Array]]:
        result = run(free)
        return -result.log_likelihood.astype(free.dtype), (result.status, result.narrow)

    count, zero = _count(model_at(first), series, setup), jnp.zeros((), first.dtype)
    if first.size:
        blank = jnp.zeros(series.y.shape[: 1 + setup.panel], jnp.int8), jnp.array(False)
        scale = jnp.maximum(count, 1).astype(first.dtype)
        observe = functools.partial(bars.show, bar)
        found, way, evaluations = minimise(
            loss, first, has_edges, optimizer.value, scale, max_evaluations, observe, blank
        )
        cov, at_edge, unidentified = uncertainty(found, has_edges, way.distance)
        if setup.covariance == "sandwich":
            cov = la.sandwich(cov, _score_products(run, found.point))
        slopes = jax.jacfwd(layout.estimated)(found.point)
        meaningless = at_edge | unidentified | ~way.is_peak | ~jnp.isfinite(found.value)
        unknown = meaningless[:, None] | meaningless[None, :]
        cov = jnp.where(unknown, jnp.nan, la.symmetrize(la.sandwich(slopes, cov)))
    else:
        cov, at_edge = la.identity(first), jnp.zeros(0, bool)
        value, extra = loss(first)
        found, way = Survey(first, value, first, cov, extra), Metric(cov, zero, jnp.array(True))
        unidentified, evaluations = at_edge, jnp.int32(0)

    (status, narrow), arrived = found.extra, way.is_peak & (way.distance <= tolerance(first))
    flagged = jnp.sum(status != 0, dtype=jnp.int32)
    findings = Findings(arrived, way.distance, flagged, narrow, at_edge, unidentified & arrived)
    values = layout.values(found.point)
    errors = layout.split(jnp.sqrt(jnp.diagonal(cov)))
    errors = [
        e if e.shape == v.shape else jnp.zeros_like(v) for e, v in zip(errors, values, strict=True)
    ]
    converged = arrived & (flagged == 0) & jnp.isfinite(found.value) & (count > 0)
    numbers = (-found.value, converged, count, evaluations, cov)
    result = Fit(*numbers, values, errors, findings, None, series, setup)  # type: ignore[arg-type]
    return result, status


_fit = compiled(_estimate)
_fit_alone_on_cpu = compiled(_estimate, NESTED_LOOP_OPTIONS)


def _score_products(run: Any, point: Array) -> Float[Array, "k k"]:
    """The sum over steps of each score's outer product."""

    def scores(direction: Array) -> Array:
        return jax.jvp(lambda free: run(free).terms.reshape(-1), (point,), (direction,))[1]

    return la.gram(lax.map(scores, la.identity(point)))


def _no_derivative(*_: Any) -> NoReturn:
    raise TypeError(
        "bj.fit cannot be differentiated. Differentiate bj.log_likelihood, or pass what the fit "
        "depends on through jax.lax.stop_gradient."
    )


@differentiated_by(_no_derivative)
def _refuse_derivatives(arrays: list[Array]) -> list[Array]:
    return arrays


def _report(result: Fit, build: Traced, status: Array, labels: Labels | None) -> None:
    codes, series = np.asarray(status), result._series
    if result._setup.panel:
        worst = int(np.argmax(codes.max(axis=1)))
        codes, series = codes[worst], jax.tree.map(lambda leaf: leaf[worst], series)
    try:
        if codes.any():
            raise_if_invalid(codes, build(*result._values), series, labels)
    except ValueError as error:
        where = f" in series {worst}" if result._setup.panel else ""
        raise ValueError(f"The fit cannot leave its starting values{where}. {error}") from None
    if not result.observations:
        raise ValueError("There is nothing to fit: y has no observed step after the burn-in.")
    if problems := result._findings.problems(result._element_names(), result.log_likelihood):
        warn(" ".join(problems))


def fit(
    build: Any,
    y: Any,
    start: dict[str, Any] | None = None,
    *,
    optimizer: Any = "bfgs",
    inputs: Any = None,
    method: Method = DEFAULT,
    likelihood: Literal["filter", "laplace"] = "filter",
    covariance: Literal["hessian", "sandwich"] = "hessian",
    panel: bool = False,
    max_evaluations: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's parameters by maximum likelihood.

    Args:
        build: A function from the parameters, by name, to a `Model`.
        y: The observations.
        start: A starting value for each parameter: a number or an array, plain or wrapped in
            `Positive`, `Bounded`, `UnitBall` or `Fixed`. A ready-made model supplies those that
            you leave out.
        optimizer: `"bfgs"`, or an optax transformation, which gets the mean negative log
            likelihood of the unconstrained parameters.
        inputs: As in `filter`.
        method: As in `filter`.
        likelihood: The `"filter"`'s, or the `"laplace"` likelihood of `joint_mode`.
        covariance: Standard errors from the `"hessian"`, or `"sandwich"` ones that allow for a
            wrong observation density.
        panel: Fit one set of parameters to several series: a list, whose lengths may differ, or
            an array with the series along its first axis. `inputs` follow suit.
        max_evaluations: The most gradients to take: by default 1,000 for BFGS, else 10,000.
        progress: Whether to show a progress bar. By default a long fit does, in a terminal or a
            notebook. Never under `jit` or `vmap`.
    """
    check_method(method)
    check_choice(likelihood, "likelihood", "filter", "laplace")
    check_choice(covariance, "covariance", "hessian", "sandwich")
    if likelihood == "laplace" and covariance == "sandwich":
        raise ValueError('covariance="sandwich" needs a term per step: use likelihood="filter".')
    if optimizer != "bfgs" and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f'optimizer must be "bfgs" or an optax transformation, but is {optimizer!r:.60}.'
        )
    if max_evaluations is None:
        max_evaluations = 1_000 if optimizer == "bfgs" else 10_000
    series, labels = (read_panel(y, inputs), None) if panel else read_series(y, inputs)
    with jax.debug_nans(False):
        pool = lambda leaf: leaf.reshape(-1, *leaf.shape[2:]) if panel else leaf  # noqa: E731
        starts = read_start(build, start, jax.tree.map(pool, series))
    fixed = tuple(isinstance(value, Fixed) for value in starts.values())
    setup = Setup(tuple(starts), fixed, method, likelihood, covariance, panel)
    kept = snapshot(build)
    traced = _trace_build(kept, list(starts.values()), series, setup)
    arguments = (traced, list(starts.values()), series)
    if varying := [leaf for leaf in jax.tree.leaves(arguments) if is_traced(leaf)]:
        _refuse_derivatives(varying)
    size = sum(np.size(value.value) for value in starts.values() if not isinstance(value, Fixed))

    alone = not is_staged(arguments)
    run = _fit_alone_on_cpu if alone and jax.default_backend() == "cpu" else _fit
    watched = alone and (bars.wanted_by_default() if progress is None else progress)
    with bars.fit_bar(0 if progress else 2) if watched else contextlib.nullcontext() as bar:
        result, status = run(
            *arguments,
            bar,  # type: ignore[arg-type]
            setup=setup,
            optimizer=identified(optimizer, size),
            max_evaluations=whole_number(max_evaluations, "max_evaluations", 0),
        )
        if not is_traced(status):
            jax.block_until_ready(status)
    result = replaced(result, _build=kept)
    if not is_traced(status):
        _report(result, traced, status, labels)
    return attach(result, labels)
