"""One step of a method whose operator is a training loop's gradient."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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


class Trainer(NamedTuple):
    """What stays the same from one update to the next."""

    method: Method
    staged: Staged
    words: Any
    transform: Closure | None = None  # from a gradient, its own state and the point, to two more


class Memory(NamedTuple):
    own: PyTree  # the method's
    chain: Any
    transform: PyTree  # its state


class _TrainingStep(Step):
    """A step whose means are the user's gradients. `asked` lists the points it was asked about."""

    def __init__(self, trainer: Trainer, state: State, small: Mean, large: Mean | None) -> None:
        seed = derive(seed_of(trainer.words), state.count)
        super().__init__(Oracle(trainer.staged), state.count, seed, 1, state._warm)
        self.now = Iterate(trainer.staged.layout.ravel(state.x), state.step_size, state._memory.own)
        self.trainer, self.memory, self.small, self.large = trainer, state._memory, small, large
        self.asked: list[jax.Array] = []
        self.loops = False

    @property
    def noisy(self) -> bool:
        return self.large is not None

    def mean(self, x: jax.Array) -> jax.Array:
        self.asked.append(x)
        return self._transformed(self.small, x)

    def draw(self, number: int, *, size: Any = None, seed: Any = None, new: Any = True) -> Mean:
        if size is None or self.large is None:
            return self.mean
        return functools.partial(self._transformed, self.large)

    def _transformed(self, gradient: Mean, x: jax.Array) -> jax.Array:
        if self.trainer.transform is None:
            return gradient(x)
        layout, old = self.trainer.staged.layout, self.memory.transform
        value, new = self.trainer.transform(layout.restore(gradient(x)), old, layout.restore(x))
        self.memory = self.memory._replace(transform=cast_like(new, old))
        return layout.ravel(value)

    def repeat(self, more: Callable, body: Callable, carry: Any, limit: int = 40) -> PyTree:
        def turn(both: tuple) -> tuple:
            self.memory = self.memory._replace(transform=both[1])
            return body(both[0]), self.memory.transform

        self.loops, first = True, (carry, self.memory.transform)
        carry, transform = super().repeat(lambda both: more(both[0]), turn, first, limit)
        self.memory = self.memory._replace(transform=transform)
        return carry

    @property
    def _problem(self) -> Staged:
        raise InputError("as_optax has gradients alone, and this method needs Jacobians")

    @property
    def is_single_call(self) -> bool:
        return len(self.asked) == 1 and not self.loops

    def run(self) -> State:
        new = cast_like(self.trainer.method.update(self.now, self), self.now)
        x, memory = self.trainer.staged.layout.restore(new.x), self.memory._replace(own=new.memory)
        return State(x, new.step_size, self.k + 1, memory, self._warm)


def _rehearsed(
    trainer: Trainer, state: State, answers: Any = (), noisy: bool = False
) -> _TrainingStep:
    """A dry run, which shows where the method wants gradients, given the first few of them.

    The compiler drops all of it that comes after the calls.
    """

    def mean(x: jax.Array) -> jax.Array:
        call = len(step.asked) - 1
        return answers[call] if call < len(answers) else jnp.zeros_like(x)

    step = _TrainingStep(trainer, state, mean, jnp.zeros_like if noisy else None)
    step.run()
    return step


def _wanted(trainer: Trainer, state: State) -> tuple[jax.Array, _TrainingStep]:
    """Where the next gradient is to be taken, and so where the parameters go; and a rehearsal."""
    step, chain = _rehearsed(trainer, state), state._memory.chain
    if step.is_single_call:
        return step.asked[0], step
    if not len(chain.answers):
        return step.now.x, step

    def of_next_call() -> jax.Array:
        return jnp.stack(_rehearsed(trainer, state, chain.answers, noisy=True).asked)[chain.turn]

    return jax.lax.cond(chain.takes_turns, of_next_call, lambda: step.now.x), step


def _unprojected_start(method: Method, staged: Staged, x: PyTree) -> State:
    """The first state at x itself, because that is where the first gradient will be taken."""
    state = first_state(method, staged._replace(feasible=Reals()), x)
    warm = staged.warm_start(staged.layout.ravel(x))
    return state._replace(_warm=cast_like(warm, warm))


@compiled("in_turns")
def first_training_state(trainer: Trainer, x: PyTree, transform: PyTree, in_turns: bool) -> State:
    """`in_turns` asks for one gradient in each update. Calls inside a loop cannot have that."""
    state = _unprojected_start(trainer.method, trainer.staged, x)
    state = state._replace(_memory=Memory(state._memory, None, transform))
    step, kept = _rehearsed(trainer, state, noisy=True), 0
    if not (step.loops or _rehearsed(trainer, state).is_single_call):
        kept = len(step.asked) - 1
    chain = Chain.first(trainer.staged.layout, kept, in_turns and kept > 0)
    return state._replace(_memory=state._memory._replace(chain=chain))


def _at_params(
    trainer: Trainer, state: State, x: Any, wanted: Any, rounding: Any, is_first: Any
) -> State:
    """The state for parameters x, which the loop may have moved from the point `wanted`."""
    method, staged, layout = trainer.method, trainer.staged, trainer.staged.layout
    shift = jnp.where(jnp.abs(x - wanted) <= rounding * jnp.abs(wanted), 0, x - wanted)

    def start(x: jax.Array) -> Iterate:
        first = _unprojected_start(method, staged, layout.unravel(x))
        return Iterate(layout.ravel(first.x), first.step_size, first._memory)

    # The derivative of `start` moves just those parts of the memory that are points.
    first, change = jax.jvp(start, (x,), (shift,))
    now = Iterate(layout.ravel(state.x), state.step_size, state._memory.own)
    moved = jax.tree.map(lambda v, d: v if d.dtype == jax.float0 else v + d, now, change)
    now = choose((shift != 0).any(), cast_like(method._displaced(now, moved), now), now)
    now = choose(is_first, first, now)
    memory = state._memory._replace(own=now.memory)
    return state._replace(x=layout.restore(now.x), step_size=now.step_size, _memory=memory)


class NeedsGradientFunction(Exception):
    """The method asked for a gradient away from the parameters, and has no function for it."""


@compiled("is_masked")
def training_step(
    trainer: Trainer,
    state: State,
    params: PyTree,
    grads: PyTree,
    functions: list[Closure],
    is_masked: bool,
) -> tuple[PyTree, State, Any]:
    """The next parameters and state; and whether a link was met that the method cannot follow.

    `functions` are for the step's batch and for a large one. A mask leaves none of any use.
    """
    layout, chain = trainer.staged.layout, state._memory.chain
    x, given = layout.ravel(params), layout.ravel(grads)
    wanted, rehearsal = _wanted(trainer, state)
    if not (rehearsal.is_single_call or functions or (is_masked and len(chain.answers))):
        raise NeedsGradientFunction

    def raw(function: Closure, x: jax.Array) -> jax.Array:
        return layout.ravel(function(cast_like(layout.unravel(x), params)))

    # Parameters in half precision are the method's point rounded, and that is no move.
    eps = [float(jnp.finfo(v.dtype).eps) for v in jax.tree.leaves(params)]
    rounding = layout.ravel(list(map(jnp.full, layout.shapes, eps)))
    unchained = raw(functions[0], x) if functions else given
    chain, links, x = chain.compared(layout, given, unchained, x, max(eps), state.step_size)
    is_first = (state.count == 0) & ~chain.takes_turns
    state = _at_params(trainer, state, x, wanted, rounding, is_first)
    if len(chain.answers):
        chain = chain.answered(links, given, begins_here=rehearsal.asked[0] is rehearsal.now.x)

    unseen: list[jax.Array] = []

    def small(y: jax.Array) -> jax.Array:
        call = len(step.asked) - 1
        at_params = call == 0 if rehearsal.is_single_call else y is step.now.x
        own = given if at_params or not functions else links.applied_to(raw(functions[0], y))
        unseen.append(own)
        in_turn = chain.answers[call] if call < len(chain.answers) else given
        return choose(chain.takes_turns, in_turn, own)

    def large(y: jax.Array) -> jax.Array:
        return links.applied_to(raw(functions[-1], y))

    step = _TrainingStep(trainer, state, small, large if functions else None)
    new = step.run()
    # The functions do not show the links' slope, so a step that grew by theirs could be unstable.
    held = jnp.minimum(new.step_size, state.step_size)
    new = new._replace(step_size=jnp.where(links.alter & ~chain.takes_turns, held, new.step_size))
    chain = chain.having_met(unseen, given) if len(chain.answers) else chain
    new = choose(chain.waits, state, new)
    new = new._replace(_memory=new._memory._replace(chain=chain.for_next_update()))
    is_refused = ~links.may_decay & rehearsal.loops
    return layout.restore(jnp.where(is_refused, jnp.nan, _wanted(trainer, new)[0])), new, is_refused
