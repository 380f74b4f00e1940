"""Pytrees whose leaves have a row for each series."""

from typing import Any

import jax
import numpy as np


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def stacked(trees: list[Any], join: Any = np.stack) -> Any:
    return jax.tree.map(lambda *leaves: join(leaves), *trees) if trees else None


def as_one_row(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.array(leaf)[None], tree)


def merged(parts: list[tuple[np.ndarray, Any]]) -> Any:
    """Join pairs of a mask of rows and a result for those rows into one result, in row order."""
    if len(parts) == 1:
        return parts[0][1]
    order = np.argsort(np.concatenate([np.flatnonzero(mask) for mask, _ in parts]))
    return take(stacked([result for _, result in parts], np.concatenate), order)


def overwrite(tree: Any, rows: Any, new: Any) -> Any:
    """A copy with these rows replaced."""

    def one(leaf: np.ndarray, part: np.ndarray) -> np.ndarray:
        leaf = leaf.copy()
        leaf[rows] = part
        return leaf

    return jax.tree.map(one, tree, new)
