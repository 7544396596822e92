"""Units for a matrix's rows and columns in which its entries are of one size."""

from typing import Any

import numpy as np

from jaxsvi._linear.backend import Backend, repeat

_PASSES = 5  # of each kind; more changed no result on the public test problems


def equilibrate(backend: Backend, matrix: Any, held: Any = False) -> tuple[Any, Any]:
    """r and c such that each row and column of diag(r) · |matrix| · diag(c) sums to about 1.

    Least squares on the entries' logarithms comes first, because it undoes any choice of units,
    however extreme. Ruiz's iteration then gives the large entries their due weight.

    Rows and columns that are `held` get a scale of 0. The matrix is only ever multiplied with
    vectors, so members of a batch that share it share that work, whatever each of them holds.
    """
    xp, sizes = backend.xp, abs(matrix)
    logarithms, pattern = backend.on_nonzeros(xp.log, sizes), backend.on_nonzeros(xp.sign, sizes)
    free = xp.where(held, 0, xp.ones(matrix.shape[0], matrix.dtype))
    row_totals, row_counts = logarithms @ free, xp.maximum(pattern @ free, 1)
    column_totals, column_counts = free @ logarithms, xp.maximum(free @ pattern, 1)

    def fit(logs: tuple[Any, Any]) -> tuple[Any, Any]:
        rows = -free * (row_totals + pattern @ logs[1]) / row_counts
        return rows, -free * (column_totals + rows @ pattern) / column_counts

    def balance(scales: tuple[Any, Any]) -> tuple[Any, Any]:
        sums = scales[0] * (sizes @ scales[1]), (scales[0] @ sizes) * scales[1]
        rows, columns = (
            v / xp.sqrt(xp.where(s > 0, s, 1)) for v, s in zip(scales, sums, strict=True)
        )
        return rows, columns

    limit = 0.9 * float(np.log(np.finfo(matrix.dtype).max))
    logs = repeat(backend, _PASSES, fit, (0 * free, 0 * free))
    scales = tuple(free * xp.exp(xp.clip(v, -limit, limit)) for v in logs)
    return repeat(backend, _PASSES, balance, scales)
