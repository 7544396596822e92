"""The paper's claims on time. Run it on a quiet machine."""

import os
import platform
from argparse import Namespace

import jax

from benchmarks.jobs.paper import claims
from benchmarks.jobs.paper.study import TITLES, Study, table
from jaxsvi.reports.style import axes


def times(options: Namespace) -> dict[str, str]:
    """The time table, its figure and the verdicts on time."""
    study = Study(options)
    study.problems["every"] = study.problems["cournot"].replace(sampling="every")
    few = min(study.scale.paths, 2)  # one on each core of a small machine
    plan = {
        "plain": (TITLES["plain"], few),
        "cournot": ("Cournot, means exact in law", study.scale.paths),
        "every": ("Cournot, every sample drawn", few),
    }
    panels = axes(nrows=len(plan), figsize=(7.6, 6.6))
    columns, verdicts = {}, []
    for (name, (title, paths)), panel in zip(plan.items(), panels, strict=True):
        result = study.run(name, paths=paths, timing=True)
        heading = f"{title}, {paths} paths"
        result.plot("time", ax=panel).set_title(heading, fontsize=10)
        reach = claims.costs(result, "seconds")
        whole = {
            method: claims.Cost(float(trace.seconds), 0)
            for method, trace in zip(claims.NAMES, result.values(), strict=True)
        }
        columns[heading] = [f"{whole[method]} / {reach[method]}" for method in claims.NAMES]
        winner = "Long and He" if name == "plain" else "Algorithm 1"
        tests = (claims.extreme(winner, min, found) for found in (whole, reach))
        verdicts.append([f"{winner} takes the least time", title, *tests])
    study.draw("time", panels)
    machine = f"{platform.machine()}, {os.cpu_count()} cores, jax {jax.__version__}"
    parts = [
        f"Seconds for all steps / to the tolerance, without compilation ({machine}).",
        table(["method", *columns], zip(claims.NAMES, *columns.values(), strict=True)),
        table(["claim", "problem", "for all steps", "to the tolerance"], verdicts),
        "![Seconds for each method](figures/paper_time.png)",
    ]
    return {"time": "\n\n".join(parts)}


PARTS = (times,)
