"""What a newcomer runs first. Each function imports what it needs, and gives its answer."""

import time
from typing import Any

import numpy as np

SIZE = 12
_rng = np.random.default_rng(0)
_root, _offset = np.float32(_rng.normal(size=(SIZE, SIZE))), np.float32(_rng.normal(size=SIZE))
_matrix = np.float32(_root @ _root.T / SIZE + np.eye(SIZE) + (_root - _root.T) / 4)
_rows, _start = np.float32(_rng.uniform(size=(5, SIZE))), np.zeros(SIZE, np.float32)


def _operator(x: Any) -> Any:
    return _matrix @ x + _offset + 0.1 * x**3


def optimistix(library: Any) -> Any:
    """Levenberg–Marquardt on the natural residual of `box`."""
    solver = library.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    return library.root_find(lambda x, _: x - (x - _operator(x)).clip(0, 1), solver, _start).value


def box(jaxsvi: Any) -> Any:
    return _answer(jaxsvi.solve(jaxsvi.Problem(_operator, None, jaxsvi.sets.Box(0.0, 1.0)), _start))


def polyhedron(jaxsvi: Any) -> Any:
    feasible = jaxsvi.sets.Polyhedron(_rows, np.full(len(_rows), 0.5), lower=0.0, upper=1.0)
    return _answer(jaxsvi.solve(jaxsvi.Problem(_operator, None, feasible), _start))


def interval(jaxsvi: Any) -> Any:
    import jax

    law, key = jaxsvi.noise.Normal(_start, 1.0), jax.random.key(0)
    problem = jaxsvi.Problem(lambda x, e: _operator(x) + e, law, jaxsvi.sets.Box(0.0, 1.0))
    solution = jaxsvi.solve(problem, _start, key=key)
    return _answer(solution), jaxsvi.confidence_interval(problem, solution, key=key)


def two_stages(jaxsvi: Any) -> Any:
    """Two firms build capacity, see the demand, and then meet in a Cournot market."""
    import jax

    def operator(capacity: Any, demand: Any) -> Any:
        def marginal_loss(sales: Any) -> Any:
            return np.float32([1, 2]) - demand + sales.sum() + sales

        market = jaxsvi.Problem(marginal_loss, None, jaxsvi.sets.Box(0.0, capacity))
        rent = -marginal_loss(jaxsvi.solve(market, _start[:2]).x)
        return np.float32([1, 0.5]) - jax.numpy.maximum(rent, 0)

    problem = jaxsvi.Problem(operator, jaxsvi.noise.Uniform(5.0, 15.0), jaxsvi.sets.Orthant())
    return _answer(jaxsvi.solve(problem, _start[:2] + 1, key=jax.random.key(0)))


def _first_gradient(layer: Any) -> Any:
    """Through 128 members of size 16, whose operator `layer` is given."""
    import jax

    rng = np.random.default_rng(1)
    root, thetas = np.float32(rng.normal(size=(16, 16))), np.float32(rng.normal(size=(128, 16)))
    matrix = root @ root.T / 32 + np.eye(16, dtype="f")
    one = layer(lambda x, theta: matrix @ x + 0.1 * jax.numpy.tanh(x) - theta)
    return jax.jit(jax.grad(lambda thetas: jax.vmap(one)(thetas).sum()))(thetas)


def jaxopt(library: Any) -> Any:
    """Projected steps to a fixed point, for the batch of `batch_on_box`."""

    def layer(operator: Any) -> Any:
        solver = library.FixedPointIteration(lambda x, t: (x - 0.4 * operator(x, t)).clip(0, 1))
        return lambda theta: solver.run(0 * theta, theta).params

    return _first_gradient(layer)


def _batch(jaxsvi: Any, feasible: Any) -> Any:
    def layer(operator: Any) -> Any:
        return lambda t: jaxsvi.solve(jaxsvi.Problem(lambda x: operator(x, t), None, feasible), t).x

    return _first_gradient(layer)


def batch_on_box(jaxsvi: Any) -> Any:
    return _batch(jaxsvi, jaxsvi.sets.Box(0.0, 1.0))


def batch_with_row(jaxsvi: Any) -> Any:
    return _batch(jaxsvi, jaxsvi.sets.Polyhedron(np.ones(16), 3.0, lower=0.0, upper=1.0))


def _answer(solution: Any) -> Any:
    if not solution.converged:
        raise ArithmeticError(solution.message)
    return solution.x


def seconds(case: str) -> tuple[float, float]:
    """The time of the imports, and from there to the answer."""
    began = time.perf_counter()
    import jax

    library = __import__(case if case in ("optimistix", "jaxopt") else "jaxsvi")
    imported = time.perf_counter()
    jax.block_until_ready(globals()[case](library))
    return imported - began, time.perf_counter() - imported
