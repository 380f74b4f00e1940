"""What the filtering verbs return."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._data.labels import Labelled, to_frame
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._step.method import Method
from bellmanjax._step.state import FilterState


def columns_of(name: str, law: Gaussian) -> dict[str, Array]:
    return {name: law.mean, f"{name}_std": law.std}


class FilterResult(Labelled):
    """The result of `filter`.

    Attributes:
        predicted: The state at each step, given the observations before it.
        filtered: The state at each step, given the observations up to it.
        log_likelihood: The log likelihood: exact for linear Gaussian models, and else the method's.
        log_likelihood_terms: Each step's share of it.
        status: Each step's `Status`.
        iterations: The steps that each search took.
        state: Where the filter stopped, for `update`, `forecast` or another `filter`.
        safeguarded: Whether the safeguarded pass made it. That is no fault, but explains a wait.
    """

    predicted: Gaussian
    filtered: Gaussian
    log_likelihood: Float[Array, ""]
    log_likelihood_terms: Float[Array, " n"]
    status: Int[Array, " n"]
    iterations: Int[Array, " n"]
    state: FilterState
    safeguarded: Bool[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether every step's status is OK."""
        return jnp.all(self.status == 0, axis=-1)

    @property
    def method(self) -> Method:
        """The method that was used, with its order settled."""
        return self.state.method

    def _columns(self) -> dict[str, Array]:
        return columns_of("predicted", self.predicted) | columns_of("filtered", self.filtered)

    def to_frame(self) -> Any:
        """A DataFrame of the means, standard deviations, likelihood terms and statuses."""
        steps = {"log_likelihood": self.log_likelihood_terms, "status": self.status}
        return to_frame(self._columns() | steps, self._labels)


class SmoothResult(FilterResult):
    """The result of `smooth`: a `FilterResult`, and more.

    Attributes:
        smoothed: The state at each step, given all observations.
    """

    smoothed: Gaussian

    def _columns(self) -> dict[str, Array]:
        return super()._columns() | columns_of("smoothed", self.smoothed)


class UpdateResult(Labelled):
    """The result of `update`: one step of a `FilterResult`, whose term is `log_likelihood`."""

    predicted: Gaussian
    filtered: Gaussian
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    state: FilterState
    safeguarded: Bool[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the step's status is OK."""
        return self.status == 0

    @property
    def method(self) -> Method:
        """The method that was used, with its order settled."""
        return self.state.method
