"""One step of a method whose operator is a training loop's gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._core.checks import InputError
from jaxsvi._core.struct import PyTree
from jaxsvi._numerics.autodiff import cast_like, choose
from jaxsvi._tracing.boundary import compiled
from jaxsvi._tracing.closure import Closure
from jaxsvi.methods._chain import Chain
from jaxsvi.methods.base import Iterate, Method, State, first_state
from jaxsvi.methods.step import Mean, Step
from jaxsvi.oracle.fixed import Oracle
from jaxsvi.oracle.staging import Staged
from jaxsvi.oracle.words import derive, seed_of
from jaxsvi.sets import Reals


class _TrainingStep(Step):
    """A step whose means are the user's gradients. `asked` lists the points it was asked about."""

    def __init__(
        self, staged: Staged, state: State, words: Any, small: Mean, large: Mean | None = None
    ) -> None:
        seed = derive(seed_of(words), state.count)
        super().__init__(Oracle(staged), state.count, seed, 1, state._warm)
        self.now = Iterate(staged.layout.ravel(state.x), state.step_size, state._memory)
        self.small, self.large = small, large
        self.asked: list[jax.Array] = []
        self.loops = False

    @property
    def noisy(self) -> bool:
        return self.large is not None

    def mean(self, x: jax.Array) -> jax.Array:
        self.asked.append(x)
        return self.small(x)

    def draw(self, number: int, *, size: Any = None, seed: Any = None, new: Any = True) -> Mean:
        return self.mean if size is None or self.large is None else self.large

    def repeat(self, *args: Any, **options: Any) -> PyTree:
        self.loops = True
        return super().repeat(*args, **options)

    @property
    def _problem(self) -> Staged:
        raise InputError("as_optax has gradients alone, and this method needs Jacobians")

    @property
    def is_single_call(self) -> bool:
        return len(self.asked) == 1 and not self.loops

    def run(self, method: Method) -> State:
        new = cast_like(method.update(self.now, self), self.now)
        x = self._oracle.problem.layout.restore(new.x)
        return State(x, new.step_size, self.k + 1, new.memory, self._warm)


def _rehearsed(
    method: Method, staged: Staged, state: State, words: Any, answers: Any = (), noisy: bool = False
) -> _TrainingStep:
    """A dry run, which shows where the method wants gradients, given the first few of them.

    The compiler drops all of it that comes after the calls.
    """

    def mean(x: jax.Array) -> jax.Array:
        call = len(step.asked) - 1
        return answers[call] if call < len(answers) else jnp.zeros_like(x)

    step = _TrainingStep(staged, state, words, mean, jnp.zeros_like if noisy else None)
    step.run(method)
    return step


def _wanted(
    rehearse: Callable[..., _TrainingStep], chain: Chain
) -> tuple[jax.Array, _TrainingStep]:
    """Where the next gradient is to be taken, and so where the parameters go; and a rehearsal."""
    if (step := rehearse()).is_single_call:
        return step.asked[0], step
    if not len(chain.answers):
        return step.now.x, step

    def of_next_call() -> jax.Array:
        return jnp.stack(rehearse(chain.answers, noisy=True).asked)[chain.turn]

    return jax.lax.cond(chain.takes_turns, of_next_call, lambda: step.now.x), step


def _unprojected_start(method: Method, staged: Staged, x: PyTree) -> State:
    """The first state at x itself, because that is where the first gradient will be taken."""
    state = first_state(method, staged._replace(feasible=Reals()), x)
    warm = staged.warm_start(staged.layout.ravel(x))
    return state._replace(_warm=cast_like(warm, warm))


@compiled()
def first_training_state(method: Method, staged: Staged, x: PyTree) -> State:
    """Its memory is the method's own and a `Chain`. Calls inside a loop cannot take turns."""
    state, words = _unprojected_start(method, staged, x), jnp.zeros(2, jnp.uint32)
    step, kept = _rehearsed(method, staged, state, words, noisy=True), 0
    if not (step.loops or _rehearsed(method, staged, state, words).is_single_call):
        kept = len(step.asked) - 1
    return state._replace(_memory=(state._memory, Chain.first(staged.layout, kept)))


def _at_params(
    method: Method, staged: Staged, state: State, x: Any, wanted: Any, rounding: Any, is_first: Any
) -> State:
    """The state for parameters x, which the loop may have moved from the point `wanted`."""
    layout = staged.layout
    shift = jnp.where(jnp.abs(x - wanted) <= rounding * jnp.abs(wanted), 0, x - wanted)

    def start(x: jax.Array) -> Iterate:
        first = _unprojected_start(method, staged, layout.unravel(x))
        return Iterate(layout.ravel(first.x), first.step_size, first._memory)

    # The derivative of `start` moves just those parts of the memory that are points.
    first, change = jax.jvp(start, (x,), (shift,))
    now = Iterate(layout.ravel(state.x), state.step_size, state._memory)
    moved = jax.tree.map(lambda v, d: v if d.dtype == jax.float0 else v + d, now, change)
    now = choose((shift != 0).any(), cast_like(method._displaced(now, moved), now), now)
    now = choose(is_first, first, now)
    return state._replace(x=layout.restore(now.x), step_size=now.step_size, _memory=now.memory)


class NeedsGradientFunction(Exception):
    """The method asked for a gradient away from the parameters, and has no function for it."""


@compiled()
def training_step(
    method: Method,
    staged: Staged,
    state: State,
    words: jax.Array,
    params: PyTree,
    grads: PyTree,
    functions: list[Closure],
) -> tuple[PyTree, State]:
    """The next parameters and state. `functions` are for the step's batch and for a large one."""
    layout, (memory, chain) = staged.layout, state._memory
    state, x, given = state._replace(_memory=memory), layout.ravel(params), layout.ravel(grads)
    wanted, rehearsal = _wanted(functools.partial(_rehearsed, method, staged, state, words), chain)
    if not rehearsal.is_single_call and not functions:
        raise NeedsGradientFunction

    def raw(function: Closure, x: jax.Array) -> jax.Array:
        return layout.ravel(function(cast_like(layout.unravel(x), params)))

    # Parameters in half precision are the method's point rounded, and that is no move.
    eps = [float(jnp.finfo(v.dtype).eps) for v in jax.tree.leaves(params)]
    rounding = layout.ravel(list(map(jnp.full, layout.shapes, eps)))
    unchained = raw(functions[0], x) if functions else given
    chain, links, x = chain.compared(layout, given, unchained, x, max(eps), state.step_size)
    is_first = (state.count == 0) & ~chain.takes_turns
    state = _at_params(method, staged, state, x, wanted, rounding, is_first)
    if len(chain.answers):
        chain = chain.answered(links, given, begins_here=rehearsal.asked[0] is rehearsal.now.x)

    def small(y: jax.Array) -> jax.Array:
        call = len(step.asked) - 1
        at_params = call == 0 if rehearsal.is_single_call else y is step.now.x
        own = given if at_params else links.applied_to(raw(functions[0], y))
        in_turn = chain.answers[call] if call < len(chain.answers) else given
        return choose(chain.takes_turns, in_turn, own)

    def large(y: jax.Array) -> jax.Array:
        """It serves for many steps, in all of which the links must do the same to it."""
        return jnp.where(links.may_decay, links.applied_to(raw(functions[-1], y)), jnp.nan)

    step = _TrainingStep(staged, state, words, small, large if functions else None)
    new = step.run(method)
    # The functions do not show the links' slope, so a step that grew by theirs could be unstable.
    held = jnp.minimum(new.step_size, state.step_size)
    new = new._replace(step_size=jnp.where(links.alter & ~chain.takes_turns, held, new.step_size))
    new, chain = choose(chain.waits, state, new), chain.for_next_update(links)
    point, _ = _wanted(functools.partial(_rehearsed, method, staged, new, words), chain)
    return layout.restore(point), new._replace(_memory=(new._memory, chain))
