"""The draws behind a checkpoint of format version 1, with which its last check is repeated."""

import jax
import jax.numpy as jnp

from jaxsvi.noise.empirical import Weighted
from jaxsvi.oracle.staging import Staged


class _Inverted(Weighted):
    """A weighted table whose rows are picked by a running sum of floats."""

    def _index(self, words: jax.Array) -> jax.Array:
        ends = jnp.cumsum(self.weights)
        share = jnp.minimum((words.astype(ends.dtype) + 0.5) * 2.0**-32, 1)
        return jnp.searchsorted(ends, share * ends[-1])


def drawn_as_then(staged: Staged) -> Staged:
    """The problem in which each random word picks the row that it picked then."""
    return staged._replace(
        sources=[
            _Inverted(source.rows, source.weights) if isinstance(source, Weighted) else source
            for source in staged.sources
        ]
    )
