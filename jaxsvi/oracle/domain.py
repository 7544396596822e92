"""Keeping a gradient inside its cost's domain.

The gradient of log x is finite at x = −1, where the cost is not. A solver that sees the gradient
alone would cross over, and could end there.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._core.struct import PyTree, Struct
from jaxsvi._tracing.closure import Closure
from jaxsvi.oracle.affinity import BILINEAR, INDEXED, LINEAR

# Where one of these is not finite, neither is its derivative. A cost of these alone needs no guard.
_HARMLESS = LINEAR | BILINEAR | INDEXED | {
    "abs", "atan", "convert_element_type", "cos", "div", "erf", "exp", "expm1", "integer_pow",
    "iota", "logistic", "max", "min", "reduce_max", "reduce_min", "sin", "sqrt", "square", "tanh",
}  # fmt: skip


class OfCosts(Struct):
    """An operator that is made of the gradients of some costs."""

    def values(self, x: PyTree, *xi: PyTree) -> PyTree:
        """Their values, for one draw."""
        raise NotImplementedError

    def unilateral(self, x: PyTree, y: PyTree, *xi: PyTree) -> PyTree:
        """Each cost once the variables that are chosen for it have moved from x to y."""
        return self.values(y, *xi)


class _Guarded(Struct):
    operator: Any

    def __call__(self, x: PyTree, *xi: PyTree) -> PyTree:
        costs = jax.tree.leaves(self.operator.values(x, *xi))
        defined = jnp.stack([jnp.isfinite(cost).all() for cost in costs]).all()
        return jax.tree.map(lambda v: jnp.where(defined, v, jnp.nan), self.operator(x, *xi))


def traced_costs(operator: OfCosts, x: PyTree, noise: Any, draw: list) -> Closure:
    """`unilateral`, as a function of x, y and the leaves of a draw."""

    def costs(operator: OfCosts, x: PyTree, y: PyTree, draw: list) -> PyTree:
        return operator.unilateral(x, y, *([noise.unflatten(draw)] if draw else []))

    return Closure.trace(jax.tree_util.Partial(costs, operator), x, x, draw)


def within_domain(operator: OfCosts, costs: Closure) -> Callable | None:
    """The operator made NaN wherever a cost behind it is not finite; None if it already is."""
    moving = costs.program.depends_on(costs.arguments)
    harmless = all(op.name in _HARMLESS for op in costs.program.ops if moving & {*op.inputs})
    return None if harmless else _Guarded(operator)
