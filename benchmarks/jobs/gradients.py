"""The cost of differentiating `solve`."""

from argparse import Namespace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvi
from benchmarks.harness.page import figure, table, times
from benchmarks.harness.timing import timed

jax.config.update("jax_enable_x64", True)


def _loss(theta: jax.Array, noisy: bool = False, **options: Any) -> jax.Array:
    """A loss on the solution of a problem that is neither linear nor symmetric."""

    def operator(x: jax.Array, xi: Any = 0.0) -> jax.Array:
        return x + jnp.tanh(x + xi) + jnp.roll(x, 1) - jnp.roll(x, -1) - theta

    law = jaxsvi.noise.Normal(np.zeros(len(theta)), 1.0) if noisy else None
    problem = jaxsvi.Problem(operator, law, jaxsvi.sets.Box(0.0, 1.0))
    key = jax.random.key(0) if noisy else None
    return jnp.sum(jaxsvi.solve(problem, jnp.zeros_like(theta), key=key, **options).x ** 2)


def _theta(size: int) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).normal(1, 1, size))


def gradient_cost(options: Namespace) -> str:
    sizes = (200,) if options.quick else (10, 100, 1000, 100_000)
    rows = []
    for size, noisy in [*((size, False) for size in sizes), (10, True)]:
        loss, theta = partial(_loss, noisy=noisy), _theta(size)
        alone, both = (timed(partial(jax.jit(f), theta)) for f in (loss, jax.value_and_grad(loss)))
        if not np.isfinite(both.value[1]).all():
            raise ArithmeticError(f"the gradient with {size} variables is not finite")
        cells = map(figure, (1e3 * alone.run, alone.compile, 1e3 * both.run, both.compile))
        rows.append([f"{size:,}{', noisy' * noisy}", *cells, times(both.run / alone.run)])
    header = ["variables", "solve (ms)", "compiling (s)", "value and gradient (ms)"]
    return table(
        "The cost of a gradient",
        [*header, "compiling (s)", "ratio"],
        rows,
        "The default `solve` under `jit`, in float64, on a nonlinear, non-symmetric problem on a "
        "box. The gradient has an entry for each variable. The noise enters through tanh(x + ξ).",
    )


def gradient_memory(options: Namespace) -> str:
    theta, rows = _theta(1000), []
    for steps in (100,) if options.quick else (100, 10_000):
        loss = partial(_loss, method=jaxsvi.methods.Extragradient(), tol=0, max_steps=steps)
        program = jax.jit(jax.value_and_grad(loss)).lower(theta).compile()
        rows.append([f"{steps:,}", f"{program.memory_analysis().temp_size_in_bytes:,}"])
    return table(
        "Memory and the number of steps",
        ["steps", "working memory (bytes)"],
        rows,
        "Value and gradient of that problem with 1,000 variables, by `Extragradient` with `tol=0`, "
        "from the compiled program's `memory_analysis`.",
    )


PARTS = (gradient_cost, gradient_memory)
