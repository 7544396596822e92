"""The paper's claims, each as a test on the measured runs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsvi import models
from jaxsvi.reports.summary import over_paths, steps_to

TOLERANCE = 1e-2
CLOSE = 1.25  # "about as fast" and "follows closely" mean within this factor
NAMES = ("Algorithm 1", "Wang", "Liu and Qin", "Li", "Long and He")  # as in `paper_methods`

Verdict = tuple[bool | None, str]  # None is "unclear"


class Cost(NamedTuple):
    """What a method spent to reach the tolerance: inf if it never did. Errors break such ties."""

    spent: float
    error: float

    def __str__(self) -> str:
        if self.spent == math.inf:
            return "not reached"
        return f"{self.spent:.0f}" if self.spent >= 10 else f"{self.spent:.2g}"


def costs(result: Any, unit: str, tolerance: float = TOLERANCE) -> dict[str, Cost]:
    """Each method's "steps", "calls" or "seconds" until its error stays within the tolerance."""
    found = {}
    for name, trace in zip(NAMES, result.values(), strict=True):
        steps, error = steps_to(trace, "error", tolerance), over_paths(trace, "error")[-1]
        if steps is None or unit == "steps":
            spent = steps or math.inf
        elif unit == "calls":
            spent = over_paths(trace, "calls")[steps - 1]
        else:
            work = over_paths(trace, "calls" if "in law" in result.sampling else "evaluations")
            spent = float(trace.seconds) * work[steps - 1] / work[-1]
        found[name] = Cost(spent, np.nan_to_num(error, nan=math.inf))
    return found


def extreme(name: str, pick: Callable[..., str], found: dict[str, Cost]) -> Verdict:
    """Whether `name` is the fastest (`pick` is min) or the slowest (max)."""
    other = pick((n for n in found if n != name), key=found.get)
    ours, theirs = found[name], found[other]
    if ours.spent == theirs.spent == math.inf:
        return pick(ours, theirs) == ours, f"ends at {ours.error:.1e}; {other} {theirs.error:.1e}"
    return pick(ours.spent, theirs.spent) == ours.spent, f"{ours}; {other} {theirs}"


def ahead_of(rival: str, found: dict[str, Cost]) -> Verdict:
    """Whether Algorithm 1 spends less than `rival`."""
    ours, theirs = found[NAMES[0]], found[rival]
    return ours.spent < theirs.spent, f"{ours} against {theirs}"


def close_to(rival: str, found: dict[str, Cost]) -> Verdict:
    """Whether Algorithm 1 and `rival` spend about the same."""
    ours, theirs = found[NAMES[0]], found[rival]
    return 1 / CLOSE <= ours.spent / theirs.spent <= CLOSE, f"{ours} against {theirs}"


def all_converge(result: Any) -> Verdict:
    """Whether every path ends within the tolerance, or halves its error in the second half."""
    errors = np.concatenate([trace.error for trace in result.values()])
    middle, last = errors[:, errors.shape[1] // 2], errors[:, -1]
    return ((last <= TOLERANCE) | (last <= middle / 2)).all(), f"worst path {last.max():.1e}"


COMPLEMENTARITY = {
    "All five converge": all_converge,
    "Long and He is fastest, in steps": lambda r: extreme("Long and He", min, costs(r, "steps")),
    "Long and He is fastest, in calls": lambda r: extreme("Long and He", min, costs(r, "calls")),
    "Algorithm 1 needs fewer steps than Wang": lambda r: ahead_of("Wang", costs(r, "steps")),
    "Algorithm 1 needs fewer steps than Liu and Qin": lambda r: ahead_of(
        "Liu and Qin", costs(r, "steps")
    ),
    "Algorithm 1 is about as fast as Li, in steps": lambda r: close_to("Li", costs(r, "steps")),
    "Algorithm 1 is about as fast as Li, in calls": lambda r: close_to("Li", costs(r, "calls")),
}
COURNOT = {
    "Algorithm 1 is fastest, in steps": lambda r: extreme("Algorithm 1", min, costs(r, "steps")),
    "Algorithm 1 is fastest, in calls": lambda r: extreme("Algorithm 1", min, costs(r, "calls")),
    "Li is close to Algorithm 1, in steps": lambda r: close_to("Li", costs(r, "steps")),
    "Wang is slowest, in steps": lambda r: extreme("Wang", max, costs(r, "steps")),
}


def lipschitz(problem: Any) -> float:
    """A Lipschitz constant of the operator that holds for every draw."""
    if isinstance(problem, models.Cournot):
        return float(problem.slope.max()) * (len(problem.firm_names) + 1)
    if isinstance(problem, models.Bandwidth):
        return 1.5 * float(problem.weights.max())
    return float(np.linalg.norm(problem.matrix, 2)) + 3


def step_bound(trace: Any, problem: Any, first: float, mu: float) -> Verdict:
    """Whether α never rises and stays at or above min(α₀, μ/L)."""
    sizes, bound = np.asarray(trace.step_size, float), min(first, mu / lipschitz(problem))
    holds = (np.diff(sizes) <= 0).all() and sizes.min() >= bound * (1 - 1e-5)
    return holds, f"least {sizes.min():.4f}, bound {bound:.4f}"


def every_path_converges(trace: Any) -> Verdict:
    """Whether the worst path ends within the tolerance."""
    worst = float(np.max(trace.error[:, -1]))
    return worst <= TOLERANCE, f"worst {worst:.1e}"


def sublinear_rate(trace: Any) -> Verdict:
    """Whether the best squared residual falls at least as 1/m over the last nine tenths."""
    best = np.minimum.accumulate(np.asarray(trace.residual, float) ** 2, axis=1).mean(axis=0)
    m = np.arange(len(best) // 10, len(best))
    power = np.polyfit(np.log(m + 1), np.log(best[m]), 1)[0]
    return power <= -1, f"power {power:.1f}"


def linear_rate(trace: Any, floor: float) -> Verdict:
    """Whether ln(error) is a falling line in k down to the noise: the floor of one batch."""
    error, samples = over_paths(trace, "error"), over_paths(trace, "samples")
    above = error / (floor * np.sqrt(samples[-1] / np.diff(samples, prepend=0)))
    if not above.min() <= 1:
        return False, f"ends at {above[-1]:.1f}× the noise"
    k = np.arange(max(int(np.argmax(above <= 1)), 3))
    slope, fit = np.polyfit(k, np.log(error[k]), 1)[0], np.corrcoef(k, np.log(error[k]))[0, 1] ** 2
    # The theorem is an upper bound, so a bent line that reaches the noise does not contradict it.
    return (slope < 0 and fit >= 0.95) or None, f"×{np.exp(slope):.3f} a step, R² {fit:.2f}"
