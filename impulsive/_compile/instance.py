"""One jaxpr, and the ways to run it: as generated code if that covers it, and else through XLA."""

import ctypes
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np

from impulsive._compile import backends
from impulsive._compile.expansions import keys
from impulsive._compile.expansions.rules import lowered
from impulsive._compile.host import refuse_if_called_back
from impulsive._compile.once import compiling, found_once
from impulsive._compile.pauses import unpaused
from impulsive._compile.program import Block, program_of
from impulsive._compile.running import disk, platforms
from impulsive._compile.xla import ThroughXla
from impulsive._core.arrays import Array, PyTree
from impulsive._core.fallbacks import number_of
from impulsive._core.unstable import eval_context

if TYPE_CHECKING:
    from impulsive._compile.running.code import Code

Type = tuple[tuple[int, ...], Any]  # a shape and a dtype
Fact = TypeVar("Fact")

# A vector of members costs about as much as this many run singly.
_FEWEST_IN_LANES = 4
# Lanes gain nothing once a member's arrays are long enough to fill vectors themselves.
_LARGEST_IN_LANES = 256

# A user's jitted function, or JAX's cache on disk, may call these at any later time.
_offered_to_xla: dict[str, "Code"] = {}


def type_of(array: Any) -> Type:
    return array.shape, array.dtype


def _has_keys(types: Sequence[Type]) -> bool:
    return not all(isinstance(dtype, np.dtype) for _, dtype in types)


def remembered(digest: str | None, what: str, compute: Callable[[], Fact]) -> Fact:
    """What `compute` gave for this digest in an earlier process, or else what it gives now."""
    if digest is None or not backends.wants_generated_code() or backends.obstacle():
        return compute()
    if (fact := disk.get(key := f"{digest} {what}")) is None:
        disk.keep(key, fact := compute())
    return fact


class _Survey(NamedTuple):
    obstacle: str | None  # to generating its code
    widest: int  # the size of the largest array on which a loop does arithmetic


class Instance:
    """A function of flat arguments. A subclass supplies its `jaxpr`, and may do so lazily.

    If it has a `digest`, it is not traced at all where an earlier process has left its code.
    """

    digest: str | None = None

    def __init__(self, types: Sequence[Type]) -> None:
        self.types, self._codes = types, dict[int, "Code"]()
        self._has_keys = _has_keys(types)
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._is_wanted = backends.wants_generated_code()

    @property
    def jaxpr(self) -> Any:
        raise NotImplementedError

    @found_once
    def result_types(self) -> list[Type]:
        return [type_of(var.aval) for var in getattr(self.jaxpr, "jaxpr", self.jaxpr).outvars]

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

        with eval_context(), jax.enable_x64(self._x64):
            jaxpr = unpaused(lowered, flat, *(jax.ShapeDtypeStruct(*t) for t in self.types))
        return jaxpr, structures[0]

    @found_once
    def program(self) -> Block:
        with eval_context(), jax.enable_x64(self._x64):
            return unpaused(lambda: program_of(self.jaxpr))

    @found_once
    def fallback(self) -> str | None:
        """Why it runs through XLA; None if it does not."""
        if not self._is_wanted:
            return "IMPULSIVE_ONE_KERNEL is 0."
        return backends.obstacle() or self._survey.obstacle

    @found_once
    def _survey(self) -> _Survey:
        try:
            return _Survey(*remembered(self.digest, "survey", self._surveyed))
        except Exception as error:
            _ = self.jaxpr  # an error of the function's own is raised again here
            return _Survey(backends.failure("The code generator failed", error), 0)

    def _surveyed(self) -> tuple[str | None, int]:
        from impulsive._compile.coverage import obstacle_in

        sizes = [0]
        for op in self.program.walk():
            if op.name == "unread":
                return "The code generator could not read it.", 0
            if op.name == "impulsive_kernel":
                sizes.append(op.params["instance"]._survey.widest)
            elif op.name == "while":
                sums = (own for own in op.blocks[1].walk() if own.name in ("add", "add_any"))
                sizes += [own.outs[0].size for own in sums]
        if _has_keys(self.result_types):
            return "A result is a random key.", 0
        return obstacle_in(self.program, lambda callee: callee._survey.obstacle), max(sizes)

    def code(self, lanes: int) -> "Code":
        if lanes not in self._codes:
            with compiling:
                self._codes[lanes] = self._codes.get(lanes) or self._code(lanes)
        return self._codes[lanes]

    def _code(self, lanes: int) -> "Code":
        from impulsive._compile.running.code import code_named, code_of

        key = self.digest and f"{self.digest} code {lanes}"
        if key and (name := disk.get(key)) and (code := code_named(name)):
            return code
        from impulsive._compile.emit.module import module_of

        code = unpaused(lambda: code_of(*module_of(self.program, lanes)))
        if key:
            disk.keep(key, code.name)
        return code

    def _code_for(self, members: int, lanes: int | None = None) -> "Code | None":
        if self.fallback:
            return None
        try:
            return self.code(lanes or self.lanes_for(members))
        except Exception as error:
            self.fallback = backends.failure("Generated code could not be made or linked", error)
        return None

    def lanes_for(self, members: int) -> int:
        if members < _FEWEST_IN_LANES or self.fallback or self._survey.widest > _LARGEST_IN_LANES:
            return 1
        # One number's steps are a single chain, so a second vector is a tenth faster if it fits.
        is_doubled = self._survey.widest == 1 and platforms.has_mask_registers()
        return platforms.vector_lanes() << is_doubled

    def foreign_name(self, members: int) -> str | None:
        """The name under which XLA can call the generated code, if it can."""
        if (code := self._code_for(members)) is None:
            return None
        if code.name not in _offered_to_xla:
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(code.handler)
            try:
                jax.ffi.register_ffi_target(code.name, jax.ffi.pycapsule(handler), platform="cpu")
            except Exception as error:
                self.fallback = backends.failure("JAX refused the generated code", error)
                return None
            _offered_to_xla[code.name] = code
        return code.name

    @found_once
    def xla(self) -> ThroughXla:
        return self._through_xla(self.fallback)

    @found_once
    def xla_off_the_cpu(self) -> ThroughXla:
        return self._through_xla("Your own jit runs it on a GPU, or on another such device.")

    def _through_xla(self, reason: str | None) -> ThroughXla:
        names = {op.name for op in self.program.walk()}
        with jax.enable_x64(self._x64):
            return ThroughXla(self.jaxpr, number_of(reason), names)

    def run(
        self,
        leaves: Sequence[Array],
        members: int | None = None,
        batched: Any = None,
        lanes: int | None = None,
    ) -> list[np.ndarray]:
        """The results. With `members`, they and the `batched` arguments lead with that axis."""
        if (code := self._code_for(members or 1, lanes)) is None:
            refuse_if_called_back(self.fallback)
            return self.xla.run(leaves, members, batched)
        if members is None:
            results = [np.empty(*kind) for kind in self.result_types]
        else:
            results = [np.empty((members, *shape), dtype) for shape, dtype in self.result_types]
        if members != 0:
            given = map(keys.numbers_of, leaves) if self._has_keys else leaves
            arrays = [*[np.asarray(x, order="C") for x in given], *results]
            code.run(tuple([x for x in arrays if x.size]), members or 1)
        return results


class Given(Instance):
    """An instance whose jaxpr is traced already."""

    def __init__(self, jaxpr: Any, program: Block) -> None:
        super().__init__([type_of(var.aval) for var in getattr(jaxpr, "jaxpr", jaxpr).invars])
        self._jaxpr, self.program = jaxpr, program

    @property
    def jaxpr(self) -> Any:
        return self._jaxpr
