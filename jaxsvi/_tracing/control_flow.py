"""Loops, branches and derivative rules, applied again through JAX's public functions.

A Python number in a loop's body is a literal of the jaxpr inside. Stating the loop again, around a
body that closes over the number, is the way to make that an input without building jaxprs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._core.jax_internals import bind, scan_sizes, zero_from_primal
from jaxsvi._tracing.program import is_inexact

Part = Callable[..., list[Any]]


class Form(NamedTuple):
    """An operation as `run(parts, operands, *settings)`, with a part for each of its jaxprs."""

    run: Callable[..., list[Any]]
    jaxprs: Sequence[Any]
    settings: tuple[Any, ...] = ()


def form_of(equation: Any) -> Form | None:
    """The form of a loop, a branch or a checkpoint; None for any other equation."""
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        options = params["length"], params["reverse"], params["unroll"]
        return Form(_scan, [params["jaxpr"]], (*scan_sizes(params), *options))
    if name == "while":
        sizes = params["cond_nconsts"], params["body_nconsts"]
        return Form(_while, [params["cond_jaxpr"], params["body_jaxpr"]], sizes)
    if name == "cond" and params.get("branches_platforms") is None:
        return Form(_switch, params["branches"])
    if name == "remat2" and not params["differentiated"]:
        return Form(_checkpoint, [params["jaxpr"]], (params["policy"],))
    return None


def _scan(parts: list[Part], operands: tuple, fixed: int, carried: int, *options: Any) -> list[Any]:
    def body(carry: list, row: list) -> tuple[list, list]:
        results = parts[0](*operands[:fixed], *carry, *row)
        return results[:carried], results[carried:]

    start, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
    last, stacked = jax.lax.scan(body, list(start), list(rows), *options)
    return last + stacked


def _while(parts: list[Part], operands: tuple, for_test: int, for_body: int) -> list[Any]:
    start = for_test + for_body

    def going(carry: list) -> jax.Array:
        return jnp.asarray(parts[0](*operands[:for_test], *carry)[0])

    def advance(carry: list) -> list:
        new, each = parts[1](*operands[for_test:start], *carry), going(carry)
        if each.ndim == 0:
            return new
        # A loop that has been through `vmap` has a test for each member, along the leading axes.
        masks = (jax.lax.broadcast_in_dim(each, jnp.shape(v), range(each.ndim)) for v in carry)
        return list(map(jax.lax.select, masks, new, carry))

    return jax.lax.while_loop(lambda carry: going(carry).any(), advance, list(operands[start:]))


def _switch(parts: list[Part], operands: tuple) -> list[Any]:
    return jax.lax.switch(operands[0], parts, *operands[1:])


def _checkpoint(parts: list[Part], operands: tuple, policy: Any) -> list[Any]:
    return jax.checkpoint(parts[0], policy=policy)(*operands)


def _of_inexact(equation: Any, operands: Sequence[Any]) -> tuple[Callable[..., Any], list[Any]]:
    """The operation between its inexact operands and results, and those operands."""

    def function(*inexact: Any) -> tuple[list[Any], list[Any]]:
        given = iter(inexact)
        merged = (next(given) if is_inexact(v) else v for v in operands)
        results = bind(equation.primitive, equation.params, *merged)
        return list(filter(is_inexact, results)), results

    return function, list(filter(is_inexact, operands))


def forward_rule(equation: Any) -> tuple[Callable[..., list[Any]], list[Any]]:
    """An operation's JVP, and the abstract values to trace it with.

    It maps the operands and the tangents of the inexact ones to the same for the results.
    """
    avals = [v.aval for v in equation.invars]

    def rule(*inputs: Any) -> list[Any]:
        function, inexact = _of_inexact(equation, inputs[: len(avals)])
        _, tangents, results = jax.jvp(function, inexact, list(inputs[len(avals) :]), has_aux=True)
        return results + tangents

    return rule, avals + list(filter(is_inexact, avals))


def reverse_rule(equation: Any) -> tuple[Callable[..., list[Any]], list[Any]]:
    """An operation's VJP, applied to its own results, and the abstract values to trace it with."""

    def rule(*operands: Any) -> list[Any]:
        function, inexact = _of_inexact(equation, operands)
        results, pull_back, _ = jax.vjp(function, *inexact, has_aux=True)
        return results + list(pull_back(results))

    return rule, [v.aval for v in equation.invars]


def with_rule(parts: list[Any], operands: tuple) -> list[Any]:
    """A `custom_jvp` whose parts are its function and its `forward_rule`."""
    function, rule = (part.func for part in parts)

    # The parts' numbers are arguments, as a rule may not close over traced values.
    @jax.custom_jvp
    def call(numbers: list[tuple], operands: tuple) -> list[Any]:
        return function(*numbers[0], *operands)

    @call.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[list[Any], list[Any]]:
        numbers, operands = primals
        moving = (t for v, t in zip(operands, tangents[1], strict=True) if is_inexact(v))
        both, count = rule(*numbers[1], *operands, *moving), len(function.outputs)
        results, slopes = both[:count], iter(both[count:])
        return results, [next(slopes) if is_inexact(v) else zero_from_primal(v) for v in results]

    return call([part.args for part in parts], tuple(map(jnp.asarray, operands)))


def apply_form(
    run: Callable[..., list[Any]],
    programs: Sequence[Any],
    counts: Sequence[int],
    settings: tuple[Any, ...],
    *inputs: Any,
) -> list[Any]:
    """Run a form on `counts` numbers for each of its programs, and then its operands."""
    parts = []
    for program, count in zip(programs, counts, strict=True):
        parts.append(functools.partial(program, *inputs[:count]))
        inputs = inputs[count:]
    return run(parts, inputs, *settings)
