"""A proof that functions would trace as they did before, which saves tracing them again.

It succeeds only for plain functions that reach nothing but numbers, small plain containers and
arrays, pure library functions and other such functions. Anything else is doubt, and is traced.
"""

import builtins
import dis
import functools
import math
import types
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np

_NUMBERS = frozenset([int, bool, str, type(None), np.int64, np.int32, np.bool_])
_REALS = frozenset([float, np.float64, np.float32])
# Comparing more than this much would take about as long as tracing does.
_MOST_PARTS = 2000
_MOST_BYTES = 2**17

_PURE_MODULES = ("jax._src.numpy.", "jax._src.lax.", "jax._src.scipy.", "jax._src.nn.", "jax.numpy")
_TRANSFORMS = "grad value_and_grad jvp vjp jacfwd jacrev hessian vmap".split()
_READS_FILES = frozenset(["load", "fromfile"])
_BUILTINS = """abs all any bool dict divmod enumerate float int isinstance len list map max min pow
range reversed round slice sorted sum tuple zip""".split()
_NUMPY = """arange array asarray concatenate diag dot eye float64 full identity linspace ones
ones_like shape size stack sum tile zeros zeros_like""".split()
_PURE = frozenset(
    id(function)
    for function in [
        *(getattr(builtins, name) for name in _BUILTINS),
        *(getattr(np, name) for name in _NUMPY),
        *(getattr(jax, name) for name in _TRANSFORMS),
        *(value for value in vars(np).values() if isinstance(value, np.ufunc)),
        *filter(callable, vars(math).values()),
    ]
)
_JITTED = type(jax.jit(abs))
_DOUBTFUL_CODES = frozenset(["IMPORT_NAME", "STORE_GLOBAL", "LOAD_NAME", "LOAD_BUILD_CLASS"])


class _Doubt(Exception):
    pass


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    __slots__ = ("target",)

    def __init__(self, target: object) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


def fingerprint(roots: Iterable[Any]) -> Hashable | None:
    """All that `roots` can read, as a key; or None if that is not certain."""
    parts: list[Hashable] = []
    seen: dict[int, int] = {}
    try:
        for root in roots:
            if root is None:
                parts.append(None)
            elif type(root) is types.FunctionType and _reads_only_arguments(root):
                parts.append(root.__code__)
            else:
                _add(root, parts, seen)
    except (_Doubt, RecursionError):
        return None
    return tuple(parts)


@functools.lru_cache(maxsize=256)
def is_plain_tree(treedef: Any) -> bool:
    """Whether a pytree has only nodes that bring no code of the user's with them."""
    node = treedef.node_data()
    plain = node is None or node[0] in (dict, list, tuple, type(None)) or _is_record(node[0])
    return plain and all(map(is_plain_tree, treedef.children()))


def _reads_only_arguments(function: types.FunctionType) -> bool:
    """Most functions do, and a small solve is a tenth faster for seeing that first."""
    holds = function.__closure__ or function.__defaults__ or function.__kwdefaults__
    return not (holds or _global_names(function.__code__))


def _add(value: Any, parts: list[Hashable], seen: dict[int, int]) -> None:
    kind: Any = type(value)
    if kind in _NUMBERS:
        parts += kind, value
    elif kind in _REALS:
        parts += kind, value or repr(value)  # -0.0 equals 0.0
    elif id(value) in seen:
        parts += "again", seen[id(value)]
    elif len(parts) > _MOST_PARTS:
        raise _Doubt
    else:
        seen[id(value)] = len(seen)
        head, inside = _opened(value)
        parts.append(head)
        for part in inside:
            _add(part, parts, seen)
        seen[-len(seen)] = value  # alive, so that no temporary reuses its identity


def _opened(value: Any) -> tuple[Hashable, Iterable[Any]]:
    """What `value` is, and the values that can be reached through it."""
    kind: Any = type(value)
    if kind is types.FunctionType and not _is_library(value):
        return _Same(value.__code__), _read_by(value)
    if kind in (tuple, list) or _is_record(kind):
        return (kind, len(value)), value
    if kind is dict:
        return (kind, len(value)), [*value, *value.values()]
    if kind is np.ndarray and value.dtype.kind in "biuf" and value.nbytes <= _MOST_BYTES:
        return (value.shape, value.dtype, value.tobytes()), ()
    if kind is functools.partial:
        return kind, (value.func, value.args, value.keywords, vars(value))
    if _is_library(value) or (isinstance(value, jax.Array) and kind.__name__ == "ArrayImpl"):
        return _Same(value), ()
    if kind is _JITTED:
        return _Same(value), [value.__wrapped__]
    raise _Doubt


def _is_library(value: Any) -> bool:
    is_ufunc = type(value) is jax.numpy.ufunc
    if id(value) in _PURE or (is_ufunc and value.__name__ in vars(jax.numpy)):
        return True
    if type(value) in (_JITTED, jax.custom_jvp):
        value = getattr(value, "__wrapped__", None)
    # `__module__` will not do: a decorator copies it from what it wraps.
    if type(value) is not types.FunctionType or value.__name__ in _READS_FILES:
        return False
    if value.__globals__.get("__name__") == "jax._src.traceback_util":
        return _is_library(value.__wrapped__)  # type: ignore[attr-defined]
    is_made_here = "<locals>" not in value.__code__.co_qualname
    return is_made_here and value.__globals__.get("__name__", "").startswith(_PURE_MODULES)


@functools.lru_cache(maxsize=256)
def _is_record(kind: type) -> bool:
    """Whether `kind` is a named tuple with nothing added."""
    if kind.__bases__ != (tuple,) or not hasattr(kind, "_fields"):
        return False
    standard = {*kind._fields, "_fields", "_field_defaults", "_make", "_replace", "_asdict"}
    own = lambda name, member: name in standard or (name[:2] == "__" and not _is_users(member))
    return all(own(*item) for item in vars(kind).items())


def _is_users(member: Any) -> bool:
    return type(member) is types.FunctionType and member.__globals__["__name__"] != "collections"


def _read_by(function: types.FunctionType) -> list[Any]:
    found: list[Any] = []
    if function.__defaults__ or function.__kwdefaults__ or function.__dict__:
        found += function.__defaults__, function.__kwdefaults__, function.__dict__
    try:
        if function.__closure__:
            found += [cell.cell_contents for cell in function.__closure__]
        scope = function.__globals__
        if str(scope.get("__name__")).startswith(("impulsive.", "continuous.")):
            return found  # the built-in models have no global that changes
        for name, *attributes in _global_names(function.__code__):
            value = scope[name] if name in scope else vars(builtins)[name]
            for attribute in attributes:
                if type(value) is not types.ModuleType:
                    break
                value = vars(value)[attribute]
            found.append(value)
    except (KeyError, ValueError):  # a name or a cell that is not assigned
        raise _Doubt from None
    return found


@functools.lru_cache(maxsize=4096)
def _global_names(code: types.CodeType) -> tuple[tuple[str, ...], ...]:
    """Each global that `code` reads, with the attributes that it then takes: `jnp.exp`."""
    chains: list[tuple[str, ...]] = []
    in_chain = False
    for step in dis.get_instructions(code):
        is_attribute = step.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if step.opname in _DOUBTFUL_CODES or (is_attribute and step.argval.startswith("_")):
            return (("",),)  # no such name, so doubt
        if step.opname == "LOAD_GLOBAL":
            chains.append((step.argval,))
        elif is_attribute and in_chain and not step.is_jump_target:
            chains[-1] += (step.argval,)
        in_chain = step.opname == "LOAD_GLOBAL" or (in_chain and is_attribute)
    for inner in code.co_consts:
        chains += _global_names(inner) if isinstance(inner, types.CodeType) else ()
    return tuple(dict.fromkeys(chains))
