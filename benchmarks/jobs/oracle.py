"""The speed of Algorithm 1, which is that of its batch means, beside other ways to write it."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from benchmarks.harness import runs
from benchmarks.harness.children import cores
from benchmarks.harness.page import MISSING, figure, table, times
from benchmarks.harness.timing import Timing, timed
from benchmarks.peers import compiled, limit, numpy_baseline
from benchmarks.problems import own_operators
from jaxsvi import schedules

_STEPS = 5
_TURNS = 3  # of the limit and of jaxsvi, alternating, since the machine's speed drifts
_positive = partial(np.maximum, 0)


def _batch(options: Namespace) -> int:
    return 2048 if options.quick else runs.MEAN_BATCH


def _ours(problem: Any, batch: Any, steps: int = _STEPS, mesh: Any = runs.MESH) -> Timing:
    """With the run time in milliseconds for a step of one path."""
    timing = runs.inertial(problem, batch, steps, mesh=mesh)
    return timing._replace(run=1e3 * timing.run / (steps * runs.PATHS))


def _peer(run: Callable[..., np.ndarray], batch: int) -> Timing:
    timing = timed(lambda: run(steps=_STEPS, paths=1, batch=lambda _: batch))
    return timing._replace(run=1e3 * timing.run / _STEPS)


def _apart(ours: Timing, peer: Timing) -> str:
    """Both ran the same steps, so their answers differ by sampling error alone."""
    first = np.concatenate([np.ravel(leaf[0]) for leaf in jax.tree.leaves(ours.value)])
    return f"{np.abs(first - peer.value.ravel()).max():.0e}"


def experiment_1(options: Namespace) -> str:
    batch, problem, threads = _batch(options), runs.model("complementarity"), str(cores())
    ours = {s: _ours(problem.replace(sampling=s), batch) for s in ("auto", "every")}
    matrix, start = np.asarray(problem.matrix), np.ones(20)

    def loop(oracle: Any) -> Any:
        return partial(numpy_baseline.inertial_seg, oracle, _positive, start)

    vectorised = partial(numpy_baseline.complementarity, matrix)
    peers = [
        ("NumPy, tuned, float32", "1", vectorised),
        ("NumPy, tuned, float64", "1", partial(vectorised, dtype=np.float64)),
        ("NumPy, untuned, float64", "1", partial(numpy_baseline.complementarity_untuned, matrix)),
        ("Numba, `prange`", threads, find_spec("numba") and loop(compiled.threaded_numba(matrix))),
        ("plain JAX", threads, loop(compiled.plain_jax(problem))),
    ]
    rows = [
        [f'jaxsvi, `sampling="{sampling}"`', threads, figure(timing.run), figure(timing.compile)]
        for sampling, timing in ours.items()
    ]
    for name, used, run in peers:
        if run is None:
            rows.append([name, "", MISSING])
            continue
        peer = _peer(run, batch)
        compiling = "" if name.startswith("NumPy") else figure(peer.compile)
        ratios = [times(peer.run / timing.run) for timing in ours.values()]
        rows.append([name, used, figure(peer.run), compiling, *ratios, _apart(ours["auto"], peer)])
    header = ["code", "cores", "step (ms)", "compiling (s)", 'over "auto"', 'over "every"']
    speed = table(
        f"Experiment 1, with jax {jax.__version__}",
        [*header, "answers differ by"],
        rows,
        f"One step of one path, timed over {_STEPS} steps of {batch:,} draws; the paper's mean "
        f"batch is {runs.MEAN_BATCH:,}. jaxsvi runs {runs.PATHS} paths through `compare`, scores "
        'included, and the others run one. Under "auto" the two noise terms that enter affinely '
        'are not drawn one by one. The others draw all four, as "every" does. NumPy has one '
        "thread, apart from any that its BLAS starts. Tuned, it works in place on cache-sized "
        "blocks and keeps only the means of the affine terms; that is the baseline of every other "
        "table. Untuned, it is one vectorised expression on the whole batch.",
    )
    return f"{speed}\n\n{_limit(problem, batch, options.quick)}"


def _limit(problem: Any, batch: int, quick: bool) -> str:
    affine_draws = {"auto": 0, "every": 2}  # uniforms whose words are made once, for their mean

    def turn() -> list[float]:
        bare = [1e3 * 20 * batch * cost for cost in limit.unit_costs(quick)]
        return bare + [_ours(problem.replace(sampling=s), batch).run for s in affine_draws]

    word, term, joined, *ours = np.min([turn() for _ in range(1 if quick else _TURNS)], 0)
    rows = []
    for (sampling, affine), actual in zip(affine_draws.items(), ours, strict=True):
        words = (2 + affine) * word
        least = words + 2 * term
        stages = words, 2 * term, least, least + 2 * word, affine * word + 2 * joined, actual
        rows.append([f'"{sampling}"', *map(figure, stages), f"{least / actual:.0%}"])
    header = ["sampling", "random words", "arithmetic", "limit", "with the words made twice"]
    return table(
        "The limit",
        [*header, "and in one kernel", "jaxsvi", "share of the limit's speed"],
        rows,
        f"Milliseconds for a step, the best of {_TURNS} turns. The limit is the bare random words "
        "of one batch, and two evaluations of d·arctan(ax) on it, each timed alone on the same "
        f"{cores()} cores with the same compiler options. The next two columns lead from there to "
        "jaxsvi: the words of d and a are made for each evaluation, and then go through floats to "
        "the sum in one kernel, which is timed here in a bare loop.",
    )


def _versus(ours: Timing, peer: Timing) -> list[str]:
    return [*map(figure, (ours.run, ours.compile, peer.run)), times(peer.run / ours.run)]


_VERSUS = ["jaxsvi (ms)", "compiling (s)", "NumPy (ms)", "NumPy / jaxsvi"]


def without_a_mesh(options: Namespace) -> str:
    batch, first, own = _batch(options), runs.model("complementarity"), own_operators.saturating()
    twins = {
        "experiment 1": (first, partial(numpy_baseline.complementarity_untuned, first.matrix)),
        own.name: (own.problem, partial(numpy_baseline.untuned, own.operator, own.draw, own.size)),
    }
    rows = []
    for name, (problem, twin) in twins.items():
        ours, peer = _ours(problem, batch, mesh=None), _peer(twin, batch)
        rows.append([name, *_versus(ours, peer), _apart(ours, peer)])
    return table(
        "With no `mesh=`, beside untuned float64 NumPy",
        ["operator", *_VERSUS, "answers differ by"],
        rows,
        f"Measured as above. XLA shares each chunk of draws among the {cores()} cores by itself.",
    )


def users_operators(options: Namespace) -> str:
    rows = []
    for case in own_operators.cases():
        batch = _batch(options) * 20 // case.size  # as many numbers as in experiment 1
        twin = partial(
            numpy_baseline.any_operator, case.operator, case.draw, _positive, np.ones(case.size)
        )
        ours, peer = _ours(case.problem, batch), _peer(twin, batch)
        rows.append([case.name, f"{batch:,}", *_versus(ours, peer), _apart(ours, peer)])
    return table(
        "Operators in plain `jnp`",
        ["shape and random term", "batch", *_VERSUS, "answers differ by"],
        rows,
        f"One step of one path in float32, as above: jaxsvi on {cores()} cores, NumPy on one.",
    )


def cournot(options: Namespace) -> str:
    batch, game = _batch(options), runs.model("cournot")
    peer = _peer(partial(numpy_baseline.cournot, game.cost, game.intercept, game.slope), batch)
    steps = _STEPS if options.quick else runs.STEPS
    every, exact = game.replace(sampling="every"), _ours(game, schedules.log_linear(250), steps)
    rows = [
        ["every sample drawn", *_versus(_ours(every, batch, 4 * _STEPS), peer)],
        ["batch means exact in law", *_versus(exact, peer)],
    ]
    return table(
        "Cournot game, 20 firms and 10 markets",
        ["sampling", *_VERSUS],
        rows,
        f"One step of one path in float32: jaxsvi on {cores()} cores, NumPy on one. The second row "
        f"is the paper's whole run of {steps} steps. The first is {4 * _STEPS} steps at its mean "
        f"batch. NumPy is timed over {_STEPS} such steps, and draws every sample in both rows.",
    )


PARTS = (experiment_1, without_a_mesh, users_operators, cournot)
