"""The values that a function refers to, copied when a model is built.

Closure cells, named globals and what containers in them hold are copied, and their floats and
arrays become the leaves of a pytree. Anything else, such as an object's attribute, is read when
the function is traced. Nothing here decides which compiled code a verb runs.
"""

import functools
import sys
import sysconfig
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from bellmanjax._backend.jaxprs import is_staged, is_traced
from bellmanjax._tracing.keys import Keyed, value_key
from bellmanjax._tracing.traced import Traced, trace

_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
)
# These packages hold no state of the user's, so their functions are taken to be unchanging.
_STEADY = {
    "bellmanjax",
    "functools",
    "jax",
    "jaxlib",
    "jaxtyping",
    "math",
    "numpy",
    "scipy",
    "typing",
}
# Those of JAX's settings that change what a function traces to.
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_default_prng_impl")
# A function with more numbers than this shares no traces with equal functions.
_FEW_NUMBERS = 4096
# Through these builtins a function can read values that the copy does not hold.
_LOOKUPS = {"eval", "globals", "open", "__import__"}
_DISCRETE = (int, str, bytes, type(None), range, np.integer, np.bool_, np.dtype)

# Calls a function, given as the first argument, on the arguments that follow.
Caller = Callable[..., Any]


class _Node(NamedTuple):
    """One value in the copy. `_rebuild` shows what `detail` holds for each `kind`."""

    kind: str
    detail: Any
    children: tuple["_Node", ...] = ()


class _Outline(NamedTuple):
    """A function without its leaves. It is `sealed` if it can read nothing but the copy.

    A user's own `jit` knows a model by its pytree structure, which includes this outline. An
    unsealed function may change while `root` does not, so it also has a `lineage`: the fingerprint
    of each use under such a `jit`. A later function shares the lineage only if it matches them all.
    """

    root: _Node
    sealed: bool
    lineage: Keyed | None


@jax.tree_util.register_pytree_node_class
class Snapshot:
    """A function as a pytree, whose leaves are the floats and arrays that it refers to."""

    def __init__(self, leaves: list[Any], outline: _Outline, is_original: bool) -> None:
        self._leaves, self._outline, self._is_original = leaves, outline, is_original

    @property
    def is_sealed(self) -> bool:
        return self._outline.sealed

    @functools.cached_property
    def _traces(self) -> dict[Any, Traced]:
        """The cache of traces, by use. Equal sealed functions of few numbers share one cache."""
        leaves = self._leaves
        if not self.is_sealed or is_traced(leaves) or sum(map(np.size, leaves)) > _FEW_NUMBERS:
            return {}
        values = [x if hasattr(x, "dtype") else np.float64(x) for x in leaves]
        return _shared_traces(self._outline, tuple(map(jax.typeof, leaves)), value_key(values, []))

    def tree_flatten(self) -> tuple[list[Any], _Outline]:
        return self._leaves, self._outline

    @classmethod
    def tree_unflatten(cls, outline: _Outline, leaves: Any) -> "Snapshot":
        return cls(list(leaves), outline, False)

    def __reduce__(self) -> tuple[Any, ...]:
        # The outline knows objects by their identity, which no other process shares.
        return _unpickled, (cloudpickle.dumps(self.function()),)

    def function(self) -> Any:
        """The rebuilt function. Its use has no fingerprint, so under `jit` it ends the lineage."""
        self._note(None)
        return _rebuild(self._outline.root, self._leaves, {})

    def trace(self, call: Caller, *examples: Any) -> Traced:
        """`call(function, *examples)`, traced. `call` and the examples' leaves are hashable."""
        leaves, tree = jax.tree.flatten(examples)
        use = (call, tree, tuple(leaves), trace_settings())
        if use in self._traces:
            return self._traces[use]
        self._note(use)
        traced = trace(
            lambda *x: call(_rebuild(self._outline.root, self._leaves, {}), *x), *examples
        )
        if self.is_sealed and not is_traced(self._leaves):
            self._traces[use] = traced
        return traced

    def _note(self, use: Any) -> None:
        """Record this use's fingerprint in the lineage, if it happens under a user's `jit`."""
        lineage = self._outline.lineage
        if lineage and not self._is_original and use not in lineage.value and is_staged():
            lineage.value[use] = self._fingerprint(use)

    def _fingerprint(self, use: Any) -> Any:
        """What the function computes in this use, with its leaves as arguments."""
        try:
            call, tree, examples, _ = use
            whole = lambda leaves, *x: call(_rebuild(self._outline.root, leaves, {}), *x)  # noqa: E731
            return trace(whole, self._leaves, *jax.tree.unflatten(tree, examples)).fingerprint
        except Exception:  # Whatever cannot be shown to be the same counts as different.
            return object()


def trace_settings() -> tuple[Any, ...]:
    return tuple(getattr(jax.config, name) for name in _SETTINGS)


def is_sealed(tree: Any) -> bool:
    """Whether all its functions will trace to the same again."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Snapshot))
    return not is_traced(tree) and all(x.is_sealed for x in nodes if isinstance(x, Snapshot))


@functools.lru_cache(maxsize=128)
def _shared_traces(*identity: Any) -> dict[Any, Traced]:
    return {}


@functools.lru_cache(maxsize=256)
def _latest_lineage(root: _Node) -> list[Keyed]:
    """A mutable cell that holds the newest lineage of the functions with this root."""
    return [Keyed({})]


def snapshot(function: Any) -> Snapshot:
    walk = _Walk()
    root = walk.describe(function)
    result = Snapshot(walk.leaves, _Outline(root, walk.sealed, None), True)
    if not walk.sealed:
        # If any recorded use now computes something else, a new lineage makes `jit` trace again.
        latest = _latest_lineage(root)
        if any(result._fingerprint(use) != seen for use, seen in list(latest[0].value.items())):
            latest[0] = Keyed({})
        result._outline = _Outline(root, False, latest[0])
    return result


def _unpickled(function: bytes) -> Snapshot:
    return snapshot(cloudpickle.loads(function))


def _names(code: types.CodeType) -> list[str]:
    """The global, attribute and module names that this code, or code nested in it, uses."""
    inner = (_names(nested) for nested in code.co_consts if isinstance(nested, types.CodeType))
    return list(dict.fromkeys([*code.co_names, *(name for names in inner for name in names)]))


def _is_steady(value: Any) -> bool:
    """Whether this module, class or function belongs to `_STEADY`, or is a basic builtin type."""
    if any(value is builtin for builtin in (list, tuple, dict, float, int)):
        return True
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0] in _STEADY
    home = str(getattr(value, "__module__", ""))
    # A wrapper borrows the module of what it wraps, and an instance that of its class.
    if isinstance(value, types.FunctionType):
        is_own = str(value.__globals__.get("__name__")).partition(".")[0] in _STEADY
    else:
        published = getattr(sys.modules.get(home), "__dict__", {})
        is_own = isinstance(value, type) or published.get(getattr(value, "__name__", "")) is value
    return is_own and home.partition(".")[0] in _STEADY


class _Walk:
    """Describes a value as `_Node`s, collects its leaves, and finds whether it is sealed."""

    def __init__(self) -> None:
        self.leaves: list[Any] = []
        self.sealed = True
        self._functions: dict[Keyed, int] = {}
        self._open: set[int] = set()

    def describe(self, value: Any) -> _Node:
        if isinstance(value, _DISCRETE):
            return _Node("constant", (value, type(value)))
        is_array = type(value) is np.ndarray and value.dtype.kind in "biuf"
        if is_array or isinstance(value, float | np.floating | jax.Array):
            self.leaves.append(value.copy() if is_array else value)
            return _Node("leaf", len(self.leaves) - 1)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        # An empty list or dict has nothing to keep, and may be there to be written to.
        if id(value) in self._open or (type(value) in (list, dict) and not value):
            return self._shared(value)
        self._open.add(id(value))
        node = self._container(value)
        self._open.remove(id(value))
        return node

    def _all(self, values: Any) -> tuple[_Node, ...]:
        return tuple(map(self.describe, values))

    def _shared(self, value: Any) -> _Node:
        """A node that refers to `value` without copying it. Unless steady, it breaks the seal."""
        is_code = callable(value) or isinstance(value, types.ModuleType)
        self.sealed &= is_code and _is_steady(value)
        return _Node("shared", Keyed(value))

    def _container(self, value: Any) -> _Node:
        if type(value) in (functools.partial, jax.tree_util.Partial):
            # JAX hides its function from the tree, and an inner partial behind a shim.
            inner = getattr(value.func, "fun", None) if hasattr(value.func, "keywords") else None
            parts = [inner or value.func, value.args, *value.keywords.values()]
            return _Node("partial", (type(value), *value.keywords), self._all(parts))
        if type(value) is dict:
            # JAX would sort the keys.
            return _Node("dict", tuple(value), self._all(value.values()))
        children, tree = jax.tree.flatten(value, is_leaf=lambda child: child is not value)
        if children and jax.tree_util.treedef_is_leaf(tree):
            return self._shared(value)
        # The methods of a user's class may read values outside the copy.
        self.sealed &= _is_steady(type(value))
        self.sealed &= not isinstance(value, Snapshot) or value.is_sealed
        return _Node("tree", tree, self._all(children))

    def _function(self, function: types.FunctionType) -> _Node:
        code, scope, cells = function.__code__, function.__globals__, function.__closure__ or ()
        installed = code.co_filename.startswith(_INSTALLED) or "site-packages" in code.co_filename
        if Keyed(function) in self._functions:
            return _Node("again", self._functions[Keyed(function)])
        try:
            enclosed = [cell.cell_contents for cell in cells]
        except ValueError:
            return self._shared(function)
        if installed and not cells:
            return self._shared(function)
        self._functions[Keyed(function)] = len(self._functions)
        named = [] if installed else _names(code)
        others = {name for name in named if name not in scope}
        imports = (others & sys.modules.keys()) - _STEADY - sys.stdlib_module_names
        self.sealed &= (
            _is_steady(function)
            if installed
            else not (vars(function) or imports or others & _LOOKUPS)
        )
        names = tuple(name for name in named if name in scope)
        keywords = function.__kwdefaults__
        parts = [function.__defaults__, keywords, *enclosed, *(scope[name] for name in names)]
        attributes = Keyed(
            vars(function), Keyed(vars(function)) if vars(function) and not installed else ()
        )
        return _Node("function", (code, Keyed(scope), names, attributes), self._all(parts))


def _rebuild(node: _Node, leaves: list[Any], functions: dict[int, Any]) -> Any:
    """The value that `node` describes. `functions` holds those rebuilt so far, by their order."""
    kind, detail = node.kind, node.detail
    if kind == "function":
        code, scope, names, attributes = detail
        cells = tuple(types.CellType() for _ in code.co_freevars)
        own_scope = dict(scope.value) if names else scope.value
        # The function is made before its contents, which may refer back to it.
        function = functions[len(functions)] = types.FunctionType(code, own_scope, closure=cells)
    children = [_rebuild(child, leaves, functions) for child in node.children]
    match kind:
        case "constant":
            return detail[0]
        case "leaf":
            return leaves[detail]
        case "shared":
            return detail.value
        case "again":
            return functions[detail]
        case "partial":
            keywords = dict(zip(detail[1:], children[2:], strict=True))
            return detail[0](children[0], *children[1], **keywords)
        case "dict":
            return dict(zip(detail, children, strict=True))
        case "tree":
            return jax.tree.unflatten(detail, children)
    function.__defaults__, function.__kwdefaults__, *values = children
    for cell, value in zip(cells, values, strict=False):
        cell.cell_contents = value
    own_scope.update(zip(names, values[len(cells) :], strict=True))
    vars(function).update(attributes.value)
    return function
