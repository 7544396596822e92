"""Operations that are alike, run as one on stacked operands.

A Python loop over leaves, players or sets traces to a copy of its body for each, and XLA compiles
every copy. Here the operations that are equal in all but their operands, and equally far from the
inputs, become one `vmap`. An operation that only moves numbers about is not run at all: each
variable is known by the places of its entries among the arrays that have been computed.
"""

import collections
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import is_concrete
from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.equality import number_key
from jaxsvi._tracing.primitives import on_places
from jaxsvi._tracing.program import Op, Program, has_jvp

_LEAST_GAIN = 4  # operations for each that is left, since that must gather its operands


def stacked(function: Callable[..., PyTree], *args: PyTree) -> Closure:
    """`Closure.capture`, with all that is constant done, and stacked if much of it is alike."""
    plain = Closure.compared(function, *args)
    groups = _groups(plain.program, plain.arguments)
    if len(plain.program.ops) < _LEAST_GAIN * sum(on_places(group[0]) is None for group in groups):
        return plain.with_constants_done(*args)

    def run(*args: PyTree) -> PyTree:
        program, store = plain.program, _Store()
        given = plain.values(jax.tree.leaves(args))
        places = {v: store.add(value, program.avals[v]) for v, value in given.items()}
        for group in groups:
            found = _run_as_one(program, group, places, store)
            for op, results in zip(group, found, strict=True):
                places.update(zip(op.outputs, results, strict=True))
        results = [store.get(places[v], program.avals[v].dtype) for v in program.outputs]
        return plain.structure.unflatten(results)

    return Closure.capture(run, *args).with_constants_done(*args)


def _groups(program: Program, arguments: list[int]) -> list[list[Op]]:
    """In an order in which they can run. Those of a group depend on the same arguments."""
    depths = collections.defaultdict[int, int](int)
    sources = collections.defaultdict(frozenset[int], {v: frozenset([v]) for v in arguments})
    groups = collections.defaultdict[tuple[int, bool, Hashable], list[Op]](list)
    for number, op in enumerate(program.ops):
        is_move = on_places(op) is not None
        depth = max((depths[v] for v in op.inputs), default=0) + (not is_move)
        operands = [(program.avals[v].shape, program.avals[v].dtype, sources[v]) for v in op.inputs]
        is_alone = is_move or op.has_effects or not has_jvp([op])  # a callback may allow no `vmap`
        groups[depth, is_move, number if is_alone else (op.name, op.key, *operands)].append(op)
        depths.update(dict.fromkeys(op.outputs, depth))
        sources.update(dict.fromkeys(op.outputs, frozenset().union(*(o[2] for o in operands))))
    return [groups[key] for key in sorted(groups, key=lambda key: key[:2])]


def _run_as_one(program: Program, group: list[Op], places: dict, store: "_Store") -> list[list]:
    """For each operation, the places of its results."""
    op = group[0]
    if (move := on_places(op)) is not None:
        return [move(*(places[v] for v in op.inputs))]
    operands, axes = [], []
    for column in zip(*(member.inputs for member in group), strict=True):
        rows = np.stack([places[v] for v in column])
        is_shared = (rows == rows[:1]).all()
        operands.append(store.get(rows[0] if is_shared else rows, program.avals[column[0]].dtype))
        axes.append(None if is_shared else 0)
    if 0 not in axes:
        return [[store.add(value, value) for value in op(*operands)]] * len(group)
    results = [store.add(value, value) for value in jax.vmap(op.__call__, axes)(*operands)]
    return [[rows[i, ...] for rows in results] for i in range(len(group))]


class _Store:
    """Arrays, numbered through as if they lay end to end."""

    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self.starts = [0]
        self.scalars: dict[Hashable, np.ndarray] = {}
        self.joined = functools.cache(self._joined)

    def add(self, value: Any, like: Any) -> np.ndarray:
        """The places of a new array's entries. Constants that are equal share one."""
        shape, dtype = np.shape(like), jax.typeof(value).dtype if like is value else like.dtype
        key = (dtype, number_key(value)) if not shape and is_concrete(value) else object()
        if key not in self.scalars:
            self.arrays.append(value if like is value else jnp.asarray(value, dtype))
            self.starts.append(self.starts[-1] + np.size(value))
            self.scalars[key] = np.arange(*self.starts[-2:]).reshape(shape)
        return self.scalars[key]

    def get(self, places: np.ndarray, dtype: Any) -> jax.Array:
        """The array whose entries lie at these places."""
        if not places.size:
            return jnp.zeros(places.shape, dtype)
        owners = np.searchsorted(self.starts, places.ravel(), "right") - 1
        used, order = np.unique(owners, return_inverse=True)
        offsets = np.cumsum([0, *np.diff(self.starts)[used]])
        at = places.ravel() - np.take(self.starts, owners) + offsets[order]
        if len(used) == 1 and np.array_equal(at, np.arange(offsets[-1])):
            return jnp.reshape(self.arrays[used[0]], places.shape)
        joined = self.joined(tuple(used.tolist()))
        if (np.diff(at) == 1).all():
            return joined[at[0] : at[-1] + 1].reshape(places.shape)
        return joined.at[at.astype(np.int32)].get(mode="promise_in_bounds").reshape(places.shape)

    def _joined(self, used: tuple[int, ...]) -> jax.Array:
        return jnp.concatenate([jnp.ravel(self.arrays[i]) for i in used])
