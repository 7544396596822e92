"""What every declared distribution offers."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError, is_concrete, require
from jaxsvi._core.struct import PyTree, Struct
from jaxsvi._numerics.approximations import erf_inv_from

LARGEST_NORMAL = 6.34  # the quantile of 2⁻³³, the middle of a word's last cell


def parameter(name: str, value: Any) -> Any:
    """A distribution's argument as a finite float array, kept at the precision it came in."""
    if not is_concrete(value):
        value = jnp.asarray(value)
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    require(name, value, np.isfinite, "finite")
    value = value if isinstance(value, jax.Array) else np.asarray(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else np.asarray(value, float)


def positive(name: str, value: Any) -> Any:
    """A `parameter` that is above zero."""
    require(name, value := parameter(name, value), lambda v: v > 0, "above zero")
    return value


def not_negative(name: str, value: Any) -> Any:
    """A `parameter` that is zero or more."""
    require(name, value := parameter(name, value), lambda v: v >= 0, "zero or more")
    return value


def common_shape(**parameters: Any) -> tuple[int, ...]:
    """The shape that the arguments broadcast to."""
    shapes = {name: np.shape(value) for name, value in parameters.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise InputError(f"these shapes do not broadcast together: {shapes}") from None


def together(*parameters: Any) -> list[Any]:
    """Parameters in one shape and dtype, so that arithmetic on them needs no promotion."""
    if all(isinstance(value, np.ndarray) for value in parameters):
        return list(parameters)
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*(value.dtype for value in parameters)))
    shape = np.broadcast_shapes(*map(np.shape, parameters))
    return [jnp.broadcast_to(jnp.asarray(value, dtype), shape) for value in parameters]


def by_lane(value: Any, draws: jax.Array) -> jax.Array:
    """A parameter in the dtype and rank of some draws, which lie along their last axis."""
    value = jnp.asarray(value, draws.dtype)
    return value.reshape((1,) * (draws.ndim - 1 - value.ndim) + (*value.shape, 1))


def as_draw(dtype: Any, function: Callable[[jax.Array], PyTree], randomness: jax.Array) -> PyTree:
    """What a user's function makes of a key or of uniforms, with floats in the point's dtype."""
    draw = jax.tree.map(jnp.asarray, function(randomness))
    return jax.tree.map(
        lambda v: v.astype(dtype) if jnp.issubdtype(v.dtype, jnp.floating) else v, draw
    )


def entries(table: Any, places: jax.Array) -> jax.Array:
    """table[places], with no test for places below zero."""
    return jnp.asarray(table).at[places].get(mode="clip", wrap_negative_indices=False)


def cells(words: jax.Array, dtype: Any) -> tuple[jax.Array, float]:
    """Random words as odd whole numbers, and the factor that makes them uniform on (0, 1).

    They are cell midpoints, so symmetric and never 0 or 1. The half cell is added as an integer,
    as XLA would merge it with another float constant and round it away.
    """
    if jnp.finfo(dtype).bits > 32:
        return 2 * words.astype(dtype) + 1, 2.0**-33
    return ((words >> 8) | 1).astype(jnp.int32).astype(dtype), 2.0**-24


def nearer_tail(words: jax.Array, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """Random words as uniforms u, given as min(u, 1 − u) and whether u is above a half.

    That keeps all 32 bits in both tails, where float32 has no u between 1 − 2⁻²⁴ and 1.
    """
    upper = words >= np.uint32(2**31)
    from_end = jnp.where(upper, ~words, words).astype(jnp.int32).astype(dtype)
    return (from_end + 0.5) * 2.0**-32, upper


def standard_normal(words: jax.Array, dtype: Any) -> jax.Array:
    """Random words as standard normals, which end at ±`LARGEST_NORMAL`."""
    tail, upper = nearer_tail(words, dtype)
    x = jnp.where(upper, 1 - 2 * tail, 2 * tail - 1)
    if jnp.finfo(dtype).bits > 32:
        return math.sqrt(2) * jax.lax.erf_inv(x)
    return math.sqrt(2) * erf_inv_from(x, 4 * tail * (1 - tail))


@jax.custom_jvp
def likelihood_ratio(log_chance: jax.Array) -> jax.Array:
    """Ones, with the derivative of a chance over its present value."""
    # Made from the argument, as `vmap` must batch them like their tangent.
    return jnp.where(jnp.isnan(log_chance), log_chance, 1)


likelihood_ratio.defjvps(lambda tangent, ones, _: tangent * ones)


class Distribution(Struct):
    """The base of the declared distributions. Each has `mean` and `sample`."""

    def sample(self, key: jax.Array, shape: int | tuple[int, ...] = ()) -> PyTree:
        """Independent draws, with `shape` as their leading axes."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        words = jax.random.bits(key, (*self._word_shape, math.prod(shape)), jnp.uint32)
        dtype = jnp.result_type(float)
        draws = self._staged(dtype)._draws(words, dtype)
        return jax.tree.map(lambda v: jnp.moveaxis(v, -1, 0).reshape(shape + v.shape[:-1]), draws)

    def _staged(self, dtype: Any) -> "Distribution":
        """The same law with its tables made, which XLA would make again for each chunk of draws."""
        return self

    @property
    def _word_shape(self) -> tuple[int, ...]:
        """The shape of the random words that make one draw."""
        raise NotImplementedError

    def _draws(self, words: jax.Array, dtype: Any) -> PyTree:
        """Turn uint32 words into draws, by a map that rises with them. Draws lie along the last
        axis of both."""
        raise NotImplementedError

    def _weights(self, words: jax.Array, dtype: Any) -> jax.Array | None:
        """Each draw's `likelihood_ratio`; None if no parameter moves a chance."""
        return None

    @property
    def _is_weighted(self) -> bool:
        return type(self)._weights is not Distribution._weights

    @property
    def _known_mean(self) -> Any:
        """`mean` where it has a closed form, for a law with no `_batch_mean`; else None."""
        return None

    @property
    def _exact_from(self) -> int | None:
        """The batch size from which `_batch_mean` may be used; None for never."""
        return None

    def _batch_mean(self, key: jax.Array, size: jax.Array, dtype: Any) -> PyTree:
        """One draw from the law of the mean of `size` draws, at a cost free of `size`."""
        raise NotImplementedError
