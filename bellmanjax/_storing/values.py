"""Containers and ready-made models as JSON. A model is stored as a call to a public class."""

import collections
import functools
import inspect
import operator
from typing import Any

import jax
import numpy as np

from bellmanjax import components, families, models
from bellmanjax._data.series import Keys

_CLASSES = {
    f"{module.__name__.rpartition('.')[2]}.{name}": getattr(module, name)
    for module in (components, families, models)
    for name in module.__all__
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}


class Foreign(TypeError):
    """A value holds code of the user's."""


def _arguments(value: Any) -> tuple[Any, dict[str, Any]]:
    if hasattr(value, "_arguments"):
        return value._arguments()
    return (), {name: getattr(value, name) for name in inspect.signature(type(value)).parameters}


def encode(value: Any) -> Any:
    kind = type(value)
    if isinstance(value, np.generic):
        return value.item()
    if (
        value is None
        or kind in (bool, int, float, str)
        or isinstance(value, np.ndarray | jax.Array)
    ):
        return value
    if kind in (list, tuple):
        return {kind.__name__: [encode(item) for item in value]}
    if kind in (dict, collections.defaultdict, collections.OrderedDict):
        pairs = [[encode(key), encode(item)] for key, item in value.items()]
        return {"dict": pairs} | ({"ordered": True} if kind is collections.OrderedDict else {})
    if kind is Keys:
        return {"keys": value.bits, "kind": value.kind}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {"named": encode(value._asdict()), "name": kind.__name__}  # type: ignore[attr-defined]
    if isinstance(value, type) and value in _NAMES:
        return {"class": _NAMES[value]}
    if kind in _NAMES:
        positional, named = _arguments(value)
        return {"call": _NAMES[kind], "with": encode(list(positional)), "and": encode(named)}
    if kind.__module__.startswith(components.__name__):
        return {"sum": [encode(part) for part in value._terms()]}
    raise Foreign(
        f"bj.save cannot store {value!r:.60}, a {kind.__name__}. Use text or numbers as names, and "
        "dicts, lists and tuples of arrays as inputs."
    )


def _is_sorted(keys: list[Any]) -> bool:
    try:
        return keys == sorted(keys)
    except TypeError:
        return False


def decode(node: Any) -> Any:
    match node:
        case {"list": items}:
            return [decode(item) for item in items]
        case {"tuple": items}:
            return tuple(decode(item) for item in items)
        case {"dict": pairs}:
            items = {decode(key): decode(item) for key, item in pairs}
            # Early files do not say. JAX has sorted the keys of every plain dict in their trees.
            is_ordered = node.get("ordered") or not _is_sorted(list(items))
            return collections.OrderedDict(items) if is_ordered else items
        case {"keys": bits, "kind": kind}:
            return Keys(bits, kind)
        case {"named": fields, "name": name}:
            return collections.namedtuple(name, decode(fields), rename=True)(
                *decode(fields).values()
            )
        case {"class": name}:
            return _CLASSES[name]
        case {"call": name, "with": positional, "and": named}:
            return _CLASSES[name](*decode(positional), **decode(named))
        case {"sum": parts}:
            return functools.reduce(operator.add, map(decode, parts))
        case dict() | list():
            raise ValueError(f"unknown value {node!r:.60}")
    return node
