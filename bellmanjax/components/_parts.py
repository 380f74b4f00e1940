"""The parts of a structural model. Each is a small linear Gaussian system."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from bellmanjax._backend import lapack
from bellmanjax._estimation.constraints import Bounded, Positive
from bellmanjax._model.model import whole_number
from bellmanjax._numerics.lyapunov import stationary


class Block(NamedTuple):
    """A part's states. `cov` is their stationary covariance, or None if they start diffuse."""

    T: Float[Array, "m m"]
    Q: Float[Array, "m m"]
    Z: Float[Array, " m"]
    cov: Float[Array, "m m"] | None = None
    is_companion: bool = False


class Clues(NamedTuple):
    """What the data suggest, on the scale of the signal."""

    signal: Float[Array, " n"]
    scale: Float[Array, ""]
    inputs: Any


class Component(eqx.Module):
    """Something that adds to the signal. Join parts with `+`."""

    def __add__(self, other: "Component") -> "Component":
        if not isinstance(other, Component):
            return NotImplemented
        return _Sum(self._terms() + other._terms())

    def _terms(self) -> tuple["Part", ...]:
        return (self,)  # type: ignore[return-value]


class _Sum(Component):
    parts: tuple["Part", ...]

    def _terms(self) -> tuple["Part", ...]:
        return self.parts


class Part(Component):
    name: eqx.AbstractVar[str]

    @abc.abstractmethod
    def _names(self) -> list[str]:
        """The names of the part's parameters."""

    @abc.abstractmethod
    def _start(self, clues: Clues) -> list[Any]:
        """Their starting values."""

    @abc.abstractmethod
    def _block(self, *values: Array) -> Block: ...

    def _readouts(self, block: Block) -> dict[str, Array]:
        """The combinations of the part's states that are reported, by name."""
        return {self.name: block.Z}


def _first(size: int) -> Array:
    return jnp.eye(size)[0]


def _rotation(angle: Any) -> Array:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([[cos, sin], [-sin, cos]])


def _companion(coefficients: Array) -> Array:
    return jnp.concatenate([coefficients[None], jnp.eye(len(coefficients))[:-1]])


def _settled(T: Array, Q: Array) -> Block:
    _, cov, stable = stationary(T, jnp.zeros(len(T)), Q)
    return Block(T, Q, _first(len(T)), jnp.where(stable, cov, jnp.nan), len(T) > 2)


class Level(Part):
    """A random walk, whose steps have standard deviation `sigma_level`.

    Args:
        stochastic: If false, the level is a constant.
        name: Names the part, and takes the place of "level" in its parameter's name.
    """

    stochastic: bool = eqx.field(static=True, default=True)
    name: str = eqx.field(static=True, default="level", kw_only=True)

    def _names(self) -> list[str]:
        return [f"sigma_{self.name}"] * self.stochastic

    def _start(self, clues: Clues) -> list[Any]:
        return [Positive(0.3 * clues.scale)] * self.stochastic

    def _block(self, *values: Array) -> Block:
        return Block(jnp.eye(1), sum(values) ** 2 * jnp.eye(1), _first(1))


class Trend(Part):
    """A level and its slope, both random walks, with parameters `sigma_level` and `sigma_slope`.

    Args:
        stochastic_level: If false, only the slope has shocks, which gives a smooth trend.
        stochastic_slope: If false, the slope is a constant drift.
    """

    stochastic_level: bool = eqx.field(static=True, default=True)
    stochastic_slope: bool = eqx.field(static=True, default=True)
    name: str = eqx.field(static=True, default="level", init=False)

    def _names(self) -> list[str]:
        return ["sigma_level"] * self.stochastic_level + ["sigma_slope"] * self.stochastic_slope

    def _start(self, clues: Clues) -> list[Any]:
        level, slope = Positive(0.3 * clues.scale), Positive(0.02 * clues.scale)
        return [level] * self.stochastic_level + [slope] * self.stochastic_slope

    def _block(self, *values: Array) -> Block:
        level = values[0] if self.stochastic_level else 0.0
        slope = values[-1] if self.stochastic_slope else 0.0
        T = jnp.array([[1.0, 1.0], [0.0, 1.0]])
        return Block(T, jnp.diag(jnp.array([level, slope]) ** 2), _first(2))

    def _readouts(self, block: Block) -> dict[str, Array]:
        return {"level": block.Z, "slope": block.Z[::-1]}


class Seasonal(Part):
    """A pattern that repeats every `period` steps and changes by shocks of size `sigma_seasonal`.

    Args:
        period: The length of the pattern. With `harmonics` it need not be whole.
        harmonics: Use this many sine waves, the trigonometric form, in place of one dummy for each
            season.
        stochastic: If false, the pattern is fixed.
        name: Names the part, and takes the place of "seasonal" in its parameter's name.
    """

    period: float = eqx.field(static=True)
    harmonics: int | None = eqx.field(static=True, default=None)
    stochastic: bool = eqx.field(static=True, default=True, kw_only=True)
    name: str = eqx.field(static=True, default="seasonal", kw_only=True)

    def __check_init__(self) -> None:
        if self.harmonics is None:
            whole_number(self.period, "period (without harmonics)", 2)
        elif 2 * whole_number(self.harmonics, "harmonics", 1) > self.period:
            raise ValueError(f"A period of {self.period} has at most {self.period // 2} harmonics.")

    def _names(self) -> list[str]:
        return [f"sigma_{self.name}"] * self.stochastic

    def _start(self, clues: Clues) -> list[Any]:
        return [Positive(0.05 * clues.scale)] * self.stochastic

    def _block(self, *values: Array) -> Block:
        variance = sum(values) ** 2
        if self.harmonics is None:
            size = int(self.period) - 1
            T, Q = _companion(-jnp.ones(size)), variance * jnp.diag(_first(size))
            return Block(T, Q, _first(size), is_companion=size > 2)
        # The fastest wave only alternates in sign, so it has one state; a second is never seen.
        waves = [
            -jnp.eye(1) if 2 * k == self.period else _rotation(2 * math.pi * k / self.period)
            for k in range(1, self.harmonics + 1)
        ]
        T = block_diag(*waves)
        return Block(
            T, variance * jnp.eye(len(T)), jnp.concatenate([_first(len(w)) for w in waves])
        )


class Cycle(Part):
    """A damped wave, with parameters `period_cycle`, `damping_cycle` and `sigma_cycle`.

    Args:
        period: Where the search for the period starts.
        name: Names the part, and takes the place of "cycle" in its parameters' names.
    """

    period: float = eqx.field(static=True)
    name: str = eqx.field(static=True, default="cycle", kw_only=True)

    def _names(self) -> list[str]:
        return [f"{prefix}_{self.name}" for prefix in ("period", "damping", "sigma")]

    def _start(self, clues: Clues) -> list[Any]:
        return [Bounded(self.period, 2, np.inf), Bounded(0.9, 0, 1), Positive(0.3 * clues.scale)]

    def _block(self, *values: Array) -> Block:
        period, damping, sigma = values
        return _settled(damping * _rotation(2 * math.pi / period), sigma**2 * jnp.eye(2))


class AR(Part):
    """A stationary autoregression, with coefficients `phi_ar` and shocks of size `sigma_ar`.

    Args:
        order: The number of lags.
        name: Names the part, and takes the place of "ar" in its parameters' names.
    """

    order: int = eqx.field(static=True, default=1)
    name: str = eqx.field(static=True, default="ar", kw_only=True)

    def __check_init__(self) -> None:
        whole_number(self.order, "order", 1)

    def _names(self) -> list[str]:
        return [f"phi_{self.name}", f"sigma_{self.name}"]

    def _start(self, clues: Clues) -> list[Any]:
        # Past one lag the stationary region is no box. Outside it the search backs off.
        phi = Bounded(0.5, -1, 1) if self.order == 1 else 0.5 * _first(self.order)
        return [phi, Positive(0.5 * clues.scale)]

    def _block(self, *values: Array) -> Block:
        phi, sigma = jnp.atleast_1d(jnp.asarray(values[0])), values[1]
        if phi.shape != (self.order,):
            raise ValueError(f"phi_{self.name} needs {self.order} elements, but has {phi.size}.")
        return _settled(_companion(phi), sigma**2 * jnp.diag(_first(self.order)))


class Regression(Part):
    """The inputs times coefficients `beta_regression`. It adds no intercept.

    Args:
        keys: Which entries of a dict of inputs to use. By default `inputs` is itself the matrix
            of regressors.
        varying: Make the coefficients random walks, with parameter `sigma_regression`. Their
            number must then be known, from `keys` or from the shape of that parameter.
        name: Names the part, and takes the place of "regression" in its parameter's name.
    """

    keys: tuple[str, ...] = eqx.field(static=True)
    varying: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, *keys: str, varying: bool = False, name: str = "regression") -> None:
        self.keys, self.varying, self.name = keys, varying, name

    def _regressors(self, x: Any) -> Float[Array, " k"]:
        """One step's regressors."""
        if isinstance(x, dict) != bool(self.keys) or any(key not in x for key in self.keys):
            found = f"a dict of {', '.join(map(repr, x))}" if isinstance(x, dict) else "an array"
            raise ValueError(
                f"Regression({', '.join(map(repr, self.keys))}) does not match the inputs, which "
                f"are {found}. Name entries of a dict, or name none and pass the matrix itself."
            )
        columns = [x[key] for key in self.keys] if self.keys else [x]
        return jnp.concatenate([jnp.ravel(column).astype(float) for column in columns])

    def _design(self, inputs: Any) -> Float[Array, "n k"]:
        if inputs is None:
            raise ValueError("Regression needs its regressors. Pass them as inputs=...")
        return jax.vmap(self._regressors)(inputs)

    def _names(self) -> list[str]:
        return [f"{'sigma' if self.varying else 'beta'}_{self.name}"]

    def _start(self, clues: Clues) -> list[Any]:
        design = jnp.nan_to_num(self._design(clues.inputs))
        if self.varying:
            size = jnp.sqrt(jnp.mean(design**2, axis=0))
            return [Positive(0.05 * clues.scale / jnp.where(size > 0, size, 1))]
        # Least squares, with an intercept of its own unless the design has a constant column.
        has_constant = jnp.any(jnp.all(design == design[:1], axis=0) & (design[0] != 0))
        intercept = jnp.where(has_constant, 0, jnp.ones_like(design[:, :1]))
        known = ~jnp.isnan(clues.signal)
        design = jnp.where(known[:, None], jnp.concatenate([design, intercept], axis=1), 0)
        return [lapack.least_squares(design, jnp.nan_to_num(clues.signal))[:-1]]

    def _block(self, *values: Array) -> Block:
        sigma = jnp.atleast_1d(jnp.asarray(values[0], float)) if self.varying else jnp.zeros(0)
        return Block(jnp.eye(len(sigma)), jnp.diag(sigma**2), jnp.zeros_like(sigma))

    def _loadings(self, x: Any, count: int) -> Float[Array, " k"]:
        regressors = self._regressors(x)
        if len(regressors) != count:
            raise ValueError(
                f"{self._names()[0]} has {count} elements for {len(regressors)} inputs."
            )
        return regressors
