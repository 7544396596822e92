"""The loop of `solve`: steps, a check and a transition, until there is a status.

Outside `jit` Python runs it, in NumPy. Only the steps and the check are then compiled, each when it
is first reached. Under `jit`, `vmap` or `grad` the same functions are the body of a `while_loop`.
"""

import functools

import jax
import numpy as np

from jaxsvi._core.jax_internals import is_top_level
from jaxsvi._core.status import RUNNING
from jaxsvi._numerics.batching import batched_with
from jaxsvi._numerics.loops import iterate, typed_like, when, while_alone
from jaxsvi._tracing.boundary import compiled, on_host
from jaxsvi.drivers.solve import bundle, continuation, monitor
from jaxsvi.drivers.solve.policy import transition
from jaxsvi.drivers.solve.progress import Progress, begun
from jaxsvi.drivers.solve.task import Task
from jaxsvi.methods.phased import sample, steps
from jaxsvi.methods.phased.state import Phase, Plan

_begun = compiled(light=Task.is_light)(begun)


def begin(task: Task) -> tuple[Plan, Progress]:
    """The plan of a run, and its state before the first round."""
    if not is_top_level():
        plan, state = begun(task)
        return plan, batched_with(task, state)
    with jax.debug_nans(False), jax.debug_infs(False):  # they stand for what is not yet known
        plan, state = _begun(task)
    return plan._replace(goal=on_host(plan.goal)), on_host(state)


def run(plan: Plan, state: Progress) -> Progress:
    """Every round, to the end."""
    return iterate(lambda now: now.status == RUNNING, functools.partial(one_round, plan), state)


@np.errstate(all="ignore")  # as in JAX, a failure shows in the numbers
def one_round(plan: Plan, before: Progress) -> Progress:
    """Step until a check is due, check, and decide. The first round checks the start."""
    take_steps = monitor.take_steps if plan.first is Phase.GIVEN else _take_steps
    state = when(~before.due, functools.partial(take_steps, plan), before)
    if plan.problem.margins is not None:
        state = continuation.with_widths(plan, state)
    shown = () if state.bundle is None else (functools.partial(bundle.with_mix, state),)
    return typed_like(transition(plan, sample.checked(plan, state, *shown)), before)


def _take_steps(plan: Plan, state: Progress) -> Progress:
    if state.shift is not None:
        state = steps.with_shift(plan, state)
    for algorithm in steps.algorithms_of(plan, bundle.ALGORITHM):
        # A batch takes its first phase together. Few of its members reach any other.
        loop = iterate if plan.first in algorithm.phases else while_alone
        state = loop(algorithm.has_turn, functools.partial(algorithm.step, plan), state)
    return state
