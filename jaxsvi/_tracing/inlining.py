"""Checkpoints and short loops written out, so that every operation in them can be seen."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._core.jax_internals import bind, interpret, scan_sizes, split_consts
from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.primitives import CALL, rule_of
from jaxsvi._tracing.program import walk
from jaxsvi._tracing.reading import is_whole

_MOST_OPERATIONS = 1000  # of a loop once it is written out, since each takes time to compile


def written_out(closure: Closure, *args: PyTree) -> Closure:
    """The same function, with each checkpoint and each short `scan` inlined."""
    if not any(_is_call(op) or op.name == "scan" for op in closure.program.ops):
        return closure
    closed = jax.make_jaxpr(closure.__call__)(*args)

    def inlined(*args: PyTree) -> PyTree:
        return closure.structure.unflatten(interpret(_apply, closed, *jax.tree.leaves(args)))

    return Closure.capture(inlined, *args)


def _is_call(op: Any) -> bool:
    """An inner `solve` stays whole: the comparisons of its steps leave no mark on its answer."""
    return rule_of(op) is CALL and not is_whole(op)


def _apply(equation: Any, operands: tuple) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    inner = functools.partial(interpret, _apply, params.get("jaxpr", params.get("call_jaxpr")))
    if _is_call(equation):
        return inner(*operands)
    if name == "scan" and _is_short(params):
        return _unrolled(inner, params, operands)
    return bind(equation.primitive, params, *operands)


def _is_short(params: dict[str, Any]) -> bool:
    count = sum(1 for _ in walk(split_consts(params["jaxpr"])[0].eqns))
    return 0 < params["length"] * count <= _MOST_OPERATIONS


def _unrolled(body: Callable[..., list[Any]], params: dict[str, Any], operands: tuple) -> list[Any]:
    fixed, carried = scan_sizes(params)
    carry, stacks = operands[fixed : fixed + carried], operands[fixed + carried :]
    order, rows = -1 if params["reverse"] else 1, []
    for i in range(params["length"])[::order]:
        results = body(
            *operands[:fixed],
            *carry,
            *(jax.lax.index_in_dim(stack, i, keepdims=False) for stack in stacks),
        )
        carry = tuple(results[:carried])
        rows.append(results[carried:])
    return [*carry, *map(jnp.stack, zip(*rows[::order], strict=True))]
