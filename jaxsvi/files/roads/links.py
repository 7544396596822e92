"""The links of a road network, from a TNTP `_net` file, a GMNS `link` table or the like."""

import re
from collections.abc import Mapping

import numpy as np

from jaxsvi.files.roads.columns import Columns
from jaxsvi.files.roads.tntp import MAX_LINKS, Document
from jaxsvi.files.sheet import Sheet
from jaxsvi.files.text import warn_about
from jaxsvi.models.traffic.gaps import unneeded

_TIME = "free-flow time"
_COLUMNS = Columns(
    "links",
    {
        "init node": "init_node from_node_id tail tail_node from from_node a_node source",
        "term node": "term_node to_node_id head head_node to to_node b_node target",
        "capacity": "total_capacity link_capacity vdf_cap vdf_cap1 capacity",
        "length": "length distance",
        _TIME: "free_flow_time fftt ftime fft vdf_fftt vdf_fftt1 travel_time",
        "b": "vdf_alpha vdf_alpha1 bpr_alpha alpha b",
        "power": "vdf_beta vdf_beta1 bpr_beta beta power",
        "speed": "free_speed free_flow_speed speed speed_limit",
        "toll": "toll",
        "type": "link_type type",
    },
    needed=7,
    required=3,
    more={"id": "link_id id", "lanes": "lanes", "directed": "directed", "uses": "allowed_uses"},
)
_NUMBERS = (*_COLUMNS.order[:-1], "lanes")
_USUAL = {"b": 0.15, "power": 4.0}  # the Bureau of Public Roads' own
_NO_CARS = re.compile(r"((walk|ped\w*|bike|bicycle|rail\w*|bus|transit|w|b|p)([,;| ]+|$))+")

CLOSED = {_TIME: np.inf, "capacity": 1, "b": 0, "power": 0, "length": 0}
"""The numbers of a closed link. Each must be there for a link that is open."""

Links = dict[str, np.ndarray]


def read_links(document: Document, factors: Mapping[str, float]) -> Links:
    """Each link's "line", its nodes, its "toll" and the numbers of `CLOSED`, with NaN for a gap.

    `factors` weigh the "toll" and the "length". A two-way link's way back comes at the end.
    """
    sheet, places = _table(document, factors)
    by_speed, named = _TIME not in places, {c: sheet.label(at) for c, at in places.items()}
    is_gmns = sheet.find_optional("from_node_id", slips=False) is not None
    # Unused columns are read too: they show the decimal mark, and damage.
    used = {"length": by_speed or factors["length"], "speed": by_speed}
    found = _COLUMNS.numbers(sheet, places, _NUMBERS, 2, [name for name in used if used[name]])
    found["line"], zeros = np.asarray(sheet.lines), np.zeros(len(sheet))
    if by_speed:
        found[_TIME] = found["length"] / np.where(found["speed"] > 0, found["speed"], np.nan)
    for name in _USUAL.keys() - places.keys():
        found[name] = zeros + _USUAL[name]
        if not is_gmns:
            sheet.warn(None, f"no column is named {name!r}, so it is {_USUAL[name]:g}")
    found["toll"] = zeros + (factors["toll"] and np.nan_to_num(found["toll"]))
    found["length"] = zeros + (factors["length"] and found["length"])
    if is_gmns:
        _follow_gmns(sheet, places, found, is_per_lane="'capacity" in named["capacity"].lower())
    document.check_count("NODES", np.c_[found["init node"], found["term node"]], sheet.lines)
    one_way = sheet.flags(places["directed"]) if "directed" in places else zeros + 1
    sheet.account(spare=range(sheet.width) if document.tags else places.values())
    back = found | {"init node": found["term node"], "term node": found["init node"]}
    return {name: np.r_[found[name], back[name][np.logical_not(one_way)]] for name in found}


def _table(document: Document, factors: Mapping[str, float]) -> tuple[Sheet, dict[str, int]]:
    if "TOTAL OD FLOW" in document.tags and "NUMBER OF LINKS" not in document.tags:
        line = document.tags["TOTAL OD FLOW"][0]
        raise document.error(line, "this is a trips file; give the network file first")
    sheet, places = _COLUMNS.read(document, MAX_LINKS)
    if (stated := document.counts.get("NUMBER OF LINKS", len(sheet))) != len(sheet):
        tag = f"<NUMBER OF LINKS> on line {document.tags['NUMBER OF LINKS'][0]} is {stated:,}"
        fault = "the file is cut short, or " * (stated > len(sheet)) + "that line is out of date"
        raise sheet.error(min(stated, len(sheet) - 1), f"{len(sheet):,} links, but {tag}: {fault}")
    if _TIME not in places and not {"length", "speed"} <= places.keys():
        raise sheet.error(None, f"the header has no column for the {_TIME}, or length and speed")
    for name, tag in [("toll", "TOLL FACTOR"), ("length", "DISTANCE FACTOR")]:
        if factors[name] and name not in places:
            raise sheet.error(0, f"the {tag.lower()} is not 0, but there is no {name} column")
        line, text = document.tags.get(tag, (0, ""))
        if not factors[name] and text.strip("0.,"):
            warn_about(sheet.path, line, f"<{tag}> is not applied; give it as the {tag.lower()}")
    return sheet, places


def _follow_gmns(sheet: Sheet, places: dict[str, int], found: Links, is_per_lane: bool) -> None:
    """Its `capacity` is that of one lane, and its links are not all for cars."""
    found["capacity"] *= found.get("lanes", 1) if is_per_lane else 1
    uses = sheet.cells(places["uses"]) if "uses" in places else [""] * len(sheet)
    no_cars = np.array([bool(_NO_CARS.fullmatch(use.lower())) for use in uses])
    closed = no_cars | (found.get("lanes", 1) == 0)
    for name, value in CLOSED.items():
        found[name][closed] = value
    sheet.skipped += [f"{closed.sum():,} links that are closed to cars"] * bool(closed.any())


def close_gaps(document: Document, links: Links, trips: np.ndarray) -> None:
    """A link that lacks a number, or has no capacity, is closed if no trip could use it."""
    time, gaps = links[_TIME], np.isnan(np.array([links[name] for name in CLOSED]))
    is_congested = (time > 0) & (time < np.inf) & (links["b"] > 0) & (links["power"] > 0)
    if (spare := gaps.any(axis=0) | (links["capacity"] == 0) & is_congested).any():
        spare &= unneeded(links["init node"], links["term node"], time, trips)
    for row, lacking in np.argwhere((gaps & ~spare).T):
        raise document.error(links["line"][row], f"{list(CLOSED)[lacking]} is missing")
    for name, value in CLOSED.items():
        links[name][spare] = value
    if spare.any():
        cause = "this link lacks a cost, and is closed since no trip needs it"
        warn_about(document.path, links["line"][spare.argmax()], f"{cause}; {spare.sum():,} in all")
