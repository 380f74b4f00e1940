"""The plan: which filters serve a model and a method, and in which order they are tried.

Most plans have two. The fast filter has no fallback, and certifies its own result. A series that it
cannot certify goes through the safeguarded one. Nothing outside this file knows which is which:
each is put together here from a law, a search and rules of integration.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from bellmanjax._backend.accelerator import on_accelerator
from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._backend.rules import anywhere
from bellmanjax._filtering.blocks import SHORTEST, SHORTEST_BY_MOMENTS, SHORTEST_OTHERWISE
from bellmanjax._filtering.gaussian import GaussianFilter
from bellmanjax._filtering.regimes import RegimeFilter
from bellmanjax._model.nonlinear import ShockDriven
from bellmanjax._model.sde import SDE
from bellmanjax._model.switching import Known, Regimes
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import General, Linear, TimeInvariant
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.quadrature import RETRY, UNRESOLVED
from bellmanjax._numerics.solver import LEAST_FOR_SHORTCUTS, Settings, has_undamped_search
from bellmanjax._step.at_mode import AtMode
from bellmanjax._step.covariance import CovarianceForm
from bellmanjax._step.general import GeneralStep
from bellmanjax._step.law import RootForm
from bellmanjax._step.linear import LinearStep, known_step
from bellmanjax._step.linearised import ByRegression, ByTangent
from bellmanjax._step.matching import Cubature, Matching
from bellmanjax._step.method import Method
from bellmanjax._step.mixture import Mixture
from bellmanjax._step.nested import Nested
from bellmanjax._step.outcome import Step
from bellmanjax._step.scalar_mixture import ScalarMixture
from bellmanjax._step.second_order import SecondOrder
from bellmanjax._step.shortcut import Shortcut, TailGuard, Thorough
from bellmanjax._step.tilting import AdaptiveLine, FixedLine, Line, ShortFirst
from bellmanjax._step.update import Kalman, OnSignal, StateUpdate, in_one_step
from bellmanjax.families import Normal

Result = TypeVar("Result")
# What the filters are for. A "fit" is run too seldom to repay a long compilation. A "forecast"
# needs no update. A "path" starts a search for the whole path, so its smoother must also give a
# general transition's `z`.
Task = Literal["filter", "fit", "forecast", "path"]
# The method for a rough mode, such as one that only places nodes. It needs only the log density.
_ROUGH = Method(information="newton", tol=0.01)


_MOST_SWEEPS, _MOST_FOR_SWEEPS = 8, 32
_FEW_COLUMNS = 12


class _Tools(NamedTuple):
    """What one filter of a plan is made of."""

    search: Settings
    line: Line
    cubature: Cubature
    mixture: Callable[[StateUpdate, StateUpdate], Thorough]
    nested: Thorough
    # Whether `mixture` or `nested` takes over at a step where a shortcut is in doubt.
    takes_over: bool


def _fast_tools(method: Method) -> _Tools:
    search, nodes = Settings(persistent=False), method.nodes
    return _Tools(
        search,
        FixedLine(nodes),
        Cubature(nodes, search),
        functools.partial(Mixture, nodes or (16, 7, 5), 1, RETRY, False),
        Nested(nodes, search, RETRY, retries=False),
        takes_over=False,
    )


def _safeguarded_tools(method: Method) -> _Tools:
    search, nodes = Settings(persistent=True), method.nodes
    return _Tools(
        search,
        AdaptiveLine(nodes),
        Cubature(nodes, search, ("finer", "funnel")),
        functools.partial(Mixture, nodes or (32, 21, 11, 6), 6, UNRESOLVED, True),
        Nested(nodes, search, UNRESOLVED, retries=True),
        takes_over=True,
    )


def functions_for(method: Method) -> set[str]:
    """What a method needs traced of a model, besides the two densities."""
    is_expected = method.information == "fisher" or not isinstance(method.information, str)
    needs = {
        "information": is_expected or method.solver == "fisher",
        "maximiser": method.start == "observation",
        "linear": method.order == 2,
    }
    return {name for name, needed in needs.items() if needed and method.order != "moments"}


def settled(model: TracedModel, method: Method) -> Method:
    """The method with its order chosen, from the model alone."""
    if method.order != "auto":
        return method
    if model.regimes is not None:
        return _with_order(method, "moments")
    # `TimeInvariant` is defined by the paper's update, so it has no exact moments to match.
    is_rule = isinstance(model.trans, TimeInvariant) and not method.nodes
    if is_rule or method.nodes:
        return _with_order(method, 1 if is_rule else "moments")
    # For many columns and a large state, matching moments takes twenty times as long as order 2,
    # which is sound for a concave density.
    is_large = isinstance(model.trans, Linear) and model.size > _MOST_FOR_SWEEPS
    is_large = is_large and model.obs._size(model.shape) > _MOST_FOR_SWEEPS
    is_smooth = model.obs.obs._is_concave and not isinstance(model.obs.obs, Normal)
    return _with_order(method, 2 if is_large and is_smooth else "moments")


@functools.lru_cache(maxsize=64)
def _with_order(method: Method, order: Any) -> Method:
    return dataclasses.replace(method, order=order)


def _has_normal_noise(model: TracedModel, method: Method) -> bool:
    return isinstance(model.obs.obs, Normal) and method.information != "bhhh"


def _has_many_columns(model: TracedModel) -> bool:
    """Whether `Normal` noise is independent over many more columns than there are states.

    Kalman's update would then factorise a large matrix, and Newton's factorises a small one.
    """
    columns = math.prod(model.y_shape)
    is_independent = isinstance(model.obs.obs, Normal) and len(np.shape(model.obs.obs.cov)) < 2
    return is_independent and columns > max(2 * model.size, _FEW_COLUMNS)


def has_scalar_mixture(model: TracedModel) -> bool:
    """Whether a general transition has one state, which is Gaussian given `a_prev`."""
    trans = model.trans
    if model.size > 1 or not isinstance(trans, General):
        return False
    return isinstance(trans, ShockDriven) or (trans._is_gaussian and trans._is_plain)


def has_short_rule(model: TracedModel, method: Method) -> bool:
    """Whether `ShortFirst` applies. In a larger state it would save too little of a step."""
    is_scalar = model.size == 1 and not isinstance(model.trans, General)
    return is_scalar and not method.nodes and model.obs.obs._has_signed_curvature


def _search(method: Method, tools: _Tools) -> Settings:
    kind = method.solver if method.solver in ("newton", "bfgs") else "scoring"
    return tools.search._replace(kind=kind, tol=method.tol, max_steps=method.max_steps)  # type: ignore[arg-type]


def _at_mode(model: TracedModel, method: Method, tools: _Tools) -> AtMode:
    # Newton's steps on a concave density need no root, which saves two factorisations.
    is_plain = method.start == "prediction" and method.solver == "newton"
    is_plain &= method.max_steps >= LEAST_FOR_SHORTCUTS and model.obs.obs._is_concave
    is_plain &= method.information in ("auto", "newton") and isinstance(model.trans, Linear)
    correction = SecondOrder() if method.order == 2 else None
    choices = method.solver, method.information, method.start
    needs_root = tools.search.persistent or not is_plain
    return AtMode(_search(method, tools), *choices, correction, needs_root)


def _update(
    model: TracedModel, method: Method, tools: _Tools, unrolls: bool = False
) -> StateUpdate:
    if _has_normal_noise(model, method):
        return Kalman()
    if method.order == "moments":
        line = ShortFirst(tools.line, unrolls) if has_short_rule(model, method) else tools.line
        sweeps = min(method.max_steps, _MOST_SWEEPS)
        return OnSignal(Matching(line, tools.cubature, AtMode(tools.search), sweeps))
    return OnSignal(_at_mode(model, method, tools))


def _step(model: TracedModel, method: Method, task: Task, tools: _Tools) -> Step:
    """Table 3 for a linear transition. For any other, Table 2 or an integral over it."""
    trans, update = model.trans, _update(model, method, tools, task == "filter")
    if isinstance(trans, Known):
        return known_step
    if not isinstance(trans, General):
        return LinearStep(None if task == "forecast" else update)
    if method.order == 2:
        raise ValueError(
            "order=2 needs a linear Gaussian transition, because it does not correct the "
            "prediction through a general one. Leave the order out."
        )
    is_driven = isinstance(trans, ShockDriven)
    if method.order == 1:
        # A search through an SDE's integrator would take minutes to compile.
        if isinstance(trans, SDE) and task != "path":
            return ByTangent(update)
        return GeneralStep(_at_mode(model, method, tools))
    if task == "path":
        return GeneralStep(_at_mode(model, _ROUGH, tools)) if is_driven else tools.nested
    whole = tools.mixture(update, _update(model, _ROUGH, tools)) if is_driven else tools.nested
    # A user who sets `nodes` gets the whole integral and no shortcut.
    step: Step = whole
    if not method.nodes and model.size > 1 and trans._may_be_nearly_linear:
        step = Shortcut(ByRegression(update), whole, tools.takes_over)
    elif not (method.nodes or model.obs.obs._is_mixture) and has_scalar_mixture(model):
        step = Shortcut(ScalarMixture(update), whole, tools.takes_over)
    # `TailGuard` needs a Gaussian law of the transition. An SDE checks each gap in time itself.
    has_law = is_driven or trans._may_be_nearly_linear or has_scalar_mixture(model)
    if not has_law or isinstance(trans, SDE):
        return step
    return TailGuard(step, ByTangent(_update(model, _ROUGH, tools)) if tools.takes_over else None)


def _filter(
    model: TracedModel,
    method: Method,
    task: Task,
    may_skip: bool,
    tools: _Tools,
    law: Any = RootForm,
    **options: Any,
) -> GaussianFilter:
    is_general = isinstance(model.trans, General)
    is_kalman = _has_normal_noise(model, method) and not is_general
    own = tools.line, is_kalman, method.order == "moments" and is_general, may_skip
    return GaussianFilter(method, law, _step(model, method, task, tools), *own, **options)


def _with_regimes(regimes: Regimes, method: Method, task: Task) -> tuple[RegimeFilter, ...]:
    if task == "path":
        raise TypeError(
            "Regimes have no joint mode, which this method needs. Use bj.smooth or "
            "bj.particle_smoother, and for a fit the default likelihood."
        )
    models = [regimes.members[span.start] for span in regimes.spans]
    may_skip = method.order in (1, 2)
    method = _with_order(method, "moments") if method.order == "auto" else method
    fast, safeguarded = (
        tuple(_filter(model, method, task, may_skip, tools(method)) for model in models)
        for tools in (_fast_tools, _safeguarded_tools)
    )
    last = RegimeFilter(safeguarded, regimes.is_stateless)
    if may_skip or regimes.is_stateless or all(filter.is_kalman for filter in safeguarded):
        return (last,)
    return RegimeFilter(fast, False, may_be_dropped=True), last


def plan(model: TracedModel, method: Method, task: Task = "filter") -> tuple[Any, ...]:
    """The filters to try, in order. The last one's result stands, whatever its status."""
    if model.regimes is not None:
        return _with_regimes(model.regimes, method, task)
    if task == "path" and method.order == "auto":
        # A search for the whole path's mode starts from the filter's modes.
        method = dataclasses.replace(method, order=1, nodes=None)
    may_skip, method = method.order in (1, 2), settled(model, method)
    is_general, matches = isinstance(model.trans, General), method.order == "moments"
    made_of = functools.partial(_filter, model, method, task, may_skip)
    safeguarded, tools = made_of(_safeguarded_tools(method)), _fast_tools(method)
    is_linear = isinstance(model.trans, Linear)
    if is_linear and safeguarded.is_kalman and task != "forecast" and _has_many_columns(model):
        law = CovarianceForm if model.size > 1 else RootForm
        by_newton: Any = {"recursion": LinearStep(OnSignal(in_one_step)), "is_kalman": False}
        return dataclasses.replace(
            made_of(tools, law, may_be_dropped=True), **by_newton
        ), safeguarded
    # Only here do covariances pay: a scalar's root is free, and a general transition needs one.
    if is_linear and model.size > 1:
        return made_of(tools, CovarianceForm, may_be_dropped=True), safeguarded
    if safeguarded.is_kalman:
        return (safeguarded,)
    is_short = matches and has_short_rule(model, method)
    if matches and not is_short:
        # The nodes already fill the lanes, so blocks would gain nothing. A long series is likely to
        # have some step in doubt, after which the rest of the fast pass would be wasted.
        early = SHORTEST if is_general and task != "fit" else None
        return made_of(tools, may_be_dropped=True, stops_early_from=early), safeguarded
    is_undamped = not is_general and has_undamped_search(model.size, 0, _search(method, tools))
    if not (is_short or is_undamped or on_accelerator()):
        return (safeguarded,)
    blocks = None
    if model.size == 1:
        # A user's `jit` is meant to run often, and so repays the compilation of blocks sooner.
        is_run_often = task == "filter" and is_staged() and not is_general
        shortest = SHORTEST_BY_MOMENTS if matches else SHORTEST
        blocks = shortest if is_run_often or on_accelerator() else SHORTEST_OTHERWISE
    may_share = model.size == 1 and not (is_general or matches or method.checkpoint)
    if may_share and task in ("filter", "fit") and is_staged():
        # A user's `jit` compiles both filters anyway, and in one loop they share a derivative.
        return (dataclasses.replace(safeguarded, first_try=made_of(tools), blocks_from=blocks),)
    return made_of(tools, may_be_dropped=True, blocks_from=blocks), safeguarded


def first_certified(
    filters: Sequence[Any], run: Callable[[Any], tuple[Result, Bool[Array, ""]]]
) -> tuple[Result, Bool[Array, ""]]:
    """The result of the first filter that certifies its run, and whether the very first did not.

    `run(filter)` gives a result and its certificate. An ordinary call compiles a filter only once
    it needs it. Under `jit` there is one branch for each, and under `vmap` one for all members.
    """
    result, certified = run(filters[0])
    # NumPy negates a concrete flag, since asking JAX would take a third of a short call.
    failed: Any = ~(certified if is_traced(certified) else np.asarray(certified))
    if len(filters) == 1:
        return result, failed

    def later() -> Result:
        return first_certified(filters[1:], run)[0]

    if not is_traced(failed):
        return later() if failed else result, failed
    try:
        # Under `grad` or `vmap` without `jit`, the flag is traced but still has a value.
        is_needed = bool(anywhere(jnp.asarray(failed)))
    except jax.errors.ConcretizationTypeError:
        return la.rarely(failed, later, result), failed
    return la.select(failed, later(), result) if is_needed else result, failed
