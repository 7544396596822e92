"""A problem restated with a multiplier for each constraint, as a problem in w = (x, λ).

With constraints g(x) ≤ 0 or g(x) = 0 whose Jacobian is J, the operator becomes

    H(x, λ) = (f(x, ξ) + J(x)ᵀλ, −g(x)),

and λ is free for an equality and at least 0 for an inequality. What is left of the set is mostly a
box. The result is a problem like any other, so the stopping test, the derivative and the interval
need to know nothing of it.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxsvi._core.checks import InputError
from jaxsvi._core.struct import PyTree
from jaxsvi._linear.system import Options
from jaxsvi._tracing.closure import Closure
from jaxsvi.oracle.layout import Layout
from jaxsvi.oracle.staging import Staged
from jaxsvi.sets import Box, Orthant, Product, Set
from jaxsvi.sets._nearest import feasible_point
from jaxsvi.sets._points import size
from jaxsvi.sets.constraints import Constraints
from jaxsvi.sets.sublevel import as_rows


class Lifted(Staged, kw_only=True):
    """A problem whose unknowns are those of `primal`, and then some multipliers."""

    primal: Staged

    @property
    def added(self) -> int:
        """The number of those multipliers."""
        return self.layout.size - self.primal.layout.size

    @property
    def system(self) -> Options:
        multipliers = self.added + self.primal.system.multipliers
        return super().system._replace(multipliers=multipliers)

    @property
    def without_operator(self) -> Self:
        return super().without_operator._replace(primal=self.primal.without_operator)

    def extended(self, x: jax.Array) -> jax.Array:
        """A point of `primal`, with multipliers of zero."""
        return jnp.pad(x, (0, self.added))

    def enter(self, x: jax.Array) -> tuple[jax.Array, Any]:
        return super().enter(jnp.pad(x, (0, self.layout.size - len(x))))


class Optimality(Lifted, kw_only=True):
    """`primal` with all the rows of its set taken into the operator. It is a problem on a box."""

    def enter(self, x: jax.Array) -> tuple[jax.Array, Any]:
        if not self.added:
            return super().enter(x)
        x = jnp.pad(x, (0, self.primal.layout.size - len(x)))
        return self.extended(feasible_point(self.rows, x, self.backend())), None

    @property
    def set_rows(self) -> int:
        return self.added

    def restored(self, w: jax.Array) -> jax.Array:
        if not self.rows.curved:
            return w
        x, multipliers = jnp.split(w, [self.primal.layout.size])
        move = jax.lax.stop_gradient(feasible_point(self.rows, x, self.backend()) - x)
        return jnp.concatenate([x + move, multipliers])

    def bound_prices(self, w: jax.Array, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The multipliers of the lower and the upper bounds, at a solution."""
        lower, upper = self.box
        at_lower, at_upper = (w <= lower) & (mean > 0), (w >= upper) & (mean < 0)
        return jnp.where(at_lower, mean, 0), jnp.where(at_upper, -mean, 0)

    def unsmoothed(self) -> "Optimality":
        """The problem whose `condition` is its operator."""
        return Optimality(**{name: v for name, v in vars(self).items() if name != "smoothing"})

    @property
    def box(self) -> tuple[jax.Array, jax.Array]:
        return self.constraints.bounds  # type: ignore[union-attr]

    @property
    def rows(self) -> Constraints:
        return self.primal.constraints  # type: ignore[return-value]


def original(staged: Staged) -> Staged:
    """The problem as the user stated it. Its unknowns are the first of those of `staged`."""
    return original(staged.primal) if isinstance(staged, Lifted) else staged


def uncoupled(staged: Staged) -> Staged:
    """The problem with any private constraints taken into the operator."""
    if (limits := staged.coupling) is None:
        return staged
    layout, count = staged.layout, size(limits.shapes)

    def operator(w: tuple[PyTree, jax.Array], draw: list) -> tuple[PyTree, jax.Array]:
        x, multipliers = w
        excess, pull_back = jax.vjp(lambda y: as_rows(limits(y, x), layout.dtype), x)
        return jax.tree.map(jnp.add, staged.operator(x, draw), *pull_back(multipliers)), -excess

    feasible = Product((staged.feasible, Orthant()))
    return _lifted(Lifted, staged, operator, layout.example, count, feasible)


def optimality(staged: Staged, need: str = "this") -> Optimality:
    """The problem on a box. `need` says who asks, for the error if its set has no such form."""
    if (rows := staged.constraints) is None:
        raise InputError(
            f"{need} needs a set that is stated by constraints: bounds, linear rows, simplices, "
            "balls and Sublevel, in products and intersections. A cone, an L1Ball or a Custom set "
            "has a projection alone"
        )
    if rows.count == 0:
        return Optimality(**dict[str, Any](vars(staged), primal=staged))

    def operator(w: tuple[jax.Array, jax.Array], draw: list) -> tuple[jax.Array, jax.Array]:
        pushed, slacks = rows.lagrangian(*w)
        return staged.layout.ravel(
            staged.operator(staged.layout.unravel(w[0]), draw)
        ) + pushed, slacks

    count = staged.layout.size
    box = Box._unchecked(*(tuple(jnp.split(bound, [count])) for bound in rows.with_multipliers()))
    x = jax.ShapeDtypeStruct((count,), staged.layout.dtype)
    return _lifted(Optimality, staged, operator, x, rows.count, box)


def _lifted(
    kind: type, primal: Staged, operator: Callable, x: PyTree, count: int, feasible: Set
) -> Any:
    w = x, jax.ShapeDtypeStruct((count,), primal.layout.dtype)
    draw = primal.shapes_of(primal.operator.arguments)
    changes = {"operator": Closure.capture(operator, w, draw), "feasible": feasible}
    fields = vars(primal) | changes | {"layout": Layout.of(w), "coupling": None, "primal": primal}
    return kind(**fields)
