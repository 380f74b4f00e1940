"""Users' functions, and how each step's inputs and past observations reach them."""

import dataclasses
import inspect
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from bellmanjax._backend.cpu import SMALL
from bellmanjax._backend.modules import Private
from bellmanjax._data.arrays import as_floats
from bellmanjax._data.series import with_keys
from bellmanjax._tracing.diagonal import proved_diagonal
from bellmanjax._tracing.snapshot import Snapshot, snapshot
from bellmanjax._tracing.traced import Traced

Part = TypeVar("Part")

_MAY_BE_DIAGONALS = ("T", "Q")
_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


class Context(NamedTuple):
    """What a function may ask for at one step, besides its own arguments."""

    inputs: PyTree[Array]
    past: Array | None


class Check(NamedTuple):
    """A condition on a part's values, and what to tell the user when it fails.

    Compiled code cannot raise, so it keeps only `holds`, and the message is looked up afterwards.
    """

    holds: Bool[Array, ""]
    message: str


def all_hold(checks: list[Check]) -> Bool[Array, ""]:
    return jnp.all(jnp.array([check.holds for check in checks], dtype=bool))


def example(shape: tuple[int, ...], dtype: Any) -> Any:
    """A shape and a type, which stand for an array while tracing."""
    return jax.ShapeDtypeStruct(
        shape, jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
    )


def replaced(module: Part, **fields: Any) -> Part:
    """A copy of a module with other values in some fields, without its `__init__`."""
    result = object.__new__(type(module))
    vars(result).update(vars(module), **fields)
    return result


@dataclasses.dataclass(frozen=True)
class _Call:
    """Calls a user's function. A large `T` or `Q` that is provably diagonal becomes a vector."""

    name: str
    skips_state: bool = False

    def __call__(
        self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]
    ) -> Array:
        arguments = with_keys((arguments[0], *arguments[2:]) if self.skips_state else arguments)
        result = traceably(self.name, function, *arguments, **keywords)
        if result is None:
            raise TypeError(f"{self.name} returned None. Is its `return` missing?")
        result = jnp.asarray(result)
        is_large = result.ndim == 2 and result.shape[0] == result.shape[1] > SMALL
        if is_large and self.name in _MAY_BE_DIAGONALS:
            found = proved_diagonal(lambda: function(*arguments, **keywords), len(result))
            return result if found is None else found
        return result


class Callback(Private):
    """A user's function, with its own `arguments` by name. A time-varying parameter has none.

    `function` is a `Snapshot` in a `Model`. A verb replaces it by a `Traced`, or by None if it has
    no use for it. `bind` sets the `context`.
    """

    function: Snapshot | Traced | None
    context: Context | None
    name: str = eqx.field(static=True)
    arguments: tuple[str, ...] = eqx.field(static=True)
    takes_inputs: bool = eqx.field(static=True)
    takes_past: bool = eqx.field(static=True)
    # Whether it is `log_obs(y)`, which is called as `log_obs(y, a)` like any other.
    skips_state: bool = eqx.field(static=True, default=False)

    def __call__(self, *arguments: Any) -> Array:
        given = self._with_context(arguments, self.context or Context(None, None))
        if isinstance(self.function, Snapshot):
            return _Call(self.name, self.skips_state)(self.function.function(), *given)
        assert self.function is not None, f"{self.name} was not traced for this verb"
        return self.function(*given)

    def _with_context(self, arguments: tuple[Any, ...], context: Context) -> tuple[Any, Any]:
        """The positional and keyword arguments of a call, with whatever context it asks for."""
        inputs, past = context
        if self.takes_inputs and inputs is None:
            raise TypeError(
                f"{self.name} declares an extra argument, which receives the step's inputs, but "
                "there are none. Pass inputs=..., or remove the argument or give it a default."
            )
        if self.takes_past and past is None:
            raise TypeError(f"{self.name} asks for `past`. Say how far back: Model(..., lags=k).")
        extras = (inputs,) if self.takes_inputs else ()
        return (*arguments, *extras), {"past": past} if self.takes_past else {}

    def traced(self, context: Context, examples: dict[str, Any] | None = None) -> "Callback":
        """A copy with its function traced. `examples` stand for its own arguments, by name."""
        assert isinstance(self.function, Snapshot)
        arguments = tuple((examples or {})[name] for name in self.arguments)
        given = self._with_context(arguments, context)
        return replaced(
            self, function=self.function.trace(_Call(self.name, self.skips_state), *given)
        )

    def unused(self) -> "Callback":
        return replaced(self, function=None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result, once traced."""
        assert isinstance(self.function, Traced)
        return self.function.shapes.shape


def traceably(name: str, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call a user's function, and explain the usual way that tracing it fails."""
    try:
        return function(*arguments, **keywords)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: it uses NumPy, SciPy, math, float() or a Python `if` "
            "on a value that varies. Use jax.numpy and jax.scipy.stats, and jnp.where for `if`."
        ) from error
    except TypeError as error:
        if "Indexer must have integer" in str(error):
            raise TypeError(
                f"{name} indexes an array with a float. y always arrives as floats, so that NaN "
                "can mark what is missing: index with y.astype(int)."
            ) from error
        raise


def callback(function: Any, name: str, *arguments: str) -> Callback:
    """Wrap a function whose own parameters are `arguments`."""
    if isinstance(function, Callback):
        return function
    usage = f"{name}({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{name} must be a function {usage}, but is {function!r:.60}.")
    try:
        declared = list(inspect.signature(function).parameters.values())
    except ValueError:
        return Callback(snapshot(function), None, name, arguments, not arguments, False)
    own = [p for p in declared if p.name != "past"]
    positional = [p for p in own if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    required = sum(p.default is p.empty for p in positional)
    open_ended = any(p.kind is p.VAR_POSITIONAL for p in own)
    too_few = len(positional) < len(arguments) and not open_ended
    unmet = any(p.kind is p.KEYWORD_ONLY and p.default is p.empty for p in own)
    if required > len(arguments) + 1 or too_few or unmet:
        raise TypeError(
            f"{name} takes the arguments ({', '.join(p.name for p in declared)}), but is called as "
            f"{usage}, optionally followed by the step's inputs `x` and by `past`. Let it close "
            "over its parameters instead."
        )
    takes_inputs, takes_past = required > len(arguments), len(own) < len(declared)
    return Callback(snapshot(function), None, name, arguments, takes_inputs, takes_past)


def stateless(log_obs: Any) -> Callback:
    return replaced(callback(log_obs, "log_obs", "y"), arguments=("y", "a"), skips_state=True)


def optional_callback(function: Any, name: str, *arguments: str) -> Callback | None:
    return None if function is None else callback(function, name, *arguments)


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a whole number that is known before compiling, but is {value!r:.60}."
        ) from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, but is {number}.")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}, but is {number:,}.")
    return number


def constant(value: Any, name: str) -> Any:
    """The value as an array. A Python number stays one, and so adopts the data's precision."""
    if value is None:
        raise TypeError(f"{name} must be a number or an array, but is None.")
    return float(value) if type(value) in (int, float, bool) else as_floats(value, name)


def parameter(value: Any, name: str) -> Any:
    """A constant, or a function of the step's inputs."""
    return callback(value, name) if callable(value) else constant(value, name)


def is_callback(node: Any) -> bool:
    return isinstance(node, Callback)


def callbacks(part: Any) -> list[Callback]:
    return [node for node in jax.tree.leaves(part, is_leaf=is_callback) if is_callback(node)]


def map_callbacks(change: Callable[[Callback], Callback], part: Part) -> Part:
    return jax.tree.map(lambda x: change(x) if is_callback(x) else x, part, is_leaf=is_callback)


def bind(part: Part, context: Context, dtype: Any) -> Part:
    """A part at one step: its parameters are arrays, and its functions know their context."""

    def at_step(node: Any) -> Any:
        if not is_callback(node):
            return node if getattr(node, "dtype", None) == jnp.bool_ else jnp.asarray(node, dtype)
        bound = replaced(node, context=context)
        return bound if node.arguments else bound().astype(dtype)

    return jax.tree.map(at_step, part, is_leaf=is_callback)


def shaped(result: Array, shape: tuple[int, ...], dtype: Any, name: str, advice: str = "") -> Array:
    """A function's result, which must have `shape`; one element may come in any wrapping."""
    if result.shape != shape and not (result.size == 1 and shape in ((), (1,))):
        raise ValueError(
            f"{name} returned shape {result.shape}, but must return "
            f"{f'shape {shape}' if shape else 'a scalar'}. {advice}".strip()
        )
    return result.reshape(shape).astype(dtype)


def as_matrix(value: Array, size: int, name: str) -> Array:
    """A square matrix from a multiple of the identity, a diagonal, or the matrix itself."""
    if value.shape == (size, size):
        return value
    if value.shape not in ((), (size,)):
        raise ValueError(
            f"{name} has shape {value.shape}, but must be a number, a diagonal of length {size} or "
            f"a {size} by {size} matrix. To vary over time, make it a function of the inputs."
        )
    return jnp.where(jnp.eye(size, dtype=bool), jnp.broadcast_to(value, (size, size)), 0)


def as_vector(value: Array, size: int, name: str) -> Array:
    if value.shape not in ((), (size,)):
        raise ValueError(
            f"{name} has shape {value.shape}, but must be a number or a vector of length {size}. "
            "To vary over time, make it a function of the inputs."
        )
    return jnp.broadcast_to(value, (size,))


def finite(value: Array, name: str) -> Check:
    return Check(jnp.all(jnp.isfinite(value)), f"{name} must be finite, but holds NaN or infinity")


def covariance(valid: Bool[Array, ""], name: str) -> Check:
    """The check that `name` is a covariance, whose outcome is `valid`."""
    return Check(
        valid,
        f"{name} is not a valid covariance: it must be finite, symmetric and positive "
        "semidefinite, so no variance may be negative or NaN",
    )
