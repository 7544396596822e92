"""The part of a mean's slope that autodiff misses.

It sees only the flat parts between the jumps of a search, a sort or a sampler, and takes a loop's
count for fixed. A secant that crosses many such jumps sees all.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._linear.maps import Linear
from jaxsvi._numerics.autodiff import divide
from jaxsvi._numerics.batching import batched_with
from jaxsvi._numerics.probes import probe
from jaxsvi.oracle.staging import Secants, Staged

_MOST_COLUMNS = 512  # each takes a few passes over the sample
_PROBES = 2048  # draws that show the spread of each row
_TRIES = 7  # at a secant's length, each of which may change it 8-fold
_FIRST_LENGTH = 1e-2  # of the numbers' own sizes
_STEADY = 0.6  # of a missed slope that is the same at half the length. Of curvature, ¼ is
_OVERSHOT = 4  # times the rise: the secant has met one far jump or kink, and no slope

Mean = Callable[[Any, jax.Array], jax.Array]
"""G at some numbers: over the whole sample if the first argument is true, and else over a part."""


def rises(staged: Staged, x: jax.Array, seed: Any, draws: jax.Array, terms: jax.Array) -> jax.Array:
    """By row, how much a secant should cross: well above rounding and sampling error."""
    rounding = jnp.finfo(x.dtype).eps ** 0.5 * terms
    if not staged.noisy:
        return rounding
    values = jax.vmap(lambda draw: staged.at(x, draw))(
        staged.draws(seed, staged.affordable(_PROBES, 2**19))
    )
    return jnp.maximum(values.std(0) * draws.astype(x.dtype) ** -0.2 / 2, rounding)


def missed_slopes(mean: Mean, v: jax.Array, rise: jax.Array, need: Secants) -> jax.Array:
    """What must be added to the Jacobian that autodiff gives of `mean` at v.

    Where a slope is only suspected, one direction of trial decides whether to measure the columns.
    With too many of those, the result is one column: 0 if that trial misses nothing, and else NaN.
    """
    sizes, count = _sizes(v), len(v) if len(v) <= _MOST_COLUMNS else 0
    on_trial = need is Secants.SUSPECTED or count == 0

    def measure(carry: tuple) -> tuple:
        column, missed, _ = carry
        unit = jax.nn.one_hot(column, len(v), dtype=v.dtype)
        direction = jnp.where(column < 0, probe(v.shape, v.dtype), unit)
        found = _missed_along(mean, v, sizes * direction, rise)
        return column + 1, missed.at[column].set(found), (column >= 0) | found.any()

    # The trial's row is the last.
    first = jnp.int32(-on_trial), jnp.zeros((count + 1, len(rise)), v.dtype), jnp.asarray(True)
    missed = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[0] < count), measure, batched_with((v, rise), first)
    )[1]
    return missed[:-1].T / sizes[None] if count else jnp.where(missed == 0, missed, jnp.nan).T


def _missed_along(mean: Mean, v: jax.Array, direction: jax.Array, rise: jax.Array) -> jax.Array:
    """A secant's slope less autodiff's, in the rows where that is the same at half the length."""

    def attempt(length: jax.Array, turn: jax.Array) -> tuple[jax.Array, tuple]:
        def at(side: jax.Array) -> tuple[jax.Array, jax.Array]:
            step = length * direction
            return jax.jvp(lambda v: mean(turn >= _TRIES, v), (v + side * step,), (step,))

        # All in one loop, so that the operator is compiled once.
        values, slopes = jax.lax.map(at, jnp.array([-1, 0, 1], v.dtype))
        excess = (values[2] - values[0]) / 2 - slopes[1]
        following = jnp.where(turn < _TRIES, _adjusted(length, excess, rise), length / 2)
        return following, (excess / length, excess)

    first = batched_with((v, rise), jnp.asarray(_FIRST_LENGTH, v.dtype))
    slopes, excesses = jax.lax.scan(attempt, first, jnp.arange(_TRIES + 2))[1]
    (far, near), crossed = slopes[-2:], divide(jnp.abs(excesses[-2]), rise, 0)
    ratio = divide(near, far, 0)
    steady = (ratio > _STEADY) & (ratio < 1 / _STEADY)
    return jnp.where(steady & (crossed > 1e-3) & (crossed < _OVERSHOT), (near + far) / 2, 0)


def all_slopes(mean: Linear, v: jax.Array, rise: jax.Array) -> jax.Array:
    """The whole Jacobian by secants, where autodiff cannot pass at all."""

    def change(step: jax.Array) -> jax.Array:
        below, above = jax.lax.map(lambda side: mean(v + side * step), jnp.array([-1, 1], v.dtype))
        return (above - below) / 2

    def column(direction: jax.Array) -> jax.Array:
        first = jnp.asarray(_FIRST_LENGTH, v.dtype)
        length = jax.lax.fori_loop(
            0, _TRIES, lambda _, h: _adjusted(h, change(h * direction), rise), first
        )
        return change(length * direction) / length

    return jax.lax.map(column, jnp.diag(_sizes(v))).T / _sizes(v)[None]


def _sizes(v: jax.Array) -> jax.Array:
    return jnp.where(v == 0, 1, jnp.abs(v))


def _adjusted(length: jax.Array, change: jax.Array, rise: jax.Array) -> jax.Array:
    """Nearer to the length at which some row changes by its rise."""
    crossed = divide(jnp.abs(change), rise, 0).max()
    return length * jnp.nan_to_num(jnp.clip(1 / crossed, 1 / 8, 8), nan=1 / 8)


def times(missed: jax.Array, change: jax.Array) -> jax.Array:
    """The product of `missed_slopes` and a change in v."""
    return missed @ change if missed.shape[1] == len(change) else missed[:, 0] * change.sum()


@jax.custom_jvp
def of_first_order(missed: jax.Array, v: jax.Array) -> jax.Array:
    """`missed_slopes`, whose own change with v is not known: NaN wherever there is one."""
    return missed


@of_first_order.defjvp
def _of_first_order_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    missed = of_first_order(*primals)
    return missed, jnp.where(missed == 0, missed, jnp.nan) * tangents[1].sum()
