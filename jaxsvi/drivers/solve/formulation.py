"""From the problem as the user stated it to the one that is worked on."""

from collections.abc import Sequence
from typing import Any

from jaxsvi._core.checks import InputError
from jaxsvi._core.struct import Struct, static
from jaxsvi.drivers.solve.bundle import with_bundle
from jaxsvi.methods import Automatic, Method, Newton, SampleAverage
from jaxsvi.methods.phased.method import Phased
from jaxsvi.methods.phased.state import Phase, Plan
from jaxsvi.oracle.flat import flattened
from jaxsvi.oracle.optimality import optimality, uncoupled
from jaxsvi.oracle.relaxation import relaxed
from jaxsvi.oracle.sampling import Choice, sampled
from jaxsvi.oracle.slopes import from_inside, may_hide_slopes, unstopped
from jaxsvi.oracle.smoothing import smoothed
from jaxsvi.oracle.staging import Secants, Staged


class Formulation(Struct):
    """Jumps get ramps; then short tables are summed; then constraints may get multipliers."""

    staged: Staged
    method: Method | None  # None asks for the form in which every constraint has its multiplier
    smoothing: Any
    choice: Choice = static()

    def for_steps(self, inside: Any = None) -> Plan:
        """The problem, and the phases that take the steps on it. `inside` is for `from_inside`."""
        has_ramps = self.method is None or needs_slopes(self.method, self.staged)
        staged = relaxed(unstopped(self.staged)) if has_ramps else self.staged
        return self._planned(staged if inside is None else from_inside(staged, inside))

    def for_slopes(self, moving: Sequence[int] = (), sampler_jumps: bool = False) -> Staged:
        """The problem with ramps for any method, and also for these variables of the operator."""
        staged = unstopped(self.staged)
        problem = self._planned(relaxed(staged, moving)).problem
        if problem.noisy and (sampler_jumps or problem.secants is Secants.NEEDED):
            return problem._replace(secants=Secants.NEEDED)
        is_suspect = may_hide_slopes(staged, moving)
        return problem._replace(secants=Secants.SUSPECTED if is_suspect else Secants.NONE)

    def _planned(self, staged: Staged) -> Plan:
        staged, method = uncoupled(sampled(flattened(staged), self.choice)), self.method
        if method is None or self.smoothing is not None:
            if not isinstance(method, Phased | None):
                raise InputError("smoothing needs the default method, or InteriorPoint")
            need = "multipliers" if method is None else "smoothing"
            on_box = optimality(staged, need)
            on_box = on_box if self.smoothing is None else smoothed(on_box, self.smoothing)
            return Plan(on_box, (Phase.INTERIOR_POINT,))
        if isinstance(method, Phased):
            plan = method._phases(staged)
            return with_bundle(plan) if isinstance(method, Automatic) else plan
        if needs_slopes(method, staged):
            return Plan(staged, (Phase.NEWTON,))
        return Plan(staged, (Phase.GIVEN,), method=method)


def needs_slopes(method: Method, staged: Staged) -> bool:
    """Whether `solve` has a method take Newton-type steps on one sample, which it may choose."""
    has_own_sample = isinstance(method, SampleAverage) and staged.noisy
    return isinstance(method, Phased | Newton) and not has_own_sample
