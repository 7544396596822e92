"""Batches, and the mean of the operator over one.

A batch is a seed and a size. Its draws are made again, a chunk at a time, whenever they are
needed, so memory does not depend on the size. A larger batch from the same seed starts with the
draws of a smaller one.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._core.struct import Struct, static
from jaxsvi._linear.maps import matrix_of
from jaxsvi._numerics.autodiff import choose, divide
from jaxsvi._tracing.lanes import over_lanes
from jaxsvi._tracing.primitives import Reach
from jaxsvi._tracing.program import advance
from jaxsvi.noise import Distribution
from jaxsvi.noise.empirical import Weighted
from jaxsvi.oracle.chunks import chunk_sum, joint_sum
from jaxsvi.oracle.lanes import materialise, on_draws, sample_lanes
from jaxsvi.oracle.staging import Staged
from jaxsvi.oracle.words import QUARTERS, as_key, draw_seeds, fresh_words, quarters

_CACHED = 4096  # numbers in a chunk's largest array: a few such fit the first-level cache
_UNROLLED = 32  # operations up to which a copy of the operator for each quarter compiles quickly


class Batch(Struct):
    """Independent groups of draws, whose spread gives the sampling error of their mean."""

    seeds: jax.Array  # by (group, source)
    size: jax.Array  # of one group
    means: list[Any]  # for an affine source, the leaves of each group's mean draw
    lanes: int = static()


def _lanes(width: int, groups: int) -> int:
    if width > _CACHED:
        return 1
    return 16 if groups > 1 else min(512, max(16, 2 ** int(math.log2(_CACHED / max(width, 1)))))


def _chunk(
    staged: Staged, which: int, seed: jax.Array, i: jax.Array, lanes: int, keep: str
) -> list[tuple[list[jax.Array], Any]]:
    """The quarters of one source's chunk i, each as (leaves, weights).

    `keep` is what to write to memory: "nothing", the "words", or the "draws" too.
    """
    source, dtype = staged.sources[which], staged.layout.dtype
    if not isinstance(source, Distribution):
        draws = materialise(lambda: sample_lanes(source, draw_seeds(seed, i, lanes)), i >= 0)
        return [
            ([leaf[..., q * lanes :][..., :lanes] for leaf in draws], None) for q in range(QUARTERS)
        ]
    sizes = [math.prod(getattr(s, "_word_shape", ())) for s in staged.sources]
    shape, place = (*source._word_shape, lanes), (sum(sizes[:which]), sum(sizes))
    fresh = functools.partial(fresh_words, seed, i, shape, staged.sampling, dtype, place)
    draw: Callable[..., Any]
    weigh: Callable[..., Any]
    if isinstance(source, Weighted):
        # Or XLA would make the words one by one, and find a draw's row again for each column.
        words = materialise(fresh, i >= 0)
        rows = materialise(lambda: [*map(source._index, quarters(words, staged.sampling))], i >= 0)
        picks, draw, weigh = rows, source._picked, source._ratios
    else:
        words = fresh() if keep == "nothing" else materialise(fresh, i >= 0)
        picks, draw, weigh = quarters(words, staged.sampling), source._draws, source._weights

    def transform() -> list[tuple[list[jax.Array], Any]]:
        return [(jax.tree.leaves(draw(p, dtype)), weigh(p, dtype)) for p in picks]

    return materialise(transform, i >= 0) if keep == "draws" else transform()


def written_draws(staged: Staged, seed: jax.Array, count: int) -> tuple[list[jax.Array], Any]:
    """The leaves of a batch's draws along a first axis, and their weights if they have any."""
    lanes, seeds = 16, jax.random.key_data(jax.random.split(as_key(seed), len(staged.sources)))

    def in_order(*quarters: jax.Array) -> jax.Array:
        return jnp.moveaxis(jnp.stack(quarters, -1).reshape(*quarters[0].shape[:-1], -1), -1, 0)

    def chunk(i: jax.Array) -> list:
        chunks = (_chunk(staged, s, seed, i, lanes, "nothing") for s, seed in enumerate(seeds))
        return [jax.tree.map(in_order, *quarters) for quarters in chunks]

    drawn = jax.vmap(chunk)(jnp.arange(-(-count // (QUARTERS * lanes)), dtype=jnp.int32))
    drawn = jax.tree.map(lambda v: jax.lax.collapse(v, 0, 2)[:count], drawn)
    weights = [own for _, own in drawn if own is not None]
    rows = [leaf for leaves, _ in drawn for leaf in leaves]
    return rows, functools.reduce(jnp.multiply, weights) if weights else None


def _average(
    staged: Staged,
    sources: list[int],
    seeds: jax.Array,
    size: jax.Array,
    lanes: int,
    function: Callable[[list[jax.Array]], list[jax.Array]],
    keep: str,
    unrolled: bool = True,
    add_up: Callable[..., list[jax.Array]] = chunk_sum,
) -> list[jax.Array]:
    """The mean over one group of a function of some sources' draws, which lie on the last axis."""

    def body(i: jax.Array) -> list[jax.Array]:
        chunks = [_chunk(staged, s, seeds[s], i, lanes, keep) for s in sources]
        count, left = len(chunks[0]), size - i * (QUARTERS * lanes)
        lane = count * jnp.arange(QUARTERS * lanes // count, dtype=jnp.int32)
        parts = [([chunk[q] for chunk in chunks], lane + q < left) for q in range(count)]
        if not unrolled and count > 1:
            joined = functools.partial(jax.tree.map, lambda *v: jnp.concatenate(v, -1), *parts)
            parts = [materialise(joined, i >= 0)]
        terms = []
        for draws, wanted in parts:
            values = function([leaf for leaves, _ in draws for leaf in leaves])
            weights = [w for _, w in draws if w is not None]
            weight = functools.reduce(jnp.multiply, weights) if weights else None
            if weight is not None:
                values = [v * jnp.broadcast_to(weight, v.shape) for v in values] + [weight]
            terms.append([jnp.where(wanted, value, 0) for value in values])
        return [functools.reduce(jnp.add, column) for column in zip(*terms, strict=True)]

    sums = add_up(body, (size - 1) // (QUARTERS * lanes) + 1, staged.mesh)
    means = [total.sum(-1) / jnp.maximum(size, 1).astype(total.dtype) for total in sums]
    if not any(getattr(staged.sources[s], "_is_weighted", False) for s in sources):
        return means
    # The weights' mean is 1. Dividing by it takes much of the noise out of their derivative.
    return [divide(mean, means[-1], 0) for mean in means[:-1]]


def _mean_draw(staged: Staged, which: int, groups: int, seeds: jax.Array, size: Any) -> list:
    """The leaves of one group's mean draw from an affine source."""
    source: Any = staged.sources[which]
    avals = staged.operator.program.avals
    lanes = _lanes(max(avals[v].size for v in staged.variables[which]), groups)
    drawn = functools.partial(_average, staged, [which], seeds, lanes=lanes, function=list)
    if not staged.exact_means[which]:
        return drawn(size=size, keep="nothing")
    from_law = jax.tree.leaves(source._batch_mean(as_key(seeds[which]), size, staged.layout.dtype))
    if source._exact_from == 1:
        return from_law
    large = size >= source._exact_from
    return choose(large, from_law, drawn(size=jnp.where(large, 0, size), keep="nothing"))


@functools.partial(jax.jit, static_argnames="groups")
def draw_batch(staged: Staged, seed: jax.Array, size: Any, groups: int = 1) -> Batch:
    """A batch of `groups` × `size` draws."""
    count, size = len(staged.sources), jnp.asarray(size, jnp.int32)
    seeds = jax.random.key_data(jax.random.split(as_key(seed), (groups, count)))

    def group(row: jax.Array) -> list[Any]:
        sources = enumerate(staged.affine)
        return [_mean_draw(staged, s, groups, row, size) if a else None for s, a in sources]

    means = materialise(lambda: jax.vmap(group)(seeds), size > 0)
    return Batch(seeds, size, means, _lanes(staged.width, groups))


def _group_mean(
    staged: Staged,
    batch: Batch,
    x: jax.Array,
    seeds: Any,
    means: list[Any],
    shared: bool,
    add_up: Callable[..., list[jax.Array]] = chunk_sum,
) -> jax.Array:
    program, layout = staged.operator.program, staged.layout
    noise = [
        leaf
        for mean, variables in zip(means, staged.variables, strict=True)
        for leaf in mean or [None] * len(variables)
    ]
    fixed = staged.operator.values([*jax.tree.leaves(layout.unravel(x)), *noise, *staged.widths])
    ops = advance(program.ops, fixed)  # all that is free of the draws runs here, outside the loop
    if random := [v for v in program.outputs if v not in fixed]:
        sources = [s for s, affine in enumerate(staged.affine) if not affine]
        inputs = [v for s in sources for v in staged.variables[s]]

        def operator(draws: list[jax.Array]) -> list[jax.Array]:
            drawn = dict(zip(inputs, draws, strict=True))
            values = over_lanes(program, ops, fixed, drawn, on_draws)
            return [values[v] for v in random]

        # Where each random number is used once, XLA runs from bits to sum in one pass.
        one_pass = (
            all(op.rule.reach is Reach.ENTRYWISE for op in ops)
            and len({program.avals[v].shape for v in inputs + random}) == len(random) == 1
        )
        keep = "draws" if not one_pass else "words" if shared else "nothing"
        unrolled = len(ops) <= _UNROLLED or batch.lanes == 1
        averages = _average(
            staged, sources, seeds, batch.size, batch.lanes, operator, keep, unrolled, add_up
        )
        fixed |= dict(zip(random, averages, strict=True))
    return layout.ravel([fixed[v] for v in program.outputs])


@functools.partial(jax.jit, static_argnames="shared")
def batch_mean(staged: Staged, batch: Batch | None, x: jax.Array, shared: bool = False) -> Any:
    """G(x), the mean of f(x, ξ) over a batch, or F(x) without noise.

    Set `shared` under a `vmap` over points or directions, so that they share one set of draws.
    """
    return staged.at(x, []) if batch is None else _mean(staged, batch, x, shared, chunk_sum)


@jax.jit
def mean_and_jacobian(staged: Staged, batch: Batch, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """G(x) and its Jacobian. They share their pass over the draws, and one copy of the operator."""
    mean = functools.partial(_mean, staged, batch, shared=True, add_up=joint_sum)
    both = matrix_of(lambda v: jnp.concatenate(jax.jvp(mean, (x,), (v,))), x, staged.system.at_once)
    return both[: len(x), 0], both[len(x) :]


def _mean(staged: Staged, batch: Batch, x: jax.Array, shared: bool, add_up: Any) -> jax.Array:
    def of_group(seeds: jax.Array) -> jax.Array:
        return _group_mean(staged, batch, x, seeds, pooled, shared, add_up)

    pooled = jax.tree.map(lambda means: means.mean(0), batch.means)
    if all(staged.affine) or len(batch.seeds) == 1:
        return of_group(batch.seeds[0])
    return _by_group(staged, of_group, batch.seeds).mean(0)


def _by_group(staged: Staged, function: Callable[..., jax.Array], *rows: Any) -> jax.Array:
    """`vmap`, but a loop around solves: they then have one shape everywhere, and compile once."""
    if staged.has_solves:
        return jax.lax.map(lambda row: function(*row), rows)
    return jax.vmap(function)(*rows)


@jax.jit
def group_means(staged: Staged, batch: Batch, x: jax.Array) -> jax.Array:
    """The mean of f(x, ξ) over each group, by (group, coordinate)."""
    one = functools.partial(_group_mean, staged, batch, x, shared=False)
    return _by_group(staged, one, batch.seeds, batch.means)


def describe_sampling(staged: Staged) -> str:
    """How batch means come about, in words for a report."""
    if not staged.noisy:
        return "no noise"
    if all(staged.exact_means):
        return "batch means drawn exactly in law"
    if any(staged.exact_means):
        return "every sample drawn, but exact batch means for the noise that enters affinely"
    kinds = {"antithetic": ", in antithetic pairs", "qmc": ", by scrambled Sobol' points"}
    return "every sample drawn" + kinds.get(staged.sampling, "")
