"""Containers and ready-made models as JSON. A model is stored as a call to a public class."""

import collections
import functools
import inspect
import operator
from typing import Any

import jax
import numpy as np

from bellmanjax import components, families, models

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
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {"named": encode(value._asdict()), "name": kind.__name__}  # type: ignore[attr-defined]
    if isinstance(value, type) and value in _NAMES:
        return {"class": _NAMES[value]}
    if kind in _NAMES:
        positional, named = _arguments(value)
        return {"call": _NAMES[kind], "with": encode(list(positional)), "and": encode(named)}
    if kind.__module__.startswith(components.__name__):
        return {"sum": [encode(part) for part in value._terms()]}
    raise Foreign(f"bj.save cannot store a {kind.__name__}. Use dicts, lists and tuples of arrays.")


def decode(node: Any) -> Any:
    match node:
        case {"list": items}:
            return [decode(item) for item in items]
        case {"tuple": items}:
            return tuple(decode(item) for item in items)
        case {"dict": pairs}:
            return {decode(key): decode(item) for key, item in pairs}
        case {"named": fields, "name": name}:
            return collections.namedtuple(name, decode(fields))(**decode(fields))
        case {"class": name}:
            return _CLASSES[name]
        case {"call": name, "with": positional, "and": named}:
            return _CLASSES[name](*decode(positional), **decode(named))
        case {"sum": parts}:
            return functools.reduce(operator.add, map(decode, parts))
        case dict() | list():
            raise ValueError(f"unknown value {node!r:.60}")
    return node
