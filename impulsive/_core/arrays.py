"""What counts as an array, and whether its value is known yet."""

import datetime
from collections.abc import Sequence
from numbers import Number
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from impulsive._core.unstable import Tracer, eval_context

# A NumPy array in a plain call, a JAX array under a transformation.
Array: TypeAlias = Any
PyTree: TypeAlias = Any

_ARRAYS = (np.ndarray, np.generic, jax.Array, Tracer)
# Checking these types first matters: a small solve spends most of its time on its arguments.
_PLAIN = frozenset([float, int, bool, np.ndarray, np.float64])
_REALS = np.dtype(np.float32), np.dtype(np.float64)


def is_numeric(value: object) -> bool:
    """Whether `value` is a number or an array of numbers."""
    if type(value) is float:
        return True
    if isinstance(value, (np.ndarray, np.generic)):
        return value.dtype.kind in "biufc"
    return isinstance(value, (float, int, *_ARRAYS, Number))


def is_number_list(value: object) -> bool:
    """Whether `value` is a list or plain tuple of single numbers, or of equally long such lists."""
    if type(value) not in (list, tuple) or not value:
        return False
    items: Any = value
    if all(is_numeric(item) and getattr(item, "ndim", 0) == 0 for item in items):
        return True
    return all(is_number_list(item) and len(item) == len(items[0]) for item in items)


def is_traced(tree: PyTree) -> bool:
    """Whether any part of `tree` is being transformed by `jit`, `vmap` or `grad`."""
    if type(tree) in _PLAIN:
        return False
    kinds = set(map(type, jax.tree_util.tree_leaves(tree)))
    return not kinds <= _PLAIN and any(issubclass(kind, Tracer) for kind in kinds)


_probe = jax.jit(lambda: 0)
with eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_plain(tree: PyTree) -> bool:
    """Whether a computation on `tree` would give numbers now.

    Inside `jit` it would not, even if everything in `tree` is a constant.
    """
    if get_opaque_trace_state() == _UNTRANSFORMED:
        return True
    return not is_traced(tree) and not isinstance(_probe(), Tracer)


def is_transformed() -> bool:
    """Whether this is within `jit`, `vmap` or `grad`."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def real() -> np.dtype:
    """The floating-point type that JAX is set to."""
    return _REALS[jax.config.jax_enable_x64]  # type: ignore[attr-defined]


def refuse_dates(value: Any, what: str) -> None:
    """NumPy would read a date or a duration as a count of its ticks, whatever their length."""
    if _holds_dates(value):
        raise TypeError(
            f"{what} must be in plain numbers, not dates or durations. Divide by the model's unit "
            'of time: (dates - start) / np.timedelta64(1, "D") counts days.'
        )


def _holds_dates(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_holds_dates(item) for item in value if type(item) not in (float, int))
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    if kind == "O":
        return _holds_dates(np.asarray(value, object).ravel().tolist())
    is_date = isinstance(value, (datetime.date, datetime.time, datetime.timedelta))
    return is_date or kind in "mM" or type(value).__name__ in ("Period", "NaTType")


def as_real(value: Any, what: str = "A time") -> Array:
    """`value` as a floating-point array: NumPy's if it is known, else JAX's."""
    if type(value) is float or type(value) is int:
        return np.asarray(value, real())
    if isinstance(value, Tracer) and value.dtype == real() and not value.weak_type:
        return value
    refuse_dates(value, what)
    if isinstance(value, np.ndarray) or not is_traced(value):
        return np.asarray(value, dtype=real())
    return jax.numpy.asarray(value, dtype=real())


def one_real(value: Any, source: str) -> Array:
    """What `source` returned, as one real number. A multiplier may be complex in type only."""
    if not is_numeric(value) or np.size(value) != 1:
        got = f"shape {np.shape(value)}" if is_numeric(value) else f"a {type(value).__name__}"
        raise ValueError(
            f"Expected one number from {source}, but got {got}. Pick one, such as sol.payoff or "
            "orbit.mean_payoff, or combine them with .sum()."
        )
    if np.iscomplexobj(value):
        where: Any = jax.numpy.where if is_traced(value) else np.where
        value = where(value.imag == 0, value.real, np.nan)
    return as_real(value).reshape(())


def check_count(value: object, name: str, least: int = 1, may_be_none: bool = False) -> None:
    is_count = isinstance(value, int | np.integer) and value >= least
    if not (is_count or (may_be_none and value is None)):
        allowed = f"a whole number, {least} or more" + ", or None" * may_be_none
        raise ValueError(f"{name} must be {allowed}, not {value!r}.")


def to_numpy(tree: PyTree) -> PyTree:
    """`tree` with NumPy arrays for leaves, and NumPy scalars for those of no dimension."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def brief(tree: PyTree) -> str:
    """A short, readable form of a number, an array or a tree of them."""
    if isinstance(tree, dict):
        return "{" + ", ".join(f"{name}: {brief(value)}" for name, value in tree.items()) + "}"
    if isinstance(tree, (list, tuple)):
        return "(" + ", ".join(brief(value) for value in tree) + ")"
    if isinstance(tree, Tracer):
        return "<traced>"
    if isinstance(tree, jax.Array) and not isinstance(tree.dtype, np.dtype):
        return f"<{tree.dtype}>"
    if not is_numeric(tree):
        return str(tree) if tree is None or isinstance(tree, str) else f"<{type(tree).__name__}>"
    return np.array2string(
        np.asarray(tree),
        separator=", ",
        threshold=8,
        edgeitems=2,
        max_line_width=200,
        formatter={"float_kind": "{:.7g}".format, "complex_kind": "{:.7g}".format},
    )


def summary(title: str, /, **fields: PyTree) -> str:
    """A title over aligned `name  value` lines: how results print."""
    width = max(map(len, fields), default=0)
    lines = (f"  {name:<{width}}  {brief(value)}" for name, value in fields.items())
    return "\n".join([title, *lines])


def varying_axes(kind: Any) -> frozenset[Any]:
    """JAX may rename this, which should cost `shard_map` alone and not every traced call."""
    return getattr(getattr(kind, "manual_axis_type", None), "varying", frozenset())


def varying_like(arrays: Sequence[Array], sources: Sequence[Array]) -> list[Array]:
    """Under `shard_map`, `arrays` marked as differing among the devices that `sources` do."""
    axes_of = lambda x: varying_axes(jax.typeof(x))
    axes = frozenset().union(*(axes_of(x) for x in sources if isinstance(x, Tracer)))
    mark = lambda x, new: jax.lax.pcast(x, tuple(new), to="varying") if new else x
    return [mark(x, axes - axes_of(x)) for x in arrays] if axes else list(arrays)


@jax.jit
def at_least(x: Array, bound: Array) -> Array:
    """One instruction, where `maximum` takes five to care for a bound of NaN and for -0."""
    return jnp.where(bound > x, bound, x)


@jax.jit
def at_most(x: Array, bound: Array) -> Array:
    return jnp.where(bound < x, bound, x)


def own_copy(tree: PyTree) -> PyTree:
    """The user may go on to edit an array that a function closes over."""
    is_open = lambda x: isinstance(x, np.ndarray) and x.flags.writeable
    return jax.tree.map(lambda x: x.copy() if is_open(x) else x, tree)
