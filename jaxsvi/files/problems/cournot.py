"""Problem files of the kind "cournot"."""

import os
from typing import Any

import numpy as np

from jaxsvi import models
from jaxsvi._core.checks import quoted
from jaxsvi.files.names import Names, fold
from jaxsvi.files.numerals import FINITE, POSITIVE, Rule
from jaxsvi.files.problems.entry import Entry
from jaxsvi.files.problems.group import Group
from jaxsvi.files.problems.uncertainty import quantity, scenarios
from jaxsvi.files.problems.values import MAX_VARIABLES, dense, grid_of, matrix
from jaxsvi.files.sources import split_sheet
from jaxsvi.models.answer import Labels
from jaxsvi.noise import Distribution, Empirical
from jaxsvi.problem import Problem

SECTIONS = ("firms", "markets")

_CAPACITY = Rule(lambda v: v >= 0, "zero or more (inf for no limit)")


def build(root: Entry) -> tuple[Problem, Labels]:
    """The game, and the names of its sales."""
    firms = Group(root["firms"], "firm", ("cost", "capacity"))
    markets = Group(root["markets"], "market", ("intercept", "slope"))
    root["markets"].check_limit("variables", MAX_VARIABLES, len(firms.names) * len(markets.names))
    capacity = _by_market(firms, "capacity", markets.names, _CAPACITY)
    capacity = firms.values("capacity", _CAPACITY) if capacity is None else capacity
    slope = markets.values("slope", POSITIVE)

    # The model adds its noise to fixed numbers. A file states the random quantity itself.
    fixed = {"cost": np.zeros(len(firms.names)), "demand": np.zeros(len(markets.names))}
    noise: Any = _joint(firms, markets)
    if noise is None:
        cost = _by_market(firms, "cost", markets.names, FINITE)
        cost = quantity(firms, "cost") if cost is None else cost
        given = {"cost": cost, "demand": quantity(markets, "intercept")}
        noise = {key: value for key, value in given.items() if isinstance(value, Distribution)}
        fixed |= {key: value for key, value in given.items() if key not in noise}
    with root.blamed():
        problem = models.cournot_market(
            fixed["cost"],
            fixed["demand"],
            slope,
            capacity,
            noise=noise or None,
            firm_names=firms.names.all,
            market_names=markets.names.all,
        )
    return problem, Labels("sales", (("firm", firms.names.all), ("market", markets.names.all)))


def _by_market(firms: Group, key: str, markets: Names, rule: Rule) -> np.ndarray | None:
    """A value given as `{ by_market = matrix }`, with a row for each firm."""
    entry = firms.entry.get(key)
    if entry is None or entry.get("by_market") is None:
        return None
    firms.own(key)
    table = entry.only("by_market")["by_market"]
    return dense(table, matrix(table, grid_of(table, rule), firms.names, markets))


def _joint(firms: Group, markets: Group) -> Empirical | None:
    """Costs and intercepts drawn together, if they come from one table of scenarios."""
    cost, intercept = firms.entry.get("cost"), markets.entry.get("intercept")
    if not (cost and intercept and cost.has_text("scenarios") and intercept.has_text("scenarios")):
        return None
    one, other = (split_sheet(entry["scenarios"].file()) for entry in (cost, intercept))
    if not os.path.samefile(one[0], other[0]) or fold(one[1] or "") != fold(other[1] or ""):
        return None
    if both := set(firms.names.all) & set(markets.names.all):
        cause = f"{quoted(min(both))} names a firm and a market, so one table cannot hold both"
        raise intercept.error(cause)
    names = Names(firms.names.all + markets.names.all, "firm or market")
    table = scenarios([cost, intercept], names)
    by_firm, by_market = np.hsplit(table.rows, [len(firms.names)])
    return Empirical({"cost": by_firm, "demand": by_market}, table.weights)
