"""The sample in a stored method's memory, whose leaves have no names."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsvi.oracle.words import as_key


class StoredSample(NamedTuple):
    """The first leaves of a `Sample`. In a comparison each begins with an axis of paths."""

    seed: Any
    size: Any  # of a group at the next check
    seeds: Any  # by (group, source, word), split from the seed
    drawn: Any  # the size of a group at the last check

    def was_split_otherwise(self) -> bool:
        """Whether it was drawn under the other `jax_threefry_partitionable`."""
        first = (0,) * self.size.ndim
        with jax.threefry_partitionable(not jax.config.values["jax_threefry_partitionable"]):
            keys = jax.random.split(as_key(self.seed[first]), self.seeds.shape[-3:-1])
        return np.array_equal(jax.random.key_data(keys), self.seeds[first])


def stored_sample(leaves: list) -> StoredSample | None:
    """The last sample among these leaves, known by its types and its numbers of axes."""
    for end in range(len(leaves), 3, -1):
        four = leaves[end - 4 : end]
        form = [(v.dtype.kind, v.ndim - four[1].ndim) for v in four]
        if form == [("u", 1), ("i", 0), ("u", 3), ("i", 0)]:
            return StoredSample(*four)
    return None
