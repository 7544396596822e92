"""Experiment 1 in Numba and in plain JAX, as oracles for the NumPy loop of Algorithm 1.

A step takes milliseconds, so that loop's own cost does not show.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.numpy_baseline import Field, Oracle


def threaded_numba(matrix: np.ndarray) -> Oracle:
    """Draws once per step, with the coordinates shared among threads by `prange`."""
    import numba

    n, kernel = len(matrix), numba.njit(parallel=True, fastmath=True)

    @kernel
    def draw(size: int) -> Any:
        d, a = np.empty((n, size), np.float32), np.empty((n, size), np.float32)
        y, q = np.empty(n), np.empty(n)
        for i in numba.prange(n):
            sum_y = sum_q = 0.0
            for j in range(size):
                d[i, j], a[i, j] = np.random.random(), np.random.random()
                sum_y += np.random.random()
                sum_q += np.random.random()
            y[i], q[i] = 2 * sum_y / size, 4 * sum_q / size - 2
        return d, a, y, q

    @kernel
    def average(d: np.ndarray, a: np.ndarray, x: np.ndarray) -> np.ndarray:
        means = np.empty(n)
        for i in numba.prange(n):
            total = 0.0
            for j in range(d.shape[1]):
                total += d[i, j] * math.atan(a[i, j] * x[i])
            means[i] = total / d.shape[1]
        return means

    def oracle(_: np.random.Generator, size: int) -> Field:
        d, a, y, q = draw(size)
        return lambda x: (average(d, a, x) + matrix @ x + y * x + q).astype(np.float32)

    return oracle


def plain_jax(problem: Any) -> Oracle:
    """`jax.random.uniform` for the whole batch, then the mean of a `vmap`, both under `jit`."""

    @jax.jit(static_argnums=1)
    def draw(seed: int, size: int) -> dict[str, jax.Array]:
        keys = jax.random.split(jax.random.key(seed), len(problem.noise))
        return {
            name: jax.random.uniform(key, (size, len(law.low)), minval=law.low, maxval=law.high)
            for key, (name, law) in zip(keys, problem.noise.items(), strict=True)
        }

    @jax.jit
    def average(x: jax.Array, batch: dict[str, jax.Array]) -> jax.Array:
        return jnp.mean(jax.vmap(problem.operator, (None, 0))(x, batch), axis=0)

    def oracle(rng: np.random.Generator, size: int) -> Field:
        batch = draw(int(rng.integers(2**31)), size)
        return lambda x: np.asarray(average(x, batch))

    return oracle
