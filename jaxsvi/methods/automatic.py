"""The default of `solve`."""

import jax

from jaxsvi._linear.sparsity import sparse_map
from jaxsvi._linear.system import DENSE_UP_TO
from jaxsvi.methods.interior_point import InteriorPoint
from jaxsvi.methods.phased.method import Phased
from jaxsvi.methods.phased.state import Phase, Plan
from jaxsvi.oracle.batch import batch_mean, draw_batch
from jaxsvi.oracle.optimality import Optimality, optimality
from jaxsvi.oracle.staging import Staged

_FEW_ROWS = 1 / 50  # of the variables: a projection then costs less than a factorisation


class Automatic(Phased):
    """`Newton` or `InteriorPoint`, chosen from the form of the problem. It has nothing to tune.

    | the set | the steps |
    |---|---|
    | A polyhedron, a `Sublevel` or an intersection | `InteriorPoint` |
    | Bounds, simplices, a half-space or a ball | `Newton`, and `InteriorPoint` where that fails |
    | Bounds and a few rows, for very many variables | The same |
    | Any of those, if a table's scenarios have kinks | `InteriorPoint` |
    | Any of those, if affine or of a convex cost, for up to 400 variables | `InteriorPoint` |
    | A cone, an `L1Ball` or a `Custom` set | `Newton` |

    Where a projection and a mean are cheap and nothing jumps, a sweep of projected steps goes
    first. It solves a well-conditioned problem in one step, and is dropped if it gains slowly.

    `Newton` alone also takes jumps in x that have no ramp, and a Jacobian that is too large and
    dense to factor.

    With noise, either works on one sample that grows as `solve` would grow it.

    >>> from jaxsvi import Problem
    >>> init, step = Automatic().bind(Problem(lambda x: x**3 - 8))
    >>> state, _ = jax.lax.scan(lambda state, _: step(state), init(1.0), length=10)
    >>> round(float(state.x), 4)
    2.0
    """

    def _phases(self, staged: Staged) -> Plan:
        rows, size = staged.constraints, staged.layout.size
        sweeps = (Phase.SWEEPS,) if _suits_sweeps(staged) else ()
        # A finite difference along one coordinate would leave a set that has rows.
        if rows is None or staged.may_jump or (rows.count and not staged.differentiable):
            return Plan(staged, (*sweeps, Phase.NEWTON))
        if not _can_be_factored(optimality(staged)) and (staged.has_closed_form or rows.fits_dense):
            return Plan(staged, (*sweeps, Phase.NEWTON))
        few_rows = size > DENSE_UP_TO and rows.fits_dense and rows.count <= _FEW_ROWS * size
        has_kinked_rows = staged.scenarios and staged.margins and any(staged.margins.random)
        if has_kinked_rows or not (staged.has_closed_form or few_rows):
            return InteriorPoint()._phases(staged)
        interior = Phase.INTERIOR_POINT, Phase.INTERIOR_POINT_FROM_START
        # Newton's safeguard is not needed where one step solves the problem, or a cost is convex.
        if sweeps and size <= DENSE_UP_TO and (staged.is_affine_in_x or staged.is_convex):
            return Plan(staged, (*sweeps, *interior))
        return Plan(staged, (*sweeps, Phase.NEWTON, *interior, Phase.NEWTON_TO_THE_END))


def _suits_sweeps(staged: Staged) -> bool:
    """On draws that must each be evaluated, Newton's steps take fewer evaluations.

    If each takes a solve, compiling their Jacobian costs more than that saves.
    """
    is_smooth = staged.margins is None and not staged.may_jump
    return is_smooth and staged.has_closed_form and (all(staged.affine) or staged.has_solves)


def _can_be_factored(problem: Optimality) -> bool:
    """Whether the Jacobian is small, or has a sparse form. It traces, and computes nothing."""

    def form(w: jax.Array, seed: jax.Array) -> object:
        batch = draw_batch(problem, seed, 1) if problem.noisy else None
        slope = lambda w: batch_mean(problem, batch, w, shared=True)  # noqa: E731
        if problem.differentiable:
            slope = jax.linearize(slope, w)[1]
        return sparse_map(slope, w, problem.system.at_once)

    w = jax.ShapeDtypeStruct((problem.layout.size,), problem.layout.dtype)
    seed = jax.ShapeDtypeStruct((2,), "uint32")
    return problem.layout.size <= DENSE_UP_TO or jax.eval_shape(form, w, seed) is not None
