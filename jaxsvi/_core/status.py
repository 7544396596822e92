"""Why a solver stopped."""

import enum

RUNNING = -1
"""In place of a `Status`, until there is one."""


class Status(enum.IntEnum):
    """Why `solve` stopped. Compare with it: `solution.status == Status.CONVERGED`."""

    CONVERGED = 0
    MAX_STEPS = 1
    MAX_SAMPLES = 2
    PRECISION_LIMIT = 3
    NOT_FINITE = 4
    EMPTY_SET = 5
    DIVERGED = 6
    STALLED = 7
    COST_JUMPS = 8
    IMPROVABLE = 9

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower()


_MESSAGES = {
    Status.CONVERGED: "The residual is within tol.",
    Status.MAX_STEPS: "The steps ran out. Raise max_steps, or start again from this point. If the "
    "residual is not falling, rescale the variables and check that a solution exists.",
    Status.MAX_SAMPLES: "The sample budget ran out with the residual above tol. Raise max_samples "
    "or tol, or declare the noise, so that Sobol' points can be used.",
    Status.PRECISION_LIMIT: "Rounding in this dtype hides a residual as small as tol, or without "
    "tol, a slope that the answer depends on. Raise tol, or centre and rescale the data.",
    Status.NOT_FINITE: "The operator or the projection returned NaN or inf; x is the last finite "
    "point. Start where the operator is defined, and keep the feasible set inside that region. "
    "A solve inside the operator gives NaN wherever it fails.",
    Status.EMPTY_SET: "The feasible set is empty. Check its bounds and constraints.",
    Status.DIVERGED: "The iterates grew without bound, so there may be no solution. Check the "
    "operator's sign, bound the feasible set, or take a smaller step.",
    Status.STALLED: "The residual stopped falling while above tol. The operator may jump, lose "
    "digits, or be far from monotone, or there may be no solution. Try another start, "
    "or a method that averages.",
    Status.COST_JUMPS: "A draw's cost jumps in x, so its gradient misses part of the slope of the "
    "mean cost. A cost may have kinks, but no jumps: use the chance of the event in place of its "
    "indicator, or state the operator itself, which may jump.",
    Status.IMPROVABLE: "The gradient's conditions hold, but a player can lower its cost by moving "
    "alone, and going on from there found no point where none can. A game may have no equilibrium "
    "in pure strategies. Try another start, or give the gradients as a plain Problem if a "
    "stationary point will do.",
}
