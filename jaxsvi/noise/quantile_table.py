"""Quantile functions with no closed form, as tables that SciPy fills.

A table holds a smooth transform of the quantile, at evenly spaced values z of a standard normal.
A draw interpolates it, so it costs little more than a normal and rises with its random word, as
antithetic and quasi-Monte Carlo sampling need. A rejection sampler would do neither.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import is_concrete
from jaxsvi._core.jax_internals import SymbolicZero
from jaxsvi._linear import host
from jaxsvi.noise.base import LARGEST_NORMAL, Distribution, entries, standard_normal

Curve = Callable[..., np.ndarray]
"""The transformed quantile, from z and then a law's positive parameters."""

_NODES = {32: 256, 64: 2048}  # by the dtype's bits. Cubics through them err by 1e-7 and 1e-10
_REACH = LARGEST_NORMAL + 0.16  # two nodes further, for the last cubic
_DIFFERENCE = 1e-4  # in a parameter's logarithm; a central difference is then right to 1e-8


class Tabulated(Distribution):
    """A law that is drawn from such a table."""

    def _curve(self) -> tuple[Curve, list[Any]]:
        """The curve, and the parameters that it takes."""
        raise NotImplementedError

    def _of_curve(self, values: jax.Array) -> jax.Array:
        """Draws, from the curve's values. Both lie along the last axis."""
        raise NotImplementedError

    def _staged(self, dtype: Any) -> Distribution:
        curve, parameters = self._curve()
        dtype = np.dtype(dtype)
        if is_concrete(parameters):
            return WithTable(self, _filled(curve, dtype, (), *parameters).astype(dtype))
        parameters = [jnp.asarray(value, dtype) for value in parameters]
        return WithTable(self, _table(curve, dtype, (), *parameters))


class WithTable(Distribution):
    """A `Tabulated` law, ready to draw."""

    law: Tabulated
    table: Any  # by the parameters' entries, and then z

    @property
    def _word_shape(self) -> tuple[int, ...]:
        return self.law._word_shape

    @property
    def _known_mean(self) -> Any:
        return self.law.mean  # type: ignore[attr-defined]

    def _draws(self, words: jax.Array, dtype: Any) -> jax.Array:
        *shape, nodes = self.table.shape
        place = (standard_normal(words, dtype) + _REACH) * ((nodes - 1) / (2 * _REACH))
        node = jnp.floor(place)
        rows = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), words.shape[:-1])
        at, t = (nodes * rows).astype(np.int32)[..., None] + node.astype(np.int32), place - node
        a, b, c, d = (entries(self.table.reshape(-1), at + i) for i in (-1, 0, 1, 2))
        bend = (2 - t) * ((c - b) - (b - a)) + (1 + t) * ((d - c) - (c - b))
        return self.law._of_curve(b + t * ((c - b) + (t - 1) * bend / 6))


def _filled(curve: Curve, dtype: np.dtype, slopes: tuple[int, ...], *parameters: Any) -> np.ndarray:
    """The table, differentiated in the logarithm of each parameter that `slopes` lists."""
    parameters = np.broadcast_arrays(*(np.asarray(p, float) for p in parameters))
    if slopes:
        moved = np.exp(_DIFFERENCE * (np.arange(len(parameters)) == slopes[0]))
        above, below = (
            _filled(curve, dtype, slopes[1:], *map(np.multiply, parameters, factors))
            for factors in (moved, 1 / moved)
        )
        return (above - below) / (2 * _DIFFERENCE)
    stacked = np.stack(parameters, -1).reshape(-1, len(parameters))
    distinct, which = np.unique(stacked, axis=0, return_inverse=True)
    z = np.linspace(-_REACH, _REACH, _NODES[8 * dtype.itemsize])
    with np.errstate(all="ignore"):
        table = curve(*np.broadcast_arrays(z, *distinct.T[..., None]))
    return table[which.ravel()].reshape(*parameters[0].shape, len(z))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _table(curve: Curve, dtype: np.dtype, slopes: tuple[int, ...], *parameters: jax.Array) -> Any:
    shape = (*np.broadcast_shapes(*map(np.shape, parameters)), _NODES[8 * dtype.itemsize])
    fill = functools.partial(_filled, curve, dtype, slopes)
    return host.call(fill, jax.ShapeDtypeStruct(shape, dtype), *parameters)


@functools.partial(_table.defjvp, symbolic_zeros=True)
def _table_jvp(
    curve: Curve, dtype: np.dtype, slopes: tuple, primals: tuple, tangents: tuple
) -> Any:
    table = _table(curve, dtype, slopes, *primals)
    return table, sum(
        _table(curve, dtype, (*slopes, i), *primals)
        * jnp.broadcast_to((tangent / primals[i])[..., None], table.shape)
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero)
    )
