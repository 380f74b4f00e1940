"""Operations in a density that make a fit slow to compile, and what to write in their place."""

from typing import Any

from jax import lax

from bellmanjax._backend.jaxprs import is_literal
from bellmanjax._model.callback import Callback, callbacks
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._tracing.traced import Traced

_BETALN = (
    "{name} takes betaln of the state, as the beta and beta-binomial laws of jax.scipy.stats do, "
    "which makes a fit slow to compile. Write gammaln(p) + gammaln(q) - gammaln(p + q) instead."
)
_CHOLESKY = (
    "{name} factorises a matrix that depends on the state, as stats.multivariate_normal.logpdf "
    "does, which makes a fit slow to compile. {instead}"
)
_IN_TURN = "Write a sum of stats.norm.logpdf instead, each element of {} given those before it."
_INSTEAD = {
    "log_obs": _IN_TURN.format("y"),
    "log_trans": "If it is Gaussian given a_prev, pass bj.NonlinearGaussian(mean, cov) instead, "
    "where both may be functions of a_prev.",
    "log_density": _IN_TURN.format("z"),
}


def _equations_of_state(density: Callback) -> list[Any]:
    assert isinstance(density.function, Traced)
    program, first = density.function.code.value, len(density.function.constants)
    named = zip(density.arguments, program.inputs[first:], strict=False)
    varying, found = {variable for name, variable in named if name != "y"}, []
    for equation in program.equations:
        if any(not is_literal(atom) and atom in varying for atom in equation.invars):
            varying.update(equation.outvars)
            found.append(equation)
    return found


def _has_betaln(equations: list[Any]) -> bool:
    """JAX inlines it. What gives it away is log-gammas of both a minimum and a maximum."""
    operands = {e.invars[0] for e in equations if e.primitive is lax.lgamma_p}
    makers = {e.primitive for e in equations if operands.intersection(e.outvars)}
    return {lax.min_p, lax.max_p} <= makers


def _has_cholesky(equations: list[Any]) -> bool:
    return any("cholesky" in (e.primitive.name, e.params.get("name")) for e in equations)


def advice_on_compiling(model: TracedModel) -> list[str]:
    messages = []
    for density in callbacks(model):
        if density.name in _INSTEAD and density.function is not None:
            equations = _equations_of_state(density)
            found = {_BETALN: _has_betaln(equations), _CHOLESKY: _has_cholesky(equations)}
            words = {"name": density.name, "instead": _INSTEAD[density.name]}
            messages += [text.format(**words) for text in found if found[text]]
    return messages
