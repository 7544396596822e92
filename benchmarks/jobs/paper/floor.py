"""The sampling floor: the error of the exact solution of a sample average.

A mean of millions of draws is normal to high accuracy, so each replicate draws that normal and
solves the perturbed problem exactly, with none of the library's methods or samplers.
"""

from typing import Any

import numpy as np

from jaxsvi import models
from jaxsvi.models.bandwidth_reference import optimal_flows


def sampling_floor(problem: Any, draws: int, replicates: int = 200, seed: int = 0) -> float:
    """The root-mean-square distance to the solution, for a model as the paper sets it up."""
    solve = {
        models.Complementarity: _complementarity,
        models.Cournot: _cournot,
        models.Bandwidth: _bandwidth,
    }[type(problem)]
    answers = solve(problem, draws, replicates, np.random.default_rng(seed))
    errors = np.reshape(answers - np.asarray(problem.solution, float), (replicates, -1))
    return float(np.sqrt((errors**2).sum(axis=1).mean()))


def _mean_of_uniform(reach: Any, draws: int, rng: np.random.Generator) -> np.ndarray:
    """A mean of draws from U(−reach, reach)."""
    return rng.normal(0, np.asarray(reach, float) / np.sqrt(3 * draws))


def _cournot(game: Any, draws: int, replicates: int, rng: np.random.Generator) -> np.ndarray:
    cost, intercept, slope = (np.asarray(v, float) for v in (game.cost, game.intercept, game.slope))
    answers = []
    for _ in range(replicates):
        by_firm, by_market = (_mean_of_uniform(v / 5, draws, rng) for v in (cost, slope))
        sampled = models.cournot_market(cost + by_firm, intercept + by_market, slope, game.capacity)
        answers.append(sampled.solution)
    return np.array(answers, float)


def _bandwidth(problem: Any, draws: int, replicates: int, rng: np.random.Generator) -> np.ndarray:
    network = np.asarray(problem.incidence, bool), np.asarray(problem.capacity, float)
    means = np.asarray(problem.weights, float)
    sampled = (means + _mean_of_uniform(means / 2, draws, rng) for _ in range(replicates))
    return np.array([optimal_flows(*network, weights, problem.congestion) for weights in sampled])


def _complementarity(
    problem: Any, draws: int, replicates: int, rng: np.random.Generator
) -> np.ndarray:
    """The sample average is F plus its error at the solution, up to terms of order 1/draws."""
    matrix, solution = np.asarray(problem.matrix, float), np.asarray(problem.solution, float)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    a, weights = (nodes + 1) / 2, weights / 2

    def moment(x: np.ndarray, power: int) -> np.ndarray:
        """E (d arctan(ax))^power."""
        return np.arctan(x[..., None] * a) ** power @ weights / (power + 1)

    variance = moment(solution, 2) - moment(solution, 1) ** 2 + solution**2 / 3 + 4 / 3
    error = rng.normal(0, np.sqrt(variance / draws), (replicates, len(solution)))
    shift = np.asarray(problem.shift, float) + error
    step = 0.7 / (np.linalg.norm(matrix, 2) + 1.25)

    def moved(x: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.maximum(x - step * (moment(at, 1) + at @ matrix.T + at + shift), 0)

    x = np.tile(solution, (replicates, 1))
    for _ in range(100_000):
        x, before = moved(x, moved(x, x)), x
        if np.abs(x - before).max() < 1e-12:
            return x
    raise RuntimeError("the extragradient method did not solve the sample average")
