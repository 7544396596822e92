"""More methods, cores, draws and variables. Every figure comes from a process of its own."""

import functools
from argparse import Namespace
from typing import Any

from benchmarks.harness.children import call, cores
from benchmarks.harness.page import figure, table, times
from benchmarks.peers.numpy_baseline import batch_size

_MODELS = {
    "experiment 1": ("complementarity", "auto"),
    "Cournot, every sample drawn": ("cournot", "every"),
}
_FIVE = list(range(5))
_STEPS = 10


def _batch(quick: bool) -> int:
    return 2048 if quick else sum(map(batch_size, range(250))) // 250


def _time(label: str, calls: list[list[int]], quick: bool, one_core: bool = False) -> Any:
    arguments = *_MODELS[label], calls, _batch(quick), _STEPS
    return call("benchmarks.harness.runs:some_methods", *arguments, one_core=one_core)[0]


@functools.cache
def _on_all_cores(label: str, quick: bool) -> Any:
    """Run and compile times of the five methods together, and then of each alone."""
    return _time(label, [_FIVE, *([m] for m in _FIVE)], quick)


def _labels(options: Namespace) -> list[str]:
    return list(_MODELS)[-1:] if options.quick else list(_MODELS)


def five_methods(options: Namespace) -> str:
    rows = []
    for label in _labels(options):
        together, *alone = _on_all_cores(label, options.quick)
        apart = [sum(column) for column in zip(*alone, strict=True)]
        rows.append([label, *map(figure, together + apart), f"{together[0] / apart[0]:.0%}"])
    return table(
        "Five methods in one call",
        ["problem", "one call (s)", "compiling (s)", "five calls (s)", "compiling (s)", "share"],
        rows,
        f"The paper's five methods on 20 paths and {cores()} cores, for {_STEPS} steps at its mean "
        f"batch of {_batch(options.quick):,} draws. The share compares run times.",
    )


def more_cores(options: Namespace) -> str:
    rows = []
    for label in _labels(options):
        one = _time(label, [[0]], options.quick, one_core=True)[0][0]
        many = _on_all_cores(label, options.quick)[1][0]
        rows.append([label, figure(one), figure(many), times(one / many)])
    return table(
        "Cores",
        ["problem", "1 core (s)", f"{cores()} cores (s)", "speed-up"],
        rows,
        "`InertialSEG` on the same slice, with `mesh=use_all_cores()`. For one core the process is "
        "pinned before it imports JAX.",
    )


def memory(options: Namespace) -> str:
    largest = 2048 if options.quick else batch_size(249)
    batches = (largest,) if options.quick else (largest, 10 * largest)
    peaks = [call("benchmarks.harness.runs:one_step", batch)[1].megabytes for batch in batches]
    return table(
        "Memory and the batch size",
        ["batch", "peak memory (MB)", "over the first"],
        (
            [f"{n:,}", figure(mb), times(mb / peaks[0])]
            for n, mb in zip(batches, peaks, strict=True)
        ),
        "One step of five methods on 20 paths of experiment 1, at the paper's largest batch and at "
        "ten times it. The peak is that of the whole process, compiler included.",
    )


def variables(options: Namespace) -> str:
    shapes = [(40, 25)] if options.quick else [(40, 25), (100, 100), (400, 250), (1000, 1000)]
    rows = []
    for firms, markets in shapes:
        size = firms * markets
        steps = 5 if options.quick else 2 * 10**7 // size
        (step, compiling), _ = call("benchmarks.harness.runs:cournot_step", firms, markets, steps)
        rows.append([f"{size:,}", *map(figure, (1e3 * step, 1e9 * step / size, compiling))])
    found, cost = call("benchmarks.harness.runs:cournot_solve", *shapes[-1])
    return table(
        "Cournot games of growing size",
        ["variables", "step (ms)", "per variable (ns)", "compiling (s)"],
        rows,
        "`InertialSEG` on one path, scores included, with no mesh and batch means exact in law. On "
        f"the last game the default `solve` ends as `{found['status']}` in {figure(found['run'])} "
        f"s, after {figure(found['compile'])} s of compiling. Its peak memory is "
        f"{figure(cost.megabytes)} MB, and no coordinate is off by more than {found['error']:.1e}.",
    )


def banded(options: Namespace) -> str:
    rows = []
    for size in (500,) if options.quick else (1000, 10_000, 100_000):
        found, cost = call("benchmarks.problems.banded:solved", size)
        cells = map(figure, (found["run"], found["compile"], cost.megabytes))
        rows.append([f"{size:,}", f"{found['nonzeros']:,}", *cells])
    return table(
        "A banded problem of growing size",
        ["variables", "nonzeros", "solve (s)", "compiling (s)", "peak memory (MB)"],
        rows,
        "The default `solve` in float64, with a tridiagonal operator and twice as many sparse rows "
        "as variables. The peak is that of the whole process, compiler included.",
    )


PARTS = (five_methods, more_cores, memory, variables, banded)
