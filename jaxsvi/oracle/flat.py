"""A problem with many leaves, players or sets, restated on one vector.

Its operator and its set are `stacked`, so that their cost to compile does not grow with those.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsvi._core.struct import static
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.stacking import stacked
from jaxsvi.oracle.layout import Layout
from jaxsvi.oracle.staging import Staged
from jaxsvi.sets import Box, Set
from jaxsvi.sets.constraints import Constraints

# Up to so many, stacking takes about as long as the compiling that it saves.
_FEW_PARTS, _FEW_OPERATIONS = 8, 256
_MOST_NUMBERS = 2**23  # that the operations read. Stacking holds the place of each


def has_many_parts(staged: Staged) -> bool:
    parts = jax.tree.leaves(vars(staged.feasible), is_leaf=lambda part: isinstance(part, Set))
    most = max(len(staged.layout.shapes), sum(isinstance(part, Set) for part in parts))
    program = staged.operator.program
    numbers = sum(program.avals[v].size for op in program.ops for v in op.inputs)
    return (most > _FEW_PARTS or len(program.ops) > _FEW_OPERATIONS) and numbers <= _MOST_NUMBERS


def flattened(staged: Staged) -> Staged:
    """The same problem. Its point is the user's, ravelled, if it has many parts."""
    if not has_many_parts(staged):
        return staged
    flat, unravel = with_flat_operator(staged), staged.layout.unravel
    x, limits, margins = flat.layout.example, staged.coupling, staged.margins
    return flat._replace(
        feasible=_flat_set(staged, x),
        coupling=limits and stacked(lambda y, x: limits(unravel(y), unravel(x)), x, x),
        margins=margins and margins._replace(problem=with_flat_operator(margins.problem)),
    )


def with_flat_operator(staged: Staged) -> Staged:
    """For one that is only evaluated, and so needs no set."""
    layout, operator = staged.layout, staged.operator
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    rest = staged.shapes_of(operator.arguments)
    flat = stacked(lambda x, rest: layout.ravel(operator(layout.unravel(x), rest)), x, rest)
    return staged._replace(operator=flat, layout=Layout.of(x))


def _flat_set(staged: Staged, x: Any) -> Set:
    rows, bounds = staged.constraints, None
    if rows is not None:
        bounds = stacked(lambda: staged.constraints.bounds)()  # type: ignore[union-attr]
    if staged.accuracy == 0:
        return Box._unchecked(*bounds)  # type: ignore[misc]
    warm, fixed = staged.warm_start(np.zeros(x.shape, x.dtype)), staged._replace(coupling=None)
    return _FlatSet(
        stacked(staged.project, x, warm),
        stacked(fixed.residual, x, x, warm),
        stacked(staged.pooled, x),
        warm,
        bounds,
        rows and stacked(rows.excess, x),
        rows and (tuple(rows.equal.tolist()), rows.curved, rows.sparse),
        staged.accuracy,
        staged.has_closed_form,
    )


class _FlatSet(Set):
    """What the solver asks of a set, each as a traced function of vectors."""

    projection: Closure
    residual: Closure
    pooled: Closure
    cold: Any  # the warm start before any projection
    bounds: Any
    excess: Callable | None
    form: Any = static()  # the rest of its `Constraints`
    accuracy: float = static()
    has_closed_form: bool = static()

    def _warm_start(self, x: jax.Array) -> Any:
        return self.cold

    def _project_from(self, x: jax.Array, warm: Any) -> tuple[jax.Array, Any]:
        return self.projection(x, self.cold if warm is None else warm)

    def _residual(self, x: jax.Array, g: jax.Array, warm: Any) -> jax.Array:
        return self.residual(x, g, self.cold if warm is None else warm)

    def _pooled(self, sizes: jax.Array) -> jax.Array:
        return self.pooled(sizes)

    def _constraints(self, x: jax.Array) -> Constraints | None:
        if self.excess is None:
            return None
        return Constraints(self.excess, np.array(self.form[0], bool), *self.bounds, *self.form[1:])

    def _accuracy(self, dtype: Any) -> float:
        return self.accuracy

    def _has_closed_form(self, x: jax.Array) -> bool:
        return self.has_closed_form
