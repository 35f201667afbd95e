"""Letting a rule of `rewritten` see inside a `cond` or a short `scan`, by writing it out."""

from functools import reduce
from operator import or_

import jax.numpy as jnp
from jax import Array, lax

from impulsive._tracing.rewrite import Operation, Rule, Value, rewritten

LONGEST_UNROLLED = 64  # turns of a loop; more would take long to compile


def bodies_of(operation: Operation) -> list[object]:
    """Those of a `cond` or a `scan` that is the user's to choose; else none."""
    if operation.name == "scan":
        return [operation.params["jaxpr"]]
    is_by_platform = operation.params.get("branches_platforms")
    return (
        list(operation.params["branches"])
        if operation.name == "cond" and not is_by_platform
        else []
    )


def written_out(operation: Operation, rule: Rule) -> list[Value] | None:
    """Its results, with `rule` applied within. None if it is a loop that is too long."""
    if operation.name == "scan":
        return _unrolled(operation, rule)
    bodies = bodies_of(operation)
    selector, *args = operation.args
    which = jnp.clip(selector.array, 0, len(bodies) - 1)
    results = []
    for cases in zip(*(rewritten(body, args, rule) for body in bodies), strict=True):
        chosen = _joined(lax.select_n(which, *(case.array for case in cases)), cases)
        results.append(chosen._replace(marks=chosen.marks | selector.marks))
    return results


def _unrolled(operation: Operation, rule: Rule) -> list[Value] | None:
    body = operation.params["jaxpr"]
    length = operation.params["length"]
    if not 0 < length <= LONGEST_UNROLLED:
        return None
    # What is scanned has one axis more outside the body than inside.
    same = lambda xs, avals: sum(jnp.ndim(x) == a.ndim for x, a in zip(xs, avals, strict=True))
    carried = same(operation.evaluate(), body.out_avals)
    whole = same(operation.arrays, body.in_avals)
    fixed = operation.args[: whole - carried]
    carry = operation.args[whole - carried : whole]
    order = slice(None, None, -1 if operation.params["reverse"] else 1)
    rows = []
    for i in range(length)[order]:
        entries = [x._replace(array=x.array[i]) for x in operation.args[whole:]]
        results = rewritten(body, [*fixed, *carry, *entries], rule)
        carry = results[:carried]
        rows.append(results[carried:])
    columns = zip(*rows[order], strict=True)
    return carry + [_joined(jnp.stack([x.array for x in column]), column) for column in columns]


def _joined(array: Array, parts: tuple[Value, ...]) -> Value:
    return Value(array, max(x.moves for x in parts), reduce(or_, (x.marks for x in parts)))
