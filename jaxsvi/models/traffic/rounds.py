"""Column generation: cheapest routes on the host, between compiled rounds of steps."""

import functools
from typing import Any

import jax
import numpy as np

from jaxsvi._core.checks import InputError, require_count, require_positive
from jaxsvi._core.jax_internals import QUICK_COMPILE, compiler_options
from jaxsvi.drivers.solution import Status
from jaxsvi.models.traffic.assignment import Assignment
from jaxsvi.models.traffic.costs import LinkCosts, link_costs
from jaxsvi.models.traffic.graph import Graph
from jaxsvi.models.traffic.method import ScaledProjection, step_scales
from jaxsvi.models.traffic.network import Network
from jaxsvi.models.traffic.routes import Routes
from jaxsvi.models.traffic.shifts import Room, Shifts, pad, shifts
from jaxsvi.models.traffic.uncertainty import check_noise, mean_demand

_ROUNDING = 1e-14  # routes whose costs differ by less than this share are tied
_REDUCTION = 0.05  # a round ends when the gap on its own routes is this share of the true gap
_LEAST_SHARE = 1e-3  # of all trips, that a pair's imbalance counts for however small the pair is
_LEAST_STEPS = 4
_PATIENCE = 25  # rounds without a new least gap


def assign(
    network: Network,
    *,
    gap: float = 1e-6,
    noise: Any = None,
    max_rounds: int = 200,
    progress: bool = False,
) -> Assignment:
    """Find the user equilibrium: the flows at which no traveller has a cheaper route.

    Each round adds the cheapest route of every pair that lacks it, and then solves the
    variational inequality over the flows of the routes so far. The work is in float64 whatever
    JAX's setting. For derivatives, see `equilibrium`.

    With `noise`, each day multiplies all demand by a factor Z and each capacity by a factor Y.
    Every pair splits over its routes in shares that are fixed before the day is known, and at
    equilibrium each used route has the least expected cost. The expectation is exact.

    Args:
        network: The links and the trips.
        gap: Stop at this relative gap, 1 − (cost if all took the cheapest routes)/(total cost).
            The rounds also go on while a large toll or other cost hides one pair's imbalance.
        noise: `{"capacity": Y, "demand": Z}`, each `Uniform`, `LogNormal` or `Empirical` and
            either left out; or, for factors that depend on each other, one `Empirical` table
            with those columns. Y is one number or one for each link. Z is one number.
        max_rounds: The most rounds.
        progress: Show the rounds and the gap as they go.

    Returns:
        An `Assignment`. Check its `converged`.

    Example:
        >>> roads = Network([1, 1], [2, 2], [10, 20], 100, {(1, 2): 400}, b=1, power=1)
        >>> result = assign(roads, gap=1e-10)
        >>> result.flow.round(3).tolist(), result.cost.round(3).tolist()
        ([300.0, 100.0], [40.0, 40.0])
    """
    if not isinstance(network, Network):
        raise InputError(f"network must be a traffic.Network, got a {type(network).__name__}")
    require_positive("gap", gap)
    require_count("max_rounds", max_rounds, least=0)
    check_noise(noise, len(network.tail))
    # Overflow is looked for where it matters.
    with jax.enable_x64(True), np.errstate(over="ignore", invalid="ignore"):
        return _assign(network, noise, float(gap), int(max_rounds), progress)


def _assign(network: Network, noise: Any, goal: float, rounds: int, progress: bool) -> Assignment:
    from tqdm import tqdm

    graph, costs = Graph(network), link_costs(network, noise)
    demand = network.demand[graph.rows] * mean_demand(noise)
    _, pair, links = graph.cheapest(_finite_costs(network, costs, 0 * costs.fixed), beat=np.inf)
    routes, shifter = Routes(links, pair, demand), _Shifter(costs, demand)
    gaps: list[float] = []
    errors: list[float] = []
    steps = [0]
    with tqdm(unit=" rounds", disable=not progress, leave=False, delay=1) as bar:
        while True:
            flow = routes.link_flow
            cost = _finite_costs(network, costs, flow)
            route_cost = routes.links @ cost
            known = np.minimum.reduceat(route_cost, routes.firsts)
            least, pair, links = graph.cheapest(cost, beat=known * (1 - _ROUNDING))
            # Summed by route, the gap has no cancellation and is never negative.
            least = np.minimum(least, known)
            excess, total = routes.flow @ (route_cost - least[routes.pair]), flow @ cost
            gaps.append(excess / total if total else 0.0)
            bar.set_postfix_str(f"gap {gaps[-1]:.1e}", refresh=False)
            keep = (routes.flow > 0) | (route_cost <= least[routes.pair] * (1 + _ROUNDING))
            routes = routes.renewed(keep, links, pair)
            savings, imbalance = _imbalances(routes, costs, flow, demand, network.free_flow_time)
            errors.append(max(gaps[-1], imbalance.max(initial=0)))
            if (status := _status(errors, goal, rounds)) is not None:
                break

            most = min(100 + 25 * len(gaps), 1000)  # early rounds lack routes, not steps
            target = max(_REDUCTION * excess, 0.1 * goal * total)
            if gaps[-1] <= goal:
                target = _REDUCTION * savings[imbalance > goal].sum()
            routes, taken = shifter.run(routes, flow, known, target, most)
            steps.append(steps[-1] + taken)
            bar.update()

    used = routes.take(np.flatnonzero(routes.flow > 0))
    return Assignment(
        network=network,
        noise=noise,
        flow=flow,
        cost=np.where(np.isinf(network.free_flow_time), np.inf, cost),
        gap_history=np.array(gaps),
        step_history=np.array(steps),
        route_trip=graph.rows[used.pair],
        route_flow=used.flow,
        _route_starts=used.links.indptr,
        _route_links=used.links.indices,
        _status=int(status),
    )


def _imbalances(
    routes: Routes, costs: LinkCosts, flow: np.ndarray, demand: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What travellers would save between each route and its pair's busiest, and that as a gap.

    The relative gap is a share of all costs, so one large cost hides every imbalance. This is a
    share of what the choice itself decides: the difference of the two routes' fixed costs, and the
    delays on the links that only one holds. So that negligible delays need not balance, each such
    link also counts for its free-flow `time`, up to a traveller's mean delay on one link.
    """
    rows, busiest, differences = routes.alternatives()
    fixed, congestion, apart = differences @ costs.fixed, costs.congestion(flow), abs(differences)
    extra = fixed + differences @ congestion
    saving = np.maximum(np.abs(extra) - _ROUNDING * (apart @ costs(flow)), 0)
    savings = saving * routes.flow[np.where(extra > 0, rows, busiest)]
    floor = np.minimum(time, flow @ congestion / (flow.sum() or 1))
    at_stake = np.abs(fixed) + apart @ (congestion + floor)
    trips = np.minimum(demand[routes.pair[rows]] / _LEAST_SHARE, demand.sum())
    return savings, savings / np.where(savings > 0, at_stake * trips, 1)


def _status(gaps: list[float], goal: float, rounds: int) -> Status | None:
    if gaps[-1] <= goal:
        return Status.CONVERGED
    if gaps[-1] <= _ROUNDING:
        return Status.PRECISION_LIMIT
    if len(gaps) > rounds:
        return Status.MAX_STEPS
    if len(gaps) - np.argmin(gaps) > _PATIENCE:
        return Status.STALLED
    return None


def _finite_costs(network: Network, costs: LinkCosts, flow: np.ndarray) -> np.ndarray:
    cost = costs(flow)
    if not (fits := cost * np.maximum(flow, 1) < 1e250).all():  # with room left for sums
        link = fits.argmin()
        raise InputError(
            f"the cost of the link from {network.tail[link]} to {network.head[link]} overflows at "
            f"a flow of {flow[link]:g}: check its capacity, b and power, and any noise"
        )
    return cost


class _Shifter:
    """Runs the compiled rounds, and carries their sizes and step from one to the next."""

    def __init__(self, costs: LinkCosts, demand: np.ndarray) -> None:
        self.costs, self.demand = costs, demand
        self.room, self.step_size = Room(), np.float64(1)

    def run(
        self, routes: Routes, flow: np.ndarray, least: np.ndarray, excess: float, most: int
    ) -> tuple[Routes, int]:
        """The routes after at most `most` steps, or when `excess` is all that can be saved."""
        rows, busiest, differences = routes.alternatives()
        pair, x = routes.pair[rows], routes.flow.copy()
        # Routes that are cheaper now get most of what the busiest can give.
        claim = np.where(differences @ self.costs(flow) < 0, 1.0, 0.2)
        bounds = -x[rows], x[busiest] * claim / np.bincount(pair, claim)[pair]
        scale = step_scales(differences, self.demand[pair], least[pair], self.costs, flow)
        self.room = self.room.fitting(differences)
        problem = shifts(differences, flow, self.costs, bounds, self.room)
        method = ScaledProjection(pad(scale, self.room.routes, 1), self.step_size)
        shift, step_size, taken = jax.device_get(_compiled()(problem, method, excess, most))
        self.step_size = np.clip(step_size, 0.1, 10)
        x[rows] += shift[: len(rows)]
        np.subtract.at(x, busiest, shift[: len(rows)])
        x[x < 1e-15 * self.demand[routes.pair]] = 0  # what rounding leaves on an emptied route
        return routes._replace(flow=x), int(taken)


@functools.cache
def _compiled() -> Any:
    """`_round` under `jit`. Its time goes into library calls, so optimising the rest is a loss."""
    return jax.jit(_round, compiler_options=compiler_options(QUICK_COMPILE))


def _round(problem: Shifts, method: ScaledProjection, excess: float, most: int) -> Any:
    """The shifts, the last step size and the steps taken."""
    init, step = method.bind(problem)

    def advance(carry: Any) -> Any:
        state, taken, _ = carry
        state, info = step(state, None)
        unfinished = (info.excess > excess) | (taken + 1 < _LEAST_STEPS)
        return state, taken + 1, unfinished & (taken + 1 < most)

    state, taken, _ = jax.lax.while_loop(lambda carry: carry[2], advance, (init(), 0, True))
    return state.x, state.step_size, taken
