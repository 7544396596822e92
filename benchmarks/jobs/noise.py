"""What the default sampling gains, and the textbook problems of stochastic programming."""

from argparse import Namespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxsvi
from benchmarks.harness.page import figure, table, times
from benchmarks.harness.runs import repeated
from benchmarks.harness.timing import once, timed
from benchmarks.problems import textbook


def _errors(case: textbook.Case, sampling: str, draws: int, runs: int) -> tuple[float, float]:
    """The root-mean-square error, and the evaluations a draw."""
    problem = case.problem.replace(sampling=sampling)
    found = repeated(lambda key: jaxsvi.solve(problem, key=key, max_samples=draws), runs)
    errors = np.column_stack(jax.tree.leaves(found.x))[:, : len(case.solution)] - case.solution
    return np.sqrt(np.mean(errors**2)), np.mean(found.evaluations / found.samples)


def against_the_floor(options: Namespace) -> str:
    (draws, runs), rows = (2**12, 2) if options.quick else (2**16, 64), []
    cases = textbook.smooth(2), textbook.smooth(10), textbook.smooth(100)
    for case in (*cases, textbook.newsvendor(), textbook.cvar()):
        (ours, work), (plain, _) = (_errors(case, s, draws, runs) for s in ("auto", "every"))
        rows.append([case.name, f"{ours:.1e}", f"{plain:.1e}", times(ours / plain), f"{work:.1f}"])
    return table(
        "The default sampling, beside independent draws",
        ["problem", "error", 'with `"every"`', "ratio", "evaluations per draw"],
        rows,
        f"Root-mean-square errors over {runs} runs of {draws:,} draws, in float32.",
    )


def _linear_program(returns: np.ndarray) -> float:
    """The least CVaR, from the dual program, which has a constraint for each asset, not scenario.

    It seeks scenario weights q ≤ 1 / (TAIL · rows) that sum to 1, and the largest z that is at most
    each asset's mean loss under them. The dual simplex method with no presolve is the quickest
    form of HiGHS that we know for it.
    """
    rows, assets = returns.shape
    return -scipy.optimize.linprog(
        np.r_[np.zeros(rows), -1],
        np.c_[returns.T, np.ones(assets)],
        np.zeros(assets),
        [np.r_[np.ones(rows), 0]],
        [1],
        [(0, 1 / (textbook.TAIL * rows))] * rows + [(None, None)],
        method="highs-ds",
        options={"presolve": False},
    ).fun


def against_highs(options: Namespace) -> str:
    rows, assets = (500, 5) if options.quick else (100_000, 50)
    rng = np.random.default_rng(0)
    common = rng.normal(size=(rows, 3)) @ rng.normal(0.01, 0.02, (3, assets))
    own = rng.standard_t(5, (rows, assets)) * rng.uniform(0.01, 0.05, assets)
    returns = rng.uniform(0, 0.02, assets) + common + own
    problem = textbook.least_cvar(jaxsvi.noise.Empirical(returns), jaxsvi.sets.Simplex(), assets)
    timing = timed(lambda: jaxsvi.solve(problem).x)
    weights, level = (np.asarray(part, float) for part in timing.value)
    ours = level + np.maximum(-returns @ weights - level, 0).mean() / textbook.TAIL
    seconds, best = once(lambda: _linear_program(returns))
    ratios = (times(seconds / (timing.run + more)) for more in (0, timing.compile))
    return table(
        f"The least CVaR over {rows:,} scenarios of {assets} assets",
        ["HiGHS", "time (s)", "objectives differ by", "over jaxsvi", "with compiling"],
        [["dual simplex", figure(seconds), f"{abs(ours / best - 1):.0e}", *ratios]],
        f"jaxsvi takes {figure(timing.run)} s in float32 on both cores, after "
        f"{figure(timing.compile)} s of compiling. HiGHS solves the dual of the linear program "
        "with no presolve, through SciPy.",
    )


def weighted_tables(options: Namespace) -> str:
    rng, rows = np.random.default_rng(0), []
    for length in (1000,) if options.quick else (10**4, 10**6):
        data, seconds = np.float32(rng.normal(size=(length, 4))), []
        for weights in (None, rng.exponential(size=length)):
            law = jaxsvi.noise.Empirical(data, weights)
            problem = jaxsvi.Problem(lambda x, d: jnp.tanh(x - d), law, sampling="every")

            def solve(problem: Any = problem) -> jax.Array:
                return jaxsvi.solve(problem, jnp.ones(4), key=jax.random.key(0)).x

            seconds.append(timed(solve).run)
        rows.append([f"{length:,}", *map(figure, seconds), times(seconds[1] / seconds[0])])
    return table(
        "Sampling a table",
        ["rows", "equal weights (s)", "unequal (s)", "ratio"],
        rows,
        'A solve under `sampling="every"`, with four numbers in a row. It takes 2²⁰ draws, or 16 '
        "for each row if that is more.",
    )


PARTS = (against_the_floor, weighted_tables, against_highs)
