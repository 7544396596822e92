"""Primal-dual steps along the central path of a linear complementarity problem on a box.

The problem is to find d between its bounds with h + Md = z₁ − z₂, where z₁ ≥ 0 is zero unless d is
on its lower bound, and z₂ likewise for the upper. On the path, each slack s times its z is μ. The
slacks are unknowns of their own, so that they keep their digits however small they get.

Source: Mehrotra, "On the implementation of a primal-dual interior point method" (1992), unchecked.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsvi._linear.backend import Backend

MOST_STEPS = 100  # the public test problems that are solved need up to about 60
FAR_START = 100  # the first slacks and multipliers over the residual; nearer starts jam
_TO_BOUNDARY = 0.99  # the share of the way to the nearest zero slack or multiplier that a step goes

_ROUNDINGS = 16  # of its own unit, within which a slack is none
_UNSEEN = 1e-2  # of a rounding
_GOLDEN = 0.618033988749895  # whose multiples spread most evenly between 0 and 1


class Complementarity(NamedTuple):
    """The problem, in units in which its entries are about 1. Pairs are by (bound, coordinate)."""

    matrix: Any  # M, but for `proximal`. The members of a batch may then share it
    value: Any  # h
    room: Any  # the pair of distances from d = 0 to the bounds; inf where there is none
    terms: Any  # the size of the terms of h
    eps: float  # that of the numbers that were given
    proximal: Any = 0.0  # on the diagonal of M

    @property
    def signs(self) -> np.ndarray:
        return np.array([[1], [-1]], self.value.dtype)

    @property
    def fixed(self) -> Any:
        return self.room[0] + self.room[1] <= 0

    @property
    def bounded(self) -> Any:
        return (self.room < np.inf) & ~self.fixed[None]

    def value_at(self, d: Any) -> Any:
        """h + Md."""
        return self.value + self.matrix @ d + self.proximal * d

    def terms_of(self, d: Any) -> Any:
        """The size of the terms of Md."""
        return abs(self.matrix) @ abs(d) + self.proximal * abs(d)

    def residual(self, xp: Any, d: Any) -> Any:
        """The natural residual."""
        return xp.clip(self.value_at(d), d - self.room[1], d + self.room[0])

    def reached_by(self, d: Any) -> Any:
        """The pair of masks of the bounds that d is on or beyond."""
        return self.signs * d[None] + self.room <= 0

    def opening(self, xp: Any) -> Any:
        """Its largest entry at d = 0."""
        return abs(xp.clip(self.value, -self.room[1], self.room[0])).max()

    @property
    def ridge(self) -> np.ndarray:
        """Added to the diagonal, so that equations may repeat. Refinement removes its effect.

        Its entries differ, since an even one leaves the matrix of some games singular.
        """
        uneven = 1 + np.arange(len(self.value)) * _GOLDEN % 1
        return (uneven * np.finfo(self.value.dtype).eps ** 0.75).astype(self.value.dtype)


class PathPoint(NamedTuple):
    """An iterate. Where there is no bound, the slack is 1 and the multiplier 0."""

    d: Any
    slacks: Any
    multipliers: Any
    active: Any  # the pair of masks of the bounds that seem to hold at the solution
    reach: Any  # the share of a step straight to the solution that would have stayed inside


def first_point(backend: Backend, problem: Complementarity, products: Any) -> PathPoint:
    """The iterate at d = 0 with s·z = `products`, and s − z as if that were the solution."""
    xp, bounded = backend.xp, problem.bounded
    difference = xp.where(bounded, problem.room, 0) - problem.signs * problem.value[None]
    larger = (abs(difference) + xp.hypot(difference, 2 * xp.sqrt(products))) / 2
    slacks = xp.where(bounded, xp.where(difference > 0, larger, products / larger), 1)
    zero = xp.zeros_like(problem.value)
    return PathPoint(
        zero, slacks, xp.where(bounded, products / slacks, 0), bounded & False, zero[0]
    )


def mean_product(backend: Backend, problem: Complementarity, slacks: Any, multipliers: Any) -> Any:
    """μ."""
    count = backend.xp.maximum(problem.bounded.sum(dtype=slacks.dtype), 1)
    return (slacks * multipliers).sum() / count


def follow(
    backend: Backend, problem: Complementarity, now: PathPoint, end: Any = None
) -> PathPoint:
    """One predictor-corrector step, towards products of zero or else towards those in `end`."""
    xp, bounded, signs = backend.xp, problem.bounded, problem.signs
    d, s, z = now[:3]
    imbalance = problem.value_at(d) - (signs * z).sum(0)
    misfit = xp.where(bounded, problem.room + signs * d[None] - s, 0)
    system = backend.shifted(problem.matrix, (z / s).sum(0) + problem.proximal + problem.ridge)
    solve = backend.factor(system, problem.fixed)

    def direction(products: Any, share: Any) -> tuple[Any, Any, Any, Any]:
        """Newton's step to these products that removes a share of the other errors; its room."""
        wanted = xp.where(bounded, products - s * z, 0)
        dd = solve((signs * (wanted - share * z * misfit) / s).sum(0) - share * imbalance)
        ds = xp.where(bounded, signs * dd[None] + share * misfit, 0)
        dz = (wanted - z * ds) / s
        steepest = xp.where(bounded, xp.maximum(-ds / s, -dz / z), 0).max()
        return dd, ds, dz, 1 / xp.maximum(steepest, _TO_BOUNDARY)

    _, ds, dz, room = direction(0 if end is None else end, 1)
    reach, mu = xp.minimum(room, 1), mean_product(backend, problem, s, z)
    # Tapia's indicator: a bound holds if its slack is falling faster than its multiplier.
    active = bounded & (ds / s < dz / z)
    if end is None:
        predicted = mean_product(backend, problem, s + reach * ds, z + reach * dz)
        centring = xp.where(mu > 0, xp.minimum(predicted / mu, 1), 0) ** 3
        target = centring * mu - reach * ds * dz
    else:  # the second-order term alone keeps such steps central, once they can go all the way
        centring = (1 - reach) ** 2
        target = end + centring * xp.maximum(mu - end, 0)
        # That term could cancel the way to the target, and the steps would then rest short of it.
        most = abs(target - s * z) / 2
        target = target - xp.clip(reach * ds * dz, -most, most)
    dd, ds, dz, room = direction(target, 1 - centring)
    length = xp.minimum(_TO_BOUNDARY * room, 1)
    return PathPoint(d + length * dd, s + length * ds, z + length * dz, active, reach)


def on_path(backend: Backend, problem: Complementarity, products: Any) -> tuple[Any, Any, Any]:
    """The d at which each slack times its multiplier is `products`; its slacks; whether it is."""
    xp, bounded, is_exact = backend.xp, problem.bounded, products == 0
    products = xp.where(is_exact, problem.eps**2, products)  # so that one of each pair is rounding

    def advance(carry: tuple) -> tuple:
        path = follow(backend, problem, carry[0], products)
        return path, carry[1] + 1, _distance(backend, problem, path, products)

    # From the path's point for a slightly other problem, the start is nearly that point.
    barrier = (problem.signs * xp.where(bounded, products / problem.room, 0)).sum(0)
    off_path = xp.where(problem.fixed, 0, abs(problem.value - barrier)).max()
    opening = xp.fmin(problem.opening(xp), off_path)
    start = first_point(backend, problem, xp.maximum((FAR_START * opening) ** 2, products))
    path, _, left = backend.rare_loop(
        lambda carry: (carry[1] < MOST_STEPS) & (carry[2] > problem.eps**0.75),
        advance,
        (start, 0, opening + np.inf),
    )
    slacks = xp.where(is_exact & (path.slacks < path.multipliers), 0, path.slacks)
    return path.d, xp.where(bounded, slacks, np.inf), left <= problem.eps**0.2


def vanishing_slacks(backend: Backend, problem: Complementarity, variables: int) -> Any:
    """For the conditions of a set with no operator, the pair of masks of the slacks that it forces.

    The path ends in the middle of the set, where only those are 0. A row's slack is the multiplier
    of its price's bound, and the prices follow the `variables`.
    """
    xp, is_variable = backend.xp, (np.arange(len(problem.value)) < variables)[None]

    def is_forced(path: PathPoint) -> Any:
        slacks = xp.where(is_variable, path.slacks, path.multipliers)
        return problem.bounded & (slacks <= _ROUNDINGS * problem.eps)

    def advance(carry: tuple) -> tuple:
        path = follow(backend, problem, carry[0])
        is_falling = problem.bounded & (path.active == is_variable) & ~is_forced(path)
        return path, carry[1] + 1, is_falling.any() | (path.reach < 1 / 2)

    start = first_point(backend, problem, (FAR_START * xp.maximum(problem.opening(xp), 1)) ** 2)
    last = backend.rare_loop(lambda c: c[2] & (c[1] < MOST_STEPS), advance, (start, 0, True))
    return is_forced(last[0])


def _distance(backend: Backend, problem: Complementarity, now: PathPoint, products: Any) -> Any:
    """The largest error in the equations of a point of the path, each relative to its own terms."""
    xp, (d, s, z) = backend.xp, now[:3]
    imbalance = problem.value_at(d) - (problem.signs * z).sum(0)
    unseen = _UNSEEN * problem.eps**0.25  # the digits of what is far below rounding do not matter
    terms = problem.terms + problem.terms_of(d) + z.sum(0) + unseen
    imbalance = xp.where(problem.fixed, 0, abs(imbalance) / terms)
    misfit = abs(problem.room + problem.signs * d[None] - s) / (abs(problem.room) + s)
    off_centre = abs(s * z - products) / (products + (s + z) * unseen)
    paired = xp.where(problem.bounded, xp.maximum(misfit, off_centre), 0)
    return xp.maximum(paired.max(), imbalance.max())
