"""A sum over a traced number of chunks, differentiable in every mode at constant memory.

Reverse mode cannot pass through a loop with a traced trip count. But a sum's derivative and its
transpose are sums over the same chunks, so as a primitive each rule is the same loop around
another body, and the draws are made again instead of stored.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsvi._core.jax_internals import (
    Jaxpr,
    define_primitive,
    instantiate_zeros,
    is_linear,
    is_zero,
    of_some,
    run_jaxpr,
    with_threads,
    without_consts,
)
from jaxsvi._tracing.sharding import zeros_like_type

_RUN = 32  # chunks added plainly before their sum joins the compensated total
_WIDE = 2**14  # numbers in a sum, from which a chunk may be worth sharing among threads


Body = Callable[[jax.Array], list[jax.Array]]


def chunk_sum(body: Body, count: jax.Array, mesh: Mesh | None = None) -> list[jax.Array]:
    """Σ body(i) over i < count, elementwise, with the chunks dealt out over `mesh`.

    The body must return zeros for a chunk it does not need: under `vmap` the largest count rules.
    """
    return _summed(body, count, mesh, jointly=False)


def joint_sum(body: Body, count: jax.Array, mesh: Mesh | None = None) -> list[jax.Array]:
    """`chunk_sum` for `jax.jvp` alone, which then gets the value and the slope from one loop."""
    return _summed(body, count, mesh, jointly=True)


def _summed(body: Body, count: jax.Array, mesh: Mesh | None, jointly: bool) -> list[jax.Array]:
    if mesh is None:
        closed = jax.make_jaxpr(lambda i: body(i))(jax.ShapeDtypeStruct((), jnp.int32))
        return _sum(count, *closed.consts, jaxpr=without_consts(closed), jointly=jointly)

    def share(count: jax.Array) -> list[jax.Array]:
        first, stride = jax.lax.axis_index(mesh.axis_names), mesh.size
        own = (count - first + stride - 1) // stride
        sums = _summed(lambda i: body(first + i * stride), own, None, jointly)
        return jax.lax.psum(sums, mesh.axis_names)

    whole = PartitionSpec()
    spread = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(jax.lax.with_sharding_constraint(count, NamedSharding(mesh, whole)))


def _loop(count: Any, *args: Any, jaxpr: Jaxpr, jointly: bool) -> list:
    zeros = [zeros_like_type(v.aval) for v in jaxpr.outvars]

    is_wide = max((zero.size for zero in zeros), default=0) >= _WIDE

    def add_chunk(i: jax.Array, sums: list) -> list:
        i = with_threads(i, count) if is_wide else i
        return list(map(jnp.add, sums, run_jaxpr(jaxpr, *args, i)))

    def add_run(run: jax.Array, carry: tuple[list, list]) -> tuple[list, list]:
        totals, lost = carry
        terms = jax.lax.fori_loop(run * _RUN, jnp.minimum(count, (run + 1) * _RUN), add_chunk, lost)
        new = list(map(jnp.add, totals, terms))
        return new, [t - (n - old) for t, n, old in zip(terms, new, totals, strict=True)]

    return jax.lax.fori_loop(jnp.int32(0), (count + _RUN - 1) // _RUN, add_run, (zeros, zeros))[0]


def _abstract(*_: Any, jaxpr: Jaxpr, jointly: bool) -> Any:
    return [v.aval.update(weak_type=False) for v in jaxpr.outvars], jaxpr.effects


def _jvp(primals: tuple, tangents: tuple, *, jaxpr: Jaxpr, jointly: bool) -> Any:
    count, *args = primals
    moving = [p for p, t in enumerate(tangents[1:]) if not is_zero(t)]

    def both(i: Any) -> list:
        along = [tangents[1 + p] for p in moving]
        chunk = of_some(jaxpr, (*args, i), moving)
        values, slopes = jax.jvp(chunk, [args[p] for p in moving], along)
        return values + slopes

    size = len(jaxpr.outvars)
    if jointly:
        sums = chunk_sum(both, count)
        return sums[:size], sums[size:]
    return _sum(*primals, jaxpr=jaxpr, jointly=False), chunk_sum(lambda i: both(i)[size:], count)


def _transpose(cotangents: list, count: Any, *args: Any, jaxpr: Jaxpr, jointly: bool) -> list:
    linear = [p for p, a in enumerate(args) if is_linear(a)]
    cotangents = list(map(instantiate_zeros, cotangents))

    def pulled_back(i: Any) -> list:
        zeros = [zeros_like_type(args[p].aval) for p in linear]
        return list(jax.vjp(of_some(jaxpr, (*args, i), linear), *zeros)[1](cotangents))

    results = dict(zip(linear, chunk_sum(pulled_back, count), strict=True))
    return [None, *(results.get(p) for p in range(len(args)))]


def _batch(operands: tuple, axes: tuple, *, jaxpr: Jaxpr, jointly: bool) -> Any:
    count, *args = operands
    size = next(v.shape[a] for v, a in zip(operands, axes, strict=True) if a is not None)

    def batched(i: Any) -> list:
        chunk = functools.partial(run_jaxpr, jaxpr)
        return jax.vmap(chunk, in_axes=(*axes[1:], None), axis_size=size)(*args, i)

    return _summed(batched, jnp.max(count), None, jointly), [0] * len(jaxpr.outvars)


_sum = define_primitive(
    "jaxsvi_chunk_sum",
    shape=_abstract,
    expand=_loop,
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
)
