"""Balls of the Euclidean norm and of the l1 norm."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxsvi._core.checks import require
from jaxsvi._core.struct import PyTree
from jaxsvi._numerics.autodiff import norm
from jaxsvi.sets._points import (
    as_numbers,
    as_point,
    as_scalar,
    dot,
    match,
    ravel,
    require_finite,
    spread,
)
from jaxsvi.sets.base import Set
from jaxsvi.sets.constraints import Constraints
from jaxsvi.sets.simplex import project_simplices


class _NormBall(Set):
    """‖x − center‖ ≤ radius, in some norm."""

    center: PyTree = 0.0
    radius: Any = 1.0

    def __post_init__(self) -> None:
        self.center = as_numbers("center", self.center)
        self.radius = as_scalar("radius", self.radius)
        require_finite("center", self.center)
        require("radius", self.radius, lambda v: v >= 0, "0 or more, or the set is empty")

    def _norm(self, v: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _dual_norm(self, g: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _onto_sphere(self, v: jax.Array, radius: jax.Array) -> jax.Array:
        """The nearest point of norm `radius` to a point outside. Finite for one inside."""
        raise NotImplementedError

    def _center(self, x: PyTree) -> jax.Array:
        return ravel(spread("center", self.center, as_point(x)))[0]

    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the ball: `x` itself if it is inside."""
        v, unravel = ravel(x)
        center, radius = self._center(x), jnp.asarray(self.radius, v.dtype)
        inside = self._norm(v - center) < radius
        # An infinite radius must not reach the unused branch, whose derivative would be NaN.
        outer = center + self._onto_sphere(v - center, jnp.where(inside, 0, radius))
        return unravel(jnp.where(radius >= 0, jnp.where(inside, v, outer), jnp.nan))

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        v, g = ravel(x)[0], ravel(g)[0]
        length = self._dual_norm(g)
        radius = jnp.where(length > 0, jnp.asarray(self.radius, v.dtype), 0)
        return dot(g, v - self._center(x)) + radius * length

    def _offset(self, x: PyTree) -> jax.Array:
        return norm(self._center(x))

    def _is_empty(self, x: PyTree) -> jax.Array:
        return jnp.asarray(self.radius < 0)

    def _staged(self, x: PyTree) -> Self:
        match("center", self.center, x)
        return self


class Ball(_NormBall):
    """‖x − center‖₂ ≤ radius, over all the numbers in the point.

    Args:
        center: A number, an array that broadcasts to the point, or a matching pytree.
        radius: 0 or more.

    >>> Ball(0, 2).project([0, 8]).tolist()
    [0.0, 2.0]
    """

    # optax's `projection_l2_ball` squares its input, so it sends 1e30 in float32 to the centre.

    def _norm(self, v: jax.Array) -> jax.Array:
        return norm(v)

    def _dual_norm(self, g: jax.Array) -> jax.Array:
        return norm(g)

    def _onto_sphere(self, v: jax.Array, radius: jax.Array) -> jax.Array:
        # Scaled first: the quotient's derivative squares the length, which can underflow.
        length = jnp.minimum(jax.lax.stop_gradient(norm(v)), 0.25 / jnp.finfo(v.dtype).tiny)
        v = v / jnp.where((length > 0) & (radius > 0), length, jnp.maximum(length, 1))
        return radius * (v / jnp.where(length > 0, jnp.maximum(norm(v), 1e-6), 1))

    def _constraints(self, x: PyTree) -> Constraints:
        center = self._center(x)
        radius = jnp.asarray(self.radius, center.dtype)
        usual = (radius > 0) & (radius < jnp.inf)
        unit = jnp.where(usual, radius, 1)

        def excess(y: jax.Array) -> jax.Array:
            # Smooth at the centre, and of slope 1 on the sphere: its price is that of the radius.
            curved = (jnp.sum(jnp.square((y - center) / unit)) - 1) * unit / 2
            return jnp.where(usual, curved, jnp.where(radius < 0, 1, -1).astype(y.dtype))[None]

        lower, upper = (jnp.where(radius == 0, center, far) for far in (-jnp.inf, jnp.inf))
        rows = Constraints.of_rows(excess, 1, center, equal=False)
        return rows._replace(lower=lower, upper=upper, curved=True)


class L1Ball(_NormBall):
    """Σ|x − center| ≤ radius, over all the numbers in the point.

    Args:
        center: A number, an array that broadcasts to the point, or a matching pytree.
        radius: 0 or more.

    >>> L1Ball(radius=1).project([1.0, -0.5, 0.1]).round(4).tolist()
    [0.75, -0.25, 0.0]
    """

    # optax's `projection_l1_ball` rests on its simplex projection, which gives NaN for radius 0.

    def _norm(self, v: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(v))

    def _dual_norm(self, g: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(g))

    def _onto_sphere(self, v: jax.Array, radius: jax.Array) -> jax.Array:
        lengths = project_simplices(jnp.where(v < 0, -v, v), radius, None)
        return jnp.where(v < 0, -lengths, lengths)
