import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvi._numerics.loops import STRAGGLERS, iterate_members


def collatz(start, factor, seen=None, alone=1.0):
    def turn(carry):
        n, steps = carry
        if seen is not None:
            jax.debug.callback(seen.append, n)
        return jnp.where(n % 2 == 0, n // 2, factor * n + 1), steps + 1

    return iterate_members(lambda carry: carry[0] > 1, turn, (start, 0), alone)[1]


def by_hand(n, factor):
    return 0 if n <= 1 else 1 + by_hand(n // 2 if n % 2 == 0 else factor * n + 1, factor)


def test_alone_it_is_a_while_loop():
    assert collatz(jnp.int32(27), 3) == 111
    assert jax.jit(collatz)(1, 3) == 0


every_share = pytest.mark.parametrize("alone", [0, STRAGGLERS, 1])


@every_share
@pytest.mark.parametrize("size", [3, 9, 101])
def test_each_member_gets_its_own_result(size, alone):
    steps = functools.partial(collatz, alone=alone)
    starts = np.arange(size, dtype=np.int32)
    factors = np.where(starts % 3 == 0, 1, 3).astype(np.int32)
    wanted = list(map(by_hand, starts.tolist(), factors.tolist()))
    assert jax.jit(jax.vmap(steps))(starts, factors).tolist() == wanted
    from_one_start = jax.vmap(steps, (None, 0))(jnp.int32(7), factors)
    assert from_one_start.tolist() == [by_hand(7, factor) for factor in factors.tolist()]


@every_share
def test_batches_may_nest(alone):
    steps = functools.partial(collatz, alone=alone)
    starts = np.arange(120, dtype=np.int32).reshape(10, 12)
    found = jax.vmap(jax.vmap(steps, (0, None)), (1, None))(starts, 3)
    np.testing.assert_array_equal(found.T, np.vectorize(by_hand)(starts, 3))


@pytest.mark.usefixtures("cpu")
@pytest.mark.parametrize("alone", [STRAGGLERS, 1])
def test_one_slow_member_does_not_keep_the_whole_batch_working(alone):
    starts, seen = np.int32([27] + [2] * 63), []
    jax.block_until_ready(jax.vmap(lambda n: collatz(n, 3, seen, alone))(starts))
    jax.effects_barrier()
    assert len(seen) == 63 + 111
