"""A step of each phase, when a phase gives up, and where the next sets out."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxsvi._core.jax_internals import is_top_level
from jaxsvi._core.status import RUNNING, Status
from jaxsvi._linear.backend import Dense
from jaxsvi._linear.splitting import Splitting
from jaxsvi._linear.system import as_fixed_point
from jaxsvi._numerics.autodiff import (
    cast_like,
    choose,
    first_of,
    largest,
    norm,
    without_derivative,
    xp_of,
)
from jaxsvi._tracing.boundary import computed
from jaxsvi.methods import _josephy, newton
from jaxsvi.methods._spectral import Start, Sweep, sweep, sweep_by_splitting
from jaxsvi.methods.phased import sample_size
from jaxsvi.methods.phased.state import Phase, Plan, State
from jaxsvi.methods.state import Iterate, Stepped
from jaxsvi.oracle.assessment import LENIENCE, measure
from jaxsvi.oracle.fixed import Oracle
from jaxsvi.oracle.staging import Staged

_S = TypeVar("_S", bound=State)

_SWEEPS = 3  # without noise. Each aims at the rounding that the last check found
_MOST_LINEARISATIONS = 200  # in a phase. A cycle can set records without end, as its units change
_LONGEST_ROUND = 200  # steps with noise, where a check is a pass over the whole sample
_SPACING = 8  # without noise, a round has a step more for each so many that the phase has taken
# What `Newton` may spend without a tenfold gain, if another phase can follow:
_DENSE_STEPS = 100  # enough to leave a saddle of a cost, at which `InteriorPoint` would stop
_GMRES_CALLS = 600  # five solves that miss their tolerance, or dozens that meet it


def oracle_of(plan: Plan, state: State) -> Oracle:
    """What the steps of this round work on."""
    problem = state.with_ramps(plan.problem).for_slopes
    if state.sample is None:
        return Oracle(problem)
    size = sample_size.subsample(problem, state.sample.batch.size, state.boost)
    return Oracle(problem, state.sample.batch._replace(size=size), state.shift)


def with_shift(plan: Plan, state: _S) -> _S:
    """With the shift that makes that operator equal, at x, to the mean over the whole sample."""
    part = mean_of(oracle_of(plan, state)._replace(shift=None), state.x, plan.is_light)
    return state._replace(shift=state.seen.operator - part)


def mean_of(oracle: Oracle, x: Any, light: bool = True) -> Any:
    """`oracle.mean`, which outside `jit` takes the program that the check has compiled."""
    if not is_top_level():
        return oracle.mean(x)
    mean = computed(measure, oracle.problem, x, oracle.batch, abs(x), light=light).groups.mean(0)
    return mean if oracle.shift is None else mean + oracle.shift


def _swept(oracle: Oracle, splitting: Splitting | None, start: Start) -> Sweep:
    feasible = oracle.problem.without_operator
    project = functools.partial(computed, Staged.project, feasible, light=True)
    plain = functools.partial(sweep, functools.partial(mean_of, oracle), project)
    if splitting is None:
        return plain(start)
    split = functools.partial(sweep_by_splitting, splitting, project)
    return jax.lax.cond(splitting.pays, split, plain, start)


def _sweep(plan: Plan, state: _S) -> _S:
    """A whole sweep is one step. One that fails is none, and hands over at once."""
    oracle, is_allowed = oracle_of(plan, state), plan.problem.noisy | (state.age < _SWEEPS)
    most = choose(is_allowed, plan.goal.max_steps, np.int32(0))
    value = oracle.mean(state.x) if state.seen is None else state.seen.operator
    tol = xp_of(value).maximum(plan.goal.tol, 0) * (0 if plan.problem.noisy else 1 / 2)
    start = Start(state.x, value, state.step_size, state.warm, state.enough, tol, most)
    given = oracle, plan.splitting, start
    if not is_top_level():
        swept = _swept(*jax.lax.stop_gradient(given))
        swept = swept._replace(x=_with_derivative(oracle, swept, state.warm))
    else:  # each copy of an inner solve takes seconds to compile, so Python then takes these steps
        swept = _swept(*given) if plan.problem.has_solves else plan.compute(_swept, *given)
    state = _charged(state, oracle, swept.calls + int(state.seen is None), finite=True)
    x, refines = choose(swept.succeeded, swept.x, state.x), False
    if state.seen is not None and not plan.problem.noisy:
        # What a second sweep leaves is the rounding of the operator's sums, which no phase removes.
        is_near = swept.succeeded | (state.seen.excess(0) <= LENIENCE)
        refines = plan.goal.automatic & (state.age > 0) & is_allowed & is_near
    taken = _counted(state)._replace(
        x=x, best=x, step_size=swept.length, residual=swept.residual, levelled=refines, due=True
    )
    handed_over = state._replace(phase=int(plan.phases[1]), age=0)
    return choose(swept.succeeded | refines, taken, handed_over)


def _with_derivative(oracle: Oracle, swept: Sweep, warm: Any) -> jax.Array:
    """The point as a solution, for those who differentiate through the steps."""

    def step(y: jax.Array) -> jax.Array:
        return oracle.problem.project(y - swept.length * oracle.mean(y), warm)[0]

    return as_fixed_point(step, swept.x, oracle.problem.system)


def _newton(plan: Plan, state: _S) -> _S:
    oracle, size = oracle_of(plan, state), len(state.x)
    now = Iterate(state.x, state.step_size, state.newton)
    new = plan.compute(_newtons_step, oracle, now, state.warm, state.age, state.turns)
    length = norm(without_derivative(new.residual))
    gained = (length <= state.mark / 10) & ~has_diverged(new.iterate.x, state.start)
    old = state.best, state.mark, state.calls_since_mark + new.calls
    best, mark, calls = choose(gained, (new.iterate.x, length, 0), old)
    state = state._replace(
        newton=new.iterate.memory, warm=new.warm, best=best, mark=mark, calls_since_mark=calls
    )
    is_dense = size <= plan.problem.system.dense_up_to
    is_slow = state.calls_since_mark >= (_DENSE_STEPS * (size + 2) if is_dense else _GMRES_CALLS)
    halt = first_of((is_slow & (state.phase < plan.last), Status.STALLED), (True, new.halt))
    return after_step(plan, state, oracle, new._replace(halt=halt))


def _interior_point(plan: Plan, state: _S) -> _S:
    oracle, xp = oracle_of(plan, state), xp_of(state.x)
    w = xp.concatenate([state.x, xp.where(state.age == 0, 0, state.multipliers)])
    now = Iterate(w, state.step_size, state.interior_point)
    backend = plan.problem.backend(guesses_in_batch=plan.first is Phase.INTERIOR_POINT)
    new = plan.compute(_interior_points_step, oracle, now, state.age, state.turns, backend=backend)
    multipliers = new.iterate.x[len(state.x) :]
    state = state._replace(interior_point=new.iterate.memory, multipliers=multipliers)
    is_slow = (state.age >= _MOST_LINEARISATIONS) & (state.phase < plan.last)
    halt = first_of((is_slow & (not plan.problem.noisy), Status.STALLED), (True, new.halt))
    return after_step(plan, state, oracle, new._replace(halt=halt))


def _newtons_step(oracle: Oracle, now: Iterate, warm: Any, age: Any, turns: Any) -> Stepped:
    return newton.advance(oracle, _current(newton, oracle, now, age, turns), warm)


def _interior_points_step(
    oracle: Oracle, now: Iterate, age: Any, turns: Any, backend: Dense
) -> Stepped:
    oracle = oracle.with_multipliers() if len(now.x) > oracle.problem.layout.size else oracle
    return _josephy.advance(oracle, _current(_josephy, oracle, now, age, turns), backend)


def _current(algorithm: ModuleType, oracle: Oracle, now: Iterate, age: Any, turns: Any) -> Iterate:
    """Afresh in a new phase. With noise each round has another operator, so records lapse."""
    if oracle.problem.noisy:
        now = choose(turns == 0, cast_like(algorithm.restarted(now), now), now)
    return choose(age == 0, cast_like(algorithm.start(now.x), now), now)


def after_step(plan: Plan, state: _S, oracle: Oracle, new: Stepped) -> _S:
    """The state after a Newton-type step, and whether that ends the round."""
    x, residual, least = (v[: len(state.x)] for v in (new.iterate.x, new.residual, new.least))
    halt = first_of((has_diverged(x, state.start), Status.DIVERGED), (True, new.halt))
    # While another phase can follow, a near miss is no reason to settle for less.
    levelled = (halt != RUNNING) | (new.levelled & (state.phase == plan.last))
    state = _counted(_charged(state, oracle, new.calls, new.finite))
    due = levelled | (abs(residual) <= state.enough).all() | (state.steps >= plan.goal.max_steps)
    return state._replace(
        x=choose((halt == Status.DIVERGED) & (state.phase < plan.last), state.best, x),
        step_size=new.iterate.step_size,
        residual=residual,
        levelled=levelled,
        halt=halt,
        least=least,
        due=due | (state.turns > (_LONGEST_ROUND if plan.problem.noisy else state.age // _SPACING)),
    )


def _charged(state: _S, oracle: Oracle, calls: Any, finite: Any) -> _S:
    return state._replace(
        calls=state.calls + calls,
        evaluations=state.evaluations + oracle.evaluations(calls),
        undefined_at=choose(finite, state.undefined_at, state.steps),
    )


def _counted(state: _S) -> _S:
    return state._replace(steps=state.steps + 1, age=state.age + 1, turns=state.turns + 1)


class Algorithm(NamedTuple):
    """A step, and the phases that take it. It is compiled once for them all."""

    step: Callable[[Plan, Any], Any]
    phases: tuple[Phase, ...]

    def has_turn(self, state: State) -> Any:
        return ~state.due & ((state.phase == self.phases[0]) | (state.phase == self.phases[-1]))


def algorithms_of(plan: Plan, *more: Algorithm) -> list[Algorithm]:
    """Those that the plan may reach, in the order in which it first would."""
    known = [
        Algorithm(_sweep, (Phase.SWEEPS,)),
        Algorithm(_newton, (Phase.NEWTON, Phase.NEWTON_TO_THE_END)),
        Algorithm(_interior_point, (Phase.INTERIOR_POINT, Phase.INTERIOR_POINT_FROM_START)),
    ]
    return [algorithm for algorithm in (*known, *more) if algorithm.phases[0] in plan.phases]


def gives_up(plan: Plan, state: State) -> Any:
    """Whether the phase has halted, and another is worth trying.

    None is, if interior-point steps from the start have come down to rounding.
    """
    is_final = (state.phase == Phase.INTERIOR_POINT_FROM_START) & (
        state.halt == Status.PRECISION_LIMIT
    )
    return (state.halt != RUNNING) & (state.phase < plan.last) & ~is_final


def next_phase(plan: Plan, state: _S) -> _S:
    """Set out in the phase that follows. A point that has moved is checked before any step."""
    phase = first_of(*((state.phase < later, later) for later in plan.phases))
    x = choose(phase == Phase.INTERIOR_POINT_FROM_START, state.start, state.best)
    moved = afresh(state, x)._replace(phase=phase)
    return moved._replace(due=state.due | (x != state.x).any())


def afresh(state: _S, x: Any) -> _S:
    """At x, with no memory of the phase's steps."""
    own = dict(age=0, step_size=0.0, mark=np.inf, calls_since_mark=0, levelled=False, halt=RUNNING)
    return state._replace(x=x, least=xp_of(x).zeros_like(x), **own)


def has_diverged(x: Any, start: Any) -> Any:
    """Whether x has run so far from the start that its square is near overflow."""
    return largest(x) > float(np.finfo(x.dtype).max) ** 0.4 * xp_of(x).maximum(largest(start), 1)
