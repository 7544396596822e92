"""The operator's derivative for Newton-type steps: by autodiff, or by differences in the set."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._linear.maps import Linear
from jaxsvi._numerics.autodiff import divide, largest, norm
from jaxsvi.oracle.fixed import Oracle, next_warm

_ACROSS_JUMPS = 0.03  # of a coordinate: a secant that crosses many of the draws' jumps
_SMALLEST = 1e-2  # the size that a point near 0 counts as, to set the length of a difference


def through_projection(
    oracle: Oracle, z: jax.Array, warm: Any
) -> tuple[jax.Array, jax.Array, Callable[..., Any], Any]:
    """y = Π(z), G(y), the map from a change in z to their changes, and the next warm start."""
    staged, mean = oracle.problem, oracle.mean

    if not staged.differentiable:
        y, new = staged.project(z, warm)
        g, length = mean(y), jnp.finfo(z.dtype).eps ** 0.5 * jnp.maximum(norm(z), _SMALLEST)

        def change(u: jax.Array) -> tuple[jax.Array, jax.Array]:
            h = divide(length, norm(u), 1)
            there = staged.project(z + h * u, warm)[0]
            return (there - y) / h, (mean(there) - g) / h

    elif staged.may_jump:
        y, along, new = jax.linearize(lambda z: staged.project(z, warm), z, has_aux=True)
        g, sizes = mean(y), staged.pooled(jnp.abs(y))
        sizes = jnp.where(sizes > 0, sizes, jnp.maximum(largest(y), _SMALLEST))

        def change(u: jax.Array) -> tuple[jax.Array, jax.Array]:
            dy = along(u)
            there = staged.project(y + divide(_ACROSS_JUMPS, norm(u / sizes), 1) * dy, new)[0]
            return dy, divide((mean(there) - g) * norm(dy), norm(there - y), 0)

    else:
        y, along, new = jax.linearize(lambda z: staged.project(z, warm), z, has_aux=True)
        g, slope = oracle.linearised(y)

        def change(u: jax.Array) -> tuple[jax.Array, jax.Array]:
            dy = along(u)
            return dy, slope(dy)

    return y, g, change, next_warm(warm, new, y)


def on_box(oracle: Oracle, x: jax.Array, lower: Any, upper: Any) -> tuple[jax.Array, Linear]:
    """G(x) and its derivative, which takes one coordinate at a time if it is a difference."""
    if oracle.problem.differentiable:
        return oracle.linearised(x)
    g = oracle.mean(x)
    h = jnp.finfo(x.dtype).eps ** 0.5 * jnp.where(x == 0, _SMALLEST, jnp.abs(x))
    there = jnp.clip(jnp.where(upper - x >= jnp.minimum(h, x - lower), x + h, x - h), lower, upper)

    def difference(unit: jax.Array) -> jax.Array:
        return divide(oracle.mean(jnp.where(unit != 0, there, x)) - g, unit @ (there - x), 0)

    return g, difference
