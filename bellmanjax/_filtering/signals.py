"""The law of a model's signal, from that of its state."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from bellmanjax._backend.host import on_host
from bellmanjax._data.labels import attach
from bellmanjax._data.padding import padded, unpadded
from bellmanjax._data.series import Series
from bellmanjax._filtering.rows import data_rows
from bellmanjax._model.callback import bind, callbacks
from bellmanjax._model.gaussian import Gaussian, combined, pooled_gaussian
from bellmanjax._model.model import Model
from bellmanjax._model.nonlinear_signal import NonlinearSignal
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._step.problem import Row, set_up, trace_for
from bellmanjax._step.state import FilterState, context_of
from bellmanjax._tracing.compiled import compiled


class Source(NamedTuple):
    """What a result came from. `ahead` says that the series is the blank one of a forecast."""

    model: Model
    series: Series
    state: FilterState | None = None
    ahead: bool = False


@compiled
def _linear_forms(
    model: TracedModel, series: Series, state: FilterState | None
) -> tuple[Array, Array]:
    problem = set_up(model, series, state)

    def at_step(row: Row) -> tuple[Array, Array]:
        obs = bind(model.obs, context_of(model, row.data.inputs, row.past), model.dtype)
        offset, loadings = obs._linear_form(model.shape)
        return offset, loadings.reshape(*offset.shape, -1)

    return jax.vmap(at_step)(data_rows(problem).steps)


def signal_of(states: Gaussian, source: Source | list[Any] | None) -> Gaussian:
    """A list holds the results at several draws of the parameters, whose signals are pooled."""
    if isinstance(source, list):
        return attach(pooled_gaussian([result.signal for result in source]), states._labels)
    if source is None:
        raise TypeError("A result loses its model as it leaves jit or vmap. Take .signal inside.")
    model, series, state, ahead = source
    traced = trace_for(model, series, state)
    if traced.regimes or (
        ahead and any(f.takes_past for f in callbacks((traced.obs.Z, traced.obs.d)))
    ):
        raise TypeError(
            "This signal is not Gaussian, since it depends on the regime or on observations to "
            "come. Use .derived(f) of the state's law."
        )
    if isinstance(traced.obs.obs, NonlinearSignal):
        raise TypeError("h(a) is not Gaussian. Use .derived(h) of the state's law.")
    if traced.shape and not states._has_matrices:
        raise ValueError("The signal needs the states' covariances. Drop variances_only=True.")
    rows = padded(series, traced.size, traced, state)
    offset, loadings = unpadded(_linear_forms(traced, rows, state), series)
    law, labels = states, states._labels
    if not traced.shape:
        law = Gaussian(*on_host(lambda _, a, P: (a[:, None], P[:, None, None]), law.mean, law.cov))
    return attach(combined(offset, loadings, law, slice(None), states._flat, jointly=True), labels)
