"""Runs whose checkpoints of format version 3, cut short well after the start, are in the fixtures.

Release d86b5e3 saved them, in `checkpoints-v3-part-way/jax-<version>/<run>`. They must stay as
they are, or the checkpoints would be another run's.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi import Problem, compare, methods, models, noise, sets, solve, study

KEY = jax.random.key(0)
DEMANDS = noise.Empirical(np.float32([20, 35, 50, 65, 80]))


def _solved(problem, x0, folder, **options):
    return solve(problem, np.float32(x0), key=KEY, history=True, checkpoint=folder, **options)


def _newsvendor(demand):
    return models.minimisation(
        lambda x, d: 3 * x - 8 * jnp.minimum(x, d), sets.Orthant(), noise=demand
    )


def _count(key):
    return jax.random.poisson(key, 8.0).astype(np.float32)


def smooth(folder):
    problem = Problem(lambda x: x**5 - np.float32([32, 1]), None, sets.Orthant())
    return _solved(problem, [90, 60], folder, method=methods.Newton())


def noisy(folder):
    problem = Problem(lambda x, z: x**3 - z**2, noise.Normal(2.0, 2.0), sets.Orthant())
    return _solved(problem, 50, folder)


def sampler(folder):
    problem = Problem(lambda x, z: x**3 - z, _count)
    return _solved(problem, 50, folder, max_samples=2**18)


def polyhedron(folder):
    rows = sets.Polyhedron(A=[[1.0, 1.0]], b=[4.0], lower=-100.0)
    return _solved(Problem(lambda x: (x - 4) ** 5 + x, None, rows), [-90, -40], folder)


def kinks_with_density(folder):
    return _solved(_newsvendor(noise.Uniform(20.0, 80.0)), 5, folder)


def kinks_over_table(folder):
    return _solved(_newsvendor(DEMANDS), 5, folder)


def table(folder):
    coupling = np.float32([[1, 30], [-30, 1]])  # or a sweep of projected steps would solve it
    problem = Problem(lambda x, d: coupling @ ((x - 1) ** 3 + x * d / 25 - 5), DEMANDS)
    return _solved(problem, [90, 60], folder)


def first_order(folder):
    problem = Problem(lambda x, z: x - z, noise.Normal([3.0, -1.0], 1.0), sets.Orthant())
    return _solved(problem, [50, 50], folder, method=methods.Extragradient(0.05, 2**12), tol=0.02)


CUBIC = Problem(
    lambda x, z: x**3 - z, noise.Normal([8.0, -1.0], 1.0), sets.Box(0.0, 9.0), start=[9.0, 9.0]
)


def comparison(folder):
    rivals = {"automatic": methods.Automatic(), "slow": methods.Extragradient(0.003, 16)}
    return compare(CUBIC, None, rivals, key=KEY, paths=2, steps=12, checkpoint=folder)


def tuned_study(folder):
    """Its two rounds of tuning are finished, and the run that it reports is not."""
    options = {"key": KEY, "paths": 2, "steps": 12, "tune": {"step_size": [0.001, 0.003]}}
    return study({"cubic": CUBIC}, {"popov": methods.Popov(0.1, 16)}, checkpoint=folder, **options)
