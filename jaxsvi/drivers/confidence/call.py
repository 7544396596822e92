"""`confidence_interval` itself: its arguments, and its warning."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError, is_concrete, require
from jaxsvi._core.counts import Count
from jaxsvi._core.struct import PyTree, as_pytree
from jaxsvi._core.waiting import with_sign_of_life
from jaxsvi._tracing.closure import Closure
from jaxsvi.drivers.confidence.atoms import across_jumps
from jaxsvi.drivers.confidence.sample import Asked, of_sample
from jaxsvi.drivers.solution import Solution, require_one
from jaxsvi.drivers.solve.task import Task
from jaxsvi.methods import Automatic
from jaxsvi.methods.phased.state import AUTOMATIC
from jaxsvi.oracle.assessment import GROUPS
from jaxsvi.oracle.layout import Layout
from jaxsvi.oracle.sampling import Choice
from jaxsvi.oracle.smoothing import with_forced_slacks
from jaxsvi.oracle.staging import stage_for_solve, starting_point
from jaxsvi.oracle.words import key_words
from jaxsvi.problem import Problem


def _traced(of: Any, layout: Layout) -> Closure:
    if not callable(of):
        raise InputError(f"of must be a function of x, got {type(of).__name__}")

    def in_floats(of: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
        if not jax.tree.leaves(value := of(x)):
            raise InputError("the function given as of returns no numbers")
        return jax.tree.map(lambda v: jnp.asarray(v, layout.dtype), value)

    return Closure.trace(jax.tree_util.Partial(in_floats, as_pytree(of)), layout.example)


@with_sign_of_life
def confidence_interval(
    problem: Problem,
    solution: Solution,
    *,
    key: jax.Array | None = None,
    level: float = 0.95,
    of: Callable[[PyTree], PyTree] | None = None,
) -> tuple[PyTree, PyTree]:
    """`(low, high)`: each coordinate of the true solution lies between with probability `level`.

    From `solution.x` it solves the sample average of `solution.samples` draws, and sees how that
    solution moves with the sample's error, constraints included. The default method has solved
    that very problem, so its answer lies within. Another method's answer may lie outside: the
    interval is for the true solution, and the answer was then further from it than need be.

    A heavy tail stretches the interval on its own side. Where an atom of the noise holds the
    solution, a few more samples are solved, and the interval reaches every atom that they end at.

    Without noise, the interval bounds what rounding and the residual leave open. Where the
    solution is not locally unique, or none is found, it is infinite, and a warning says which.

    Args:
        problem: The problem that was solved.
        solution: What `solve` returned.
        key: Decides the fresh draws that measure the noise. Needed only where it is sampled.
        level: The probability of coverage, for each coordinate by itself.
        of: A function of x, such as a total, a price or a profit. The interval is then for each
            number in the pytree that it returns, at the true solution.

    >>> from jaxsvi import Problem, noise, solve
    >>> problem = Problem(lambda x, d: x - d, noise.Normal([1.0, 2.0], 1.0), sampling="every")
    >>> solution = solve(problem, [0.0, 0.0], key=jax.random.key(0))
    >>> low, high = confidence_interval(problem, solution, key=jax.random.key(1), of=jnp.sum)
    >>> bool(2.99 < low < 3 < high < 3.01)
    True
    """
    require_one(solution, "confidence_interval")
    require("level", level, lambda p: (p > 0) & (p < 1), "between 0 and 1, such as 0.95")
    x = starting_point(problem, solution.x)
    staged = stage_for_solve(problem, x)
    staged = staged if solution._smoothing is None else with_forced_slacks(staged, x)
    function = None if of is None else _traced(of, staged.layout)
    # The task has the form of a default `solve`'s, whose compiled program therefore serves.
    drawn = solution._samples  # in NumPy if possible, or each operation on it would compile
    size = (jax.device_get(drawn) if is_concrete(drawn) else drawn).parts(GROUPS).clip(1)
    sampled = staged.noisy and solution.sampling != "exact"
    tol = np.asarray(0 if sampled else AUTOMATIC, staged.layout.dtype)
    limits = tol, np.int32(2000), Count.of(size).times(GROUPS), size
    settings = solution._smoothing, False, Choice(solution._choice)
    task = Task(staged, Automatic(), x, solution._seed, *limits, *settings).unchecked
    asked = Asked(None if key is None else key_words(key), level, function, solution.status)
    interval = (across_jumps if sampled and staged.may_jump else of_sample)(task, asked)
    low, high, solved, unique, _ = interval
    if is_concrete((solved, unique)) and not (solved and unique):
        cause = "the solution is not locally unique" if solved else "no unique solution was found"
        warnings.warn(f"{cause}, so the interval is infinite", RuntimeWarning, stacklevel=2)
    return low, high
