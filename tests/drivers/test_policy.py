"""What follows a check, on states that are made by hand. No solve is compiled."""

import numpy as np
import pytest

from jaxsvi import Problem, Status, methods, noise, sets
from jaxsvi._core.counts import Count
from jaxsvi._core.status import RUNNING
from jaxsvi._numerics.loops import typed_like
from jaxsvi.drivers.solve.loop import begin
from jaxsvi.drivers.solve.policy import transition
from jaxsvi.drivers.solve.task import Task
from jaxsvi.methods.phased.state import AUTOMATIC, Phase
from jaxsvi.oracle.sampling import Choice
from jaxsvi.oracle.staging import stage

START, EPS = np.float32([1, 1]), np.finfo("f").eps
SMOOTH = Problem(lambda x: x**3 - 8, None, sets.Orthant())
NOISY = Problem(lambda x, u: x**3 - u**2, noise.Uniform(), sets.Orthant(), sampling="every")
JUMPING = Problem(lambda x: (x > 2).astype("f") - 0.5, None, sets.Orthant())


class Run:
    """The plan of a default solve, and its state after a first check that failed."""

    def __init__(self, problem, tol=AUTOMATIC):
        limits = np.float32(tol), np.int32(100), Count.of(2**21), np.int32(128)
        given = stage(problem, START), methods.Automatic(), START, np.zeros(2, "uint32")
        self.plan, self.state = begin(Task(*given, *limits, None, False, Choice.BEST))
        self.after(1.0)

    def after(self, residual, terms=1.0, error=0.0, **changes):
        """The state that follows a check with this residual in both rows, after these changes."""
        old, row = self.state, np.ones(2, "f")
        seen = old.seen._replace(
            mean=residual * row, terms=terms * row, residual=residual * row[None],
            rounding=4 * EPS * terms * row[None], errors=error * row, noise=4 * error,
            size=abs(residual), floor=4 * EPS * terms, unavoidable=EPS * terms,
            bound=abs(residual) + EPS * terms + 4 * error,
        )  # fmt: skip
        checked = typed_like(old._replace(seen=seen, due=True, **changes), old)
        with np.errstate(all="ignore"):
            self.state = typed_like(transition(self.plan, checked), old)
        return self.state

    def stepped(self, residual, **changes):
        counts = {name: getattr(self.state, name) + 1 for name in ("steps", "age", "turns")}
        return self.after(residual, **counts | changes)


def test_a_transition_compiles_nothing(compilations):
    run = Run(SMOOTH)
    compilations.clear()
    assert run.stepped(0.1).status == RUNNING and not run.state.due
    assert run.stepped(EPS).status == Status.CONVERGED and not compilations


@pytest.mark.parametrize(
    ("tol", "residual", "changes", "status"),
    [
        (AUTOMATIC, 8 * EPS, {}, RUNNING),
        (AUTOMATIC, 8 * EPS, {"levelled": True}, Status.CONVERGED),
        (AUTOMATIC, 99 * EPS, {"levelled": True}, RUNNING),
        (AUTOMATIC, np.nan, {}, Status.NOT_FINITE),
        (AUTOMATIC, 0.5, {"steps": 100}, Status.MAX_STEPS),
        (AUTOMATIC, 0.5, {"steps": 100, "undefined_at": 90}, Status.NOT_FINITE),
        (AUTOMATIC, 0.5, {"halt": Status.STALLED}, Status.STALLED),
        (AUTOMATIC, 0.5, {"x": 1e20 * START}, Status.DIVERGED),
        (0.1, 0.05, {}, Status.CONVERGED),
        (1e-12, EPS, {}, Status.PRECISION_LIMIT),
        (0.0, EPS, {"halt": Status.PRECISION_LIMIT}, RUNNING),
    ],
)
def test_each_status_in_the_last_phase(tol, residual, changes, status):
    state = Run(SMOOTH, tol).stepped(residual, phase=Phase.NEWTON_TO_THE_END, **changes)
    assert state.status == status


def test_the_answer_is_the_last_point_that_was_finite():
    run = Run(SMOOTH)
    run.stepped(0.5, x=2 * START)
    assert run.stepped(np.inf, x=3 * START).last_finite.tolist() == [2, 2]


def test_each_phase_that_gives_up_hands_over_from_its_own_point():
    run, origins = Run(SMOOTH), []
    run.stepped(0.5, phase=Phase.NEWTON, best=3 * START)
    for _ in range(4):
        state = run.stepped(0.5, x=9 * START, halt=Status.STALLED)
        origins.append((state.phase, state.x[0], state.status))
    assert origins == [
        (Phase.INTERIOR_POINT, 3, RUNNING),
        (Phase.INTERIOR_POINT_FROM_START, 1, RUNNING),
        (Phase.NEWTON_TO_THE_END, 3, RUNNING),
        (Phase.NEWTON_TO_THE_END, 9, Status.STALLED),
    ]


def test_rounding_ends_the_run_only_once_the_start_has_been_tried():
    halted = {"halt": Status.PRECISION_LIMIT}
    assert Run(SMOOTH).stepped(0.5, phase=Phase.INTERIOR_POINT, **halted).status == RUNNING
    end = Run(SMOOTH).stepped(0.5, phase=Phase.INTERIOR_POINT_FROM_START, **halted)
    assert end.status == Status.PRECISION_LIMIT


@pytest.mark.parametrize(
    ("rise", "returns", "status"),
    [(1e7, True, Status.CONVERGED), (1e7, False, Status.DIVERGED), (1, True, Status.DIVERGED)],
)
def test_a_far_point_is_a_root_if_a_step_back_is_felt_and_undone(rise, returns, status):
    run, far = Run(SMOOTH), {"terms": 1e9, "phase": Phase.NEWTON_TO_THE_END}
    back = run.stepped(1.0, x=1e9 * START, **far)
    assert back.status == RUNNING and back.due and back.x[0] == pytest.approx(1e9 * 63 / 64)
    run.after(rise, **far)
    x = 1e9 * START if returns else back.x
    assert run.stepped(1.0, x=x, halt=Status.PRECISION_LIMIT, **far).status == status


def test_the_sample_grows_once_it_is_nearly_solved_and_the_run_ends_on_the_whole():
    run, sizes = Run(NOISY), []
    assert run.stepped(0.2, error=1e-4).sample.size == 128
    while run.state.status == RUNNING:
        sizes.append(int(run.stepped(0.0, error=1e-4, has_grown=True).sample.size))
    assert sizes == [1024, 8192, 65536, 65536] and run.state.status == Status.CONVERGED


def test_a_part_of_the_sample_that_misled_the_steps_is_made_larger():
    run = Run(NOISY)
    run.stepped(0.2, error=1e-4)
    boost = run.state.boost
    assert run.stepped(0.1, error=1e-4).boost == 4 * boost


def test_ramps_that_are_solved_narrow_and_prove_nothing_until_the_last():
    run, width = Run(JUMPING), np.ones(2, "f")
    ramps = {"attempt": 1, "narrowed": width > 0, "last_width": width / 100}
    state = run.stepped(0.0, x=3 * START, width=width, **ramps)
    assert state.status == RUNNING and state.due and state.width[0] == 1 / 8
    state = run.stepped(0.0, x=2 * START)
    assert state.x[0] == 2 - 1 / 8  # along the line of the solutions
    assert run.stepped(0.0).is_last_stage and run.state.status == RUNNING
    assert run.stepped(0.0).status == Status.CONVERGED


def test_ramps_that_lead_nowhere_give_way_to_the_next_attempt():
    run = Run(JUMPING)
    state = run.stepped(0.5, phase=Phase.NEWTON_TO_THE_END, halt=Status.STALLED)
    assert (state.status, state.attempt, state.phase) == (RUNNING, 1, run.plan.first)
