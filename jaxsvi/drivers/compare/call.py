"""Several methods, many sample paths, one compiled call."""

import contextvars
import functools
import time
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsvi._core.checks import InputError, is_concrete, require_count
from jaxsvi._core.counts import Count
from jaxsvi._core.jax_internals import (
    WIDE_VECTORS,
    compiler_options,
    is_top_level,
    kept_out_of_cache_on_hosts,
)
from jaxsvi._core.struct import PyTree, Struct, static
from jaxsvi._core.waiting import with_sign_of_life
from jaxsvi._numerics.autodiff import norm
from jaxsvi._tracing.boundary import compiled
from jaxsvi._tracing.closure import Closure
from jaxsvi.drivers.checkpoints import identity_v1
from jaxsvi.drivers.checkpoints.draws_v1 import drawn_as_then
from jaxsvi.drivers.checkpoints.identity import Identity
from jaxsvi.drivers.checkpoints.segments import Folder, Saving, require_top_level, run_segments
from jaxsvi.drivers.compare.lanes import Lane, recovered
from jaxsvi.drivers.compare.lockstep import step_together
from jaxsvi.drivers.comparison import Comparison, Trace
from jaxsvi.drivers.devices import checked_mesh
from jaxsvi.methods.base import Method, State, as_called, batch_size, first_state, words_for
from jaxsvi.oracle.batch import batch_mean, describe_sampling, draw_batch
from jaxsvi.oracle.exact import exact_mean
from jaxsvi.oracle.layout import as_point
from jaxsvi.oracle.staging import Staged, stage, stage_mean, starting_point
from jaxsvi.oracle.words import derive, seed_of
from jaxsvi.problem import Problem

_SEGMENTS = 50  # of a run that shows progress or saves checkpoints
_SHORT = 2**17  # coordinates over all paths and steps: a tenth of a second, unoptimised
_SHORT_IF_ONCE = 2**21  # likewise about a second, where optimising would take three
_LEAST_SCORING_BATCH = 4096
_SCORING_STREAM = 2**31 - 1
_SAME_SCORE = 0.05  # the share by which a score may differ when another release repeats it

RUNS_ONCE = contextvars.ContextVar("runs_once", default=False)
"""Whether a comparison will not be called again, as under the command, to repay its compilation."""


class _Scoring(Struct):
    """What only the scores may read."""

    mean: Closure | None
    solution: PyTree
    gap: bool = static()


class _Run(Struct):
    staged: Staged
    methods: list[Method]
    scoring: _Scoring | None
    words: jax.Array
    teams: tuple[tuple[int, ...], ...] = static()  # methods with the same batch schedule
    paths: int = static()
    mesh: Mesh | None = static()
    is_short: bool = static()

    def is_light(self) -> bool:
        """Whether the run is short beside its compilation."""
        return self.is_short and self.staged.is_light


def _teams(methods: list[Method]) -> tuple[tuple[int, ...], ...]:
    teams: dict[Any, list[int]] = {}
    for m, method in enumerate(methods):
        leaves, structure = jax.tree.flatten(getattr(method, "batch", None))
        numbers = (np.asarray(v).tobytes() if is_concrete(v) else id(v) for v in leaves)
        teams.setdefault((structure, *numbers), []).append(m)
    return tuple(map(tuple, teams.values()))


def _scores(run: _Run, scoring: _Scoring, states: list[State], seed: jax.Array) -> dict[str, Any]:
    """The residual, error and gap of every method's answer, by method."""
    staged, layout = run.staged, run.staged.layout
    points = jnp.stack([layout.ravel(state.x) for state in states])
    if (exact := exact_mean(staged, scoring.mean)) is not None:
        values = jax.vmap(exact)(points)
    else:
        sizes = jnp.stack([batch_size(m, states[0].count - 1) for m in run.methods])
        batch = draw_batch(staged, seed, jnp.maximum(sizes.max(), _LEAST_SCORING_BATCH))
        values = jax.vmap(lambda x: batch_mean(staged, batch, x, shared=True))(points)
    warm = jax.tree.map(lambda *parts: jnp.stack(parts), *(state._warm for state in states))
    scores = {"residual": norm(jax.vmap(staged.residual)(points, values, warm))}
    if scoring.solution is not None:
        scores["error"] = norm(points - layout.ravel(scoring.solution)[None])
    if scoring.gap:
        scores["gap"] = jax.vmap(staged.gap)(points, values)
    return scores


def _one_path(run: _Run, steps: int, path: Any, lanes: list[Lane], first: Any) -> Any:
    path_seed = derive(seed_of(run.words), path)

    def step(lanes: list[Lane], k: jax.Array) -> tuple[list[Lane], list[dict[str, Any]]]:
        lanes, seed = list(lanes), derive(path_seed, k)
        for team in run.teams:
            # The count is the same on every path. Unbatched, it keeps the loops over draws so.
            states = [lanes[m].state._replace(count=k) for m in team]
            results = step_together(run.staged, [run.methods[m] for m in team], states, seed)
            for m, (state, info) in zip(team, results, strict=True):
                _, calls, samples, evaluations = lanes[m]
                spent = calls + info.calls, samples + info._samples, evaluations + info._evaluations
                lanes[m] = Lane(state, *spent)
        states, scores = [lane.state for lane in lanes], {}
        if run.scoring is not None:
            scores = _scores(run, run.scoring, states, derive(seed, _SCORING_STREAM))
        return lanes, [
            {name: by_method[m] for name, by_method in scores.items()}
            | {"step_size": state.step_size, "calls": calls}
            | {"_samples": samples, "_evaluations": evaluations}
            for m, (state, calls, samples, evaluations) in enumerate(lanes)
        ]

    return jax.lax.scan(step, lanes, first + jnp.arange(steps, dtype=jnp.int32))


def _start(run: _Run, x0: PyTree) -> list[Lane]:
    none = Count(jnp.int32(0), jnp.int32(0))
    lanes = [Lane(first_state(m, run.staged, x0), jnp.int32(0), none, none) for m in run.methods]
    return jax.tree.map(lambda v: jnp.broadcast_to(v, (run.paths, *v.shape)), lanes)


def _advance(run: _Run, lanes: list[Lane], first: Any, steps: int) -> Any:
    """Some steps on every path: the new lanes, and each method's records by (paths, steps)."""

    def paths(run: _Run, numbers: jax.Array, lanes: list[Lane], first: Any) -> Any:
        return jax.vmap(functools.partial(_one_path, run, steps), (0, 0, None))(
            numbers, lanes, first
        )

    if (mesh := run.mesh) is None:
        return paths(run, jnp.arange(run.paths), lanes, first)
    # Spare slots repeat the last path, so the paths need not divide evenly among the devices.
    numbers = jnp.minimum(jnp.arange(-(-run.paths // mesh.size) * mesh.size), run.paths - 1)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    spread = jax.shard_map(
        paths, mesh=mesh, in_specs=(whole, split, split, whole), out_specs=split, check_vma=False
    )
    results = spread(run, numbers, jax.tree.map(lambda v: v[numbers], lanes), first)
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
    return jax.tree.map(lambda v: v[: run.paths], results)


def _run(run: _Run, x0: PyTree, steps: int) -> Any:
    return _advance(run, _start(run, x0), jnp.int32(0), steps)


_first = compiled(light=_Run.is_light)(_start)
_segment, _whole = (compiled("steps", light=_Run.is_light)(part) for part in (_advance, _run))


def _watched(run: _Run, x0: PyTree, steps: int, progress: bool, saving: Saving | None) -> Any:
    """`_whole` in segments. They have one length where possible, so that one program serves."""
    shortest = -(-steps // _SEGMENTS)
    length = next((n for n in range(shortest, 3 * shortest) if steps % n == 0), shortest)
    lanes = jax.device_get(_first(run, x0))

    def advance(carry: Any) -> Any:
        done, lanes, records = carry
        count = min(length, steps - int(done))
        lanes, new = jax.device_get(_segment(run, lanes, np.int32(done), steps=count))
        joined = jax.tree.map(lambda *v: np.concatenate(v, 1), records, new) if done else new
        return done + count, lanes, joined

    def report(carry: Any) -> tuple[int, bool, str]:
        return int(carry[0]), carry[0] == steps, ""

    return run_segments((np.int32(0), lanes, None), advance, report, steps, progress, saving)[1:]


def _carry(run: _Run, x0: PyTree, leaves: list) -> tuple:
    """The carry of `_watched`, from a checkpoint."""
    outline = jax.eval_shape(
        lambda run, x0: _segment(run, _first(run, x0), np.int32(0), steps=1), run, x0
    )

    def begin(m: int, points: PyTree) -> State:
        state = jax.vmap(lambda x: first_state(run.methods[m], run.staged, x))(points)
        return jax.device_get(state)

    return recovered(leaves, outline, begin)


@compiled()
def _last_scores_hold(run: _Run, done: Any, lanes: list[Lane], records: list[dict]) -> jax.Array:
    """Whether the first path's stored points score as they did then."""
    assert run.scoring is not None
    states = [jax.tree.map(lambda v: v[0], lane.state) for lane in lanes]
    seed = derive(derive(derive(seed_of(run.words), 0), done - 1), _SCORING_STREAM)
    then = run._replace(staged=drawn_as_then(run.staged))
    found = _scores(then, run.scoring, states, seed)["residual"]
    stored = jnp.stack([record["residual"][0] for record in records])
    sizes = jnp.stack([norm(run.staged.layout.ravel(state.x)) for state in states])
    rounding = 256 * float(jnp.finfo(found.dtype).eps) * (stored[:, 0] + sizes)
    return ~(jnp.abs(found - stored[:, -1]) > _SAME_SCORE * stored[:, -1] + rounding).any()


def _saving(
    folder: Folder, problem: Problem, methods: list[Method], run: _Run, x0: PyTree, steps: int
) -> Saving:
    assert run.scoring is not None
    settings = {
        "set": problem.feasible,
        "noise": problem.noise,
        "method": methods,
        "key": run.words,
    }
    settings |= {"number of paths": run.paths, "number of steps": steps}
    settings |= {"known solution": run.scoring.solution, "gap": run.scoring.gap}
    return Saving(
        folder,
        Identity(run.staged, run.scoring.mean, run.methods, x0, settings),
        latest=lambda carry: jax.tree.map(lambda v: v[0], carry[1][0].state.x),
        fingerprint_v1=lambda: identity_v1.of_compare(problem, methods, run, x0, steps),
        bears_out=lambda leaves: bool(_last_scores_hold(run, *_carry(run, x0, leaves))),
        carry=lambda saved, _: _carry(run, x0, saved.leaves),
    )


def _seconds(run: _Run, method: Method, x0: PyTree, steps: int) -> float:
    """The time of one method alone, unscored."""
    alone = run._replace(methods=[method], teams=((0,),), scoring=None)
    timed = jax.jit(lambda run, x0: _whole(run, x0, steps=steps))
    with kept_out_of_cache_on_hosts():
        program = timed.lower(alone, x0).compile(compiler_options(WIDE_VECTORS))
    began = time.perf_counter()
    jax.block_until_ready(program(alone, x0))
    return time.perf_counter() - began


@with_sign_of_life
def compare(
    problem: Problem,
    x0: PyTree = None,
    methods: Mapping[str, Method] | None = None,
    *,
    key: jax.Array | None = None,
    paths: int = 20,
    steps: int = 250,
    gap: bool = False,
    timing: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
    checkpoint: Folder | None = None,
) -> Comparison:
    """Run several methods on the same draws, over many sample paths, in one compiled call.

    It works under `jit` and `vmap`, so a grid of settings or instances is one call too.

    Args:
        problem: The problem. Its `mean` and `solution`, if given, score the runs.
        x0: The start of every path; `problem.start` by default.
        methods: A label for each method.
        key: Decides all the draws. A path's depend on its number alone, not on `paths` or `mesh`.
        paths: The number of independent sample paths.
        steps: The number of steps on each.
        gap: Whether to record the gap as well. It is finite on a bounded set.
        timing: Whether to run each method again by itself, to fill `seconds`.
        progress: Whether to show a progress bar.
        mesh: Devices, on one host or many, to spread the paths over. See `use_all_cores`.
        checkpoint: A folder to save progress in. The same call again resumes from it.

    >>> from jaxsvi import Problem, methods, noise
    >>> problem = Problem(lambda x, xi: x - xi, noise.Normal(2.0, 1.0))
    >>> rivals = {"inertial": methods.InertialSEG(), "plain": methods.AdaptiveSEG()}
    >>> result = compare(problem, 0.0, rivals, key=jax.random.key(0), paths=4, steps=30)
    >>> result["inertial"].residual.shape
    (4, 30)
    """
    if not isinstance(methods, Mapping) or not methods:
        raise InputError("methods must be a dict such as {'label': methods.InertialSEG()}")
    require_count("paths", paths)
    require_count("steps", steps)
    x0 = starting_point(problem, x0)
    staged = stage(problem, x0)
    chosen, steps = [as_called(method, staged) for method in methods.values()], int(steps)
    known = problem.solution
    if known is not None:
        known = as_point(known, "the problem's solution")
        jax.eval_shape(lambda x: staged.layout.conform(x, "the problem's solution"), known)
    scoring = _Scoring(stage_mean(problem, staged.layout), known, gap)
    words = words_for(staged, key)
    work = int(paths) * steps * staged.layout.size
    is_short = work <= (_SHORT_IF_ONCE if RUNS_ONCE.get() else _SHORT)
    shape = _teams(chosen), int(paths), checked_mesh(mesh), is_short
    run = _Run(staged, chosen, scoring, words, *shape)
    if timing and not is_top_level():
        raise InputError("timing needs Python, so not under jit, vmap or grad")
    if progress or checkpoint is not None:
        require_top_level()
        given = list(methods.values())
        saving = None if checkpoint is None else _saving(checkpoint, problem, given, run, x0, steps)
        lanes, records = _watched(run, x0, steps, progress, saving)
    else:
        lanes, records = _whole(run, x0, steps=steps)
    if timing:  # or the first method's time would include the end of this run
        jax.block_until_ready(records)
    traces = tuple(
        Trace(
            x=lane.state.x,
            seconds=_seconds(run, method, x0, steps) if timing else None,
            **({"error": None, "gap": None} | record),
        )
        for method, lane, record in zip(chosen, lanes, records, strict=True)
    )
    exact = exact_mean(staged, scoring.mean) is not None
    return Comparison(traces, tuple(methods), describe_sampling(staged), exact)
