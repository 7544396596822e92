"""A problem on a box, with each slack times its multiplier equal to μ in place of 0.

A slack that the constraints force to 0, as the flow into a dead end, can have no such product. It
is held at 0, and the others are smoothed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._linear.complementarity import Linearised, forced_slacks
from jaxsvi._linear.system import explicit
from jaxsvi._numerics.autodiff import choose
from jaxsvi._tracing.boundary import compiled
from jaxsvi.oracle.optimality import Optimality
from jaxsvi.oracle.staging import Staged
from jaxsvi.sets import Box


def with_forced_slacks(staged: Staged, x: Any) -> Staged:
    """The problem, ready to be smoothed. Any curved constraints must be finite at x."""
    return staged._replace(forced=_forced(staged.without_operator, x))


@compiled(light=lambda _: True)
def _forced(staged: Staged, x: Any) -> jax.Array | None:
    """Tangents stand for curved rows. Those can be met strictly, so they force nothing."""
    staged, x = jax.lax.stop_gradient((staged, staged.layout.ravel(x)))
    if (rows := staged.constraints) is None or not rows.count:
        return None

    def conditions(w: jax.Array) -> jax.Array:
        return jnp.concatenate(rows.lagrangian(*jnp.split(w, [len(x)])))

    # Not x for affine rows, or the members of a batch could not share this work.
    w = jnp.pad(x if rows.curved else jnp.zeros_like(x), (0, rows.count))
    w = jnp.clip(w, *(bounds := rows.with_multipliers()))
    value, slope = jax.linearize(conditions, w)
    given = Linearised(w, value, *bounds, jnp.zeros_like(w))
    return forced_slacks(staged.backend(), explicit(slope, w), given, len(x))


def smoothed(problem: Optimality, smoothing: Any) -> "Smoothed":
    """A forced variable gets equal bounds. A forced row's multiplier loses its bound."""
    fields = vars(problem) | {"smoothing": smoothing}
    if problem.forced is not None:
        size, (lower, upper) = problem.primal.layout.size, problem.rows.with_multipliers()
        own, of_rows = jnp.split(problem.forced, [problem.forced.shape[1] - problem.added], axis=1)
        # Between those lie the prices of any private constraints.
        forced = jnp.hstack([jnp.pad(own, ((0, 0), (0, size - own.shape[1]))), of_rows])
        is_row = np.arange(len(lower)) >= size
        bounds = (
            jnp.where(forced[0] & is_row, -jnp.inf, jnp.where(forced[1], upper, lower)),
            jnp.where(forced[0] & ~forced[1] & ~is_row, lower, upper),
        )
        fields["feasible"] = Box._unchecked(*map(problem.layout.unravel, bounds))
    return Smoothed(**fields)


class Smoothed(Optimality, kw_only=True):
    """With distances a and b to a coordinate's bounds, it asks for H = μ/a − μ/b.

    The condition is this times ab/(a + b), which is finite on the bounds too.
    """

    smoothing: Any = None  # μ

    def enter(self, x: jax.Array) -> tuple[jax.Array, Any]:
        return self.project(*super().enter(x))

    def condition(self, w: jax.Array, mean: jax.Array) -> jax.Array:
        weight, side = self._weights(w, mean)
        return weight * mean - self.smoothing * side

    def condition_terms(self, w: jax.Array, mean: Any, terms: Any, sizes: Any) -> jax.Array:
        weight, side = self._weights(w, mean)
        through_distance = jnp.where(side * mean > 0, sizes * jnp.abs(mean), 0)
        return weight * terms + through_distance + self.smoothing * jnp.abs(side)

    def bound_prices(self, w: jax.Array, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The farther bound's is μ over its distance. The nearer's has more digits from H."""
        lower, upper = self.box
        near_lower, bounded = w - lower <= upper - w, jnp.isfinite(lower) | jnp.isfinite(upper)
        far = jnp.where(near_lower, upper - w, w - lower)
        open_ = (far > 0) & (far < jnp.inf)
        far = jnp.where(open_, self.smoothing / jnp.where(open_, far, 1), 0)
        prices = jnp.where(near_lower, mean + far, far), jnp.where(near_lower, far, far - mean)
        fixed = super().bound_prices(w, mean)
        return choose(lower < upper, choose(bounded, prices, (0 * far, 0 * far)), fixed)

    def _weights(self, w: jax.Array, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
        """ab/(a + b) and (b − a)/(a + b), or their limits where a bound is missing."""
        lower, upper = self.box
        below, above = (jnp.isfinite(bound) & (lower < upper) for bound in (lower, upper))
        a, b = jnp.where(below, w - lower, 1), jnp.where(above, upper - w, 1)
        width = jnp.where(below & above, a + b, 1)
        weight, side = a * b / width, (jnp.where(below, b, 0) - jnp.where(above, a, 0)) / width
        # On a bound the weight is 0, which would hide a mean that pulls away from it.
        least = jnp.finfo(w.dtype).eps ** 0.5 * jnp.maximum(jnp.abs(w), 1e-3)
        return jnp.where(side * mean < 0, jnp.maximum(weight, least), weight), side
