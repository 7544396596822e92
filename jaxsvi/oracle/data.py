"""Whether a problem's data survives JAX's 32-bit arithmetic.

The stopping test knows the rounding of all that x meets. It cannot know what the data lost before
that: an integer that overflowed, or the digits of two large numbers whose difference is small. So
the operations on the data alone are run on some rows twice, as traced and in 64 bits.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError, is_concrete
from jaxsvi._core.jax_internals import bind, eval_context, jaxprs_in_params
from jaxsvi._tracing.boundary import compiled
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.dependence import is_affine
from jaxsvi._tracing.primitives import CAST, Reach
from jaxsvi._tracing.program import Op, Program, Values, advance, is_float, needed, runnable
from jaxsvi.noise import Empirical
from jaxsvi.oracle.lanes import sample_lanes
from jaxsvi.oracle.sources import Source
from jaxsvi.oracle.words import probe_words

_ROWS = 128  # that are tried, besides those with the least and the largest integers
_NUMBERS = 2**15  # in an array for one row. An operation on more would make the check slow
_MOST_LOST = 1e-3  # of a result's size. A stricter limit would refuse ordinary tables
_NOTHING = 1e-13  # of its operands: a result below this is the rounding of the 64 bits themselves


def require_kept(operator: Closure, source: Source, variables: tuple[int, ...]) -> None:
    """Raise if the arithmetic on one source's data alone loses it. Traced data passes unread."""
    mesh, program = jax.sharding.get_abstract_mesh(), operator.program
    if mesh.manual_axes or mesh.explicit_axes or not isinstance(source, Empirical | Closure):
        return
    given = jax.tree.leaves(source.rows if isinstance(source, Empirical) else source.shapes)
    pairs = zip(variables, given, strict=True)
    data = tuple(v for v, column in pairs if _at_risk(program.avals[v].dtype, column.dtype))
    if not data or not is_concrete(getattr(source, "rows", source)):
        return
    numbers = {v: value for v, value in operator.values([]).items() if is_concrete(value)}
    ops = _on_data_alone(program, frozenset(numbers), data)
    if all(_only_moves(program, op) for op in ops):  # as for most tables, which then cost nothing
        return
    used = {v: numbers[v] for op in ops for v in op.inputs if v in numbers}
    with eval_context():
        rows = {v: c for v, c in zip(variables, _some_rows(source), strict=True) if v in data}
        with jax.enable_x64(True):
            results = jax.device_get(_twice(rows, used, program=program))
    for traced, exact in results:
        _compare(traced, exact)


def _at_risk(held: Any, given: Any) -> bool:
    """Whether data may overflow, or has been rounded. `uint32` is random bits, which must wrap."""
    if jnp.issubdtype(held, jnp.integer):
        return held.itemsize < 8 and given != np.uint32
    return jnp.issubdtype(held, jnp.floating) and held.itemsize < given.itemsize


def _on_data_alone(program: Program, known: frozenset[int], data: tuple[int, ...]) -> list[Op]:
    """The operations on the data that mean the same in 64 bits, with those on constants that they
    need."""
    of_data = program.depends_on(data)

    def can_run(op: Op) -> bool:
        avals = [program.avals[v] for v in (*op.inputs, *op.outputs)]
        holds_more = "programs" in op.params or any(jaxprs_in_params(op.params))
        if op.has_effects or holds_more or any(aval.size > _NUMBERS for aval in avals):
            return False
        is_whole = [a.dtype == np.bool_ or jnp.issubdtype(a.dtype, jnp.integer) for a in avals]
        moving = [v in of_data for v in op.inputs]
        if op.rule is CAST and is_whole[0]:
            return avals[1].dtype != np.uint32
        return not any(moving) or all(is_whole) or is_affine(program, op, moving)

    return needed(runnable(filter(can_run, program.ops), {*known, *data}), of_data)[0]


def _only_moves(program: Program, op: Op) -> bool:
    """Whether an affine operation on floats has one operand and no sum, so that none can cancel."""
    alone = len(op.inputs) == 1 and op.rule.reach is not Reach.SUM
    return alone and is_float(program.avals[op.outputs[0]])


def _some_rows(source: Any) -> list[np.ndarray]:
    """The columns of some rows of a table, or of some draws of a sampler."""
    if isinstance(source, Closure):
        return [np.moveaxis(leaf, -1, 0) for leaf in jax.device_get(_some_draws(source))]
    columns = list(map(np.asarray, jax.tree.leaves(source.rows)))
    picks = [np.linspace(0, source._count - 1, _ROWS).astype(int)]
    for whole in (c.reshape(len(c), -1) for c in columns if c.dtype.kind in "iu"):
        picks += [whole.argmin(0)[:_ROWS], whole.argmax(0)[:_ROWS]]
    return [column[np.concatenate(picks)] for column in columns]


@compiled(light=lambda _: True)
def _some_draws(sampler: Closure) -> list[jax.Array]:
    return sample_lanes(sampler, probe_words(jnp.zeros(2, np.uint32), 0, (_ROWS,)))


def _wide(value: jax.Array, like: Any) -> jax.Array:
    if like.dtype == np.bool_:
        return value.astype(bool)
    return value.astype(np.float64 if is_float(like) else np.int64)


@compiled("program", light=lambda _: True)
def _twice(rows: Values, numbers: Values, program: Program) -> list[tuple[jax.Array, jax.Array]]:
    """What the rest of the program gets from the data, by row: as traced, and in 64 bits."""
    ops, of_data = _on_data_alone(program, frozenset(numbers), (*rows,)), program.depends_on(rows)
    inside = set(map(id, ops))
    handed_on = {v for op in program.ops if id(op) not in inside for v in op.inputs}
    handed_on = handed_on.union(program.outputs) & of_data

    def apply(op: Op, *pairs: tuple[Any, Any]) -> list[tuple[Any, Any]]:
        traced = op(*(narrow for narrow, _ in pairs))
        if of_data.isdisjoint(op.inputs):
            return [(value, None) for value in traced]
        wide = [_wide(narrow, narrow) if exact is None else exact for narrow, exact in pairs]
        if op.rule is CAST:
            return [(traced[0], _wide(wide[0], traced[0]))]
        params = {k: None if k == "preferred_element_type" else v for k, v in op.params.items()}
        results = zip(traced, bind(op.primitive, params, *wide), strict=True)
        return [(narrow, _unless_nothing(narrow, exact, pairs)) for narrow, exact in results]

    def of_row(row: Values) -> list[tuple[jax.Array, jax.Array]]:
        values: Values = {v: (n.astype(program.avals[v].dtype), None) for v, n in numbers.items()}
        values |= {v: (c.astype(program.avals[v].dtype), _wide(c, c)) for v, c in row.items()}
        advance(ops, values, apply)
        return [pair for v, pair in values.items() if v in handed_on]

    return jax.vmap(of_row)(rows)


def _unless_nothing(traced: jax.Array, exact: jax.Array, operands: tuple) -> jax.Array:
    """The 64-bit result, but the traced one where the operands are meant to cancel.

    A constant is known in 32 bits alone. Data that equals it there, and is within one unit of it,
    is taken to be that same number.
    """
    if not is_float(traced):
        return exact
    sizes = [jnp.abs(v).max(initial=0) for _, v in operands if v is not None and is_float(v)]
    least = _NOTHING * jnp.stack(sizes).max()
    if any(v is None for _, v in operands):
        least = jnp.where(traced == 0, jnp.maximum(least, 1), least)
    return jnp.where(jnp.abs(exact) < least, traced.astype(exact.dtype), exact)


def _compare(traced: np.ndarray, exact: np.ndarray) -> None:
    """Raise if the two differ: integers at all, and floats by much over all the rows."""
    lost = np.abs(traced.astype(float) - np.nan_to_num(exact))
    if traced.dtype.kind == "f":
        size = np.maximum(np.abs(exact).mean(0), np.finfo(traced.dtype).tiny)
        lost = np.where(lost.mean(0) > _MOST_LOST * size, lost, 0)
    if lost.any():
        raise InputError(
            f"the operator's arithmetic on the noise gives {traced.flat[lost.argmax()]:.9g} where "
            f"the data has {exact.flat[lost.argmax()]:.9g}, because integers overflow or "
            "float32 loses the digits of large numbers that nearly cancel. Give integers that do "
            "not index as floats, and take such differences before making the table; or enable "
            "jax_enable_x64 and start from a float64 point"
        )
