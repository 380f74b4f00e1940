"""NumPy for small arrays that are known, so that only what is traced becomes compiled code."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bellmanjax._backend.jaxprs import is_traced


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values is traced, else NumPy."""
    return jnp if is_traced(values) else np


def known(value: Any) -> Any:
    """A float array, which is NumPy's unless it is traced."""
    return namespace(value).asarray(value, float)
