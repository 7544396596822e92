"""From simulated solutions to the two ends of each interval."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from jaxsvi._numerics.autodiff import divide, norm
from jaxsvi.drivers.confidence.simulation import Simulation

_BENT = 0.1  # of a half-width: a departure from the linear model that is worth following
_STRETCH = 1.05  # per unit of skewness and quantile; fitted to simulated lognormal and Pareto tails
_BY_CHANCE = 0.06  # about the skewness that normal moves show


def _student(level: Any, degrees: int) -> jax.Array:
    """The two-sided quantile of Student's t, by Fisher's series; good to 1e-3 from 31 degrees."""
    z = ndtri((1 + level) / 2)
    return z + (z**3 + z) / (4 * degrees) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * degrees**2)


def _both_ways(reach: jax.Array) -> jax.Array:
    return jnp.stack([-reach, reach])


def _reach(moves: jax.Array, level: Any) -> jax.Array:
    """From each estimate to its two ends, to first order. `moves` is by (row, quantity).

    Most samples of a heavy tail fall short of its mean, and understate its spread too. So Student's
    interval is stretched on the side to which the moves are skewed.
    """
    quantile, error = _student(level, len(moves) - 1), norm(moves.T)
    skewness = (divide(moves, jnp.broadcast_to(error, moves.shape), 0) ** 3).sum(0)
    stretch = _STRETCH * quantile * (_both_ways(skewness) - _BY_CHANCE).clip(0)
    return _both_ways(quantile * error) * (1 + stretch)


def _percentiles(values: jax.Array, level: Any) -> jax.Array:
    rank = jnp.round((1 - level) / 2 * len(values)).astype(int)
    return jnp.sort(values)[jnp.stack([rank, -1 - rank])]


def _ends(linear: jax.Array, solved: jax.Array, reach: Any, centre: Any, level: Any) -> jax.Array:
    """One quantity's interval, from its simulated values and their linear predictions."""
    half, percentiles = jnp.abs(reach).min(), _percentiles(solved, level)
    bent = jnp.abs(solved - centre - linear).max() > _BENT * half
    linear, solved = jnp.sort(jnp.stack([linear, solved]))
    # Reading the simulation at the exact linear quantile removes its own sampling error. That
    # needs a quantity which the linear model lets move.
    matched = jnp.interp(reach / half, linear / half, solved)
    pinned = half <= _BENT * (percentiles[1] - percentiles[0])
    return jnp.where(bent, jnp.where(pinned, percentiles, matched), centre + reach)


_each_ends = jax.vmap(_ends, (1, 1, 1, 0, None), 1)


def of_coordinates(run: Simulation, level: Any, is_linear: bool) -> jax.Array:
    reach = _reach(run.moves, level)
    if is_linear:
        return run.centre[None] + (reach + _both_ways(run.blur))
    ends = _each_ends(run.mix @ run.moves, run.solved, reach, run.centre, level)
    return ends + _both_ways(run.blur)


def of_function(function: Callable, smooth: bool, run: Simulation, level: Any) -> jax.Array:
    """By the function's slope where that foretells its simulated values, and else by those alone.

    At a maximum the simulated values all lie below the estimate, and the true one lies above it.
    So the interval is then the percentiles together with their mirror image.
    """
    centre, solved = function(run.centre), jax.lax.map(function, run.solved, batch_size=32)
    quantile, eps = _student(level, len(run.moves) - 1), jnp.finfo(centre.dtype).eps
    slopes = jnp.zeros((len(run.moves), len(centre)), centre.dtype)
    if smooth:
        slopes = jax.vmap(jax.linearize(function, run.centre)[1])(run.moves)
    half, predicted = quantile * norm(slopes.T), run.mix @ run.moves
    ends = _each_ends(run.mix @ slopes, solved, _reach(slopes, level), centre, level)

    rounding = 4 * eps * jnp.abs(centre)
    unbent = jax.lax.map(function, run.centre[None] + predicted, batch_size=32)
    departure = jnp.nanmax(jnp.abs(unbent - centre[None] - run.mix @ slopes), 0)
    curved = ~(departure <= _BENT * half + rounding)
    low, high = jax.vmap(_percentiles, (1, None), 1)(solved, level)
    reach = jnp.maximum(centre - low, high - centre) * quantile / ndtri((1 + level) / 2)
    blur = jnp.nan_to_num(jnp.abs(function(run.centre + run.blur) - centre)) + rounding / 4
    return jnp.where(curved[None], centre[None] + _both_ways(reach), ends) + _both_ways(blur)
