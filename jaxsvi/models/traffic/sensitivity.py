"""How equilibrium link flows answer a small change in link costs or in demand."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi.models.traffic.assignment import Assignment
from jaxsvi.models.traffic.costs import link_costs, link_times
from jaxsvi.models.traffic.graph import Graph, Trees
from jaxsvi.models.traffic.network import Network
from jaxsvi.models.traffic.uncertainty import mean_demand

_RANK = 1e-13  # an eigenvalue below this share of the largest is rounding
_IDLE = 1e-7  # of the largest cost, added to an empty link's so that ties go to the busy ones


class Loading:
    """Puts a change in demand on one cheapest route of each trip, those with no demand too."""

    def __init__(self, network: Network) -> None:
        is_linked = np.isin([network.origin, network.destination], network.nodes).all(0)
        self.graph = Graph(network._replace(demand=is_linked.astype(float)))
        self.roots, self._tree = np.unique(self.graph.source, return_inverse=True)
        self.shape = len(self.roots), self.graph.size

    def last_links(self, result: Assignment) -> np.ndarray:
        """By (origin, vertex), the link by which the cheapest route arrives; −1 for none."""
        links = np.flatnonzero(np.isfinite(result.cost))
        cost = result.cost + _IDLE * result.cost[links].max(initial=0) * (result.flow == 0)
        return Trees(self.graph, links, cost, self.roots).links_into(*np.indices(self.shape))

    def __call__(self, last_links: jax.Array, demand: jax.Array) -> jax.Array:
        """The links' flows. Each turn hands the loads on to the vertex twice as far up the tree."""
        graph, size = self.graph, self.graph.size
        load = (
            jnp.zeros(self.shape, demand.dtype).at[self._tree, graph.sink].add(demand[graph.rows])
        )

        def on_tree(load: jax.Array, links: jax.Array) -> jax.Array:
            above = jnp.where(links < 0, size, jnp.asarray(graph.tail, links.dtype)[links])
            for _ in range(size.bit_length()):
                load += jax.ops.segment_sum(load, above, size)
                above = above.at[above].get(mode="fill", fill_value=size)
            return load

        loads = jax.vmap(on_tree)(load, last_links)
        return jax.ops.segment_sum(loads.ravel(), last_links.ravel(), len(graph.tail))


class Slopes(NamedTuple):
    """All that the derivatives of an equilibrium need, by link."""

    response: Any  # from `flow_response`
    cost: dict[str, Any]  # its slopes in the link's flow and in its own numbers, by name
    time: dict[str, Any]  # those of the total time
    last_links: Any  # for a `Loading`
    per_demand: Any  # the expected flow of one unit

    @classmethod
    def none(cls, links: int, loading: Loading | None) -> "Slopes":
        """Zeros in its shapes."""
        zeros = dict.fromkeys(["flow", "toll", "capacity", "free_flow_time"], np.zeros(links))
        last_links = loading and np.zeros(loading.shape, np.int32)
        return cls(np.zeros((links, links)), zeros, zeros, last_links, np.zeros(()))

    def along(self, change: dict[str, Any], loading: Loading | None) -> tuple[Any, Any]:
        """The changes in the flows and in the total time, for these in the network's numbers."""
        change = {"flow": jnp.zeros_like(self.cost["flow"]), **change}
        if loading is not None:
            change["flow"] = self.per_demand * loading(self.last_links, change.pop("demand"))
        change["flow"] -= self.response @ sum(self.cost[name] * v for name, v in change.items())
        return change["flow"], sum(self.time[name] @ v for name, v in change.items())


def slopes(result: Assignment, loading: Loading | None) -> Slopes:
    network, noise, flow = result.network, result.noise, result.flow
    costs, times = link_costs(network, noise), link_times(network, noise)
    # v c′(v) and −capacity ∂c/∂capacity are both the power times the congestion.
    rise, time_rise = (c.power * c.congestion(flow) for c in (costs, times))
    # A time is proportional to the free-flow time. Only where that is 0 may the capacity be.
    ones = np.where(np.isinf(network.free_flow_time), np.inf, 1)
    unit = network._replace(free_flow_time=ones, toll=0.0, b=network.b * (network.capacity > 0))
    cost = {
        "flow": np.where(
            costs.power == 1, costs.delay / costs.capacity, rise / (flow + (flow == 0))
        ),
        "toll": np.ones_like(flow),
        "capacity": -rise / costs.capacity,
        "free_flow_time": link_costs(unit, noise)(flow),
    }
    time = {
        "flow": times(flow) + time_rise,
        "toll": np.zeros_like(flow),
        "capacity": -flow * time_rise / costs.capacity,
        "free_flow_time": flow * link_times(unit, noise)(flow),
    }
    response, last_links = (
        flow_response(result, cost["flow"]),
        loading and loading.last_links(result),
    )
    return Slopes(response, cost, time, last_links, mean_demand(noise))


def flow_response(result: Assignment, slope: np.ndarray) -> np.ndarray:
    """The symmetric matrix S for which raising link costs by δ changes link flows by −Sδ.

    Flow can move around any cycle formed by two equally cheap routes from one origin. With a
    basis B of those cycles and the slopes G of the link costs, the routes stay equally cheap if
    Bᵀ(G dv + δ) = 0, so S = B (BᵀGB)⁻¹ Bᵀ. It does not depend on which route flows were found.
    """
    from scipy import linalg

    response = np.zeros((len(slope), len(slope)))
    cycles = _cycles(result)
    links = np.unique(cycles.indices)
    if not links.size:
        return response
    cycles = cycles[:, links]
    sizes, vectors = linalg.eigh((cycles.T @ cycles).toarray(), driver="evd")
    basis = vectors[:, sizes > 100 * _RANK * sizes[-1]]
    curvature, turn = linalg.eigh(basis.T @ (slope[links, None] * basis), driver="evd")
    basis = basis @ turn
    curved = curvature > _RANK * slope[links].max()
    if not curved.all():
        flat = links[np.linalg.norm(basis[:, ~curved], axis=1) > 1e-4]
        warnings.warn(
            f"{len(flat)} links (the first has index {flat[0]}) lie on tied routes whose costs are "
            "flat. Their flows are not unique and jump with their tolls, so derivatives of or by "
            "these links mean nothing; the others hold",
            RuntimeWarning,
            stacklevel=2,
        )
    root = basis[:, curved] / np.sqrt(curvature[curved])
    response[np.ix_(links, links)] = root @ root.T
    return response


def _cycles(result: Assignment) -> Any:
    """A sparse matrix whose rows span the ways in which link flows can move at equilibrium.

    Differences of used routes would miss some: of two forks in a row, the routes found may be
    left-left and right-right alone. So take, for each origin, every busy link that lies on a
    cheapest route to one of its destinations, and close a cycle with each that a tree lacks.
    """
    from scipy import sparse

    graph, cost = Graph(result.network), result.cost
    route_links, origins = result.route_links, result.network.origin[result.route_trip]
    tied = max(10 * result.gap, 1e-13)
    rows = [sparse.csr_array((0, len(cost)))]
    for pairs, trees in graph.trees(cost):
        for root, distance in zip(trees.roots, trees.distance, strict=True):
            mine = pairs.start + np.flatnonzero(graph.source[pairs] == root)
            origin = result.network.origin[graph.rows[mine[0]]]
            used = np.zeros(len(cost), bool)
            used[route_links[slice(*np.searchsorted(origins, [origin, origin + 1]))].indices] = True
            before, after = distance[graph.tail], distance[graph.head]
            cheapest = (before < after) & (before + cost <= after * (1 + tied))
            links = np.flatnonzero(used | cheapest & (result.flow > 0))
            links = links[_leading_to(graph, links, graph.sink[mine])]
            tree = Trees(graph, links, cost, np.array([root]))
            links = links[np.isfinite(tree.distance[0, graph.tail[links]])]
            links = np.setdiff1d(links, tree.links_into(0, graph.head[links]))
            first = np.zeros(len(links), int)
            own = sparse.eye_array(len(cost), format="csr")[links]
            ends = tree.routes(first, graph.tail[links]) - tree.routes(first, graph.head[links])
            rows.append(own + ends)
    return sparse.vstack(rows, format="csr")


def _leading_to(graph: Graph, links: np.ndarray, sinks: np.ndarray) -> np.ndarray:
    """Which of the links start a path, along these links, to one of the sinks."""
    from scipy import sparse
    from scipy.sparse import csgraph

    ends = graph.head[links].astype(np.int32), graph.tail[links].astype(np.int32)
    backwards = sparse.csr_array((np.ones(len(links)), ends), shape=(graph.size, graph.size))
    return np.isfinite(csgraph.dijkstra(backwards, indices=sinks, min_only=True)[ends[0]])
