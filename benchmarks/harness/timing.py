"""The one clock of all jobs."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

_ENOUGH = 1.0  # seconds of repeats, after which the best one counts


class Timing(NamedTuple):
    run: float
    compile: float  # what the first call took beyond that
    value: Any


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until the result is ready, and the result."""
    import jax

    began = time.perf_counter()
    value = jax.block_until_ready(function())
    return time.perf_counter() - began, value


def timed(function: Callable[[], Any]) -> Timing:
    """One call to compile and warm up, then the best of 2 to 100 more."""
    first, value = once(function)
    times: list[float] = []
    while len(times) < 2 or (sum(times) < _ENOUGH and len(times) < 100):
        times.append(once(function)[0])
    return Timing(min(times), max(first - min(times), 0.0), value)
