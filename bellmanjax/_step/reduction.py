"""Reduction of an update to the fewest coordinates that the observation depends on.

`as_signal` finds them in a user's density. `Reduction` maps between them and the state.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from bellmanjax._backend.jaxprs import Program, dependents, name_of, variables
from bellmanjax._backend.modules import Private
from bellmanjax._model.callback import replaced
from bellmanjax._model.density import Density
from bellmanjax._model.nonlinear_signal import NonlinearSignal
from bellmanjax._model.observation import Observation
from bellmanjax._model.signal import Signal
from bellmanjax._numerics import linalg as la
from bellmanjax._numerics.moments import Moments, with_width
from bellmanjax._step.law import RootForm, View
from bellmanjax._step.objective import MaskedObservation, Objective, build_objective
from bellmanjax._tracing.keys import Keyed
from bellmanjax._tracing.staging import Staged, stage_merged
from bellmanjax._tracing.structure import bottleneck, size_of


class _Rest(Private):
    """The rest of a log density, after the linear combinations of the state that it sees."""

    after: Staged
    offsets: Float[Array, " p"]
    unravel: Keyed = eqx.field(static=True)

    def __call__(self, *arguments: Array) -> Array:
        """It is called as `log_obs(y, signal)` or as `h(signal)`."""
        values = arguments[-1] + self.offsets
        # A vector is passed whole if possible, so that tracing can tell which element a term sees.
        is_whole = self.after.program.inputs[-1].aval.shape == values.shape
        return self.after([values] if is_whole else self.unravel.value(values))


def _mixes(program: Program, seen: list[Any]) -> bool:
    """Whether any of these affine functions of the last input may add up its elements."""
    source = program.inputs[-1:]
    varying = dependents(program.equations, source)

    def keeps_apart(equation: Any) -> bool:
        is_unary = len(varying.intersection(variables(equation.invars))) == 1
        return is_unary and name_of(equation) not in ("dot_general", "reduce_sum", "cumsum")

    return not dependents(program.equations, source, keeps_apart).issuperset(seen)


def as_signal(obs: Signal, y: Array, shape: tuple[int, ...]) -> Signal:
    """`obs` as a `Signal` of the few combinations of the state that it provably sees, if any."""
    density, size = obs.obs, math.prod(shape)
    if size == 1 or not isinstance(density, Observation | NonlinearSignal):
        return obs
    zero = jnp.zeros(size, y.dtype)
    if isinstance(density, NonlinearSignal):
        terms: Any = density._signal
    elif density._offers("information") or density._offers("maximiser"):
        # The user wrote these functions for the original signal, so it must stay.
        return obs
    else:
        terms = functools.partial(
            density._terms.function if density._terms else density.log_density, y
        )
    staged = stage_merged(lambda a: terms(obs._signal(a.reshape(shape))), zero)
    seen = bottleneck(staged.program)
    # As many combinations as the state has elements are accepted only if they mix those elements.
    is_mixed = y.size > 1 and obs.Z is None and _mixes(staged.program, seen)
    if not 0 < size_of(seen) < min(size, math.prod(obs._shape(shape))) + is_mixed:
        return obs
    before = staged.between(staged.program.inputs[-1:], seen)
    after = staged.between(seen, staged.program.outputs, staged.output)
    offsets, unravel = ravel_pytree(before(zero))
    loadings = jax.jacrev(lambda a: ravel_pytree(before(a))[0])(zero)

    rest = _Rest(after, offsets, Keyed(unravel))
    if isinstance(density, NonlinearSignal):
        few: Density = replaced(density, h=rest)
    else:
        own = density._terms and replaced(density._terms, function=rest)
        few = replaced(density, _functions={"log_density": rest}, _terms=own)
    return replaced(obs, obs=few, Z=loadings, d=jnp.zeros((), y.dtype))


class Reduction:
    """An update's coordinates: the signal if it is smaller or preferred, and else the state."""

    def __init__(self, obs: Signal, shape: tuple[int, ...], prefer_signal: bool = False) -> None:
        self._obs, self._shape = obs, shape
        self._offset = obs._signal(jnp.zeros(shape, obs.d.dtype))
        self.size = math.prod(shape)
        self._loadings: Array | None = None
        if obs.Z is not None and obs.Z.ndim:
            loadings = obs.Z.reshape(-1, self.size)
            if len(loadings) < self.size or (prefer_signal and self.size > 1):
                self._loadings, self.size = loadings, len(loadings)
        self.is_signal = obs.Z is None or self._loadings is not None
        # The coordinates include the offset if they can, so that the solver sees its rounding.
        self._holds_offset = self.is_signal and self._offset.size == self.size

    @property
    def rows(self) -> Float[Array, "p m"]:
        """The Jacobian of the coordinates with respect to the state."""
        is_state = self._loadings is None
        return jnp.eye(self.size, dtype=self._offset.dtype) if is_state else self._loadings  # type: ignore[return-value]

    def coordinates(self, state: Float[Array, " m"]) -> Float[Array, " p"]:
        x = state if self._loadings is None else la.matvec(self._loadings, state)
        return x + self._offset.reshape(-1) if self._holds_offset else x

    def covariance(self, cov: Float[Array, "m m"]) -> Float[Array, "p p"]:
        return cov if self._loadings is None else la.sandwich(self._loadings, cov)

    def to_signal(self, x: Float[Array, " p"]) -> Array:
        if self._holds_offset:
            return x.reshape(self._offset.shape)
        return self._offset + x if self.is_signal else self._obs._signal(x.reshape(self._shape))

    def objective(self, observation: MaskedObservation) -> Objective:
        """The log density as a function of the coordinates, with its realised Hessian."""
        example = jnp.zeros(self.size, observation.y.dtype)
        return build_objective(self._obs.obs, self.to_signal, example, observation)

    def view(self) -> tuple[View, Signal, tuple[int, ...]]:
        """The coordinates' `View`, the density as a function of them, and their shape."""
        obs, offset = self._obs, self._offset
        if self._loadings is None:
            loadings = (
                None if obs.Z is None and self._holds_offset else obs._linear_form(self._shape)[1]
            )
            return View(None, loadings=loadings), obs, self._shape
        if self._holds_offset:
            own = replaced(obs, Z=None, d=jnp.zeros((), offset.dtype))
            return View(self._loadings, offset.reshape(-1)), own, offset.shape
        # A scalar serves several columns, each with its own offset.
        ones = jnp.ones((offset.size, 1), offset.dtype)
        return View(self._loadings, loadings=ones), replaced(obs, Z=None, d=offset), ()

    def project(self, state: Moments) -> tuple[Moments, Callable[[Moments], Moments]]:
        """The law of the coordinates, and the map from a new law for them to the state's."""
        if self._loadings is None:
            offset = self._offset.reshape(-1) if self._holds_offset else 0
            prior = state._replace(mean=self.coordinates(state.mean))
            return prior, lambda new: new._replace(mean=new.mean - offset)
        projection, width = RootForm(*state).project(self.view()[0]), state.root.shape[1]
        return projection.prior, lambda new: with_width(Moments(*projection.lift(new)[0]), width)
