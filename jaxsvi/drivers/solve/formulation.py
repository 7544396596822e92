"""From the problem as the user stated it to the one that is worked on."""

from collections.abc import Iterable
from typing import Any

from jaxsvi._core.struct import Struct, static
from jaxsvi.methods.base import Method
from jaxsvi.oracle.optimality import optimality, uncoupled
from jaxsvi.oracle.relaxation import relaxed
from jaxsvi.oracle.sampling import Choice, sampled
from jaxsvi.oracle.staging import Staged


class Formulation(Struct):
    """Jumps get ramps; then short tables are summed; then constraints may get multipliers."""

    staged: Staged
    method: Method | None  # None asks for the form in which every constraint has its multiplier
    smoothing: Any
    choice: Choice = static()

    def for_steps(self) -> tuple[Staged, Any]:
        """The problem, and the method that takes the steps on it."""
        needs_slopes = self.method is None or self.method._needs_slopes(self.staged)
        return self._lifted(relaxed(self.staged) if needs_slopes else self.staged)

    def for_slopes(self, moving: Iterable[int] = ()) -> Staged:
        """The problem with ramps for any method, and also for these variables of the operator."""
        return self._lifted(relaxed(self.staged, moving))[0]

    def _lifted(self, staged: Staged) -> tuple[Staged, Any]:
        staged = uncoupled(sampled(staged, self.choice))
        if self.method is None:
            return optimality(staged, self.smoothing, need="multipliers"), None
        if self.smoothing is not None:
            return self.method._smoothed(staged, self.smoothing)
        return self.method._plan(staged)
