"""An interval that reaches every atom of the noise at which the solution may lie."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._numerics.autodiff import choose
from jaxsvi._numerics.loops import iterate
from jaxsvi._tracing.boundary import compiled
from jaxsvi.drivers.confidence.sample import Asked, Interval, of_sample
from jaxsvi.drivers.solve.task import Task
from jaxsvi.oracle.words import derive


class _Samples(NamedTuple):
    """The samples that have been solved, and the interval so far."""

    tried: Any
    finite: Any  # of their intervals. A sample that ends on the level between two jumps has none
    interval: Any


def across_jumps(task: Task, asked: Asked) -> Interval:
    """One sample's interval, stretched to any other jumps of the mean that further samples end at.

    No slope tells how near the sample came to ending elsewhere. But a sample's solution is at most
    as likely as not to lie beyond the true one, so n of them all lie on one side with a chance of
    2¹⁻ⁿ at most.
    """
    return (_in_turn if task.staged.eager else _compiled)(task, asked)


def _in_turn(task: Task, asked: Asked) -> Interval:
    def with_another(now: _Samples) -> _Samples:
        sample = task._replace(words=_seed_of_sample(task.words, now.tried))
        return _joined(now, of_sample(sample, asked))

    def more(now: _Samples) -> Any:
        counted = jnp.maximum(now.finite, now.tried // 2).astype(np.float32)  # so that it ends
        return (now.tried == 0) | (now.interval.at_jump & (2 ** (1 - counted) > 1 - asked.level))

    none = _Samples(np.int32(0), np.int32(0), None)
    if task.staged.eager:  # on the programs that `solve` has compiled
        return jax.device_put(iterate(more, with_another, with_another(none)).interval)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(with_another, none))
    return iterate(more, with_another, blank).interval


@compiled()
def _compiled(task: Task, asked: Asked) -> Interval:
    asked = asked._replace(level=jnp.asarray(asked.level, np.float32))
    task, asked = jax.lax.stop_gradient((task, asked))
    return _in_turn(task, asked)


@compiled()
def _seed_of_sample(seed: jax.Array, tried: Any) -> jax.Array:
    return jnp.where(tried == 0, seed, derive(seed, 2**31 - 2 - tried))


@compiled()
def _joined(now: _Samples, new: Interval) -> _Samples:
    """With the interval stretched to hold a new one, wherever the two do not meet."""
    old = new if now.interval is None else now.interval
    low = jax.tree.map(lambda a, b, c: jnp.where(c < a, b, a), old.low, new.low, new.high)
    high = jax.tree.map(lambda a, b, c: jnp.where(c > a, b, a), old.high, new.high, new.low)
    interval = choose(now.finite == 0, new, old._replace(low=low, high=high))
    return _Samples(
        now.tried + 1, now.finite + (new.solved & new.unique).astype(np.int32), interval
    )
