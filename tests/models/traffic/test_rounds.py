"""The equilibrium against closed forms, networkx and CVXPY."""

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from jaxsvi._core.checks import InputError
from jaxsvi.drivers.solution import Status
from jaxsvi.models import traffic
from jaxsvi.models.traffic import graph, rounds
from jaxsvi.models.traffic.shifts import Room


def gap_by_networkx(network, flow):
    """The relative gap, with nothing from the library. Also checks that no traveller is lost."""
    cost = network.free_flow_time * (1 + network.b * (flow / network.capacity) ** network.power)
    cost = cost + network.toll
    roads = nx.MultiDiGraph()
    roads.add_weighted_edges_from(zip(network.tail, network.head, cost, strict=True))
    least = 0.0
    for origin in np.unique(network.origin):

        def weight(tail, head, edges, origin=origin):
            if tail == origin or tail >= network.first_thru_node:
                return min(edge["weight"] for edge in edges.values())

        to = nx.single_source_dijkstra_path_length(roads, origin, weight=weight)
        mine = (network.origin == origin) & (network.demand > 0)
        least += network.demand[mine] @ [to[node] for node in network.destination[mine]]
    size = network.nodes[-1] + 1
    sent = np.bincount(network.tail, flow, size) - np.bincount(network.head, flow, size)
    due = [np.bincount(end, network.demand, size) for end in (network.origin, network.destination)]
    np.testing.assert_allclose(sent, due[0] - due[1], atol=1e-10 * network.demand.sum())
    return 1 - least / (flow @ cost) if flow @ cost else 0.0


def test_braess_network_gives_every_route_the_cost_92():
    time, slope = np.array([1e-8, 50, 50, 10, 1e-8]), np.array([10, 1, 1, 1, 10])
    network = traffic.Network(
        [1, 1, 3, 3, 4], [3, 4, 2, 4, 2], time, 1, {(1, 2): 6}, b=slope / time, power=1
    )
    result = traffic.assign(network, gap=1e-12)
    np.testing.assert_allclose(result.flow, [4, 2, 2, 2, 4], atol=1e-7)
    np.testing.assert_allclose(result.route_links @ result.cost, [92] * 3, atol=1e-6)
    assert result.total_time == pytest.approx(6 * 92)


def test_city_flows_match_cvxpy_on_the_link_formulation():
    import cvxpy as cp

    network = traffic.city(4, load=2).replace(power=2.0, toll=np.arange(46) % 3 / 2)
    origins, links = np.unique(network.origin), np.arange(46)
    incidence = np.zeros((17, 46))
    incidence[network.tail, links], incidence[network.head, links] = 1, -1
    supply = np.zeros((17, len(origins)))
    column = np.searchsorted(origins, network.origin)
    np.add.at(supply, (network.origin, column), network.demand / 1000)
    np.add.at(supply, (network.destination, column), -network.demand / 1000)
    by_origin = cp.Variable((46, len(origins)), nonneg=True)
    v, capacity = cp.sum(by_origin, axis=1), network.capacity / 1000
    delay = network.free_flow_time * network.b / capacity**2 / 3
    beckmann = (network.free_flow_time + network.toll) @ v + delay @ v**3
    best = cp.Problem(cp.Minimize(beckmann), [incidence @ by_origin == supply]).solve(cp.CLARABEL)

    result = traffic.assign(network, gap=1e-11)
    assert result.objective == pytest.approx(1000 * best, rel=1e-7)
    np.testing.assert_allclose(result.flow, 1000 * v.value, atol=0.5)


@given(st.integers(0, 10**6))
def test_awkward_networks_reach_the_gap_that_they_report(seed):
    random = np.random.default_rng(seed)
    nodes, ring = 9, np.arange(3, 9)
    extra = random.integers(nodes, size=(2, 25))  # with loops and parallel links
    tail = np.concatenate([ring, [0, 1, 2, 3, 5, 7], extra[0]])
    head = np.concatenate([np.roll(ring, 1), [3, 5, 7, 0, 1, 2], extra[1]])
    trips = np.column_stack([random.integers(nodes, size=(20, 2)), random.choice([0, 1, 90], 20)])
    network = traffic.Network(
        tail,
        head,
        random.choice([0, 1, 2.5, 7], 37),
        random.choice([20, 100, np.inf], 37),
        trips,
        b=random.choice([0, 4e-71, 0.15, 2], 37),
        power=random.choice([0, 0.5, 1, 4, 6.5], 37),
        toll=random.choice([0, 0, 1], 37),
        first_thru_node=3,
    )
    result = traffic.assign(network, gap=1e-9)
    assert result.converged
    assert gap_by_networkx(network, result.flow) == pytest.approx(result.gap, abs=1e-13)


def test_no_route_passes_through_a_zone():
    roads = {"tail": [1, 2, 1, 4], "head": [2, 3, 4, 3], "free_flow_time": [1, 1, 5, 5]}
    for first, flow in [(0, [7, 7, 0, 0]), (4, [0, 0, 7, 7])]:
        network = traffic.Network(**roads, capacity=99, trips={(1, 3): 7}, first_thru_node=first)
        assert traffic.assign(network).flow.tolist() == flow


def test_a_closed_link_carries_nothing_and_costs_inf():
    result = traffic.assign(traffic.Network([1, 1], [2, 2], [np.inf, 3], 5, {(1, 2): 5}))
    assert result.flow.tolist() == [0, 5]
    np.testing.assert_allclose([*result.cost, result.total_time], [np.inf, 3.45, 17.25])


@pytest.mark.parametrize("trips", [{}, {(1, 1): 4, (2, 1): 0}])
def test_a_network_that_nobody_travels_is_at_equilibrium(trips):
    result = traffic.assign(traffic.Network([1], [2], 1, 1, trips))
    assert (result.converged, result.flow.tolist(), result.objective) == (True, [0], 0)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_change_neither_the_flows_nor_the_effort(unit):
    city = traffic.city(5)
    scaled = city.replace(
        demand=unit * city.demand,
        capacity=unit * city.capacity,
        free_flow_time=city.free_flow_time / unit,
    )
    usual, other = (traffic.assign(network, gap=1e-11) for network in (city, scaled))
    np.testing.assert_allclose(other.flow / unit, usual.flow, atol=1e-2)
    assert other.step_history[-1] <= 1.5 * usual.step_history[-1]


@pytest.mark.usefixtures("cpu")  # a GPU adds flows up in no fixed order
def test_origins_taken_a_few_at_a_time_give_the_same_flows(monkeypatch):
    network = traffic.city(5)
    whole = traffic.assign(network).flow
    monkeypatch.setattr(graph, "_TABLE_SIZE", 80)
    np.testing.assert_array_equal(traffic.assign(network).flow, whole)


def test_new_routes_and_other_small_networks_do_not_recompile():
    traffic.assign(traffic.city(4))
    before = rounds._compiled()._cache_size()
    assert len(traffic.assign(traffic.city(7, load=2), gap=1e-9).gap_history) > 5
    assert rounds._compiled()._cache_size() == before


def test_routes_that_outgrow_their_room_get_more(monkeypatch):
    network = traffic.city(6, load=2)
    roomy = traffic.assign(network, gap=1e-10)
    monkeypatch.setattr(rounds, "Room", lambda: Room(1, 1, 1))
    np.testing.assert_allclose(traffic.assign(network, gap=1e-10).flow, roomy.flow, atol=0.05)


def test_the_result_is_float64_and_jax_stays_in_float32():
    assert traffic.assign(traffic.city(4)).flow.dtype == np.float64
    assert jax.numpy.zeros(1).dtype == np.float32


def test_a_gap_that_is_not_reached_is_a_status():
    early = traffic.assign(traffic.city(5), gap=1e-12, max_rounds=1)
    assert (early.status, early.converged, len(early.gap_history)) == (Status.MAX_STEPS, False, 2)
    assert "more rounds" in repr(early)
    assert traffic.assign(traffic.city(5), gap=1e-30).status == Status.PRECISION_LIMIT


def test_a_cost_that_overflows_is_named():
    with pytest.raises(InputError, match="link from 1 to 2 overflows"):
        traffic.assign(traffic.Network([1], [2], 1, 1, {(1, 2): 1e4}, power=400))


def test_the_final_problem_is_solved_by_its_start(x64):
    result = traffic.assign(traffic.city(4, load=2), gap=1e-12)
    problem = result.problem()
    x, cost = problem.start, jax.jit(problem.operator)(problem.start)
    np.testing.assert_allclose(cost, result.route_links @ result.cost)
    np.testing.assert_allclose(problem.link_flow(x), result.flow)
    np.testing.assert_allclose(problem.feasible.project(x - cost), x, atol=1e-7)


def test_the_final_problem_keeps_a_tiny_b_in_float32():
    network = traffic.Network([1], [2], 1, 1, {(1, 2): 1e5}, b=4e-71, power=14)
    problem = traffic.assign(network).problem()
    assert problem.operator(problem.start) == pytest.approx([1.4], rel=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"toll": [0, 0, 1e7, 0]},
        {"toll": [1e7, 1e7, 0, 0]},
        {"capacity": [100, 150, 1, 1]},
        {"free_flow_time": [10, 14, 1, 1e9], "trips": {(1, 3): 250, (3, 4): 1e5}},
    ],
)
def test_no_imbalance_hides_behind_a_cost_that_no_choice_changes(changes):
    def difference(v):
        return 10 * (1 + 0.15 * (v / 100) ** 4) - 14 * (1 + 0.15 * ((250 - v) / 150) ** 4)

    roads = {"free_flow_time": [10, 14, 1, 1], "capacity": [100, 150, 1e3, 1e5]}
    roads |= {"trips": {(1, 3): 250}} | changes
    result = traffic.assign(traffic.Network([1, 1, 2, 3], [2, 2, 3, 4], **roads))
    assert result.converged
    assert result.flow[0] == pytest.approx(brentq(difference, 0, 250), abs=0.01)
