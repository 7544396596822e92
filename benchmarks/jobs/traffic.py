"""Time to a relative gap on road networks, beside AequilibraE's bi-conjugate Frank–Wolfe."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.children import call, cores
from benchmarks.harness.page import MISSING, table
from benchmarks.peers.traffic import LINK_FIELDS, TRIP_FIELDS
from jaxsvi.files import read_tntp

_GAPS = (1e-4, 1e-6)
_FEWEST_LINKS = 20  # a toy times nothing but start-up


def assignment(options: Namespace) -> str:
    nets = sorted(Path(options.tntp).glob("*_net.tntp"), key=lambda path: path.stat().st_size)
    if not nets:
        raise FileNotFoundError(f"no *_net.tntp file in {options.tntp}")
    cap, rows, target = 1 if options.quick else 30, [], "benchmarks.peers.traffic:assign"
    for net in nets:
        name = net.name.removesuffix("_net.tntp")
        network = read_tntp(net, net.with_name(f"{name}_trips.tntp"))
        fields = (*LINK_FIELDS, *TRIP_FIELDS, "first_thru_node")
        data = {field: np.asarray(getattr(network, field)).tolist() for field in fields}
        for gap in _GAPS if len(network.tail) >= _FEWEST_LINKS else ():
            task = data | {"gap": gap, "cap": cap}
            ours, _ = call(target, "jaxsvi", task)
            peer, _ = call(target, "aequilibrae", task, python=options.peer_python)
            rows.append([name, f"{gap:.0e}", *_cells(network, ours, peer)])
    header = ["network", "gap", "jaxsvi (s)", "of which compiling (s)", "gap reached"]
    return table(
        "Time to a relative gap",
        [*header, "AequilibraE bfw (s)", "iterations", "gap reached", "AequilibraE / jaxsvi"],
        rows,
        "Both gaps are recomputed from the link flows by the same code. AequilibraE stops by its "
        f"own measure of the gap, or at {cap} s (marked >). Each run is a fresh process that may "
        f"use {cores()} cores, and jaxsvi's time includes compiling.",
    )


def _cells(network: Any, ours: dict[str, Any], peer: dict[str, Any] | None) -> list[str]:
    cells = [f"{ours['seconds']:.2f}", f"{ours['compiling']:.2f}"]
    cells.append(f"{relative_gap(network, ours['flow']):.1e}")
    if peer is None:
        return [*cells, MISSING]
    more = "> " if peer["capped"] else ""
    cells += [f"{more}{peer['seconds']:.2f}", str(peer["iterations"])]
    cells.append(f"{relative_gap(network, peer['flow']):.1e}")
    return [*cells, f"{more}{peer['seconds'] / ours['seconds']:.1f}×"]


def relative_gap(network: Any, flow: Any) -> float:
    """1 − (cost if all took the cheapest routes)/(total cost), from link flows alone."""
    from jaxsvi.models.traffic.costs import link_costs
    from jaxsvi.models.traffic.graph import Graph

    graph, cost = Graph(network), link_costs(network)(np.asarray(flow))
    return 1 - graph.cheapest(cost, beat=0.0)[0] @ network.demand[graph.rows] / (cost @ flow)


PARTS = (assignment,)
