"""The likelihood as a compiled function of the unconstrained parameters."""

import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from bellmanjax._data.padding import padded
from bellmanjax._data.series import Series
from bellmanjax._estimation.constraints import Layout, Start
from bellmanjax._estimation.start import Template
from bellmanjax._filtering.filtering import check_smoothable
from bellmanjax._filtering.forwards import Form, in_quickest_form, run_forwards
from bellmanjax._model.callback import example, replaced, shaped, traceably
from bellmanjax._model.model import Model
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._numerics import linalg as la
from bellmanjax._paths.joint import solve_path
from bellmanjax._paths.propagation import propagate
from bellmanjax._step.method import Method
from bellmanjax._step.step import is_kalman, pose, trace_for
from bellmanjax._tracing.compiled import compiled
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.snapshot import Snapshot
from bellmanjax._tracing.traced import Traced, trace

_MOST_FOR_A_HESSIAN = 30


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


class _Run(NamedTuple):
    log_likelihood: Array
    terms: Array | None
    status: Array
    narrow: Array
    counted: Array


class Likelihood(eqx.Module):
    build: Traced
    prior: Traced | None
    starts: list[Start]
    series: Series
    setup: Setup = eqx.field(static=True)

    @staticmethod
    def of(
        build: Snapshot, prior: Snapshot | None, starts: list[Start], series: Series, setup: Setup
    ) -> "Likelihood":
        def traced_model(*values: Array) -> TracedModel:
            named = setup.template.fill(values)
            model = traceably("The function that builds the model", build.function(), **named)
            if not isinstance(model, Model):
                raise TypeError(
                    f"fit's function must return a bj.Model, not a {type(model).__name__}."
                )
            return trace_for(model, series, setup.method, leading=1 + setup.panel)

        def log_prior(*values: Array) -> Array:
            assert prior is not None
            found = call_by_name("log_prior", prior.function(), setup.template.fill(values))
            return shaped(found, (), float, "log_prior", "Add its terms with jnp.sum.")

        examples = [example(np.shape(s.value), float) if s._size else s.value for s in starts]
        traced_prior = prior and trace(log_prior, *examples)
        return Likelihood(trace(traced_model, *examples), traced_prior, starts, series, setup)  # type: ignore[arg-type]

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

    def using(self, **choices: Any) -> "Likelihood":
        return replaced(self, setup=self.setup._replace(**choices))

    def for_host(self) -> "Likelihood":
        """Ready for many calls from Python, and padded if it is one filter's."""
        series, pads = self.series, self.setup.likelihood == "filter" and not self.setup.panel
        if pads:
            series = padded(series, self.build.shapes.size, self)
        return jax.device_put(replaced(self, series=series))

    def over_series(self, function: Any, free: Array) -> Any:
        """`function(model, series)`, stacked over the series of a panel."""
        model = self.build(*Layout(self.starts).values(free))
        single = lambda series: function(model, series)  # noqa: E731
        return (jax.vmap(single) if self.setup.panel else single)(self.series)

    def run(self, free: Array, form: Form = "either", counts: Any = True) -> _Run:
        """`counts` says which series of a panel do."""
        method, kind = self.setup.method, self.setup.likelihood

        def single(model: TracedModel, series: Series) -> _Run:
            if kind == "filter":
                run = run_forwards(pose(model, series, method), keep="terms", form=form)
                narrow = jnp.array(False) if run.narrow is None else run.narrow
                steps = run.outcomes
                return _Run(run.log_likelihood, steps.term, steps.status, narrow, steps.counted)
            check_smoothable(model)
            path = (solve_path if kind == "laplace" else propagate)(pose(model, series, method))
            return _Run(path.log_likelihood, None, path.status, jnp.array(False), path.counted)

        runs = self.over_series(single, free)
        return runs._replace(
            log_likelihood=jnp.sum(jnp.where(counts, runs.log_likelihood, 0)).astype(free.dtype),
            narrow=jnp.any(runs.narrow),
            counted=jnp.sum(jnp.where(counts, jnp.sum(runs.counted, -1), 0), dtype=jnp.int32),
        )


@compiled
def first_point(starts: list[Start]) -> Float[Array, " k"]:
    return Layout(starts).first()


def _loss(likelihood: Likelihood, free: Array, form: Form = "either") -> tuple[Array, Any]:
    """The loss, with the statuses, whether the start is too narrow, and how many steps count."""
    run = likelihood.run(free, form)
    return -run.log_likelihood - likelihood.log_prior(free), (run.status, run.narrow, run.counted)


value_at = compiled(_loss)
prior_at = compiled(Likelihood.log_prior)


@compiled
def _gradient(likelihood: Likelihood, free: Array, *, form: Form) -> tuple[Array, Array, Any]:
    (value, extra), gradient = jax.value_and_grad(_loss, 1, has_aux=True)(likelihood, free, form)
    return value, gradient, extra


def gradient_at(likelihood: Likelihood, free: Float[Array, " k"]) -> tuple[Array, Array, Any]:
    return in_quickest_form(
        lambda form: _gradient(likelihood, free, form=form),
        lambda found: found[2][0],
        (likelihood, free),
    )


@compiled
def score_products(likelihood: Likelihood, free: Float[Array, " k"]) -> Float[Array, "k k"]:
    """The sum over steps of each score's outer product."""

    def terms(free: Array) -> Array:
        return jnp.ravel(likelihood.run(free).terms)  # type: ignore[arg-type]

    return la.gram(lax.map(lambda way: jax.jvp(terms, (free,), (way,))[1], la.identity(free)))


@compiled
def optax_step(
    likelihood: Likelihood,
    point: Array,
    state: Any,
    found: tuple[Array, Array, Any],
    *,
    optimizer: Keyed,
) -> tuple[Array, Any]:
    """The optimiser sees the mean loss."""
    value, gradient, (_, _, count) = found
    count = jnp.maximum(count, 1).astype(point.dtype)
    extras = {"value": value / count, "grad": gradient / count}
    extras["value_fn"] = lambda free: value_at(likelihood, free)[0] / count  # type: ignore[assignment]
    updates, state = optax.with_extra_args_support(optimizer.value).update(
        gradient / count, state, point, **extras
    )
    return optax.apply_updates(point, updates), state
