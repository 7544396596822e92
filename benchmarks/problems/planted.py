"""Noisy problems with a planted solution and a known error of the exact sample average.

Each has f(x, ξ) = g(x, ξ) + Mx + shift, with M not symmetric. The term g acts by coordinate, on
independent noise, and is not affine in it, so quadrature in NumPy gives all its moments.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxsvi import Problem, noise, sets

SIZE = 6
_SOLUTION = np.array([0.0, 0.3, 0.5, 0.8, 1.0, 1.2])


class Planted(NamedTuple):
    name: str
    problem: Problem
    solution: np.ndarray
    covariance: np.ndarray  # the limit of draws × the covariance of the sample average's solution


def quadrature(normal: bool, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a mean over N(0, 1), or else over U[0, 1]."""
    if normal:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        return nodes, weights / weights.sum()
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _plant(
    name: str, g: Callable[..., Any], normal: bool, feasible: Any, active: Any, solution: Any
) -> Planted:
    """`active` has the outward normal of each constraint that the solution presses against."""
    upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (SIZE, SIZE)), 1)
    matrix = np.eye(SIZE) / 2 + upper - upper.T
    nodes, weights = quadrature(normal, 100)

    def moment(x: np.ndarray, power: int) -> np.ndarray:
        return g(np, x[:, None], nodes) ** power @ weights

    shift = -active.sum(axis=0) - moment(solution, 1) - matrix @ solution
    jacobian = matrix + np.diag((moment(solution + 1e-5, 1) - moment(solution - 1e-5, 1)) / 2e-5)
    face = scipy.linalg.null_space(active) if len(active) else np.eye(SIZE)
    response = face @ np.linalg.solve(face.T @ jacobian @ face, face.T)
    covariance = response * (moment(solution, 2) - moment(solution, 1) ** 2) @ response.T
    law = (noise.Normal if normal else noise.Uniform)(np.zeros(SIZE), np.ones(SIZE))
    problem = Problem(
        lambda x, xi: g(jnp, x, xi) + matrix @ x + shift, law, feasible, start=jnp.full(SIZE, 0.5)
    )
    return Planted(name, problem, solution, covariance)


def on_orthant(second: float = _SOLUTION[1]) -> Planted:
    """The first coordinate is pressed against zero, and the next one lies at `second`."""
    solution = np.array([0.0, second, *_SOLUTION[2:]])
    return _plant(
        "tanh(x + ξ), normal ξ, on the orthant",
        lambda xp, x, xi: xp.tanh(x + xi),
        True,
        sets.Orthant(),
        -np.eye(SIZE)[:1],
        solution,
    )


def on_polyhedron() -> Planted:
    """Two of four rows are active."""
    rows = np.random.default_rng(1).uniform(0, 1, (4, SIZE))
    return _plant(
        "exp(ξx), uniform ξ, on a polyhedron",
        lambda xp, x, xi: xp.exp(xi * x),
        False,
        sets.Polyhedron(A=rows, b=rows @ _SOLUTION + [0, 0, 0.5, 0.5]),
        rows[:2],
        _SOLUTION,
    )


def unconstrained() -> Planted:
    return _plant(
        "(x + ξ)³/10, normal ξ, unconstrained",
        lambda xp, x, xi: (x + xi) ** 3 / 10,
        True,
        sets.Reals(),
        np.zeros((0, SIZE)),
        _SOLUTION,
    )
