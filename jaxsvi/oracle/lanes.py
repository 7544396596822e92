"""Running an operator on many draws at once, with the draws along the last axis.

`jax.vmap` alone moves that axis to the front, where XLA's CPU code no longer vectorises over it.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._core.jax_internals import eval_jaxpr
from jaxsvi._numerics.approximations import faster
from jaxsvi._numerics.autodiff import in_any_member
from jaxsvi._numerics.philox import bits_by_lane
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.primitives import Reach
from jaxsvi._tracing.program import Op, Program, Values, advance


def _apply(op: Op, operands: list[Any], drawn: list[bool], shape: tuple, lanes: int) -> list[Any]:
    if len(operands) == 1 and (fast := faster(op.name, operands[0])):
        return [fast(operands[0])]
    if op.name == "random_bits" and op.params["bit_width"] == 32 and operands[0].ndim == 1:
        words = bits_by_lane(operands[0], shape)
        if words is not None:
            return [words]
    if op.rule.reach is Reach.ENTRYWISE:
        operands = [
            v if d else jnp.expand_dims(v, -1) for v, d in zip(operands, drawn, strict=True)
        ]
        return op(*(jnp.broadcast_to(v, (*shape, lanes)) for v in operands))
    if op.name == "broadcast_in_dim":
        axes = (*op.params["broadcast_dimensions"], len(shape))
        return [jax.lax.broadcast_in_dim(operands[0], (*shape, lanes), axes)]
    if op.name == "jit":  # a whole solve, which JAX batches only once for each choice of axes
        operands = [
            jnp.moveaxis(v, -1, 0) if d else v for v, d in zip(operands, drawn, strict=True)
        ]
        return jax.vmap(op.__call__, [0 if d else None for d in drawn], -1)(*operands)
    in_axes = [v.ndim - 1 if d else None for v, d in zip(operands, drawn, strict=True)]
    return jax.vmap(op.__call__, in_axes=in_axes, out_axes=-1)(*operands)


def over_lanes(program: Program, ops: list[Op], fixed: Values, draws: Values) -> Values:
    """Run the operations that depend on the draws. Returns every value that does."""
    values = dict(draws)
    lanes = next(iter(draws.values())).shape[-1]
    for op in ops:
        operands = [values[i] if i in values else fixed[i] for i in op.inputs]
        shape = program.avals[op.outputs[0]].shape if op.outputs else ()
        results = _apply(op, operands, [i in values for i in op.inputs], shape, lanes)
        values.update(zip(op.outputs, results, strict=True))
    return values


def sample_lanes(sampler: Closure, seeds: jax.Array) -> list[jax.Array]:
    """The leaves of a sampler's draws, one for each row of `seeds`."""
    program, fixed = sampler.program, sampler.values([])
    (argument,) = sampler.arguments
    keys = jax.random.wrap_key_data(seeds, dtype=program.avals[argument].dtype)
    values = over_lanes(program, advance(program.ops, fixed), fixed, {argument: keys})
    return [
        values[v] if v in values else jnp.repeat(jnp.expand_dims(fixed[v], -1), len(seeds), -1)
        for v in program.outputs
    ]


def materialise(compute: Any, always: jax.Array) -> Any:
    """`compute()`, written to memory once, where XLA would repeat it inside each consumer.

    `always` is true, but the compiler must not know. A conditional is the only barrier that
    survives until XLA's CPU backend fuses.
    """
    jaxpr, shapes = jax.make_jaxpr(compute, return_shape=True)()
    if not (blank := jax.tree.leaves(shapes)):
        return shapes
    leaves = jax.lax.cond(
        in_any_member(always),
        lambda: eval_jaxpr(jaxpr.jaxpr, jaxpr.consts),
        lambda: [jnp.zeros(s.shape, s.dtype) for s in blank],
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
