"""The interval round the solution of one sample."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.boundary import compiled
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.program import has_jvp
from jaxsvi.drivers.confidence.ends import of_coordinates, of_function
from jaxsvi.drivers.confidence.simulation import simulate
from jaxsvi.drivers.solution import Status
from jaxsvi.drivers.solve.answer import carry_out
from jaxsvi.drivers.solve.task import Found, Task
from jaxsvi.oracle.layout import Layout

_REFUTED = Status.IMPROVABLE, Status.COST_JUMPS, Status.DIVERGED  # though the gradient may vanish


class Asked(NamedTuple):
    words: Any  # of the key for fresh draws
    level: Any
    of: Closure | None
    status: Any  # of the solution


class Interval(NamedTuple):
    low: PyTree
    high: PyTree
    solved: jax.Array
    unique: jax.Array
    at_jump: jax.Array  # whether the mean operator jumps at the solution, as an atom makes it


@compiled("resolves", light=Task.is_light)
def _interval(task: Task, found: Found, asked: Asked, resolves: bool) -> tuple:
    task, found, (words, level, of, status) = jax.lax.stop_gradient((task, found, asked))
    layout, run = task.staged.layout, simulate(task, found, words, resolves)
    level, shapes = jnp.asarray(level, layout.dtype), layout
    if of is None:
        ends = of_coordinates(run, level, is_linear=not resolves)
    else:
        shapes = Layout.of(of.shapes)
        function = lambda x: layout.ravel(of(layout.unravel(x)))  # noqa: E731
        ends = of_function(function, has_jvp(of.program.ops), run, level)
    solved = found.base.solved & ~jnp.isin(status, jnp.array(_REFUTED, status.dtype))
    known = run.unique & solved & ~jnp.isnan(ends).any(0)
    low, high = jnp.where(known, ends[0], -jnp.inf), jnp.where(known, ends[1], jnp.inf)
    widths = found.base.widths
    at_jump = widths.are_steep if widths else jnp.asarray(False)
    low, high = shapes.restore(low), shapes.restore(high)
    return Interval(low, high, solved, run.unique, at_jump), run.switches


def of_sample(task: Task, asked: Asked) -> Interval:
    """The interval round the solution of the task's sample.

    Outside `jit`, a solver for the simulated errors is compiled only if one switches a constraint.
    """
    found = carry_out(task)[1]
    if task.staged.eager:
        interval, switches = _interval(task, found, asked, resolves=False)
        if not switches:
            return interval
    return _interval(task, found, asked, resolves=True)[0]
