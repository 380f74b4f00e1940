"""Why a search fell short, and what may help."""

import bisect
from typing import Any

import jax
import numpy as np

from bellmanjax._data.labels import Labels
from bellmanjax._data.padding import sharing_code_up_to
from bellmanjax._estimation.constraints import Layout
from bellmanjax._estimation.estimating import Optimum
from bellmanjax._estimation.likelihood import Likelihood, evaluate_by_plan
from bellmanjax._estimation.summary import Advice, Findings
from bellmanjax._filtering.failures import when_at
from bellmanjax._model.callback import replaced
from bellmanjax._model.transition import TimeInvariant

_UNBOUNDED = (
    "{}, so the likelihood grows without bound as the noise shrinks to zero. Hold the size of the "
    "noise with bj.Fixed, or leave these data out."
)


def _moments_first(likelihood: Likelihood) -> str:
    """The advice to fit by moments, or "" if that order is in use, needless or would be refused."""
    setup, is_rule = likelihood.setup, isinstance(likelihood.build.shapes.trans, TimeInvariant)
    if likelihood.filters[0].method.order == "moments" or likelihood.is_exact or is_rule:
        return ""
    also = ' and likelihood="filter"' * (setup.likelihood == "laplace")
    return f'Fit with method=bj.Method(order="moments"){also}, which needs no peak. '


def _is_finite(likelihood: Likelihood, point: Any, rows: Any) -> bool:
    part = replaced(likelihood, series=jax.tree.map(lambda x: x[rows], likelihood.series))
    with sharing_code_up_to(likelihood.series.y.shape[isinstance(rows, tuple)]):
        return bool(np.isfinite(evaluate_by_plan(part.for_host(), point).gradient).all())


def _broken_gradient(likelihood: Likelihood, point: Any, labels: Labels | None) -> str:
    """Advice on a gradient that is not finite. Bisection finds the first step that makes it so."""
    prior = np.asarray(jax.grad(likelihood.log_prior)(point))
    if not np.isfinite(prior).all():
        return "The gradient of log_prior is not finite. Start elsewhere, or make it smooth."
    is_panel, where = likelihood.setup.panel, ""
    plain = likelihood.using(likelihood="filter", panel=False)
    plain = replaced(plain, series=jax.device_get(plain.series))
    for j in range(len(plain.series.y) if is_panel else 1):
        lead, length = (j,) * is_panel, plain.series.y.shape[is_panel]

        def fails(t: int, lead: tuple[int, ...] = lead) -> bool:
            return not _is_finite(plain, point, (*lead, slice(t + 1)) if lead else slice(t + 1))

        if fails(length - 1):
            step = bisect.bisect_left(range(length), True, key=fails)
            where = f", first {when_at(step, labels)}" + f" of series {j}" * is_panel
            break
    return (
        f"The gradient of the likelihood is not finite{where}. Look there for an operation with no "
        "derivative, such as sqrt at zero, or a jnp.where whose unused branch is not finite."
    )


def _unbounded(y: Any, fall: float, log_likelihood: Any) -> str:
    """Why the likelihood has no maximum, or "" if nothing suggests that.

    `y` has time first. `fall` is the largest drop of a constrained parameter, on its log scale.
    """
    columns = np.reshape(y, (len(y), -1))
    is_constant = np.fmax.reduce(columns) == np.fmin.reduce(columns)
    if is_constant.any() and (fall > 5 or log_likelihood > 0):
        name = "y" if is_constant.all() else f"Column {np.argmax(is_constant)} of y"
        return _UNBOUNDED.format(f"{name} is constant")
    return _UNBOUNDED.format("The model fits y exactly") if fall > 25 and log_likelihood > 0 else ""


def _precision(point: Any) -> str:
    is_single = point.dtype == np.float32
    return " float32 may lack the precision: call bj.configure() first for float64." * is_single


def _why_short(
    likelihood: Likelihood,
    optimum: Optimum,
    distance: Any,
    log_likelihood: Any,
    labels: Labels | None,
    spent: str,
) -> str:
    """The likeliest cause of a search that did not converge, with its remedy."""
    point, y = jax.device_get((optimum.point, likelihood.series.y))
    travel = (point - np.asarray(optimum.first))[Layout(likelihood.starts).has_edges]
    y = y.reshape(-1, *y.shape[2:]) if likelihood.setup.panel else y
    if not distance < 0.1 and (cause := _unbounded(y, -travel.min(initial=0), log_likelihood)):
        return cause
    if not np.isfinite(distance):
        gradient = evaluate_by_plan(likelihood.for_host(), point).gradient
        if not np.isfinite(gradient).all():
            return _broken_gradient(likelihood, point, labels)
    remedy = spent or _moments_first(likelihood) + (
        "Try other starting values, and declare any limit on a parameter, as with bj.Bounded."
    )
    return remedy + _precision(point)


def advice_on(
    likelihood: Likelihood,
    optimum: Optimum,
    findings: Findings,
    log_likelihood: Any,
    labels: Labels | None,
    spent: str,
) -> Advice:
    """`spent` is the remedy for a search that ran out of evaluations, if this one did."""
    if not np.isfinite(log_likelihood):
        return Advice(
            "Start where it is finite" + ", and log_prior too" * bool(likelihood.prior) + "."
        )
    if not findings.flagged_steps:
        return Advice(
            _why_short(likelihood, optimum, findings.distance, log_likelihood, labels, spent)
        )
    verb = "bj.filter(fit.model, ...) on each series" if likelihood.setup.panel else "fit.filter()"
    verb = "bj.joint_mode(fit.model, ...)" if likelihood.setup.likelihood == "laplace" else verb
    remedy = f"{_moments_first(likelihood)}To see which steps and why, run {verb}."
    return Advice(flagged=remedy + _precision(optimum.point))
