"""Runs whose checkpoints of format version 1, cut short, are in the fixtures. Each gives its x."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxsvi import Problem, compare, methods, models, noise, sets, solve

KEY = jax.random.key(0)
TARGET = np.float32([3, 2, -1])


def sparse_rows(folder):
    rows = sets.Polyhedron(A=sparse.csr_array(np.float32([[1, 1, 0]])), b=[2], lower=0)
    problem = Problem(lambda x: x**3 + x - TARGET**3 - TARGET, None, rows)
    return solve(problem, np.zeros(3), history=True, checkpoint=folder).x


def first_order(folder):
    problem = Problem(lambda x, z: x - z, noise.Normal(TARGET, 1.0), sets.Simplex(2.0))
    method = methods.Extragradient(0.3, batch=2**16)
    return solve(problem, np.ones(3), key=KEY, method=method, tol=0.01, checkpoint=folder).x


def logarithmic_cost(folder):
    problem = models.minimisation(lambda x: jnp.sum(3 * x - jnp.log(x)), sets.Box(0.01, 9.0))
    return solve(problem, np.ones(2), history=True, checkpoint=folder).x


def shared_limit(folder):
    costs = [lambda x: (x[0] - 1) ** 4, lambda x: (x[1] - 2) ** 4]
    game = models.nash_game(costs, sets.Orthant(), shared=lambda x: x[0] + x[1] - 2)
    return solve(game, np.zeros(2), history=True, checkpoint=folder).x


def newton_compared(folder):
    problem = Problem(lambda x, z: x**3 - z, noise.Normal([8.0, -1.0], 1.0), sets.Box(0.0, 3.0))
    rivals = {"only": methods.Newton()}
    options = {"key": KEY, "paths": 2, "steps": 50, "checkpoint": folder}
    return compare(problem, [1.0, 1.0], rivals, **options)["only"].x


def two_samplers(folder):
    """Only the first needs threefry keys."""
    draws = (lambda key: jax.random.poisson(key, 3.0).astype(np.float32), jax.random.normal)
    problem = Problem(lambda x, z: x**3 + x - z[0] - z[1] ** 2, draws)
    return solve(problem, 0.0, key=KEY, max_samples=2**16, checkpoint=folder).x


ROWS = np.arange(5000, dtype=np.float32)
TABLE = Problem(lambda x, z: jnp.tanh(x - 1 - z), noise.Empirical(ROWS % 11 - 5, 1 + ROWS % 7))


def weighted_table(folder):
    return solve(TABLE, 0.0, key=KEY, checkpoint=folder).x


def weighted_table_compared(folder):
    rivals = {"only": methods.Extragradient(2.0, batch=2**14)}
    return compare(TABLE, 0.0, rivals, key=KEY, paths=1, steps=100, checkpoint=folder)["only"].x


RUNS = [sparse_rows, first_order, logarithmic_cost, shared_limit, newton_compared]
# These go on with other draws than an unbroken run has, so they agree only to sampling error.
SAMPLED_RUNS = [two_samplers, weighted_table, weighted_table_compared]
