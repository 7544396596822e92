"""How large the rounding error of an operator's value is, from its own arithmetic.

The size of F says nothing: at a solution it is zero while its terms are not. So each variable
carries the size of its error, in units of the dtype's rounding. An operation passes its inputs'
errors on, and adds its own. Errors that meet add in squares, as independent ones do.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxsvi._numerics.probes import probe
from jaxsvi._tracing.dependence import exposed, is_solution
from jaxsvi._tracing.primitives import (
    ABSOLUTE,
    CONTRACTION,
    MULTIPLICATION,
    STAIRCASE,
    STOP_GRADIENT,
    Reach,
)
from jaxsvi._tracing.program import Op, advance, is_float
from jaxsvi._tracing.reading import is_whole
from jaxsvi.oracle.staging import Staged

_COHERENT = "jaxsvi_coherent"
_NUDGE = 256  # roundings by which an input moves, to show what an operation does with its error
_OF_A_SOLUTION = 8  # roundings in the answer of a `solve` inside the operator
_MOST_NOISE = 64  # times what it passes on. An opaque operation that changes by more has a jump


def coherent(weights: jax.Array) -> jax.Array:
    """The weights of a mean over scenarios, marked so that the errors of its terms add plainly.

    Every term shares the rounding of x, so their mean is known no better than one of them.
    """
    return checkpoint_name(weights, _COHERENT)


def magnitudes(
    staged: Staged, x: jax.Array, noise: list[Any], least: Any, nudge: int = _NUDGE
) -> jax.Array:
    """By coordinate, the m for which the error of f(x, ξ) is about m·eps/2.

    No entry of x counts as smaller than `least`, so that m stays positive near a solution at 0.
    A smaller `nudge` gives a rougher m, but one that a square near zero inflates less.
    """
    layout, operator = staged.layout, staged.operator
    program, step = operator.program, nudge * float(jnp.finfo(layout.dtype).eps)
    values = operator.values([*jax.tree.leaves(layout.unravel(x)), *noise, *staged.widths])
    sizes = jax.tree.leaves(layout.unravel(jnp.maximum(jnp.abs(x), least)))
    errors, shown = dict(zip(operator.arguments, sizes, strict=False)), exposed(program)
    marked = {op.outputs[0] for op in program.ops if op.params.get("name") == _COHERENT}

    def apply(op: Op, *pairs: tuple[Any, Any]) -> list[tuple[Any, Any]]:
        """Each variable is a value and its error, which is None if it has none."""
        operands, known = [value for value, _ in pairs], [error for _, error in pairs]
        results = op(*operands) if op.outputs else []
        if op.rule is STAIRCASE or not any(map(is_float, results)) or shown.isdisjoint(op.outputs):
            return [(result, None) for result in results]
        if is_solution(op) or is_whole(op):  # its own stopping test leaves it a few roundings
            return [(v, _OF_A_SOLUTION * jnp.abs(v) if is_float(v) else None) for v in results]
        if op.rule is CONTRACTION and marked.intersection(op.inputs):
            passed = [_through_mean(op, operands, known)]
        else:
            passed = _passed_on(op, operands, known, results, step)
        return [(v, _with_own(op, v, error)) for v, error in zip(results, passed, strict=True)]

    pairs = {
        v: (jnp.asarray(value, program.avals[v].dtype), errors.get(v))
        for v, value in values.items()
    }
    advance(program.ops, pairs, apply)
    results = (pairs[v] for v in program.outputs)
    return layout.ravel(
        [jnp.maximum(0.0 if e is None else _finite(e), jnp.abs(value)) for value, e in results]
    )


def _with_own(op: Op, result: jax.Array, error: Any) -> Any:
    """The error that was passed on, together with the operation's own rounding."""
    if not is_float(result):
        return None
    error = jnp.broadcast_to(jnp.asarray(error, result.dtype), result.shape)
    return error if op.rule.exact else _both(error, jnp.abs(result))


def mean_magnitudes(
    staged: Staged, x: jax.Array, draws: list[Any], least: Any, nudge: int = _NUDGE
) -> jax.Array:
    """The mean of `magnitudes` over some draws, which lie along a first axis."""
    if not draws or len(draws[0]) == 1:
        return magnitudes(staged, x, [leaf[0] for leaf in draws], least, nudge)
    return jax.vmap(lambda draw: magnitudes(staged, x, draw, least, nudge))(draws).mean(0)


def _both(a: Any, b: Any) -> jax.Array:
    """Two errors together: `hypot` to 2%. Each root or quotient would be a kernel to compile."""
    larger, smaller = jnp.maximum(a, b), jnp.minimum(a, b)
    return jnp.maximum(larger + smaller / 8, 0.83 * larger + 0.585 * smaller)


def _finite(value: Any) -> jax.Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def _passed_on(op: Op, operands: list, errors: list, results: list, step: float) -> list[Any]:
    """The error of each result that comes from those of the operands. None is no error."""
    if all(error is None for error in errors):
        return [0.0] * len(results)
    if op.rule.is_linear and op.rule.reach is Reach.ENTRYWISE and not op.rule.chooses:
        return [functools.reduce(_both, (e for e in errors if e is not None))]
    if op.rule is MULTIPLICATION:
        pairs = zip(errors, operands[::-1], strict=True)
        return [
            functools.reduce(_both, (e * jnp.abs(other) for e, other in pairs if e is not None))
        ]
    if op.rule in (ABSOLUTE, STOP_GRADIENT):
        return errors
    if op.rule.reach in (Reach.SUM, Reach.PRODUCT):
        return [_through_sum(op, operands, errors)]
    if op.rule.reach is Reach.MOVE:  # a fill value is NaN, and so no error
        own = (
            jnp.zeros_like(v) if e is None and is_float(v) else v if e is None else e
            for v, e in zip(operands, errors, strict=True)
        )
        return op(*own)
    if op.rule.reach is Reach.ENTRYWISE:
        return [_through_entries(op, operands, errors, results[0], step)]
    return _through_opaque(op, operands, errors, results, step)


def _through_entries(op: Op, operands: list, errors: list, result: jax.Array, step: float) -> Any:
    """One operand moves at a time, or the errors of the two in a quotient could cancel."""
    moved = (
        op(*operands[:i], operands[i] + step * error, *operands[i + 1 :])[0]
        for i, error in enumerate(errors)
        if error is not None
    )
    return functools.reduce(_both, (_finite(jnp.abs(v - result) / step) for v in moved))


def _through_sum(op: Op, operands: list, errors: list) -> jax.Array:
    """The root of the sum of squares of the terms' errors, or their sum if that is out of range."""

    def total(squared: Any) -> Any:
        def power(v: jax.Array) -> jax.Array:
            return jnp.where(squared, v * v, jnp.abs(v))

        own = {i: power(error) for i, error in enumerate(errors) if error is not None}
        if op.rule.reach is Reach.PRODUCT:  # the error of each factor meets the size of the other
            sizes = [power(v) if is_float(v) else v for v in operands]
            return sum(op(*sizes[:i], e, *sizes[i + 1 :])[0] for i, e in own.items())
        exact = [jnp.zeros_like(v) if is_float(v) else v for v in operands]
        return op(*(own.get(i, v) for i, v in enumerate(exact)))[0]

    if op.rule.reach is Reach.PRODUCT:  # one after the other, so that a matrix is not held twice
        squares, plain = total(True), total(False)
    else:
        squares, plain = jax.vmap(total)(np.array([True, False]))
    limits = jnp.finfo(squares.dtype)
    in_range = (squares > limits.tiny / limits.eps) & (squares < jnp.inf)
    return jnp.where(in_range, jnp.sqrt(squares), plain)


def _through_mean(op: Op, operands: list, errors: list) -> jax.Array:
    """The sum of the terms' errors, which are at least their own roundings."""
    sizes = a, b = [jnp.abs(v) for v in operands]
    of_a, of_b = (v if e is None else jnp.maximum(v, e) for v, e in zip(sizes, errors, strict=True))
    return jnp.maximum(op(of_a, b)[0], op(a, of_b)[0])


def _through_opaque(op: Op, operands: list, errors: list, results: list, step: float) -> list[Any]:
    """For a loop, a callback or a library's routine: measure its slope, and its own noise.

    It may be undefined outside the set, so an input keeps its sign, and shrinks if there is room.
    """

    def moved(times: jax.Array) -> list[jax.Array]:
        def nudged(value: jax.Array, error: Any) -> jax.Array:
            if error is None:
                return value
            by = step * error * jnp.abs(probe(error.shape, error.dtype))
            by = jnp.sign(value) * jnp.where(4 * by <= jnp.abs(value), -by, by)
            return value + by * times.astype(value.dtype)

        return op(*map(nudged, operands, errors))

    def error(result: jax.Array, near_and_far: jax.Array) -> Any:
        if not is_float(result):
            return None
        near, far = near_and_far
        passed = jnp.abs(far - result) / (2 * step)
        noise = jnp.abs(far - 2 * near + result) / jnp.finfo(result.dtype).eps
        return jnp.hypot(
            passed, jnp.minimum(noise, _MOST_NOISE * jnp.minimum(passed, jnp.abs(result)))
        )

    return list(map(error, results, jax.lax.map(moved, jnp.array([1.0, 2.0]))))
