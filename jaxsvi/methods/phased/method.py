"""The phases as a `Method`, for `bind`, `compare` and `unroll`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError
from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING
from jaxsvi._numerics.autodiff import cast_like, choose
from jaxsvi.methods.base import Method
from jaxsvi.methods.phased import sample_size
from jaxsvi.methods.phased.sample import checked, reviewed
from jaxsvi.methods.phased.state import AUTOMATIC, Goal, Plan, State
from jaxsvi.methods.phased.steps import algorithms_of, gives_up, next_phase, with_shift
from jaxsvi.methods.state import Iterate
from jaxsvi.methods.step import Spent, Step
from jaxsvi.oracle.staging import Staged


class Phased(Method):
    """A method whose phases are chosen once the problem is known. Its memory is a `State`."""

    def _phases(self, staged: Staged) -> Plan:
        """The form of the problem to work on, and the phases."""
        raise NotImplementedError

    def _plan(self, staged: Staged) -> Plan:
        """With the goal of a `solve` that is given no limits."""
        budget = Count.of(sample_size.default_budget(staged))
        tol, most = np.asarray(AUTOMATIC, staged.layout.dtype)[()], np.iinfo(np.int32).max
        goal = Goal(tol, most, budget, sample_size.FIRST)
        return self._phases(staged)._replace(goal=goal, seed=np.zeros(2, np.uint32))

    def start(self, x: jax.Array) -> Iterate:
        name = type(self).__name__
        raise InputError(f"{name} needs the whole problem: use it in solve, compare or bind")

    def _begin(self, staged: Staged, x: jax.Array) -> Iterate:
        plan = self._plan(staged)
        w = jnp.pad(x, (0, plan.problem.layout.size - len(x)))
        return Iterate(x, 0.0, State.first(plan, w, plan.problem.warm_start(w)))

    def update(self, now: Iterate, step: Step) -> Iterate:
        plan, size, none = self._plan(step._problem), len(now.x), Count(0, 0)
        state = now.memory._replace(steps=step.k, calls=0, samples=none, evaluations=none)
        state = cast_like(
            state._replace(x=state.x.at[:size].set(now.x), undefined_at=-1), now.memory
        )

        def when(condition: Any, act: Any) -> State:
            return step.when(condition, lambda: act(plan, state), state)

        if step.noisy:
            state = when(state.due & (state.status == RUNNING), functools.partial(_new_round, step))
        else:  # there is no need of a check
            state = choose(gives_up(plan, state), next_phase(plan, state), state)
            state = cast_like(state._replace(due=False), now.memory)
        steps = state.steps
        for algorithm in algorithms_of(plan):
            state = when(algorithm.has_turn(state) & (state.steps == steps), algorithm.step)
        step._charge(Spent(state.samples, state.evaluations, state.calls, state.undefined_at < 0))
        return Iterate(state.x[:size], state.step_size, state)


def _new_round(step: Step, plan: Plan, state: State) -> State:
    """Check the point, on the sample that step 0 names. Once that is solved, the method rests."""
    seed = jnp.where(step.k == 0, step.seed, state.sample.seed)
    state = checked(plan, state._replace(sample=state.sample._replace(seed=seed)))
    seen = jax.lax.stop_gradient(state.seen)._replace(operator=state.seen.operator)
    new, review = reviewed(plan, state := state._replace(seen=seen))
    new = cast_like(new._replace(status=review.halt, due=new.due | (review.halt != RUNNING)), state)
    new = choose(review.gives_up & ~new.due, next_phase(plan, new), new)
    return (new if new.shift is None else with_shift(plan, new))._replace(seen=None)
