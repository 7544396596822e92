"""Running an operator or a sampler on many draws at once, with the draws along the last axis."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._core.jax_internals import eval_jaxpr
from jaxsvi._numerics.approximations import faster
from jaxsvi._numerics.autodiff import in_any_member
from jaxsvi._numerics.philox import bits_by_lane
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.lanes import Axes, on_lanes, over_lanes
from jaxsvi._tracing.program import Op, advance


def on_draws(op: Op, operands: list[Any], axes: Axes, shape: tuple[int, ...]) -> list[Any]:
    """`on_lanes`, with quicker forms of what a loop over draws spends its time in."""
    if len(operands) == 1 and (fast := faster(op.name, operands[0])):
        return [fast(operands[0])]
    if op.name == "random_bits" and op.params["bit_width"] == 32 and operands[0].ndim == 1:
        words = bits_by_lane(operands[0], shape[:-1])
        if words is not None:
            return [words]
    return on_lanes(op, operands, axes, shape)


def sample_lanes(sampler: Closure, seeds: jax.Array) -> list[jax.Array]:
    """The leaves of a sampler's draws, one for each row of `seeds`."""
    program, fixed = sampler.program, sampler.values([])
    (argument,) = sampler.arguments
    keys = jax.random.wrap_key_data(seeds, dtype=program.avals[argument].dtype)
    values = over_lanes(program, advance(program.ops, fixed), fixed, {argument: keys}, on_draws)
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
