"""Semismooth Newton steps inside a proximal point method."""

from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._core.status import Status
from jaxsvi._linear.system import newton_step
from jaxsvi._numerics.autodiff import choose, divide, first_of, norm, norms
from jaxsvi._numerics.probes import probe
from jaxsvi.methods._proximal import PATIENCE, Memory, Trial, first_memory, judge, restarted
from jaxsvi.methods._slopes import through_projection
from jaxsvi.methods.base import Method
from jaxsvi.methods.state import Iterate, Stepped
from jaxsvi.methods.step import Spent, Step, on_batch
from jaxsvi.oracle.fixed import Oracle
from jaxsvi.schedules import log_linear

__all__ = ["Newton", "advance", "restarted", "start"]

# Steps without a new record, after which:
_AT_ROUNDING = 4  # it halts, if the residual is within 16 of its own roundings
_LEVELLED = 30  # it is unlikely to improve soon
_STALLED = 300  # it halts


class Newton(Method):
    """Semismooth Newton, safeguarded by a proximal term. It has nothing to tune.

    With y = Π(z), each step is one Newton step in z on the equation

        G(y) + (z − y)/t + (y − c)/σ = 0,

    whose root is the proximal point of the centre c. Let v = G(y) + (z − y)/t, whose norm bounds
    the natural residual at y. The point y is accepted, and σ grows, if ‖v‖ has halved or if the
    equation holds to a relative error of ½. In the second case c is projected onto the
    half-space ⟨v, c − y⟩ ≤ 0, which holds every Minty solution. A step to where the operator is
    not finite is halved. If the steps do not settle, σ shrinks until they do.
    `step_size` is σ.

    The operator is called on the set alone. The linear system is solved directly when small and
    by GMRES when large, with finite differences where autodiff cannot pass.

    It converges for continuous pseudomonotone operators, and superlinearly at a regular
    solution. Sources: Solodov and Svaiter, "A hybrid projection-proximal point algorithm" (1999);
    Robinson, "Normal maps induced by linear transformations" (1992).

    Args:
        batch: With noise, all steps use one sample, which grows to N_k whenever its average is
            nearly solved (retrospective approximation). `solve` sets the sizes itself.
    """

    batch: Any = field(default_factory=log_linear)

    def start(self, x: jax.Array) -> Iterate:
        return start(x, _Sample(jnp.zeros(2, jnp.uint32), jnp.int32(0), jnp.inf))

    def update(self, now: Iterate, step: Step) -> Iterate:
        before = now.memory.sample
        now = _with_scheduled_sample(now, step) if step.noisy else now
        oracle = on_batch(step._problem, *now.memory.sample[:2])
        new = advance(oracle, now, step._warm)
        step._charge(Spent.of(oracle, new.calls, new.finite, now.memory.sample.size - before.size))
        step._warm = new.warm
        return new.iterate


def start(x: jax.Array, sample: Any = None) -> Iterate:
    return Iterate(x, 0.0, first_memory(x, sample))


def advance(oracle: Oracle, now: Iterate, warm: Any) -> Stepped:
    """Judge the point that the last step proposed, and propose the next."""
    old: Memory = now.memory
    y, g, change, warm = through_projection(oracle, old.z, warm)
    normal, (rate, length) = (old.z - y) / old.scale, _rate_and_length(y, g, change)
    (x, sigma, memory), (accepted, abandoned) = judge(now, Trial(y, g + normal, normal, rate))

    # For the system, t takes a new value, and z is moved along its normal to match.
    t = 1 / (rate / 3 + 1 / sigma)  # a longer t guesses the active set better

    def equation(u: jax.Array) -> jax.Array:
        dy, dg = change(u)  # an infinite slope at the boundary counts as none
        return jnp.where(jnp.isfinite(dg), dg, 0) * t + dy * (t / sigma) + (u - dy)

    error = t * (g + normal + (y - memory.centre) / sigma)
    move, calls = newton_step(equation, jnp.where(abandoned, 0, -error), oracle.problem.system)

    accepted_scale = jnp.where(accepted, t, jnp.minimum(old.accepted_scale, sigma))
    here, accepted_z, finite = y + t * normal, x + accepted_scale * memory.normal, jnp.isfinite(g)
    onward, halfway = (
        (here + move, here, t),
        ((old.z + old.last_finite) / 2, old.last_finite, old.scale),
    )
    afresh = accepted_z, accepted_z, accepted_scale
    z, last_finite, t = choose(abandoned, afresh, choose(finite.all(), onward, halfway))
    rounding = jnp.where(accepted, jnp.finfo(y.dtype).eps * rate * length, old.rounding)
    memory = memory._replace(
        z=z, last_finite=last_finite, scale=t, accepted_scale=accepted_scale, rounding=rounding
    )
    return Stepped(Iterate(x, sigma, memory), warm, calls + 2, finite.all(), *_standing(memory))


def _standing(memory: Memory) -> tuple:
    """The last fields of `Stepped`."""
    residual = jnp.where(jnp.isinf(memory.record), jnp.inf, memory.residual)
    # Not the record, which may be from a point where all the terms were far smaller.
    rounded = (norm(residual) <= 16 * memory.rounding) & (memory.idle >= _AT_ROUNDING)
    halt = first_of((rounded, Status.PRECISION_LIMIT), (memory.idle >= _STALLED, Status.STALLED))
    return residual, rounded | (memory.idle >= _LEVELLED), halt, jnp.zeros_like(residual)


def _rate_and_length(y: jax.Array, g: jax.Array, change: Any) -> tuple[jax.Array, jax.Array]:
    """A rough Lipschitz constant, and ‖y‖.

    The first is the slope in one direction, plus what would cancel G over the second.
    """
    dy, dg = change(probe(y.shape, y.dtype))
    rise, run, size, length = norms(jnp.nan_to_num(dg, posinf=0, neginf=0), dy, g, y)
    rate = jnp.nan_to_num(divide(rise, run, 0)) + size / jnp.where(length > 0, length, 1)
    return jnp.where(rate > 0, rate, 1), length


class _Sample(NamedTuple):
    seed: Any
    size: Any
    opening: Any  # the norm of the residual when it last grew


def _with_scheduled_sample(now: Iterate, step: Step) -> Iterate:
    """With the sample of step 0, grown to N_k if its average is nearly solved."""
    memory, old = now.memory, now.memory.sample
    opening = jnp.where(jnp.isinf(old.opening), memory.record, old.opening)
    ripe = (memory.record <= opening / 100) | (memory.idle >= 2 * PATIENCE) | (step.k == 0)
    grow = ripe & (step.size > old.size)
    seed, size = jnp.where(step.k == 0, step.seed, old.seed), jnp.where(grow, step.size, old.size)
    now = choose(grow, restarted(now), now)
    sample = _Sample(seed, size, jnp.where(grow, jnp.inf, opening))
    return now._replace(memory=now.memory._replace(sample=sample))
