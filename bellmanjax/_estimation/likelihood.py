"""The likelihood as a compiled function of the unconstrained parameters."""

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
from bellmanjax._estimation.constraints import Fixed, Layout, Start
from bellmanjax._filtering.filtering import check_smoothable
from bellmanjax._filtering.forwards import Form, in_quickest_form, run_forwards
from bellmanjax._model.callback import example, traceably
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


class Setup(NamedTuple):
    """`likelihood` is "filter", "laplace" or "propagation"."""

    names: tuple[str, ...]
    method: Method
    likelihood: str
    covariance: str
    panel: bool


class _Run(NamedTuple):
    log_likelihood: Array
    terms: Array | None
    status: Array
    narrow: Array


class Likelihood(eqx.Module):
    build: Traced
    starts: list[Start]
    series: Series
    setup: Setup = eqx.field(static=True)

    @staticmethod
    def of(build: Snapshot, starts: list[Start], series: Series, setup: Setup) -> "Likelihood":
        def traced_model(*values: Array) -> TracedModel:
            named = dict(zip(setup.names, values, strict=True))
            model = traceably("The function that builds the model", build.function(), **named)
            if not isinstance(model, Model):
                raise TypeError(
                    f"fit's function must return a bj.Model, not a {type(model).__name__}."
                )
            return trace_for(model, series, setup.method, leading=1 + setup.panel)

        examples = [
            s.value if isinstance(s, Fixed) else example(np.shape(s.value), float) for s in starts
        ]
        return Likelihood(trace(traced_model, *examples), starts, series, setup)

    @property
    def is_exact(self) -> bool:
        return is_kalman(self.build.shapes, self.setup.method)

    def using(self, **choices: Any) -> "Likelihood":
        return Likelihood(self.build, self.starts, self.series, self.setup._replace(**choices))

    def for_host(self) -> "Likelihood":
        """Ready for many calls from Python, and padded if it is one filter's."""
        series, pads = self.series, self.setup.likelihood == "filter" and not self.setup.panel
        if pads:
            series = padded(series, self.build.shapes.size, self)
        return jax.device_put(Likelihood(self.build, self.starts, series, self.setup))

    def over_series(self, function: Any, free: Array) -> Any:
        """`function(model, series)`, stacked over the series of a panel."""
        model = self.build(*Layout(self.starts).values(free))
        single = lambda series: function(model, series)  # noqa: E731
        return (jax.vmap(single) if self.setup.panel else single)(self.series)

    def run(self, free: Array, form: Form = "either") -> _Run:
        method, kind = self.setup.method, self.setup.likelihood

        def single(model: TracedModel, series: Series) -> _Run:
            if kind == "filter":
                run = run_forwards(pose(model, series, method), keep="terms", form=form)
                narrow = jnp.array(False) if run.narrow is None else run.narrow
                return _Run(run.log_likelihood, run.outcomes.term, run.outcomes.status, narrow)
            check_smoothable(model)
            path = (solve_path if kind == "laplace" else propagate)(pose(model, series, method))
            return _Run(path.log_likelihood, None, path.status, jnp.array(False))

        runs = self.over_series(single, free)
        return runs._replace(
            log_likelihood=jnp.sum(runs.log_likelihood).astype(free.dtype),
            narrow=jnp.any(runs.narrow),
        )


@compiled
def first_point(likelihood: Likelihood) -> tuple[Float[Array, " k"], Array]:
    """The starting values, and how many steps the likelihood counts."""
    first, method = Layout(likelihood.starts).first(), likelihood.setup.method
    counted = likelihood.over_series(lambda model, y: pose(model, y, method).counted(), first)
    return first, jnp.sum(counted, dtype=jnp.int32)


def _loss(likelihood: Likelihood, free: Array, form: Form = "either") -> tuple[Array, Any]:
    """The loss, with the statuses and whether the start is too narrow."""
    run = likelihood.run(free, form)
    return -run.log_likelihood, (run.status, run.narrow)


value_at = compiled(_loss)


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
    count: Array,
    point: Array,
    state: Any,
    value: Array,
    gradient: Array,
    *,
    optimizer: Keyed,
) -> tuple[Array, Any]:
    """The optimiser sees the mean loss."""
    count = jnp.maximum(count, 1).astype(point.dtype)
    extras = {"value": value / count, "grad": gradient / count}
    extras["value_fn"] = lambda free: value_at(likelihood, free)[0] / count  # type: ignore[assignment]
    updates, state = optax.with_extra_args_support(optimizer.value).update(
        gradient / count, state, point, **extras
    )
    return optax.apply_updates(point, updates), state
