"""A long run cut into segments, between which Python shows progress and saves a checkpoint."""

import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsvi._core import views
from jaxsvi._core.checks import InputError
from jaxsvi._core.jax_internals import is_top_level
from jaxsvi._core.struct import PyTree, leaf_names
from jaxsvi.drivers.checkpoints.identity import Identity
from jaxsvi.drivers.checkpoints.sample import stored_sample

Folder = str | os.PathLike[str]

_SAVE_SHARE = 0.05  # of the run's time, at most, goes to saving


class Saving(NamedTuple):
    """Where a run is saved, and how it knows its own checkpoint."""

    folder: Folder
    identity: Identity
    latest: Callable[[PyTree], PyTree]  # a point that a carry has reached
    fingerprint_v1: Callable[[], str]
    bears_out: Callable[[list], bool]  # whether the last score in version 1's leaves is this run's
    carry: Callable[[Any, PyTree], PyTree]  # from what was saved, and the run's first carry


def require_top_level() -> None:
    """Raise under a JAX transformation, where Python cannot run between segments."""
    if not is_top_level():
        raise InputError("progress and checkpoint need Python, so not under jit, vmap or grad")


def _resumed(saving: Saving, store: Any, start: PyTree) -> PyTree:
    """The stored carry, or `start` if there is none. Raises if it is another run's."""
    if (saved := store.load()) is None:
        return start
    if (sample := stored_sample(saved.leaves)) and sample.was_split_otherwise():
        raise store.refusal("another jax_threefry_partitionable")  # which old headers do not hold
    if saved.header["format_version"] > 1:
        if difference := saving.identity.difference(saved.header, saved.probes):
            raise store.refusal(difference)
    elif saved.header["fingerprint"] != saving.fingerprint_v1():
        raise store.refusal("another problem, start, key or method")
    elif not saving.bears_out(saved.leaves):
        raise store.refusal("other values of the operator")
    return saving.carry(saved, start)


def run_segments(
    carry: PyTree,
    advance: Callable[[PyTree], PyTree],
    report: Callable[[PyTree], tuple[int, bool, str]],
    total: int | None,
    progress: bool,
    saving: Saving | None,
) -> PyTree:
    """Call `advance` until `report`, which gives (steps, done, remark), says done."""
    from tqdm.auto import tqdm

    if saving is not None:
        store = views.checkpoint(saving.folder)
        carry = _resumed(saving, store, carry)
    first_host, save_at = jax.process_index() == 0, 0.0
    steps, done, _ = report(carry)
    hidden = not (progress and first_host)
    with tqdm(total=total, initial=steps, unit="step", disable=hidden, leave=False) as bar:
        while not done:
            carry = advance(carry)
            steps, done, remark = report(carry)
            bar.set_postfix_str(remark, refresh=False)
            bar.update(steps - bar.n)
            if saving is not None and first_host and (done or time.monotonic() >= save_at):
                header, probes = saving.identity.record(saving.latest(carry), steps)
                began = time.monotonic()  # the first record compiles, which is no cost of saving
                header["names"] = leaf_names(carry)
                store.save(header, probes, jax.tree.leaves(jax.device_get(carry)))
                save_at = began + (time.monotonic() - began) / _SAVE_SHARE
    return carry
