"""Philox-2x32-10 (Salmon, Moraes, Dror and Shaw, 2011) as a `jax.random` generator.

On a CPU it is several times faster than JAX's default. JAX has the same cipher, and the tests
hold this one to it bit for bit, but that one discards half of each block, has 32-bit keys, and
fails to compile over several devices (jaxlib 0.10.2 cannot shard `lax.mulhi`).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.jax_internals import define_primitive, define_prng_impl

_ROUNDS, _MULTIPLIER, _WEYL = 10, 0xD256D193, 0x9E3779B9  # the paper's; the last steps the key
_FIRST_FOR_BITS = 2**31  # of the counters, so that bits and split never share a block


def mulhi(words: jax.Array, factor: Any) -> jax.Array:
    """⌊words·factor / 2³²⌋, for uint32 words and one uint32 factor."""
    return _mulhi(words, jnp.broadcast_to(factor, jnp.shape(words)))[0]


def _high_half(words: jax.Array, factors: Any) -> list[jax.Array]:
    product = words.astype(np.uint64) * factors.astype(np.uint64)
    return [(product >> np.uint64(32)).astype(np.uint32)]


@jax.jit
def block(key: Any, left: Any, right: Any) -> tuple[jax.Array, jax.Array]:
    """The two random words for a key word and a counter of two words."""
    left, right = _block(*jnp.broadcast_arrays(key, left, right))
    return left, right


def _rounds(key: jax.Array, left: jax.Array, right: jax.Array) -> list[jax.Array]:
    """In 64-bit lanes one product gives both halves, and a round waits half as long for the last.

    The first round is in 32 bits. XLA keeps part of it in an array, and a kernel that reads 64-bit
    numbers gets vectors of half as many lanes.
    """
    multiplier = np.uint32(_MULTIPLIER)
    left, right = _high_half(left, multiplier)[0] ^ right ^ key, left * multiplier
    key, left, right = (word.astype(np.uint64) for word in (key, left, right))
    for turn in range(1, _ROUNDS):
        product = (left & np.uint64(2**32 - 1)) * np.uint64(_MULTIPLIER)
        left, right = (product >> np.uint64(32)) ^ right ^ (key + np.uint64(turn * _WEYL)), product
    return [left.astype(np.uint32), right.astype(np.uint32)]


def _in_64_bits(name: str, function: Callable[..., list[jax.Array]], results: int) -> Any:
    """A function of arrays of one shape, entry by entry, whose uint64 only compiled code sees."""

    def expand(*operands: jax.Array) -> list[jax.Array]:
        with jax.enable_x64(True):
            return function(*operands)

    def batch(operands: tuple, axes: tuple) -> tuple[list[jax.Array], list[int]]:
        axis = next(a for a in axes if a is not None)
        return apply(*jax.vmap(lambda *aligned: aligned, axes, axis)(*operands)), [axis] * results

    def shape(first: Any, *_: Any) -> Any:
        return [first] * results, set()

    apply = define_primitive(name, shape=shape, expand=expand, batch=batch)
    return apply


_mulhi = _in_64_bits("jaxsvi_mulhi", _high_half, results=1)
_block = _in_64_bits("jaxsvi_philox", _rounds, results=2)


def _blocks(key: jax.Array, shape: tuple[int, ...], first: int = 0) -> tuple[jax.Array, jax.Array]:
    """The key's second word is half of the counter, which makes keys 64 bits wide."""
    counter = jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    return block(key[0], key[1], counter + np.uint32(first))


def _bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    left, right = _blocks(key, tuple(shape), _FIRST_FOR_BITS)
    if width == 64:
        return (left.astype(np.uint64) << np.uint64(32)) | right.astype(np.uint64)
    return left.astype(f"uint{width}")


def bits_by_lane(keys: jax.Array, shape: tuple[int, ...]) -> jax.Array | None:
    """`jax.random.bits` for a row of keys, along a last axis; None for another generator's."""
    if jax.random.key_impl(keys) != generator():
        return None
    words = jax.random.key_data(keys)
    counter = jax.lax.iota(np.uint32, math.prod(shape)).reshape(*shape, 1)
    full = functools.partial(jnp.broadcast_to, shape=(*shape, len(keys)))
    return block(full(words[:, 0]), full(words[:, 1]), full(counter + np.uint32(_FIRST_FOR_BITS)))[
        0
    ]


@functools.cache
def generator() -> Any:
    """The `impl` to give to `jax.random.wrap_key_data`."""
    return define_prng_impl(
        key_shape=(2,),
        seed=lambda seed: jnp.stack(block(np.uint32(0), np.uint32(0), seed.astype(np.uint32))),
        split=lambda key, shape: jnp.stack(_blocks(key, tuple(shape)), -1),
        random_bits=_bits,
        fold_in=lambda key, data: jnp.stack(block(key[0], key[1], data)),
        name="jaxsvi_philox",
        tag="philox",
    )
