"""Running a program on a batch that lies along the last axis.

`jax.vmap` alone moves that axis to the front, where XLA's CPU code no longer vectorises over it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._tracing.primitives import Reach
from jaxsvi._tracing.program import Op, Program, Values

Axes = list[int | None]
"""For each operand, the axis of the batch; None if all the members share it."""


def on_lanes(op: Op, operands: list[Any], axes: Axes, shape: tuple[int, ...]) -> list[Any]:
    """One operation, with the batch last in each result. `shape` is that of the first result."""

    def moved(to: int) -> list[Any]:
        pairs = zip(operands, axes, strict=True)
        return [v if axis is None else jnp.moveaxis(v, axis, to) for v, axis in pairs]

    if op.rule.reach is Reach.ENTRYWISE:
        pairs = zip(moved(-1), axes, strict=True)
        aligned = (jnp.expand_dims(v, -1) if axis is None else v for v, axis in pairs)
        return op(*(jnp.broadcast_to(v, shape) for v in aligned))
    if op.name == "broadcast_in_dim":
        places = (*op.params["broadcast_dimensions"], len(shape) - 1)
        return [jax.lax.broadcast_in_dim(moved(-1)[0], shape, places)]
    # A whole solve is batched only once for each choice of axes, and a bitcast takes the last one.
    if op.name in ("jit", "bitcast_convert_type"):
        operands, axes = moved(0), [axis and 0 for axis in axes]
    return jax.vmap(op.__call__, axes, -1)(*operands)


def over_lanes(
    program: Program,
    ops: list[Op],
    fixed: Values,
    batched: Values,
    apply: Callable[..., list[Any]] = on_lanes,
    elsewhere: dict[int, int] | None = None,
) -> Values:
    """Run the operations that depend on the batched values. Returns every value that does.

    `elsewhere` gives the batch's axis in any of those that do not have it last.
    """
    values, elsewhere = dict(batched), elsewhere or {}

    def axis_of(variable: int) -> int | None:
        return elsewhere.get(variable, values[variable].ndim - 1) if variable in values else None

    lanes = next(v.shape[axis_of(variable)] for variable, v in batched.items())
    for op in ops:
        operands = [values[v] if v in values else fixed[v] for v in op.inputs]
        shape = program.avals[op.outputs[0]].shape if op.outputs else ()
        results = apply(op, operands, list(map(axis_of, op.inputs)), (*shape, lanes))
        values.update(zip(op.outputs, results, strict=True))
    return values
