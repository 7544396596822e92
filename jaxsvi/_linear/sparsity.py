"""The nonzeros of a linear map, read from its program.

Every number that the program computes gets an id, and is a weighted sum of earlier ones. An
operation that only moves numbers is run on their ids. Any other makes a `Stage` of new ids. So the
cost is about that of applying the map, the pattern may itself be traced, and a dense row costs no
more than its entries, where colouring would need a pass for each column.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.jax_internals import bind, retype, varying_axes
from jaxsvi._core.struct import Struct, static
from jaxsvi._linear.maps import Linear, matrix_of
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.primitives import CAST, PLACEMENT, SELECTION, Reach
from jaxsvi._tracing.program import Op, advance, is_float

MOST_ENTRIES = 2**25
"""In one dense block, about 5,800 squared, whose factorisations take gigabytes and minutes."""


class Terms(NamedTuple):
    """The numbers at `places` in a stage gain `weights` times those of `ids`. All broadcast."""

    places: Any  # None for each place in turn; −1 for none
    ids: Any  # 0 for none
    weights: Any


class Stage(Struct):
    """The next `size` ids."""

    terms: list[Terms]
    size: int = static()


class SparseMap(Struct):
    """A square linear map. Its input has the ids from 1, and its stages those that follow."""

    stages: list[Stage]
    outputs: Any  # the id of each entry of the result


class _TooDense(Exception):
    pass


def sparse_map(apply: Linear, like: jax.Array, at_once: int | None) -> SparseMap | None:
    """The map by its nonzeros; None if it needs a dense block of over `MOST_ENTRIES`.

    Dense blocks are found by `matrix_of`, `at_once` columns at a time.
    """
    closure, size = Closure.capture(apply, like), len(like)
    known = closure.values([])
    linear = advance(closure.program.ops, known)
    ids = {closure.arguments[0]: _new_ids(0, (size,))}
    try:
        if at_once is not None:  # or the map is a finite difference, whose program is not linear
            stages = list(_stages(linear, closure.program.avals, known, ids, at_once))
            return SparseMap(stages, ids.get(closure.program.outputs[0], jnp.zeros(size, np.int32)))
    except _TooDense:
        pass
    if size**2 > MOST_ENTRIES:
        return None
    whole = _block(matrix_of(apply, like, at_once), _new_ids(0, (size,)))
    return SparseMap([Stage([whole], size)], _new_ids(size, (size,)))


def _new_ids(used: int, shape: tuple[int, ...]) -> jax.Array:
    return (used + 1 + jax.lax.iota(np.int32, math.prod(shape))).reshape(shape)


def _stages(ops: list[Op], avals: list, known: dict, ids: dict, at_once: int) -> Iterator[Stage]:
    """Adds the ids of each operation's results to `ids`."""
    used = sum(v.size for v in ids.values())
    for op in ops:
        if any(avals[v].dtype not in (np.float32, np.float64) for v in op.outputs):
            raise _TooDense
        call = _Call(op, known, {v: ids[v] for v in op.inputs if v in ids}, avals)
        if op.rule in (CAST, PLACEMENT):
            ids[op.outputs[0]] = ids[op.inputs[0]]
        elif op.rule.reach is Reach.MOVE or op.rule is SELECTION:
            operands = (ids[v] if v in ids else known[v] for v in op.inputs)
            ids.update(zip(op.outputs, _on_ids(op, *operands), strict=True))
        else:
            rule = _BY_NAME.get(op.name) or _BY_REACH.get(op.rule.reach)
            for place, v in enumerate(op.outputs):
                terms = (rule(call) if rule else None) or _dense(call, place, at_once)
                yield Stage(terms, avals[v].size)
                ids[v], used = _new_ids(used, avals[v].shape), used + avals[v].size


class _Call(NamedTuple):
    """An operation, with its constant operands and the ids of its linear ones, by variable."""

    op: Op
    known: dict[int, Any]
    ids: dict[int, jax.Array]
    avals: list[Any]

    @property
    def dtype(self) -> Any:
        return self.avals[self.op.outputs[0]].dtype

    @property
    def places(self) -> jax.Array:
        return _new_ids(-1, self.avals[self.op.outputs[0]].shape)

    def of_linear(self, *operands: Any) -> list[Any]:
        # Inside `shard_map` the operation keeps the types that it was traced with.
        given = dict(zip(self.ids, operands, strict=True))
        typed = (
            retype((given if v in given else self.known)[v], varying_axes(self.avals[v]))
            for v in self.op.inputs
        )
        return [retype(result, frozenset()) for result in self.op(*typed)]

    def of_one(self, variable: int, operand: jax.Array) -> list[Any]:
        """The results when every other linear operand is zero."""
        zeros = {v: jnp.zeros(ids.shape, self.avals[v].dtype) for v, ids in self.ids.items()}
        return self.of_linear(*(zeros | {variable: operand}).values())

    def factors(self) -> tuple[int, Any, jax.Array]:
        """For a product: which of the two operands is constant, its value, and the other's ids."""
        constant = int(self.op.inputs[0] in self.ids)
        return (
            constant,
            self.known[self.op.inputs[constant]],
            self.ids[self.op.inputs[1 - constant]],
        )


def _on_ids(op: Op, *operands: Any) -> list[jax.Array]:
    """An operation that only moves numbers, run on their ids. Any constant float is a zero."""
    if op.rule in (CAST, PLACEMENT):
        return [operands[0]]
    whole = (jnp.zeros(v.shape, np.int32) if is_float(v) else v for v in map(jnp.asarray, operands))
    params = op.params | ({"fill_value": 0} if "fill_value" in op.params else {})
    return bind(op.primitive, params, *(retype(v, frozenset()) for v in whole))


def _entrywise(call: _Call) -> list[Terms]:
    terms = []
    for v, ids in call.ids.items():
        (weights,) = call.of_one(v, jnp.ones(ids.shape, call.dtype))
        terms.append(Terms(None, jnp.broadcast_to(ids, weights.shape).ravel(), weights.ravel()))
    return terms


def _sum(call: _Call) -> list[Terms]:
    """The transpose of a sum only moves numbers: it tells each term where it goes."""
    terms, one = [], np.ones((), call.dtype)
    for v, ids in call.ids.items():
        like = jax.ShapeDtypeStruct(ids.shape, call.dtype)
        back = jax.linear_transpose(lambda x, v=v: call.of_one(v, x)[0], like)
        moves = Closure.capture(back, jax.ShapeDtypeStruct(call.places.shape, call.dtype))
        left = advance(moves.program.ops, values := moves.values([]))
        values[moves.arguments[0]] = call.places + 1
        advance(left, values, _on_ids)
        terms.append(Terms(values[moves.program.outputs[0]] - 1, ids, one))
    return terms


def _product(call: _Call) -> list[Terms]:
    side, constant, ids = call.factors()
    contracted, batched = call.op.params["dimension_numbers"]

    def arranged(array: Any, side: int) -> jax.Array:
        """By (batch, free, contracted)."""
        free = [a for a in range(array.ndim) if a not in (*batched[side], *contracted[side])]
        groups = batched[side], free, contracted[side]
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return jnp.transpose(array, [axis for group in groups for axis in group]).reshape(sizes)

    weights, ids = arranged(constant, side)[:, :, None], arranged(ids, 1 - side)[:, None]
    if weights.size * ids.shape[2] > MOST_ENTRIES:
        raise _TooDense
    sizes = weights.shape[1], ids.shape[2]
    places = call.places.reshape(len(ids), *(sizes[::-1] if side else sizes))
    return [Terms((places.swapaxes(1, 2) if side else places)[..., None], ids, weights)]


def _convolution(call: _Call) -> list[Terms] | None:
    """With a constant kernel, by (batch, group, out, in, and then each axis's place and offset)."""
    (side, kernel, ids), params = call.factors(), call.op.params
    if not side or params["batch_group_count"] > 1:
        return None
    ids, kernel, places = map(
        jnp.transpose, (ids, kernel, call.places), params["dimension_numbers"]
    )
    if places.size * kernel[0].size > MOST_ENTRIES:
        raise _TooDense
    padding = zip(params["padding"], params["lhs_dilation"], strict=True)
    ids = jax.lax.pad(
        ids, np.int32(0), [(0, 0, 0)] * 2 + [(*ends, gap - 1) for ends, gap in padding]
    )
    for axis in range(ids.ndim - 1, 1, -1):
        starts = np.arange(places.shape[axis]) * params["window_strides"][axis - 2]
        offsets = np.arange(kernel.shape[axis]) * params["rhs_dilation"][axis - 2]
        ids = jnp.take(ids, np.add.outer(starts, offsets), axis)
        places, kernel = jnp.expand_dims(places, axis + 1), jnp.expand_dims(kernel, axis)
    groups = params["feature_group_count"]
    places = places.reshape(len(places), groups, -1, 1, *places.shape[2:])
    ids = ids.reshape(len(ids), groups, 1, -1, *ids.shape[2:])
    return [Terms(places, ids, kernel.reshape(1, groups, -1, *kernel.shape[1:]))]


def _sparse_product(call: _Call) -> list[Terms] | None:
    """A `BCOO` or `BCSR` matrix, or its transpose, times a vector."""
    *parts, vector = call.op.inputs
    if list(call.ids) != [vector] or call.ids[vector].ndim != 1 or call.places.ndim != 1:
        return None
    weights, columns, *starts = (call.known[v] for v in parts)
    if weights.ndim != 1 or columns.size != weights.size * (1 if starts else 2):
        return None
    if starts:
        rows = jnp.searchsorted(starts[0], jnp.arange(len(columns), dtype=starts[0].dtype), "right")
        columns = jnp.stack([rows.astype(columns.dtype) - 1, columns], 1)
    (axis,) = call.op.params["dimension_numbers"][0][0]
    ids = call.ids[vector].at[columns[:, axis]].get(mode="fill", fill_value=0)
    places = columns[:, 1 - axis].astype(np.int32)
    return [Terms(jnp.where(places < call.places.size, places, -1), ids, weights)]


def _dense(call: _Call, place: int, at_once: int) -> list[Terms]:
    """Any other operation, column by column."""
    terms, size = [], call.avals[call.op.outputs[place]].size
    for v, ids in call.ids.items():
        if ids.size * max(size, ids.size) > MOST_ENTRIES:
            raise _TooDense

        def column(x: jax.Array, v: int = v) -> jax.Array:
            return call.of_one(v, x.reshape(call.ids[v].shape))[place].ravel()

        like = jnp.zeros(ids.size, call.avals[v].dtype)
        terms.append(_block(matrix_of(column, like, at_once), ids))
    return terms


def _block(matrix: jax.Array, ids: jax.Array) -> Terms:
    return Terms(_new_ids(-1, (len(matrix), 1)), ids.reshape(1, -1), matrix)


_Rule = Callable[[_Call], list[Terms] | None]
_BY_REACH: dict[Reach, _Rule] = {Reach.ENTRYWISE: _entrywise, Reach.SUM: _sum}
_BY_NAME: dict[str, _Rule] = {
    "bcoo_dot_general": _sparse_product,
    "bcsr_dot_general": _sparse_product,
    "conv_general_dilated": _convolution,
    "cumsum": lambda call: None,  # each of its terms goes to many places
    "dot_general": _product,
}
