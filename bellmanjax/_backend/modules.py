"""The base classes of the package's modules, in which a private method is not a pytree.

`eqx.Module` makes a pytree of every bound method, which takes a third of a verb's time in Python.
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
    """A module that users never hold, so that none of its methods need be a pytree."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
