"""The slope of a mean across jumps that have no ramp, as those of a search, a sort or a sampler.

Autodiff sees only the flat parts between such jumps. A secant that crosses many of them sees all.
"""

import jax
import jax.numpy as jnp

from jaxsvi._linear.maps import Linear
from jaxsvi._numerics.autodiff import divide
from jaxsvi._numerics.probes import probe
from jaxsvi.oracle.staging import Staged

_MOST_COLUMNS = 256  # each takes a few passes over the sample
_PROBES = 2048  # draws that show the spread of each row
_TRIES = 7  # at a secant's length, each of which may change it 8-fold
_STEADY = 0.6  # of the excess that half the length keeps if jumps cause it. Curvature keeps ¼


def rises(staged: Staged, x: jax.Array, seed: jax.Array, draws: jax.Array) -> jax.Array:
    """By row, how much a secant should cross: well above the sampling error of so many draws."""
    values = jax.vmap(lambda draw: staged.at(x, draw))(
        staged.draws(seed, staged.affordable(_PROBES, 2**19))
    )
    return values.std(0) * draws.astype(x.dtype) ** -0.2 / 2


def missed_slopes(rough: Linear, mean: Linear, v: jax.Array, rise: jax.Array) -> jax.Array:
    """What must be added to the Jacobian that autodiff gives of `mean` at v.

    `rough` is the same mean over fewer draws. With too many columns, the result is one column: 0 if
    nothing is missed along a direction of trial, and else NaN.
    """
    sizes = _sizes(v)

    def excess(function: Linear, step: jax.Array) -> jax.Array:
        return _change(function, v, step) - jax.jvp(function, (v,), (step,))[1]

    def column(direction: jax.Array) -> jax.Array:
        length = _length(lambda h: excess(rough, h * direction), rise)
        far, near = jax.lax.map(
            lambda h: excess(mean, h * direction) / h, jnp.stack([length, length / 2])
        )
        real = (jnp.abs(near) > _STEADY * jnp.abs(far)) & (jnp.abs(far) * length > 1e-3 * rise)
        return jnp.where(real & (rise > 0), (near + far) / 2, 0)

    if len(v) > _MOST_COLUMNS:
        along_one = column(sizes * probe(v.shape, v.dtype))
        return jnp.where(along_one == 0, along_one, jnp.nan)[:, None]
    return jax.lax.map(column, jnp.diag(sizes)).T / sizes[None]


def all_slopes(mean: Linear, v: jax.Array, rise: jax.Array) -> jax.Array:
    """The whole Jacobian by secants, where autodiff cannot pass at all."""

    def column(direction: jax.Array) -> jax.Array:
        length = _length(lambda h: _change(mean, v, h * direction), rise)
        return _change(mean, v, length * direction) / length

    return jax.lax.map(column, jnp.diag(_sizes(v))).T / _sizes(v)[None]


def _sizes(v: jax.Array) -> jax.Array:
    return jnp.where(v == 0, 1, jnp.abs(v))


def _change(function: Linear, v: jax.Array, step: jax.Array) -> jax.Array:
    below, above = jax.lax.map(lambda side: function(v + side * step), jnp.array([-1, 1], v.dtype))
    return (above - below) / 2


def _length(change: Linear, rise: jax.Array) -> jax.Array:
    """The length at which some row changes by its rise."""

    def adjusted(_: int, length: jax.Array) -> jax.Array:
        crossed = divide(jnp.abs(change(length)), rise, 0).max()
        return length * jnp.nan_to_num(jnp.clip(1 / crossed, 1 / 8, 8), nan=1 / 8)

    return jax.lax.fori_loop(0, _TRIES, adjusted, jnp.asarray(1e-2, rise.dtype))


def times(missed: jax.Array, change: jax.Array) -> jax.Array:
    """The product of `missed_slopes` and a change in v."""
    return missed @ change if missed.shape[1] == len(change) else missed[:, 0] * change.sum()
