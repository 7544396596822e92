"""Keeping compiled programs within the memory mappings that Linux allows a process.

XLA maps about 700 pieces of memory for one `solve`, and JAX keeps every program. At the usual limit
of 65,530, the ninetieth different problem of a process would fail to compile.
"""

import gc
from pathlib import Path
from typing import Any

import jax

_FULL = 0.8  # of the limit. What is left holds the largest program that may come next
_FREED = 0.7  # or the next few programs would fill it again

_ours: list[Any] = []


def share_in_use() -> float:
    """The mappings of this process over the limit; 0 where the system does not say."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def as_ours(jitted: Any) -> Any:
    """The same jitted function, whose programs are the first to go when room is short."""
    _ours.append(jitted)
    return jitted


def make_room() -> None:
    """Forget programs, if another might not fit. Those still wanted compile again.

    The caller's own go only if ours do not free enough, as when they hold copies of `solve`.
    """
    if share_in_use() > _FULL:
        for jitted in _ours:
            jitted.clear_cache()
        gc.collect()
        if share_in_use() > _FREED:
            jax.clear_caches()
            gc.collect()
