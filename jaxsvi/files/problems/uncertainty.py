"""A quantity that is random: a declared distribution, or a table of scenarios."""

from typing import Any

import numpy as np

from jaxsvi import noise
from jaxsvi._core.checks import quoted
from jaxsvi.files.names import Names
from jaxsvi.files.numerals import FINITE, NON_NEGATIVE, POSITIVE, Rule
from jaxsvi.files.problems.entry import Entry
from jaxsvi.files.problems.group import Group
from jaxsvi.files.problems.values import dense, grid_of, matrix
from jaxsvi.files.scenarios import Scenarios, read_named

MAX_CORRELATED = 5_000

# The usual keys, then the other way to state the distribution.
_KEYS = {
    "uniform": (("low", "high"), ("mean", "spread")),
    "normal": (("mean", "std"), ("mean", "covariance")),
    "lognormal": (("mean", "std"), ("mean", "std")),
}


def quantity(group: Group, key: str, rule: Rule = FINITE) -> Any:
    """A group's numbers under `key`: an array if they are fixed, and otherwise a distribution."""
    entry = group.entry.get(key)
    if entry and entry.has_text("distribution"):
        return _declared(entry, group, key, rule)
    if entry and entry.has_text("scenarios"):
        return scenarios([entry], group.names, rule).noise
    return group.values(key, rule)


def scenarios(entries: list[Entry], names: Names, rule: Rule = FINITE) -> Scenarios:
    """The table that these values all refer to."""
    lists = [entry.only("scenarios", "ignore").get("ignore") for entry in entries]
    ignore = [item.text() for listed in lists if listed for item in listed.items()]
    return read_named(entries[0]["scenarios"].table(), names, ignore, rule)


def _declared(entry: Entry, group: Group, key: str, rule: Rule) -> noise.Distribution:
    kind = entry["distribution"].choice(_KEYS)
    usual, other = _KEYS[kind]
    entry.only("distribution", *usual, *other)
    keys = other if entry.get(other[1]) else usual
    for extra in (*usual, *other):
        if extra not in keys and entry.get(extra):
            cause = f"give either {' and '.join(usual)}, or {' and '.join(other)}"
            raise entry[extra].error(f"{entry.name}: {cause}")

    if "low" in keys:
        low, high = group.read(entry["low"], rule), group.read(entry["high"], rule)
        if (low > high).any():
            name = quoted(group.names.all[(low > high).argmax()])
            raise entry["high"].error(f"{entry.name}: high is below low for {name}")
        return noise.Uniform(low, high)
    rule = POSITIVE if kind == "lognormal" else rule
    mean = None if entry.get("mean") else group.column(key, rule)
    mean = group.read(entry["mean"], rule) if mean is None else mean
    if "covariance" in keys:
        return _correlated(entry["covariance"], mean, group.names)
    if kind == "uniform":
        fraction = Rule(lambda v: (v >= 0) & (v <= 1), "a fraction from 0 to 1")
        half = np.abs(mean) * group.read(entry["spread"], fraction)
        return noise.Uniform(mean - half, mean + half)
    std = group.read(entry["std"], NON_NEGATIVE)
    if kind == "normal":
        return noise.Normal(mean, std)
    variance = 2 * np.log(np.hypot(1, std / mean))
    with entry.blamed():
        return noise.LogNormal(np.log(mean) - variance / 2, np.sqrt(variance))


def _correlated(entry: Entry, mean: np.ndarray, names: Names) -> noise.Distribution:
    entry.check_limit("correlated quantities", MAX_CORRELATED, len(names))
    covariance = dense(entry, matrix(entry, grid_of(entry), names, names))
    with entry.blamed():
        return noise.MultivariateNormal(mean, covariance)
