"""The stopping test: how far a point is from solving the true problem, row by row.

With G the operator's mean and mᵢ the size of the terms of its row i, the residual is

    r = (x − Π(x − tG(x))) / t,   tᵢ = |xᵢ| / mᵢ.

On a box, rᵢ is Gᵢ unless a bound holds it. A row passes if |rᵢ| is within its own rounding, a few
times mᵢ·eps, plus a share of its own standard error. All three scale together, so no choice of
units changes the outcome. It knows no method, and nothing of the run that found the point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._numerics.autodiff import computed_once, divide, largest, norm, norms, xp_of
from jaxsvi._numerics.probes import probe
from jaxsvi.oracle.batch import Batch, batch_mean, group_means
from jaxsvi.oracle.bound import by_multipliers, by_projection, noise_allowance
from jaxsvi.oracle.rounding import magnitudes, mean_magnitudes
from jaxsvi.oracle.staging import Staged

GROUPS = 16
STANDARD_ERRORS = 4.0
"""Allowed for sampling error. Student's t on GROUPS − 1 degrees passes it once in 860 times."""

LENIENCE = 16
"""How many times its allowance a row may have, once the method can do no better."""

RESOLUTION = 1e-2
"""The share of a related number below which a coordinate's own size is no guide to its error."""

_NEGLIGIBLE = 1e-9  # beside 1 and beside the point, so that a solution at 0 is reached at last
_PROBES = 64  # draws that show the size of the terms; enough that some are on a ramp
_PROBE_NUMBERS = 2**14  # in one array over those

_SHARED = 64  # times its own rounding that a row may get from those that the set ties it to

_SPILL = 0.05  # of their largest standard error that it gets, since its own may vanish by chance


class Assessment(NamedTuple):
    """What one pass over a sample shows of a point. Rows that a set ties are judged twice."""

    operator: jax.Array  # the operator's mean
    mean: jax.Array  # G: the problem's condition on it, which is the same unless it is smoothed
    terms: jax.Array  # m
    scale: jax.Array  # t
    residual: jax.Array  # r, by (judgement, row)
    rounding: jax.Array  # what rounding explains of it
    errors: jax.Array  # its standard errors, by row
    noise: jax.Array  # the part of `bound` that is for sampling error
    unavoidable: jax.Array  # the part that is for rounding
    bound: jax.Array  # on the natural residual ‖x − Π(x − F(x))‖ of the true F
    size: jax.Array  # ‖r‖, which scales with F as the natural residual does not
    floor: jax.Array  # the ‖r‖ that rounding explains

    @classmethod
    def blank(cls, staged: Staged, x: jax.Array) -> "Assessment":
        """Zeros in its shapes."""
        row, rows = jnp.zeros_like(x), jnp.zeros((1 + (staged.accuracy > 0), len(x)), x.dtype)
        return cls(row, row, row, row, rows, rows, row, *[jnp.zeros((), x.dtype)] * 5)

    @property
    def finite(self) -> jax.Array:
        xp = xp_of(self.mean)
        return xp.isfinite(self.size + self.noise) & xp.isfinite(self.mean).all()

    def excess(self, standard_errors: Any) -> jax.Array:
        """The largest ratio of a row's residual to its allowance. The point passes at 1 or less."""
        xp, allowed = xp_of(self.mean), standard_errors * self.errors[None]
        size, spare = abs(self.residual) - allowed.clip(max=0), self.rounding + allowed.clip(0)
        return xp.where(size == 0, 0, xp.where(size < xp.inf, size / spare, xp.inf)).max()


def negligible(x: jax.Array, start: Any) -> jax.Array:
    """The size below which a coordinate counts as zero. `start` is the start's largest."""
    return _NEGLIGIBLE * xp_of(x).maximum(largest(x), start).clip(max=1)


class Measured(NamedTuple):
    """What the operator gives at a point."""

    groups: jax.Array  # its mean by (group, row); one group if there is no noise
    terms: jax.Array
    sizes: jax.Array  # what the entries of the point count as


def assess(staged: Staged, x: jax.Array, warm: Any, batch: Batch | None, least: Any) -> Assessment:
    """Judge x on a batch of `GROUPS` groups. `least` is the smallest size an entry counts as."""
    return judge(staged, x, warm, measure(staged, x, batch, least))


def measure(staged: Staged, x: jax.Array, batch: Batch | None, least: Any) -> Measured:
    """The part of `assess` that calls the operator."""
    sizes = jnp.maximum(jnp.abs(x), least)
    sizes = jnp.maximum(sizes, RESOLUTION * jnp.minimum(staged.pooled(sizes), 1))
    if batch is None:
        return Measured(batch_mean(staged, None, x)[None], magnitudes(staged, x, [], sizes), sizes)
    count = 1 if all(staged.exact_means) else staged.affordable(_PROBES, _PROBE_NUMBERS)
    terms = mean_magnitudes(staged.for_slopes, x, staged.draws(batch.seeds[0, 0], count), sizes)
    return Measured(group_means(staged, batch, x), terms, sizes)


def judge(staged: Staged, x: jax.Array, warm: Any, measured: Measured) -> Assessment:
    """The rest, which needs the set alone."""
    (operator, g, terms, doubts), sizes = _conditions(staged, x, *measured), measured.sizes
    if tied := staged.accuracy > 0:
        terms = _without_masked(staged, x, g, terms)
    scale = _quotient(staged.pooled(sizes), staged.pooled(terms))
    steps = [scale, _longest_step(staged, sizes, terms, scale)] if tied else [scale]
    natural, residual, changes = _residuals(staged, x, warm, steps, g, doubts)

    natural, residual = computed_once(natural), computed_once(residual)
    rounding = _roundings(x.dtype) * terms[None]
    errors = norm(changes.T) / (max(len(changes), 1) ** 0.5 * STANDARD_ERRORS)
    if tied:
        rounding = _tied_rounding(staged, g, sizes, terms, scale, residual[1])
        errors += _SPILL * staged.pooled(errors)

    if staged.set_rows and staged.smoothing is None:
        parts = by_multipliers(staged, x, g, terms, LENIENCE * rounding[0], doubts)
    else:
        parts = by_projection(staged, x, g, terms, natural, noise_allowance(norm(changes), doubts))
    bound = parts.measured + parts.rounding
    if tied:  # with a large F the natural residual is lost in x − F, but it is at most r·max(t, 1)
        bound = jnp.fmin(bound, norm(jnp.maximum(scale, 1) * (jnp.abs(residual[0]) + rounding[0])))
    totals = parts.noise, parts.rounding, bound + parts.noise
    lengths = norms(residual[0], jnp.where(residual[0] == 0, 0, rounding[0]))
    return Assessment(operator, g, terms, scale, residual, rounding, errors, *totals, *lengths)


def _roundings(dtype: Any) -> float:
    """The error that a row can be brought to, over its terms. float64 has a digit to spare."""
    return float(jnp.finfo(dtype).eps) * (4 if dtype == jnp.float32 else 32)


def _quotient(sizes: jax.Array, terms: jax.Array) -> jax.Array:
    limits = jnp.finfo(sizes.dtype)
    ratio = jnp.where(sizes > 0, divide(sizes, terms, 1), 1)
    return jnp.clip(ratio, limits.tiny / limits.eps, limits.max * limits.eps)


def _conditions(staged: Staged, x: jax.Array, groups: Any, terms: Any, sizes: Any) -> tuple:
    """The mean, G, its terms, and doubts: errors in G, by group, of `STANDARD_ERRORS` in all."""
    mean = groups.mean(0)
    terms = computed_once(jnp.fmax(terms, jnp.abs(mean)))
    doubts = (groups - mean[None]) * (STANDARD_ERRORS / (GROUPS - 1) ** 0.5)
    g, slope = jax.linearize(lambda mean: staged.condition(x, mean), mean)
    doubts = doubts[:0] if len(groups) == 1 else jax.vmap(slope)(doubts)
    return mean, g, staged.condition_terms(x, mean, terms, sizes), doubts


def _without_masked(staged: Staged, x: jax.Array, g: jax.Array, terms: jax.Array) -> jax.Array:
    """The terms, where a row that is pressed on its bound counts as no larger than the free ones.

    A cost of 10⁹ that rules an option out must not set the scale of those that it is tied to.
    """
    if (rows := staged.constraints) is None:
        return terms
    push = jnp.where(x <= rows.lower, g, jnp.where(x >= rows.upper, -g, 0))
    push -= LENIENCE * _roundings(x.dtype) * terms
    of_others = staged.pooled(jnp.where((x > rows.lower) & (x < rows.upper), terms, 0))
    return jnp.where((push > _SHARED * of_others) & (of_others > 0), of_others, terms)


def _longest_step(staged: Staged, sizes: Any, terms: Any, scale: Any) -> jax.Array:
    """The t of the softest of some tied rows. The projection's rounding hides little at that t."""
    longest = staged.pooled(jnp.where(terms > 0, _quotient(staged.pooled(sizes), terms), 0))
    return jnp.clip(longest, scale, scale / jnp.finfo(scale.dtype).eps ** 0.5)


def _residuals(staged: Staged, x: Any, warm: Any, steps: list, g: Any, doubts: Any) -> tuple:
    """The natural residual; r for each step; and how r changes with each doubt, of either sign."""

    def residual(step: jax.Array, value: jax.Array) -> jax.Array:
        found = staged.residual(x, step * value, warm)
        return jnp.where(found == step * value, value, found / step)

    short, ones = jnp.minimum(steps[0], 1), jnp.ones_like(x)
    doubted = g[None] + jnp.vstack([doubts, -doubts])
    if staged.accuracy == 0:
        natural, scaled = residual(ones, g), residual(steps[0], g)[None]
        changed = jax.vmap(residual, (None, 0))(short, doubted)
    else:  # all in one loop, so that the projection is compiled once
        lengths = jnp.stack([ones, *steps, *[short] * len(doubted)])
        values = jnp.vstack([g] * (1 + len(steps)) + [doubted])
        found = jax.lax.map(lambda trial: residual(*trial), (lengths, values))
        natural, (scaled, changed) = found[0], jnp.split(found[1:], [len(steps)])
    return natural, scaled, changed - jnp.where(short < 1, scaled[0], natural)[None]


def _tied_rounding(staged: Staged, g: Any, sizes: Any, terms: Any, scale: Any, far: Any) -> Any:
    """The allowances of the two judgements, where a projection spreads and adds rounding.

    At the usual step, tied rows share the largest. At the longest, where the residual is `far`,
    each keeps within a factor of its own, and of what the projection adds if it moves that row.
    """
    roundings, moves = _roundings(g.dtype), 4 * staged.accuracy * staged.pooled(sizes)
    shared = roundings * staged.pooled(terms) + 2 * moves / scale
    shared += 4 * staged.accuracy * staged.pooled(jnp.minimum(jnp.abs(g), terms))
    own = _SHARED * roundings * terms + jnp.where(far == g, 0, moves / _quotient(sizes, terms))
    return jnp.stack([shared, jnp.minimum(own, shared)])


def is_degenerate(staged: Staged, x: jax.Array, warm: Any, seen: Assessment) -> jax.Array:
    """Whether the projection has a kink at x − tG(x), to within what is known of that point."""
    z, limits = x - seen.scale * seen.mean, jnp.finfo(x.dtype)
    known_to = seen.scale * (jnp.abs(seen.residual[0]) + seen.errors + 4 * limits.eps * seen.terms)
    reach = jnp.maximum(2 * known_to, max(64 * limits.eps, 8 * staged.accuracy) * jnp.abs(z))
    reach = staged.pooled(jnp.maximum(reach, limits.tiny / limits.eps))
    nudges = jnp.outer(jnp.array([-1, 0, 1], x.dtype), reach * probe(x.shape, x.dtype))

    def moved(nudge: jax.Array) -> jax.Array:
        return staged.project(z + nudge, warm)[0]

    before, here, after = map(moved, nudges) if staged.accuracy == 0 else jax.lax.map(moved, nudges)
    return (jnp.abs(before - 2 * here + after) > 0.1 * reach).any() & (staged.smoothing is None)
