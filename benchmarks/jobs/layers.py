"""The value and gradient of a batch of equilibria, beside the fastest peers that we know."""

from argparse import Namespace
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness.children import cores
from benchmarks.harness.page import MISSING, figure, table, times
from benchmarks.harness.timing import once, timed
from benchmarks.peers import layers as peers
from benchmarks.problems.layers import Family, easy, exact, quadratic

jax.config.update("jax_enable_x64", True)  # the peers need it
_ACCURACY = 1e-6
_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12)
_HEADER = ["batch", "solver", "tolerance", "error in x", "in gradient", "time (ms)"]
_HEADER += ["compiling (s)", "jaxsvi / solver"]


def _at_accuracy(name: str, family: Family, truth: Any) -> tuple[float, list[str]]:
    """The time at the loosest tolerance that is accurate enough, or else at the most accurate."""
    build, thetas, tried = getattr(peers, f"with_{name.lower()}"), jnp.asarray(family.thetas), []
    for tol in _TOLERANCES:

        def both(thetas: jax.Array, layer: peers.Layer = build(family, tol)) -> Any:  # noqa: B008
            x, pull_back = jax.vjp(layer, thetas)
            return x, pull_back(jnp.broadcast_to(family.w, x.shape))[0]

        program = jax.jit(both)
        first, found = once(lambda program=program: program(thetas))
        errors = [float(np.abs(a - b).max()) for a, b in zip(found, truth, strict=True)]
        tried.append((np.nan_to_num(np.max(errors), nan=np.inf), tol, errors, first, program))
        if tried[-1][0] <= _ACCURACY:
            break
    worst, tol, errors, _, program = min(tried)
    seconds = timed(lambda: program(thetas)).run
    cells = [f"{tol:.0e}{'' if worst <= _ACCURACY else ' (falls short)'}"]
    cells += [f"{error:.0e}" for error in errors]
    return seconds, [*cells, figure(1e3 * seconds), figure(tried[0][3] - seconds)]


def _rows(families: list[Family], rivals: list[str]) -> list[list[str]]:
    rows = []
    for family in families:
        label, truth = "{} × {}".format(*family.thetas.shape), exact(family)
        ours, cells = _at_accuracy("jaxsvi", family, truth)
        rows.append([label, "jaxsvi", *cells])
        for name in rivals:
            cells = [MISSING]
            if find_spec(name.lower()):
                seconds, cells = _at_accuracy(name, family, truth)
                cells.append(times(ours / seconds))
            rows.append([label, name, *cells])
    return rows


def on_a_box(options: Namespace) -> str:
    shapes = [(12, 8)] if options.quick else [(12, 256), (50, 128), (200, 64)]
    return table(
        f"Easy equilibria on a box, with jax {jax.__version__}",
        _HEADER,
        _rows([easy(*shape) for shape in shapes], ["JAXopt"]),
        "Members × variables, in float64. The operator is nonlinear and not symmetric, with a "
        "condition number near 3. Each solver gets the loosest of six tolerances that keeps its "
        f"largest errors within {_ACCURACY:.0e} of a solution in NumPy, and may use {cores()} "
        "cores. JAXopt's `FixedPointIteration` is given the best step size.",
    )


def on_a_polyhedron(options: Namespace) -> str:
    shapes = [(10, 5, 8)] if options.quick else [(10, 5, 256), (60, 30, 64)]
    return table(
        f"Quadratic programs on a polyhedron, with jax {jax.__version__}",
        _HEADER,
        _rows([quadratic(*shape) for shape in shapes], ["Moreau", "qpax"]),
        "A box cut by half as many rows as it has variables, measured in the same way.",
    )


PARTS = (on_a_box, on_a_polyhedron)
