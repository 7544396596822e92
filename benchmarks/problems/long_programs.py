"""Problems that are small to solve, but whose traced programs are long or have kinks."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi import Problem, Solution, models, noise, sets, solve


def leaves(count: int) -> Solution:
    problem = Problem(lambda x: jax.tree.map(lambda v: v + v**3 / 10 - 2, x), None, sets.Orthant())
    return solve(problem, {f"v{i}": np.ones(3) for i in range(count)})


def players(count: int) -> Solution:
    def cost(i: int) -> Any:
        return lambda q: q[i] * (1 + i / count + q[i] / 2 - 20 + sum(q) / count)

    return solve(models.nash_game([cost(i) for i in range(count)], sets.Orthant()), [1.0] * count)


def simplices(count: int) -> Solution:
    targets = np.random.default_rng(0).normal(size=(count, 3)).astype(np.float32)
    problem = Problem(
        lambda x: [v + v**3 / 10 - target for v, target in zip(x, targets, strict=True)],
        feasible=sets.Product([sets.Simplex() for _ in targets]),
    )
    return solve(problem, [np.ones(3)] * count)


def drawdown(days: int) -> Solution:
    returns = np.random.default_rng(0).normal(0.003, 0.02, (days, 3)).astype(np.float32)

    def worst_fall(weights: jax.Array) -> jax.Array:
        wealth = jnp.cumsum(returns @ weights)
        return (jax.lax.cummax(wealth) - wealth).max()

    return solve(models.minimisation(worst_fall, sets.Simplex()), np.ones(3) / 3)


def leader(followers: int) -> Solution:
    def loss(x: jax.Array) -> jax.Array:
        market = Problem(lambda y: 2 * y + y.sum() + x - 10 + y**3 / 10, None, sets.Orthant())
        return x - x * (12 - x - solve(market, jnp.zeros(followers)).x.sum())

    return solve(models.minimisation(loss, sets.Orthant()), 1.0)


def plants(loads: int) -> Solution:
    to_build, to_run = np.float32([30, 8]), np.float32([10, 50, 200])

    def total(built: jax.Array, load: jax.Array) -> jax.Array:
        most = jnp.append(built, jnp.inf)
        meets = sets.Polyhedron(Aeq=np.ones((1, 3)), beq=load[None], lower=0.0, upper=most)
        run = solve(Problem(lambda y: to_run + 0 * y, None, meets), jnp.zeros(3)).x
        return to_build @ built + to_run @ run

    table = noise.Empirical(np.float32([40, 60, 90, 120])[:loads])
    return solve(models.minimisation(total, sets.Orthant(), noise=table), np.full(2, 10.0))


def farmer(harvests: int) -> Solution:
    """Birge and Louveaux's. After the harvest he buys wheat and corn, and sells all three crops."""
    planting, trade = np.float32([150, 230, 260]), np.float32([238, 210, -170, -150, -36, -10])
    uses = np.float32([[-1, 0, 1, 0, 0, 0], [0, -1, 0, 1, 0, 0], [0, 0, 0, 0, 1, 1]])
    most = np.float32([np.inf] * 4 + [6000, np.inf])

    def total(acres: jax.Array, yields: jax.Array) -> jax.Array:
        spare = acres * yields - np.float32([200, 240, 0])
        deals = Problem(
            lambda y: trade + 0 * y, None, sets.Polyhedron(uses, spare, None, None, 0, most)
        )
        return planting @ acres + trade @ solve(deals, jnp.zeros(6)).x

    table = noise.Empirical(np.outer(np.linspace(0.8, 1.2, harvests), [2.5, 3, 20]))
    land = sets.Polyhedron([[1, 1, 1]], [500], lower=0)
    return solve(models.minimisation(total, land, noise=table), np.full(3, 100.0))


def cpu_seconds(case: str, count: int) -> float:
    began = time.process_time()
    solution = globals()[case](count)
    if not solution.converged:
        raise ArithmeticError(solution.message)
    return time.process_time() - began
