"""The two passes, and the one mechanism that chooses between them.

The fast pass has no fallback, and says whether its result is right. A series that it cannot certify
goes through the safeguarded pass.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from bellmanjax._backend.accelerator import is_accelerator
from bellmanjax._backend.host import on_host
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.rules import anywhere
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._step.method import Method
from bellmanjax._step.status import Status
from bellmanjax._step.step import is_kalman

Result = TypeVar("Result")


def has_covariance_form(model: TracedModel) -> bool:
    """A scalar's root costs nothing, and a general transition's search needs one."""
    return isinstance(model.trans, Linear) and model.size > 1


def passes_differ(model: TracedModel, method: Method) -> bool:
    """Where they do not, one run is both."""
    if is_kalman(model, method):
        return has_covariance_form(model)
    return has_covariance_form(model) or method._matches or is_accelerator(jax.local_devices()[0])


def certifies(status: Int[Array, " n"]) -> Bool[Array, ""]:
    """Both passes find the same fault in the data or the parameters."""
    return jnp.all((status == 0) | (status >= jnp.int8(Status.PARTLY_MISSING)))


def by_either_pass(
    run: Callable[[bool], tuple[Result, Bool[Array, ""]]], differ: bool
) -> tuple[Result, Bool[Array, ""]]:
    """The result, and whether it is the safeguarded pass's.

    `run(safeguarded)` gives a result and its certificate. An ordinary call compiles the second pass
    only once it needs it. Under `jit` there is one branch, and under `vmap` one for all members.
    """
    result, certified = run(not differ)
    safeguarded = on_host(lambda xp, flag: xp.logical_not(flag), certified)
    if not differ:
        return result, safeguarded
    if not is_traced(safeguarded):
        return run(True)[0] if safeguarded else result, safeguarded
    try:
        # Outside `jit`, a derivative or a batch still has a value.
        is_needed = bool(anywhere(jnp.asarray(safeguarded)))
    except jax.errors.ConcretizationTypeError:
        return la.rarely(safeguarded, lambda: run(True)[0], result), safeguarded
    return la.select(safeguarded, run(True)[0], result) if is_needed else result, safeguarded
