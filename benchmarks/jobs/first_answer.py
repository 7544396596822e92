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


def first_answers(options: Namespace) -> str:
    runs, found = 1 if options.quick else 3, dict[str, list[tuple[float, float]]]()
    cases = [case for case in _CASES if case != "optimistix" or find_spec(case)]
    for case in cases * runs:
        (importing, solving), _ = call("benchmarks.problems.first_answers:seconds", case)
        found.setdefault(case, []).append((solving, importing + solving))
    best, rows = {case: min(seconds) for case, seconds in found.items()}, []
    for case, label in _CASES.items():
        pairs = zip(best.get(case, ()), best.get("optimistix", ()), strict=False)
        cells = map(figure, best[case]) if case in best else [MISSING]
        rows.append([label, *cells, *(times(own / peer) for own, peer in pairs)])
    return table(
        f"With jax {metadata.version('jax')}",
        ["job", "time (s)", "with imports (s)", "over Optimistix", "with imports"],
        rows,
        f"The best of {runs} fresh processes with no compilation cache, in float32, each of which "
        f"may use {cores()} cores. Optimistix runs `LevenbergMarquardt` on the natural residual.",
    )


PARTS = (first_answers,)
