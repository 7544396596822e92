"""The base of every method, and how a driver takes a step of one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._core.checks import InputError
from jaxsvi._core.struct import PyTree, Struct, as_pytree, is_ours
from jaxsvi._numerics.autodiff import cast_like, in_dtype_of
from jaxsvi._tracing.boundary import compiled
from jaxsvi.methods._as_called import rehearsed, with_traced_schedules
from jaxsvi.methods.state import Info, Iterate, State
from jaxsvi.methods.step import Step, account, on_batch
from jaxsvi.oracle.fixed import Oracle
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
    return take_step(method, staged, state, jnp.zeros(2, jnp.uint32))


def words_for(staged: Staged, key: Any) -> Any:
    """The words of a key that may be left out only where there is no noise."""
    if key is None and staged.noisy:
        raise InputError("this problem has noise, so it needs a key: pass key=jax.random.key(0)")
    return jnp.zeros(2, jnp.uint32) if key is None else key_words(key)


def batch_size(method: Method, k: Any) -> jax.Array:
    """N_k."""
    return whole(at(getattr(method, "batch", 1), k))


def _first_state(method: Method, staged: Staged, x0: PyTree) -> State:
    """The state before step 0."""
    x, warm = staged.enter(staged.layout.ravel(x0))
    warm, problem = jax.lax.stop_gradient(cast_like(warm, warm)), uncoupled(staged)
    w = jnp.pad(x, (0, problem.layout.size - len(x)))
    first = in_dtype_of(x, method._begin(problem, w))
    own = warm if problem is staged else in_dtype_of(x, problem.warm_start(w))
    return _as_state(staged, first, own, jnp.int32(0), warm)


def _as_state(staged: Staged, now: Iterate, warm: Any, count: Any, first_warm: Any) -> State:
    """A method also finds the prices of a game's private constraints, which its memory hides."""
    x, prices = jnp.split(now.x, [staged.layout.size])
    hidden = (
        (now.memory, warm) if staged.coupling is None else ((prices, warm, now.memory), first_warm)
    )
    return State(staged.layout.restore(x), now.step_size, count, *hidden)


def _as_iterate(staged: Staged, state: State) -> tuple[Iterate, Any]:
    """The way back, with the projection's warm start."""
    x = staged.layout.ravel(state.x)
    if staged.coupling is None:
        return Iterate(x, state.step_size, state._memory), state._warm
    prices, warm, memory = state._memory
    return Iterate(jnp.concatenate([x, prices]), state.step_size, memory), warm


first_state = compiled()(_first_state)


def like_start(new: Iterate, old: Iterate) -> Iterate:
    """What `update` returned, in the dtypes of what it was given."""
    import chex

    new = cast_like(new, old)
    chex.assert_trees_all_equal_shapes(new, old, custom_message="update must keep start's shapes")
    return new


def batch_of(method: Method, staged: Staged, state: State, seed: Any) -> Oracle:
    """The operator's mean over the next step's draws, which `seed` names."""
    return on_batch(uncoupled(staged), seed, batch_size(method, state.count))


def take_step(
    method: Method,
    staged: Staged,
    state: State,
    seed: Any,
    oracle: Oracle | None = None,
    view: type[Step] = Step,
) -> tuple[State, Info]:
    """One step, on a `batch_of` that other methods may share. The method is given a `view`."""
    now, warm = _as_iterate(staged, state)
    oracle = oracle or batch_of(method, staged, state, seed)
    step = view(oracle, state.count, seed, batch_size(method, state.count), warm)
    new = like_start(method.update(now, step), now)
    spent, warm = account(step)
    return (
        _as_state(staged, new, warm, state.count + 1, state._warm),
        Info(spent.calls, spent.finite, spent.samples, spent.evaluations),
    )


@compiled()
def _step(method: Method, staged: Staged, state: State, words: jax.Array) -> tuple[State, Info]:
    return take_step(method, staged, state, seed_of(words))
