"""Problem files of the kind "bandwidth"."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsvi import models
from jaxsvi._core.checks import InputError, quoted
from jaxsvi.files.names import Blame, Names
from jaxsvi.files.network import SOURCE, TARGET, read_network
from jaxsvi.files.numerals import NON_NEGATIVE, Rule
from jaxsvi.files.problems.entry import Entry
from jaxsvi.files.problems.group import Group
from jaxsvi.files.problems.uncertainty import quantity
from jaxsvi.files.problems.values import item_blame
from jaxsvi.files.rows import MAX_CELLS
from jaxsvi.models.answer import Labels
from jaxsvi.models.bandwidth_routes import DemandError
from jaxsvi.noise import Distribution
from jaxsvi.problem import Problem

SECTIONS = ("network", "demands")

_ROUTES = Rule(lambda v: 1 <= v <= 1000 and v % 1 == 0, "a whole number from 1 to 1,000")
_READING: dict[str, Callable[[Entry], Any]] = {
    "directed": Entry.flag,
    "capacity_key": Entry.text,
    "name_key": Entry.text,
    "default_capacity": functools.partial(Entry.number, rule=NON_NEGATIVE),
}


def build(root: Entry) -> tuple[Problem, Labels]:
    """The allocation problem, and the names of its routes."""
    section = root["network"].only("file", "routes", "congestion", *_READING)
    routes, congestion = section.get("routes"), section.get("congestion")
    options: dict[str, Any] = {"routes": int(routes.number(_ROUTES))} if routes else {}
    options |= {"congestion": congestion.number(NON_NEGATIVE)} if congestion else {}
    reading = {key: read(section[key]) for key, read in _READING.items() if section.get(key)}
    graph = read_network(section["file"].file(), **reading, **vars(root.document.dialect))

    group = Group(demands := root["demands"], "demand", ["weight"], [SOURCE, TARGET])
    pairs, blame = _pairs(group, Names(graph, "node"))
    if group.given is None:
        group.given = Names.checked((f"{s} > {t}" for s, t in pairs), "demand", blame)
    elif len(group.given) != len(pairs):
        raise demands["names"].error(f"there are {len(group.given)} names for {len(pairs)} pairs")
    weights = quantity(group, "weight", NON_NEGATIVE)
    random = isinstance(weights, Distribution)
    means = np.asarray(weights.mean if random else weights)
    demands.check_limit("numbers", MAX_CELLS, graph.number_of_edges(), len(pairs))

    options["demands"] = dict(zip(pairs, means.tolist(), strict=True))
    try:
        problem = models.bandwidth(graph, weights=weights if random else None, **options)
    except DemandError as error:
        raise blame(error.demand, str(error)) from None
    except InputError as error:
        raise demands.error(f"{demands.name}: {error}") from None
    if not random:
        exact = {"mean": problem.mean, "solution": problem.solution}
        problem = problem.replace(operator=problem.mean, noise=None, affine_in_noise=False, **exact)
    owners = tuple(group.names.all[demand] for demand in problem.route_demand)
    return problem, Labels("flow", (("route", problem.route_names),), (("demand", owners),))


def _pairs(group: Group, nodes: Names) -> tuple[list[tuple[str, str]], Blame]:
    """Each demand's source and target, spelt as the network spells them."""
    blame: Blame
    if sheet := group.sheet:
        if listed := group.entry.get("pairs"):
            raise listed.error("demands has both pairs and a file; keep one")
        written, blame = list(zip(*group.ends, strict=True)), sheet.error
    else:
        written, blame = [], item_blame(listed := group.entry["pairs"])
        for item in listed.items():
            if not isinstance(item.value, list) or len(item.value) != 2:
                raise item.wrong('a list of pairs such as ["A", "B"]')
            written.append((item.child(0).text(), item.child(1).text()))

    def node(i: int, text: str) -> str:
        if (at := nodes.find(text)) is None:
            raise blame(i, nodes.unknown(text))
        return nodes.all[at]

    pairs: dict[tuple[str, str], None] = {}
    for i, (source, target) in enumerate(written):
        if (pair := (node(i, source), node(i, target))) in pairs:
            raise blame(i, f"the demand from {quoted(source)} to {quoted(target)} appears twice")
        pairs[pair] = None
    return list(pairs), blame
