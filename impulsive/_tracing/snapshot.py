"""A record of the values that the user's functions read from outside their arguments.

JAX bakes such values into compiled code. Were the cache keyed on the functions alone, a user who
changed a global and solved again would get the old answer without a word.
"""

import argparse
import collections
import functools
import sys
import types
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

_LIBRARIES = sys.stdlib_module_names | {
    "jax", "jaxlib", "numpy", "scipy", "diffrax", "equinox", "optimistix", "matplotlib", "pandas",
}  # fmt: skip
_SIMPLE = (float, int, bool, str, bytes, complex, type(None), np.generic, jax.tree_util.PyTreeDef)
_SEQUENCES = (list, tuple, collections.deque)
_HOLDERS = (types.SimpleNamespace, argparse.Namespace, collections.UserDict, collections.ChainMap)
_MAX_DEPTH = 12

# Places that a function writes to while it is traced, such as a counter of calls. They are its
# output, not its input, and watching them would recompile on every solve.
_scratch: set[Hashable] = set()


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    __slots__ = ("target",)

    def __init__(self, target: object) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


class Snapshot:
    """Everything reachable from `roots`, as a key that is equal when their behaviour is."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self._entries: list[tuple[Hashable, tuple[Any, ...]]] = []
        self._seen: dict[int, int] = {}
        for root in roots:
            self._visit(root, type(root), (), 0)

    @property
    def key(self) -> Hashable:
        return tuple(self._entries)

    def ignore_changes_since(self, earlier: "Snapshot") -> None:
        """From now on, skip every place whose value differs from that in `earlier`."""
        before = set(earlier._entries)
        places = {place for place, _ in before}
        _scratch.update(
            entry[0]
            for entry in self._entries
            if entry[0] in places and entry not in before and entry[1][0] != "seen"
        )

    def _visit(self, value: Any, place: Any, names: tuple[str, ...], depth: int) -> None:
        if _scratch and place in _scratch:
            return
        if isinstance(value, _SIMPLE):
            self._entries.append((place, (type(value), value if value == value else "nan")))
            return
        if id(value) in self._seen and not isinstance(value, (types.ModuleType, type)):
            self._entries.append((place, ("seen", self._seen[id(value)])))
            return
        self._seen[id(value)] = len(self._seen)
        if type(value) is types.FunctionType and not _is_fixed_code(value):
            self._entries.append((place, ("function", value.__code__)))
            place, names = value.__code__, _names_in(value.__code__)
            parts = _read_by(value, names)
        else:
            self._entries.append((place, _outline(value)))
            parts = _parts(value, names)
        if depth < _MAX_DEPTH:
            for key, part in parts:
                self._visit(part, (place, key), names, depth + 1)


def _outline(value: Any) -> tuple[Any, ...]:
    """What identifies `value`, apart from its parts."""
    if isinstance(value, jax.core.Tracer):
        return "tracer", value.shape, value.dtype
    if isinstance(value, jax.Array):
        return "object", _Same(value)
    if isinstance(value, np.ndarray) or _is_table(value):
        array = np.asarray(value)
        return "array", array.shape, array.dtype, hash(array.tobytes())
    if isinstance(value, dict):
        return type(value), tuple(value)
    if isinstance(value, _SEQUENCES):
        return type(value), len(value)
    if isinstance(value, set):
        return set, frozenset(value)
    if isinstance(value, (types.MethodType, functools.partial, *_HOLDERS)):
        return (type(value),)
    return "object", _Same(value)


def _parts(value: Any, names: tuple[str, ...]) -> Iterator[tuple[Hashable, Any]]:
    """The values inside `value` that code using the attribute or global `names` could read."""
    if isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, _SEQUENCES):
        yield from enumerate(value)
    elif isinstance(value, types.MethodType):
        yield from enumerate((value.__func__, value.__self__))
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, (types.ModuleType, type)):
        if not _is_library(value.__module__ if isinstance(value, type) else value.__name__):
            yield from ((name, vars(value)[name]) for name in names if name in vars(value))
    elif isinstance(value, _HOLDERS) or not _is_library(type(value).__module__):
        yield from getattr(value, "__dict__", {}).items()
        for owner in type(value).__mro__:
            if not _is_library(owner.__module__):
                yield from _members(owner, value)


def _read_by(function: types.FunctionType, names: tuple[str, ...]) -> Iterator[tuple[Any, Any]]:
    scope = function.__globals__
    if function.__defaults__ or function.__kwdefaults__:
        yield from enumerate(function.__defaults__ or ())
        yield from (function.__kwdefaults__ or {}).items()
    for i, cell in enumerate(function.__closure__ or ()):
        try:
            yield function.__code__.co_freevars[i], cell.cell_contents
        except ValueError:  # the variable is not assigned yet
            continue
    for name in names:
        if name in scope:
            yield name, scope[name]


def _members(owner: type, instance: object) -> Iterator[tuple[Any, Any]]:
    """The class attributes, slots and methods that `instance` has from `owner`."""
    if owner.__module__.startswith("impulsive."):
        return
    for name, member in vars(owner).items():
        if isinstance(member, types.MemberDescriptorType):
            yield name, getattr(instance, name, None)
        elif name == "__call__" or not name.startswith("__"):
            yield (owner, name), member.fget if isinstance(member, property) else member


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    nested = (_names_in(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return tuple(dict.fromkeys(code.co_names + sum(nested, ())))


def _is_library(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] in _LIBRARIES


def _is_fixed_code(function: types.FunctionType) -> bool:
    """Whether `function` is a library's, or our own machinery, whose caches are no input."""
    return _is_fixed_module(function.__globals__.get("__name__") or "")


@functools.cache
def _is_fixed_module(module: str) -> bool:
    return _is_library(module) or module.startswith("impulsive._")


def _is_table(value: object) -> bool:
    return type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy")
