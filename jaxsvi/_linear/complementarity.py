"""The linearised problem on a box: into its own units, to the device or the host, and back."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._linear import host
from jaxsvi._linear.active_set import on_best_face
from jaxsvi._linear.assembly import assemble
from jaxsvi._linear.backend import Backend, Dense
from jaxsvi._linear.central_path import Complementarity, on_path, vanishing_slacks
from jaxsvi._linear.scaling import equilibrate
from jaxsvi._linear.sparsity import SparseMap


class Linearised(NamedTuple):
    """Find y in the box with value + (M + ρD)(y − point) in minus its normal cone.

    D is the diagonal matrix that is I in the problem's own units.
    """

    point: Any
    value: Any
    lower: Any
    upper: Any
    proximal: Any  # ρ, by coordinate
    smoothing: Any = None  # μ, to find where each slack times its multiplier is that instead


class Found(NamedTuple):
    """The answer, and the units in which the problem's entries are about 1."""

    point: Any
    solved: Any
    rows: Any  # a value's size is its product with this
    columns: Any  # a move's size is its quotient by this
    change: Any  # M(y − point)
    terms: Any  # the size of the terms of each value, in the problem's own units
    sizes: Any  # for each coordinate, the largest that is tied to it, in its own units


def solve_linearised(backend: Dense, matrix: jax.Array | SparseMap, given: Linearised) -> Found:
    """Solve with a dense M by that backend, or with a sparse one on the host. No derivative."""
    x = given.point
    return _by_backend(_solve, Found(x, jnp.asarray(True), x, x, x, x, x), backend, matrix, given)


def forced_slacks(backend: Dense, matrix: Any, given: Linearised, variables: int) -> jax.Array:
    """`vanishing_slacks`, for the same arguments and the number of unknowns that are no prices."""

    def search(backend: Backend, *linearised: Any) -> Any:
        return vanishing_slacks(backend, _in_own_units(backend, *linearised)[0], variables)

    return _by_backend(search, jnp.zeros((2, len(given.point)), bool), backend, matrix, given)


def _by_backend(search: Callable, like: Any, backend: Dense, matrix: Any, given: Linearised) -> Any:
    matrix, given = jax.lax.stop_gradient((matrix, given))
    eps = float(jnp.finfo(given.point.dtype).eps)
    if isinstance(matrix, SparseMap):
        return host.call(functools.partial(_sparse, search, eps), like, matrix, given)
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)  # an infinite slope at a boundary is none
    if backend.xp is np:
        return host.call(lambda *both: search(backend, *both, eps), like, matrix, given)
    return jax.jit(search, static_argnums=(0, 3))(backend, matrix, given, eps)


def _sparse(search: Callable, eps: float, linear: SparseMap, given: Linearised) -> Any:
    matrix, size = assemble(linear), len(given.point)
    extra = (0, matrix.shape[0] - size)  # free unknowns, whose equations hold at the point
    filled = zip(given[:5], (0, 0, -np.inf, np.inf, 0), strict=True)
    given = Linearised._make([*(np.pad(v, extra, constant_values=c) for v, c in filled), given[5]])
    given.point[size:] = (matrix @ given.point)[size:]
    found = search(host.Sparse(), matrix, given, eps)
    return jax.tree.map(lambda v: v[..., :size] if np.ndim(v) else v, found)


def _in_own_units(backend: Backend, matrix: Any, given: Linearised, eps: float) -> tuple:
    """The problem; the scales of its rows and of its columns; and `Found.sizes`."""
    xp, x = backend.xp, given.point
    room = xp.stack([x - given.lower, given.upper - x])
    constant = abs(given.value - matrix @ x)
    scales = equilibrate(backend, matrix)
    rows, columns, sizes = _own_units(backend, matrix, scales, constant, abs(x), room.sum(0))
    matrix = backend.scaled(matrix, *scales)  # a block's size cancels between its rows and columns
    squares = backend.on_nonzeros(xp.square, matrix) @ xp.square(x / columns)
    terms = xp.hypot(xp.sqrt(squares), rows * constant)
    room /= columns[None]
    problem = Complementarity(matrix, rows * given.value, room, terms, eps, given.proximal)
    return problem, rows, columns, sizes


def _solve(backend: Backend, matrix: Any, given: Linearised, eps: float) -> Found:
    xp, x = backend.xp, given.point
    problem, rows, columns, sizes = _in_own_units(backend, matrix, given, eps)
    matrix, terms = problem.matrix, problem.terms
    if given.smoothing is None:
        # Redundant rows disagree by their rounding, and a step would only magnify that.
        value = xp.where(abs(problem.value) <= eps / 2 * terms, 0, problem.value)
        d, slacks, solved = on_best_face(backend, problem._replace(value=value))
    else:
        d, slacks, solved = on_path(backend, problem, given.smoothing * (rows / columns)[None])
    y = x + columns * d
    y = xp.where(abs(y) <= 16 * _spacing(backend, d) * columns, 0, y)  # all that was left of x
    near = slacks < abs(d)[None]  # and so better known from the bound than from x
    y = xp.where(near[0] | (slacks[0] == 0), given.lower + columns * slacks[0], y)
    y = xp.where(near[1] | (slacks[1] == 0), given.upper - columns * slacks[1], y)
    return Found(
        xp.clip(y, given.lower, given.upper), solved, rows, columns, matrix @ d / rows, terms, sizes
    )


def _spacing(backend: Backend, d: Any) -> Any:
    """The rounding that a linear solve leaves in every entry of its result."""
    return float(np.finfo(d.dtype).eps) * abs(d).max()


def _own_units(
    backend: Backend, matrix: Any, scales: tuple, constant: Any, x: Any, width: Any
) -> tuple[Any, ...]:
    """From scales that make the entries of M about 1, those that do so for each block's constants,
    x or widths too."""
    xp, (rows, columns) = backend.xp, scales
    none, narrowness = xp.zeros_like(x), xp.where(width > 0, columns / width, 0)
    by_row = xp.stack([rows * constant, none, none], 1)
    by_column = xp.stack([none, x / columns, narrowness], 1)
    constant, x, narrowness = backend.largest_by_block(matrix, xp.vstack([by_row, by_column])).T
    size = xp.maximum(xp.maximum(constant, x), xp.where(narrowness > 0, 1 / narrowness, 0))
    of_rows, of_columns = xp.split(xp.where(size > 0, size, 1), 2)
    return rows / of_rows, columns * of_columns, columns * x[len(rows) :]
