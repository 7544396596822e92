"""The first answer in a fresh process, which is nearly all tracing and compiling."""

from argparse import Namespace
from importlib import metadata
from importlib.util import find_spec

from benchmarks.harness.children import call, cores
from benchmarks.harness.page import MISSING, figure, table, times

_CASES = {
    "optimistix": "Optimistix, 12 variables on a box",
    "box": "`solve`, the same",
    "polyhedron": "`solve`, on a polyhedron",
    "interval": "`solve` on the box with noise, and an interval",
    "two_stages": "`solve`, a two-stage market",
}
_GRADIENTS = {
    "jaxopt": "JAXopt, on a box",
    "batch_on_box": "`solve`, the same",
    "batch_with_row": "`solve`, with one row besides",
}
_RUNS = 3
_LONG = {
    "leaves": ("a dict of {} vectors", (20, 200)),
    "players": ("a game with a list of {} costs", (10, 100)),
    "simplices": ("a `Product` of {} simplices", (10, 100)),
    "drawdown": ("the worst drawdown in {} days, by `cummax`", (15,)),
    "leader": ("a leader's cost over a `solve` for {} followers", (2,)),
    "plants": ("building plants, with an inner linear program for each of {} loads", (4,)),
    "farmer": ("the farmer, with an inner linear program for each of {} harvests", (3,)),
}


def _beside_the_first(labels: dict[str, str], options: Namespace) -> list[list[str]]:
    """Each case's times, and those over the times of the first, which is a peer's."""
    peer, found = next(iter(labels)), dict[str, list[tuple[float, float]]]()
    cases = [case for case in labels if case != peer or find_spec(peer)]
    for case in cases * (1 if options.quick else _RUNS):
        (importing, solving), _ = call("benchmarks.problems.first_answers:seconds", case)
        found.setdefault(case, []).append((solving, importing + solving))
    best, rows = {case: min(seconds) for case, seconds in found.items()}, []
    for case, label in labels.items():
        pairs = zip(best.get(case, ()), best.get(peer, ()), strict=False)
        cells = map(figure, best[case]) if case in best else [MISSING]
        rows.append([label, *cells, *(times(own / theirs) for own, theirs in pairs)])
    return rows


def first_answers(options: Namespace) -> str:
    return table(
        f"With jax {metadata.version('jax')}",
        ["job", "time (s)", "with imports (s)", "over Optimistix", "with imports"],
        _beside_the_first(_CASES, options),
        f"The best of {_RUNS} fresh processes with no compilation cache, in float32, each of which "
        f"may use {cores()} cores. Optimistix runs `LevenbergMarquardt` on the natural residual.",
    )


def first_gradients(options: Namespace) -> str:
    return table(
        f"The first gradient of a batch, with jax {metadata.version('jax')}",
        ["job", "time (s)", "with imports (s)", "over JAXopt", "with imports"],
        _beside_the_first(_GRADIENTS, options),
        "`jit(grad(vmap(...)))` for 128 members of size 16, measured in the same way.",
    )


def long_programs(options: Namespace) -> str:
    rows = []
    for case, (label, counts) in list(_LONG.items())[: 1 if options.quick else None]:
        for count in counts[: 1 if options.quick else None]:
            seconds, cost = call("benchmarks.problems.long_programs:cpu_seconds", case, count)
            rows.append([label.format(count), figure(seconds), figure(cost.megabytes)])
    return table(
        f"Many parts and inner solves, with jax {metadata.version('jax')}",
        ["job", "CPU time (s)", "peak memory (MB)"],
        rows,
        "Each is one first call in a fresh process. The peak is that of the whole process.",
    )


PARTS = (first_answers, first_gradients, long_programs)
