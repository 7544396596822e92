"""The worked examples of the manual run, and reach answers that are found independently."""

import re
from pathlib import Path

import cvxpy as cp
import jax
import networkx as nx
import numpy as np
import pytest


def blocks(page):
    text = (Path(__file__).parents[1] / "docs" / page).read_text("utf-8")
    return re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


CAPACITIES, COSTS, NETWORK = blocks("examples.md")
MONOTONE, ROUTES, NEWSVENDOR = blocks("training.md")


def run(code):
    names = {}
    with jax.numpy_dtype_promotion("standard"):  # which optax's Adam needs
        exec(compile(code, "example", "exec"), names)
    return names


def test_capacities_under_a_budget_reach_the_joint_optimum():
    found = run(CAPACITIES)
    pairs, weights = zip(*found["demands"].items(), strict=True)
    crosses = np.array([[start <= left < end for start, end in pairs] for left in "ABCD"], float)
    flows, capacity = cp.Variable(len(pairs), nonneg=True), cp.Variable(4)
    best = cp.Problem(
        cp.Maximize(np.array(weights) @ cp.log1p(flows)),
        [crosses @ flows <= capacity, cp.sum(capacity) == 20],
    ).solve()

    np.testing.assert_allclose(found["capacity"], capacity.value, atol=0.01)
    assert float(found["values"][-1]) == pytest.approx(best, rel=1e-4)
    assert found["values"][0] < best - 1


def test_costs_are_recovered_from_sales_with_both_bounds_active():
    found = run(COSTS)
    np.testing.assert_allclose(found["cost"], found["true_cost"], atol=0.1)
    sales = found["market"](found["true_cost"]).solution
    assert sales.min() == 0 and sales.max() == 6


def test_a_network_trained_through_a_market_beats_regression_and_gains_from_warm_starts():
    found = run(NETWORK)

    def table(weather, demand, sales):
        return np.column_stack([weather, demand, np.ones(len(demand))]), np.asarray(sales)

    fit = np.linalg.lstsq(*table(*found["seen"]))[0]
    inputs, sales = table(*found["unseen"])
    fresh, warm = found["fresh"], found["warm"]

    assert fresh.converged.all() and warm.converged.all()
    assert np.mean((fresh.x - sales) ** 2) < np.mean((inputs @ fit - sales) ** 2) / 10
    assert np.mean(found["work"]) < fresh.evaluations.mean() * 2 / 3


def test_a_monotone_network_learns_the_spirals_and_gains_from_warm_starts():
    found = run(MONOTONE)
    fresh, warm = found["fresh"], found["warm"]
    assert fresh.converged.all() and warm.converged.all() and (found["margins"] > 0).mean() > 0.95
    assert warm.evaluations.mean() < fresh.evaluations.mean()


def test_routes_that_are_learnt_through_smoothing_are_nearly_the_cheapest():
    found = run(ROUTES)
    tails, heads = found["roads"].argmin(0), found["roads"].argmax(0)

    def cheapest(costs):
        graph = nx.DiGraph()
        graph.add_weighted_edges_from(zip(tails, heads, costs, strict=True))
        return nx.shortest_path_length(graph, 0, 15, weight="weight")

    best = np.mean([cheapest(costs) for costs in np.asarray(found["unseen"][1])])
    assert 0 <= found["after"] - best < (found["before"] - best) / 10


def test_a_newsvendor_on_few_draws_orders_about_the_quantile():
    found = run(NEWSVENDOR)
    assert found["stock"] == pytest.approx(11.13, abs=1) and found["slope"] == pytest.approx(
        1, 1e-2
    )
