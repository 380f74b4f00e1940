"""The effect of the inputs."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from bellmanjax._backend import lapack
from bellmanjax._backend.host import known, namespace
from bellmanjax._data.arrays import position
from bellmanjax._data.categories import regressors_of
from bellmanjax._estimation.constraints import Positive
from bellmanjax.components._parts import Block, DataSummary, Part, setting


class Regression(Part):
    """The inputs times coefficients `beta_regression`. It adds no intercept.

    A table's column of categories or of words gives each category an effect. Beside a level, an
    intercept or another such column, they are differences from the first category.

    Args:
        keys: Which entries of a dict of inputs to use. By default `inputs` is itself the matrix
            of regressors.
        varying: Make the coefficients random walks, with parameter `sigma_regression`. Their
            number must then be known, from `keys` or from the shape of that parameter.
        name: Names the part, and takes the place of "regression" in its parameter's name.
    """

    keys: tuple[str, ...] = eqx.field(static=True)
    varying: bool = setting()
    name: str = eqx.field(static=True)

    def __init__(self, *keys: str, varying: bool = False, name: str = "regression") -> None:
        self.keys, self.varying, self.name = keys, varying, name

    def _arguments(self) -> tuple[Any, dict[str, Any]]:
        return self.keys, {"varying": self.varying, "name": self.name}

    @property
    def _inputs(self) -> list[str]:
        """The names by which the inputs that it uses are read."""
        return [f"inputs[{key!r}]" for key in self.keys] or ["inputs"]

    def _columns(self, shapes: Any, names: dict[str, Any]) -> list[str]:
        """The regressors' names, given the shapes of a step's inputs and the tables' columns."""
        found: list[Any] = []
        for key, name in zip(self.keys or [None], self._inputs, strict=True):
            if (own := regressors_of(name, names)) is not None:
                found += list(own)
            elif key is not None:
                found += [position(key, index) for index in np.ndindex(shapes[key])]
        return [str(name) for name in found]

    def _regressors(self, x: Any, leading: int = 0) -> Float[Array, "*n k"]:
        """One step's regressors, or with a leading axis those of all steps."""
        if isinstance(x, dict) != bool(self.keys) or any(key not in x for key in self.keys):
            found = f"a dict of {', '.join(map(repr, x))}" if isinstance(x, dict) else "an array"
            raise ValueError(
                f"Regression({', '.join(map(repr, self.keys))}) does not match the inputs, which "
                f"are {found}. Name entries of a dict, such as dict(frame) of a pandas table, or "
                "name none and pass the matrix itself."
            )
        columns = map(known, [x[key] for key in self.keys] if self.keys else [x])
        return namespace(x).concatenate([c.reshape(*c.shape[:leading], -1) for c in columns], -1)

    def _design(self, inputs: Any) -> Float[Array, "n k"]:
        if inputs is None:
            raise ValueError("Regression needs its regressors. Pass them as inputs=...")
        return self._regressors(inputs, 1)

    def _names(self) -> list[str]:
        return [f"{'sigma' if self.varying else 'beta'}_{self.name}"]

    def _start(self, clues: DataSummary) -> list[Any]:
        xp = namespace(clues)
        design = xp.nan_to_num(self._design(clues.inputs))
        size = xp.sqrt(xp.mean(design**2, axis=0))
        size = xp.where(size > 0, size, 1)
        if self.varying:
            return [Positive(0.05 * clues.scale / size)]
        # Least squares, with an intercept of its own unless the design has a constant column.
        has_constant = xp.any(xp.all(design == design[:1], axis=0) & (design[0] != 0))
        intercept = xp.where(has_constant, 0, xp.ones_like(design[:, :1]))
        seen = ~xp.isnan(clues.signal)
        design = xp.where(seen[:, None], xp.concatenate([design / size[None], intercept], 1), 0)
        signal = xp.nan_to_num(clues.signal)
        if xp is np:
            return [np.linalg.lstsq(design, signal)[0][:-1] / size]
        return [lapack.least_squares(design, signal)[:-1] / size]

    def _block(self, *values: Any) -> Block:
        sigma = values[0].ravel() if self.varying else np.zeros(0)
        return Block(np.eye(len(sigma)), namespace(sigma).diag(sigma**2), np.zeros(len(sigma)))

    def _checked(self, regressors: Float[Array, "*n k"], count: int) -> Float[Array, "*n k"]:
        if (found := regressors.shape[-1]) != count:
            raise ValueError(f"{self._names()[0]} has {count} elements for {found} inputs.")
        return regressors

    def _effect(self, params: dict[str, Any], regressors: Float[Array, "*n k"]) -> Any:
        beta = known(params[self._names()[0]]).ravel()
        beta = beta.reshape(*[1] * (regressors.ndim - 1), -1)
        return (beta * self._checked(regressors, beta.size)).sum(axis=-1)
