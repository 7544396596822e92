"""How many draws `solve` takes. Sizes here are those of one of the `GROUPS` groups."""

import math
from typing import Any

import jax
import numpy as np

from jaxsvi._numerics.autodiff import divide, xp_of
from jaxsvi.noise import Empirical
from jaxsvi.oracle.assessment import GROUPS, Assessment
from jaxsvi.oracle.staging import Staged

FIRST = 128
USUAL = 2**20  # draws in all when no tolerance is given, for an error of 1e-3 of their spread
_OF_SOLVES = 2**14  # if each takes a solve. Sobol' points then give about that error, or less
_LADDER = 8  # each sample is this many times the last, so all but the last cost a seventh of it
_LEAST_SUBSAMPLE = 64


def usual_samples(staged: Staged) -> int:
    """The draws to take when no tolerance is given: more where their number costs nothing."""
    if staged.sampling == "qmc" and staged.has_solves:
        return _OF_SOLVES
    return 2**30 if all(staged.exact_means) else USUAL


def default_budget(staged: Staged) -> int:
    """`max_samples` when none is given: about 2³² random numbers' worth of work."""
    return 2**34 if all(staged.exact_means) else min(2**28, max(2**21, 2**32 // staged.width))


def _whole(size: jax.Array) -> jax.Array:
    return xp_of(size).ceil(size.clip(max=2.0**30)).astype(np.int32)


def needed(size: jax.Array, seen: Assessment, allowance: Any) -> jax.Array:
    """The size at which the allowance for sampling error would be `allowance`."""
    factor = divide(seen.noise, allowance.clip(0), np.inf) ** 2
    return _whole(size.astype(factor.dtype) * factor)


def wanted(staged: Staged, goal: Any, size: jax.Array, seen: Assessment) -> jax.Array:
    """The size of the sample whose solution would meet the goal, within the budget."""
    xp, most, slack = xp_of(size), goal.budget.parts(GROUPS), goal.tol - seen.unavoidable
    # A fifth of the slack is left for the residual. With none, sampling error may match rounding.
    by_tol = needed(size, seen, xp.where(slack > 0, 0.8 * slack, seen.unavoidable))
    if staged.sampling == "qmc":  # its error falls faster, and is least at powers of 2
        by_tol = xp.minimum(by_tol, _LADDER * xp.minimum(size, 2**26))
        by_tol = np.int32(1) << (by_tol > 2 ** np.arange(30, dtype=np.int32)).sum(dtype=np.int32)
    by_tol = xp.where(seen.bound <= goal.tol, size, xp.maximum(by_tol, size))
    chosen = xp.where(goal.automatic, usual_samples(staged) // GROUPS, by_tol)
    chosen = xp.maximum(chosen, _for_every_row(staged))
    return xp.where(goal.exhaustive, most, xp.minimum(chosen, most))


def _for_every_row(staged: Staged) -> int:
    """The size at which every row of the tables is drawn. No spread tells of one that is not."""
    rows = max((s._count for s in staged.sources if isinstance(s, Empirical)), default=1)
    return min(1 << (rows - 1).bit_length(), 2**30)


def next_rung(staged: Staged, size: jax.Array, goal: jax.Array) -> jax.Array:
    """The next size on a ladder that ends exactly at the goal."""
    xp = xp_of(size)
    if all(staged.exact_means):
        return xp.maximum(size, goal)
    start, end = size.astype(np.float32), goal.astype(np.float32)
    rungs = xp.floor(xp.log(xp.maximum(end / (2 * start), 1)) / math.log(_LADDER))
    return xp.maximum(size, xp.where(rungs > 0, _whole(end / _LADDER**rungs), goal))


def subsample(staged: Staged, size: jax.Array, boost: jax.Array) -> jax.Array:
    """The part of the sample that Newton's steps see: each costs a sixteenth of a full pass."""
    xp = xp_of(size)
    directions = staged.layout.size if staged.layout.size <= staged.system.dense_up_to else GROUPS
    share = xp.maximum(size.astype(boost.dtype) / (16 * (directions + 2)), _LEAST_SUBSAMPLE)
    return xp.minimum(size, _whole(share * boost))
