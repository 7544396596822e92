"""One call from a problem to an answer with an honest status."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxsvi._core.checks import InputError, is_concrete, require, require_count
from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._core.struct import PyTree
from jaxsvi._core.waiting import with_sign_of_life
from jaxsvi._tracing.dependence import Label
from jaxsvi._tracing.sharding import sharded_like
from jaxsvi.drivers.checkpoints import identity_v1, solve_state, solve_v2
from jaxsvi.drivers.checkpoints.identity import Identity
from jaxsvi.drivers.checkpoints.segments import Folder, Saving, require_top_level, run_segments
from jaxsvi.drivers.devices import checked_mesh
from jaxsvi.drivers.solution import Solution
from jaxsvi.drivers.solve.answer import carry_out, conclude
from jaxsvi.drivers.solve.check.rounds import Outcome, checked_in_python
from jaxsvi.drivers.solve.formulation import needs_slopes
from jaxsvi.drivers.solve.loop import begin, one_round
from jaxsvi.drivers.solve.progress import Progress
from jaxsvi.drivers.solve.sample_average import of_true_problem, on_sample
from jaxsvi.drivers.solve.task import Task
from jaxsvi.methods import Automatic, Method, Newton
from jaxsvi.methods.base import as_called
from jaxsvi.methods.phased.sample_size import FIRST, default_budget
from jaxsvi.methods.phased.state import AUTOMATIC, Plan
from jaxsvi.oracle.assessment import GROUPS
from jaxsvi.oracle.sampling import FEW_DRAWS, Choice
from jaxsvi.oracle.smoothing import with_forced_slacks
from jaxsvi.oracle.staging import Staged, stage_for_solve, starting_point
from jaxsvi.oracle.words import key_words
from jaxsvi.problem import Problem

_IF_UNSOLVED = ("nan", "zero", "implicit")


def _number(value: Any, dtype: Any) -> Any:
    """One dtype however it was given, or each way of giving it would compile again."""
    return np.asarray(value, dtype) if is_concrete(value) else jnp.asarray(value, dtype)


def _smoothing(given: Any, dtype: Any) -> Any:
    """μ, or None if there is none."""

    def is_valid(mu: Any) -> Any:
        return (mu >= 0) & (mu < np.inf) & (np.ndim(mu) == 0)

    if given is None:
        return None
    require("smoothing", given, is_valid, "one number, zero or more")
    return None if is_concrete(given) and given == 0 else _number(given, dtype)


def _choice(staged: Staged, method: Method, max_samples: Any) -> Choice:
    if not staged.noisy or not needs_slopes(method, staged):
        return Choice.AS_STATED
    few = max_samples is not None and is_concrete(max_samples) and max_samples <= FEW_DRAWS
    return Choice.FOR_FEW_DRAWS if few and any(staged.exact_means) else Choice.BEST


def _saving(
    folder: Folder, problem: Problem, method: Any, limits: dict, task: Task, plan: Plan
) -> Saving:
    method = Newton() if method is None else method  # the default's name in checkpoints
    settings = {"set": problem.feasible, "noise": problem.noise, "method": method}
    settings |= {"key": task.words, "history": task.history, "smoothing": task.smoothing, **limits}
    layout = task.staged.layout
    return Saving(
        folder,
        Identity(task.staged, None, [task.method], task.x0, settings),
        latest=lambda now: layout.restore(now.x[: layout.size]),
        fingerprint_v1=lambda: identity_v1.of_solve(problem, method, task),
        bears_out=lambda leaves: solve_v2.last_check_holds(task, leaves),
        carry=lambda saved, start: solve_state.resumed(task, plan, saved, start),
    )


def _watched(task: Task, progress: bool, saving_of: Callable[..., Saving] | None = None) -> Outcome:
    """One run, with Python's attention between its rounds."""

    def report(now: Progress) -> tuple[int, bool, str]:
        remark = f"residual {now.bound:.2e}, {now.samples.value:,} draws"
        return int(now.steps), bool(now.status != RUNNING), remark

    plan, first = begin(task.unchecked)
    saving, advance = saving_of and saving_of(task, plan), functools.partial(one_round, plan)
    return conclude(
        task.unchecked, plan, run_segments(first, advance, report, None, progress, saving)
    )


@with_sign_of_life
def solve(
    problem: Problem,
    x0: PyTree = None,
    *,
    key: jax.Array | None = None,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = 10_000,
    max_samples: Any = None,
    history: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
    checkpoint: Folder | None = None,
    smoothing: Any = None,
    samples: int | None = None,
    if_unsolved: str = "nan",
) -> Solution:
    """Solve a variational inequality. Works under `jit`, `vmap` and `grad`.

    A failure is a `Status`, not an exception. Derivatives of `solution.x` are implicit. They are
    NaN where x is not an isolated solution, and one-sided where `degenerate` is set.

    Args:
        problem: The problem.
        x0: The start, any pytree; `problem.start` by default. Its dtype is that of all the
            arithmetic and of the answer.
        key: Decides the draws. Needed only with noise.
        method: One of `jaxsvi.methods`; by default `Automatic`, which needs no tuning.
        tol: A bound on the natural residual of the true F, sampling error and rounding included.
            By default each row is brought to its own rounding, or with noise to what 2²⁰ draws
            allow (2³⁰ where batch means are exact in law). 0 spends the budget.
        max_steps: The most steps to take, and the most projected steps in one of the default's.
        max_samples: The most distinct draws to use. By default from 2²¹ for a large operator to
            2²⁸ for a small one, and 2³⁴ where batch means are exact in law.
        history: Whether to record the residual at each check.
        progress: Whether to show a progress bar.
        mesh: Devices, on one host or many, to spread each batch's draws over.
        checkpoint: A folder to save progress in. The same call again resumes from it.
        smoothing: μ ≥ 0, to get the nearby point at which each slack times its multiplier is μ. It
            moves smoothly with the data, so that a linear program or a game has a useful gradient.
        samples: Solve the average of just this many draws, as a training step would. `tol` and
            `converged` then refer to that average, and `residual` still bounds the true one.
        if_unsolved: The derivative where the solve fails: "nan", "zero", or "implicit", which
            takes it at the point reached. A zero cotangent gives zero in every case.

    >>> from jaxsvi import Problem, noise, sets
    >>> problem = Problem(lambda x, xi: x - xi, noise.Normal([-1.0, 2.0], 1.0), sets.Orthant())
    >>> solution = solve(problem, [1.0, 1.0], key=jax.random.key(0))
    >>> bool(solution.converged), solution.x.round(2).tolist()
    (True, [0.0, 2.0])
    """
    x0 = starting_point(problem, x0)
    staged = true = stage_for_solve(problem, x0, checked_mesh(mesh))
    if if_unsolved not in _IF_UNSOLVED:
        raise InputError(f"if_unsolved must be one of {_IF_UNSOLVED}, got {if_unsolved!r}")
    if samples is not None:
        if max_samples is not None:
            raise InputError("give samples or max_samples, but not both")
        staged = on_sample(true, key, samples)
    if (smoothing := _smoothing(smoothing, staged.layout.dtype)) is not None:
        staged = with_forced_slacks(staged, x0)
    if tol is not None:
        require("tol", tol, lambda t: (t >= 0) & (np.ndim(t) == 0), "one number, zero or more")
    require_count("max_steps", max_steps, least=0)
    if max_samples is not None and staged.noisy:
        require_count("max_samples", max_samples, least=GROUPS)
    called = as_called(Automatic() if method is None else method, staged)
    task = Task(
        staged,
        called,
        x0,
        key_words(np.zeros(2, np.uint32) if key is None else key),
        _number(AUTOMATIC if tol is None else tol, staged.layout.dtype),
        _number(min(max_steps, 2**31 - 1) if is_concrete(max_steps) else max_steps, np.int32),
        Count.of(default_budget(staged) if max_samples is None else max_samples),
        np.int32(FIRST),
        smoothing,
        history,
        _choice(staged, called, max_samples),
        has_key=key is not None or not staged.noisy,
        if_unsolved=if_unsolved,
    )
    if progress or checkpoint is not None:
        require_top_level()
        limits = {"tol": tol, "max_steps": max_steps, "max_samples": max_samples}
        limits |= {} if samples is None else {"samples": samples}
        saving_of = None
        if checkpoint is not None:
            saving_of = functools.partial(_saving, checkpoint, problem, method, limits)
        first = _watched(task, progress, saving_of)
        solution = checked_in_python(task, first, functools.partial(_watched, progress=progress))[0]
    else:
        solution = carry_out(task)[0]
    may_jump = staged.costs is not None and Label.JUMPS in staged.costs.labels
    if may_jump and is_concrete(solution.status) and solution.status == Status.COST_JUMPS:
        raise InputError(Status.COST_JUMPS.message)
    if samples is not None and true.noisy:
        solution = of_true_problem(solution, true, int(samples))
    return solution._replace(x=sharded_like(solution.x, x0))
