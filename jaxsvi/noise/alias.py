"""Walker's alias table, which draws one of many weighted rows with one look-up.

The 2³² random words are dealt to the rows in whole numbers, so no rounding adds up. They lie in
buckets of one size, a power of two in number. Row i has the first words of bucket i, and one other
row has the rest. A word's high bits choose its bucket and its low bits the place within, so one
word of the table has room for both that other row and the place at which it starts.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import is_concrete
from jaxsvi._linear import host
from jaxsvi.noise.base import entries

_WORDS = 2**32
# Every call of `solve` asks again. `functools.lru_cache` would hash the weights, which takes
# several times as long as comparing them.
_latest: collections.deque = collections.deque(maxlen=2)


def alias_table(weights: Any) -> Any:
    """For each bucket, the other row in the high bits, and in the low bits where it starts."""
    if is_concrete(weights):
        return _remembered(np.asarray(weights))
    like = jax.ShapeDtypeStruct((_buckets(len(weights)),), np.uint32)
    return host.call(_filled, like, jax.lax.stop_gradient(weights))


def drawn_rows(table: jax.Array, words: jax.Array) -> jax.Array:
    place = np.uint32(_WORDS // len(table) - 1)  # as a mask
    place_bits = np.uint32(int(place).bit_length())
    entry = entries(table, words >> place_bits)
    return jnp.where(words & place < entry & place, words, entry) >> place_bits


def _buckets(rows: int) -> int:
    return max(1 << (rows - 1).bit_length(), 2)


def _remembered(weights: np.ndarray) -> np.ndarray:
    for known, table in tuple(_latest):
        if np.array_equal(known, weights):
            return table
    _latest.append((weights.copy(), table := _filled(weights)))
    return table


def _dealt(weights: np.ndarray) -> np.ndarray:
    """Each row's number of words. Running sums are rounded, or equal rows would all err one way."""
    shares = np.asarray(weights, float) / weights.max()
    shares = np.nan_to_num(shares * (_WORDS / shares.sum()))
    whole = np.floor(shares)
    ends = np.cumsum(whole) + np.round(np.cumsum(shares - whole))
    return np.diff(ends, prepend=0).astype(np.int64)


def _filled(weights: np.ndarray) -> np.ndarray:
    """Rows with more than a bucket fill up those with less, both in their order.

    One that gives too much at the last is filled up by the next.
    """
    others = np.arange(_buckets(len(weights)))
    own, size = np.pad(_dealt(weights), (0, len(others) - len(weights))), _WORDS // len(others)
    is_large = (own >= size) | (others == own.argmax())
    small, large = np.flatnonzero(~is_large), np.flatnonzero(is_large)
    lacking, spare = np.cumsum(np.r_[0, size - own[small]]), np.cumsum(own[large] - size)
    others[small] = large[np.searchsorted(spare[:-1], lacking[:-1], side="right")]
    given = lacking[np.searchsorted(lacking[:-1], spare[:-1], side="left")]
    others[large[:-1]], own[large[:-1]] = large[1:], size - (given - spare[:-1])
    whole = np.arange(len(others)) * size  # a row that keeps its bucket is its own other row
    return np.where(own < size, others * size + own, whole).astype(np.uint32)
