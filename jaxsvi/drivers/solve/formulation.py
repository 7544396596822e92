"""From the problem as the user stated it to the one that is worked on."""

from collections.abc import Sequence
from typing import Any

from jaxsvi._core.struct import Struct, static
from jaxsvi.methods.base import Method
from jaxsvi.oracle.optimality import optimality, uncoupled
from jaxsvi.oracle.relaxation import relaxed
from jaxsvi.oracle.sampling import Choice, sampled
from jaxsvi.oracle.slopes import from_inside, may_hide_slopes, unstopped
from jaxsvi.oracle.staging import Secants, Staged


class Formulation(Struct):
    """Jumps get ramps; then short tables are summed; then constraints may get multipliers."""

    staged: Staged
    method: Method | None  # None asks for the form in which every constraint has its multiplier
    smoothing: Any
    choice: Choice = static()

    def for_steps(self, inside: Any = None) -> tuple[Staged, Any]:
        """The problem, and the method that takes the steps on it. `inside` is for `from_inside`."""
        needs_slopes = self.method is None or self.method._needs_slopes(self.staged)
        staged = relaxed(unstopped(self.staged)) if needs_slopes else self.staged
        return self._lifted(staged if inside is None else from_inside(staged, inside))

    def for_slopes(self, moving: Sequence[int] = (), sampler_jumps: bool = False) -> Staged:
        """The problem with ramps for any method, and also for these variables of the operator."""
        staged = unstopped(self.staged)
        problem = self._lifted(relaxed(staged, moving))[0]
        if problem.noisy and (sampler_jumps or problem.secants is Secants.NEEDED):
            return problem._replace(secants=Secants.NEEDED)
        is_suspect = may_hide_slopes(staged, moving)
        return problem._replace(secants=Secants.SUSPECTED if is_suspect else Secants.NONE)

    def _lifted(self, staged: Staged) -> tuple[Staged, Any]:
        staged = uncoupled(sampled(staged, self.choice))
        if self.method is None:
            return optimality(staged, self.smoothing, need="multipliers"), None
        if self.smoothing is not None:
            return self.method._smoothed(staged, self.smoothing)
        return self.method._plan(staged)
