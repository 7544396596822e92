"""The transition: what follows a check. It is plain arithmetic, in NumPy or in JAX alike."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsvi._core.jax_internals import is_top_level
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._numerics.autodiff import choose, first_of
from jaxsvi.drivers.solve import continuation, monitor, termination
from jaxsvi.drivers.solve.progress import Progress, noted
from jaxsvi.methods.phased import sample, steps
from jaxsvi.methods.phased.state import Phase, Plan


def transition(plan: Plan, checked: Progress) -> Progress:
    """The state for the next round. The first of these that applies decides it.

    1. A point that passes only because its terms have grown vast is in doubt. The run steps back
       towards the start, to see whether it returns.
    2. It stops if the point passes, if it has run off, or if its steps or draws are spent.
    3. Ramps that lead nowhere are given up, for ramps of another kind.
    4. Ramps whose problem is solved are narrowed.
    5. A phase that has given up hands over to the next. `Newton` gives up on steep ramps at once.
    6. Otherwise the phase goes on, and the next check has more draws if the review asks for them.
    """
    review_of: Any = monitor.reviewed if plan.first is Phase.GIVEN else sample.reviewed
    state, review = review_of(plan, noted(checked))
    ran_off = steps.has_diverged(state.x, state.start)
    review = review._replace(halt=first_of((ran_off, Status.DIVERGED), (True, review.halt)))
    state, ramps = continuation.reviewed(state, review)
    state, verdict = termination.judged(plan, state, review, ramps)
    if not is_top_level():  # or XLA works the verdict out again for each field that it changes
        verdict = jax.lax.optimization_barrier(verdict)
    is_too_steep = (state.phase == Phase.NEWTON) & (plan.last > Phase.NEWTON) & ramps.are_steep
    return _first_that_applies(
        state,
        (verdict.is_in_doubt, termination.retraced),
        (verdict.status != RUNNING, lambda now: now._replace(status=verdict.status, due=True)),
        (ramps.lead_nowhere, lambda now: continuation.next_attempt(plan, now)),
        (ramps.are_solved, lambda now: continuation.narrower(plan, now)),
        (review.gives_up | is_too_steep, lambda now: _next_phase(plan, now)),
    )


def _next_phase(plan: Plan, state: Progress) -> Progress:
    return steps.next_phase(plan, state)._replace(has_retraced=False)


def _first_that_applies(state: Progress, *moves: tuple[Any, Callable[..., Progress]]) -> Progress:
    new = state
    for applies, move in reversed(moves):
        if applies is not False and applies is not np.False_:
            new = choose(applies, move(state), new)
    return new
