"""The model: an observation density, a transition and a start."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from bellmanjax._data.labels import Labelled
from bellmanjax._data.needs import Needs
from bellmanjax._model.callback import (
    Context,
    callbacks,
    constant,
    example,
    is_callback,
    whole_number,
)
from bellmanjax._model.density import Density
from bellmanjax._model.gaussian import Diffuse, Gaussian
from bellmanjax._model.linearity import Form, form_of
from bellmanjax._model.observation import as_density
from bellmanjax._model.signal import Signal
from bellmanjax._model.transition import (
    General,
    Linear,
    TimeInvariant,
    Transition,
)

# If no array shows the size of the state, each size below this one is tried.
_LARGEST_GUESS = 17


class Model(Labelled):
    """A state-space model. It keeps the values that its functions refer to when it is built.

    Args:
        obs: A function `log_obs(y, a)`, an `Observation`, a family or a `Signal`.
        trans: A function `log_trans(a, a_prev)`, or a transition such as `LinearGaussian`.
        init: The state one step before the first observation: a `Gaussian`, `Diffuse`, or `None`
            for the stationary law of a linear Gaussian transition.
        burn_in: How many observed steps the likelihood leaves out. By default the state's size
            after a finite `Diffuse`, else none.
        lags: How many earlier observations a function receives if it declares a last parameter
            named `past`. `past[0]` is the latest.
        fill: What `past` holds before the first observation and in place of a missing one. By
            default it holds zero before the first, and a missing one is an error.
    """

    obs: Density | Signal
    trans: General | Linear | TimeInvariant
    init: Gaussian | Diffuse | None
    fill: Any
    burn_in: int | None = eqx.field(static=True)
    lags: int = eqx.field(static=True)
    _stationary_shape: tuple[int, ...] | None = eqx.field(static=True)
    # What a ready-made model asks of its data. Like the labels, it is outside the pytree.
    _asks: ClassVar[Needs | None] = None

    def __init__(
        self,
        obs: Any,
        trans: Any,
        init: Gaussian | Diffuse | None = None,
        *,
        burn_in: int | None = None,
        lags: int = 0,
        fill: Any = None,
    ) -> None:
        self.obs = obs if isinstance(obs, Signal) else as_density(obs)
        is_part = isinstance(trans, General | Linear | TimeInvariant)
        self.trans = trans if is_part else Transition(trans)
        if not isinstance(init, Gaussian | Diffuse | None):
            raise TypeError(
                f"init must be bj.Gaussian(mean, cov), bj.Diffuse() or None, but is {init!r:.60}."
            )
        is_constant = isinstance(trans, Linear) and not callbacks(trans._timeless)
        is_implied = init is None and not is_constant
        self._stationary_shape = _stationary_shape(self.obs, self.trans) if is_implied else None
        self.init = init
        self.burn_in = None if burn_in is None else whole_number(burn_in, "burn_in", 0)
        self.lags = whole_number(lags, "lags", 0)
        self.fill = None if fill is None else constant(fill, "fill")

    @property
    def _needs(self) -> Needs:
        density = self.obs.obs if isinstance(self.obs, Signal) else self.obs
        readers = [f.name for f in callbacks(self.trans) if f.takes_inputs]
        spacing: Any = "free" if "dt" in readers else "inputs" if readers else "even"
        return self._asks or Needs(spacing, takes_categories=density._takes_categories)


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        advice = " Call it with parameter values first." if callable(model) else ""
        raise TypeError(f"model must be a bj.Model, but is a {type(model).__name__}.{advice}")


def _stationary_shape(obs: Density | Signal, trans: Any) -> tuple[int, ...]:
    """The shape of the smallest state on which a plain `log_trans` is linear Gaussian.

    Without an `init`, nothing else need show the shape, so the function is traced at each in turn.
    """
    needed = ValueError(
        "init is needed: only a linear Gaussian transition that takes no inputs has a known "
        "stationary law. Pass init=bj.Gaussian(mean, cov) or init=bj.Diffuse()."
    )
    if not isinstance(trans, Transition):
        raise needed
    log_trans = trans._log_density
    if log_trans.takes_inputs or log_trans.takes_past:
        raise needed
    lengths = {n for leaf in jax.tree.leaves(log_trans) for n in jnp.shape(leaf)}
    shapes = [(), *((n,) for n in sorted(lengths | set(range(1, _LARGEST_GUESS))))]
    if isinstance(obs, Signal) and not is_callback(obs.Z) and obs._implied_shape:
        shapes = [obs._implied_shape]
    quadratic = []
    for shape in shapes:
        state = example(shape, float)
        try:
            form = form_of(log_trans.traced(Context(None, None), {"a": state, "a_prev": state}))
        except (TypeError, ValueError, IndexError) as error:
            needed.__cause__ = needed.__cause__ or error
            continue
        if form == Form.LINEAR:
            return shape
        quadratic += [shape] * (form == Form.QUADRATIC)
    if not quadratic:
        raise needed
    return quadratic[0]
