"""Numerical building blocks that stay right under every order and mode of differentiation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.jax_internals import SymbolicZero
from jaxsvi._core.status import RUNNING
from jaxsvi._core.struct import PyTree
from jaxsvi._numerics.batching import batched_with
from jaxsvi._tracing.closure import Closure

_STACKED = 1024  # the longest vectors that are copied side by side


def xp_of(*values: Any) -> Any:
    """`jax.numpy` if any of these is a JAX array, and otherwise NumPy, which compiles nothing."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def without_derivative(v: jax.Array) -> jax.Array:
    """`lax.stop_gradient`, which leaves NumPy's arrays in NumPy."""
    return v if xp_of(v) is np else jax.lax.stop_gradient(v)


def largest(v: jax.Array) -> jax.Array:
    """The largest size of an entry, over the last axis."""
    return abs(v).max(axis=-1, initial=0)


def overall_size(v: jax.Array) -> jax.Array:
    """What an entry at 0 counts as: the size of the largest, or 1 if all are 0."""
    return xp_of(v).where(largest(v) > 0, largest(v), 1)


def norm(v: jax.Array) -> jax.Array:
    """The Euclidean norm over the last axis: no overflow, no underflow, derivative 0 at 0."""
    xp = xp_of(v)
    top = without_derivative(largest(v))
    zero = top == 0
    # XLA divides by multiplying, and the reciprocal of a number near overflow is flushed to zero.
    scale = xp.where(zero, 1, xp.minimum(top, 0.25 / float(jnp.finfo(v.dtype).tiny)))
    squares = xp.square(v / scale[..., None]).sum(axis=-1)
    return xp.where(zero, 0, scale * xp.sqrt(xp.where(zero, 1, squares)))


def norms(*vectors: jax.Array) -> list[jax.Array]:
    """The `norm` of each. Short ones share their kernels, which take longer to compile than run."""
    if len(vectors[0]) > _STACKED:
        return list(map(norm, vectors))
    return list(norm(xp_of(*vectors).stack(vectors)))


def divide(top: Any, bottom: Any, otherwise: Any) -> jax.Array:
    """top / bottom, or `otherwise` where bottom is 0, with no NaN in the derivative there."""
    xp, zero = xp_of(top, bottom, otherwise), bottom == 0
    return xp.where(zero, otherwise, top / xp.where(zero, 1, bottom))


def with_value(v: jax.Array, value: jax.Array) -> jax.Array:
    """`value` exactly, with the derivative of v."""
    change = v - jax.lax.stop_gradient(v)
    return jax.lax.stop_gradient(value) + jnp.where(jnp.isfinite(v), change, 0)


def nan_slope(is_unknown: jax.Array, tangent: jax.Array) -> jax.Array:
    """A tangent of zeros, or of NaN if it is unknown. Even then a zero cotangent gives zero."""

    def forwards(_: Any, v: jax.Array) -> jax.Array:
        return jnp.where(is_unknown, jnp.nan, jnp.zeros_like(v))

    def backwards(_: Any, v: jax.Array) -> jax.Array:
        return jnp.where(v == 0, v, forwards(_, v))

    return jax.lax.custom_linear_solve(lambda v: v, tangent, forwards, backwards)


def choose(condition: Any, this: PyTree, that: PyTree) -> PyTree:
    """`where` over pytrees. A leaf that the two share is left as it is."""
    if isinstance(condition, bool | np.bool_):
        return this if condition else that

    def either(a: Any, b: Any) -> Any:
        return a if a is b else xp_of(condition, a, b).where(condition, a, b)

    return jax.tree.map(either, this, that)


def first_of(*reasons: tuple[Any, Any]) -> Any:
    """The `Status` of the first pair whose condition holds, or `RUNNING`."""
    status: Any = np.int32(RUNNING)
    for holds, then in reversed(reasons):
        status = choose(holds, np.int32(then) if isinstance(then, int) else then, status)
    return status


def in_dtype_of(x: jax.Array, tree: PyTree) -> PyTree:
    """Fit to be the carry of a loop: floats in the dtype of x, and Python's integers in 32 bits."""

    def typed(leaf: Any) -> jax.Array:
        dtype = np.int32 if type(leaf) is int else jnp.result_type(leaf)
        return jnp.asarray(leaf, x.dtype if jnp.issubdtype(dtype, jnp.floating) else dtype)

    return jax.tree.map(typed, tree)


def cast_like(tree: PyTree, model: PyTree) -> PyTree:
    """Give each leaf the dtype of its twin, as the carry of a loop must have."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), tree, model)


def sparse_jvp(function: Callable[..., PyTree], primals: tuple, tangents: tuple) -> Any:
    """`jax.jvp` along the tangents that are not symbolic zeros, which could meet an inf."""
    leaves, structure = jax.tree.flatten(primals)
    directions = jax.tree.leaves(tangents)
    moving = [i for i, t in enumerate(directions) if not isinstance(t, SymbolicZero)]

    def of_moving(*values: Any) -> PyTree:
        changed = dict(zip(moving, values, strict=True))
        return function(
            *jax.tree.unflatten(structure, [changed.get(i, v) for i, v in enumerate(leaves)])
        )

    return jax.jvp(of_moving, [leaves[i] for i in moving], [directions[i] for i in moving])


@jax.custom_batching.custom_vmap
def in_any_member(condition: jax.Array) -> jax.Array:
    """Whether a condition holds anywhere in the batches of the surrounding `vmap`s.

    A `cond` on it stays one. `vmap` would make it a select, which JAX cannot transpose if the
    `cond` was linearised first.
    """
    return condition


in_any_member.def_vmap(lambda size, mapped, condition: (in_any_member(condition.any()), False))


def bounded_while(
    more: Callable[[PyTree], Any], body: Callable[[PyTree], PyTree], carry: PyTree, limit: int
) -> PyTree:
    """`lax.while_loop` for at most `limit` rounds. Reverse mode works, by way of a scan."""
    carry = cast_like(carry, carry)
    step = Closure.capture(lambda c: cast_like(body(c), c), carry)
    # A function of its own: XLA's export gives up on loops that are nested deeply within one, and
    # then cannot find LAPACK's routines.
    return jax.jit(functools.partial(_loop, limit))(Closure.capture(more, carry), step, carry)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loop(limit: int, more: Closure, body: Closure, carry: PyTree) -> PyTree:
    def turn(pair: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        # XLA would lift work that ignores the carry out of the loop, and do it for no rounds too.
        count, pinned = jax.lax.optimization_barrier((pair[0], body))
        return count + 1, pinned(pair[1])

    # A single turn may be due for all the members of a batch alike, which is cheaper to run.
    first = batched_with(more(carry) if limit == 1 else (body, carry), (jnp.int32(0), carry))
    return jax.lax.while_loop(lambda c: (c[0] < limit) & more(c[1]), turn, first)[1]


@functools.partial(_loop.defjvp, symbolic_zeros=True)
def _loop_jvp(limit: int, primals: tuple, tangents: tuple) -> Any:
    def scanned(more: Closure, body: Closure, carry: PyTree) -> PyTree:
        @jax.checkpoint
        def once(carry: PyTree, _: None) -> tuple[PyTree, None]:
            going = more(carry)

            def turn(carry: PyTree) -> PyTree:
                # A member of a batch that has finished must pass back no NaN from this turn.
                held = choose(going, (body, carry), jax.lax.stop_gradient((body, carry)))
                return choose(going, held[0](held[1]), carry)

            return jax.lax.cond(in_any_member(going), turn, lambda c: c, carry), None

        return jax.lax.scan(once, carry, length=limit)[0]

    return sparse_jvp(scanned, primals, tangents)


def computed_once(v: jax.Array) -> jax.Array:
    """v, written to memory.

    XLA copies a chain of cheap operations into each kernel that reads its result, however long the
    chain, and compiles and runs every copy. It does not copy a quotient.
    """
    return v / jax.lax.optimization_barrier(jnp.ones_like(v))
