"""Python functions as pytrees.

`jax.jit` knows a function by its identity, so a model rebuilt with new parameter values would be
compiled again. Here a function is taken apart into a hashable recipe (its code and everything
discrete that it refers to) and the numbers it refers to, which become leaves. Whatever cannot be
looked into makes the recipe unique, so a doubt costs a compilation and never a stale result.
"""

import builtins
import dis
import enum
import functools
import sysconfig
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
)
_DISCRETE = (int, str, bytes, type(None), range, enum.Enum, np.integer, np.bool_, np.dtype)
_NUMERIC = (float, np.floating, np.ndarray, jax.Array)

Rebuild = Callable[[list[Any]], Any]


class _Recipe:
    """How to rebuild a value from leaves. Recipes with equal keys are interchangeable."""

    def __init__(self, key: Any, rebuild: Rebuild) -> None:
        self.key, self.rebuild, self._hash = key, rebuild, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Recipe) and self.key == other.key)


class Captured(eqx.Module):
    """A function with the values it referred to when it was captured."""

    leaves: list[Any]
    recipe: _Recipe = eqx.field(static=True)

    def function(self) -> Any:
        return self.recipe.rebuild(self.leaves)

    def frozen(self) -> "Captured":
        """With concrete leaves as constants, for code that hands them to NumPy or to `if`."""
        known = {
            i: leaf.copy() if isinstance(leaf, np.ndarray) else leaf
            for i, leaf in enumerate(self.leaves)
            if not isinstance(leaf, jax.core.Tracer)
        }
        arrays = {i: np.asarray(leaf) for i, leaf in known.items()}
        contents = tuple((i, a.dtype, a.shape, a.tobytes()) for i, a in arrays.items())
        inner = self.recipe

        def rebuild(leaves: list[Any]) -> Any:
            return inner.rebuild([known.get(i, leaf) for i, leaf in enumerate(leaves)])

        rest = [None if i in known else leaf for i, leaf in enumerate(self.leaves)]
        return Captured(rest, _Recipe((inner, contents), rebuild))


def capture(function: Any) -> Captured:
    walk = _Walk()
    recipe = walk.describe(function)
    return Captured(walk.leaves, recipe)


def _same(value: Any) -> _Recipe:
    # The recipe keeps the value alive, so its id cannot be reused.
    return _Recipe(("same", id(value)), lambda _: value)


def _unique(value: Any) -> _Recipe:
    return _Recipe(object(), lambda _: value)


def _is_library(filename: str | None) -> bool:
    return bool(filename) and (
        str(filename).startswith(_LIBRARY_FOLDERS) or "site-packages" in str(filename)
    )


class _Usage(NamedTuple):
    globals_read: tuple[str, ...]
    names: frozenset[str]
    cells_written: frozenset[str]
    writes_globals: bool
    fills_containers: bool


@functools.lru_cache(maxsize=1024)
def _usage(code: types.CodeType) -> _Usage:
    def instructions(block: types.CodeType) -> list[dis.Instruction]:
        nested = [c for c in block.co_consts if isinstance(c, types.CodeType)]
        return [*dis.get_instructions(block), *(i for c in nested for i in instructions(c))]

    found = instructions(code)

    def operands(*operations: str) -> list[Any]:
        return [i.argval for i in found if i.opname in operations]

    names = frozenset(operands("LOAD_ATTR", "LOAD_METHOD"))
    return _Usage(
        tuple(dict.fromkeys(operands("LOAD_GLOBAL", "LOAD_NAME"))),
        names,
        frozenset(operands("STORE_DEREF")),
        bool(operands("STORE_GLOBAL")),
        bool(operands("STORE_SUBSCR")) or "append" in names,
    )


class _Walk:
    def __init__(self) -> None:
        self.leaves: list[Any] = []
        self._open: set[int] = set()

    def describe(self, value: Any, usage: _Usage | None = None) -> _Recipe:
        if isinstance(value, _DISCRETE):
            return _Recipe((type(value), value), lambda _: value)
        if _is_numeric(value):
            position = len(self.leaves)
            self.leaves.append(value)
            return _Recipe(position, lambda leaves: leaves[position])
        if isinstance(value, types.ModuleType | type):
            return self._namespace(value, usage)
        if id(value) in self._open:
            return _unique(value)
        self._open.add(id(value))
        before = len(self.leaves)
        recipe = self._composite(value, usage)
        self._open.remove(id(value))
        is_record = usage is not None and usage.fills_containers and isinstance(value, list | dict)
        # A function that logs its calls must write to the real log, whose growth is no change.
        return _same(value) if is_record and len(self.leaves) == before else recipe

    def _composite(self, value: Any, usage: _Usage | None) -> _Recipe:
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if type(value) is functools.partial:
            parts = (value.func, value.args, value.keywords)
            return self._join("partial", parts, lambda f, a, k: functools.partial(f, *a, **k))
        if type(value) is dict:
            # JAX would sort the keys.
            keys = tuple(value)
            return self._join(keys, value.values(), lambda *v: dict(zip(keys, v, strict=True)))
        children, tree = jax.tree.flatten(value, is_leaf=lambda child: child is not value)
        if not jax.tree_util.treedef_is_leaf(tree) or not children:
            return self._join(tree, children, lambda *c: jax.tree.unflatten(tree, c), usage)
        package = type(value).__module__.partition(".")[0]
        is_builtin = isinstance(value, types.BuiltinFunctionType) and isinstance(
            value.__self__, types.ModuleType
        )
        if is_builtin or (callable(value) and package in ("jax", "jaxlib", "numpy")):
            return _same(value)
        return _unique(value)

    def _join(
        self, label: Any, parts: Any, assemble: Callable[..., Any], usage: _Usage | None = None
    ) -> _Recipe:
        recipes = tuple(self.describe(part, usage) for part in parts)
        return _Recipe((label, recipes), lambda x: assemble(*(r.rebuild(x) for r in recipes)))

    def _namespace(self, value: Any, usage: _Usage | None) -> _Recipe:
        """A module or class counts as unchanged while the attributes in use are."""
        if usage is None or _is_library(getattr(value, "__file__", None)):
            return _same(value)
        if id(value) in self._open:
            return _same(value)
        inner = _Walk()
        inner._open = self._open | {id(value)}
        attributes = {name: vars(value)[name] for name in sorted(usage.names & vars(value).keys())}
        recipe = inner._join(tuple(attributes), attributes.values(), lambda *_: None, usage)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in inner.leaves):
            return _unique(value)
        return _Recipe((id(value), Captured(inner.leaves, recipe).frozen().recipe), lambda _: value)

    def _function(self, function: types.FunctionType) -> _Recipe:
        code, scope = function.__code__, function.__globals__
        in_library = _is_library(code.co_filename)
        if in_library and function.__closure__ is None:
            return _same(function)
        usage = _usage(code)
        names = () if in_library else tuple(n for n in usage.globals_read if n in scope)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        shared = {name: cell for name, cell in cells.items() if name in usage.cells_written}
        try:
            enclosed = {n: cell.cell_contents for n, cell in cells.items() if n not in shared}
        except ValueError:
            return _unique(function)
        known = set(names) | vars(builtins).keys()
        if not in_library and (usage.writes_globals or not known.issuperset(usage.globals_read)):
            return _unique(function)
        cell_names, enclosed_names = tuple(cells), tuple(enclosed)
        label = (code, id(scope), tuple(map(id, shared.values())))

        def assemble(defaults: Any, keyword_defaults: Any, *values: Any) -> Any:
            module: dict[str, Any] = {
                k: scope[k] for k in ("__builtins__", "__name__") if k in scope
            }
            module.update(zip(names, values, strict=False))
            fresh = zip(enclosed_names, map(types.CellType, values[len(names) :]), strict=True)
            closure = {**shared, **dict(fresh)}
            rebuilt = types.FunctionType(
                code,
                scope if in_library else module,
                argdefs=defaults,
                closure=tuple(closure[name] for name in cell_names),
            )
            rebuilt.__kwdefaults__ = keyword_defaults
            return rebuilt

        values = [*(scope[name] for name in names), *enclosed.values()]
        parts = [function.__defaults__, function.__kwdefaults__, *values]
        return self._join(label, parts, assemble, usage)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return type(value) is np.ndarray and value.dtype.kind in "biuf"
    return isinstance(value, _NUMERIC)
