"""A bootstrap particle filter for any model that can draw its states."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bellmanjax as bj
from bellmanjax._data.series import read_series
from bellmanjax._filtering.rows import data_rows
from bellmanjax._numerics.moments import draw
from bellmanjax._step.problem import set_up, trace_for


@functools.partial(jax.jit, static_argnums=3)
def _run(model: Any, series: Any, key: Any, count: int) -> Any:
    problem, (first, rest) = set_up(model, series), jax.random.split(key)

    def step(states: Any, item: Any) -> tuple[Any, Any]:
        (obs, trans, y, *_), (move_key, pick_key) = (
            problem.parts(item[0]),
            jax.random.split(item[1]),
        )
        states = jax.vmap(trans._sample)(jax.random.split(move_key, count), states)
        log_weights = jax.vmap(lambda a: obs.obs._log_likelihood(*y, obs._signal(a)))(states)
        log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
        weights = jax.nn.softmax(log_weights)
        levels = (jnp.arange(count) + jax.random.uniform(pick_key)) / count
        picked = states[jnp.searchsorted(jnp.cumsum(weights), levels * jnp.sum(weights))]
        return picked, jax.nn.logsumexp(log_weights) - np.log(count)

    states = jax.vmap(draw, (0, None))(jax.random.split(first, count), problem.start._moments)
    rows = data_rows(problem).steps, jax.random.split(rest, len(series.y))
    return jnp.sum(jax.lax.scan(step, states.reshape(count, *problem.shape), rows)[1])


def particle_likelihood(model: bj.Model, y: Any, inputs: Any, count: int, runs: int = 4) -> str:
    """The mean of several runs' log likelihoods, with its standard error."""
    series, keys = read_series(y, inputs, model)[0], jax.random.split(jax.random.key(0), runs)
    traced = trace_for(model, series, uses=("sample",), key=keys[0])
    found = np.array([_run(traced, series, key, count) for key in keys])
    return f"{found.mean():.2f} ± {found.std(ddof=1) / runs**0.5:.2f} ({count:,} particles)"
