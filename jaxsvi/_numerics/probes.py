"""Fixed vectors with no pattern, to try a map with."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_WRITTEN_OUT = 4096  # numbers. XLA would work out any others again in each kernel that uses them


def probe(shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Fixed numbers of either sign and of size ½ to 1½. Cheaper to compile than `jax.random`."""
    xp: Any = np if math.prod(shape) <= _WRITTEN_OUT else jnp
    word = (xp.arange(math.prod(shape), dtype=np.uint32) + 1) * np.uint32(0x9E3779B9)
    word = (word ^ (word >> 15)) * np.uint32(0x85EBCA6B)
    size = 0.5 + (word & 0xFFFF).astype(dtype) / 0x10000
    return jnp.asarray(xp.where(word >> 31, size, -size).reshape(shape))
