"""One method, and a second for where the first gets nowhere."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsvi._core.status import RUNNING, Status
from jaxsvi._core.struct import static
from jaxsvi._numerics.autodiff import cast_like, choose, largest, norm
from jaxsvi.methods._fixed_operator import FixedOperatorMethod, LeftOut, Standing, before, turn_of
from jaxsvi.methods.state import Iterate
from jaxsvi.methods.step import Step
from jaxsvi.methods.wrappers.checked import first_of, has_diverged
from jaxsvi.oracle.staging import Staged

_FIRST, _SECOND_FROM_BEST, _SECOND_FROM_START, _FIRST_AGAIN = range(4)


class _Memory(NamedTuple):
    stage: Any
    first: Iterate
    second: Iterate
    start: jax.Array
    best: jax.Array  # where the first method last gained tenfold; it may have run off since
    mark: Any  # the norm of its residual there
    calls: Any  # of the operator and its derivative since then


class Fallback(FixedOperatorMethod):
    """Runs `first` until it halts, diverges, or spends `patience` calls without a tenfold gain.

    Then `second` sets out from the best point so far, and if it fails there, from the start. If
    that fails too, `first` goes on to its own end. Steep ramps go straight to `second`.
    """

    first: Any
    second: Any
    patience: int = static()

    def _to_depth(self, depth: int) -> Self:
        return self if depth else self._replace(second=LeftOut())

    def _begin(self, staged: Staged, x: jax.Array) -> Iterate:
        first, second = self.first._begin(staged, x), self.second._begin(staged, x)
        stage, calls = jnp.int32(_FIRST), jnp.int32(0)
        return Iterate(x, first.step_size, _Memory(stage, first, second, x, x, jnp.inf, calls))

    def update(self, now: Iterate, step: Step) -> Iterate:
        old: _Memory = now.memory
        gives_up = self._gives_up(old) | ((old.stage == _FIRST) & step._staged.has_steep_ramps)
        stage, calls = old.stage + gives_up.astype(jnp.int32), step._ledger.calls
        first_step = functools.partial(self.first.update, old.first, step)
        first = before(self.second, step, ~_is_second(stage), first_step, old.first)

        def second_step() -> Iterate:
            x = jnp.where(stage == _SECOND_FROM_BEST, old.best, old.start)
            fresh = cast_like(self.second._begin(step._staged, x), old.second)
            return self.second.update(choose(stage != old.stage, fresh, old.second), step)

        second = turn_of(self.second, step, _is_second(stage), second_step, old.second)
        size = norm(self.first._standing(first).residual)
        gained = size <= old.mark / 10
        new = old._replace(
            stage=stage,
            first=first,
            second=second,
            best=jnp.where(gained, first.x, old.best),
            mark=jnp.where(gained, size, old.mark),
            calls=jnp.where(gained, 0, old.calls + step._ledger.calls - calls),
        )
        x, step_size = choose(_is_second(stage), second[:2], first[:2])
        ran_off = (stage != _FIRST_AGAIN) & has_diverged(x, largest(old.start))
        return Iterate(jnp.where(ran_off, new.best, x), step_size, new)

    def _gives_up(self, now: _Memory) -> jax.Array:
        """Whether the next step belongs to the next stage."""
        first, second = self.first._standing(now.first), self.second._standing(now.second)
        first_fails = (first.halt != RUNNING) | (now.calls >= self.patience)
        first_fails |= has_diverged(now.first.x, largest(now.start))
        # The best point may be so far out that rounding is all that there is to see there.
        second_fails = (second.halt != RUNNING) & (now.stage == _SECOND_FROM_BEST)
        second_fails |= second.halt == Status.STALLED
        second_fails |= has_diverged(now.second.x, largest(now.start))
        return jnp.where(now.stage == _FIRST, first_fails, _is_second(now.stage) & second_fails)

    def _standing(self, now: Iterate) -> Standing:
        memory: _Memory = now.memory
        first, second = self.first._standing(memory.first), self.second._standing(memory.second)
        own, gives_up = choose(_is_second(memory.stage), second, first), self._gives_up(memory)
        going_on = (memory.stage == _FIRST) | gives_up
        levelled = jnp.where(going_on, gives_up, own.levelled)
        return own._replace(levelled=levelled, halt=first_of((~going_on, own.halt)))

    def _restarted(self, now: Iterate) -> Iterate:
        old: _Memory = now.memory
        new = old._replace(
            stage=jnp.where(_is_second(old.stage) & ~self._gives_up(old), old.stage, _FIRST),
            first=self.first._restarted(old.first),
            second=self.second._restarted(old.second),
            best=now.x,
            mark=jnp.inf,
            calls=0,
        )
        return now._replace(memory=new)


def _is_second(stage: jax.Array) -> jax.Array:
    return (stage == _SECOND_FROM_BEST) | (stage == _SECOND_FROM_START)
