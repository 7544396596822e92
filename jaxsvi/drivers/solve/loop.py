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
from jaxsvi._numerics.loops import STRAGGLERS, for_members, iterate_members, typed_like, when
from jaxsvi._tracing.boundary import compiled, on_host
from jaxsvi.drivers.solve import bundle, continuation, monitor
from jaxsvi.drivers.solve.policy import transition
from jaxsvi.drivers.solve.progress import Progress, begun
from jaxsvi.drivers.solve.task import Task
from jaxsvi.methods.phased import sample, steps
from jaxsvi.methods.phased.state import Phase, Plan
from jaxsvi.oracle.fixed import Oracle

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
    if plan.first is Phase.SWEEPS and state.sample is None and not is_top_level():
        plan = plan._replace(
            splitting=plan.problem.splitting_at(Oracle(plan.problem).mean, state.x)
        )
    round_ = functools.partial(one_round, plan)
    return iterate_members(lambda now: now.status == RUNNING, round_, state, alone=None)


@np.errstate(all="ignore")  # as in JAX, a failure shows in the numbers
def one_round(plan: Plan, before: Progress) -> Progress:
    """Step until a check is due, check, and decide. The first round checks the start."""
    take_steps = monitor.take_steps if plan.first is Phase.GIVEN else _take_steps
    state = typed_like(take_steps(plan, before), before)
    return for_members(state.status == RUNNING, functools.partial(_check, plan), state, STRAGGLERS)


def _check(plan: Plan, state: Progress) -> Progress:
    if plan.problem.margins is not None:
        state = continuation.with_widths(plan, state)
    shown = () if state.bundle is None else (functools.partial(bundle.with_mix, state),)
    return transition(plan, sample.checked(plan, state, *shown))


def _take_steps(plan: Plan, state: Progress) -> Progress:
    if state.shift is not None:
        state = when(~state.due, functools.partial(steps.with_shift, plan), state)
    for algorithm in steps.algorithms_of(plan, bundle.ALGORITHM):
        # Few members of a batch reach any phase but the first. A sweep has its own stragglers.
        alone = STRAGGLERS if plan.first in algorithm.phases else 1
        alone = 0 if Phase.SWEEPS in algorithm.phases else alone
        step = functools.partial(algorithm.step, plan)
        state = iterate_members(algorithm.has_turn, step, state, alone)
    return state
