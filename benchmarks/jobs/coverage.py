"""How often a 95% interval holds the true solution."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jaxsvi
from benchmarks.harness.page import table
from benchmarks.harness.runs import repeated
from benchmarks.problems import planted, textbook
from jaxsvi.methods.phased.sample_size import USUAL

DRAWS = 2**14


def _covered(
    problem: Any, true: Any, runs: int, method: Any = None, of: Any = None, draws: int = DRAWS
) -> tuple:
    """By run, whether the interval holds each leading true value; and how many runs had none."""

    def one(key: jax.Array) -> Any:
        keys = jax.random.split(key)
        found = jaxsvi.solve(problem, key=keys[0], method=method, tol=0, max_samples=draws)
        return jaxsvi.confidence_interval(problem, found, key=keys[1], of=of)

    low, high = (
        np.column_stack(jax.tree.leaves(end))[:, : len(true)] for end in repeated(one, runs)
    )
    finite = np.isfinite(low) & np.isfinite(high)
    return (finite & (low <= true) & (true <= high)), str((~finite).any(axis=1).sum())


def _row(case: planted.Planted, remark: str, runs: int, method: Any = None) -> list[str]:
    holds, infinite = _covered(case.problem, case.solution, runs, method)
    covered, free = holds.mean(0), np.diag(case.covariance) > 1e-12
    cells = [
        f"{100 * share:.1f}" if f else "active" for share, f in zip(covered, free, strict=True)
    ]
    return [f"{case.name}; {remark}", *cells, infinite]


def coverage(options: Namespace) -> str:
    runs = 20 if options.quick else 1000
    standard_error = np.sqrt(planted.on_orthant(0.0).covariance[1, 1] / DRAWS)
    near = planted.on_orthant(standard_error)
    near = near._replace(problem=near.problem.replace(sampling="every"))
    other = jaxsvi.methods.InertialSEG(batch=256)
    rows = [
        _row(planted.on_orthant(), "x₁ on its bound", runs),
        _row(near, "independent draws, x₂ one standard error from its bound", runs),
        _row(planted.on_polyhedron(), "two rows active", runs),
        _row(planted.unconstrained(), "point from `InertialSEG`", runs, other),
    ]
    return table(
        "Coverage of 95% intervals, in percent",
        ["random term and set", *(f"x{i}" for i in "₁₂₃₄₅₆"), "infinite intervals"],
        rows,
        f"{runs:,} runs of {DRAWS:,} draws each, in float32. Each figure has a standard error of "
        f"{100 * np.sqrt(0.95 * 0.05 / runs):.1f}. An infinite interval counts as a miss.",
    )


def _derived(x: Any) -> tuple:
    return x.sum(), 10 / (1 + x.sum()), x[1] * (10 - x.sum())


def other_quantities(options: Namespace) -> str:
    runs, market, rows = 20 if options.quick else 1000, planted.on_orthant(), []
    derived = (
        "a total, a price and a profit, on the orthant",
        market.problem,
        np.array(_derived(market.solution)),
    )
    cases = [
        (case, None) for case in (textbook.newsvendor(), textbook.cvar(), textbook.badly_scaled())
    ]
    for (name, problem, true), of in (*cases, (derived, _derived)):
        holds, infinite = _covered(problem, true, runs, of=of)
        rows.append([name, ", ".join(f"{100 * share:.1f}" for share in holds.mean(0)), infinite])
    return table(
        "With kinks, in bad units, and for functions of x",
        ["problem", "coverage of each number", "infinite intervals"],
        rows,
        "Measured in the same way.",
    )


def rare_events(options: Namespace) -> str:
    runs, rows = 20 if options.quick else 1000, []
    cases = [(case, USUAL) for case in textbook.heavy_tails()]
    cases += [(case, DRAWS) for case in (textbook.rare_row(), *textbook.atoms())]
    for (name, problem, true), draws in cases:
        holds, infinite = _covered(problem, true, runs, draws=draws)
        rows.append([name, f"{draws:,}", f"{100 * holds.all(1).mean():.1f}", infinite])
    return table(
        "With heavy tails, rare rows and atoms",
        ["problem", "draws", "coverage", "infinite intervals"],
        rows,
        "Measured in the same way, with z normal and u uniform. A law that enters affinely "
        "is not sampled by default, so its interval is that of rounding and always covers. Where "
        "one atom is the solution, an interval either holds it or not, and covers more often than "
        "its level. The tie is the worst case: an interval must then hold both atoms.",
    )


PARTS = (coverage, other_quantities, rare_events)
