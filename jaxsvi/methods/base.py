"""The base of every method, and how a driver takes a step of one."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxsvi._core.checks import InputError
from jaxsvi._core.struct import PyTree, Struct, as_pytree, is_ours
from jaxsvi._numerics.autodiff import cast_like
from jaxsvi._tracing.boundary import compiled
from jaxsvi.methods._as_called import rehearsed, with_traced_schedules
from jaxsvi.methods.state import Info, Iterate, State
from jaxsvi.methods.step import Step
from jaxsvi.methods.wrappers.with_multipliers import WithMultipliers
from jaxsvi.oracle.layout import as_point
from jaxsvi.oracle.optimality import uncoupled
from jaxsvi.oracle.staging import Staged, stage
from jaxsvi.oracle.words import key_words, seed_of
from jaxsvi.problem import Problem
from jaxsvi.schedules import as_batch, at, whole

__all__ = ["Info", "Iterate", "Method", "State"]


class Method(Struct):
    """An algorithm. A new one declares its settings as fields, `batch` among them, and writes
    `start` and `update`. It then works in `solve`, `compare` and `bind`.

    >>> from jaxsvi.methods import Iterate, Method
    >>> class Projected(Method):
    ...     step_size: float = 0.5
    ...     batch: int = 100
    ...     def start(self, x):
    ...         return Iterate(x, self.step_size)
    ...     def update(self, now, step):
    ...         return now._replace(x=step.project(now.x - now.step_size * step.mean(now.x)))
    >>> init, step = Projected().bind(Problem(lambda x: x - 2))
    >>> state, info = step(init(0.0), jax.random.key(0))
    >>> float(state.x)
    1.0
    """

    def __post_init__(self) -> None:
        vars(self).update({name: as_pytree(value) for name, value in vars(self).items()})
        if "batch" in vars(self):
            vars(self)["batch"] = as_batch(vars(self)["batch"])
        self.check()

    def check(self) -> None:
        """Raise `InputError` for settings that make no sense. They may be traced."""

    def start(self, x: jax.Array) -> Iterate:
        """The iterate before step 0, at the feasible point x."""
        raise NotImplementedError

    def update(self, now: Iterate, step: Step) -> Iterate:
        """One step of the algorithm."""
        raise NotImplementedError

    def _displaced(self, now: Iterate, moved: Iterate) -> Iterate:
        """The iterate once a training loop has moved x. In `moved`, every point has followed it."""
        return moved

    def _begin(self, staged: Staged, x: jax.Array) -> Iterate:
        """`start`, for a method whose memory depends on the problem."""
        return self.start(x)

    def _plan(self, staged: Staged) -> tuple[Staged, "Method"]:
        """The form of the problem to work on, and the method that takes the steps there."""
        return staged, self

    def _smoothed(self, staged: Staged, smoothing: Any) -> tuple[Staged, "Method"]:
        """`_plan`, to find the point at which each slack times its multiplier is `smoothing`."""
        raise InputError("smoothing needs the default method, or InteriorPoint")

    def _needs_slopes(self, staged: Staged) -> bool:
        """Whether `solve` has it take Newton's steps on one sample, which it may then choose."""
        return False

    def _to_depth(self, depth: int) -> Self:
        """Without the methods that take over from the first, beyond so many."""
        return self

    def _checked(self, staged: Staged, goal: Any) -> Any:
        """The method as `solve` runs it, if it has its own word on that: see `wrappers.checked`."""
        return None

    def bind(self, problem: Problem) -> tuple[Callable[[PyTree], State], Callable[..., Any]]:
        """The pure functions `init(x0) -> state` and `step(state, key) -> (state, info)`.

        `init` projects x0 onto the set. Both pass through `jit`, `vmap`, `scan` and `grad`.
        """

        def init(x0: PyTree) -> State:
            x0 = as_point(x0)
            staged = stage(problem, x0)
            return first_state(as_called(self, staged), staged, x0)

        def step(state: State, key: jax.Array | None = None) -> tuple[State, Info]:
            staged = stage(problem, state.x)
            return _step(as_called(self, staged), staged, state, words_for(staged, key))

        return init, step


def check_method(method: Any) -> Method:
    """The method itself, or an error if it is none."""
    if not isinstance(method, Method):
        raise InputError(f"expected a method such as methods.InertialSEG(), got {method!r}")
    return method


def as_called(method: Any, staged: Staged) -> Method:
    """A method for compiled code: all that a user's code in it computes now is traced."""
    if is_ours(type(check_method(method))):
        return with_traced_schedules(method)
    return rehearsed(method, staged, _first_step)  # type: ignore[return-value]


def _first_step(method: Method, staged: Staged, x0: PyTree) -> tuple[State, Info]:
    state = _first_state(method, staged, x0)
    return finish_step(method, state, begin_step(method, staged, state, jnp.zeros(2, jnp.uint32)))


def words_for(staged: Staged, key: Any) -> Any:
    """The words of a key that may be left out only where there is no noise."""
    if key is None and staged.noisy:
        raise InputError("this problem has noise, so it needs a key: pass key=jax.random.key(0)")
    return jnp.zeros(2, jnp.uint32) if key is None else key_words(key)


def batch_size(method: Method, k: Any) -> jax.Array:
    """N_k."""
    return whole(at(getattr(method, "batch", 1), k))


def _on_own_terms(method: Method, staged: Staged) -> Any:
    """The method for points of `staged`, whichever form of the problem it works on."""
    problem, inner = method._plan(uncoupled(staged))
    return inner if problem is staged else WithMultipliers(inner, problem)


def first_iterate(method: Method, staged: Staged, x: jax.Array) -> Iterate:
    """The method's start at a feasible x, fit to be the carry of a loop."""

    def settle(leaf: Any) -> jax.Array:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, x.dtype if floating else jnp.result_type(leaf))

    return jax.tree.map(settle, method._begin(staged, x))


def _first_state(method: Method, staged: Staged, x0: PyTree) -> State:
    """The state before step 0."""
    x = staged.layout.ravel(x0)
    x, warm = staged.project(x, staged.warm_start(x))
    first = first_iterate(_on_own_terms(method, staged), staged, x)
    warm = jax.lax.stop_gradient(cast_like(warm, warm))
    return State(staged.layout.restore(first.x), first.step_size, jnp.int32(0), first.memory, warm)


first_state = compiled()(_first_state)


def begin_step(method: Method, staged: Staged, state: State, seed: Any) -> Step:
    """The next step's view of the problem, with its batch drawn."""
    return Step(staged, state.count, seed, batch_size(method, state.count), state._warm)


def like_start(new: Iterate, old: Iterate) -> Iterate:
    """What `update` returned, in the dtypes of what it was given."""
    import chex

    new = cast_like(new, old)
    chex.assert_trees_all_equal_shapes(new, old, custom_message="update must keep start's shapes")
    return new


def finish_step(method: Method, state: State, step: Step) -> tuple[State, Info]:
    """Run the method through a step from `begin_step`."""
    layout, method = step._staged.layout, _on_own_terms(method, step._staged)
    now = Iterate(layout.ravel(state.x), state.step_size, state._memory)
    new = like_start(method.update(now, step), now)
    spent = step._close()
    return (
        State(layout.restore(new.x), new.step_size, state.count + 1, new.memory, spent.warm),
        Info(spent.calls, spent.finite, spent.samples, spent.evaluations),
    )


@compiled()
def _step(method: Method, staged: Staged, state: State, words: jax.Array) -> tuple[State, Info]:
    return finish_step(method, state, begin_step(method, staged, state, seed_of(words)))
