"""Sample average approximation."""

from typing import Any

from jaxsvi.methods.newton import Newton


class SampleAverage(Newton):
    """Draw one sample at step 0, and solve the problem whose operator is its mean, by `Newton`.

    At a regular solution the error is asymptotically normal and falls as `batch`^(−½): the
    sampling floor. Each step passes over the whole sample several times, which `solve`'s default
    avoids. Source: Gürkan, Özge and Robinson, "Sample-path solution of stochastic variational
    inequalities" (1999).

    Args:
        batch: The size of the sample.
    """

    batch: Any = 100_000
