"""A method as it is at the time of a call.

To `jit`, a schedule is a function that never changes and a method is just its class. But what a
user wrote may read data that does change, so it is traced afresh like an operator.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.struct import PyTree, Struct, is_ours, static
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.reading import jaxpr_key
from jaxsvi.noise import Normal
from jaxsvi.oracle.staging import Staged, stage
from jaxsvi.problem import Problem
from jaxsvi.schedules import at


class _Schedule(Struct):
    """A user's function of k, traced."""

    closure: Closure

    def __call__(self, k: Any) -> jax.Array:
        return self.closure(jnp.asarray(k, np.int32))

    @classmethod
    def of(cls, schedule: Any) -> "_Schedule":
        return cls(Closure.trace(jax.tree_util.Partial(at, schedule), np.int32(0)))


class UsersMethod(Struct):
    """A method of the user's own class, with a key that changes when its arithmetic does."""

    method: Any
    key: Hashable = static()

    @property
    def batch(self) -> Any:
        return getattr(self.method, "batch", 1)

    def _begin(self, staged: Staged, x: jax.Array) -> Any:
        return self.method._begin(staged, x)

    def update(self, now: Any, step: Any) -> Any:
        return self.method.update(now, step)

    def _displaced(self, now: Any, moved: Any) -> Any:
        return self.method._displaced(now, moved)


def with_traced_schedules(method: Any) -> Any:
    """One of our methods, in which every setting that is a function is a schedule."""
    schedules = {
        name: _Schedule.of(setting)
        for name, setting in vars(method).items()
        if callable(setting) and not is_ours(getattr(setting, "func", None))
    }
    return method._replace(**schedules)


def rehearsed(method: Any, staged: Staged, first_step: Callable[..., PyTree]) -> UsersMethod:
    """A user's method, keyed by `first_step(method, staged, x)` on a stand-in for the problem."""
    x = staged.layout.example
    stand_in = stage(Problem(lambda x, *_: x, Normal() if staged.noisy else None), x)
    shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(np.shape(v), jnp.result_type(v)), method)
    jaxpr = jax.make_jaxpr(lambda *args: first_step(*args))(shapes, stand_in, x)
    return UsersMethod(method, jaxpr_key(jaxpr))
