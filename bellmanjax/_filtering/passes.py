"""The two passes, and the one mechanism that chooses between them.

The fast pass has no fallback, and says whether its result is right. A series that it cannot certify
goes through the safeguarded pass.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from bellmanjax._backend.accelerator import is_accelerator
from bellmanjax._backend.cpu import any_of_many
from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._backend.rules import anywhere
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import General, Linear
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.solver import has_undamped_search
from bellmanjax._step.method import Method
from bellmanjax._step.status import Status
from bellmanjax._step.step import is_kalman

Result = TypeVar("Result")
# Whether a run is safeguarded. None leaves the choice to its loop, which serves both passes.
Pass = bool | None


def has_covariance_form(model: TracedModel) -> bool:
    """A scalar's root costs nothing, and a general transition's search needs one."""
    return isinstance(model.trans, Linear) and model.size > 1


def passes_differ(model: TracedModel, method: Method) -> bool:
    """Where they do not, one run is both."""
    if is_kalman(model, method):
        return has_covariance_form(model)
    is_linear = not isinstance(model.trans, General)
    is_undamped = is_linear and has_undamped_search(model.size, 0, method._settings(False))
    on_accelerator = is_accelerator(jax.local_devices()[0])
    return has_covariance_form(model) or is_undamped or method._matches or on_accelerator


def share_a_loop(model: TracedModel, method: Method) -> bool:
    """Whether a user's `jit` is to compile both, and they differ in their searches alone."""
    is_scalar = model.size == 1 and not isinstance(model.trans, General)
    return is_scalar and not (method._matches or method.checkpoint) and is_staged()


def certifies(status: Int[Array, " n"]) -> Bool[Array, ""]:
    """Both passes find the same fault in the data or the parameters."""
    return ~any_of_many((status > 0) & (status < jnp.int8(Status.PARTLY_MISSING)))


def by_either_pass(
    run: Callable[[Any], tuple[Result, Bool[Array, ""]]], differ: bool, share: bool = False
) -> tuple[Result, Bool[Array, ""]]:
    """The result, and whether it is the safeguarded pass's.

    `run(safeguarded)` gives a result and its certificate. An ordinary call compiles the second pass
    only once it needs it. Under `jit` there is one branch, and under `vmap` one for all members.
    Passes that `share` a loop branch inside `run(None)`, and so have one derivative.
    """
    result, certified = run(None if differ and share else not differ)
    # The host needs the flag anyway, and to send it back would take a third of a short call.
    safeguarded: Any = ~(certified if is_traced(certified) else np.asarray(certified))
    if share or not differ:
        return result, safeguarded
    if not is_traced(safeguarded):
        return run(True)[0] if safeguarded else result, safeguarded
    try:
        # Outside `jit`, a derivative or a batch still has a value.
        is_needed = bool(anywhere(jnp.asarray(safeguarded)))
    except jax.errors.ConcretizationTypeError:
        return la.rarely(safeguarded, lambda: run(True)[0], result), safeguarded
    return la.select(safeguarded, run(True)[0], result) if is_needed else result, safeguarded
