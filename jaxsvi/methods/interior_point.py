"""Newton's method with the constraints inside its linear system."""

from jaxsvi.methods.phased.method import Phased
from jaxsvi.methods.phased.state import Phase, Plan
from jaxsvi.oracle.optimality import optimality
from jaxsvi.oracle.staging import Staged


class InteriorPoint(Phased):
    """Newton's method on x and its multipliers, for a set that is stated by constraints.

    With a multiplier for each row of the set, the problem is one of finding w = (x, λ) in a box
    with H(w) in minus its normal cone. Each step solves the linearised problem

        H(w) + H′(w)(y − w) + ρD(y − w) ∈ −N(y),

    by guessing which bounds hold, or else by a primal-dual interior-point method, and ends exactly
    on those bounds. It is halved until H is as the linear model said, or the residual has fallen.
    ρ is 0 until that fails. D is the identity in units that the method finds for itself, so it
    takes the same steps whatever yours are. `step_size` is the share of the last step taken.

    An affine problem takes one step and then one for rounding. The operator is called on the set
    alone, to rounding. Large systems are factored as sparse matrices, on the host. With noise it
    solves one growing sample. An equation may have either sign, so it also finds solutions that
    repel, such as a cost's maxima.

    Sources, both unchecked: Josephy, "Newton's method for generalized equations" (1979); Mehrotra,
    "On the implementation of a primal-dual interior point method" (1992).

    >>> from jaxsvi import Problem, sets, solve
    >>> problem = Problem(lambda x: x - 3, feasible=sets.Polyhedron(A=[[1, 2]], b=[4], lower=0))
    >>> solve(problem, [0.0, 0.0], method=InteriorPoint()).x.round(4).tolist()
    [2.0, 1.0]
    """

    def _phases(self, staged: Staged) -> Plan:
        lifted = optimality(staged, need="InteriorPoint")
        return Plan(lifted if lifted.added else staged, (Phase.INTERIOR_POINT,))
