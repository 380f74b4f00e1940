"""The errors and warnings with which an ordinary fit ends."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array

from bellmanjax._backend.caller import warn
from bellmanjax._estimation.estimating import Options
from bellmanjax._estimation.likelihood import Likelihood
from bellmanjax._estimation.remedies import advice_on
from bellmanjax._estimation.summary import Advice
from bellmanjax._estimation.table import estimated_names
from bellmanjax._filtering.failures import check_precision, raise_if_invalid, refuse_narrow_default
from bellmanjax._step.outcome import ConvergenceWarning, Status

if TYPE_CHECKING:
    from bellmanjax._estimation.result import Fit

_NOISY = (
    "Its particles are too noisy here, or found no maximum. To see where they struggle, look at "
    "bj.particle_filter(fit.model, ...).effective_size."
)
_UNSETTLED = (
    "It did not settle in max_evaluations, as when the likelihood jumps, has no maximum, or the "
    "optimiser's steps are too short. Try other starting values or another optimiser."
)


def raise_if_unfit(result: "Fit", likelihood: Likelihood, fault: Array) -> None:
    """`fault` holds the status of the first invalid step, if there is one, and its place."""
    (code, place), series, is_panel = np.asarray(fault), likelihood.series, likelihood.setup.panel
    member, place = divmod(place, length := series.y.shape[is_panel])
    try:
        if code >= Status.UNDEFINED:
            series = jax.tree.map(lambda leaf: leaf[member], series) if is_panel else series
            model, codes = likelihood.build(*result._values), code * (np.arange(length) == place)
            raise_if_invalid(
                codes, model, series, result._labels, None, likelihood.filters[0].method
            )
    except ValueError as error:
        where = f" in series {member}" if is_panel else ""
        raise ValueError(f"The fit cannot leave its starting values{where}. {error}") from None
    if not result.observations:
        raise ValueError("There is nothing to fit: y has no observed step after the burn-in.")


def advise(result: "Fit", likelihood: Likelihood, budget: int) -> None:
    """Give a fit that did not converge its remedies. Its search could take `budget` gradients."""
    if not result.converged:
        is_usual = budget >= Options.of(likelihood).budget
        spent = (_UNSETTLED if is_usual else "Raise max_evaluations.") * bool(
            result.evaluations >= budget
        )
        found = result._optimum, result._findings, result.log_likelihood
        advice = Advice(spent or _NOISY)
        if result._error is None:
            advice = advice_on(likelihood, *found, result._labels, spent)
        object.__setattr__(result, "_advice", advice)


def report_fit(result: "Fit", likelihood: Likelihood, fault: Array, budget: int) -> None:
    """Raise for invalid input, and warn of what makes the fit doubtful."""
    raise_if_unfit(result, likelihood, fault)
    check_precision(likelihood.build.shapes, likelihood.member)
    advise(result, likelihood, budget)
    if (findings := result._findings).narrow_start:
        refuse_narrow_default(likelihood.build.shapes, likelihood.series)
    names = estimated_names(result) if np.asarray(findings.unidentified).any() else []
    if problems := findings.problems(names, result.log_likelihood, result._advice):
        warn(" ".join(problems), ConvergenceWarning)
