"""A power market with line limits, beside a sparse solver for quadratic programs."""

from argparse import Namespace
from importlib.util import find_spec
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

import jaxsvi
from benchmarks.harness.page import MISSING, figure, table, times
from benchmarks.harness.timing import timed

jax.config.update("jax_enable_x64", True)


class Market(NamedTuple):
    """Minimise Σ slope·x²/2 + cost·x, with rows·x = sides and lower ≤ x ≤ upper."""

    slope: np.ndarray
    cost: np.ndarray
    rows: sparse.csr_array
    sides: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def market(side: int) -> Market:
    """Direct-current dispatch on a square grid. x holds outputs, flows, and all angles but one."""
    rng, buses = np.random.default_rng(1), np.arange(side**2).reshape(side, side)
    tails = np.r_[buses[:-1].ravel(), buses[:, :-1].ravel()]
    heads = np.r_[buses[1:].ravel(), buses[:, 1:].ravel()]
    identity = sparse.eye_array(buses.size, format="csr")
    incidence, sites = identity[tails] - identity[heads], identity[rng.random(buses.size) < 0.4]
    plants, lines, angles = sites.shape[0], len(tails), buses.size - 1
    by_angles = sparse.diags_array(rng.uniform(10, 40, lines)) @ incidence[:, 1:]
    blocks = [[sites.T, -incidence.T, None], [None, sparse.eye_array(lines), -by_angles]]
    upper = np.r_[rng.uniform(150, 300, plants), rng.uniform(70, 140, lines), [np.inf] * angles]
    rest = (0, lines + angles)
    return Market(
        np.pad(rng.uniform(0.02, 0.08, plants), rest),
        np.pad(rng.uniform(15, 50, plants), rest),
        sparse.block_array(blocks, format="csr"),
        np.pad(rng.uniform(15, 45, buses.size), (0, lines)),
        np.r_[np.zeros(plants), -upper[plants:]],
        upper,
    )


def _by_clarabel(m: Market) -> np.ndarray:
    import clarabel

    bounded = np.isfinite(m.upper)
    picks = sparse.eye_array(len(bounded), format="csr")[bounded]
    rows = sparse.vstack([m.rows, picks, -picks], format="csc")
    sides = np.r_[m.sides, m.upper[bounded], -m.lower[bounded]]
    cones = [clarabel.ZeroConeT(len(m.sides)), clarabel.NonnegativeConeT(2 * int(bounded.sum()))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    curvature = sparse.diags_array(m.slope, format="csc")
    return np.array(
        clarabel.DefaultSolver(curvature, m.cost, rows, sides, cones, settings).solve().x
    )


def _row(side: int) -> list[str]:
    m = market(side)
    feasible = jaxsvi.sets.Polyhedron(None, None, m.rows, m.sides, lower=m.lower, upper=m.upper)
    problem = jaxsvi.Problem(lambda x: m.slope * x + m.cost, None, feasible)
    ours = timed(lambda: jaxsvi.solve(problem, 0 * m.cost))
    if not ours.value.converged:
        raise ArithmeticError(ours.value.message)
    cells = [f"{side**2:,}", f"{len(m.cost):,}", figure(ours.run), figure(ours.compile)]
    if not find_spec("clarabel"):
        return [*cells, MISSING]
    peer = timed(lambda: _by_clarabel(m))
    costs = [x @ (m.slope * x / 2 + m.cost) for x in (np.asarray(ours.value.x), peer.value)]
    return [
        *cells,
        figure(peer.run),
        times(ours.run / peer.run),
        f"{abs(costs[0] / costs[1] - 1):.0e}",
    ]


def dispatch(options: Namespace) -> str:
    header = ["buses", "variables", "jaxsvi (s)", "compiling (s)", "Clarabel (s)"]
    return table(
        "A power market",
        [*header, "jaxsvi / Clarabel", "costs differ by"],
        map(_row, (5,) if options.quick else (10, 20, 32)),
        "Made-up dispatch on a square grid, in float64. Both sides factor on one core.",
    )


PARTS = (dispatch,)
