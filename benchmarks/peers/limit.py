"""The least work in a step of experiment 1: its random words, once, and two evaluations.

Each is timed alone, in a bare loop on data in the cache, with the library's generator, arctan and
compiler options. Words are not turned into floats, which errs towards a harder limit.
A third loop goes from words to sum in one kernel, as the library does, to show what that costs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness.runs import MESH, on_each_core
from benchmarks.harness.timing import timed
from jaxsvi._numerics.approximations import fast_arctan
from jaxsvi.noise import Uniform
from jaxsvi.oracle.words import QUARTERS, fresh_words, quarters

_ROWS = 20
_LANES = (64, 256, 1024)  # the best width counts


def _seconds(loop: Callable[[jax.Array], jax.Array], inputs: np.ndarray) -> float:
    """The time in which every device runs the loop on its own copy of the inputs."""
    return timed(on_each_core(loop, jnp.stack([inputs] * MESH.size))).run


def _words(lanes: int, turns: int) -> float:
    def loop(seed: jax.Array) -> jax.Array:
        def body(i: jax.Array, mixed: jax.Array) -> jax.Array:
            left, right = fresh_words(seed, i, mixed.shape, "every", np.float32, (0, _ROWS))
            return mixed + (left ^ right)

        return jax.lax.fori_loop(0, turns, body, jnp.zeros((_ROWS, lanes), np.uint32))

    return _seconds(loop, np.array([1, 2], np.uint32))


def _arithmetic(lanes: int, turns: int) -> float:
    def loop(draws: jax.Array) -> jax.Array:
        def body(i: jax.Array, total: jax.Array) -> jax.Array:
            x = 1 + i.astype(np.float32) / turns  # new on each turn, so that nothing is hoisted
            return total + sum(d * fast_arctan(a * x) for d, a in draws)

        return jax.lax.fori_loop(0, turns, body, jnp.zeros((_ROWS, lanes), np.float32))

    draws = np.random.default_rng(0).random((QUARTERS, 2, _ROWS, lanes), np.float32)
    return _seconds(loop, draws)


def _in_one_kernel(lanes: int, turns: int) -> float:
    unit = Uniform(np.zeros(_ROWS), np.ones(_ROWS))

    def draws(seed: jax.Array, i: jax.Array) -> list[jax.Array]:
        words = fresh_words(seed, i, (_ROWS, lanes), "every", np.float32, (0, _ROWS))
        return [unit._draws(word, np.float32) for word in quarters(words, "every")]

    def loop(seeds: jax.Array) -> jax.Array:
        def body(i: jax.Array, total: jax.Array) -> jax.Array:
            x = 1 + i.astype(np.float32) / turns
            pairs = zip(draws(seeds[0], i), draws(seeds[1], i), strict=True)
            return total + sum(d * fast_arctan(a * x) for d, a in pairs)

        return jax.lax.fori_loop(0, turns, body, jnp.zeros((_ROWS, lanes), np.float32))

    return _seconds(loop, np.array([[1, 2], [3, 4]], np.uint32))


def unit_costs(quick: bool) -> tuple[float, float, float]:
    """Seconds for one uniform's bits, for one d·arctan(ax), and for that from its bits on.

    All devices are at work.
    """

    def best(kernel: Callable[..., float]) -> Any:
        numbers = 2**16 if quick else 2**27
        turns = {w: numbers // (QUARTERS * _ROWS * w) for w in _LANES[: 1 if quick else None]}
        return min(
            kernel(w, count) / (count * QUARTERS * _ROWS * w * MESH.size)
            for w, count in turns.items()
        )

    return best(_words), best(_arithmetic), best(_in_one_kernel)
