"""The sets that only clip: the whole space, the orthant and boxes."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError, is_concrete, require
from jaxsvi._core.struct import PyTree
from jaxsvi.sets._points import as_numbers, as_point, match, ravel, ravel_like, spread
from jaxsvi.sets.base import Set
from jaxsvi.sets.constraints import Constraints


def clip(x: jax.Array, lower: Any, upper: Any) -> jax.Array:
    """Clip, with a point on a bound counted as held by it.

    `jnp.clip` and optax's `projection_box` give the derivative 1/2 there, and multiply a clipped
    tangent by zero, which keeps a NaN.
    """
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def crossed(lower: Any, upper: Any) -> Any:
    """Where no real number lies between the bounds. A NaN bound counts."""
    return ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))


def as_bounds(lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree]:
    """Bounds as float arrays, with None for no bound. Raises if they leave no point."""

    def convert(name: str, bound: PyTree, missing: float) -> PyTree:
        bound = jax.tree.map(
            lambda v: missing if v is None else v, bound, is_leaf=lambda v: v is None
        )
        bound = as_numbers(name, bound)
        for leaf in jax.tree.leaves(bound):
            require(name, leaf, lambda v: ~np.isnan(v), "a number")
        return bound

    lower, upper = convert("lower", lower, -np.inf), convert("upper", upper, np.inf)
    if is_concrete((lower, upper)):
        for low, high in _pairs(lower, upper):
            if (bad := crossed(low, high)).any():
                raise InputError(
                    f"the set is empty: no number lies between lower = {low[bad].flat[0]} "
                    f"and upper = {high[bad].flat[0]}"
                )
    return lower, upper


def _pairs(lower: PyTree, upper: PyTree) -> list[Any]:
    """The bounds that face each other, as far as can be told without a point."""
    lows, highs = jax.tree.leaves(lower), jax.tree.leaves(upper)
    structure: Any = jax.tree.structure(lower)
    if structure == jax.tree.structure(upper):
        try:
            return [np.broadcast_arrays(*pair) for pair in zip(lows, highs, strict=True)]
        except ValueError:
            raise InputError(
                f"lower has shape {jax.tree.map(np.shape, lower)}, "
                f"but upper has shape {jax.tree.map(np.shape, upper)}"
            ) from None
    for one, other, order in ((lower, upper, 1), (upper, lower, -1)):
        try:
            pairs = zip(match("", one, other), jax.tree.leaves(other), strict=True)
            return [np.broadcast_arrays(*pair[::order]) for pair in pairs]
        except InputError:
            continue
    return []


class _Clipping(Set):
    """lower ≤ x ≤ upper, for the bounds that `_bounds` gives."""

    def _bounds(self) -> tuple[PyTree, PyTree]:
        raise NotImplementedError

    def _spread(self, x: PyTree) -> tuple[PyTree, PyTree]:
        lower, upper = self._bounds()
        return spread("lower", lower, x), spread("upper", upper, x)

    def _accuracy(self, dtype: Any) -> float:
        return 0.0

    def _pooled(self, sizes: PyTree) -> PyTree:
        return sizes

    def _gap(self, x: PyTree, g: PyTree) -> jax.Array:
        lower, upper = self._constraints(x).bounds
        x, g = ravel(x)[0], ravel(g)[0]
        best = jnp.where(g > 0, lower, jnp.where(g < 0, upper, x))
        return jnp.sum(jnp.where(crossed(lower, upper), jnp.nan, g * (x - best)))

    def _constraints(self, x: PyTree) -> Constraints:
        lower, upper = self._bounds()
        return Constraints.of_bounds(ravel_like("lower", lower, x), ravel_like("upper", upper, x))


class Reals(_Clipping):
    """The whole space, which makes the problem the equation F(x) = 0.

    >>> Reals().project([1, -2]).tolist()
    [1.0, -2.0]
    """

    def project(self, x: PyTree) -> PyTree:
        """`x` itself."""
        return as_point(x)

    def _bounds(self) -> tuple[PyTree, PyTree]:
        return -np.inf, np.inf

    def _residual(self, x: PyTree, g: PyTree, warm: Any) -> PyTree:
        return g


class Orthant(_Clipping):
    """x ≥ 0, which makes the problem one of complementarity.

    >>> Orthant().project([1, -2]).tolist()
    [1.0, 0.0]
    """

    def project(self, x: PyTree) -> PyTree:
        """max(x, 0)."""
        # optax's `projection_non_negative` is this same `relu`, but costs the import of optax.
        return jax.tree.map(jax.nn.relu, as_point(x))

    def _bounds(self) -> tuple[PyTree, PyTree]:
        return 0.0, np.inf

    def _residual(self, x: PyTree, g: PyTree, warm: Any) -> PyTree:
        return jax.tree.map(lambda x, g: jnp.where((g >= x) | jnp.isnan(x), x, g), x, g)


class Box(_Clipping):
    """lower ≤ x ≤ upper.

    Args:
        lower: A number, an array that broadcasts to the point, or a pytree of them that matches
            the point. None and −inf mean no bound.
        upper: Likewise. It may equal `lower`, which fixes that coordinate.

    >>> Box(0, [1, 2]).project([3, -1]).tolist()
    [1.0, 0.0]
    """

    lower: PyTree = None
    upper: PyTree = None

    def __post_init__(self) -> None:
        self.lower, self.upper = as_bounds(self.lower, self.upper)

    @classmethod
    def _unchecked(cls, lower: PyTree, upper: PyTree) -> Self:
        """For bounds of our own making. Any that cross are for the solver to report."""
        return cls()._replace(lower=lower, upper=upper)

    def project(self, x: PyTree) -> PyTree:
        """`x` clipped to the bounds; NaN where traced bounds cross."""
        x = as_point(x)
        return jax.tree.map(
            lambda x, low, high: jnp.where(crossed(low, high), jnp.nan, clip(x, low, high)),
            x,
            *self._spread(x),
        )

    def _bounds(self) -> tuple[PyTree, PyTree]:
        return self.lower, self.upper

    def _residual(self, x: PyTree, g: PyTree, warm: Any) -> PyTree:
        def residual(x: jax.Array, g: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            # The lower bound is asked first, as in `project`, so that the two break ties alike.
            clipped = jnp.where(g >= x - low, x - low, jnp.where(g <= x - high, x - high, g))
            return jnp.where(crossed(low, high) | jnp.isnan(x), jnp.nan, clipped)

        return jax.tree.map(residual, x, g, *self._spread(x))

    def _is_empty(self, x: PyTree) -> jax.Array:
        crossings = jax.tree.leaves(jax.tree.map(crossed, *self._spread(x)))
        return jnp.any(jnp.array([jnp.any(leaf) for leaf in crossings]))

    def _staged(self, x: PyTree) -> Self:
        match("lower", self.lower, x)
        match("upper", self.upper, x)
        return self
