"""A road network and the trips that it must carry."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsvi._core import views
from jaxsvi._core.checks import InputError, is_concrete
from jaxsvi._core.struct import Struct, static
from jaxsvi.models.traffic.graph import Graph

LARGEST_NODE = 2**53 - 1  # float64 holds every whole number up to here


class RowError(InputError):
    """A fault in one "link", "trip" or "coordinate". A reader turns `row` into a file's line."""

    def __init__(self, table: str, row: int, cause: str) -> None:
        super().__init__(f"{table} at index {row}: {cause}")
        self.table, self.row, self.cause = table, row, cause

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.table, self.row, self.cause)


class Network(Struct):
    """One-way links between numbered nodes, and the demand between pairs of nodes.

    A link that carries the flow v costs

        free_flow_time · (1 + b · (v / capacity)^power) + toll.

    Each link argument is one number or one for each link, and is kept as a float64 NumPy array.
    `jaxsvi.files.read_tntp` reads a network from files.

    Args:
        tail: The node that each link leaves. Nodes are any whole numbers from 0.
        head: The node that it enters. Several links may join the same two nodes.
        free_flow_time: Zero or more; inf closes the link.
        capacity: Positive, or inf. It may be 0 where b or the free-flow time is 0.
        trips: `{(origin, destination): demand}`, or rows of those three numbers. They are kept
            as `origin`, `destination` and `demand`. A trip from a node to itself uses no link.
        b: Zero or more.
        power: Zero or more.
        toll: A fixed cost in units of time. A subsidy may not exceed the free-flow time.
        first_thru_node: Nodes below this are zones: routes start or end there, but never pass.
        coordinates: For maps: `{node: (x, y)}`, or rows of those three numbers. They are kept in
            the order of `nodes`, with NaN for a node that has none.

    Raises:
        InputError: A number is out of range, or some demand has no route.

    Example:
        >>> Network([1, 1], [2, 2], [10, 15], capacity=100, trips={(1, 2): 300})
        Network(2 nodes, 2 links, 300 trips between 1 pairs)
    """

    tail: np.ndarray
    head: np.ndarray
    free_flow_time: np.ndarray
    capacity: np.ndarray
    b: np.ndarray
    power: np.ndarray
    toll: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    demand: np.ndarray
    coordinates: np.ndarray | None
    first_thru_node: int = static()

    def __init__(
        self,
        tail: Any,
        head: Any,
        free_flow_time: Any,
        capacity: Any,
        trips: Any,
        *,
        b: Any = 0.15,
        power: Any = 4.0,
        toll: Any = 0.0,
        first_thru_node: int = 0,
        coordinates: Any = None,
    ) -> None:
        tail, head = _numbers("tail", tail), _numbers("head", head)
        if tail.ndim != 1 or tail.shape != head.shape or not tail.size:
            raise InputError(
                f"tail and head need a node for each link, got shapes {tail.shape} and {head.shape}"
            )
        if not isinstance(first_thru_node, int | np.integer):
            raise InputError(f"first_thru_node must be a whole number, got {first_thru_node!r}")
        self.first_thru_node = int(first_thru_node)
        self.tail, self.head = _nodes("link", "tail", tail), _nodes("link", "head", head)
        self._set_links(
            free_flow_time=free_flow_time, capacity=capacity, b=b, power=power, toll=toll
        )
        self._set_trips(trips)
        self._set_coordinates(coordinates)
        self._require_routes()

    @property
    def nodes(self) -> np.ndarray:
        """The nodes that links touch, in rising order."""
        return np.union1d(self.tail, self.head)

    def replace(self, **changes: Any) -> "Network":
        """A checked copy with new `free_flow_time`, `capacity`, `b`, `power`, `toll`, `trips`,
        `coordinates`, or `demand` for the same origins and destinations."""
        new = self._replace()
        rerouted = not changes.keys().isdisjoint({"trips", "demand", "free_flow_time"})
        links = {name: changes.pop(name, getattr(self, name)) for name in _LINK_NUMBERS}
        new._set_links(**links)
        if "trips" in changes:
            new._set_trips(changes.pop("trips"))
        if "demand" in changes:
            demand = _one_each("demand", changes.pop("demand"), len(new.origin), "trips")
            new._set_trips(np.column_stack([new.origin, new.destination, demand]))
        if "coordinates" in changes:
            new._set_coordinates(changes.pop("coordinates"))
        if changes:
            raise InputError(f"replace cannot change {', '.join(changes)}")
        if rerouted:
            new._require_routes()
        return new

    def plot(self, **options: Any) -> Any:
        """Draw the links, with widths by capacity, on `ax=` if given. Returns the axes."""
        return views.plot(self, **options)

    def _set_links(self, **numbers: Any) -> None:
        for name, value in numbers.items():
            setattr(self, name, _one_each(name, value, len(self.tail), "links"))
        time, capacity = self.free_flow_time, self.capacity
        _require("link", "free-flow time", time, time >= 0, "zero or more")
        for name, v in [("b", self.b), ("power", self.power)]:
            _require("link", name, v, np.isfinite(v) & (v >= 0), "finite and zero or more")
        idle = (time == 0) | np.isinf(time) | (self.b == 0) | (self.power == 0)
        _require("link", "capacity", capacity, (capacity > 0) | idle & (capacity == 0), "positive")
        fits = np.isfinite(self.toll) & (self.toll >= -time)
        _require("link", "toll", self.toll, fits, "finite, and leave the link's cost zero or more")

    def _set_trips(self, trips: Any) -> None:
        origin, destination, demand = _rows("trips", trips, "(origin, destination, demand)")
        self.origin = _nodes("trip", "origin", origin)
        self.destination = _nodes("trip", "destination", destination)
        fits = np.isfinite(demand) & (demand >= 0)
        _require("trip", "demand", demand, fits, "finite and zero or more")
        self.demand = demand

    def _set_coordinates(self, coordinates: Any) -> None:
        self.coordinates = None
        if coordinates is None:
            return
        node, x, y = _rows("coordinates", coordinates, "(node, x, y)")
        node, nodes = _nodes("coordinate", "node", node), self.nodes
        for name, v in [("x", x), ("y", y)]:
            _require("coordinate", name, v, np.isfinite(v), "finite")
        again = np.setdiff1d(np.arange(len(node)), np.unique(node, return_index=True)[1])
        if again.size:
            raise RowError("coordinate", int(again[0]), f"node {node[again[0]]} is listed twice")
        known = np.isin(node, nodes)
        self.coordinates = np.full((len(nodes), 2), np.nan)
        self.coordinates[np.searchsorted(nodes, node[known])] = np.column_stack([x, y])[known]

    def _require_routes(self) -> None:
        nodes = self.nodes
        linked = np.isin(self.origin, nodes) & np.isin(self.destination, nodes)
        stuck = np.flatnonzero(~linked & (self.demand > 0) & (self.origin != self.destination))
        if not stuck.size:
            graph = Graph(self)
            stuck = graph.rows[np.isinf(graph.cheapest(np.ones(len(self.tail)), beat=0.0)[0])]
        if not stuck.size:
            return
        row = stuck.min()
        ends = self.origin[row], self.destination[row]
        cause = f"the demand of {self.demand[row]:g} from {ends[0]} to {ends[1]} has no route"
        if not linked[row]:
            cause += f": no link touches node {np.setdiff1d(ends, nodes)[0]}"
        elif self.first_thru_node > nodes[0]:
            cause += f" that avoids other zones (nodes below {self.first_thru_node})"
        if closed := np.isinf(self.free_flow_time).sum():
            cause += f"; {closed:,} links are closed by a free-flow time of inf"
        if stuck.size > 1:
            cause += f"; {stuck.size - 1:,} more pairs have none"
        raise RowError("trip", int(row), cause)

    def __repr__(self) -> str:
        return (
            f"Network({len(self.nodes):,} nodes, {len(self.tail):,} links, "
            f"{self.demand.sum():,.10g} trips between {np.count_nonzero(self.demand):,} pairs)"
        )


_LINK_NUMBERS = ("free_flow_time", "capacity", "b", "power", "toll")


def _numbers(name: str, value: Any) -> np.ndarray:
    if not is_concrete(value):
        raise InputError(f"{name} is traced; for derivatives, pass it to traffic.equilibrium")
    try:
        return np.array(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers") from None


def _one_each(name: str, value: Any, count: int, of: str) -> np.ndarray:
    value = _numbers(name, value)
    if value.shape not in ((), (count,)):
        raise InputError(
            f"{name} must be one number or one for each of the {count} {of}, "
            f"got shape {value.shape}"
        )
    return np.broadcast_to(value, count).copy()


def _rows(name: str, value: Any, form: str) -> np.ndarray:
    """The three columns of a table, or of a mapping whose keys and values make up its rows."""
    if isinstance(value, Mapping):
        value = [(*np.ravel(key), *np.ravel(item)) for key, item in value.items()]
    table = _numbers(name, value)
    if table.size and (table.ndim != 2 or table.shape[1] != 3):
        raise InputError(f"{name} must have rows {form}, got shape {table.shape}")
    return table.reshape(-1, 3).T.copy()


def _nodes(table: str, name: str, v: np.ndarray) -> np.ndarray:
    whole = (v >= 0) & (v <= LARGEST_NODE) & (v == np.floor(v))
    _require(table, name, v, whole, "a node: a whole number from 0 to 2^53 - 1")
    return v.astype(np.int64)


def _require(table: str, name: str, values: np.ndarray, good: np.ndarray, wanted: str) -> None:
    if not good.all():
        row = int(np.argmin(good))
        raise RowError(table, row, f"{name} must be {wanted}, got {values[row]:g}")
