"""Noisy problems whose solutions have closed forms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

from jaxsvi import Problem, models, noise, sets

TAIL = 0.05


class Case(NamedTuple):
    name: str
    problem: Problem
    solution: np.ndarray  # of the leading coordinates


def smooth(dimensions: int) -> Case:
    """Each row mixes all the noise. The operator is odd about x = 1, which is thus the solution."""

    def operator(x: Any, e: Any) -> Any:
        return jnp.tanh(x - 1 + e + e.mean()) + 0.3 * (jnp.roll(x, 1) - jnp.roll(x, -1))

    problem = Problem(operator, noise.Normal(np.zeros(dimensions)), start=np.zeros(dimensions))
    return Case(f"tanh, {dimensions} normal dimensions", problem, np.ones(dimensions))


def badly_scaled() -> Case:
    sizes = np.array([1e3, 0.1])

    def operator(x: Any, e: Any) -> Any:
        z = x / sizes - 1
        return (jnp.tanh(z + e) + 0.3 * jnp.stack([z[1], -z[0]])) / sizes

    problem = Problem(operator, noise.Normal(np.zeros(2)), sets.Orthant(), start=np.ones(2))
    return Case("tanh, with x near (1000, 0.1)", problem, sizes)


def newsvendor() -> Case:
    problem = models.minimisation(
        lambda x, d: 5 * x - 7 * jnp.minimum(x, d),
        sets.Orthant(),
        noise=noise.Normal(50, 20),
        start=0.0,
    )
    return Case("newsvendor", problem, scipy.stats.norm.ppf([2 / 7], 50, 20))


def least_cvar(returns: Any, weights: sets.Set, assets: int) -> Problem:
    """Rockafellar and Uryasev's form, in the weights and a level of loss."""
    return models.minimisation(
        lambda x, r: x[1] + jnp.maximum(-r @ x[0] - x[1], 0) / TAIL,
        sets.Product((weights, sets.Reals())),
        noise=returns,
        start=(np.full(assets, 1 / assets), 0.0),
    )


def cvar() -> Case:
    """Their example. Returns are normal, so it has the weights of least variance."""
    mean = np.array([0.0101110, 0.0043532, 0.0137058])
    cov = 1e-8 * np.array([[324625, 22983, 420395], [22983, 49937, 19247], [420395, 19247, 764097]])
    rows = np.stack([mean, np.ones(3)])
    directions = np.linalg.solve(cov, rows.T)
    weights = sets.Polyhedron(-rows[:1], [-0.011], rows[1:], [1], lower=0)
    problem = least_cvar(noise.MultivariateNormal(mean, cov), weights, 3)
    return Case(
        "CVaR of 3 assets", problem, directions @ np.linalg.solve(rows @ directions, [0.011, 1])
    )


def heavy_tails() -> list[Case]:
    """Each solution is the mean of a lognormal or of a Pareto law."""

    def case(name: str, of_draw: Any, law: Any, mean: float, sampling: str = "auto") -> Case:
        problem = Problem(lambda x, d: x - of_draw(d), law, start=0.0, sampling=sampling)
        return Case(name, problem, np.array([mean]))

    def lognormal(sigma: float, name: str, law: Any) -> Case:
        name, mean = f"x − exp({sigma}z), {name}", np.exp(sigma**2 / 2)
        return case(name, lambda z: jnp.exp(sigma * z), law, mean)

    return [
        case("x − d, d ~ `LogNormal(0, 3)`", lambda d: d, noise.LogNormal(0, 3), np.exp(4.5)),
        *(lognormal(sigma, "declared", noise.Normal()) for sigma in (1, 2, 3)),
        *(lognormal(sigma, "from a sampler", jax.random.normal) for sigma in (2, 3)),
        case("x − 1/√u, whose variance is infinite", jax.lax.rsqrt, noise.Quantile(jnp.abs), 2),
    ]


def rare_row() -> Case:
    table = noise.Empirical([1.0] * 39 + [1e8], [(1 - 1e-8) / 39] * 39 + [1e-8])
    problem = Problem(lambda x, d: x - d[0] * d[1], (table, noise.Uniform(0.5, 1.5)), start=0.0)
    return Case("x − d·u, where d is 10⁸ in one row of weight 10⁻⁸", problem, np.array([2.0]))


def atoms() -> list[Case]:
    """A newsvendor whose demand is 100 with a chance of 0.3, and else 200."""

    def demand(key: Any) -> Any:
        return jnp.where(jax.random.uniform(key) < 0.3, 100.0, 200.0)

    def case(name: str, cost: float, solutions: list[float]) -> Case:
        orders = models.minimisation(
            lambda x, d: cost * x - jnp.minimum(x, d), noise=demand, start=0.0
        )
        return Case(f"newsvendor with two atoms, {name}", orders, np.array(solutions))

    return [case("nearly tied", 0.6997, [200]), case("tied", 0.7, [100, 200])]
