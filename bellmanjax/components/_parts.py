"""The parts of a structural model. Each is a small linear Gaussian system.

Whatever follows no traced parameter is built in NumPy, and so is never compiled.
"""

import abc
import functools
import math
import operator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from bellmanjax._backend.host import known, namespace, nanmean
from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._backend.modules import Public
from bellmanjax._estimation.constraints import Bounded, Positive
from bellmanjax._estimation.shapes import Stationary
from bellmanjax._model.model import whole_number
from bellmanjax._numerics.lyapunov import stationary_cov

_MOST_SEASONS = 2000

Matrix = Array | np.ndarray


def setting(**options: Any) -> Any:
    """A static field, which takes NumPy's numbers as Python's."""
    return eqx.field(
        static=True, converter=lambda x: x.item() if hasattr(x, "item") else x, **options
    )


class Block(NamedTuple):
    """A part's states. `cov` is their stationary covariance, or None if they all start diffuse.

    If there is a `cov`, only the states at `flat` start diffuse. `T` is tridiagonal but for its
    `full_rows`. `Z` is a matrix if the part gives each column of y its own signal.
    """

    T: Float[Matrix, "m m"]
    Q: Float[Matrix, "m m"]
    Z: Float[Matrix, "*k m"]
    cov: Float[Matrix, "m m"] | None = None
    full_rows: tuple[int, ...] = ()
    flat: tuple[int, ...] = ()

    @property
    def diffuse(self) -> np.ndarray:
        return np.isin(np.arange(len(self.T)), self.flat) | (self.cov is None)


class DataSummary(NamedTuple):
    """What starting values are made from: a rough signal, and the size of its changes."""

    signal: Float[Array, " n"]
    scale: Float[Array, ""]
    inputs: Any
    # The clues for each column of y.
    columns: tuple["DataSummary", ...] = ()


class Component(Public):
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

    @property
    def _has_constant(self) -> bool:
        """Whether it takes up any constant that is added to the signal."""
        return isinstance(self, Level | Trend | Intercept)

    @property
    def _width(self) -> int | None:
        """The number of columns that get their own signal, or None if all share one."""
        return None

    @abc.abstractmethod
    def _names(self) -> list[str]:
        """The names of the part's parameters."""

    @abc.abstractmethod
    def _start(self, clues: DataSummary) -> list[Any]:
        """Their starting values."""

    @abc.abstractmethod
    def _block(self, *values: Any) -> Block: ...

    def _readouts(self, block: Block) -> dict[str, Matrix]:
        """The combinations of the part's states that are reported, by name."""
        return {self.name: block.Z}


def first_of(size: int) -> Float[np.ndarray, " m"]:
    return np.eye(size)[0]


def block_diag(matrices: list[Any]) -> Float[Matrix, "m m"]:
    ends = np.cumsum([len(matrix) for matrix in matrices])
    placed = [
        namespace(matrix).pad(matrix, (end - len(matrix), ends[-1] - end))
        for matrix, end in zip(matrices, ends, strict=True)
    ]
    # Matrices that are not traced come first, so that NumPy adds them.
    return functools.reduce(operator.add, sorted(placed, key=is_traced))


def _rotation(angle: Any) -> Float[Matrix, "2 2"]:
    xp = namespace(angle)
    return xp.cos(angle) * np.eye(2) + xp.sin(angle) * np.array([[0.0, 1.0], [-1.0, 0.0]])


def _companion(coefficients: Any) -> Float[Matrix, "m m"]:
    shift = np.eye(len(coefficients))[:-1]
    return namespace(coefficients).concatenate([coefficients[None], shift])


def _variance(sigmas: tuple[Any, ...]) -> Any:
    return sigmas[0] ** 2 if sigmas else 0.0


def _stationary_variance(damping: Any, variance: Any) -> Float[Matrix, "1 1"]:
    return stationary_cov(damping * np.eye(1), variance * np.eye(1))


def autoregression(phi: Any, sigma: Any) -> Block:
    T, Z = _companion(phi), first_of(len(phi))
    # Taking sigma out lets NumPy solve for the covariance if only sigma is traced.
    cov = sigma**2 * stationary_cov(T, np.diag(Z))
    return Block(T, sigma**2 * np.diag(Z), Z, cov, (0,) * (len(T) > 2))


class Intercept(Part):
    """A constant, as the parameter `intercept`. It gives a mean to parts that are stationary."""

    name: str = eqx.field(static=True, default="intercept", init=False)

    def _names(self) -> list[str]:
        return [self.name]

    def _start(self, clues: DataSummary) -> list[Any]:
        return [namespace(clues.signal).nan_to_num(nanmean(clues.signal))]

    def _block(self, *values: Any) -> Block:
        return Block(np.eye(0), np.eye(0), np.zeros(0))


class Level(Part):
    """A random walk, whose steps have standard deviation `sigma_level`.

    Args:
        stochastic: If false, the level is a constant.
        name: Names the part, and takes the place of "level" in its parameter's name.
    """

    stochastic: bool = setting(default=True)
    name: str = eqx.field(static=True, default="level", kw_only=True)

    def _names(self) -> list[str]:
        return [f"sigma_{self.name}"] * self.stochastic

    def _start(self, clues: DataSummary) -> list[Any]:
        return [Positive(0.3 * clues.scale)] * self.stochastic

    def _block(self, *values: Any) -> Block:
        return Block(np.eye(1), _variance(values) * np.eye(1), first_of(1))


class Trend(Part):
    """A level and its slope, both random walks, with parameters `sigma_level` and `sigma_slope`.

    Args:
        stochastic_level: If false, only the slope has shocks, which gives a smooth trend.
        stochastic_slope: If false, the slope is a constant drift.
        damped: The slope decays by the factor `damping_slope` at each step. With shocks it starts
            stationary.
    """

    stochastic_level: bool = setting(default=True)
    stochastic_slope: bool = setting(default=True)
    damped: bool = setting(default=False, kw_only=True)
    name: str = eqx.field(static=True, default="level", init=False)

    def _names(self) -> list[str]:
        sigmas = ["sigma_level"] * self.stochastic_level + ["sigma_slope"] * self.stochastic_slope
        return sigmas + ["damping_slope"] * self.damped

    def _start(self, clues: DataSummary) -> list[Any]:
        level, slope = Positive(0.3 * clues.scale), Positive(0.02 * clues.scale)
        sigmas = [level] * self.stochastic_level + [slope] * self.stochastic_slope
        return sigmas + [Bounded(0.9, 0, 1)] * self.damped

    def _block(self, *values: Any) -> Block:
        level = values[0] if self.stochastic_level else 0.0
        slope = values[self.stochastic_level] if self.stochastic_slope else 0.0
        damping = values[-1] if self.damped else 1.0
        T = np.array([[1.0, 1.0], [0.0, 0.0]]) + damping * np.diag([0.0, 1.0])
        Q = known([level, slope])[None] ** 2 * np.eye(2)
        if not (self.damped and self.stochastic_slope):
            return Block(T, Q, first_of(2))
        cov = block_diag([np.zeros((1, 1)), _stationary_variance(damping, slope**2)])
        return Block(T, Q, first_of(2), cov, flat=(0,))

    def _readouts(self, block: Block) -> dict[str, Matrix]:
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

    period: float = setting()
    harmonics: int | None = setting(default=None)
    stochastic: bool = setting(default=True, kw_only=True)
    name: str = eqx.field(static=True, default="seasonal", kw_only=True)

    def __check_init__(self) -> None:
        if self.harmonics is None:
            if whole_number(self.period, "period (without harmonics)", 2) > _MOST_SEASONS:
                raise ValueError(
                    f"A period of {self.period:,} takes as many states, and the limit is "
                    f"{_MOST_SEASONS:,}. Use a few waves, as with harmonics=10."
                )
        elif 2 * whole_number(self.harmonics, "harmonics", 1, _MOST_SEASONS // 2) > self.period:
            raise ValueError(f"A period of {self.period} has at most {self.period // 2} harmonics.")

    def _names(self) -> list[str]:
        return [f"sigma_{self.name}"] * self.stochastic

    def _start(self, clues: DataSummary) -> list[Any]:
        return [Positive(0.05 * clues.scale)] * self.stochastic

    def _block(self, *values: Any) -> Block:
        variance = _variance(values)
        if self.harmonics is None:
            size = int(self.period) - 1
            T, Q = _companion(-np.ones(size)), variance * np.diag(first_of(size))
            return Block(T, Q, first_of(size), full_rows=(0,) * (size > 2))
        # The fastest wave only alternates in sign, so it has one state; a second is never seen.
        waves = [
            -np.eye(1) if 2 * k == self.period else _rotation(2 * math.pi * k / self.period)
            for k in range(1, self.harmonics + 1)
        ]
        T = block_diag(waves)
        return Block(
            T, variance * np.eye(len(T)), np.concatenate([first_of(len(w)) for w in waves])
        )


class Cycle(Part):
    """A damped wave, with parameters `period_cycle`, `damping_cycle` and `sigma_cycle`.

    Args:
        period: Where the search for the period starts.
        name: Names the part, and takes the place of "cycle" in its parameters' names.
    """

    period: float = setting()
    name: str = eqx.field(static=True, default="cycle", kw_only=True)

    def _names(self) -> list[str]:
        return [f"{prefix}_{self.name}" for prefix in ("period", "damping", "sigma")]

    def _start(self, clues: DataSummary) -> list[Any]:
        return [Bounded(self.period, 2, np.inf), Bounded(0.9, 0, 1), Positive(0.3 * clues.scale)]

    def _block(self, *values: Any) -> Block:
        period, damping, sigma = values
        T, cov = damping * _rotation(2 * math.pi / period), _stationary_variance(damping, sigma**2)
        return Block(T, sigma**2 * np.eye(2), first_of(2), cov * np.eye(2))


class AR(Part):
    """A stationary autoregression, with coefficients `phi_ar` and shocks of size `sigma_ar`.

    Args:
        order: The number of lags.
        name: Names the part, and takes the place of "ar" in its parameters' names.
    """

    order: int = setting(default=1)
    name: str = eqx.field(static=True, default="ar", kw_only=True)

    def __check_init__(self) -> None:
        whole_number(self.order, "order", 1)

    def _names(self) -> list[str]:
        return [f"phi_{self.name}", f"sigma_{self.name}"]

    def _start(self, clues: DataSummary) -> list[Any]:
        phi = Bounded(0.5, -1, 1) if self.order == 1 else Stationary(0.5 * np.eye(self.order)[0])
        return [phi, Positive(0.5 * clues.scale)]

    def _block(self, *values: Any) -> Block:
        phi, sigma = namespace(values[0]).atleast_1d(values[0]), values[1]
        if phi.shape != (self.order,):
            raise ValueError(f"phi_{self.name} needs {self.order} elements, but has {phi.size}.")
        return autoregression(phi, sigma)


class Noise(Part):
    """White noise in the signal, of size `sigma_noise`. It makes counts overdispersed.

    Args:
        name: Names the part, and takes the place of "noise" in its parameter's name.
    """

    name: str = eqx.field(static=True, default="noise", kw_only=True)

    def _names(self) -> list[str]:
        return [f"sigma_{self.name}"]

    def _start(self, clues: DataSummary) -> list[Any]:
        return [Positive(0.5 * clues.scale)]

    def _block(self, *values: Any) -> Block:
        Q = values[0] ** 2 * np.eye(1)
        return Block(np.zeros((1, 1)), Q, first_of(1), Q)
