"""One function as generated code, scalar and in lanes, quick and optimised, beside XLA."""

from unittest import mock

import jax
import numpy as np

from impulsive._compile.expansions.rules import lowered
from impulsive._compile.instance import Given, type_of
from impulsive._compile.program import program_of
from impulsive._compile.running import optimiser

WIDTHS = 1, 2, 4, 8, 16  # LLVM splits a vector that is wider than the processor's


def instance_of(function, *example):
    shapes = [jax.ShapeDtypeStruct(*type_of(np.asarray(x))) for x in example]
    jaxpr = lowered(lambda *args: jax.tree.leaves(function(*args)), *shapes)
    return Given(jaxpr, program_of(jaxpr))


def assert_same_bits(found, expected):
    """But for those of a NaN, which IEEE 754 leaves open."""
    bits = lambda x: np.where(x == x, x, np.zeros_like(x) + 1).tobytes() + (x == x).tobytes()
    assert [bits(np.asarray(x)) for x in found] == [bits(np.asarray(x)) for x in expected]


def compare(function, *members, widths=(1, 4), ulps=0, atol=0, reference=None, optimised=True):
    """Each argument has the members on its first axis. Returns the operations that were run."""
    count, instance = len(members[0]), instance_of(function, *(x[0] for x in members))
    assert instance.fallback is None
    rows = [(reference or instance.xla.one)(*(x[i] for x in members)) for i in range(count)]
    expected = [np.array(column) for column in zip(*rows, strict=True)]
    for lanes in widths:
        found = instance.run(members, count, (True,) * len(members), lanes)
        assert instance.fallback is None
        for _ in range(2 if optimised and lanes in (1, 4) else 0):
            with mock.patch.object(optimiser, "_from_a_process", return_value=()):  # it is quicker
                instance.code(lanes).optimise()
            assert_same_bits(instance.run(members, count, (True,) * len(members), lanes), found)
        for number, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
            where = f"result {number}, {lanes} lanes"
            assert type_of(ours) == type_of(theirs), where
            rtol = ulps * np.finfo(ours.dtype).eps if ours.dtype.kind == "f" else 0
            if rtol or (atol and ours.dtype.kind == "f"):
                np.testing.assert_allclose(ours, theirs, rtol, atol, err_msg=where)
            else:
                np.testing.assert_array_equal(ours, theirs, where)
            if ours.dtype.kind == "f" and not atol:
                assert (np.signbit(ours) == np.signbit(theirs))[theirs == 0].all(), where
    return {op.name for op in instance.program.walk()}
