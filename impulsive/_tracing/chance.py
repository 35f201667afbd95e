"""Noticing a random number that is drawn while a function is traced, and so is drawn only once."""

import functools
import random
import types
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from impulsive._tracing.places import warn_the_user

_MOST_OBJECTS = 300
_MAKERS = frozenset(["default_rng", "RandomState"])
_LIBRARIES = frozenset(["jax", "numpy", "scipy", "pandas", "impulsive", "continuous", "equinox"])


@contextmanager
def warning_of_draws(what: str, *roots: Any) -> Iterator[None]:
    """Around the tracing of a function. `roots` are it, and what it is given."""
    reached = list(_reachable(roots))
    names = {name for own in reached if type(own) is types.CodeType for name in own.co_names}
    sources = [own for own in reached if _is_source(own)]
    if names & {"random", "rvs"} or sources:
        sources += [np.random.mtrand._rand, random]
    before = list(map(_state, sources))
    yield
    if names & _MAKERS or before != list(map(_state, sources)):
        warn_the_user(
            f"In {what}: a random number is drawn only once, when the function is compiled, and is "
            "then frozen, so every year or jump gets the same one. Give the Jump a draw=, and use "
            "its rng; or give the System noise=. For a fixed series, put an array in params, and "
            'read it with indexed=True as p["draws"][k].',
        )


def _is_source(thing: Any) -> bool:
    kind = type(thing)
    if not kind.__module__.startswith(("numpy.random", "random")):
        return False
    return isinstance(thing, np.random.Generator | np.random.RandomState) or kind is random.Random


def _state(source: Any) -> Any:
    if hasattr(source, "getstate"):
        return source.getstate()
    state = getattr(source, "_bit_generator", source).state
    flat = [*state.values(), *state["state"].values()]
    return [np.asarray(x).tolist() for x in flat if not isinstance(x, dict)]


def _reachable(roots: Any) -> Iterator[Any]:
    waiting, seen, names = list(roots), dict[int, Any](), {"__call__"}
    while waiting and len(seen) < _MOST_OBJECTS:
        if id(thing := waiting.pop(0)) not in seen:
            seen[id(thing)] = thing
            yield thing
            waiting += _parts(thing, names)


def _parts(thing: Any, names: set[str]) -> list[Any]:
    """`names` gathers those that the code so far has used."""
    if isinstance(thing, types.FunctionType):
        if str(thing.__globals__.get("__name__")).partition(".")[0] in _LIBRARIES:
            return []
        codes = list(_codes(thing.__code__))
        names.update(name for code in codes for name in code.co_names)
        read = [thing.__globals__.get(name) for code in codes for name in code.co_names]
        cells = [_held_by(cell) for cell in thing.__closure__ or ()]
        return [*codes, *read, *cells, thing.__defaults__, thing.__kwdefaults__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType | types.BuiltinMethodType):
        return [getattr(thing, "__func__", None), thing.__self__]
    if isinstance(thing, dict | list | tuple):
        return [*(thing.values() if isinstance(thing, dict) else thing)][:32]
    if isinstance(thing, types.ModuleType | type):
        return []
    own = getattr(thing, "__dict__", {})
    if type(thing).__module__.partition(".")[0] in _LIBRARIES | {"jaxlib"}:
        return [own.get("__wrapped__")]
    members = (item for kind in type(thing).__mro__[:-1] for item in vars(kind).items())
    return [*own.values(), *(member for name, member in members if name in names)][:64]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in code.co_consts:
        yield from _codes(inner) if isinstance(inner, types.CodeType) else ()


def _held_by(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it is not assigned yet
        return None
