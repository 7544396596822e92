import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvi._numerics.loops import while_alone


def collatz(start, factor, seen=None):
    def turn(carry):
        n, steps = carry
        if seen is not None:
            jax.debug.callback(seen.append, n)
        return jnp.where(n % 2 == 0, n // 2, factor * n + 1), steps + 1

    return while_alone(lambda carry: carry[0] > 1, turn, (start, 0))[1]


def by_hand(n, factor):
    return 0 if n <= 1 else 1 + by_hand(n // 2 if n % 2 == 0 else factor * n + 1, factor)


def test_alone_it_is_a_while_loop():
    assert collatz(jnp.int32(27), 3) == 111
    assert jax.jit(collatz)(1, 3) == 0


@pytest.mark.parametrize("size", [3, 9, 101])
def test_each_member_gets_its_own_result(size):
    starts = np.arange(size, dtype=np.int32)
    factors = np.where(starts % 3 == 0, 1, 3).astype(np.int32)
    wanted = list(map(by_hand, starts.tolist(), factors.tolist()))
    assert jax.jit(jax.vmap(collatz))(starts, factors).tolist() == wanted
    from_one_start = jax.vmap(collatz, (None, 0))(jnp.int32(7), factors)
    assert from_one_start.tolist() == [by_hand(7, factor) for factor in factors.tolist()]


def test_batches_may_nest():
    starts = np.arange(120, dtype=np.int32).reshape(10, 12)
    found = jax.vmap(jax.vmap(collatz, (0, None)), (1, None))(starts, 3)
    np.testing.assert_array_equal(found.T, np.vectorize(by_hand)(starts, 3))


@pytest.mark.usefixtures("cpu")
def test_one_slow_member_does_not_keep_the_whole_batch_working():
    starts, seen = np.int32([27] + [2] * 63), []
    jax.block_until_ready(jax.vmap(lambda n: collatz(n, 3, seen))(starts))
    jax.effects_barrier()
    assert len(seen) == 63 + 111
