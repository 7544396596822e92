"""Where the true solution may lie, given the solution of a sample: the ground of every interval."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.struct import PyTree
from jaxsvi._linear.maps import Linear, matrix_of
from jaxsvi._linear.system import inverse
from jaxsvi._numerics.autodiff import cast_like, in_dtype_of, norm
from jaxsvi._numerics.probes import probe
from jaxsvi._tracing.closure import Closure
from jaxsvi.drivers.solve import secants
from jaxsvi.drivers.solve.implicit import BasePoint, linearised, mean_at, missed_in_x, newton_map
from jaxsvi.drivers.solve.task import Found, Task
from jaxsvi.methods import Iterate, _josephy, newton
from jaxsvi.methods.base import words_for
from jaxsvi.oracle.assessment import GROUPS, Assessment
from jaxsvi.oracle.batch import draw_batch, group_means
from jaxsvi.oracle.fixed import Oracle
from jaxsvi.oracle.optimality import Optimality
from jaxsvi.oracle.staging import Secants, Staged
from jaxsvi.oracle.words import as_key, derive, seed_of

_OWN_SHARE = 1 / 3  # of a variance. More, from so few groups, would make the widths unsteady
_MOST_STEPS = 50  # on one simulated problem
_NUDGE = 32  # times the least error that a simulated problem is solved to
_FAR = 32  # standard errors, across which a mean of draws with a density takes many steps


class Simulation(NamedTuple):
    """Of x alone, without any multipliers."""

    centre: jax.Array
    moves: jax.Array  # rows D such that DᵀD estimates its covariance, to first order
    mix: jax.Array  # standard normals, which make simulated errors from the rows
    solved: jax.Array  # the solution with each of those, constraints included
    blur: jax.Array  # what the projection and the ramps leave open
    unique: jax.Array
    switches: jax.Array  # whether an error switched a constraint, which only `resolves` follows


def simulate(task: Task, found: Found, words: Any, resolves: bool) -> Simulation:
    """Measure the error of the sample, and pass it through the tangent problem."""
    x, base, seen, _ = found
    staged, size = task.formulation.for_slopes(), task.staged.layout.size
    seed, scale = derive(seed_of(words_for(staged, words)), 2**31 - 2), base.scale
    slope = _slope(base.thinned.widened(staged, x), x, base.thinned, seen.terms)
    errors = _errors(staged._replace(widths=base.widths), x, base, seen, seed)
    local = _local(staged, x, seen.mean, slope)
    small = len(x) <= local.system.dense_up_to

    # Each row's own step and tolerance keep a box free of units. Other sets take one throughout.
    step = seen.scale if staged.accuracy == 0 else scale
    enough = jnp.maximum(1e-2 * norm(errors.T), seen.rounding[0])
    enough = enough if staged.accuracy == 0 else norm(enough)
    # At the end of a line of solutions, an error that is mere rounding would not leave the bound.
    nudge = _NUDGE * enough * probe(x.shape, x.dtype)

    # To first order, an error e in G moves the solution by −(I − P + tPJ)⁻¹ tPe.
    y, along = jax.linearize(lambda z: staged.project(z, base.warm)[0], base.face)
    left = (y - x) if staged.accuracy > 0 else jnp.where(y == base.face, -scale * seen.mean, y - x)
    pushes = jnp.vstack([left, jax.vmap(along)(-scale * jnp.vstack([nudge, errors]))])
    solve = inverse(newton_map(base, slope, along), x, local.system)
    moves = jax.vmap(solve)(pushes) if small else jax.lax.map(solve, pushes)
    centre, moves = x + moves[0], moves[1:]
    if staged.accuracy == 0:  # a coordinate that a bound holds is exactly on it
        held = y != base.face
        centre, moves = jnp.where(held, y, centre), jnp.where(held[None], 0, moves)
    nudged, moves = moves[0], moves[1:]

    # That misses constraints which the error may switch on or off, so solve for simulated errors.
    # The rows are random already, so one fixed mix of them serves every interval.
    half = np.random.default_rng(0).standard_normal((256 if small else 32, len(errors)))
    mix = jnp.asarray(np.vstack([half, -half]), x.dtype)

    def with_error(pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, Any]:
        guess, error = centre + pair[0], pair[1]
        y, warm = local.project(guess - step * (seen.mean + slope(guess - x) + error), base.warm)
        wrong = (jnp.abs(y - guess) > step * enough).any()
        if not resolves:
            return guess, wrong
        return jnp.where(wrong, _resolve(local, y, warm, error, enough, wrong), guess), False

    pairs = jnp.vstack([nudged, -nudged, mix @ moves]), jnp.vstack([nudge, -nudge, mix @ errors])
    solved, switches = jax.lax.map(with_error, pairs)
    nudged, solved = jnp.split(solved, [2])

    unique = jnp.isfinite(moves).all()
    if resolves:  # among many solutions a sample picks a corner; their face shows at their mean
        middle = (solved.mean(0) + nudged.mean(0)) / 2
        shared = base._replace(face=middle - step * (seen.mean + slope(middle - x)))
        face = inverse(newton_map(shared, *linearised(local, shared, middle)), x, local.system)
        unique &= jnp.isfinite(face(jnp.ones_like(x))).all()
    if staged.may_jump:
        unique &= ~_is_level(mean_at(staged, base), slope, x, mix[0] @ moves, norm(errors.T))
    to_limit = base.to_limit[:size]
    blur = staged.accuracy * jnp.abs(x[:size]).max() + jnp.abs(to_limit)
    centre, solved = centre[:size] + to_limit, solved[:, :size] + to_limit[None]
    return Simulation(centre, moves[:, :size], mix, solved, blur, unique, switches.any())


def _errors(
    staged: Staged, x: jax.Array, base: BasePoint, seen: Assessment, seed: Any
) -> jax.Array:
    """Rows D such that DᵀD estimates the covariance of the error in G(x).

    They come from fresh groups of draws, and from the sample's own. With a heavy tail, only the
    latter show a rare draw that has moved the answer.
    """
    fresh = 2 if staged.sampling == "qmc" or len(x) > staged.system.dense_up_to else 16
    rows = GROUPS * (fresh + staged.noisy)
    unit = probe((rows, len(x)), x.dtype) / rows**0.5
    own, projected = jnp.finfo(x.dtype).eps / 2 * seen.terms, seen.rounding[0] / 8
    rounding = jnp.where(seen.residual[0] == seen.mean, own, projected)[None]
    if not staged.noisy:
        return unit * (jnp.abs(seen.residual[:1]) + rounding)
    # Quasi-random error falls faster than 1/√size, so it must be measured at the full size.
    size = base.size if staged.sampling == "qmc" else 2 * jnp.clip(base.size // 32, 32, 512)
    seeds = jax.random.key_data(jax.random.split(as_key(seed), fresh))
    batches = jnp.vstack([base.seed, seeds]), jnp.append(base.size, jnp.full(fresh, size))
    groups = jax.lax.map(lambda b: group_means(staged, draw_batch(staged, *b, GROUPS), x), batches)
    of_fresh = (1 - _OWN_SHARE) * size.astype(x.dtype) / base.size.astype(x.dtype)
    errors = [_spread(groups[0], _OWN_SHARE), _spread(groups[1:].reshape(-1, len(x)), of_fresh)]
    in_condition = jax.linearize(lambda mean: staged.condition(x, mean), seen.operator)[1]
    # A mean in closed form has no spread, but a few roundings that its terms do not show.
    of_noise = (np.arange(len(x)) < len(x) - staged.set_rows) & any(staged.affine)
    is_exact = of_noise & (jnp.ptp(groups, (0, 1)) == 0)
    rounding = jnp.where(is_exact, seen.rounding[0], rounding[0] / 2)
    return jax.vmap(in_condition)(jnp.vstack(errors)) + unit * rounding[None]


def _spread(groups: jax.Array, share: Any) -> jax.Array:
    """Rows D such that DᵀD is that share of the covariance of a mean of `GROUPS` such groups."""
    return (groups - groups.mean(0, keepdims=True)) * (share / (GROUPS * (len(groups) - 1))) ** 0.5


def _is_level(mean: Linear, slope: Linear, x: jax.Array, move: jax.Array, error: Any) -> jax.Array:
    """Whether some row stands still on either side of x, where its slope says that it moves.

    Between two atoms, a secant takes a jump that is far away for a slope.
    """
    step = _FAR * move / (jnp.abs(slope(move)) / jnp.where(error > 0, error, jnp.inf)).max()
    values = jax.lax.map(lambda side: mean(x + side * step), jnp.array([0, -1, 1], x.dtype))
    change = jnp.abs(values[1:] - values[:1]).min(0)
    return ((jnp.abs(slope(step)) > _FAR / 2 * error) & (change < error / 2)).any()


def _slope(staged: Staged, x: jax.Array, base: BasePoint, terms: jax.Array) -> Linear:
    """G's derivative at x."""
    mean = mean_at(staged, base)
    if not staged.differentiable:
        rise = secants.rises(staged, x, base.seed, base.draws, terms)
        return secants.all_slopes(mean, x, rise).__matmul__
    slope = jax.linearize(mean, x)[1]
    if staged.secants is not Secants.NONE:
        seen, missed = slope, missed_in_x(staged, base, x)
        slope = lambda v: seen(v) + missed(v)  # noqa: E731
    if len(x) > (5 * staged.system.dense_up_to if staged.per_draw else staged.system.dense_up_to):
        return slope
    jacobian = matrix_of(slope, x, staged.system.at_once)
    return jnp.nan_to_num(jacobian, posinf=0, neginf=0).__matmul__


def _local(staged: Staged, x: jax.Array, g: jax.Array, slope: Linear) -> Staged:
    """The problem without noise whose operator is G's tangent at x."""
    layout = staged.layout

    def tangent(y: PyTree, _: list) -> PyTree:
        return layout.unravel(g + slope(layout.ravel(y) - x))

    operator = Closure.capture(tangent, layout.example, [])
    local = staged._replace(operator=operator, sources=[], leaves=(), affine=(), may_jump=False)
    local = local.with_widths(())._replace(margins=None, scenarios=0, has_solves=False)
    return local.unsmoothed() if isinstance(local, Optimality) else local


def _resolve(local: Staged, x: Any, warm: Any, error: Any, enough: Any, wanted: Any) -> jax.Array:
    """The local problem's solution with an error added, from x. It takes no step unless wanted."""
    algorithm: Any
    algorithm, given = (
        (_josephy, local.backend()) if isinstance(local, Optimality) else (newton, warm)
    )

    def advance(carry: tuple[Any, Any, Iterate]) -> tuple[Any, Any, Iterate]:
        new = algorithm.advance(Oracle(local, shift=error), carry[2], given)
        solved = (jnp.abs(new.residual) <= enough).all() | new.levelled
        return (
            (carry[1] + 1 < _MOST_STEPS) & ~solved,
            carry[1] + 1,
            cast_like(new.iterate, carry[2]),
        )

    first = wanted, 0, in_dtype_of(x, algorithm.start(x))
    return jax.lax.while_loop(lambda carry: carry[0], advance, first)[2].x
