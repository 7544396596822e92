"""Scenarios."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError, is_concrete, require
from jaxsvi._core.struct import PyTree
from jaxsvi._numerics.philox import mulhi
from jaxsvi._tracing.boundary import compiled
from jaxsvi.noise.alias import alias_table, drawn_rows
from jaxsvi.noise.base import Distribution, entries, likelihood_ratio, parameter
from jaxsvi.noise.multinomial import multinomial

_MOST_SEARCHED = 16  # weighted rows. With more, an alias table is quicker


def _is_table(item: Any) -> bool:
    """Whether a list is numbers, or lists of numbers, rather than a pytree of arrays."""
    return isinstance(item, list) and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(item))


def _column(column: Any) -> Any:
    if not is_concrete(column):
        return jnp.asarray(column)
    try:
        column = column if isinstance(column, jax.Array) else np.asarray(column)
    except ValueError:
        raise InputError("the rows of a scenario table must all have one length") from None
    require("every scenario", column, np.isfinite, "finite")
    if isinstance(column, np.ndarray) and column.dtype.kind in "iu":
        held = column.astype(jax.dtypes.canonicalize_dtype(column.dtype), copy=False)
        return column if np.array_equal(held, column) else column.astype(float)
    return column


@compiled("dtype")
def _normalised(weights: Any, dtype: Any) -> jax.Array:
    weights = jnp.asarray(weights)
    weights = weights / jax.lax.stop_gradient(weights.max())  # or the sum might overflow
    return (weights / weights.sum()).astype(dtype)


class Empirical(Distribution):
    """Scenarios: each draw is one row, taken with replacement.

    Args:
        rows: An array with a scenario in each row, or a pytree of arrays with the same first
            axis, whose rows are drawn together. Integers stay integers, so they can index,
            unless they are too large for JAX's. Those become floats.
        weights: The scenarios' relative probabilities; equal by default.

    >>> float(Empirical([10.0, 20.0], weights=[3, 1]).mean)
    12.5
    """

    rows: PyTree
    weights: Any = None

    def __post_init__(self) -> None:
        self.rows = jax.tree.map(_column, self.rows, is_leaf=_is_table)
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(self.rows)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            shapes = jax.tree.map(np.shape, self.rows)
            raise InputError(f"rows needs one scenario or more on a common first axis: {shapes}")
        if self.weights is not None:
            self.weights = parameter("weights", self.weights)
            if self.weights.shape != (self._count,):
                raise InputError(f"weights has shape {self.weights.shape} for {self._count} rows")
            require("weights", self.weights, lambda w: w >= 0, "zero or more")
            require("weights", self.weights, lambda w: w.sum() > 0, "above zero somewhere")

    @property
    def mean(self) -> PyTree:
        """The weighted mean of the rows."""
        return self._weighted(self._probabilities(jnp.result_type(float)))

    @property
    def _count(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def _probabilities(self, dtype: Any) -> jax.Array:
        return _normalised(
            jnp.ones(self._count) if self.weights is None else self.weights, dtype=dtype
        )

    def _weighted(self, shares: jax.Array) -> PyTree:
        return jax.tree.map(
            lambda v: jnp.tensordot(shares, jnp.asarray(v, shares.dtype), 1), self.rows
        )

    @property
    def _word_shape(self) -> tuple[int, ...]:
        return ()

    def _staged(self, dtype: Any) -> Distribution:
        if self.weights is None:
            return self
        if self._count > _MOST_SEARCHED:
            return _Aliased(
                self.rows, _normalised(self.weights, dtype=dtype), alias_table(self.weights)
            )
        return _Searched(self.rows, *_shares_of_words(self.weights, dtype=dtype))

    def _index(self, words: jax.Array) -> jax.Array:
        return mulhi(words, np.uint32(self._count))

    def _draws(self, words: jax.Array, dtype: Any) -> PyTree:
        return self._picked(self._index(words), dtype)

    def _picked(self, index: jax.Array, dtype: Any) -> PyTree:
        """These rows, along the last axis."""

        def pick(column: Any) -> jax.Array:
            column = jnp.asarray(column)
            draws = jnp.moveaxis(jnp.take(column, index, axis=0, mode="clip"), 0, -1)
            return draws.astype(dtype) if jnp.issubdtype(column.dtype, jnp.floating) else draws

        return jax.tree.map(pick, self.rows)

    @property
    def _exact_from(self) -> int:
        return min(1024 * self._count, 2**31 - 1)  # below this, drawing each sample costs less

    def _batch_mean(self, key: jax.Array, size: jax.Array, dtype: Any) -> PyTree:
        chances = self._probabilities(dtype)
        fixed = jax.lax.stop_gradient(chances)
        counts = multinomial(key, size, fixed)
        return self._weighted(counts / counts.sum() + (chances - fixed))


_WORDS = 2**32 - 2**16  # shared among the rows; the margin holds the rounding of the weights' sum
_FRACTION_BITS = 6  # of a row's share of words, summed apart


@compiled("dtype")
def _shares_of_words(weights: Any, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """The rows' probabilities, and for each row the number of random words that pick one up to it.

    The sums are of integers. A running sum of floats loses rare rows, and is not flat over zeros.
    """
    chances = _normalised(weights, dtype=dtype)
    shares = jax.lax.stop_gradient(chances) * float(_WORDS)
    whole = jnp.floor(shares)
    fractions = jnp.round((shares - whole) * 2**_FRACTION_BITS).astype(np.uint32)
    return chances, jnp.cumsum(whole.astype(np.uint32)) + (jnp.cumsum(fractions) >> _FRACTION_BITS)


class Weighted(Empirical):
    """Scenarios with a table to draw them by. `weights` add up to 1."""

    table: Any = None

    def __post_init__(self) -> None:
        """The rows have been checked."""

    def _staged(self, dtype: Any) -> Distribution:
        return self

    def _weights(self, words: jax.Array, dtype: Any) -> jax.Array:
        return self._ratios(self._index(words), dtype)

    def _ratios(self, index: jax.Array, dtype: Any) -> jax.Array:
        return likelihood_ratio(jnp.log(self.weights.astype(dtype)[index]))


class _Searched(Weighted):
    """By inverting their distribution function, which keeps their order for antithetic pairs."""

    def _index(self, words: jax.Array) -> jax.Array:
        position = mulhi(words, self.table[-1])
        return jnp.searchsorted(self.table, position, side="right", method="compare_all")


class _Aliased(Weighted):
    """By an alias table, at a cost that does not grow with their number."""

    def _index(self, words: jax.Array) -> jax.Array:
        return drawn_rows(self.table, words)


class Evened(Weighted):
    """Half by their weights and half evenly, so that a mean leaves out no row for being rare.

    Each draw counts by its row's weight over its chance of being drawn, which is at most 2.
    `table` is the `Weighted` law itself.
    """

    def _draws(self, words: jax.Array, dtype: Any) -> PyTree:
        return self.table._draws(words, dtype)  # those of a probe, which has no weights

    def _index(self, words: jax.Array) -> jax.Array:
        rest = (words << 1) | (words & 1)
        evenly = mulhi(rest, np.uint32(self._count)).astype(np.int32)
        # The operator may be undefined at a row that has no chance.
        is_even = (words >= np.uint32(2**31)) & (entries(self.weights, evenly) > 0)
        return jnp.where(is_even, evenly, self.table._index(rest).astype(np.int32))

    def _ratios(self, index: jax.Array, dtype: Any) -> jax.Array:
        weights = entries(self.weights, index).astype(dtype)
        by_weight = 1 + (self.weights == 0).mean(dtype=dtype)
        return 2 * weights / jax.lax.stop_gradient(by_weight * weights + 1 / self._count)
