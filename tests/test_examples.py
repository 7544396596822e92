"""The worked examples of the manual run, and reach answers that are found independently."""

import re
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import pytest

PAGE = Path(__file__).parents[1] / "docs" / "examples.md"
CAPACITIES, COSTS, NETWORK = re.findall(
    r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL
)


def run(code):
    names = {}
    with jax.numpy_dtype_promotion("standard"):  # which optax's Adam needs
        exec(compile(code, PAGE.name, "exec"), names)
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
