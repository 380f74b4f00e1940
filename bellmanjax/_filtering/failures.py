"""Turns statuses into errors and warnings, in an ordinary call.

Compiled code cannot raise, so there a failure is only a `Status`, and under `jit` and `vmap` it
stays one. To put it into words, `_explain` evaluates the checks of that one step again.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bellmanjax._backend.caller import warn
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._data.arrays import position
from bellmanjax._data.labels import Labels
from bellmanjax._data.series import Series, input_name
from bellmanjax._filtering.rows import data_rows
from bellmanjax._model.callback import Check, replaced
from bellmanjax._model.gaussian import Diffuse
from bellmanjax._model.observation import Observation
from bellmanjax._model.traced_model import TracedModel, initial_moments, step_checks
from bellmanjax._model.transition import IMPROPER, General, ImpliedLinear
from bellmanjax._step.method import Method
from bellmanjax._step.outcome import ConvergenceWarning, Status
from bellmanjax._step.problem import is_present, set_up
from bellmanjax._step.state import FilterState

_MOMENTS_FIRST = 'Use Method(order="moments"), which needs no peak. To keep this order, '
_SEARCH_FAILURES = {
    Status.NOT_CONVERGED: (
        "The search for the mode did not converge {where}, as when the start is far off, or the "
        f"mode lies on a kink or a boundary of a density. {_MOMENTS_FIRST}"
        "transform the state so that it is unbounded"
    ),
    Status.SKIPPED: (
        "The update was skipped {where}, because it has no peak with positive curvature. "
        f"{_MOMENTS_FIRST}tighten a wide init, under which rounding can hide the peak"
    ),
}
_NO_JOINT_PEAK = (
    "The transition has no smooth maximum{when}. If it has a kink, or a scale that moves with the "
    'state, use Method(order="moments"), which needs none. Else check its sign and its parameters: '
    "its log density must be finite where the search starts (at a_prev, or at z = 0) and curve "
    "downwards at its peak, and a given mode must be that peak"
)
_UNRESOLVED = {
    Status.NOT_CONVERGED: (
        "The nodes cannot resolve the posterior {where}. Check the parameters, and tighten a wide "
        "init. If both are right, it has several sharp peaks, or goes unobserved under a strongly "
        "nonlinear transition: use bj.particle_filter or bj.particle_smoother"
    ),
    Status.SKIPPED: (
        "The update was skipped {where}, because the posterior has no finite integral. Check the "
        "sign of log_obs, or tighten a wide init, under which rounding can hide its curvature"
    ),
}


_FROM_STATE = "state comes from a run whose init was invalid. Correct init and filter again."
_UNLIKE = (
    "The regimes leave different parts of the state diffuse. Give the start a finite variance."
)
NO_FILL = (
    "Say what stands in for one, as with bj.Model(..., fill=np.nanmean(y)), or keep the lag in the "
    "state, which needs no stand-in."
)


def when_at(t: int, labels: Labels | None) -> str:
    return f"at time index {t}" + (
        "" if labels is None or labels.index is None else f" ({labels.index[t]})"
    )


def raise_if_invalid(
    status: np.ndarray,
    model: TracedModel,
    series: Series,
    labels: Labels | None,
    state: FilterState | None = None,
    method: Method | None = None,
) -> None:
    """Raise a `ValueError` that explains the first step whose status is `UNDEFINED` or worse."""
    invalid = status >= Status.UNDEFINED
    if invalid.any():
        t = int(np.argmax(invalid))
        model, series, state = jax.lax.stop_gradient((model, series, state))
        raise ValueError(
            _explain(Status(status[t]), model, series, state, t, when_at(t, labels), method)
        )


def report(
    status: Array | np.ndarray,
    narrow: Array | None,
    model: TracedModel,
    series: Series,
    labels: Labels | None,
    method: Method,
    state: FilterState | None = None,
) -> None:
    """Raise for invalid input, and warn once if steps did not converge."""
    if is_traced(status, narrow):
        return
    codes = np.atleast_1d(status)
    if codes.any():
        raise_if_invalid(codes, model, series, labels, state, method)
        warn(" ".join(_describe_searches(codes, labels, method, model)), ConvergenceWarning)
    if narrow is not None and narrow:
        refuse_narrow_default(model, series)
        warn(NARROW_START, ConvergenceWarning)
    check_precision(model, series)


def check_precision(model: TracedModel, series: Series) -> None:
    """Warn where rounding to float32 may change the log likelihood by more than about 1."""
    if model.dtype != np.float32 or is_traced(series.y):
        return
    y, density = np.abs(np.asarray(series.y, float)).reshape(len(series.y), -1), model.obs.obs
    whole = np.all((y == np.round(y)) | np.isnan(y)) and isinstance(density, Observation)
    with np.errstate(all="ignore"):
        # A count's log density cancels terms of size y log y. Other y are compared with their
        # typical change from one step to the next.
        if whole or density._discrete is not False:
            sizes = y * np.log1p(y)
        else:
            changes = np.abs(np.diff(y, axis=0))
            sizes = y / [np.median(x[x > 0]) if np.any(x > 0) else np.nan for x in changes.T]
    if np.finfo(np.float32).eps * np.nansum(sizes**2) ** 0.5 > 1:
        warn(
            f"float32 has too few digits for data as large as {np.nanmax(y):.3g}, so the "
            "likelihood is unreliable. Call bj.configure() for float64, in each process, and pass "
            "float64 data.",
            ConvergenceWarning,
        )


NARROW_START = (
    "The start is not diffuse at the scale of these data, so it distorts the result. Give "
    "bj.Diffuse variance=jnp.inf, or under a nonlinear transition a mean near the data and a far "
    "larger finite variance. If that changes nothing, the data cannot tell the states apart. On a "
    "log or logit scale, where a first zero has no likeliest state, use a variance of about 100, "
    "or jnp.inf."
)


def refuse_narrow_default(model: TracedModel, series: Series) -> None:
    """For a start that proved too narrow. Under sparse counts, one zero is enough for that."""
    y = np.asarray(series.y)
    is_count = np.all((y == np.round(y)) | np.isnan(y)) and np.nanmin(np.abs(y)) == 0
    if isinstance(model.init, Diffuse) and model.init._is_default and not is_count:
        raise ValueError(NARROW_START)


def _untried(code: Status, method: Method, model: TracedModel) -> list[str]:
    """The options that may mend a search, less those that are in use or would be refused."""
    if method.order == "moments":
        return []
    if code == Status.NOT_CONVERGED:
        options = {"a larger max_steps": True, 'solver="newton"': method.solver != "newton"}
    else:
        options = {
            "a bj.Signal for what the density sees": model.size > 1 and model.obs.Z is None,
            'information="fisher"': method.order == 1
            and method.information != "fisher"
            and model.obs.obs._has_information,
            'start="observation"': method.start != "observation",
        }
    return [name for name, may_help in options.items() if may_help]


def _describe_searches(
    codes: np.ndarray, labels: Labels | None, method: Method, model: TracedModel
) -> list[str]:
    messages = []
    for code, template in (_UNRESOLVED if method.order == "moments" else _SEARCH_FAILURES).items():
        times = np.flatnonzero(codes == code)
        if len(times):
            where = f"at {len(times)} of {len(codes)} steps, first {when_at(int(times[0]), labels)}"
            options = " or ".join(_untried(code, method, model))
            messages.append(
                template.format(where=where) + (options and f", or try {options}") + "."
            )
    return messages


def explain_parameters(at_start: list[Check], at_step: list[Check], when: str) -> str | None:
    """The message of the first check that fails, or None if all hold."""
    messages = [f"{check.message}." for check in at_start if not check.holds]
    messages += [f"{c.message} ({when})." for c in at_step if not c.holds]
    return messages[0].replace("{when}", "") if messages else None


def find_input(inputs: Any, t: int, test: np.ufunc = np.isnan) -> str | None:
    """The name of the first of one step's inputs that passes `test`."""
    for path, leaf in jax.tree.leaves_with_path(inputs):
        bad = np.argwhere(test(np.asarray(leaf, float)))
        if len(bad):
            return position(input_name(path), (t, *bad[0]))
    return None


def _explain(
    status: Status,
    model: TracedModel,
    series: Series,
    state: FilterState | None,
    t: int,
    when: str,
    method: Method | None,
) -> str:
    """The error message for `status` at step `t`."""
    problem = set_up(model, series, state)
    step = jax.tree.map(lambda leaf: leaf[t], data_rows(problem).steps)
    if model.regimes is not None and status == Status.INVALID_MODEL:
        alone = state and replaced(state, _regimes=None)
        each = (
            _explain(status, one, series, alone, t, when, method) for one in model.regimes.members
        )
        named = (f"In regime {k}: {text}" for k, text in enumerate(each) if text != _FROM_STATE)
        return explain_parameters([], problem.chain(step)._checks(), when) or next(named, _UNLIKE)
    ((obs, trans, observation, *_), unexposed), row = problem.screen(step), step.data

    gap = find_input(row.inputs, t)
    if gap and (status == Status.INVALID_INPUTS or not jnp.any(observation.observed)):
        return (
            f"{gap} is NaN {when}, where the model needs it. Fill it in; if only log_obs "
            "uses it, setting y to NaN at that step also does."
        )
    if status == Status.INVALID_INPUTS:
        return f"`past` holds a missing observation {when}. {NO_FILL}"
    if status == Status.INVALID_MODEL:
        at_start = [] if state else initial_moments(model)[1]
        at_step = [*step_checks(obs, trans, problem.size), *obs.obs._density_checks()]
        return explain_parameters(at_start, at_step, when) or _FROM_STATE
    if status == Status.INVALID_OBSERVATION:
        is_refused = is_present(row.y, unexposed) & ~observation.observed
        index = tuple(np.argwhere(np.asarray(is_refused))[0])
        value = str(np.asarray(row.y)[index]).removesuffix(".0")
        needed = "0, because its exposure is 0" if unexposed[index] else obs.obs._support
        return (
            f"{position('y', (t, *index))} is {value} {when}, but must be {needed}. Correct it, or "
            "set it to NaN to leave it out."
        )
    if status == Status.PARTLY_MISSING:
        cause, how = "log_obs returns a scalar", "drop the sum"
        if isinstance(obs.obs, Observation) and obs.obs._terms and not obs.obs._terms.is_total:
            cause, how = "the other terms of log_obs depend on it", "each of that element alone"
        return (
            f"y[{t}] is partly missing {when}, but {cause}, so the missing elements cannot be left "
            f"out. Let log_obs return one term per element of y ({how}), or set the whole row to "
            "NaN. If log_obs is to handle the gaps itself, pass np.nan_to_num(y) with "
            "inputs=~np.isnan(y), and read that mask in log_obs(y, a, mask)."
        )
    if infinite := find_input(row.inputs, t, np.isinf):
        return f"{infinite} is infinite {when}, and the model is not finite there. Correct it."
    faults = [trans._fault] if isinstance(trans, General) else []
    if faults == [IMPROPER] and (method is None or method.order != "moments"):
        faults = [_NO_JOINT_PEAK]
    if isinstance(trans, ImpliedLinear):
        faults = [check.message for check in trans._system(problem.size)[2] if not check.holds]
    if status == Status.NO_PREDICTION and faults:
        return faults[0].format(when=f" {when}") + "."
    if status == Status.NO_PREDICTION:
        return (
            f"The predicted state overflowed {when}. Check that T is not explosive, rescale the "
            "state, or call bj.configure() for float64."
        )
    return (
        f"The log density of y[{t}] = {np.asarray(row.y)} is not finite {when}: log_obs or its "
        "derivatives give NaN or infinity at the predicted state. Check that this y is possible "
        "under the model, that the parameters are valid, and that log_obs is finite for every "
        "state (use exp(a) for a rate or a scale)."
    )
