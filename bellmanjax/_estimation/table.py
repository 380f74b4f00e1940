"""The rows and facts of the table that a fit prints as."""

import collections
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from bellmanjax._data.arrays import position
from bellmanjax._estimation.constraints import Fixed
from bellmanjax._estimation.shapes import Covariance
from bellmanjax._estimation.summary import Summary, in_figures

if TYPE_CHECKING:
    from bellmanjax._estimation.result import Fit

# Without standard errors, a longer array takes one row of the table.
_MOST_ROWS = 10
_FAR_OFF = (
    "These estimates are far from the exact ones, because the approximation does not suit this "
    "model or these data. Call fit.refine() for accurate ones."
)


def elements_of(fit: "Fit", by_name: bool = True) -> list[tuple[str, int, tuple[int, ...], bool]]:
    """Each listed element's label, its array, its index there, and whether it is fixed."""
    namer = getattr(fit._build.function(), "_element_names", None) if by_name else None
    inputs = jax.tree.map(lambda x: x.shape[1 + fit._setup.panel :], fit._series.inputs)
    names, found = namer(inputs, fit._labels) if namer else {}, []
    for k, (path, start) in enumerate(zip(fit._setup.template.paths, fit._starts, strict=True)):
        estimated, own = start._estimated, names.get(path, ())
        for index in np.ndindex(estimated.shape):
            if estimated[index] or isinstance(start, Fixed):
                is_named = estimated.shape == (len(own),)
                label = f"{path}[{own[index[0]]}]" if is_named else position(path, index)
                found.append((label, k, index, not estimated[index]))
    return found


def estimated_names(fit: "Fit") -> list[str]:
    """Those that the findings cover."""
    elements = elements_of(fit) if fit.cov.size else []
    return [label for label, _, _, fixed in elements if not fixed]


def table_of(fit: "Fit", level: float) -> list[list[float]]:
    if jnp.ndim(fit.log_likelihood):
        raise ValueError(
            "A batch of fits has no table. Take one: jax.tree.map(lambda x: x[0], fits)."
        )
    parts = zip(fit._values, fit._errors, fit._ends(level), strict=True)
    columns = [np.stack([value, error, *ends], axis=-1) for value, error, ends in parts]
    return [columns[k][index].tolist() for _, k, index, _ in elements_of(fit, False)]


def _describe_likelihood(fit: "Fit") -> str:
    method, kind = fit._setup.method, fit._setup.likelihood
    if fit._is_exact:
        return f"exact ({'Hamilton' if fit._traced_build.shapes.regimes else 'Kalman'} filter)"
    if fit._error is not None:
        return "exact, by particles"
    if fit._takes_whole_path:
        return "expectation propagation over the whole path"
    if kind == "filter" and method.order == "moments":
        return "filter, matching moments"
    name = "Laplace" if kind == "laplace" else f"filter, order {method.order}"
    return name if fit._setup.is_refined else f"{name} (approximate; see fit.refine())"


def summary_of(fit: "Fit", level: float) -> Summary:
    rows = [["", "estimate", "std error", f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"]]
    table, elements = table_of(fit, level), elements_of(fit)
    sizes = collections.Counter(k for _, k, _, _ in elements)
    for (label, k, index, fixed), numbers in zip(elements, table, strict=True):
        estimate, *spread = (f"{number:.5g}" for number in numbers)
        if fixed or np.isnan(numbers[1]):
            spread = ["fixed" if fixed else "n/a", "", ""]
        if fit._setup.covariance or sizes[k] <= _MOST_ROWS:
            rows.append([label, estimate, *spread])
        elif not any(index):
            rows.append([fit._setup.template.paths[k], f"({sizes[k]} values)", "n/a", "", ""])
    facts = {
        "Likelihood": _describe_likelihood(fit),
        "Log likelihood": in_figures(fit.log_likelihood, 4)
        if fit._error is None
        else f"{in_figures(fit.log_likelihood, 2)} ± {float(fit._error):.2f}",
        "AIC": in_figures(fit.aic, 2),
        "BIC": in_figures(fit.bic, 2),
        "Observations": f"{int(fit.observations)}",
        "Converged": "yes" if fit.converged else "no",
    }
    if fit._setup.covariance != "hessian":
        facts["Std errors"] = fit._setup.covariance or "skipped"
    if fit._log_prior is not None:
        facts["Log prior"] = f"{float(fit._log_prior):.4f}"
    starts = zip(fit._setup.template.paths, fit._starts, strict=True)
    matrices = [path for path, start in starts if isinstance(start, Covariance)]
    notes = fit._findings.notes(estimated_names(fit), fit.log_likelihood, fit._advice, matrices)
    return Summary(facts, rows, [*notes, _FAR_OFF] if fit._verdict else notes)
