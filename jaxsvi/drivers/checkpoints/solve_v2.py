"""The state of `solve` in checkpoints of format versions 1 and 2.

The leaves are, in order: the point's, the step size, the steps, the method's memory, the
projection's warm start, and then those of `_Tail`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._core.counts import Count
from jaxsvi._numerics.autodiff import norm
from jaxsvi._tracing.boundary import compiled
from jaxsvi.drivers.checkpoints.draws_v1 import drawn_as_then
from jaxsvi.drivers.solution import History
from jaxsvi.drivers.solve.task import Task, sample_seed
from jaxsvi.methods.state import Iterate
from jaxsvi.oracle.assessment import GROUPS, STANDARD_ERRORS
from jaxsvi.oracle.batch import Batch, batch_mean, draw_batch

_SAME_CHECK = 1e-3  # the share by which a check may differ when another release repeats it


class _Check(NamedTuple):
    mean: Any = 0
    scale: Any = 0
    size: Any = 0
    noise: Any = 0
    in_errors: Any = 0
    rounding: Any = 0
    unavoidable: Any = 0
    bound: Any = 0


class Reached(NamedTuple):
    """What a stored run has done, whatever its method and its format version."""

    iterate: Iterate  # its memory is a list of leaves, the innermost method's first
    size: Any  # of a group at the next check
    steps: Any
    samples: Count  # without those of the checks, which the next check draws and counts again
    evaluations: Count
    status: Any
    rounds: Any
    history: History | None


class _Tail(NamedTuple):
    status: Any
    rounds: Any
    seen: _Check
    records: tuple
    batch: Batch | None
    size: Any  # of a group at the next check
    boost: Any
    samples: Count  # the method's own
    evaluations: Count
    history: History | None


def _read(task: Task, leaves: list) -> tuple[Iterate, Any, _Tail]:
    """The iterate, whose memory is a list of leaves; the steps; and the rest."""
    staged, x = task.staged, task.staged.layout.ravel(task.x0)
    batch = draw_batch(staged, sample_seed(task.words), 1, GROUPS) if staged.noisy else None
    history = History(0, 0, 0) if task.history else None  # type: ignore[arg-type]
    tail = _Tail(0, 0, _Check(), (0,) * 4, batch, 0, 0, Count(0, 0), Count(0, 0), history)
    head: Any = jax.tree.structure((task.x0, 0, 0))
    end: Any = jax.tree.structure((staged.warm_start(x), tail))
    point, step_size, steps = head.unflatten(leaves[: head.num_leaves])
    _, tail = end.unflatten(leaves[-end.num_leaves :])
    memory = leaves[head.num_leaves : -end.num_leaves]
    return Iterate(staged.layout.ravel(point), step_size, memory), steps, tail


@compiled()
def last_check_holds(task: Task, leaves: list) -> jax.Array:
    """Whether the operator's mean at the stored point, on the same draws, is what it was then."""
    (x, *_), _, old = _read(task, leaves)
    staged, then, batch = drawn_as_then(task.staged), old.seen, None
    if old.batch is not None:
        batch = draw_batch(staged, sample_seed(task.words), old.batch.size, GROUPS)
    mean = batch_mean(staged, batch, x)
    slack = 16 * then.rounding + then.noise / STANDARD_ERRORS + _SAME_CHECK * norm(then.mean)
    return ~(norm(mean - then.mean) > slack) & (
        jnp.isfinite(norm(mean)) == jnp.isfinite(norm(then.mean))
    )


def read(task: Task, leaves: list) -> Reached:
    """What the stored run has done."""
    stored, steps, old = _read(task, leaves)
    counts = steps, old.samples, old.evaluations
    return Reached(stored, old.size, *counts, old.status, old.rounds, old.history)
