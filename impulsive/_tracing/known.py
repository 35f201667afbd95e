"""The model of a system: one that is known already, if its functions still trace the same."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from impulsive._compile.backends import wants_generated_code
from impulsive._core.arrays import Array, is_traced, real
from impulsive._core.recent import Recent
from impulsive._core.state import Layout
from impulsive._core.system import System
from impulsive._tracing.model import Model
from impulsive._tracing.purity import fingerprint, is_plain_tree
from impulsive._tracing.tracer import Tracer

_KEPT_MODELS = 64


class _Known(NamedTuple):
    model: Model
    constants: list[Array]  # what the functions close over
    used: tuple[int, ...]  # which of the parameters and constants they read


_models = Recent[Model](_KEPT_MODELS)
_proved = Recent[_Known](_KEPT_MODELS)


def model_of(system: System, layout: Layout) -> tuple[Model, tuple[Array, ...]]:
    """The model of `system`, and the values to call its functions with.

    The functions are traced at every call, unless it is certain that nothing they read has changed.
    """
    dtype = real()
    leaves = [np.asarray(x, dtype) if type(x) is float else _as_array(x) for x in system._leaves]
    outline = layout, dtype, wants_generated_code(), _outline(system)
    fixed, proof = system._fixed, None
    if is_plain_tree(fixed.treedef) and is_plain_tree(layout.treedef):
        proof = fingerprint(_functions(system))
    key = proof, outline, fixed.treedef, fixed.order, *[(x.shape, x.dtype) for x in leaves]
    known = None if proof is None else _proved.get(key)
    if known is None:
        tracer = Tracer(system, layout, leaves)
        model = tracer.trace()
        model = _models.keep((outline, tuple(tracer.keys)), model)
        model.origin.note(system, tracer.shapes, tracer.keys)
        known = _Known(model, tracer.constants(), tuple(tracer.used))
        if proof is not None and not is_traced(known.constants):
            copies = [x if isinstance(x, jax.Array) else np.array(x) for x in known.constants]
            known = _proved.keep(key, known._replace(constants=copies))
    values = leaves + known.constants
    return known.model, tuple([values[i] for i in known.used])


def _as_array(leaf: Any) -> Array:
    """A parameter in one standard type, so that 1, 1.0 and np.float32(1) share compiled code."""
    if not isinstance(leaf, jax.Array):
        leaf = np.asarray(leaf)
    elif jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    whole_number = leaf.ndim == 0 and getattr(leaf, "weak_type", False) and leaf.dtype != bool
    if whole_number or jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf.astype(real()) if is_traced(leaf) else np.asarray(leaf, real())
    return leaf


def _functions(system: System) -> list[Any]:
    functions = [system.flow, system.payoff_rate, system.noise, system._history, system._rule]
    functions += [item for _, item in system._fixed.constants]
    for jump in system.jumps:
        functions += [getattr(jump.trigger, "guard", None), jump.effect, jump.payoff, jump.only_if]
        functions += [jump.draw, getattr(jump.trigger, "rate", None)]
    return functions


def _outline(system: System) -> Hashable:
    return system.switches, *[jump._outline for jump in system.jumps]
