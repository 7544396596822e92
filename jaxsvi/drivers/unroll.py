"""A fixed number of steps, to differentiate through."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError, is_concrete, require_count
from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.boundary import compiled
from jaxsvi.methods.base import (
    Method,
    State,
    as_called,
    first_state,
    take_step,
    words_for,
)
from jaxsvi.oracle.staging import Staged, stage, starting_point
from jaxsvi.oracle.words import seed_of
from jaxsvi.problem import Problem


def unroll(problem: Problem, x0: PyTree, method: Method, *, steps: int, key: Any = None) -> State:
    """Take exactly `steps` steps, so that derivatives are those of the steps themselves.

    Unlike those of `solve`, they reach the start and the method's own settings, and they need no
    convergence. The result is that of `lax.scan(step, init(x0), jax.random.split(key, steps))`,
    but reverse mode stores about 2√steps states, and runs each step up to three times.

    There is no status: check the answer with `jaxsvi.residual`.

    Args:
        problem: What to solve.
        x0: The start, or None for `problem.start`.
        method: One from `jaxsvi.methods`.
        steps: How many; a Python int.
        key: Needed if the problem has noise.

    Returns:
        The last state, with `x` and `step_size`.

    >>> from jaxsvi.methods import Extragradient
    >>> def error(step_size):
    ...     return unroll(Problem(lambda x: x), 1.0, Extragradient(step_size), steps=2).x
    >>> round(float(jax.grad(error)(0.25)), 4)  # of (1 − α + α²)²
    -0.8125
    """
    if not is_concrete(steps) or np.ndim(steps):
        raise InputError("steps must be one Python int; under jit, make it a static argument")
    require_count("steps", steps, 0)
    x0 = starting_point(problem, x0)
    staged = stage(problem, x0)
    words_for(staged, key)
    return _unroll(as_called(method, staged), staged, x0, key, steps=int(steps))


@compiled("steps")
def _unroll(method: Method, staged: Staged, x0: PyTree, key: Any, steps: int) -> State:
    state = first_state(method, staged, x0)
    if steps == 0:
        return state
    keys = None if key is None else jax.random.split(key, steps)
    length = math.isqrt(steps - 1) + 1
    numbers = jnp.arange(-(-steps // length) * length).reshape(-1, length)

    def advance(state: State, k: jax.Array) -> State:
        seed = seed_of(words_for(staged, None if keys is None else keys[k]))
        return take_step(method, staged, state, seed)[0]

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(state: State, k: jax.Array) -> tuple[State, None]:
        # Skipping the last block's spare steps compiles the method once; a remainder would twice.
        return jax.lax.cond(k < steps, advance, lambda state, k: state, state, k), None

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def block(state: State, ks: jax.Array) -> tuple[State, None]:
        return jax.lax.scan(step, state, ks)

    return jax.lax.scan(block, state, numbers)[0]
