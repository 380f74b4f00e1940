"""The choices that shape the filter's update."""

import dataclasses
import numbers
from typing import Any, Literal

import jax

from bellmanjax._model.callback import whole_number
from bellmanjax._numerics.mode import TRUNCATED_STEPS


def check_choice(value: object, name: str, *choices: object) -> None:
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but is {value!r}.")


class _Unnamed(str):
    """A default. It equals the plain string, but its type shows that the user did not name it."""


_NEWTON: Any = _Unnamed("newton")
_PREDICTION: Any = _Unnamed("prediction")
_USUAL_STEPS, _USUAL_TOL = 100, 1e-6


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """How each update is computed.

    `solver`, `information` and `start` belong to the paper's filter. To name one of them, or to cut
    the search short by `tol` or `max_steps`, turns `order="auto"` into 1.

    Args:
        solver: The curvature that steers the search: `"newton"`, `"fisher"`, `"bhhh"` or
            `"bfgs"`. All find the same mode.
        information: The curvature that sets the filtered covariance: `"newton"`, `"fisher"`,
            `"bhhh"`, a weight on Fisher between 0 and 1, or `"auto"`. That is the paper's choice
            for a family, and for a function the realised Hessian, safeguarded.
        order: 1 for the paper's filter; 2 adds the second-order Laplace correction; `"moments"`
            keeps the mean, covariance and integral of each step's true posterior, by quadrature.
            `"auto"` chooses from the model, and never from the data. It is `"moments"`, except for
            a large state that is seen through many columns, where it is 2.
        tol: The search stops once its next step is under this many posterior standard deviations.
            The default follows the dtype and the solver.
        max_steps: The most steps of one search. With three or fewer the derivative is that of the
            steps taken, except for `"bfgs"`. For `"moments"`, the most sweeps over a step's
            columns, of which it takes up to eight.
        start: Where each search begins: at the `"prediction"`, or at the `"observation"`'s own
            maximiser if it has one.
        checkpoint: Whether the likelihood's gradient recomputes steps to save memory. By default
            it does when storing them would take over 256 MiB, unless it can do without them.
        nodes: For `order="moments"`, the nodes along each dimension of an integral. By default the
            number suits the dimension.
    """

    solver: Literal["newton", "fisher", "bhhh", "bfgs"] = _NEWTON
    information: Literal["auto", "newton", "fisher", "bhhh"] | float = "auto"
    order: int | Literal["auto", "moments"] = "auto"
    tol: float | None = None
    max_steps: int = _USUAL_STEPS
    _: dataclasses.KW_ONLY
    start: Literal["prediction", "observation"] = _PREDICTION
    checkpoint: bool | None = None
    nodes: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.solver, "solver", "newton", "fisher", "bhhh", "bfgs")
        check_choice(self.order, "order", "auto", 1, 2, "moments")
        check_choice(self.start, "start", "prediction", "observation")
        check_choice(self.checkpoint, "checkpoint", None, True, False)
        whole_number(self.max_steps, "max_steps", 1)
        is_weight = isinstance(self.information, numbers.Real) and 0 <= self.information <= 1
        if not is_weight and self.information not in ("auto", "newton", "fisher", "bhhh"):
            raise ValueError(
                'information must be "auto", "newton", "fisher", "bhhh" or a weight between 0 and '
                f"1, but is {self.information!r}."
            )
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise ValueError(f"tol must be a number, zero or more, but is {self.tol!r}.")
        if self.start == "observation" and self.max_steps <= TRUNCATED_STEPS:
            raise ValueError(f'start="observation" needs max_steps above {TRUNCATED_STEPS}.')
        if self.order == "auto" and self._shapes_the_search:
            object.__setattr__(self, "order", 1)
        if self.order != 1 and self.information not in ("auto", "newton"):
            raise ValueError(
                f'order={self.order!r} sets the covariance itself: leave information at "auto".'
            )
        if self.nodes is not None:
            whole_number(self.nodes, "nodes", 3)
            if self.order not in ("auto", "moments"):
                raise ValueError('nodes belongs to order="moments".')

    @property
    def _shapes_the_search(self) -> bool:
        """Whether the user set an option of the paper's filter, so that "auto" means order 1."""
        is_named = not all(isinstance(x, _Unnamed) for x in (self.solver, self.start))
        is_short = self.max_steps < _USUAL_STEPS or (self.tol or 0) > _USUAL_TOL
        return is_named or is_short or self.information != "auto"


DEFAULT = Method()


def check_method(method: object) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"method must be a bj.Method(...), but is {method!r}.")
