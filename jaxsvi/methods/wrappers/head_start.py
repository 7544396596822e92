"""Cheap steps first, which are all that an easy problem needs."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsvi._core.status import RUNNING
from jaxsvi._core.struct import static
from jaxsvi._numerics.autodiff import cast_like, choose
from jaxsvi.methods._fixed_operator import FixedOperatorMethod, LeftOut, Standing, before, turn_of
from jaxsvi.methods._spectral import Sweep, sweep
from jaxsvi.methods.state import Iterate
from jaxsvi.methods.step import Step
from jaxsvi.oracle.staging import Staged

_SWEEPS = 3  # on one operator. Each aims at the rounding that the last check found
_HANDED_OVER = -1


class _Memory(NamedTuple):
    sweeps_left: Any
    residual: jax.Array
    inner: Iterate


class HeadStart(FixedOperatorMethod):
    """A step is a whole `sweep`, until one fails. From that step on `inner` takes them all."""

    inner: Any
    is_light: bool = static()  # whether compiling twice costs so little that `inner` may wait

    def _to_depth(self, depth: int) -> Self:
        depth -= self.is_light
        return self._replace(inner=self.inner._to_depth(depth) if depth >= 0 else LeftOut())

    def _begin(self, staged: Staged, x: jax.Array) -> Iterate:
        unknown, inner = jnp.full_like(x, jnp.inf), self.inner._begin(staged, x)
        return Iterate(x, 0.0, _Memory(jnp.int32(_SWEEPS), unknown, inner))

    def update(self, now: Iterate, step: Step) -> Iterate:
        old: _Memory = now.memory
        untried = Sweep(now.x, now.step_size, old.residual, False)
        swept = functools.partial(sweep, step, now.x, now.step_size)
        tried = before(self.inner, step, old.sweeps_left > 0, swept, untried)
        ahead = tried.succeeded & (old.sweeps_left > 0)

        def inner_step() -> Iterate:
            fresh = cast_like(self.inner._begin(step._staged, now.x), old.inner)
            return self.inner.update(choose(_is_inner(old), old.inner, fresh), step)

        inner = turn_of(self.inner, step, ~ahead, inner_step, old.inner)
        x, step_size = choose(ahead, (tried.x, tried.length), inner[:2])
        left = jnp.where(ahead, old.sweeps_left - 1, _HANDED_OVER)
        return Iterate(x, step_size, _Memory(left, tried.residual, inner))

    def _standing(self, now: Iterate) -> Standing:
        memory: _Memory = now.memory
        own = Standing(memory.residual, False, RUNNING, jnp.zeros_like(now.x))
        return choose(_is_inner(memory), self.inner._standing(memory.inner), own)

    def _restarted(self, now: Iterate) -> Iterate:
        old: _Memory = now.memory
        left = jnp.where(_is_inner(old), _HANDED_OVER, _SWEEPS)
        new = _Memory(left, jnp.full_like(now.x, jnp.inf), self.inner._restarted(old.inner))
        return now._replace(memory=new)


def _is_inner(memory: _Memory) -> jax.Array:
    return memory.sweeps_left == _HANDED_OVER
