"""Find the traffic equilibrium of a road network in TNTP files or GMNS tables.

Writes flows.csv (from,to,flow,cost, in the network file's order), gap.csv and gap.png (the
relative gap by round), map.png where there are coordinates, result.npz and run.json.
"""

import argparse
import math
import sys
from pathlib import Path
from typing import Any

from jaxsvi.cli import options
from jaxsvi.files import read_tntp
from jaxsvi.models import traffic
from jaxsvi.noise import LogNormal
from jaxsvi.reports.style import save_figure
from jaxsvi.storage.output import write_csv, write_run
from jaxsvi.storage.store import RESULT_FILE

_FILES = ("flows.csv", "gap.csv", "gap.png", RESULT_FILE)
_SETTINGS = (
    *("net", "trips", "nodes", "gap", "toll_factor", "distance_factor"),
    *("capacity_cv", "demand_cv", "max_rounds", "decimal"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("net", metavar="NET", help="the links: TNTP, or a table such as GMNS's link.csv")
    add(
        "trips",
        metavar="TRIPS",
        help="the demand: TNTP, a list of origins and destinations, or a matrix",
    )
    add("--nodes", metavar="FILE", help="coordinates (default: the node file beside NET)")
    add("--gap", type=options.positive_float, default=1e-6, help="relative gap (default 1e-6)")
    for flag, name, meaning in [
        ("--toll-factor", "F", "units of time for each unit of toll"),
        ("--distance-factor", "F", "units of time for each unit of length"),
        ("--capacity-cv", "CV", "make capacities log-normal, with this std/mean"),
        ("--demand-cv", "CV", "make the level of all demand log-normal, with this std/mean"),
    ]:
        kind = options.non_negative_float
        add(flag, type=kind, default=0.0, metavar=name, help=f"{meaning} (default 0)")
    add("--max-rounds", type=options.positive_int, default=200, metavar="N", help="(default 200)")
    add("--decimal", choices=[",", "."], metavar="MARK", help=", or . where 1,234 is ambiguous")
    options.add_output(parser)
    options.add_pdf(parser)


def run(args: argparse.Namespace) -> int:
    """Solve, write the folder and print a summary. Returns 1 if the gap was not reached."""
    network = read_tntp(
        args.net,
        args.trips,
        args.nodes,
        toll_factor=args.toll_factor,
        distance_factor=args.distance_factor,
        decimal=args.decimal,
    )
    drawn = () if network.coordinates is None else ("map.png",)
    with options.open_output(args, *_FILES, *drawn) as folder:
        result = traffic.assign(
            network,
            gap=args.gap,
            noise=_noise(capacity=args.capacity_cv, demand=args.demand_cv),
            max_rounds=args.max_rounds,
            progress=sys.stderr.isatty(),
        )
        _write(folder, result)
        write_run(
            folder,
            "traffic",
            {name: getattr(args, name) for name in _SETTINGS},
            status=str(result.status),
            converged=result.converged,
            gap=result.gap,
            objective=result.objective,
            total_time=result.total_time,
        )
    print(network, result.table(busiest=10), f"Results are in {args.out}", sep="\n\n")
    return 0 if result.converged else 1


def _noise(**variation: float) -> dict[str, Any] | None:
    """Log-normal factors with a mean of 1 and the given coefficients of variation."""
    spreads = {key: math.log1p(min(cv * cv, 1e300)) for key, cv in variation.items() if cv}
    return {key: LogNormal(-s / 2, math.sqrt(s)) for key, s in spreads.items()} or None


def _write(folder: Path, result: traffic.Assignment) -> None:
    network = result.network
    links = zip(network.tail, network.head, result.flow, result.cost, strict=True)
    write_csv(folder / "flows.csv", ["from", "to", "flow", "cost"], links)
    history = result.step_history, result.gap_history
    rounds = zip(range(len(result.gap_history)), *history, strict=True)
    write_csv(folder / "gap.csv", ["round", "steps", "gap"], rounds)
    save_figure(result.plot("gap"), folder / "gap.png")
    if network.coordinates is not None:
        save_figure(result.plot("map"), folder / "map.png")
    result.save(folder / RESULT_FILE)
