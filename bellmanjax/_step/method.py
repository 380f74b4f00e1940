"""The choices that shape the filter's update."""

import dataclasses
import numbers
from typing import Literal

import jax

from bellmanjax._model.callback import whole_number
from bellmanjax._numerics.mode import TRUNCATED_STEPS
from bellmanjax._numerics.solver import Settings


def check_choice(value: object, name: str, *choices: object) -> None:
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but is {value!r}.")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """How each update is computed.

    Args:
        solver: The curvature that steers the search: `"newton"`, `"fisher"`, `"bhhh"` or
            `"bfgs"`. All find the same mode.
        information: The curvature that sets the filtered covariance: `"newton"`, `"fisher"`,
            `"bhhh"`, a weight on Fisher between 0 and 1, or `"auto"`. That is the paper's choice
            for a family, and for a function the realised Hessian, safeguarded.
        order: 1 for the paper's filter; 2 adds the second-order Laplace correction; `"moments"`
            keeps the mean, covariance and integral of each step's true posterior, by quadrature.
        tol: The search stops once its next step is under this many posterior standard deviations.
            The default follows the dtype and the solver.
        max_steps: The most steps of one search. With three or fewer the derivative is that of the
            steps taken, except for `"bfgs"`.
        start: Where each search begins: at the `"prediction"`, or at the `"observation"`'s own
            maximiser if it has one.
        checkpoint: Whether the likelihood's gradient recomputes steps to save memory. By default
            it does when storing them would take over 256 MiB, unless it can do without them.
        nodes: For `order="moments"`, the nodes along each dimension of an integral. By default the
            number suits the dimension.
    """

    solver: Literal["newton", "fisher", "bhhh", "bfgs"] = "newton"
    information: Literal["auto", "newton", "fisher", "bhhh"] | float = "auto"
    order: int | Literal["moments"] = 1
    tol: float | None = None
    max_steps: int = 100
    _: dataclasses.KW_ONLY
    start: Literal["prediction", "observation"] = "prediction"
    checkpoint: bool | None = None
    nodes: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.solver, "solver", "newton", "fisher", "bhhh", "bfgs")
        check_choice(self.order, "order", 1, 2, "moments")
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
        if self.order != 1 and self.information not in ("auto", "newton"):
            raise ValueError(
                f'order={self.order!r} sets the covariance itself: leave information at "auto".'
            )
        if self.nodes is not None:
            whole_number(self.nodes, "nodes", 3)
            if not self._matches:
                raise ValueError('nodes belongs to order="moments".')

    @property
    def _matches(self) -> bool:
        return self.order == "moments"

    @property
    def _uses(self) -> set[str]:
        """What it needs of a model, besides the two densities."""
        is_expected = self.information == "fisher" or not isinstance(self.information, str)
        needs = {
            "information": is_expected or self.solver == "fisher",
            "maximiser": self.start == "observation",
            "linear": self.order == 2,
        }
        return {name for name, needed in needs.items() if needed and not self._matches}

    def _settings(self, safeguarded: bool) -> Settings:
        kind = self.solver if self.solver in ("newton", "bfgs") else "scoring"
        return Settings(kind, self.tol, self.max_steps, safeguarded)


DEFAULT = Method()
MOMENTS = Method(order="moments")
# For expansions that must use the realised Hessian, whatever the density would choose.
EXACT = Method(information="newton")


def check_method(method: object) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"method must be a bj.Method(...), but is {method!r}.")
