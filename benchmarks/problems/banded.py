"""A smoothing problem of any size, whose operator and constraints are banded."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxsvi
from benchmarks.harness.timing import timed


def solved(size: int) -> dict[str, Any]:
    """Fit a noisy wave with a curve whose steps are bounded, in float64."""
    jax.config.update("jax_enable_x64", True)
    wave = np.sin(np.arange(size) / 10) + np.random.default_rng(0).normal(0, 0.3, size)
    steps = scipy.sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size))
    rows = scipy.sparse.vstack([steps, -steps])
    problem = jaxsvi.Problem(
        lambda x: x - wave - jnp.diff(jnp.pad(x, 1, mode="edge"), 2),
        feasible=jaxsvi.sets.Polyhedron(A=rows, b=np.full(rows.shape[0], 0.1), lower=-0.9),
    )
    run, compiling, found = timed(lambda: jaxsvi.solve(problem, np.zeros(size)))
    if not found.converged:
        raise ArithmeticError(found.message)
    return {"nonzeros": rows.nnz + 3 * size - 2, "run": run, "compile": compiling}
