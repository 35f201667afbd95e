"""The components of a series of states, by name or by position."""

from typing import Any

import jax
import numpy as np

from impulsive._core.arrays import PyTree
from impulsive._core.system import unknown_name

Component = str | int


def columns_of(states: PyTree, root: str = "y") -> dict[str, np.ndarray]:
    """Each component of a series of states, by name."""
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(states):
        name, leaf = (
            jax.tree_util.keystr(path, simple=True, separator=".") or root,
            np.asarray(leaf, float),
        )
        for position in np.ndindex(leaf.shape[1:]):
            columns[name + (str(list(position)) if position else "")] = leaf[:, *position]
    return columns


def select(columns: dict[str, np.ndarray], wanted: Any) -> list[tuple[str, np.ndarray]]:
    names = list(columns)
    wanted = names if wanted is None else [wanted] if isinstance(wanted, (str, int)) else wanted
    for key in wanted:
        if key not in names and key not in range(len(names)):
            raise ValueError(unknown_name(key, names, "component"))
    chosen = [key if isinstance(key, str) else names[key] for key in wanted]
    return [(name, columns[name]) for name in chosen]
