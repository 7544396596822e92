"""Tables of scenarios summed exactly, in place of being sampled."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.dependence import is_affine
from jaxsvi._tracing.lanes import over_lanes
from jaxsvi._tracing.primitives import CONTRACTION, MULTIPLICATION
from jaxsvi._tracing.program import Op, Program, Values, advance, is_float, needed, runnable
from jaxsvi.noise import Empirical
from jaxsvi.oracle.lanes import on_draws
from jaxsvi.oracle.rounding import coherent
from jaxsvi.oracle.staging import Staged

# A sampled solve costs about 2²¹ evaluations. A summed one costs a few Jacobians of every row.
_MOST_WORK = 2**23  # rows, times the columns of a Jacobian
_MOST_COLUMNS = 64  # that count, since a larger system is solved without a matrix
_MOST_NUMBERS = 2**25  # in one array over the rows, all of which are held at once
_BESIDE_DRAWS = 32  # rows, if other noise must be drawn: every draw then meets every row
_ACROSS_JUMPS = 128  # rows, if draws jump. With more, sampling error hides the steps of their mean


def summed(staged: Staged) -> Staged:
    """The same problem, less the tables that are cheaper to sum than to sample."""
    tables = {s: t for s, t in enumerate(staged.sources) if isinstance(t, Empirical)}
    averaged = [s for s in tables if staged.affine[s]]
    listed = _worth_listing(staged, {s: t._count for s, t in tables.items() if s not in averaged})
    if not averaged + listed:
        return staged
    kept = [s for s in range(len(staged.sources)) if s not in averaged + listed]
    dtype, program, variables = staged.layout.dtype, staged.operator.program, staged.variables

    fixed = staged.operator.values([])
    ops = advance(program.ops, fixed)  # what is free of x runs only once
    for s in averaged:
        ops = _averaged(program, ops, fixed, tables[s], variables[s], dtype)
    rows, chances = _combinations([tables[s] for s in listed], dtype)
    by_row = dict(zip((v for s in listed for v in variables[s]), rows, strict=True))
    ops = _advance(program, ops, fixed, by_row)
    taken = [v for v in staged.operator.arguments if v not in fixed and v not in by_row]
    may_vanish = any(tables[s].weights is not None for s in listed)

    def operator(x: PyTree, draw: list) -> PyTree:
        known = fixed | dict(zip(taken, jax.tree.leaves((x, draw)), strict=True))
        values = dict(by_row)
        _advance(program, ops, known, values)
        means = _Means(program, ops, known, values, chances, may_vanish)
        return staged.operator.structure.unflatten(map(means.of, program.outputs))

    return staged._replace(
        operator=Closure.capture(operator, staged.layout.example, staged.shapes_of(taken)),
        sources=[staged.sources[s] for s in kept],
        leaves=tuple(staged.leaves[s] for s in kept),
        affine=tuple(staged.affine[s] for s in kept),
        scenarios=len(chances),
        may_jump=staged.may_jump and not all(staged.affine[s] for s in kept),
    )


def _averaged(
    program: Program, ops: list[Op], fixed: Values, table: Empirical, variables: tuple, dtype: Any
) -> list[Op]:
    """Add to `fixed` the means of a table that enters affinely. Returns the operations left.

    Those on the table alone run row by row first, if they are no larger than a row. The mean of a
    difference is exact, where the difference of two large means would keep few digits.
    """
    rows, chances = _combinations([table], dtype)
    by_row = dict(zip(variables, rows, strict=True))
    most, of_table = max(program.avals[v].size for v in variables), program.depends_on(variables)
    early = [
        op
        for op in ops
        if all(program.avals[v].size <= most for v in op.inputs + op.outputs)
        and is_affine(program, op, [v in of_table for v in op.inputs])
    ]
    _advance(program, early, dict(fixed), by_row)
    for v, values in by_row.items():
        shares = chances.astype(values.dtype)
        rough = values @ shares  # a second pass takes out the rounding of this long sum
        fixed[v] = rough + (values - rough[..., None]) @ shares
    return [op for op in ops if by_row.keys().isdisjoint(op.outputs)]


def _worth_listing(staged: Staged, lengths: dict[int, int]) -> list[int]:
    """Of tables that enter in no affine way, the shortest whose combinations are few enough."""
    columns = min(staged.layout.size, _MOST_COLUMNS) + 2
    most = min(_MOST_WORK // columns, _MOST_NUMBERS // staged.width)
    most = min(most, _ACROSS_JUMPS) if staged.may_jump else most
    if len(lengths) < staged.affine.count(False) or math.prod(lengths.values()) > most:
        most = min(most, _BESIDE_DRAWS)
    order = sorted(lengths, key=lengths.__getitem__)
    return [
        s
        for i, s in enumerate(order)
        if math.prod(map(lengths.__getitem__, order[: i + 1])) <= most
    ]


def _combinations(tables: list[Empirical], dtype: Any) -> tuple[list[jax.Array], jax.Array]:
    """Every choice of a row from each table: their leaves along a last axis, and their chances."""
    shape = tuple(table._count for table in tables)
    picks = jnp.indices(shape, np.int32).reshape(len(shape), math.prod(shape))
    rows = [table._picked(index, dtype) for table, index in zip(tables, picks, strict=True)]
    chances = (t._probabilities(dtype)[index] for t, index in zip(tables, picks, strict=True))
    return jax.tree.leaves(rows), functools.reduce(jnp.multiply, chances, jnp.ones(1, dtype))


def _advance(program: Program, ops: list[Op], fixed: Values, by_row: Values) -> list[Op]:
    """`advance`, where some values have the rows along a last axis."""
    ops = advance(ops, fixed)
    if ready := runnable(ops, fixed | by_row):
        by_row |= over_lanes(program, ready, fixed, by_row, on_draws)
    done = set(map(id, ready))
    return [op for op in ops if id(op) not in done]


class _Means:
    """Means over the rows, each taken as early in the program as linearity allows.

    The gradient of a cost mostly ends in a row's data times a number. Its mean is then one product
    of a matrix and a vector, and no array holds a value for each row and each coordinate.
    `ops` are those that x reaches. The others have run row by row, and keep their digits.
    """

    def __init__(
        self,
        program: Program,
        ops: list[Op],
        fixed: Values,
        by_row: Values,
        chances: jax.Array,
        may_vanish: bool,
    ) -> None:
        self.program, self.by_row, self.chances = program, by_row, chances
        self.may_vanish, self.means = may_vanish, dict(fixed)
        wanted = needed(list(filter(self._is_affine, ops)), program.outputs)[1]
        for op in (op for op in ops if wanted.intersection(op.outputs) - {*fixed}):
            if self._is_affine(op):
                self.means.update(zip(op.outputs, op(*map(self.of, op.inputs)), strict=True))
            elif self._is_scaling(op):
                data, number = sorted(map(self._of_rows, op.inputs), key=jnp.ndim, reverse=True)
                self.means[op.outputs[0]] = data @ coherent(number * chances)

    def of(self, variable: int) -> jax.Array:
        if variable not in self.means:
            self.means[variable] = self._of_rows(variable) @ coherent(self.chances)
        return self.means[variable]

    def _of_rows(self, variable: int) -> jax.Array:
        """The operator may be undefined at a row that has no chance."""
        values = self.by_row[variable]
        if not self.may_vanish:
            return values
        return jnp.where(
            jnp.isfinite(values) | jnp.broadcast_to(self.chances > 0, values.shape), values, 0
        )

    def _is_affine(self, op: Op) -> bool:
        varying = [v in self.by_row for v in op.inputs]
        return any(varying) and is_affine(self.program, op, varying)

    def _is_scaling(self, op: Op) -> bool:
        """Whether it multiplies an array by a number, both of which differ by row."""
        avals = [self.program.avals[v] for v in (*op.inputs, *op.outputs)]
        product = op.rule in (MULTIPLICATION, CONTRACTION) and self.by_row.keys() >= set(op.inputs)
        one_dtype = len({aval.dtype for aval in avals}) == 1 and is_float(avals[0])
        return product and one_dtype and () in (aval.shape for aval in avals[:2])
