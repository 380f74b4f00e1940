"""What the filtering verbs return."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bellmanjax._data.labels import Labelled, Labels, to_frame
from bellmanjax._data.precision import with_precise_methods
from bellmanjax._filtering.signals import signal_of
from bellmanjax._model.gaussian import Gaussian
from bellmanjax._step.method import Method
from bellmanjax._step.state import FilterState


def columns_of(name: str, law: Gaussian) -> dict[str, Array]:
    return {name: law.mean, f"{name}_std": law.std}


class RegimeChances(Labelled):
    """Each regime's chance at each step. What a verb does not work out is None.

    Attributes:
        predicted: Given the observations before the step.
        filtered: Given those up to it.
        smoothed: Given all of them.
    """

    predicted: Float[Array, "*n K"] | None = None
    filtered: Float[Array, "*n K"] | None = None
    smoothed: Float[Array, "*n K"] | None = None

    def _known(self) -> dict[str, Array]:
        names = "predicted", "filtered", "smoothed"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def to_frame(self) -> Any:
        """A DataFrame with a column for each kind of chance and each regime."""
        return to_frame(self._known(), self._labels and Labels(self._labels.index))


@with_precise_methods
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
        regimes: For a `Switching` model, their chances. The state's laws are then over all regimes.
    """

    predicted: Gaussian
    filtered: Gaussian
    log_likelihood: Float[Array, ""]
    log_likelihood_terms: Float[Array, " n"]
    status: Int[Array, " n"]
    iterations: Int[Array, " n"]
    state: FilterState
    safeguarded: Bool[Array, ""]
    regimes: RegimeChances | None = eqx.field(default=None, kw_only=True)
    # What the signal is worked out from on request. Like the labels, it is outside the pytree.
    _source: ClassVar[Any] = None

    @property
    def signal(self) -> Gaussian:
        """The law of `d + Z a` at each step: smoothed if the result is, and otherwise filtered."""
        return signal_of(getattr(self, "smoothed", self.filtered), self._source)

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
    regimes: RegimeChances | None = None

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the step's status is OK."""
        return self.status == 0

    @property
    def method(self) -> Method:
        """The method that was used, with its order settled."""
        return self.state.method
