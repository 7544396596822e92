"""A comparison's state for each method, and how it is recovered from a checkpoint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsvi._core.counts import Count
from jaxsvi._core.struct import PyTree, filled
from jaxsvi.drivers.checkpoints.sample import stored_sample
from jaxsvi.methods.phased.state import Sample
from jaxsvi.methods.state import State
from jaxsvi.oracle.assessment import GROUPS


class Lane(NamedTuple):
    """One method on one path."""

    state: State
    calls: jax.Array
    samples: Count
    evaluations: Count


def recovered(
    leaves: list, outline: tuple, begin: Callable[[int, PyTree], State]
) -> tuple[Any, list[Lane], list[dict]]:
    """The steps done, the lanes and the records, from their stored leaves.

    `Automatic` picks its inner methods by how the problem is traced, which another JAX or release
    may do in another way. A method whose memory no longer fits starts afresh at its stored points.

    Args:
        leaves: Those of the checkpoint.
        outline: The shapes of this run's lanes and of its records.
        begin: Gives the first state of the method with this number, at a point for each path.
    """
    structure: Any = jax.tree.structure(outline[1])
    done, *rest = leaves[: -structure.num_leaves]
    records, lanes = structure.unflatten(leaves[-structure.num_leaves :]), []
    for m, (like, record) in enumerate(zip(outline[0], records, strict=True)):
        spent = jax.tree.map(
            lambda v: v[:, -1], (record["calls"], record["_samples"], record["_evaluations"])
        )
        own, rest = _split_after(rest, jax.tree.leaves(spent))
        if (lane := filled(like, own)) is None:
            points: Any = jax.tree.structure(like.state.x)
            state = begin(m, points.unflatten(own[: points.num_leaves]))
            lane = _with_sample(Lane(state, *spent), own)
        lanes.append(lane)
    return done, lanes, records


def _split_after(leaves: list, last: list) -> tuple[list, list]:
    """A lane ends with its counts, which are those of its last record."""
    ends = range(len(last), len(leaves) + 1)
    end = next(i for i in ends if all(map(np.array_equal, leaves[i - len(last) : i], last)))
    return leaves[:end], leaves[end:]


def _with_sample(lane: Lane, stored: list) -> Lane:
    """Each path's sample was seeded at step 0. The next step draws it and counts it again."""
    if (found := stored_sample(stored)) is None:
        return lane
    seed, size, _, drawn = found
    state = jax.tree.map(
        lambda part: part._replace(seed=seed, size=size) if isinstance(part, Sample) else part,
        lane.state,
        is_leaf=lambda part: isinstance(part, Sample),
    )
    return lane._replace(state=state, samples=lane.samples - Count.of(drawn).times(GROUPS))
