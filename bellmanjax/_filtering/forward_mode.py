"""Forward-mode gradients, for a large state with a diagonal T and few parameters.

Reverse mode needs each step's covariance again. Where a step only reads and writes that matrix
once, to store or recompute it costs about ten likelihoods. Forward mode stores no path and costs
two for each parameter, which makes the gradient about 4 times as fast.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from bellmanjax._backend.jaxprs import is_traced
from bellmanjax._model.traced_model import TracedModel
from bellmanjax._model.transition import LinearGaussian
from bellmanjax._numerics import linalg as la
from bellmanjax._step.method import Method

MOST_DIRECTIONS = 4
_LEAST_SIZE = 64
# A likelihood, whether it is used, and whatever else has no derivative.
Found = tuple[Float[Array, ""], Bool[Array, ""], Any]


def suits_forward_mode(model: TracedModel, method: Method) -> bool:
    """Whether the state is large, and a step reads and writes its covariance only once."""
    if model.size < _LEAST_SIZE or method.checkpoint is not None or model.regimes:
        return False
    is_diagonal = isinstance(model.trans, LinearGaussian) and len(jnp.shape(model.trans.T)) < 2
    return is_diagonal and model.obs._size(model.shape) <= la.FEW_ROWS


def forward_gradient(function: Callable[[Any], Any], point: Any) -> tuple[Float[Array, " k"], Any]:
    """`jax.grad(function, has_aux=True)`, flat. One direction at a time is faster than `vmap`."""
    flat, unravel = ravel_pytree(point)

    def along(pair: tuple[Array, Array]) -> Any:
        return jax.jvp(function, (unravel(pair[0]),), (unravel(pair[1]),), has_aux=True)[1:]

    # Each direction gets a copy of the point, or JAX would hoist the filter and store its path.
    slopes, found = jax.lax.map(along, (jnp.tile(flat, (len(flat), 1)), la.identity(flat)))
    return slopes, jax.tree.map(lambda leaf: leaf[0], found)


def in_cheaper_mode(function: Callable[..., Found], *arguments: Any) -> Found:
    """`function(*arguments, forward_mode=...)`, differentiated forwards if few numbers vary.

    The rule then finds the whole gradient g by `forward_gradient`, and gives the tangent g'dθ. So
    reverse mode has only that dot product to transpose, and never enters the filter.
    """
    tree: Any
    leaves, tree = jax.tree.flatten(arguments)
    # A number that several of the model's functions close over is one direction.
    values = list({id(leaf): leaf for leaf in leaves if is_traced(leaf)}.values())
    places = {id(value): k for k, value in enumerate(values)}
    sources = [(places[id(x)], None) if is_traced(x) else (None, x) for x in leaves]

    def run(values: Any, moved: dict[int, Array], forward_mode: bool) -> tuple[Array, Found]:
        own = [leaf if k is None else moved.get(k, values[k]) for k, leaf in sources]
        found = function(*tree.unflatten(own), forward_mode=forward_mode)
        return found[0], found

    def rule(values: Any, tangents: Any) -> tuple[Found, Any]:
        moving = {k: x for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}
        point = {k: values[k] for k in moving}
        is_few = 0 < sum(map(jnp.size, point.values())) <= MOST_DIRECTIONS
        at = functools.partial(run, values, forward_mode=is_few)
        if is_few:
            slopes, found = forward_gradient(at, point)
            # The gradient of a NaN likelihood is NaN, but that of a discarded run is zero.
            slope = jnp.where(found[1], jnp.where(jnp.isnan(found[0]), jnp.nan, slopes), 0)
            change = la.dot(slope, ravel_pytree(moving)[0]).astype(found[0].dtype)
        else:
            _, change, found = jax.jvp(at, (point,), (moving,), has_aux=True)
        return found, (change, *zero_from_primal(found[1:], symbolic_zeros=True))

    plain: Any = jax.custom_jvp(lambda *values: run(values, {}, False)[1])
    plain.defjvp(rule, symbolic_zeros=True)
    return plain(*values)
