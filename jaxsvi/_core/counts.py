"""Counts of draws, exact past 2³¹ without 64-bit integers."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import is_concrete
from jaxsvi._core.struct import Struct

_BITS = 24
_BASE = 2**_BITS


def _split(number: Any, bits: int = _BITS) -> tuple[Any, Any]:
    """`divmod` by a power of 2. JAX's own takes ten operations, to mind the signs."""
    return number >> bits, number & (2**bits - 1)


class Count(Struct):
    """The whole number high·2²⁴ + low, in two int32 words."""

    high: Any
    low: Any

    @classmethod
    def of(cls, number: Any) -> Self:
        """From a Python, NumPy or traced number."""
        if is_concrete(number):
            high, low = np.divmod(np.minimum(np.asarray(number, float), 2**53), _BASE)
            return cls(high.astype(np.int32), low.astype(np.int32))
        parts = _split(number) if number.dtype == np.int32 else divmod(number, _BASE)
        return cls(*(part.astype(jnp.int32) for part in parts))

    def __add__(self, other: "Count") -> "Count":
        carry, low = _split(self.low + other.low)
        return Count(self.high + other.high + carry, low)

    def __sub__(self, other: "Count") -> "Count":
        return self + Count(-other.high, -other.low)

    def times(self, factor: Any) -> "Count":
        """The product with a whole number below 2¹⁸."""
        half = _BITS // 2
        upper, lower = (part * factor for part in _split(self.low, half))
        carry, upper = _split(upper, half)
        return Count(self.high * factor + carry, upper << half) + Count(0, lower)

    def parts(self, number: int) -> jax.Array:
        """The size of each of `number` equal parts, rounded down; at most 2³⁰."""
        xp: Any = np if isinstance(self.high, np.ndarray | np.generic) else jnp
        high = xp.clip(self.high, -1, 64 * number)
        return high // number * _BASE + (high % number * _BASE + self.low) // number

    @property
    def value(self) -> Any:
        """An exact NumPy int64; under a JAX transformation, the widest float."""
        if is_concrete(self):
            return np.asarray(self.high, np.int64) * _BASE + np.asarray(self.low, np.int64)
        return jnp.asarray(self.high, float) * _BASE + jnp.asarray(self.low, float)


class Cost:
    """The counts of a record that has the fields `_samples` and `_evaluations`."""

    _samples: Count
    _evaluations: Count

    @property
    def samples(self) -> Any:
        """Distinct draws; 0 without noise. Exact, or a float under a JAX transformation."""
        return self._samples.value

    @property
    def evaluations(self) -> Any:
        """Evaluations of f, or of its slope in one direction, as if every draw were made."""
        return self._evaluations.value
