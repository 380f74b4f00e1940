"""What a model asks of the way that its data are read."""

from typing import Any, Literal, NamedTuple

Spacing = Literal["even", "inputs", "free"]


class Needs(NamedTuple):
    """A model, or what builds one, gives these as `_needs`.

    Attributes:
        spacing: Rows must be "even" in time, unless the transition reads the "inputs", which may
            hold the gaps. In continuous time they do, and the dates are "free".
        periods: The seasons, in rows.
        regressors: The names of the inputs in which each category gets an effect of its own.
        has_constant: Whether a level or an intercept takes up the first category's effect.
        takes_categories: Whether y may be a category.
    """

    spacing: Spacing = "even"
    periods: tuple[float, ...] = ()
    regressors: tuple[str, ...] = ()
    has_constant: bool = False
    takes_categories: bool = True


def needs_of(model: Any) -> Needs:
    return getattr(model, "_needs", None) or Needs()
