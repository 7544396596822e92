"""The value and gradient of a batch of equilibria, beside the fastest peers that we know."""

import functools
from argparse import Namespace
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness.children import cores
from benchmarks.harness.page import MISSING, figure, table, times
from benchmarks.harness.timing import once, timed
from benchmarks.peers import layers as peers
from benchmarks.problems import layers
from benchmarks.problems.layers import Family

jax.config.update("jax_enable_x64", True)  # the peers need it
_ACCURACY = 1e-6
_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12)
_TURNS = 3  # of timing every solver, so that a change in the machine's speed reaches them all
_HEADER = ["batch", "solver", "tolerance", "error in x", "in gradient", "time (ms)"]
_HEADER += ["compiling (s)", "jaxsvi / solver"]
_SOLVERS = {
    "jaxsvi": ("jaxsvi", peers.with_jaxsvi),
    "JAXopt": ("jaxopt", peers.with_jaxopt),
    "Peaceman–Rachford": ("jaxopt", peers.with_peaceman_rachford),
    "Moreau": ("moreau", peers.with_moreau),
    "qpax, explicit": ("qpax", functools.partial(peers.with_qpax, backend="e")),
    "qpax, implicit": ("qpax", functools.partial(peers.with_qpax, backend="i")),
}
_QPAX = ["qpax, explicit", "qpax, implicit"]


class _Tuned(NamedTuple):
    call: Callable[[], Any]
    first: float  # seconds
    cells: list[str]


def _at_accuracy(name: str, family: Family, truth: list[np.ndarray]) -> _Tuned:
    """The loosest tolerance that is accurate enough, or else the most accurate."""
    inputs = [jnp.asarray(v) for v in (family.thetas, family.M)[: 1 + family.learns_matrix]]
    has_x, tried = not (family.smoothing and name in _QPAX), []
    for tol in _TOLERANCES:
        layer = _SOLVERS[name][1](family, tol)

        def both(*inputs: jax.Array, layer: peers.Layer = layer) -> Any:
            x, pull_back = jax.vjp(layer, *inputs)
            return x, *pull_back(jnp.broadcast_to(family.w, x.shape))

        call = functools.partial(jax.jit(both), *inputs)
        first, found = once(call)
        in_x, *rest = (np.abs(a - b).max() for a, b in zip(found, truth, strict=True))
        cells = [f"{in_x:.0e}" if has_x else "", f"{np.max(rest):.0e}"]
        worst = np.nan_to_num(np.max([in_x * has_x, *rest]), nan=np.inf)
        tried.append((worst, tol, cells, first, call))
        if worst <= _ACCURACY:
            break
    worst, tol, cells, _, call = min(tried)
    cells.insert(0, f"{tol:.0e}{'' if worst <= _ACCURACY else ' (falls short)'}")
    return _Tuned(call, tried[0][3], cells)


def _rows(families: list[Family], rivals: list[str]) -> list[list[str]]:
    rows, names = [], ["jaxsvi", *rivals]
    for family in families:
        label, truth = "{} × {}".format(*family.thetas.shape), layers.exact(family)
        tuned = {n: _at_accuracy(n, family, truth) for n in names if find_spec(_SOLVERS[n][0])}
        turns = [{n: timed(solver.call).run for n, solver in tuned.items()} for _ in range(_TURNS)]
        seconds = {n: min(turn[n] for turn in turns) for n in tuned}
        for name in names:
            cells = [MISSING]
            if name in tuned:
                spent = [figure(1e3 * seconds[name]), figure(tuned[name].first - seconds[name])]
                ratio = "" if name == "jaxsvi" else times(seconds["jaxsvi"] / seconds[name])
                cells = [*tuned[name].cells, *spent, ratio]
            rows.append([label, name, *cells])
    return rows


def on_a_box(options: Namespace) -> str:
    shapes = [(12, 8)] if options.quick else [(12, 256), (50, 128), (200, 64)]
    return table(
        f"Easy equilibria on a box, with jax {jax.__version__}",
        _HEADER,
        _rows([layers.easy(*shape) for shape in shapes], ["JAXopt"]),
        "Members × variables, in float64. The operator is nonlinear and not symmetric, with a "
        "condition number near 3. Each solver gets the loosest of six tolerances that keeps its "
        f"largest errors within {_ACCURACY:.0e} of a solution in NumPy, and may use {cores()} "
        "cores. JAXopt's `FixedPointIteration` is given the best step size.",
    )


def monotone_networks(options: Namespace) -> str:
    shapes = [(12, 8)] if options.quick else [(200, 64), (1000, 64)]
    return table(
        f"Monotone networks, with jax {jax.__version__}",
        _HEADER,
        _rows([layers.network(*shape) for shape in shapes], ["Peaceman–Rachford"]),
        "Mz − u on z ≥ 0, with M = I/10 + AᵀA + B − Bᵀ, and gradients in M and u. The peer runs in "
        "JAXopt's loop at the best of nine step sizes, and its gradient reuses its inverse.",
    )


def on_a_polyhedron(options: Namespace) -> str:
    shapes = [(10, 5, 8)] if options.quick else [(10, 5, 256), (60, 30, 64)]
    return table(
        f"Quadratic programs on a polyhedron, with jax {jax.__version__}",
        _HEADER,
        _rows([layers.quadratic(*shape) for shape in shapes], ["Moreau", *_QPAX]),
        "A box cut by half as many rows as it has variables, measured in the same way.",
    )


def smoothed(options: Namespace) -> str:
    paths, matchings = (3, 3) if options.quick else (5, 10)
    return table(
        f"Smoothed linear programs, with jax {jax.__version__}",
        _HEADER,
        _rows([layers.shortest_paths(paths, 32), layers.matchings(matchings, 32)], _QPAX),
        "Shortest paths on a 5 × 5 grid, and then 10 × 10 matchings, with `smoothing=0.1`. qpax "
        "returns the unsmoothed x, so only its gradient is compared.",
    )


PARTS = (on_a_box, monotone_networks, on_a_polyhedron, smoothed)
