"""Seeded random programs with nested loops and branches, against XLA."""

import ctypes
import mmap
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from impulsive._compile.kernel import Kernel
from tests.compile.beside_xla import compare, instance_of

# The state is a whole number, a real and two arrays. Each step is exact, so results must be equal.
STEPS = [
    lambda n, x, a, b: ((5 * n + 3) % 17 - 4, x, a, b),
    lambda n, x, a, b: (n, jnp.floor(x * 3 + a[n]) % 64, a, b),
    lambda n, x, a, b: (n, x, a.at[n].set(x), b),
    lambda n, x, a, b: (n, x, a, b.at[7 * n].add(a.max() % 8)),
    lambda n, x, a, b: (n + b.argmax() % 5, x, a[::-1], jnp.roll(b, 1)),
    lambda n, x, a, b: (n, b.sum() % 32, lax.dynamic_slice(b, (n,), a.shape), b),
    lambda n, x, a, b: (n, x, b[:3], lax.dynamic_update_slice(b, a, (n,))),
    lambda n, x, a, b: (n, x, jnp.where(a > x, a - 1, b[-3:]), jnp.minimum(b, b[::-1] + n)),
    lambda n, x, a, b: (jnp.int64(2), jnp.float64(5), a, b),
]


def take(step, *state):
    if not jax.config.jax_disable_jit:
        return step(*state)
    with jax.disable_jit(False):
        return jax.jit(step)(*state)


def random_program(random, depth):
    parts = [random_part(random, depth) for _ in range(random.integers(2, 4))]

    def run(*state):
        for part in parts:
            state = part(*state)
        return state

    return run


def random_part(random, depth):
    kind = random.integers(5) if depth else 0
    if kind == 0:
        return partial(take, STEPS[random.integers(len(STEPS))])
    first, second = (random_program(random, depth - 1) for _ in range(2))

    def repeated(*state):
        going = lambda s: (s[0] < 5) & (s[0] <= s[1][2][0] % 4 + s[1][0] % 3)
        return lax.while_loop(going, lambda s: (s[0] + 1, first(*s[1])), (0, state))[1]

    def scanned(*state):
        step = lambda s, row: (first(s[0], s[1] + row, *s[2:]), s[1])
        (n, x, _, b), a = lax.scan(step, state, state[2], reverse=depth == 1)
        return n, x, a, b

    branched = lambda *s: lax.cond(s[1] % 3 > s[0] % 2, first, second, *s)
    switched = lambda *s: lax.switch(s[0] % 5 - 1, [first, lambda *s: s, second], *s)
    return [repeated, scanned, branched, switched][kind - 1]


def one_by_one(program):
    """XLA, a step at a time. Given them whole, JAX 0.10 gets half of them wrong."""

    def run(*state):
        with jax.disable_jit():
            return program(*map(jnp.asarray, state))

    return run


def random_states(random, count):
    draw = lambda *shape: random.integers(-9, 30, (count, *shape))
    return draw(), draw() + 0.0, draw(3) + 0.0, draw(70) + 0.0


@pytest.mark.parametrize(
    "seed", [0, 1, 2, 3, *(pytest.param(i, marks=pytest.mark.slow) for i in range(4, 8))]
)
def test_random_programs(seed):
    random = np.random.default_rng(seed)
    program, states = random_program(random, 3), random_states(random, 9)
    widths = 1, [2, 4, 8][seed % 3]
    compare(program, *states, widths=widths, atol=1e-300, reference=one_by_one(program))
    first = [state[0] for state in states]
    found = jax.jit(Kernel(program))(*first)
    jax.tree.map(np.testing.assert_array_equal, found, one_by_one(program)(*first))


def test_one_kernel_under_jit_nested_batches_and_threads():
    random = np.random.default_rng(1)
    program, (n, x, a, b) = random_program(random, 2), random_states(random, 40)
    kernel = Kernel(program)
    grid = jax.jit(jax.vmap(jax.vmap(kernel, (0, None, 0, None)), (None, 0, None, 0)))
    expected = [one_by_one(program)(n[i], x[-i], a[i], b[-i]) for i in range(40)]

    def check(i):
        batched = [table[-i, i] for table in grid(n, x, a, b)]
        for found in kernel(n[i], x[-i], a[i], b[-i]), tuple(batched):
            jax.tree.map(np.testing.assert_array_equal, found, expected[i])

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(check, range(40)))


def fenced(values, at_end):
    """A copy that borders on a page which it is fatal to touch."""
    page = mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, 3 * page), np.uint8)
    for start in 0, 2 * page:
        address = ctypes.c_void_p(memory.ctypes.data + start)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    start = 2 * page - values.nbytes if at_end else page
    copy = memory[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
    copy[...] = values
    return copy


@pytest.mark.skipif(os.name != "posix", reason="it fences memory with mprotect")
@pytest.mark.parametrize("lanes", [1, 8])
@pytest.mark.parametrize("at_end", [False, True])
def test_nothing_is_touched_outside_the_buffers(lanes, at_end):
    def reach(x, i):
        risky = x.at[i].get(mode="promise_in_bounds") * 0
        return x.at[i].add(1 + risky, mode="drop") + lax.dynamic_slice(x, (i,), (2,)).sum()

    x, i = np.arange(350.0).reshape(5, 70), np.array([-71, 70, 2**62, -(2**63), 69])
    instance = instance_of(reach, x[0], i[0])
    buffers = [fenced(array, at_end) for array in (x, i, 0 * x)]
    instance.code(lanes).run(tuple(buffers), 5)  # which does not fill the last vector
    np.testing.assert_array_equal(buffers[-1], list(map(jax.jit(reach), x, i)))
    with pytest.raises(ValueError, match="does not fit"):
        instance.code(lanes).run((x, i, np.empty(349)), 5)
