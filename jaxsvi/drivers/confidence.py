"""Error bars for the true solution, or for a function of it."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxsvi._core.checks import InputError, is_concrete, require
from jaxsvi._core.counts import Count
from jaxsvi._core.struct import PyTree, as_pytree
from jaxsvi._core.waiting import with_sign_of_life
from jaxsvi._numerics.autodiff import choose, divide, norm
from jaxsvi._numerics.loops import iterate
from jaxsvi._tracing.boundary import compiled
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.program import has_jvp
from jaxsvi.drivers.simulation import Simulation, simulate
from jaxsvi.drivers.solution import Solution, Status, require_one
from jaxsvi.drivers.solve.answer import carry_out
from jaxsvi.drivers.solve.task import Found, Task
from jaxsvi.methods import Automatic
from jaxsvi.methods.phased.state import AUTOMATIC
from jaxsvi.oracle.assessment import GROUPS
from jaxsvi.oracle.layout import Layout
from jaxsvi.oracle.sampling import Choice
from jaxsvi.oracle.staging import stage_for_solve, starting_point
from jaxsvi.oracle.words import derive, key_words
from jaxsvi.problem import Problem

_BENT = 0.1  # of a half-width: a departure from the linear model that is worth following
_REFUTED = Status.IMPROVABLE, Status.COST_JUMPS, Status.DIVERGED  # though the gradient may vanish
_STRETCH = 1.05  # per unit of skewness and quantile; fitted to simulated lognormal and Pareto tails
_BY_CHANCE = 0.06  # about the skewness that normal moves show


class _Asked(NamedTuple):
    words: Any  # of the key for fresh draws
    level: Any
    of: Closure | None
    status: Any  # of the solution


class _Interval(NamedTuple):
    low: PyTree
    high: PyTree
    solved: jax.Array
    unique: jax.Array
    at_jump: jax.Array  # whether the mean operator jumps at the solution, as an atom makes it


def _student(level: Any, degrees: int) -> jax.Array:
    """The two-sided quantile of Student's t, by Fisher's series; good to 1e-3 from 31 degrees."""
    z = ndtri((1 + level) / 2)
    return z + (z**3 + z) / (4 * degrees) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * degrees**2)


def _both_ways(reach: jax.Array) -> jax.Array:
    return jnp.stack([-reach, reach])


def _reach(moves: jax.Array, level: Any) -> jax.Array:
    """From each estimate to its two ends, to first order. `moves` is by (row, quantity).

    Most samples of a heavy tail fall short of its mean, and understate its spread too. So Student's
    interval is stretched on the side to which the moves are skewed.
    """
    quantile, error = _student(level, len(moves) - 1), norm(moves.T)
    skewness = (divide(moves, jnp.broadcast_to(error, moves.shape), 0) ** 3).sum(0)
    stretch = _STRETCH * quantile * (_both_ways(skewness) - _BY_CHANCE).clip(0)
    return _both_ways(quantile * error) * (1 + stretch)


def _percentiles(values: jax.Array, level: Any) -> jax.Array:
    rank = jnp.round((1 - level) / 2 * len(values)).astype(int)
    return jnp.sort(values)[jnp.stack([rank, -1 - rank])]


def _ends(linear: jax.Array, solved: jax.Array, reach: Any, centre: Any, level: Any) -> jax.Array:
    """One quantity's interval, from its simulated values and their linear predictions."""
    half, percentiles = jnp.abs(reach).min(), _percentiles(solved, level)
    bent = jnp.abs(solved - centre - linear).max() > _BENT * half
    linear, solved = jnp.sort(jnp.stack([linear, solved]))
    # Reading the simulation at the exact linear quantile removes its own sampling error. That
    # needs a quantity which the linear model lets move.
    matched = jnp.interp(reach / half, linear / half, solved)
    pinned = half <= _BENT * (percentiles[1] - percentiles[0])
    return jnp.where(bent, jnp.where(pinned, percentiles, matched), centre + reach)


_each_ends = jax.vmap(_ends, (1, 1, 1, 0, None), 1)


def _of_coordinates(run: Simulation, level: Any, is_linear: bool) -> jax.Array:
    reach = _reach(run.moves, level)
    if is_linear:
        return run.centre[None] + (reach + _both_ways(run.blur))
    ends = _each_ends(run.mix @ run.moves, run.solved, reach, run.centre, level)
    return ends + _both_ways(run.blur)


def _of_function(function: Callable, smooth: bool, run: Simulation, level: Any) -> jax.Array:
    """By the function's slope where that foretells its simulated values, and else by those alone.

    At a maximum the simulated values all lie below the estimate, and the true one lies above it.
    So the interval is then the percentiles together with their mirror image.
    """
    centre, solved = function(run.centre), jax.lax.map(function, run.solved, batch_size=32)
    quantile, eps = _student(level, len(run.moves) - 1), jnp.finfo(centre.dtype).eps
    slopes = jnp.zeros((len(run.moves), len(centre)), centre.dtype)
    if smooth:
        slopes = jax.vmap(jax.linearize(function, run.centre)[1])(run.moves)
    half, predicted = quantile * norm(slopes.T), run.mix @ run.moves
    ends = _each_ends(run.mix @ slopes, solved, _reach(slopes, level), centre, level)

    rounding = 4 * eps * jnp.abs(centre)
    unbent = jax.lax.map(function, run.centre[None] + predicted, batch_size=32)
    departure = jnp.nanmax(jnp.abs(unbent - centre[None] - run.mix @ slopes), 0)
    curved = ~(departure <= _BENT * half + rounding)
    low, high = jax.vmap(_percentiles, (1, None), 1)(solved, level)
    reach = jnp.maximum(centre - low, high - centre) * quantile / ndtri((1 + level) / 2)
    blur = jnp.nan_to_num(jnp.abs(function(run.centre + run.blur) - centre)) + rounding / 4
    return jnp.where(curved[None], centre[None] + _both_ways(reach), ends) + _both_ways(blur)


@compiled("resolves", light=Task.is_light)
def _interval(task: Task, found: Found, asked: _Asked, resolves: bool) -> tuple:
    task, found, (words, level, of, status) = jax.lax.stop_gradient((task, found, asked))
    layout, run = task.staged.layout, simulate(task, found, words, resolves)
    level, shapes = jnp.asarray(level, layout.dtype), layout
    if of is None:
        ends = _of_coordinates(run, level, is_linear=not resolves)
    else:
        shapes = Layout.of(of.shapes)
        function = lambda x: layout.ravel(of(layout.unravel(x)))  # noqa: E731
        ends = _of_function(function, has_jvp(of.program.ops), run, level)
    solved = found.base.solved & ~jnp.isin(status, jnp.array(_REFUTED, status.dtype))
    known = run.unique & solved & ~jnp.isnan(ends).any(0)
    low, high = jnp.where(known, ends[0], -jnp.inf), jnp.where(known, ends[1], jnp.inf)
    widths = found.base.widths
    at_jump = widths.are_steep if widths else jnp.asarray(False)
    low, high = shapes.restore(low), shapes.restore(high)
    return _Interval(low, high, solved, run.unique, at_jump), run.switches


def _of_sample(task: Task, asked: _Asked) -> _Interval:
    """The interval round the solution of the task's sample.

    Outside `jit`, a solver for the simulated errors is compiled only if one switches a constraint.
    """
    found = carry_out(task)[1]
    if task.staged.eager:
        interval, switches = _interval(task, found, asked, resolves=False)
        if not switches:
            return interval
    return _interval(task, found, asked, resolves=True)[0]


class _Samples(NamedTuple):
    """The samples that have been solved, and the interval so far."""

    tried: Any
    finite: Any  # of their intervals. A sample that ends on the level between two jumps has none
    interval: Any


def _across_jumps(task: Task, asked: _Asked) -> _Interval:
    """The same, and at a jump of the mean also any other jumps that further samples end at.

    No slope tells how near the sample came to ending elsewhere. But a sample's solution is at most
    as likely as not to lie beyond the true one, so n of them all lie on one side with a chance of
    2¹⁻ⁿ at most.
    """

    def with_another(now: _Samples) -> _Samples:
        sample = task._replace(words=_seed_of_sample(task.words, now.tried))
        return _joined(now, _of_sample(sample, asked))

    def more(now: _Samples) -> Any:
        counted = jnp.maximum(now.finite, now.tried // 2).astype(np.float32)  # so that it ends
        return (now.tried == 0) | (now.interval.at_jump & (2 ** (1 - counted) > 1 - asked.level))

    none = _Samples(np.int32(0), np.int32(0), None)
    if task.staged.eager:  # on the programs that `solve` has compiled
        return jax.device_put(iterate(more, with_another, with_another(none)).interval)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(with_another, none))
    return iterate(more, with_another, blank).interval


@compiled()
def _across_jumps_compiled(task: Task, asked: _Asked) -> _Interval:
    asked = asked._replace(level=jnp.asarray(asked.level, np.float32))
    task, asked = jax.lax.stop_gradient((task, asked))
    return _across_jumps(task, asked)


@compiled()
def _seed_of_sample(seed: jax.Array, tried: Any) -> jax.Array:
    return jnp.where(tried == 0, seed, derive(seed, 2**31 - 2 - tried))


@compiled()
def _joined(now: _Samples, new: _Interval) -> _Samples:
    """With the interval stretched to hold a new one, wherever the two do not meet."""
    old = new if now.interval is None else now.interval
    low = jax.tree.map(lambda a, b, c: jnp.where(c < a, b, a), old.low, new.low, new.high)
    high = jax.tree.map(lambda a, b, c: jnp.where(c > a, b, a), old.high, new.high, new.low)
    interval = choose(now.finite == 0, new, old._replace(low=low, high=high))
    return _Samples(
        now.tried + 1, now.finite + (new.solved & new.unique).astype(np.int32), interval
    )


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
    function = None if of is None else _traced(of, staged.layout)
    # The task has the form of a default `solve`'s, whose compiled program therefore serves.
    drawn = solution._samples  # in NumPy if possible, or each operation on it would compile
    size = (jax.device_get(drawn) if is_concrete(drawn) else drawn).parts(GROUPS).clip(1)
    sampled = staged.noisy and solution.sampling != "exact"
    tol = np.asarray(0 if sampled else AUTOMATIC, staged.layout.dtype)
    limits = tol, np.int32(2000), Count.of(size).times(GROUPS), size
    settings = solution._smoothing, False, Choice(solution._choice)
    task = Task(staged, Automatic(), x, solution._seed, *limits, *settings).unchecked
    asked = _Asked(None if key is None else key_words(key), level, function, solution.status)
    if not (sampled and staged.may_jump):
        interval = _of_sample(task, asked)
    elif staged.eager:
        interval = _across_jumps(task, asked)
    else:
        interval = _across_jumps_compiled(task, asked)
    low, high, solved, unique, _ = interval
    if is_concrete((solved, unique)) and not (solved and unique):
        cause = "the solution is not locally unique" if solved else "no unique solution was found"
        warnings.warn(f"{cause}, so the interval is infinite", RuntimeWarning, stacklevel=2)
    return low, high
