"""Whether a checkpoint is of this very run.

Three things are compared. The settings are exact. So is the arithmetic of the user's functions, but
only under the JAX that traced it. The values of those functions at a few points can be compared
under any JAX, and see data that a callback hides from a trace.
"""

import dataclasses
import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.struct import PyTree, Struct
from jaxsvi._tracing.boundary import compiled
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.equality import number_key
from jaxsvi.methods._as_called import UsersMethod
from jaxsvi.methods.base import Method
from jaxsvi.oracle.lanes import sample_lanes
from jaxsvi.oracle.staging import Staged

TRACER = f"jax {jax.__version__}, reading 4"
"""Raise the number when a release traces the same problem to another program."""

# Between the start and the latest point, where the operator is known to be defined.
_ALONG = (0.0, 0.0, 0.382, 0.618, 1.0, 1.0)
_AWAY = (0.1, -0.1, 1.0, -1.0, 100.0, -100.0)  # from those points, to try a projection
_ROUNDINGS = 32  # by which another machine's value may differ

Arrays = dict[str, np.ndarray]


def traced_alike(header: dict[str, Any]) -> bool:
    """Whether the run that was stored with this header traced problems as this one does."""
    return header.get("tracer") == TRACER


def _digest(value: Any) -> str:
    return hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", repr(value)).encode()).hexdigest()


def _described(value: Any) -> Any:
    """A setting by its public names and its numbers, which later releases keep."""
    if isinstance(value, Struct):
        fields = [f.name for f in dataclasses.fields(value)]  # type: ignore[arg-type]
        public = (name for name in fields if not name.startswith("_"))
        return type(value).__name__, [(name, _described(getattr(value, name))) for name in public]
    if isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
        return number_key(np.asarray(value, float))
    if jax.tree_util.all_leaves([value]):
        return value if isinstance(value, str) else type(value).__name__
    children = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
    return [(jax.tree_util.keystr(path), _described(child)) for path, child in children]


def _parts(tree: PyTree, kind: type) -> list[Any]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in leaves if isinstance(part, kind)]


@compiled()
def _values(
    staged: Staged, mean: Closure | None, methods: list[Method], points: Any, draws: list, k: Any
) -> dict[str, list[jax.Array]]:
    """What each of the user's functions gives. A callback may allow no `vmap`."""
    layout, count = staged.layout, len(points)
    seeds = jnp.arange(2 * count, dtype=np.uint32).reshape(count, 2)
    values: dict[str, Any] = {
        "operator": jax.lax.map(lambda pair: staged.at(*pair), (points, draws)),
        "noise": [[v.T for v in sample_lanes(s, seeds)] for s in _parts(staged.sources, Closure)],
        "schedule": [jax.lax.map(s, jnp.stack([0, k // 2, k])) for s in _parts(methods, Closure)],
    }
    if mean is not None:
        values["mean"] = jax.lax.map(lambda x: layout.ravel(mean(layout.unravel(x), [])), points)
    if _parts(staged.feasible, Closure):
        away = np.outer(_AWAY, np.cos(np.arange(layout.size))).astype(layout.dtype)
        outside = points + away * (1 + jnp.abs(points))
        values["projection"] = jax.lax.map(
            lambda z: staged.project(z, staged.warm_start(z))[0], outside
        )
    return {name: jax.tree.leaves(value) for name, value in values.items()}


def _agree(found: np.ndarray, stored: np.ndarray) -> bool:
    """Whether values by (probe, ...) are equal, each to the rounding of its largest."""
    if found.shape != stored.shape or found.dtype != stored.dtype:
        return False
    if stored.dtype.kind != "f":
        return np.array_equal(found, stored)
    size = np.abs(np.where(np.isfinite(stored), stored, 0)).max(0)
    slack = _ROUNDINGS * np.finfo(stored.dtype).eps * size
    return bool(np.isclose(found, stored, rtol=0, atol=slack, equal_nan=True).all())


class Identity:
    """What tells one run from another.

    Args:
        staged: The problem.
        mean: Its exact F, if the run is scored by one.
        methods: The methods, as called.
        x0: The start.
        settings: Everything else that decides the run, as the user gave it, by its name.
    """

    def __init__(
        self,
        staged: Staged,
        mean: Closure | None,
        methods: list[Method],
        x0: PyTree,
        settings: dict[str, Any],
    ) -> None:
        self._run = staged._replace(mesh=None), mean, methods
        self._x0 = x0
        named = {"start": (x0, str(staged.layout.dtype)), "sampling": staged.sampling, **settings}
        if staged.noisy or _parts(methods, UsersMethod):  # it changes how a key is split
            named["jax_threefry_partitionable"] = jax.config.values["jax_threefry_partitionable"]
        self._settings = {name: _digest(_described(value)) for name, value in named.items()}
        closures = _parts(self._run, Closure)
        self._arithmetic = _digest(
            [(c.program.key, list(map(number_key, c.numbers))) for c in closures]
            + [method.key for method in _parts(methods, UsersMethod)]
        )

    def record(self, latest: PyTree, steps: int) -> tuple[dict[str, Any], Arrays]:
        """A header and arrays to store with a run that has reached the point `latest`."""
        staged = self._run[0]
        ends = [np.asarray(x) for x in _feasible_ends(staged, self._x0, latest)]
        along = np.array(_ALONG, staged.layout.dtype)[:, None]
        points = np.clip(ends[0] + along * (ends[1] - ends[0]), np.fmin(*ends), np.fmax(*ends))
        draws = jax.device_get(_some_draws(staged))
        header = {
            "fingerprint": _digest((self._settings, self._arithmetic)),
            "settings": self._settings,
            "arithmetic": self._arithmetic,
            "tracer": TRACER,
            "steps": steps,
        }
        inputs = {"points": points} | {f"draws/{i}": draw for i, draw in enumerate(draws)}
        return header, inputs | self._probed(points, draws, steps)

    def difference(self, header: dict[str, Any], arrays: Arrays) -> str | None:
        """What a stored run has that this one has not, in words; None if they are the same."""
        for name, digest in header["settings"].items():
            if self._settings.get(name) != digest:
                return f"another {name}"
        if traced_alike(header) and header["arithmetic"] != self._arithmetic:
            return "another operator, or other numbers in one of its functions"
        draws = [arrays[name] for name in arrays if name.startswith("draws/")]
        stored = {name: value for name, value in arrays.items() if name.startswith("values/")}
        try:
            found = self._probed(arrays["points"], draws, header["steps"])
        except (TypeError, ValueError):  # the stored draws do not fit
            return "another noise"
        for name in sorted(stored.keys() | found.keys()):
            if name not in stored or name not in found or not _agree(found[name], stored[name]):
                return f"other values of the {name.split('/')[1]}"
        return None

    def _probed(self, points: np.ndarray, draws: list, steps: int) -> Arrays:
        values = jax.device_get(_values(*self._run, points, draws, np.int32(steps)))
        return {f"values/{name}/{i}": v for name in values for i, v in enumerate(values[name])}


@compiled()
def _feasible_ends(staged: Staged, x0: PyTree, latest: PyTree) -> tuple[jax.Array, jax.Array]:
    start, latest = staged.layout.ravel(x0), staged.layout.ravel(latest)
    start = staged.project(start, staged.warm_start(start))[0]
    return start, jnp.where(jnp.isfinite(latest).all(), latest, start)


@compiled()
def _some_draws(staged: Staged) -> list[jax.Array]:
    return staged.draws(jnp.zeros(2, np.uint32), len(_ALONG))
