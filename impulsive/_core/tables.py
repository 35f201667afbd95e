"""Results as pandas tables. pandas is imported only when one is asked for."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from impulsive._core.arrays import PyTree, is_traced
from impulsive._core.state import Layout

Column = tuple[str, np.ndarray]


def state_columns(states: PyTree, suffix: str = "", symbol: str = "y") -> list[Column]:
    """A column for each component of `states`, whose leaves have the rows on their first axis."""
    if is_traced(states):
        raise TypeError("to_dataframe needs numbers, so call it outside jit, vmap and grad.")
    leaves, treedef = jax.tree.flatten(states)
    layout = Layout(treedef, tuple(np.shape(leaf)[1:] for leaf in leaves))
    plain = lambda x: jax.random.key_data(x)[..., -1] if not isinstance(x.dtype, np.dtype) else x
    rows = [np.asarray(plain(leaf))[:, *at] for leaf in leaves for at in np.ndindex(leaf.shape[1:])]
    return [(name + suffix, row) for name, row in zip(layout.columns(symbol), rows, strict=True)]


def table(*groups: Iterable[Column]) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_dataframe needs pandas: pip install pandas") from None
    columns: dict[str, np.ndarray] = {}
    for name, values in (column for group in groups for column in group):
        while name in columns:  # a component may be called "t"
            name += "_"
        columns[name] = np.array(values)
    return pandas.DataFrame(columns)
