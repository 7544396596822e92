"""One traffic assignment, by jaxsvi or by AequilibraE, for a process that may have only one.

The clock runs from the arrays in memory to the link flows, after imports.
"""

import os
import sys
import time
from importlib.util import find_spec
from typing import Any

import numpy as np

LINK_FIELDS = ("tail", "head", "free_flow_time", "capacity", "b", "power")
TRIP_FIELDS = ("origin", "destination", "demand")


def assign(solver: str, task: dict[str, Any]) -> dict[str, Any] | None:
    """The seconds and the flows; None if that solver is not installed."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    run = {"jaxsvi": _run_jaxsvi, "aequilibrae": _run_aequilibrae}[solver]
    return find_spec(solver) and run({name: np.asarray(value) for name, value in task.items()})


def _run_jaxsvi(task: dict[str, Any]) -> dict[str, Any]:
    import jax.experimental.sparse  # jaxsvi imports these three on first use
    import scipy.sparse.csgraph  # noqa: F401
    import tqdm  # noqa: F401

    from jaxsvi.models import traffic

    compiling = []

    def listen(event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):  # tracing, lowering and XLA
            compiling.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    start = time.perf_counter()
    network = traffic.Network(
        **{field: task[field] for field in LINK_FIELDS},
        trips=np.column_stack([task[field] for field in TRIP_FIELDS]),
        first_thru_node=int(task["first_thru_node"]),
    )
    flow = traffic.assign(network, gap=float(task["gap"])).flow
    seconds = time.perf_counter() - start
    covered, reached = 0.0, 0.0
    for begin, end in sorted(compiling):  # the spans nest
        covered, reached = covered + max(end - max(begin, reached), 0), max(reached, end)
    return {"seconds": seconds, "compiling": covered, "flow": flow.tolist()}


def _run_aequilibrae(task: dict[str, Any]) -> dict[str, Any]:
    """As its manual's example of an assignment without a project does it, with no skims."""
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    start = time.perf_counter()
    count, first_thru = len(task["tail"]), int(task["first_thru_node"])
    # It refuses a power below 1 and a time of 0. Neither change alters a cost that matters.
    flat = task["b"] == 0
    links = pd.DataFrame(
        {
            "link_id": np.arange(1, count + 1),
            "a_node": task["tail"],
            "b_node": task["head"],
            "direction": 1,
            "capacity": task["capacity"],
            "free_flow_time": np.maximum(task["free_flow_time"], 1e-12),
            "b": task["b"],
            "power": np.where(flat, 1.0, task["power"]),
        }
    )
    zones = np.union1d(np.union1d(task["origin"], task["destination"]), np.arange(1, first_thru))
    graph = Graph()
    # Version 1.7 joins two links that both enter a dead end into one through link, and its flows
    # on Barcelona then do not balance. Such links carry nothing, so it is not given them.
    graph.network = links[links["b_node"].isin(np.union1d(task["tail"], zones))]
    graph.prepare_graph(zones)
    graph.set_graph("free_flow_time")
    graph.set_blocked_centroid_flows(first_thru > 1)

    demand = AequilibraeMatrix()
    demand.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    demand.index[:] = zones
    demand.matrices[:] = 0
    places = [np.searchsorted(zones, task[end]) for end in ("origin", "destination")]
    np.add.at(demand.matrices, (*places, 0), task["demand"])
    demand.computational_view(["trips"])

    assignment = TrafficAssignment()
    assignment.set_classes([TrafficClass("car", graph, demand)])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("free_flow_time")
    assignment.set_algorithm("bfw")
    assignment.set_cores(len(os.sched_getaffinity(0)) if sys.platform == "linux" else 0)
    assignment.max_iter = 1_000_000
    assignment.rgap_target = float(task["gap"])

    # It has no time limit, so its own test for stopping is made to look at the clock too.
    solver, deadline = assignment.assignment, start + float(task["cap"])
    converged = solver.check_convergence
    solver.check_convergence = lambda: converged() or time.perf_counter() > deadline
    assignment.execute()
    seconds = time.perf_counter() - start
    flow = assignment.results()["trips_tot"].reindex(links["link_id"]).fillna(0)
    capped = bool(solver.rgap > task["gap"])
    return {"seconds": seconds, "iterations": solver.iter, "capped": capped, "flow": flow.tolist()}
