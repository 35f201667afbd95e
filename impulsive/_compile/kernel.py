"""A function that is compiled once and then called: plainly, under `jit`, or for a batch."""

import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from impulsive._compile.digest import digest_of
from impulsive._compile.expansions import keys
from impulsive._compile.instance import Instance, Type, remembered, type_of
from impulsive._compile.once import found_once
from impulsive._compile.xla import FALLBACK
from impulsive._core import unstable
from impulsive._core.arrays import Array, PyTree, is_plain, varying_like
from impulsive._core.unstable import ShapedArray

_KEPT_TRACES = 16
_with_traces = deque[Any]()


class Kernel:
    """`function`, as one opaque operation. It can be batched, but not differentiated.

    A plain call returns NumPy arrays. `like(*args)` may give arrays shaped as the results are: the
    function is then not even traced unless its results are used. It must then have no effects.

    Its code is found on disk without tracing if `function` is one of the library's own, or a
    `partial` of one, with arguments that have a digest.
    """

    def __init__(
        self, function: Callable[..., PyTree], like: Callable[..., PyTree] | None = None
    ) -> None:
        self._function, self._like = function, like
        self._instances: dict[Any, _Traced] = {}

    def __call__(self, *args: PyTree) -> PyTree:
        instance, leaves = self.instance_for(args)
        results = instance.run(leaves) if is_plain(leaves) else call(instance, leaves)
        return instance.structure.unflatten(results)

    def instance_for(self, args: tuple[PyTree, ...]) -> tuple["_Traced", list[Array]]:
        leaves, structure = jax.tree.flatten(args)
        leaves = [x if hasattr(x, "dtype") else _as_array(x) for x in leaves]
        key = structure, *[(x.shape, x.dtype) for x in leaves]
        if (instance := self._instances.get(key)) is None:
            instance = self._instances[key] = _Traced(self._function, self._like, key[0], key[1:])
        return instance, leaves


def _as_array(number: Any) -> np.ndarray:
    return np.asarray(number, jax.dtypes.canonicalize_dtype(type(number)))


class _Traced(Instance):
    """A kernel for arguments of one structure and type."""

    def __init__(self, function: Any, like: Any, given: Any, types: Sequence[Type]) -> None:
        super().__init__(types)
        self._function, self._like, self._given = function, like, given

    @found_once
    def digest(self) -> str | None:  # type: ignore[override]
        with jax.enable_x64(self._x64):
            return digest_of(self._function, str(self._given), self.types, keys.configuration())

    @found_once
    def _results(self) -> tuple[Any, list[Type], bool]:
        """Their structure and types, and whether there are effects."""
        if self._like is None:
            return remembered(self.digest, "results", self._traced_results)
        shapes = [jax.ShapeDtypeStruct(*kind) for kind in self.types]
        leaves, structure = jax.tree.flatten(self._like(*self._given.unflatten(shapes)))
        return structure, [type_of(leaf) for leaf in leaves], False

    def _traced_results(self) -> tuple[Any, list[Type], bool]:
        jaxpr, structure = self._traced
        return structure, list(map(type_of, jaxpr.out_avals)), bool(jaxpr.effects)

    @property
    def structure(self) -> Any:
        return self._results[0]

    @found_once
    def result_types(self) -> list[Type]:
        return self._results[1]

    @property
    def has_effects(self) -> bool:
        return self._results[2]

    @property
    def jaxpr(self) -> Any:
        return self._traced[0]

    @found_once
    def _traced(self) -> tuple[Any, Any]:
        jaxpr, structure = self.trace(lambda *flat: self._function(*self._given.unflatten(flat)))
        if self._like is not None:
            assert (structure, list(map(type_of, jaxpr.out_avals))) == self._results[:2]
        if self.digest is not None:  # so tracing it again would give the same
            _keep_trace(self)
        return jaxpr, structure


def _keep_trace(newest: _Traced) -> None:
    """A trace is many times the size of its code, and is needed again only for other lanes."""
    _with_traces.append(weakref.ref(newest))
    if len(_with_traces) > _KEPT_TRACES and (oldest := _with_traces.popleft()()) is not None:
        for name in "_traced", "program":
            vars(oldest).pop(name, None)


def call(instance: Instance, leaves: Sequence[Array]) -> list[Array]:
    if instance.has_effects:
        return instance.xla.one(*leaves)
    single = {"members": None, "batched": (False,) * len(leaves)}
    return varying_like(_primitive.bind(*leaves, instance=instance, **single), leaves)


def fallback() -> Array:
    """The number of the reason why XLA runs the kernel that asks; 0 in generated code."""
    return _question.bind(reason=0)


def _abstract(*_: Any, instance: Instance, members: int | None, batched: Any) -> list[Any]:
    lead = () if members is None else (members,)
    return [ShapedArray(lead + shape, dtype) for shape, dtype in instance.result_types]


def _now(*leaves: Array, instance: Instance, members: int | None, batched: Any) -> list[Array]:
    return [jnp.asarray(x) for x in instance.run(leaves, members, batched)]


def _elsewhere(*leaves: Array, instance: Instance, members: Any, batched: Any) -> list[Array]:
    return instance.xla_off_the_cpu.traced(leaves, members, batched, is_on_the_cpu=False)


def _on_cpu(*leaves: Array, instance: Instance, members: int | None, batched: Any) -> list[Array]:
    results = _abstract(instance=instance, members=members, batched=batched)
    filled = [jax.ShapeDtypeStruct(*type_of(aval)) for aval in results if aval.size]
    if not (filled and (name := instance.foreign_name(members or 1))):
        return instance.xla.traced(leaves, members, batched, is_on_the_cpu=True)
    found = iter(jax.ffi.ffi_call(name, filled)(*(keys.numbers_of(x) for x in leaves if x.size)))
    return [next(found) if aval.size else jnp.zeros(*type_of(aval)) for aval in results]


def _batch(
    leaves: Sequence[Array], axes: Any, *, instance: Instance, members: int | None, batched: Any
) -> Any:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)

    def merged(x: Array, axis: int | None, inner: bool, kind: Type) -> Array:
        """With the new axis and the members' own as one."""
        if axis is None and not inner:
            return x
        x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        if members is None:
            return x
        x = jnp.broadcast_to(x if inner else x[:, None], (size, members, *kind[0]))
        return x.reshape(size * members, *kind[0])

    results = _primitive.bind(
        *map(merged, leaves, axes, batched, instance.types),
        instance=instance,
        members=size * (1 if members is None else members),
        batched=tuple(own or axis is not None for own, axis in zip(batched, axes, strict=True)),
    )
    if members is not None:
        results = [x.reshape(size, members, *x.shape[1:]) for x in results]
    return results, [0] * len(results)


_primitive = Primitive("impulsive_kernel")
_primitive.multiple_results = True
_primitive.def_impl(_now)
_primitive.def_abstract_eval(_abstract)
unstable.define_lowering(_primitive, _elsewhere)
unstable.define_lowering(_primitive, _on_cpu, platform="cpu")
unstable.define_batching(_primitive, _batch)

_question, _answer = Primitive(FALLBACK), lambda *, reason: jnp.array(reason, np.int32)
_question.def_impl(_answer)
_question.def_abstract_eval(lambda *, reason: ShapedArray((), np.int32))
unstable.define_lowering(_question, _answer)
