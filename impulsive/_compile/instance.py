"""One jaxpr, and the ways to run it: as generated code if that covers it, and else through XLA."""

import ctypes
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from threading import RLock
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from impulsive._arrays import Array, PyTree
from impulsive._compile import expansions, processor  # noqa: F401  (the first adds its rules)
from impulsive._compile.interruptible import interruptibly
from impulsive._compile.program import Block, lowered, program_of

if TYPE_CHECKING:
    from impulsive._compile.machine import Code

Type = tuple[tuple[int, ...], Any]  # a shape and a dtype

# A vector of members costs about as much as this many run singly.
_FEWEST_IN_LANES = 4
# Lanes gain nothing once a member's arrays are long enough to fill vectors themselves.
_LARGEST_IN_LANES = 256

_compiling = RLock()
# A user's jitted function, or JAX's cache on disk, may call these at any later time.
_offered_to_xla: dict[str, "Code"] = {}


def type_of(array: Any) -> Type:
    return array.shape, array.dtype


_in_one_piece = partial(np.asarray, order="C")


class Instance:
    """A function of flat arguments. A subclass supplies its `jaxpr`, and may do so lazily."""

    def __init__(self, types: Sequence[Type], thorough: bool = False) -> None:
        self.types, self._codes = types, dict[tuple[int, bool], "Code"]()
        self._thorough = thorough
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._may_generate = processor.wants_generated_code()

    @property
    def jaxpr(self) -> Any:
        raise NotImplementedError

    @cached_property
    def result_types(self) -> list[Type]:
        return [type_of(var) for var in self.program.outs]

    @property
    def has_effects(self) -> bool:
        return bool(self.jaxpr.effects)

    def trace(self, function: Callable[..., PyTree]) -> tuple[Any, Any]:
        """The jaxpr of `function` for these arguments, and the structure of its result."""
        structures = []

        def flat(*leaves: Array) -> list[Array]:
            results, structure = jax.tree.flatten(function(*leaves))
            structures.append(structure)
            return results

        with jax.core.eval_context(), jax.enable_x64(self._x64):
            return lowered(flat, *(jax.ShapeDtypeStruct(*t) for t in self.types)), structures[0]

    @cached_property
    def program(self) -> Block:
        with jax.core.eval_context(), jax.enable_x64(self._x64):
            return program_of(self.jaxpr)

    @cached_property
    def is_generated(self) -> bool:
        if not self._may_generate:
            return False
        from impulsive._compile.coverage import is_covered

        return is_covered(self.program)

    def code(self, lanes: int, thorough: bool = False) -> "Code":
        if (key := (lanes, thorough)) not in self._codes:
            from impulsive._compile.machine import code_of

            with _compiling:
                self._codes[key] = self._codes.get(key) or code_of(self.program, *key)
        return self._codes[key]

    def lanes_for(self, members: int) -> int:
        if members < _FEWEST_IN_LANES or self.widest > _LARGEST_IN_LANES:
            return 1
        return processor.vector_lanes()

    @cached_property
    def widest(self) -> int:
        """The size of the largest array on which a loop does arithmetic."""
        sizes = [0]
        for op in self.program.walk():
            if op.name == "impulsive_kernel":
                sizes.append(op.params["instance"].widest)
            elif op.name == "while":
                sums = (own for own in op.blocks[1].walk() if own.name in ("add", "add_any"))
                sizes += [own.outs[0].size for own in sums]
        return max(sizes)

    def foreign_name(self, members: int) -> str | None:
        """The name under which XLA can call the generated code, if it can."""
        if not self.is_generated:
            return None
        lanes = self.lanes_for(members)
        return _offer(self.code(lanes, self._thorough and lanes == 1))

    @cached_property
    def through_xla(self) -> Callable[..., list[Array]]:
        jaxpr, constants = (
            getattr(self.jaxpr, "jaxpr", self.jaxpr),
            getattr(self.jaxpr, "consts", ()),
        )
        return jax.jit(lambda *leaves: jax.core.eval_jaxpr(jaxpr, constants, *leaves))

    def run(
        self,
        leaves: Sequence[Array],
        members: int | None = None,
        batched: Any = None,
        lanes: int | None = None,
    ) -> list[np.ndarray]:
        """The results. With `members`, they and the `batched` arguments lead with that axis."""
        if not self.is_generated:
            batch = partial(self.batch_through_xla, batched)
            function = self.through_xla if members is None else batch
            return interruptibly(partial(self._known_results, function, leaves))
        if members is None:
            results, code = [np.empty(*kind) for kind in self.result_types], self.code(1)
        else:
            results = [np.empty((members, *shape), dtype) for shape, dtype in self.result_types]
            code = self.code(lanes or self.lanes_for(members))
        if members != 0:
            arrays = [*map(_in_one_piece, leaves), *results]
            code.run(tuple([x for x in arrays if x.size]), members or 1)
        return results

    def _known_results(self, function: Any, leaves: Sequence[Array]) -> list[np.ndarray]:
        with jax.enable_x64(self._x64):
            return [np.array(x) if isinstance(x.dtype, np.dtype) else x for x in function(*leaves)]

    @cached_property
    def batch_through_xla(self) -> Callable[..., list[Array]]:
        """Takes a flag for each argument, true if it has an axis of members, and the arguments."""

        def batch(batched: tuple[bool, ...], *leaves: Array) -> list[Array]:
            axes = tuple(0 if own else None for own in batched)
            has_loop = any(op.name == "while" for op in self.program.walk())
            if not (has_loop and jax.default_backend() == "cpu"):
                return jax.vmap(self.through_xla, axes)(*leaves)
            # In lockstep every member would take every branch, and wait for the slowest.
            one = lambda own: self.through_xla(*(own.get(*pair) for pair in enumerate(leaves)))
            return jax.lax.map(one, {i: leaf for i, leaf in enumerate(leaves) if batched[i]})

        return jax.jit(batch, static_argnums=0)


class Given(Instance):
    """An instance whose jaxpr is traced already."""

    def __init__(self, jaxpr: Any, program: Block) -> None:
        super().__init__([type_of(var) for var in program.ins])
        self._jaxpr, self.program = jaxpr, program

    @property
    def jaxpr(self) -> Any:
        return self._jaxpr


def _offer(code: "Code") -> str | None:
    if code.name not in _offered_to_xla:
        handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(code.handler)
        try:
            jax.ffi.register_ffi_target(code.name, jax.ffi.pycapsule(handler), platform="cpu")
        except RuntimeError as error:
            warnings.warn(
                f"JAX {jax.__version__} refuses impulsive's generated code ({error}), so solves "
                "under jit, vmap and grad will be slower. Upgrade impulsive.",
                stacklevel=2,
            )
            return None
        _offered_to_xla[code.name] = code
    return code.name
