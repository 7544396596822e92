"""`solve(samples=n)`: the problem whose noise is a table of just n draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError, is_concrete, require_count
from jaxsvi._core.counts import Count
from jaxsvi._tracing.boundary import compiled
from jaxsvi.drivers.solution import Solution
from jaxsvi.drivers.solve.task import sample_seed
from jaxsvi.methods.base import words_for
from jaxsvi.noise import Empirical
from jaxsvi.oracle.assessment import GROUPS, assess, negligible
from jaxsvi.oracle.batch import draw_batch, written_draws
from jaxsvi.oracle.flat import flattened
from jaxsvi.oracle.staging import Staged
from jaxsvi.oracle.words import seed_of

_MOST_NUMBERS = 2**27  # in the table, which is held in memory: a gigabyte in float64
_LEAST_GROUP = 16  # draws of a group that judges the answer, so that their mean is about normal


def on_sample(staged: Staged, key: Any, count: Any) -> Staged:
    """That problem. Derivatives reach the noise's parameters through the draws."""
    if not is_concrete(count) or np.ndim(count):
        raise InputError("samples must be one Python int; under jit, make it a static argument")
    require_count("samples", count)
    if not staged.noisy:
        return staged
    numbers = sum(staged.operator.program.avals[v].size for v in staged.drawn)
    if count * numbers > _MOST_NUMBERS:
        raise InputError(
            f"samples holds its draws in memory, so it takes at most {_MOST_NUMBERS // numbers:,} "
            "of these. For more, give max_samples"
        )
    return staged._replace(
        sources=[_table(staged, words_for(staged, key), count=int(count))],
        leaves=(sum(staged.leaves),),
        affine=(all(staged.affine),),
        sampling="auto",
    )


@compiled("count", light=lambda _: True)
def _table(staged: Staged, words: jax.Array, count: int) -> Any:
    rows, weights = written_draws(staged, seed_of(words), count)
    return Empirical([0.0])._replace(rows=rows, weights=weights)._staged(staged.layout.dtype)


def of_true_problem(solution: Solution, staged: Staged, count: int) -> Solution:
    """With a bound on the true residual, from other draws, in place of that of the average."""
    size = max(-(-count // GROUPS), _LEAST_GROUP)
    residual, evaluations = _judged(staged, solution, size)
    return solution._replace(
        residual=residual,
        sampling="every" if staged.sampling == "auto" else staged.sampling,
        _samples=Count.of(count),
        _evaluations=evaluations,
        _averaged=count,
    )


@compiled(light=lambda _: True)
def _judged(staged: Staged, solution: Solution, size: Any) -> tuple[jax.Array, Count]:
    staged, x = jax.lax.stop_gradient((flattened(staged), staged.layout.ravel(solution.x)))
    batch = draw_batch(staged, sample_seed(solution._seed), size, GROUPS)
    seen = assess(staged, x, staged.warm_start(x), batch, negligible(x, 1))
    bound = jnp.where(seen.finite, seen.bound, jnp.inf)
    return bound, solution._evaluations + Count.of(batch.size).times(GROUPS)
