"""Equinox's modules, without a new module at each call of a private method.

Equinox makes a pytree of every bound method, which takes a third of a verb's time in Python.
"""

from types import MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx


class Public(eqx.Module):
    """Its public methods stay pytrees, so that users can pass them through `jit` and `grad`."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            is_public_method = type(value) is MethodType and name[0] != "_"
            return super().__getattribute__(name) if is_public_method else value


class Private(eqx.Module):
    """For a class that users never hold."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
