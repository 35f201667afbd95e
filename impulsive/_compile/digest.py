"""A name for a traced function, which means the same in every process."""

import enum
import hashlib
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from impulsive._compile.expansions.keys import is_key, numbers_of
from impulsive._compile.jaxprs import alone, derivative_of
from impulsive._core.unstable import Tracer, eval_context

_PLAIN = bool, int, float, complex, str, bytes, np.generic, np.dtype, enum.Enum, type(None)
# JAX's own types whose `repr` says all about them.
_SHOWN = frozenset(
    """AbstractMesh FTTuple KeyTy NamedSharding PartitionSpec PRNGImpl ShapeDtypeStruct ShapedArray
    Tolerance UnspecifiedValue""".split()
)
# Rules for derivatives may use others. Past this depth they are not followed.
_DEEPEST_RULE = 6


class _Unknown(Exception):
    pass


def digest_of(*things: Any) -> str | None:
    """None if there is a part whose meaning is not certain. An object may have its own `digest`."""
    try:
        return _Digest().of(things)
    except Exception:  # `_Unknown`, or a change in JAX: the cost is only a compilation
        return None


def bytes_of(constant: Any) -> bytes:
    if is_key(constant):
        with eval_context():
            constant = numbers_of(constant)
    return np.asarray(constant).tobytes()


def _is_from(thing: Any, package: str) -> bool:
    return thing.__module__.partition(".")[0] in (package, package + "lib")


class _Digest:
    def __init__(self, rules: tuple[Any, ...] = ()) -> None:
        self._rules = rules  # those whose derivatives are being described
        self._parts: list[str] = []
        self._seen: dict[int, tuple[int, Any]] = {}  # jaxprs: the number of each, and itself

    def of(self, thing: Any) -> str:
        self._add(thing)
        return hashlib.sha256("\0".join(self._parts).encode()).hexdigest()

    def _add(self, thing: Any) -> None:
        kind, say = type(thing), self._parts.append
        if kind.__name__ == "PRNGImpl":
            say(thing.name)
        elif isinstance(thing, _PLAIN) or (kind.__name__ in _SHOWN and _is_from(kind, "jax")):
            say(repr(thing))
        elif isinstance(thing, tuple | list):
            say(f"{kind.__name__} {len(thing)}")
            for item in thing:
                self._add(item)
        elif isinstance(thing, Jaxpr | ClosedJaxpr):
            self._add(list(getattr(thing, "consts", ())))
            self._add_jaxpr(getattr(thing, "jaxpr", thing))
        elif isinstance(thing, partial):
            self._add((thing.func, thing.args, sorted(thing.keywords.items())))
        elif isinstance(thing, FunctionType | type) and _is_from(thing, "impulsive"):
            if "<" in thing.__qualname__:
                raise _Unknown
            say(f"{thing.__module__} {thing.__qualname__}")
        elif _is_from(kind, "impulsive") and getattr(thing, "digest", None):
            say(thing.digest)
        elif isinstance(thing, type | Tracer):
            raise _Unknown
        elif _is_from(kind, "jax") and hasattr(kind, "expand") and hasattr(thing, "params"):
            self._add((kind.__qualname__, sorted(thing.params.items())))  # from JAX 0.12 on
        elif hasattr(thing, "__array__"):
            say(f"{thing.shape} {thing.dtype} {hashlib.sha256(bytes_of(thing)).hexdigest()}")
        else:
            raise _Unknown

    def _add_jaxpr(self, jaxpr: Any) -> None:
        if id(jaxpr) in self._seen:
            self._parts.append(f"again {self._seen[id(jaxpr)][0]}")
            return
        self._seen[id(jaxpr)], numbers = (len(self._seen), jaxpr), dict[Any, int]()

        def mention(variables: Any) -> None:
            self._parts.append(f"variables {len(variables)}")
            for var in variables:
                is_literal = type(var) is Literal
                own = bytes_of(var.val) if is_literal else numbers.setdefault(var, len(numbers))
                self._parts.append(f"{own!r} {var.aval!r}")

        mention([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            if name == "custom_jvp_call":
                params = {"jaxpr": params["call_jaxpr"], "rule": self._rule(jaxpr, equation)}
            elif name == "jit":
                params = {"jaxpr": params["jaxpr"], "name": params["name"]}
            self._add((name, sorted(params.items())))
            mention(equation.invars)
            mention(equation.outvars)
        mention(jaxpr.outvars)

    def _rule(self, jaxpr: Any, equation: Any) -> Any:
        """A rule for a derivative is Python, which may have been edited. So it is traced too."""
        function = equation.params["call_jaxpr"]
        source = function.jaxpr.debug_info
        rule = source.func_src_info, _Digest(self._rules).of(function)
        if rule in self._rules:
            return self._rules.index(rule)
        if equation.params["symbolic_zeros"] or len(self._rules) >= _DEEPEST_RULE:
            raise _Unknown
        try:
            derivative = derivative_of(ClosedJaxpr(alone(jaxpr, equation), ()))
        except Exception as error:  # an error only if a derivative is asked for
            raise _Unknown from error
        return source.func_name, _Digest((*self._rules, rule)).of(derivative)
