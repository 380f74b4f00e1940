"""`compare`: fits of one series, ranked over the observations that all their likelihoods hold."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.stacks import stacked, take
from bellmanjax._data.padding import padded
from bellmanjax._data.precision import holds_doubles, in_double
from bellmanjax._data.tables import require_pandas
from bellmanjax._estimation.result import Fit
from bellmanjax._filtering.filtering import forwards
from bellmanjax._filtering.forwards import Keep, Run
from bellmanjax._filtering.plan import first_certified, functions_for, plan
from bellmanjax._step.problem import trace_for


def _terms(fit: Fit) -> tuple[Float[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """Each step's term, and whether it is of the whole row. A panel's series are joined."""
    model, series, found = fit.model, jax.device_get(fit._series), []
    for one in (take(series, j) for j in range(len(series.y))) if fit._setup.panel else [series]:
        traced = trace_for(model, one, uses=functions_for(fit.method))
        rows = padded(one, traced.size, traced)

        def run_by(filter: Any, traced: Any = traced, rows: Any = rows) -> tuple[Run, Array]:
            run = forwards(traced, rows, None, filter=filter, keep=Keep("variances"))
            return run, run.certified

        run = first_certified(plan(traced, fit.method), run_by)[0]
        terms, is_whole = np.asarray(run.steps.term), np.asarray(run.steps.counted)
        if run.diffuse is not None:
            is_whole = is_whole & ~np.reshape(run.diffuse.is_diffuse, (len(terms), -1)).any(axis=1)
        found.append(take((terms, is_whole), slice(-len(one.y), None)))
    return stacked(found, np.concatenate)


def compare(fits: Mapping[Any, Fit] | Sequence[Fit]) -> Any:
    """A DataFrame of the log likelihood, AIC and BIC of fits of one y, the best AIC first.

    A diffuse start leaves some observations out of a likelihood, so a fit's own `aic` cannot be
    held against that of a model with other states. Here all count the same observations, and the
    ranking is the same in any units of y.

    Args:
        fits: A dict or a list of fits. Its keys label the rows.
    """
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    if not named or not all(
        isinstance(fit, Fit) and not np.ndim(fit.log_likelihood) for fit in named.values()
    ):
        raise TypeError("bj.compare takes a dict or a list of single fits, as from bj.fit.")
    (first, y), *others = ((name, np.asarray(fit._series.y).ravel()) for name, fit in named.items())
    for name, own in others:
        if own.shape != y.shape or not np.allclose(own, y, 1e-6, 0, equal_nan=True):
            raise ValueError(
                f"The fits {first!r} and {name!r} are of different data, so their likelihoods "
                "cannot be compared. Fit each to the same y, in the same units."
            )
    with_terms = [
        in_double(functools.partial(_terms, fit), functools.partial(holds_doubles, fit))
        for fit in named.values()
    ]
    shared, rows = np.all([is_whole for _, is_whole in with_terms], axis=0), []
    if not (count := int(shared.sum())):
        raise ValueError("The fits' diffuse starts leave no observation that all of them count.")
    for fit, (terms, _) in zip(named.values(), with_terms, strict=True):
        # The fit's own likelihood may be a more exact one than the filter's.
        value, size = float(fit.log_likelihood) - terms[~shared].sum(), len(fit._optimum.point)
        rows.append(
            [
                value,
                2 * size - 2 * value,
                math.log(count) * size - 2 * value,
                size,
                count,
                bool(fit.converged),
            ]
        )
    columns = ["log_likelihood", "aic", "bic", "parameters", "observations", "converged"]
    return require_pandas().DataFrame(rows, list(named), columns).sort_values("aic", kind="stable")
