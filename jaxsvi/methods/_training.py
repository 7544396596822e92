"""One step of a method whose operator is a training loop's gradient."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._core.checks import InputError
from jaxsvi._core.struct import PyTree
from jaxsvi._numerics.autodiff import cast_like, choose, norm
from jaxsvi._tracing.boundary import compiled
from jaxsvi._tracing.closure import Closure
from jaxsvi.methods.base import Iterate, Method, State, first_state
from jaxsvi.methods.step import Mean, Step
from jaxsvi.oracle.fixed import Oracle
from jaxsvi.oracle.staging import Staged
from jaxsvi.oracle.words import derive, seed_of
from jaxsvi.sets import Reals

_NOTICEABLE = 1e-3  # a share of the gradient that rounding does not explain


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

    def run(self, method: Method) -> State:
        new = cast_like(method.update(self.now, self), self.now)
        x = self._oracle.problem.layout.restore(new.x)
        return State(x, new.step_size, self.k + 1, new.memory, self._warm)


def _only_point(method: Method, staged: Staged, state: State, words: Any) -> jax.Array | None:
    """Where a single-call method wants its next gradient; None for any other method.

    A dry run finds out. The compiler drops all of it that comes after the call.
    """
    step = _TrainingStep(staged, state, words, jnp.zeros_like)
    step.run(method)
    return step.asked[0] if len(step.asked) == 1 and not step.loops else None


def _unprojected_start(method: Method, staged: Staged, x: PyTree) -> State:
    """The first state at x itself, because that is where the first gradient will be taken."""
    state = first_state(method, staged._replace(feasible=Reals()), x)
    warm = staged.warm_start(staged.layout.ravel(x))
    return state._replace(_warm=cast_like(warm, warm))


first_training_state = compiled()(_unprojected_start)


def _at_params(
    method: Method, staged: Staged, state: State, wanted: jax.Array, params: PyTree
) -> State:
    """The state for these parameters, which the loop may have moved from the point `wanted`."""
    layout = staged.layout
    x = layout.ravel(params)
    # Parameters in half precision are the method's point rounded, and that is no move.
    rounding = layout.ravel(
        [jnp.full(v.shape, float(jnp.finfo(v.dtype).eps)) for v in jax.tree.leaves(params)]
    )
    shift = jnp.where(jnp.abs(x - wanted) <= rounding * jnp.abs(wanted), 0, x - wanted)

    def start(x: jax.Array) -> Iterate:
        first = _unprojected_start(method, staged, layout.unravel(x))
        return Iterate(layout.ravel(first.x), first.step_size, first._memory)

    # The derivative of `start` moves just those parts of the memory that are points.
    first, change = jax.jvp(start, (x,), (shift,))
    now = Iterate(layout.ravel(state.x), state.step_size, state._memory)
    moved = jax.tree.map(lambda v, d: v if d.dtype == jax.float0 else v + d, now, change)
    now = choose((shift != 0).any(), cast_like(method._displaced(now, moved), now), now)
    now = choose(state.count == 0, first, now)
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
    layout = staged.layout
    wanted = _only_point(method, staged, state, words)
    single_call = wanted is not None
    if not single_call and not functions:
        raise NeedsGradientFunction
    state = _at_params(
        method, staged, state, layout.ravel(state.x) if wanted is None else wanted, params
    )
    given = layout.ravel(grads)

    def raw(function: Closure, x: jax.Array) -> jax.Array:
        return layout.ravel(function(cast_like(layout.unravel(x), params)))

    # What earlier links of a chain did to the gradient, such as weight decay. The functions know
    # nothing of it, and without it the method would stop where the chain's update is not zero.
    added = given - raw(functions[0], layout.ravel(params)) if functions else jnp.zeros_like(given)

    def small(x: jax.Array) -> jax.Array:
        at_params = len(step.asked) == 1 if single_call else x is step.now.x
        return given if at_params else raw(functions[0], x) + added

    def large(x: jax.Array) -> jax.Array:
        return raw(functions[-1], x) + added

    step = _TrainingStep(staged, state, words, small, large if functions else None)
    state = step.run(method)
    # Nor do the functions show that part's slope, so a step that grew by theirs could be unstable.
    held = jnp.minimum(state.step_size, step.now.step_size)
    chained = norm(added) > _NOTICEABLE * norm(given)
    state = state._replace(step_size=jnp.where(chained, held, state.step_size))
    point = _only_point(method, staged, state, words)
    return state.x if point is None else layout.restore(point), state
