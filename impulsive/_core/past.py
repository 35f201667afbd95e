"""`past`, which marks a place in a model's function. `_tracing/lags.py` gives it its meaning."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from impulsive._core import unstable
from impulsive._core.arrays import Array, PyTree, as_real, is_number_list, is_numeric, is_traced
from impulsive._core.unstable import ShapedArray

PAST = "impulsive_past"


def past(value: PyTree, lag: Any) -> PyTree:
    """What `value` was `lag` ago. Call it in a flow, payoff, guard, rate, condition or effect.

    Before the start of a solve, the state is its `history`. At a jump it is the state after it.

    Parameters
    ----------
    value : number, array, or a dict of them
        Any expression of `t`, `y` and `p`, such as `n * jnp.exp(-n)`.
    lag : number or array
        0 or more. It may depend on `t`, `y` and `p`. An array is broadcast against `value`.
    """
    if not (is_numeric(lag) or is_number_list(lag)):
        raise TypeError(f'A lag must be a number, as in past(y, p["lag"]), not {lag!r}.')
    lag = as_real(lag, "A lag")
    if not is_traced(lag) and not ((lag >= 0) & (lag < np.inf)).all():
        raise ValueError(f"A lag must be finite and not negative, but it is {lag}.")

    def of_array(array: Array) -> Array:
        array = jnp.asarray(array)
        return _primitive.bind(
            jnp.broadcast_to(array, np.broadcast_shapes(array.shape, lag.shape)), lag
        )

    return jax.tree.map(of_array, value, is_leaf=is_number_list)


def _outside(*_: Any) -> Any:
    raise TypeError(
        "past has a meaning only in a function of a System, while that is solved. For an earlier "
        "state of a solution, solve with dense=True, and call solution.evaluate(t - lag)."
    )


def _refuse_slope(*_: Any) -> Any:
    raise TypeError(
        "A model cannot differentiate what it reads from its past: lagged rates of change (neutral "
        "equations) are not supported. Keep that rate in the state, and read it with past."
    )


def _batch(args: Any, axes: Any) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    value, lag = args
    if axes[0] is None:
        value = jnp.broadcast_to(value, (size, *value.shape))
    else:
        value = jnp.moveaxis(value, axes[0], 0)
    if axes[1] is not None:
        lag = jnp.expand_dims(jnp.moveaxis(lag, axes[1], 0), range(1, 1 + value.ndim - lag.ndim))
    return past(value, lag), 0


_primitive = Primitive(PAST)
_primitive.def_impl(_outside)
_primitive.def_abstract_eval(lambda value, lag: ShapedArray(value.shape, value.dtype))
unstable.define_lowering(_primitive, _outside)
unstable.define_derivatives(_primitive, _refuse_slope)
unstable.define_batching(_primitive, _batch)
