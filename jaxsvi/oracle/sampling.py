"""What `sampling="auto"` comes to in `solve`, and the word for it that a solution carries."""

import enum
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsvi.noise import Distribution, Normal
from jaxsvi.noise.empirical import Evened, Weighted
from jaxsvi.oracle.sources import Source
from jaxsvi.oracle.staging import Staged
from jaxsvi.oracle.tables import summed

FEW_DRAWS = 2**22
"""A budget so small that it costs little to draw, and leaves means in law inaccurate."""

_MOST_DIMENSIONS = 1024  # random numbers in a draw. Beyond, Sobol' points gain little


class Choice(enum.StrEnum):
    """How freely the sampling may be chosen. Stored solutions hold these words."""

    AS_STATED = "as stated"
    BEST = "best"
    FOR_FEW_DRAWS = "for few draws"


def sampled(staged: Staged, choice: Choice) -> Staged:
    """The problem with its short tables summed, under quasi-Monte Carlo if it gains by that.

    Means in law cost nothing for any number of draws, and so win unless that number is limited.
    """
    if choice is Choice.AS_STATED:
        return staged
    if staged.sampling != "auto":
        return _evened(staged)
    staged = _evened(_at_known_means(summed(staged)))
    declared = [s for s in staged.sources if isinstance(s, Distribution)]
    dimensions = sum(math.prod(source._word_shape) for source in declared)
    allowed = len(declared) == len(staged.sources) and dimensions <= _MOST_DIMENSIONS
    gains = staged.noisy and (choice is Choice.FOR_FEW_DRAWS or not all(staged.exact_means))
    return staged._replace(sampling="qmc") if allowed and gains else staged


def _at_known_means(staged: Staged) -> Staged:
    """With each law that enters affinely held at its mean, which a sample of a heavy tail misses.

    It stays among the sources, since checkpoints hold a seed and a mean for each.
    """
    dtype = staged.layout.dtype

    def held(source: Any, affine: bool) -> Source:
        if not affine or (mean := getattr(source, "_known_mean", None)) is None:
            return source
        mean = jnp.broadcast_to(jnp.asarray(mean, dtype), source._word_shape)
        return Normal()._replace(mean=mean, std=np.zeros((), dtype))

    return staged._replace(sources=list(map(held, staged.sources, staged.affine)))


def _evened(staged: Staged) -> Staged:
    return staged._replace(
        sources=[
            Evened(s.rows, s.weights, s) if isinstance(s, Weighted) else s for s in staged.sources
        ]
    )


def name_of(staged: Staged) -> str:
    """`Solution.sampling`."""
    if not staged.noisy:
        return "exact" if staged.scenarios else "none"
    if staged.sampling != "auto":
        return staged.sampling
    return "in law" if any(staged.exact_means) else "every"
