"""Custom derivative rules that survive every transformation, because each is a JAX primitive.

`jax.custom_jvp` is not enough: reverse mode through `lax.scan` inlines such functions, so a Hessian
would differentiate their bodies instead of their rules and be silently wrong. A primitive is never
inlined. The `custom_jvp` rules in users' functions are moved onto `with_rule` for the same reason.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

from bellmanjax._backend import jaxprs
from bellmanjax._backend.elementary import apply_widely

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Rule = Callable[[Any, Any], tuple[Any, Any]]

_primitive = Primitive("with_rule")
_primitive.multiple_results = True


def with_rule(leaves: Any, program: Any, rule: Rule, name: str) -> list[Any]:
    """Run a jaxpr whose results and their tangents are `rule(primals, tangents)`."""
    return _primitive.bind(*leaves, program=program, rule=rule, name=name)


def _evaluate(*leaves: Any, program: Any, **_: Any) -> Any:
    return jaxpr_as_fun(program)(*leaves)


def _lower(*leaves: Any, program: Any, **_: Any) -> Any:
    opened, closed = jaxprs.opened(program)
    return jaxprs.evaluate(opened, [*closed, *leaves], apply_widely)


@jaxprs.without_prototypes()
def _differentiate(primals: Any, tangents: Any, *, rule: Rule, **_: Any) -> tuple[Any, Any]:
    outputs, changes = rule(list(primals), [None if type(t) is ad.Zero else t for t in tangents])
    zeros = (ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs)
    return outputs, [z if c is None else c for c, z in zip(changes, zeros, strict=True)]


def _transpose(cotangents: Any, *leaves: Any, program: Any, **_: Any) -> list[Any]:
    """Transpose the program, which is needed when a linear function's rule calls the function."""
    linear = [i for i, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)]

    def apply(values: dict[int, Any]) -> Any:
        return jaxpr_as_fun(program)(*(values.get(i, leaf) for i, leaf in enumerate(leaves)))

    shapes = {i: jax.ShapeDtypeStruct(leaves[i].aval.shape, leaves[i].aval.dtype) for i in linear}
    (found,) = jax.linear_transpose(apply, shapes)(list(map(ad.instantiate_zeros, cotangents)))
    return [found.get(i) for i in range(len(leaves))]


def _batch(_: Any, leaves: Any, axes: Any, *, program: Any, rule: Rule, name: str) -> Any:
    if all(axis is None for axis in axes):
        outputs = with_rule(leaves, program, rule, name)
        return outputs, [None] * len(outputs)
    batched = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(program), in_axes=tuple(axes)))(*leaves)

    def batched_rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        return jax.vmap(rule, in_axes=(list(axes), list(axes)))(primals, tangents)

    outputs = with_rule(leaves, batched, batched_rule, name)
    return outputs, [0] * len(outputs)


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, program, **__: program.out_avals)
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_lower))


def differentiated_by(
    rule: Callable[[Any, tuple[Any, ...], tuple[Any, ...]], Any],
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Give a function of pytrees the derivative `rule(result, arguments, tangents)`.

    A tangent that is zero is None, both ways. Neither function may close over traced values.
    """

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        traced = jax.make_jaxpr(function, return_shape=True)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            tree: Any
            leaves, tree = jax.tree.flatten(arguments)
            program, shapes = traced(*arguments)
            result_tree: Any = jax.tree.structure(shapes)

            def flat_rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
                outputs = with_rule(primals, program, flat_rule, function.__name__)
                result = result_tree.unflatten(outputs)
                changes = rule(result, tree.unflatten(primals), tree.unflatten(tangents))
                return outputs, result_tree.flatten_up_to(changes)

            return result_tree.unflatten(with_rule(leaves, program, flat_rule, function.__name__))

        return call  # type: ignore[return-value]

    return decorate


_change = Primitive("sandwich_change")


def sandwich_change(matrix: Array, middle: Array) -> Array:
    """Zeros, with the derivatives that `T P T'` owes to T, for T = `matrix` and P = `middle`.

    It is S(T, P) = T P T' - T₀ P T₀', where T₀ is T without its tangent, so adding it to T₀ P T₀'
    restores every derivative and costs nothing otherwise. Its tangent is dT P T' + T P dT' +
    S(T, dP). It is linear in P, and its transpose takes a cotangent C to S(T', C).
    """
    return _change.bind(matrix, middle)


def _change_by_matrix(change: Array, matrix: Array, middle: Array) -> Array:
    product = functools.partial(jnp.matmul, precision="highest")
    return product(change, product(middle, matrix.mT)) + product(product(matrix, middle), change.mT)


def _over_stacks(primitive: Primitive, batch: Any, arrays: Any, axes: Any) -> tuple[Array, Any]:
    """The rule for `vmap` of a primitive that takes stacks of its operands."""
    if all(axis is None for axis in axes):
        return primitive.bind(*arrays), None
    pairs = zip(arrays, axes, strict=True)
    return primitive.bind(*(batching.bdim_at_front(a, k, batch.size) for a, k in pairs)), 0


_change.def_impl(lambda _, middle: jnp.zeros_like(middle))
_change.def_abstract_eval(lambda _, middle: middle)
ad.defjvp(_change, _change_by_matrix, lambda change, matrix, _: sandwich_change(matrix, change))
ad.primitive_transposes[_change] = lambda cotangent, matrix, _: [
    None,
    sandwich_change(matrix.mT, ad.instantiate_zeros(cotangent)),
]
batching.fancy_primitive_batchers[_change] = functools.partial(_over_stacks, _change)
mlir.register_lowering(_change, mlir.lower_fun(_change.impl, multiple_results=False))


_diagonal = Primitive("on_diagonal")


def on_diagonal(values: Array) -> Array:
    """A diagonal matrix. The map is linear, and its transpose is a slice, not a masked sum."""
    return _diagonal.bind(values)


def _read_diagonal(matrix: Array, values: Any) -> list[Array]:
    *batch, size = values.aval.shape
    return [ad.instantiate_zeros(matrix).reshape(*batch, -1)[..., :: size + 1]]


_diagonal.def_impl(lambda x: jnp.where(jnp.eye(x.shape[-1], dtype=bool), x[..., None, :], 0))
_diagonal.def_abstract_eval(lambda x: x.update(shape=(*x.shape, x.shape[-1])))
ad.deflinear2(_diagonal, _read_diagonal)
batching.fancy_primitive_batchers[_diagonal] = functools.partial(_over_stacks, _diagonal)
mlir.register_lowering(_diagonal, mlir.lower_fun(_diagonal.impl, multiple_results=False))


@differentiated_by(lambda result, arguments, tangents: tangents[1])
def with_value(value: Array, formula: Array) -> Array:
    """`value`, with the derivatives of a less accurate `formula` for the same quantity."""
    return value


def or_zeros(tangents: Any, primals: Any) -> Any:
    """Tangents with their Nones written out."""
    return jax.tree.map(lambda p, t: jnp.zeros_like(p) if t is None else t, primals, tangents)


@jax.custom_batching.custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under `vmap`, whether the flag is set for any member of the batch."""
    return flag


@anywhere.def_vmap
def _in_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flags)), False


def gate(active: Bool[Array, ""], value: Array) -> Array:
    """`value`, whose derivatives pass only if `active`."""
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    return jnp.where(active, value, jax.lax.stop_gradient(value))
