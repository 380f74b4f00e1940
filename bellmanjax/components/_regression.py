"""The effect of the inputs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bellmanjax._backend import lapack
from bellmanjax._data.arrays import position
from bellmanjax._estimation.constraints import Positive
from bellmanjax.components._parts import Block, Clues, Part, setting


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
    varying: bool = setting()
    name: str = eqx.field(static=True)

    def __init__(self, *keys: str, varying: bool = False, name: str = "regression") -> None:
        self.keys, self.varying, self.name = keys, varying, name

    def _arguments(self) -> tuple[Any, dict[str, Any]]:
        return self.keys, {"varying": self.varying, "name": self.name}

    def _columns(self, shapes: Any, names: dict[str, Any]) -> list[str]:
        """The regressors' names, given the shapes of a step's inputs and the tables' columns."""
        found = [] if self.keys else list(names.get("inputs", ()))
        for key in self.keys:
            own = [position(key, index) for index in np.ndindex(shapes[key])]
            found += list(names.get(f"inputs[{key!r}]", own))
        return [str(name) for name in found]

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
        size = jnp.sqrt(jnp.mean(design**2, axis=0))
        size = jnp.where(size > 0, size, 1)
        if self.varying:
            return [Positive(0.05 * clues.scale / size)]
        # Least squares, with an intercept of its own unless the design has a constant column.
        has_constant = jnp.any(jnp.all(design == design[:1], axis=0) & (design[0] != 0))
        intercept = jnp.where(has_constant, 0, jnp.ones_like(design[:, :1]))
        known = ~jnp.isnan(clues.signal)
        design = jnp.where(known[:, None], jnp.concatenate([design / size[None], intercept], 1), 0)
        return [lapack.least_squares(design, jnp.nan_to_num(clues.signal))[:-1] / size]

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
