"""The three problems of `jaxsvi compare`: their options, and what is written about each."""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsvi import files, models
from jaxsvi._core.checks import InputError
from jaxsvi.cli.options import non_negative_float, whole_number
from jaxsvi.reports.style import save_figure
from jaxsvi.reports.tables import Table
from jaxsvi.storage.output import write_csv

_READING = ("capacity_key", "default_capacity", "name_key", "directed", "encoding", "decimal")
# Each problem's own options, with their defaults.
OPTIONS: dict[str, dict[str, Any]] = {
    "cournot": {"size": 20, "markets": 10},
    "complementarity": {"size": 20, "shifted": False},
    "bandwidth": {"network": None, "routes": 3, "congestion": 0.0} | dict.fromkeys(_READING),
}
# The names of the model's own table and figure.
_MODEL_FILES = {
    "cournot": ("markets.csv", "network.png"),
    "complementarity": ("coordinates.csv", "coordinates.png"),
    "bandwidth": ("links.csv", "network.png"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the problem's name and the options that shape it."""
    parser.add_argument("problem", choices=list(OPTIONS), help="the experiment")
    add = parser.add_argument_group("the problem").add_argument
    count = whole_number(1, 5000)
    add("--size", type=count, help="cournot: firms; complementarity: variables (default 20)")
    add("--markets", type=count, help="cournot: markets (default 10)")
    add(
        "--shifted",
        action="store_true",
        default=None,
        help="complementarity: a solution with both zero and positive coordinates",
    )
    add(
        "--network",
        metavar="NAME_OR_FILE",
        help="bandwidth: an SNDlib name such as abilene, a GraphML file or an edge list "
        "(default: our 10-node network)",
    )
    add("--routes", type=whole_number(1, 100), help="bandwidth: routes per demand (default 3)")
    add("--congestion", type=non_negative_float, help="bandwidth: its weight (default 0)")
    add = parser.add_argument_group("reading --network from a file").add_argument
    add("--capacity-key", metavar="NAME", help="the column or attribute with the capacities")
    add("--default-capacity", type=non_negative_float, metavar="C", help="for links that have none")
    add("--name-key", metavar="NAME", help="the GraphML attribute that names the nodes")
    add("--directed", action=argparse.BooleanOptionalAction, help="whether links run one way")
    add("--encoding", help="the code page of a file that is not Unicode, such as cp1251")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")


def problem_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The chosen problem's options. One that belongs to another problem is an error."""
    own = OPTIONS[args.problem]
    for problem, options in OPTIONS.items():
        for name in options:
            if name not in own and getattr(args, name) is not None:
                raise InputError(
                    f"--{name.replace('_', '-')} is an option of {problem}, not of {args.problem}"
                )
    return {n: own[n] if getattr(args, n) is None else getattr(args, n) for n in own}


def read_network(settings: dict[str, Any]) -> Any:
    """The network in the file that `--network` names; or else a backbone's name, or None."""
    network = settings.get("network")
    # A folder of that name, such as an earlier `--out abilene`, must not hide the backbone.
    if network is not None and (os.path.isfile(network) or Path(network).suffix):
        return files.read_network(network, **{name: settings[name] for name in _READING})
    if given := [name for name in _READING if settings.get(name) is not None]:
        raise InputError(f"--{given[0].replace('_', '-')} needs a file as --network")
    return network


def build(name: str, key: jax.Array, settings: dict[str, Any], network: Any) -> Any:
    """The problem, from `problem_settings` and `read_network`."""
    if name == "cournot":
        return models.cournot(key, settings["size"], settings["markets"])
    if name == "complementarity":
        return models.complementarity(key, settings["size"], shifted=settings["shifted"])
    return models.bandwidth(network, routes=settings["routes"], congestion=settings["congestion"])


def answer_files(name: str) -> tuple[str, ...]:
    """What `write_answer` writes."""
    return *_MODEL_FILES[name], "allocation.csv"


def write_answer(folder: Path, name: str, problem: Any, x: np.ndarray) -> Table:
    """Write the answer `x` by name and the model's own table and figure; return that table."""
    table, (table_file, figure_file) = problem.table(x), _MODEL_FILES[name]
    write_csv(folder / table_file, table.header, table.rows)
    save_figure(problem.plot(x), folder / figure_file)
    header, names = _names(name, problem)
    exact = [None] * x.size if problem.solution is None else np.ravel(np.asarray(problem.solution))
    rows = ((*n, *values) for n, *values in zip(names, x.ravel(), exact, strict=True))
    write_csv(folder / "allocation.csv", [*header, "exact"], rows)
    return table


def _names(name: str, problem: Any) -> tuple[list[str], Iterator[tuple[Any, ...]]]:
    if name == "cournot":
        pairs = ((firm, market) for firm in problem.firm_names for market in problem.market_names)
        return ["firm", "market", "sales"], pairs
    if name == "complementarity":
        return ["coordinate", "x"], ((i,) for i in range(len(problem.start)))
    nodes, routes = problem.node_names, zip(problem.routes, problem.route_names, strict=True)
    ends = ((nodes[route[0]], nodes[route[-1]], label) for route, label in routes)
    return ["source", "target", "route", "flow"], ends
