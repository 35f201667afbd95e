"""Compiled code. It starts as it is quickest to make, and is replaced as it proves hot."""

import atexit
import ctypes
import hashlib
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from threading import Lock, RLock
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from impulsive._compile.running import assembler, disk, linker, optimiser

# Each effort takes about this long for each line, and this long to begin.
_NANOSECONDS_A_LINE = {assembler.COMPACT: 50_000, assembler.OPTIMISED: 140_000}
_NANOSECONDS_TO_BEGIN = 100_000_000
# It begins when the code has run for this share of that time. The work is done on the side, so the
# share is small where the gain is large.
_PATIENCE = {assembler.COMPACT: 0.03, assembler.OPTIMISED: 0.25}
# Quick code may give each line's value a place of its own on the stack, which has a megabyte.
_MOST_STACK = 2**20


class Module(NamedTuple):
    text: Any  # in a `Code` it is compressed, and None once it is optimised
    imports: tuple[str, ...]
    callees: tuple[str, ...]
    lanes: int
    scratch: int  # bytes
    given: int  # how many of the arrays are arguments
    sizes: tuple[int, ...]  # of one member's share of each array, in entries and in bytes
    lines: tuple[int, ...]  # in each function
    effort: int = assembler.QUICK


# The fields of a layout that change; see `runtime.ll`.
_FUNCTION, _UNTIL_HOT, _EPOCH = 0, 5, 6

_lock, _optimising = RLock(), Lock()
_codes: WeakValueDictionary[str, "Code"] = WeakValueDictionary()
_by_layout: WeakValueDictionary[int, "Code"] = WeakValueDictionary()


class Code:
    """A compiled program. Its name is its text's hash, so a name never comes to mean other code."""

    def __init__(self, name: str, module: Module, image: bytes, callees: Sequence["Code"]) -> None:
        self.name, self.module, self.scratch, self._callees = name, module, module.scratch, callees
        head = module.lanes, module.scratch, module.given, len(module.sizes) // 2
        fields = 0, *head, 0, 0, *module.sizes
        self._layout = (ctypes.c_int64 * len(fields))(*fields)
        self._address, self._call = ctypes.addressof(self._layout), linker.entry()
        self._libraries: list[Any] = []  # an earlier one may still be running
        self.handler = self._load(image)["handler"]
        self._await_heat()
        _codes[name] = _by_layout[self._address] = self

    def run(self, arrays: tuple[Any, ...], members: int) -> None:
        """Fill the results. `arrays` holds the arguments and then the results, none empty."""
        if stop := self._call(self._address, arrays, members):
            if stop == 1:
                raise KeyboardInterrupt
            if stop == 2:
                raise MemoryError(f"There is no room for {self.scratch} bytes of working memory.")
            raise ValueError("An array does not fit the compiled function.")

    @property
    def effort(self) -> int:
        """The least that has been spent on it or on what it calls."""
        return min(code.module.effort for code in self._family())

    def optimise(self) -> None:
        """Spend the next effort on it, and on what it calls."""
        with _optimising:
            effort, codes = self.effort + 1, self._next_in_line()
            images = optimiser.images([(code.module.text, effort) for code in codes])
            for image, code in zip(images, codes, strict=False):
                code._load(image)
                text = None if effort == assembler.OPTIMISED else code.module.text
                code.module = code.module._replace(text=text, effort=effort)
                disk.keep(code.name, (tuple(code.module), image))
            # Calls that are under way start again, unless the gain is too small to repay that.
            self._layout[_EPOCH] += effort == assembler.COMPACT
            if self.effort == effort:
                self._await_heat()

    def _next_in_line(self) -> list["Code"]:
        least = min(self.effort, assembler.OPTIMISED - 1)
        return [code for code in dict.fromkeys(self._family()) if code.module.effort == least]

    def _await_heat(self) -> None:
        if lines := sum(sum(code.module.lines) for code in self._next_in_line()):
            _listen()
            cost = _NANOSECONDS_TO_BEGIN + lines * _NANOSECONDS_A_LINE[self.effort + 1]
            self._layout[_UNTIL_HOT] = int(_PATIENCE[self.effort + 1] * cost)

    def _family(self) -> Iterator["Code"]:
        for callee in self._callees:
            yield from callee._family()
        yield self

    def _load(self, image: bytes) -> Any:
        self._libraries.append(library := linker.linked(image, self.module.imports))
        layouts: Any = [code._address for code in (self, *self._callees)]
        (ctypes.c_int64 * len(layouts)).from_address(library["layouts"])[:] = layouts
        self._layout[_FUNCTION] = library["run"]
        return library


def code_of(module: Module, callees: Sequence[Code]) -> Code:
    about = repr(module._replace(text=None))
    name = "impulsive_" + hashlib.sha256((about + module.text).encode()).hexdigest()[:40]
    with _lock:
        if code := code_named(name):
            return code
        fits = max(module.lines) * 8 * max(module.lanes, 2) <= _MOST_STACK
        effort = assembler.QUICK if fits else assembler.COMPACT
        image = assembler.assembled(module.text, effort)
        module = module._replace(text=zlib.compress(module.text.encode(), 1), effort=effort)
        disk.keep(name, (tuple(module), image))
        return Code(name, module, image, callees)


def code_named(name: str) -> Code | None:
    """Code that this process has, or that an earlier one left on disk."""
    with _lock:
        if (code := _codes.get(name)) or not (entry := disk.get(name)):
            return code
        module = Module(*entry[0])
        callees: list[Any] = list(map(code_named, module.callees))
        return Code(name, module, entry[1], callees) if all(callees) else None


def interrupt() -> None:
    """Make all generated code that is running at this moment end in an error."""
    if _codes:
        linker.variable("impulsive_interrupts").value += 1


@cache
def _listen() -> Any:
    """Have the runtime call `_when_hot`, on a new thread, with the layout of code that is hot."""
    callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(_when_hot)
    linker.variable("impulsive_when_hot").value = ctypes.cast(callback, ctypes.c_void_p).value or 0
    atexit.register(_stop_listening)
    return callback


def _when_hot(layout: int) -> None:
    if code := _by_layout.get(layout):
        with suppress(RuntimeError, OSError, MemoryError):  # the code in use is still right
            code.optimise()


def _stop_listening() -> None:
    """Nothing may be inside LLVM while the process ends."""
    linker.variable("impulsive_when_hot").value = 0
    optimiser.stop()
    if _optimising.acquire(timeout=60):
        _optimising.release()
