"""Programs that reach each of our callbacks in the ways that can leave it waiting for JAX.

`python -m tests.callbacks CORES NAME ...` runs them on that many cores.
"""

import os
import sys

if __name__ == "__main__":  # XLA counts its cores as it starts
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi import Problem, methods, noise, sets, solve
from jaxsvi.models import traffic

ROADS = traffic.Network([1, 1], [2, 2], [10, 20], 100, {(1, 2): 400}, b=1, power=1)
CALLS = 40  # XLA lets 32 be under way on a device
LONG = 2**16  # JAX copies an array of over 100 kB on another thread


@jax.jit
def late(value):
    """The value, some milliseconds after the call has returned."""
    busy = jnp.full((400, 400), value / 800)
    return value + jnp.floor((busy @ busy @ busy).max())


def queued(function, calls=CALLS):
    """The last result of many calls, each made before its argument is ready."""
    function = jax.jit(function)
    jax.block_until_ready(function(late(1.0)))
    return np.asarray(jax.block_until_ready([function(late(1.0)) for _ in range(calls)])[-1])


def tolls():
    city = traffic.city(4)
    flow = queued(lambda t: traffic.equilibrium(city, toll=t).flow)
    np.testing.assert_allclose(flow, traffic.assign(city.replace(toll=1), gap=1e-10).flow, 1e-6)


def sharded_tolls():
    mesh = jax.make_mesh((jax.device_count(),), ("links",))
    tolls = jax.device_put(np.float32([1, 2]), jax.NamedSharding(mesh, jax.P("links")))
    with jax.set_mesh(mesh):
        flow = jax.jit(lambda t: traffic.equilibrium(ROADS, toll=t).flow)(tolls)
    np.testing.assert_allclose(flow, [910 / 3, 290 / 3], 1e-6)


def slopes_of_tolls():
    days = {"demand": noise.Uniform(jnp.float32(0.5), jnp.float32(1.5))}  # arrays of JAX's own
    first = jax.grad(lambda t: traffic.equilibrium(ROADS, toll=jnp.r_[t, 0], noise=days).flow[0])
    np.testing.assert_allclose(queued(first), -10 / 3, 1e-5)


def weights():
    def mean(weight):
        table = noise.Empirical(np.arange(LONG, dtype=np.float32) % 2, jnp.full(LONG, weight))
        return table.sample(jax.random.key(0), (4096,)).mean()

    np.testing.assert_allclose(queued(mean), 0.5, atol=0.05)


def shapes():
    def mean(shape):
        return noise.Gamma(jnp.full(2**15, shape), 1.0).sample(jax.random.key(0)).mean()

    np.testing.assert_allclose(queued(mean, 2), 1, atol=0.05)


def sparse_system():
    def first(level):
        problem = Problem(lambda x: 3 * x - jnp.roll(x, 1) - 2 * level, None, sets.Orthant())
        return solve(problem, jnp.zeros(2**15), method=methods.InteriorPoint()).x[0]

    np.testing.assert_allclose(queued(first, 2), 1, 1e-5)


if __name__ == "__main__":
    for name in sys.argv[2:]:
        globals()[name]()
