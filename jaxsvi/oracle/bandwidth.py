"""How wide the ramps of a relaxed operator should be, from its margins at a few draws.

| a margin's law near 0 | the mean operator | its ramp |
|---|---|---|
| has a density | is smooth | holds a share of the draws, as the kernel of a density estimate does |
| has atoms, or is one number | jumps | is narrowed stage by stage, down to half the digits |
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._numerics.autodiff import choose
from jaxsvi.oracle.rounding import magnitudes
from jaxsvi.oracle.staging import Margins, Staged, Widths

REACH = 32.0
"""The edge of a ramp at an atom, over its width. Newton's steps see its tails from far away."""

_PROBES = 2048  # draws. A tail of 1% then has 20
_FOR_DERIVATIVES = 8  # times as many, since that is done once
_NUMBERS = 2**19  # in one array over the probes, at most, but for `_FEWEST` of them
_FEWEST = 64
_REPEATS = 4  # of the nearest margin among the probes, that make it an atom
_BISECTIONS = 14  # of a float32's bits, which find a width to 2%


class Survey(NamedTuple):
    """The margins at one point, by entry. Those that rest at 0 are left out."""

    margins: jax.Array  # by (probe, entry); inf where it rests
    rests: jax.Array  # whether any does
    nearest: jax.Array  # the probe that is nearest to 0
    atomic: jax.Array
    draws: list[jax.Array]


def by_entry(margins: Margins, flags: tuple[bool, ...]) -> jax.Array:
    return jnp.concatenate([jnp.full(n, f) for n, f in zip(margins.sizes, flags, strict=True)])


def probe_count(margins: Margins, times: int = 1) -> int:
    """How many draws a survey takes."""
    if not any(margins.random):
        return 1
    widest = max(margins.problem.width, sum(margins.sizes))
    return max(min(_PROBES, _NUMBERS // widest) * times, _FEWEST)


def survey(margins: Margins, x: jax.Array, seed: jax.Array, times: int = 1) -> Survey:
    """Look at the margins. x may have multipliers after it."""
    problem, count = margins.problem, probe_count(margins, times)
    x, draws = x[: problem.layout.size], problem.draws(seed, count)
    found = jax.vmap(lambda draw: problem.at(x, draw), axis_size=count)(draws)
    rests = (found == 0) & by_entry(margins, margins.may_rest)[None]
    found = jnp.where(rests | jnp.isnan(found), jnp.inf, found)
    nearest = jnp.abs(found).argmin(0)
    repeats = (found == jnp.take_along_axis(found, nearest[None], 0)).sum(0)
    return Survey(found, rests.any(0), nearest, repeats >= min(_REPEATS * times, count), draws)


def kernels(seen: Survey, draws: Any, of_a_side: float) -> tuple[Widths, Widths]:
    """The ramps for the values and for the slopes of a mean of so many draws, given a density.

    For slopes, the ramp holds a share 1.5·N^(−1/5) of the draws, which balances bias and variance.
    It holds at most `of_a_side` of those on either side of 0, since the density may end there.
    For values it holds far fewer: enough to join the steps, with no bias to speak of.
    """
    count, dtype = len(seen.margins), seen.margins.dtype
    draws = jnp.asarray(draws, dtype)
    sides = jnp.stack([seen.margins, -seen.margins])
    sides = jnp.where(sides > 0, sides, jnp.inf)
    held = (sides < jnp.inf).sum(1).astype(dtype)
    ranks = jnp.maximum(jnp.minimum(0.75 * draws**-0.2 * count, of_a_side * held), 2)
    edge = _order_statistic(sides, jnp.minimum(ranks, jnp.maximum(held, 1)))
    # A side with a draw or two says little, unless the other has none either.
    edge = jnp.where((held < 2) & (held[::-1] >= 2), jnp.inf, edge).min(0)
    edge = jnp.where(edge < jnp.inf, edge, 0)
    inside = (jnp.abs(seen.margins) <= edge[None]).mean(0, dtype=dtype)
    fine = jnp.minimum(
        jnp.maximum(0.2 * draws**-0.5, 32 / draws) / jnp.maximum(inside, 1 / count), 1
    )
    # A ramp that leans has a bias of the order of its width, and not of its square.
    lean, ones = seen.rests.astype(dtype), jnp.ones_like(edge)
    return Widths(edge * fine * (1 - lean), ones, lean), Widths(edge / (1 + 3 * lean), ones, lean)


def _order_statistic(values: jax.Array, ranks: jax.Array) -> jax.Array:
    """Of positive values, along axis 1. XLA's sort is a hundred times slower than this counting."""
    bits = jax.lax.bitcast_convert_type(values.astype(np.float32), np.int32)

    def halve(i: Any, below: jax.Array) -> jax.Array:
        trial = below | (np.int32(2**30) >> i.astype(np.int32))
        return jnp.where((bits < trial[:, None]).sum(1).astype(ranks.dtype) < ranks, trial, below)

    below = jax.lax.fori_loop(
        jnp.int32(0), jnp.int32(_BISECTIONS), halve, jnp.zeros(ranks.shape, np.int32)
    )
    return jax.lax.bitcast_convert_type(below, np.float32).astype(values.dtype)


def extremes(margins: Margins, seen: Survey, x: jax.Array, sizes: jax.Array) -> tuple[Any, Any]:
    """The widths to begin and to end with at atoms. No coordinate counts as less than its size.

    Across a ramp of width h, rounding of the margin's terms m moves θ by eps·m/h. The solution
    moves by h, beside the distance to other atoms. The last width makes both as small.
    """
    problem, eps, found = margins.problem, jnp.finfo(x.dtype).eps, seen.margins
    x, sizes = x[: problem.layout.size], sizes[: problem.layout.size]
    measure = jax.vmap(lambda draw: magnitudes(problem, x, draw, sizes), axis_size=len(found))
    terms, nearest = (
        jnp.take_along_axis(v, seen.nearest[None], 0) for v in (measure(seen.draws), found)
    )
    known = jnp.isfinite(found)
    apart = jnp.where(known & jnp.isfinite(nearest), jnp.abs(found - nearest), 0)
    terms = jnp.nan_to_num(terms[0], posinf=0)
    others = jnp.where(apart > 0, apart, jnp.inf)[None]
    quartile = _order_statistic(
        others, jnp.maximum((others < jnp.inf).sum(1).astype(x.dtype) / 4, 1)
    )
    gap = jnp.clip(quartile[0], 1e4 * eps * terms, terms)
    spread = apart.sum(0) / jnp.maximum(known.sum(0), 1).astype(x.dtype)
    last = jnp.sqrt(eps * terms) * jnp.sqrt(gap)
    return jnp.maximum(jnp.where(spread > 0, spread, terms) / 4, 4 * last), last


def at_atoms(margins: Margins, width: jax.Array) -> Widths:
    lean = by_entry(margins, margins.may_rest).astype(width.dtype)
    return Widths(REACH * width, jnp.where(width > 0, REACH**2, 0 * width), lean)


def for_derivatives(
    staged: Staged, solved: Any, x: jax.Array, seed: jax.Array, draws: Any
) -> Staged:
    """The problem whose slopes at x, over so many draws, are those of the true mean.

    `solved` holds the widths at which x was found. Those at atoms stay.
    """
    if staged.margins is None:
        return staged
    widths: Any = staged.widths
    if solved:
        widths = Widths(*(w.at[: len(v)].set(v) for w, v in zip(widths, solved, strict=True)))
    if staged.noisy and any(staged.margins.random):
        margins, x = jax.lax.stop_gradient((staged.margins, x))
        seen = survey(margins, x, seed, _FOR_DERIVATIVES)
        widths = choose(
            (widths.steepness <= 1) & ~seen.atomic, kernels(seen, draws, 1 / 4)[1], widths
        )
    return staged.with_widths(widths)
