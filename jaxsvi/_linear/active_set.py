"""A linear complementarity problem on a box, solved to rounding and exactly on its bounds.

With the bounds that hold at the solution known, one linear solve finds it. Near a solution, a few
guesses settle which they are. Otherwise the central path reveals them.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsvi._linear.backend import Backend, repeat
from jaxsvi._linear.central_path import (
    FAR_START,
    MOST_STEPS,
    Complementarity,
    PathPoint,
    first_point,
    follow,
    mean_product,
)
from jaxsvi._linear.splitting import likely_active
from jaxsvi._numerics.autodiff import choose

_GUESSES = 3  # active sets tried before the path is followed
_NEAR = 0.1  # the residual, in the problem's own units, below which the bounds at d = 0 are a guide
_NEXT_TRY = 1e-3  # the fall in μ after a wrong active set before another is tried
_RAN_OFF = 1e12  # the rise in μ that shows that the path leads nowhere
# The error that may be left, over that at the start, as a power of eps. In float64 they are:
_EXACT = 0.55  # 2e-9, which ends the search
_SETTLED = 0.25  # 1e-4, which ends it if the active set no longer changes
_USEFUL = 0.2  # 7e-4, which is still worth a step, since the next refines it


class _Candidate(NamedTuple):
    d: Any
    error: Any


class _Search(NamedTuple):
    tries: Any
    d: Any  # the last face's solution, which may be outside the box
    path: PathPoint
    path_steps: Any
    try_below: Any  # μ
    best: _Candidate
    done: Any


def on_best_face(backend: Backend, problem: Complementarity) -> tuple[Any, Any, Any]:
    """The solution, its slacks, and whether it is one."""
    xp, zero = backend.xp, backend.xp.zeros_like(problem.value)
    opening = problem.opening(xp)
    exact, settled, useful = (opening * problem.eps**p for p in (_EXACT, _SETTLED, _USEFUL))
    start = first_point(backend, problem, (FAR_START * opening) ** 2)

    def mu(path: PathPoint) -> Any:
        return mean_product(backend, problem, path.slacks, path.multipliers)

    def until_worth_a_try(now: _Search, following: Any) -> tuple[PathPoint, Any, Any]:
        """The path point, the steps so far, and whether the path goes on from there."""

        def advance(carry: tuple) -> tuple:
            path, steps = follow(backend, problem, carry[0]), carry[1] + 1
            alive = (steps < MOST_STEPS) & (mu(path) < _RAN_OFF * mu(start))
            alive &= _error(backend, problem, path.d) > exact
            steady = (path.active == carry[0].active).all() & (path.reach > 0.5)
            return path, steps, alive, alive & ~(steady & (mu(path) < now.try_below))

        first = now.path, now.path_steps, xp.asarray(True), following
        return backend.loop(lambda carry: carry[3], advance, first)[:3]

    def on_face(now: _Search, active: Any, d: Any) -> _Search:
        d = _on_face(backend, problem, d, active)
        face, unchanged = _candidate(backend, problem, d), _active_at(problem, d) == active
        accepted = (face.error <= exact) | (unchanged.all() & (face.error < settled))
        best = choose(accepted | (face.error < now.best.error), face, now.best)
        return now._replace(tries=now.tries + 1, d=d, best=best, done=accepted)

    def attempt(now: _Search) -> _Search:
        following = xp.asarray(now.tries >= _GUESSES)
        path, steps, alive = until_worth_a_try(now, following)
        inside = _candidate(backend, problem, path.d)
        now = now._replace(
            path=path,
            path_steps=steps,
            try_below=xp.where(following, _NEXT_TRY * mu(path), np.inf),
            best=choose(inside.error < now.best.error, inside, now.best),
        )
        guess = _active_at(problem, now.d), zero
        now = on_face(now, *choose(following, (path.active, path.d), guess))
        return now._replace(done=now.done | ~alive)

    def guessed(now: _Search) -> _Search:
        return on_face(now, _first_guess(backend, problem), zero)

    staying = _Candidate(zero, _error(backend, problem, zero))
    search = _Search(0, zero, start, 0, opening + np.inf, staying, opening == 0)
    if backend.guesses_in_batch:
        search = backend.loop(lambda now: ~now.done & (now.tries == 0), guessed, search)
    d, error = backend.rare_loop(lambda now: ~now.done, attempt, search).best
    solved = (opening == 0) | (error <= useful)
    # A point of the path, or of a singular face, may be a rounding short of a bound that holds it.
    slacks = xp.where(solved & _active_at(problem, d), 0, problem.room + problem.signs * d[None])
    return d, slacks, solved


def _active_at(problem: Complementarity, d: Any) -> Any:
    """The bounds that a projected step from d would end on."""
    return problem.reached_by(d - problem.value_at(d))


def _first_guess(backend: Backend, problem: Complementarity) -> Any:
    """The bounds that a projected step would end on, or far from a solution those of splitting."""
    is_far = problem.opening(backend.xp) >= _NEAR, problem.reached_by(-problem.value)
    return backend.loop(lambda c: c[0], lambda c: (False, likely_active(problem, c[1])), is_far)[1]


def _on_face(backend: Backend, problem: Complementarity, d: Any, active: Any) -> Any:
    """The solution of the equations that are left when the active bounds hold, from d."""
    xp, held = backend.xp, active[0] | active[1] | problem.fixed
    d = xp.where(active[0], -problem.room[0], xp.where(active[1], problem.room[1], d))
    solve = backend.factor(backend.shifted(problem.matrix, problem.proximal + problem.ridge), held)
    return repeat(backend, 3, lambda d: d - solve(problem.value_at(d)), d)


def _candidate(backend: Backend, problem: Complementarity, d: Any) -> _Candidate:
    d = backend.xp.clip(d, -problem.room[0], problem.room[1])
    return _Candidate(d, _error(backend, problem, d))


def _error(backend: Backend, problem: Complementarity, d: Any) -> Any:
    """How far the residual is beyond each row's rounding, and what a solve spreads of the rest."""
    xp, residual, opening = backend.xp, problem.residual(backend.xp, d), problem.opening(backend.xp)
    # A singular face gives a huge d, whose rounding must not excuse it.
    moved = xp.minimum(problem.terms_of(d), opening / problem.eps**0.5)
    rounding = problem.eps / 2 * (problem.terms + moved)
    error = (abs(residual) - 16 * rounding).max() - 4 * rounding.max()
    # Nor is one of use whose own rounding is more than the residual that it was to remove.
    has_digits = problem.eps * abs(d).max() <= opening
    return xp.where(has_digits & ~xp.isnan(error), xp.maximum(error, 0), np.inf)
