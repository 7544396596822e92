"""Whether linear constraints that can be read now leave any point."""

from typing import Any

import jax
import numpy as np

from jaxsvi._core.checks import InputError
from jaxsvi._core.struct import PyTree
from jaxsvi.sets._sparse import SparseRows

_INFEASIBLE = 2  # the status of `scipy.optimize.linprog`
_MOST_ROWS = 5000  # with more, the check can take longer than `solve`, which also finds it empty
_ROUNDING = 1e-6  # of a row's terms, by which it may be broken: a few of float32's roundings
_FAR = 1e15  # violations. Limits beyond are left out, as `linprog` reports a huge one as infeasible


def require_feasible(A: Any, b: Any, Aeq: Any, beq: Any, lower: PyTree, upper: PyTree) -> None:
    """Raise if no x has Ax ≤ b, Aeq x = beq and lower ≤ x ≤ upper, beyond float32 rounding.

    A closer call is left to the projection, which knows the dtype and gives NaN.
    """
    blocks = [(A, b, 1.0), (Aeq, beq, 1.0), (Aeq, beq, -1.0)]
    blocks = [block for block in blocks if block[0] is not None]
    if not blocks:
        return
    A = SparseRows.stacked([(sign, SparseRows.of(A)) for A, _, sign in blocks])
    b = np.concatenate(
        [sign * np.broadcast_to(np.asarray(b, float), A.shape[0]) for A, b, sign in blocks]
    )
    low, high = _vector(lower, A.shape[1], -np.inf), _vector(upper, A.shape[1], np.inf)
    length = np.zeros(len(b))
    np.maximum.at(length, A.rows, np.abs(A.values))
    if np.any((b == -np.inf) | ((length == 0) & (b < 0))):
        raise InputError("the set is empty: a row is zero or its right-hand side is infinite")
    real, nearest = (length > 0) & (b < np.inf), np.clip(0, low, high)
    A, b = A._replace(values=A.values / length[A.rows]), b[real] / length[real]
    products = A.values * nearest[A.columns]
    value, terms = (np.bincount(A.rows, v, len(real))[real] for v in (products, np.abs(products)))
    room = b - value + _ROUNDING * (np.abs(b) + terms)
    scale = -np.min(room, initial=0)
    if scale == 0 or len(b) > _MOST_ROWS:  # the first is the usual case, and needs no SciPy
        return

    from scipy.optimize import linprog

    # The solver's tolerances are absolute, so it seeks a move in units of the violation at hand.
    rows, room = A.tocsr()[real], room / scale + _ROUNDING
    bounds = (np.stack([low, high], axis=1) - nearest[:, None]) / scale
    bounds = np.where(np.abs(bounds) < _FAR, bounds, [-np.inf, np.inf])
    options = {"presolve": False, "time_limit": 10.0}
    near = room < _FAR
    result = linprog(np.zeros(len(low)), rows[near], room[near], bounds=bounds, options=options)
    # It also drops tiny entries, and may then call a set empty that is not.
    sizes = np.abs(rows.data)
    if result.status == _INFEASIBLE and not np.any((sizes < 1e-8) & (sizes > 1e-15)):
        raise InputError("the set is empty: no point meets all the constraints")


def _vector(bound: PyTree, n: int, missing: float) -> np.ndarray:
    """A bound for each coordinate, or none where only the point's shape can say which is which."""
    leaves = [np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(bound)]
    flat = np.concatenate(leaves)
    return np.broadcast_to(flat if flat.size in (1, n) else missing, n)
