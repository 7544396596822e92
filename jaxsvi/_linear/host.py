"""Matrices in NumPy and SciPy, and the way to them from compiled code.

SuperLU factors the sparse ones. It ships with SciPy, pivots, and takes matrices that are not
symmetric, which `qdldl` does not. All arithmetic here is in float64, whatever the problem's dtype.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.jax_internals import numpy_callback
from jaxsvi._core.struct import PyTree
from jaxsvi._linear.backend import Dense, Solver

_DENSE_SHARE = 0.1  # of nonzeros, above which LAPACK factors faster than SuperLU


class DenseOnHost(Dense):
    """The `Backend` for NumPy's matrices. There is nothing to compile for it."""

    xp: ClassVar[Any] = np

    def loop(self, more: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
        while more(carry):
            carry = body(carry)
        return carry

    rare_loop = loop

    def factor(self, matrix: Any, held: Any) -> Solver:
        free = np.flatnonzero(~held)
        solve_free = _factored(matrix[free][:, free] if held.any() else matrix)

        def solve(b: np.ndarray, transposed: bool = False) -> np.ndarray:
            x = np.zeros_like(b)
            x[free] = solve_free(b[free], transposed)
            return x

        return solve

    def largest_by_block(self, matrix: Any, numbers: Any) -> Any:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        graph = sparse.block_array([[None, matrix], [sparse.csr_array(matrix.shape), None]])
        count, block = connected_components(graph, directed=False)
        largest = np.full((count, numbers.shape[1]), -np.inf)
        np.fmax.at(largest, block, numbers)
        return largest[block]


class Sparse(DenseOnHost):
    """The `Backend` for SciPy's compressed sparse rows."""

    def on_nonzeros(self, function: Callable[[Any], Any], matrix: Any) -> Any:
        return _with_entries(matrix, function(matrix.data))

    def scaled(self, matrix: Any, rows: Any, columns: Any) -> Any:
        by_entry = np.repeat(rows, np.diff(matrix.indptr))
        return _with_entries(matrix, by_entry * matrix.data * columns[matrix.indices])

    def shifted(self, matrix: Any, diagonal: Any) -> Any:
        from scipy import sparse

        return matrix + sparse.diags_array(diagonal, format="csr")


def _with_entries(matrix: Any, entries: np.ndarray) -> Any:
    return type(matrix)((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def _factored(matrix: Any) -> Solver:
    """Solves with a square matrix. They are not finite if it is singular."""
    from scipy.linalg.lapack import dgetrf, dgetrs

    size, written_out = matrix.shape[0], isinstance(matrix, np.ndarray)
    if size == 0 or not np.isfinite(matrix if written_out else matrix.data).all():
        return lambda b, _: b * np.nan
    if written_out or matrix.nnz > _DENSE_SHARE * size**2:
        lu, pivots, _ = dgetrf(matrix if written_out else matrix.toarray("F"))
        return lambda b, transposed: dgetrs(lu, pivots, b, int(transposed))[0]
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc())
    except RuntimeError:  # a pivot is exactly zero
        return lambda b, _: b * np.nan
    return lambda b, transposed: factors.solve(b, "T" if transposed else "N")


def call(function: Callable[..., PyTree], like: PyTree, *args: PyTree) -> PyTree:
    """`function(*args)` in NumPy, from compiled code. Its result is shaped like `like`.

    Under `vmap` it runs once for each member. The function must not compute with JAX, or read a
    JAX array, since either could wait for the program that is waiting for it. If it has to, it
    can use `device_for_callbacks`.
    """
    types = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), (args, like))

    def on_host(*words: PyTree) -> PyTree:
        given = jax.tree.map(_from_words, words, types[0])
        with np.errstate(all="ignore"):  # as in JAX, a failure shows in the numbers
            return jax.tree.map(_to_words, function(*given), types[1])

    # A callback may run on a thread where x64 is off, so float64 travels as pairs of words.
    def pack(v: jax.Array) -> jax.Array:
        return jax.lax.bitcast_convert_type(v, jnp.uint32) if v.dtype == np.float64 else v

    def unpack(v: jax.Array, wanted: Any) -> jax.Array:
        return jax.lax.bitcast_convert_type(v, np.float64) if wanted.dtype == np.float64 else v

    packed = jax.eval_shape(lambda: jax.tree.map(pack, like))
    return jax.tree.map(unpack, numpy_callback(on_host, packed, *jax.tree.map(pack, args)), like)


def _from_words(array: np.ndarray, wanted: Any) -> np.ndarray:
    if wanted.dtype == np.float64:
        return np.ascontiguousarray(array).view(np.float64)[..., 0]
    return array.astype(np.float64) if wanted.dtype.kind == "f" else array


def _to_words(value: Any, wanted: Any) -> np.ndarray:
    array = np.array(value, wanted.dtype)
    return array[..., None].view(np.uint32) if wanted.dtype == np.float64 else array
