"""Batches of equilibria that differ in an offset θ, and their exact answers.

Each has 0 ≤ x ≤ 1 and the operator Mx + c·tanh(x) − θ. The loss is Σ wᵀx(θ).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize


class Family(NamedTuple):
    M: np.ndarray
    c: float
    A: np.ndarray  # with Ax ≤ b
    b: np.ndarray
    w: np.ndarray
    thetas: np.ndarray

    def operator(self, xp: Any, x: Any, theta: Any) -> Any:
        return self.M @ x + self.c * xp.tanh(x) - theta if self.c else self.M @ x - theta

    @property
    def best_step(self) -> float:
        """The fixed step at which projected steps contract fastest."""
        spectrum = np.linalg.eigvals(self.M) + self.c
        return min(np.linspace(0.01, 1, 100), key=lambda t: np.abs(1 - t * spectrum).max())


def easy(size: int, count: int) -> Family:
    """Strongly monotone, nonlinear and not symmetric, with a condition number near 3."""
    rng = np.random.default_rng(0)
    root, turn = rng.normal(size=(2, size, size)) / np.sqrt(size)
    M = root @ root.T / 2 + np.eye(size) + (turn - turn.T) / 4
    no_rows = np.zeros((0, size)), np.zeros(0)
    return Family(M, 0.1, *no_rows, rng.normal(size=size), rng.normal(0.5, 1, (count, size)))


def quadratic(size: int, rows: int, count: int) -> Family:
    """Quadratic programs on a polyhedron."""
    rng = np.random.default_rng(0)
    root, A = rng.normal(size=(size, size)), rng.uniform(size=(rows, size))
    M, w = root @ root.T / size + np.eye(size) / 2, rng.normal(size=size)
    return Family(M, 0.0, A, 0.3 * A.sum(axis=1), w, rng.normal(0.5, 1, (count, size)))


def exact(f: Family) -> tuple[np.ndarray, np.ndarray]:
    """Each x and the loss's gradient, in NumPy and SciPy."""
    one, step = (_by_least_distance if len(f.A) else _by_fixed_point), f.best_step
    x, gradient = np.swapaxes([one(f, theta, step) for theta in f.thetas], 0, 1)
    return x, gradient


def _by_fixed_point(f: Family, theta: np.ndarray, step: float) -> list[np.ndarray]:
    x, gradient = np.zeros((2, len(theta)))
    for _ in range(200):
        x = np.clip(x - step * f.operator(np, x, theta), 0, 1)
    free, jacobian = (x > 0) & (x < 1), f.M + np.diag(f.c / np.cosh(x) ** 2)
    gradient[free] = np.linalg.solve(jacobian[free][:, free].T, f.w[free])
    return [x, gradient]


def _by_least_distance(f: Family, theta: np.ndarray, _: float) -> list[np.ndarray]:
    """The active set from Lawson and Hanson's least-distance program, then its linear system."""
    size = len(theta)
    G, h = np.vstack([f.A, np.eye(size), -np.eye(size)]), np.r_[f.b, np.ones(size), np.zeros(size)]
    whitened = np.linalg.solve(np.linalg.cholesky(f.M), G.T)
    excess = G @ np.linalg.solve(f.M, theta) - h
    active = scipy.optimize.nnls(np.vstack([-whitened, excess]), np.eye(size + 1)[-1])[0] > 0
    system = np.block([[f.M, G[active].T], [G[active], np.zeros((active.sum(), active.sum()))]])
    sides = np.r_[theta, h[active]], np.r_[f.w, 0 * h[active]]
    return [np.linalg.solve(system, side)[:size] for side in sides]
