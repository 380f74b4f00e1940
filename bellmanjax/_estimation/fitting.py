"""The `fit` verb."""

from collections.abc import Callable
from typing import Any, Literal

import jax
from jaxtyping import PRNGKeyArray

from bellmanjax._backend.caller import warn
from bellmanjax._backend.shards import gathered, spans_processes
from bellmanjax._data.precision import (
    follows_y,
)
from bellmanjax._data.series import read_series
from bellmanjax._estimation.advice import advice_on_compiling
from bellmanjax._estimation.estimating import Options
from bellmanjax._estimation.likelihood import Likelihood, Setup
from bellmanjax._estimation.panel import read_panel
from bellmanjax._estimation.result import Fit, fitted
from bellmanjax._estimation.start import Unbuilt, read_start, split_start
from bellmanjax._model.model import whole_number
from bellmanjax._step.method import DEFAULT, Method, check_choice, check_method
from bellmanjax._tracing.snapshot import snapshot


def check_options(
    optimizer: Any,
    method: Any,
    likelihood: Any,
    covariance: Any,
    log_prior: Any,
    max_evaluations: Any,
) -> int | None:
    """Gives `max_evaluations` as a whole number."""
    check_method(method)
    check_choice(likelihood, "likelihood", "filter", "laplace", "particles")
    check_choice(covariance, "covariance", "hessian", "sandwich", None)
    if likelihood == "laplace" and covariance == "sandwich":
        raise ValueError('covariance="sandwich" needs a term per step: use likelihood="filter".')
    if optimizer != "bfgs" and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f'optimizer must be "bfgs" or an optax transformation, but is {optimizer!r:.60}.'
        )
    if max_evaluations is not None:
        max_evaluations = whole_number(max_evaluations, "max_evaluations", 0)
    if log_prior is not None and not callable(log_prior):
        raise TypeError(
            f"log_prior must be a function of the parameters, but is {log_prior!r:.60}."
        )
    return max_evaluations


@follows_y
def fit(
    build: Any,
    y: Any,
    start: dict[str, Any] | None = None,
    *,
    optimizer: Any = "bfgs",
    inputs: Any = None,
    method: Method = DEFAULT,
    likelihood: Literal["filter", "laplace", "particles"] = "filter",
    key: PRNGKeyArray | None = None,
    covariance: Literal["hessian", "sandwich"] | None = "hessian",
    log_prior: Callable[..., Any] | None = None,
    panel: bool = False,
    max_evaluations: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's parameters by maximum likelihood.

    By default it maximises the filter's likelihood, holds the result against expectation
    propagation over the whole path, and goes on with that where the two disagree. Where its steps
    were far from Gaussian, an ordinary call then checks itself by particles, and goes on to the
    exact estimates if those differ.

    Args:
        build: A function from the parameters, by name, to a `Model`.
        y: The observations.
        start: A starting value for each parameter: a number or an array, plain or with a
            constraint such as `Positive`, or any pytree of them. A ready-made model supplies those
            that you leave out.
        optimizer: `"bfgs"`, or an optax transformation, which gets the mean negative log
            likelihood of the unconstrained parameters.
        inputs: As in `filter`.
        method: As in `filter`. With a named order, the filter's likelihood is final.
        likelihood: The `"filter"`'s, the `"laplace"` likelihood of `joint_mode`, or the exact one
            by `"particles"`.
        key: A JAX random key for any particles. Without one, every call gives the same result.
        covariance: Standard errors from the `"hessian"`, or `"sandwich"` ones that allow for a
            wrong observation density. `None` skips them, which suits thousands of parameters.
        log_prior: A function of any of the parameters, by name, that is added to the objective.
        panel: Fit one set of parameters to several series: a list, whose lengths may differ, or
            an array with the series along its first axis. `inputs` follow suit. They are spread
            over this process's devices, and over all processes if `y` is a global array.
        max_evaluations: The most gradients to take: by default 1,000 for BFGS, else 10,000.
        progress: Whether to show a progress bar. By default a long fit does, in a terminal or a
            notebook. Never under `jit` or `vmap`.
    """
    max_evaluations = check_options(
        optimizer, method, likelihood, covariance, log_prior, max_evaluations
    )
    is_shared = bool(panel) and spans_processes((y, inputs))
    if is_shared:
        y, inputs = gathered((y, inputs))
    series, labels = (read_panel if panel else read_series)(y, inputs, Unbuilt(build, start))
    with jax.debug_nans(False):
        pool = lambda leaf: leaf.reshape(-1, *leaf.shape[2:]) if panel else leaf  # noqa: E731
        template, starts = split_start(read_start(build, start, jax.tree.map(pool, series)))
    setup = Setup.of(template, method, likelihood, covariance, panel)
    functions = snapshot(build), None if log_prior is None else snapshot(log_prior)
    objective = Likelihood.of(*functions, starts, series, setup)
    for advice in advice_on_compiling(objective.build.shapes):
        warn(advice)
    options = Options.of(objective, optimizer, max_evaluations)
    options = options.exactly(objective, key, likelihood == "particles")
    return fitted(objective, functions, labels, options, progress, across_processes=is_shared)
