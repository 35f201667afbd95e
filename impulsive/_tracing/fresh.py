"""Tracing a user's function as a new process would, and saying what the trace amounts to."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import jaxprs_in_params

from impulsive._compile.constants import opened
from impulsive._compile.jaxprs import derivative_of
from impulsive._compile.program import Block, outline_of, program_of
from impulsive._core.arrays import PyTree
from impulsive._core.recent import Recent
from impulsive._tracing.rewrite import LIBRARY_FOLDERS

# JAX keeps the traces of what is under `jit`, `cond` or `scan`, though a global that they read may
# have changed since. It keeps them by this value too, so a new one makes it look again.
_era = jax.make_user_context(0)
_eras = itertools.count(1)
_flattened = Recent[tuple[Any, Block]](32)  # with its jaxpr, which keeps the inner ones' ids in use


class Trace(NamedTuple):
    """`jaxpr` takes the `arrays`, the `numbers`, and then the function's arguments, flattened."""

    jaxpr: Any
    arrays: list[Any]
    numbers: list[float]
    shapes: PyTree  # of the result
    program: Block
    key: Hashable  # equal only if the values, and their derivatives, are computed the same way


def trace(function: Callable[..., PyTree], *args: PyTree, differentiated: bool = True) -> Trace:
    once = lambda: jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    closed, shapes = once()
    calls = frozenset(_calls(closed.jaxpr, set()))
    rules: Hashable = frozenset(call for call in calls if call[0].startswith("custom_"))
    if calls:
        with _era(next(_eras)):
            closed, shapes = once()
            if differentiated and rules:
                rules = rules, _derivative_key(closed)
    jaxpr, arrays, numbers = opened(closed)
    program = program_of(jaxpr) if differentiated or calls else _program_of(jaxpr)
    key = program.key, rules, _library_rules(jaxpr)
    return Trace(jaxpr, arrays, numbers, shapes, program, key)


def _program_of(jaxpr: Any) -> Block:
    """Flattening the library's own calls again would take a third of a small search."""
    outline = outline_of(jaxpr)
    return (_flattened.get(outline) or _flattened.keep(outline, (jaxpr, program_of(jaxpr))))[1]


def _calls(jaxpr: Any, seen: set[int], in_library: bool = False) -> Iterator[tuple[str, str]]:
    """The name and source of each operation that holds a function, if that may be the user's."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        for inner in jaxprs_in_params(equation.params) if equation.params else ():
            is_library = (inner.debug_info.func_filename or "").startswith(LIBRARY_FOLDERS)
            # JAX hides the body of a `fori_loop` in a function of its own.
            if not is_library or (name in ("while", "scan") and not in_library):
                yield name, inner.debug_info.func_src_info
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from _calls(inner, seen, is_library)


def _library_rules(jaxpr: Any) -> Hashable:
    """A program forgets where its derivatives have rules, as those of `relu` do."""
    return tuple(
        equation.params.get("name") or (equation.primitive.name, position)
        for position, equation in enumerate(jaxpr.eqns)
        if equation.primitive.name in ("jit", "custom_jvp_call", "custom_vjp_call")
    )


def _derivative_key(closed: Any) -> Hashable:
    """A rule for a derivative may read what its function does not."""
    try:
        return program_of(derivative_of(closed)).key
    except Exception:  # it has no derivative, which is an error only if one is asked for
        return None
