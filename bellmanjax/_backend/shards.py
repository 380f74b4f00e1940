"""Arrays whose rows are spread over the processes of `jax.distributed`."""

from typing import Any

import jax
from jax.experimental import multihost_utils

from bellmanjax._backend.jaxprs import is_traced


def spans_processes(tree: Any) -> bool:
    leaves = [] if is_traced(tree) else jax.tree.leaves(tree)
    return any(not getattr(leaf, "is_fully_addressable", True) for leaf in leaves)


def gathered(tree: Any) -> Any:
    """With each such array whole, on every process. All of them must call it."""

    def whole(leaf: Any) -> Any:
        return multihost_utils.process_allgather(leaf, True) if spans_processes(leaf) else leaf

    return jax.tree.map(whole, tree) if spans_processes(tree) else tree
