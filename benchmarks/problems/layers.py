"""Batches of equilibria that differ in an offset θ, and their exact answers.

Each has x ≥ 0 and the operator Mx + c·tanh(x) − θ. The loss is Σ wᵀx(θ).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize


class Family(NamedTuple):
    M: np.ndarray
    w: np.ndarray
    thetas: np.ndarray
    c: float = 0.0
    upper: float = 1.0
    A: np.ndarray = np.zeros((0, 0))  # with Ax ≤ b, or Ax = b if it is smoothed
    b: np.ndarray = np.zeros(0)
    smoothing: float = 0.0
    learns_matrix: bool = False  # whether M is an input too, with a gradient

    def operator(self, xp: Any, x: Any, theta: Any) -> Any:
        if self.smoothing:
            return -theta
        return self.M @ x + self.c * xp.tanh(x) - theta if self.c else self.M @ x - theta

    @property
    def best_step(self) -> float:
        """The fixed step at which projected steps contract fastest."""
        spectrum = np.linalg.eigvals(self.M) + self.c
        return min(np.linspace(0.01, 1, 100), key=lambda t: np.abs(1 - t * spectrum).max())

    def by_splitting(self, step: float, tol: float) -> tuple[np.ndarray, int]:
        """Every member's x by Peaceman and Rachford's steps, and the number of those."""
        inverse, u = np.linalg.inv(np.eye(len(self.M)) + step * self.M), 0 * self.thetas
        for count in range(2000):  # noqa: B007
            before, u = u, 2 * (abs(u) + step * self.thetas) @ inverse.T - abs(u)
            if np.linalg.norm(u - before, axis=1).max() < tol:
                break
        return u.clip(0), count


def easy(size: int, count: int, seed: int = 0) -> Family:
    """Strongly monotone, nonlinear and not symmetric, with a condition number near 3."""
    rng = np.random.default_rng(seed)
    root, turn = rng.normal(size=(2, size, size)) / np.sqrt(size)
    M = root @ root.T / 2 + np.eye(size) + (turn - turn.T) / 4
    return Family(M, rng.normal(size=size), rng.normal(0.5, 1, (count, size)), c=0.1)


def network(size: int, count: int, seed: int = 0, margin: float = 0.1) -> Family:
    """A monotone network, as in Winston and Kolter's "Monotone operator equilibrium networks"."""
    rng = np.random.default_rng(seed)
    root, turn = rng.normal(size=(2, size, size)) / np.sqrt(size)
    M = margin * np.eye(size) + root.T @ root + turn - turn.T
    w, thetas = rng.normal(size=size) / np.sqrt(size), rng.normal(size=(count, size))
    return Family(M, w, thetas, upper=np.inf, learns_matrix=True)


def quadratic(size: int, rows: int, count: int, seed: int = 0) -> Family:
    """Quadratic programs on a polyhedron."""
    rng = np.random.default_rng(seed)
    root, A = rng.normal(size=(size, size)), rng.uniform(size=(rows, size))
    M, w = root @ root.T / size + np.eye(size) / 2, rng.normal(size=size)
    return Family(M, w, rng.normal(0.5, 1, (count, size)), A=A, b=0.3 * A.sum(axis=1))


def shortest_paths(side: int, count: int, seed: int = 0) -> Family:
    """One unit of flow, right and down, across a square grid."""
    one, along = np.eye(side), np.diff(np.eye(side), axis=0).T
    A = np.hstack([np.kron(one, along), np.kron(along, one)])[1:]  # the first row would repeat
    return _smoothed(A, np.eye(len(A))[-1], count, seed)


def matchings(side: int, count: int, seed: int = 0) -> Family:
    """A square matrix whose rows and columns add up to 1."""
    one, total = np.eye(side), np.ones((1, side))
    A = np.vstack([np.kron(one, total), np.kron(total, one)])[1:]
    return _smoothed(A, np.ones(len(A)), count, seed)


def _smoothed(A: np.ndarray, b: np.ndarray, count: int, seed: int) -> Family:
    rng, size = np.random.default_rng(seed), A.shape[1]
    w, costs = rng.normal(size=size), rng.uniform(0.5, 3, (count, size))
    return Family(np.zeros((size, size)), w, -costs, upper=np.inf, A=A, b=b, smoothing=0.1)


def exact(f: Family) -> list[np.ndarray]:
    """Each x, and the loss's gradient in each input, in NumPy and SciPy."""
    if len(f.A):
        one = _on_central_path if f.smoothing else _by_least_distance
        return list(np.swapaxes([one(f, theta) for theta in f.thetas], 0, 1))
    x = f.by_splitting(0.5, 1e-12)[0] if f.learns_matrix else _by_fixed_point(f)
    gradient = np.zeros_like(x)
    for own, point in zip(gradient, x, strict=True):
        free = (point > 0) & (point < f.upper)
        jacobian = f.M + np.diag(f.c / np.cosh(point) ** 2)
        own[free] = np.linalg.solve(jacobian[free][:, free].T, f.w[free])
    return [x, gradient, -gradient.T @ x] if f.learns_matrix else [x, gradient]


def _by_fixed_point(f: Family) -> np.ndarray:
    x, step = np.zeros_like(f.thetas.T), f.best_step
    for _ in range(200):
        x = np.clip(x - step * f.operator(np, x, f.thetas.T), 0, f.upper)
    return x.T


def _by_least_distance(f: Family, theta: np.ndarray) -> list[np.ndarray]:
    """The active set from Lawson and Hanson's least-distance program, then its linear system."""
    size = len(theta)
    G, h = np.vstack([f.A, np.eye(size), -np.eye(size)]), np.r_[f.b, np.ones(size), np.zeros(size)]
    whitened = np.linalg.solve(np.linalg.cholesky(f.M), G.T)
    excess = G @ np.linalg.solve(f.M, theta) - h
    active = scipy.optimize.nnls(np.vstack([-whitened, excess]), np.eye(size + 1)[-1])[0] > 0
    system = np.block([[f.M, G[active].T], [G[active], np.zeros((active.sum(), active.sum()))]])
    sides = np.r_[theta, h[active]], np.r_[f.w, 0 * h[active]]
    return [np.linalg.solve(system, side)[:size] for side in sides]


def _on_central_path(f: Family, theta: np.ndarray) -> list[np.ndarray]:
    """Damped Newton steps on the dual of the barrier problem, in which x = μ/(Aᵀy − θ)."""
    y = np.zeros(len(f.b))
    for _ in range(200):
        x = f.smoothing / (f.A.T @ y - theta)
        excess = f.A @ x - f.b
        step = np.linalg.solve(f.A * x**2 @ f.A.T / f.smoothing, excess)
        y += step / (1 + np.sqrt(abs(step @ excess) / f.smoothing))
    along = scipy.linalg.null_space(f.A)
    return [x, along @ np.linalg.solve(along.T * (f.smoothing / x**2) @ along, along.T @ f.w)]
