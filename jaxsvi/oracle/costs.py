"""The costs behind an operator that is made of their gradients.

Their values tell what a gradient cannot: where they are defined, and whether a point is least.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.struct import PyTree, Struct, static
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.convexity import is_smooth_and_convex
from jaxsvi._tracing.dependence import Label, exposed, follow, is_solution
from jaxsvi._tracing.primitives import STOP_GRADIENT, rule_of
from jaxsvi._tracing.program import Op, advance, is_float, walk
from jaxsvi.oracle.layout import Layout


class OfCosts(Struct):
    """An operator that is made of each player's gradient of its own cost."""

    def values(self, x: PyTree, *xi: PyTree) -> PyTree:
        """The costs for one draw: a vector, or a list of numbers, by player."""
        raise NotImplementedError

    def owners(self, x: PyTree) -> PyTree:
        """For each leaf of a point, the numbers of the players that choose it, to broadcast."""
        raise NotImplementedError


class Costs(Struct):
    """The traced costs, as a function of a point and the leaves of a draw."""

    function: Closure
    owners: Any  # the player of each coordinate
    most_owned: int = static()  # coordinates of one player
    labels: Label = static()  # of the paths from x
    is_convex: bool = static()  # whether the arithmetic shows them to be smooth and convex

    @classmethod
    def of(cls, operator: OfCosts, layout: Layout, noise: Any, draw: list) -> Self:
        def costs(operator: OfCosts, x: PyTree, draw: list) -> jax.Array:
            return layout.ravel(operator.values(x, *([noise.unflatten(draw)] if draw else [])))

        function = Closure.trace(jax.tree_util.Partial(costs, operator), layout.example, draw)
        by_leaf = zip(jax.tree.leaves(operator.owners(layout.example)), layout.shapes, strict=True)
        owners = np.concatenate([np.broadcast_to(*pair).ravel() for pair in by_leaf], dtype="int32")
        point, drawn = (
            function.arguments[: len(layout.shapes)],
            function.arguments[len(layout.shapes) :],
        )
        labels = follow(function.program, point, drawn).results
        is_convex = is_smooth_and_convex(function, point)
        return cls(function, owners, int(np.bincount(owners).max()), labels, is_convex)

    @property
    def players(self) -> int:
        return self.function.shapes.size

    def owned_by(self, player: jax.Array) -> jax.Array:
        return self.owners == jnp.asarray(player, np.int32)

    @property
    def can_hold(self) -> bool:
        """Whether `after_move` sees every `stop_gradient`. One in a loop or a branch is hidden."""
        inner = (op for op in self._exposed if op.rule is not STOP_GRADIENT and not is_solution(op))
        nested = any(rule_of(op) is STOP_GRADIENT for op in walk(inner))
        return Label.STOPPED not in self.labels or not nested

    @property
    def _exposed(self) -> list[Op]:
        shown = exposed(self.function.program)
        return [op for op in self.function.program.ops if shown.intersection(op.outputs)]

    def after_move(self, x: PyTree, y: PyTree, draw: list) -> jax.Array:
        """The costs at y, as players at x foresee them. They are NaN beyond a pole.

        A number behind a `stop_gradient`, such as a price that is taken as given, stays as at x.
        """
        program, own = self.function.program, self._exposed
        before, after = (self.function.values(jax.tree.leaves((v, draw))) for v in (x, y))
        advance(program.ops, before)
        held = {op.outputs for op in own if op.rule is STOP_GRADIENT}

        def apply(op: Op, *operands: Any) -> list[Any]:
            return [before[op.outputs[0]]] if op.outputs in held else op(*operands)

        advance(program.ops, after, apply)
        moving = program.depends_on(self.function.arguments[: len(jax.tree.leaves(x))])
        divisors = [op.inputs[-1] for op in own if op.rule.has_pole]
        divisors = [v for v in divisors if v in moving and is_float(program.avals[v])]
        is_beyond = sum(_has_crossed(before[v], after[v]).any().astype(int) for v in divisors) > 0
        return jnp.where(is_beyond, jnp.nan, after[program.outputs[0]])


def _has_crossed(before: jax.Array, after: jax.Array) -> jax.Array:
    """Whether a divisor has changed its sign, or has left the range in which it has digits.

    A queue's delay 1/(c − x) is negative beyond its capacity, and no one means that as a gain.
    A softmax whose shift is held can overflow or underflow.
    """
    limits = jnp.finfo(after.dtype)
    kept = (after * jnp.sign(before) > limits.tiny / limits.eps) & jnp.isfinite(after)
    return ~(kept | (after == before) | (after == 0) | (before == 0))


class _Guarded(Struct):
    operator: Any

    def __call__(self, x: PyTree, *xi: PyTree) -> PyTree:
        costs = jax.tree.leaves(self.operator.values(x, *xi))
        defined = jnp.stack([jnp.isfinite(cost).all() for cost in costs]).all()
        return jax.tree.map(lambda v: jnp.where(defined, v, jnp.nan), self.operator(x, *xi))


def within_domain(operator: OfCosts, costs: Costs) -> Callable | None:
    """The operator made NaN wherever a cost behind it is not finite; None if it already is.

    The gradient of log x is finite at x = −1, where the cost is not. A solver that saw the gradient
    alone would cross over, and could end there. A `where` can choose an infinite cost too.
    """
    return _Guarded(operator) if costs.labels & (Label.PARTIAL | Label.JUMPS) else None
