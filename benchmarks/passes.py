"""One pass on its own, to compare it with the other."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

import bellmanjax as bj
from bellmanjax._data.series import read_series
from bellmanjax._filtering.filtering import forwards, result_of
from bellmanjax._filtering.forwards import SMOOTHING
from bellmanjax._filtering.plan import functions_for, plan
from bellmanjax._step.problem import trace_for


class Pass(NamedTuple):
    result: Any
    certified: Any


def smoothed_by(safeguarded: bool, model: bj.Model, y: Any, method: bj.Method) -> Pass:
    series = read_series(y, None)[0]
    traced = trace_for(model, series, uses=functions_for(method))
    last = plan(traced, method)[-1]
    filter = dataclasses.replace(last, first_try=None, blocks_from=None)
    filter = filter if safeguarded else last.first_try or plan(traced, method)[0]
    run = forwards(traced, series, None, filter=filter, keep=SMOOTHING)
    smoothed = filter.backward(run)
    return Pass(result_of(run, smoothed, series), smoothed.certified)


def distance(first: Pass, second: Pass) -> Any:
    """The largest gap in a term, or in a mean or a deviation in units of that deviation."""
    a, b = first.result, second.result
    terms = b.log_likelihood_terms
    gaps = [jnp.abs(a.log_likelihood_terms - terms) / (1 + jnp.abs(terms))]
    for one, other in ((a.filtered, b.filtered), (a.smoothed, b.smoothed)):
        unit = other.std + 1e-8 * jnp.abs(other.mean)
        gap = jnp.maximum(jnp.abs(one.mean - other.mean), jnp.abs(one.std - other.std))
        is_same = (gap == 0) | (jnp.isinf(one.std) & jnp.isinf(other.std))
        gaps.append(jnp.where(is_same, 0, gap / unit))
    return jnp.max(jnp.array([jnp.max(jnp.nan_to_num(gap, nan=jnp.inf)) for gap in gaps]))
