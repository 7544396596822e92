"""python -m benchmarks.gpu: check an accelerator's answers against the CPU's, and time both.

Each job is a batch of solves with its gradient, in float32, where a GPU may round its products.
The exit status is 1 if the two devices disagree, and 2 if JAX has no accelerator.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvi
from benchmarks.harness import children
from benchmarks.harness.page import figure, grid, times
from benchmarks.harness.timing import timed
from benchmarks.peers.layers import with_jaxsvi
from benchmarks.problems import layers

_AGREEMENT = 1e-4  # of the largest entry. Products that keep 10 bits differ by 1e-3 or more
_FAMILIES = {
    "256 easy equilibria of 200": layers.easy(200, 256),
    "256 monotone networks of 1,000": layers.network(1000, 256),
    "256 quadratic programs of 60": layers.quadratic(60, 30, 256),
    "256 smoothed shortest paths of 40": layers.shortest_paths(5, 256),
}


def _noisy(means: jax.Array) -> jax.Array:
    def one(mean: jax.Array) -> jax.Array:
        problem = jaxsvi.Problem(lambda x, xi: jnp.tanh(x - xi), jaxsvi.noise.LogNormal(mean, 0.5))
        return jaxsvi.solve(problem, jnp.zeros_like(mean), key=jax.random.key(0), samples=4096).x

    return jax.vmap(one)(means)


def measured() -> dict[str, tuple[float, list[list]]]:
    """For each job on the default device: its seconds, its answers and their gradient."""
    jobs = {name: (with_jaxsvi(f, None), f.thetas) for name, f in _FAMILIES.items()}
    jobs["256 averages of 4,096 draws"] = _noisy, np.linspace(-1, 1, 1024).reshape(256, 4)
    found = {}
    for name, (layer, inputs) in jobs.items():

        def both(inputs: jax.Array, layer: Any = layer) -> list[jax.Array]:
            x, pull_back = jax.vjp(layer, inputs)
            return [x, *pull_back(jnp.cos(jnp.arange(x.size, dtype=x.dtype)).reshape(x.shape))]

        call = jax.tree_util.Partial(jax.jit(both), jnp.asarray(inputs, np.float32))
        timing = timed(call)
        found[name] = timing.run, [v.tolist() for v in timing.value]
    return found


def measured_on_cpu() -> dict[str, tuple[float, list[list]]]:
    """For a fresh process."""
    jax.config.update("jax_platforms", "cpu")
    return measured()


def main() -> int:
    if jax.default_backend() == "cpu":
        print("JAX has no accelerator here. Install its build for yours, such as 'jax[cuda13]'.")
        return 2
    on_cpu, _ = children.call("benchmarks.gpu:measured_on_cpu")
    rows, agree = [], True
    for name, (seconds, found) in measured().items():
        cpu_seconds, expected = on_cpu[name]
        errors = [abs(a - b).max() / abs(b).max() for a, b in np.stack([found, expected], 1)]
        agree &= all(error <= _AGREEMENT for error in errors)
        cells = [figure(1e3 * cpu_seconds), figure(1e3 * seconds), times(cpu_seconds / seconds)]
        rows.append([name, *cells, *(f"{error:.0e}" for error in errors)])
    device = jax.devices()[0].device_kind
    header = ["job", "CPU (ms)", f"{device} (ms)", "speed-up", "x differs by", "gradient by"]
    print(grid(header, rows), "The answers agree." if agree else "THE ANSWERS DIFFER.", sep="\n\n")
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
