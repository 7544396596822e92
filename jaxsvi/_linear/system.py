"""One interface to a square linear map, whichever way it is best solved.

| the map | written as | solved by |
|---|---|---|
| small | a dense matrix | LU, on the device |
| small and well conditioned, for a derivative | nothing | Richardson's iteration |
| large and well conditioned | nothing | GMRES |
| any other | its nonzeros | sparse LU, on the host |

Steps, derivatives and intervals all come here.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError
from jaxsvi._linear import dense, host
from jaxsvi._linear.assembly import assemble
from jaxsvi._linear.backend import Backend, Dense, Solver, repeat
from jaxsvi._linear.gmres import gmres
from jaxsvi._linear.maps import Linear, matrix_of
from jaxsvi._linear.richardson import richardson
from jaxsvi._linear.scaling import equilibrate
from jaxsvi._linear.sparsity import SparseMap, sparse_map
from jaxsvi._numerics.autodiff import bounded_while, divide, norm, sparse_jvp
from jaxsvi._numerics.loops import while_alone
from jaxsvi._numerics.probes import probe
from jaxsvi._tracing.closure import Closure, plain_map
from jaxsvi._tracing.precision import in_full_precision

DENSE_UP_TO = 400
"""The most unknowns for which a dense factorisation beats the other two, if the map is cheap."""

_ITERATED_FROM = 8  # unknowns. For fewer, a factorisation beats even a quick iteration
_RESCUE = 5  # times that many are still factored densely, where GMRES has failed
_FORCING = 1e-2  # the share of its residual that an inexact Newton step may leave
_SINGULAR = 0.05  # the condition number times eps from which a solution has no digit to trust


class Options(NamedTuple):
    """What is known of a map beyond its values."""

    dense_up_to: int = DENSE_UP_TO
    at_once: int | None = DENSE_UP_TO  # columns to batch; None for a finite difference
    exact_zeros: bool = True  # whether no entry is mere rounding, so units may be evened out
    multipliers: int = 0  # how many unknowns, at the end, need not be unique


_USUAL = Options()


def explicit(apply: Linear, like: jax.Array, options: Options = _USUAL) -> jax.Array | SparseMap:
    """The map as a dense matrix if it is small, and otherwise by its nonzeros."""
    if len(like) <= DENSE_UP_TO:
        return matrix_of(apply, like, options.at_once)
    if (found := sparse_map(apply, like, options.at_once)) is None:
        gigabytes = len(like) ** 2 * 8 / 1e9
        raise InputError(
            f"this needs a dense system of {len(like):,} unknowns, which takes {gigabytes:,.1f} "
            "GB. Write the operator and the constraints with indexing, sums and sparse matrices, "
            "whose pattern can be read, or use a set with a simple projection, such as a Box, on "
            "which no matrix is needed"
        )
    return found


def newton_step(apply: Linear, b: jax.Array, options: Options) -> tuple[jax.Array, jax.Array]:
    """A solution that is good enough to step by, and how often the map was applied."""
    size = len(b)

    def directly(*_: Any) -> tuple[jax.Array, Any]:
        return dense.solve(matrix_of(apply, b, options.at_once), b), True

    if size <= options.dense_up_to:
        return directly()[0], jnp.int32(size)
    x, met, calls = gmres(apply, b, _FORCING)
    if size > _RESCUE * options.dense_up_to:
        return x, calls
    return bounded_while(lambda c: ~c[1], directly, (x, met), 1)[0], calls + jnp.where(met, 0, size)


def inverse(apply: Linear, like: jax.Array, options: Options) -> Linear:
    """The inverse map, to full precision, itself differentiable and transposable.

    Its results are NaN if the map is singular to working precision.
    """
    if len(like) > (DENSE_UP_TO if options.multipliers else options.dense_up_to):
        return _unfactored(apply, like, options)
    matrix = matrix_of(apply, like, options.at_once)
    direct = _dense_solver(jax.lax.stop_gradient(matrix), options)
    return lambda b: jax.lax.custom_linear_solve(
        lambda v: matrix @ v, b, lambda _, b: direct(b), lambda _, b: direct(b, True)
    )


def inverse_for_few(apply: Linear, like: jax.Array, options: Options) -> Linear:
    """`inverse` for a few right-hand sides, which a cheap map may solve sooner by iterating."""
    is_cheap = options.dense_up_to == DENSE_UP_TO and not options.multipliers
    worth_trying = is_cheap and len(like) >= _ITERATED_FROM
    return (_unfactored if worth_trying else inverse)(apply, like, options)


def _unfactored(apply: Linear, like: jax.Array, options: Options) -> Linear:
    solve, apply = functools.partial(_solve_afresh, options), plain_map(apply, like)
    return lambda b: jax.lax.custom_linear_solve(apply, b, solve, solve)


def as_fixed_point(step: Linear, w: jax.Array, options: Options) -> jax.Array:
    """w itself, with the derivative that it has as the solution of w = step(w)."""
    return _fixed_point(options, Closure.capture(step, w), jax.lax.stop_gradient(w))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fixed_point(options: Options, step: Closure, w: jax.Array) -> jax.Array:
    return w


@functools.partial(_fixed_point.defjvp, symbolic_zeros=True)
@in_full_precision
def _fixed_point_jvp(options: Options, primals: tuple, tangents: tuple) -> tuple:
    step, w = primals[0], _fixed_point(options, *primals)  # so that a second derivative sees w move
    _, push = sparse_jvp(lambda step: step(w), (step,), tangents[:1])
    _, slope = jax.linearize(step, w)
    return w, inverse(lambda v: v - slope(v), w, options)(push)


def _solve_afresh(options: Options, apply: Linear, b: jax.Array) -> jax.Array:
    def directly() -> jax.Array:
        if len(b) <= DENSE_UP_TO:
            return _dense_solver(matrix_of(apply, b, options.at_once), options)(b)
        if (linear := sparse_map(apply, b, options.at_once)) is None:
            return b * jnp.nan
        on_host = functools.partial(_solve_on_host, options, float(jnp.finfo(b.dtype).eps))
        return host.call(on_host, b, linear, b, probe(b.shape, b.dtype))

    if options.multipliers:  # such a system is indefinite, and GMRES gets nowhere
        return directly()
    if len(b) <= options.dense_up_to:
        found = richardson(apply, b, _precision(b))
    else:
        x = _by_gmres(apply, b)
        found = x, _is_regular(apply, b) & ~jnp.isnan(x).any()
    return while_alone(lambda found: ~found[1], lambda _: (directly(), True), found)[0]


def _dense_solver(matrix: jax.Array, options: Options) -> Solver:
    size, eps = len(matrix), float(jnp.finfo(matrix.dtype).eps)
    loose = np.arange(size) >= size - options.multipliers
    trial = jnp.where(loose, 0, probe((size,), matrix.dtype))
    return _checked_solver(Dense(), matrix, options, loose, trial, eps)


def _solve_on_host(options: Options, eps: float, linear: SparseMap, b: Any, trial: Any) -> Any:
    matrix, size = assemble(linear), len(b)
    loose = np.arange(size) >= size - options.multipliers
    loose, b, trial = (np.pad(v, (0, matrix.shape[0] - size)) for v in (loose, b, trial * ~loose))
    return _checked_solver(host.Sparse(), matrix, options, loose, trial, eps)(b)[:size]


def _checked_solver(
    backend: Backend, matrix: Any, options: Options, loose: Any, trial: Any, eps: float
) -> Solver:
    """Solves by LU. They are NaN unless the unknowns on which `trial` is not zero are unique.

    The `loose` unknowns get a ridge, which picks one of their values and which refinement removes.
    """
    xp = backend.xp
    rows = columns = xp.ones_like(trial)
    if options.exact_zeros:
        rows, columns = equilibrate(backend, matrix)
    matrix = backend.scaled(matrix, rows, columns)
    ridge = xp.where(loose, eps**0.75, 0 * rows)
    factored = backend.factor(backend.shifted(matrix, ridge), np.zeros(len(trial), bool))

    def grown(v: Any, transposed: bool) -> Any:
        return xp.where(trial == 0, 0, factored(v / xp.maximum(xp.linalg.norm(v), eps), transposed))

    inverse_size = xp.linalg.norm(grown(grown(trial, False), True))
    regular = inverse_size * xp.maximum(abs(matrix).max(), 1) * eps < _SINGULAR

    def solve(b: Any, transposed: bool = False) -> Any:
        first, last = (columns, rows) if transposed else (rows, columns)

        def refined(x: Any) -> Any:
            return x + factored(first * b - (x @ matrix if transposed else matrix @ x), transposed)

        x = repeat(backend, 4, refined, 0 * b) if options.multipliers else refined(0 * b)
        return x * xp.where(regular, last, np.nan)

    return solve


def _precision(b: jax.Array) -> float:
    """The relative residual to which an iteration solves."""
    return max(16 * float(jnp.finfo(b.dtype).eps), 1e-11)


def _by_gmres(apply: Linear, b: jax.Array, rtol: float | None = None) -> jax.Array:
    """The solution, or NaN if its residual, computed afresh, is not small."""
    eps = float(jnp.finfo(b.dtype).eps)
    rtol, size = rtol or _precision(b), norm(b)
    unit = divide(b, size, 0)

    def improve(carry: tuple) -> tuple:
        x, residual, last, _ = carry
        x += gmres(apply, residual, rtol / last)[0]
        residual = unit - apply(x)
        return x, residual, norm(residual), last

    def more(carry: tuple) -> jax.Array:
        return (carry[2] > 2 * rtol) & (carry[2] < 0.95 * carry[3])

    first = 0 * b, unit, norm(unit), norm(unit) + jnp.inf
    x, _, left, _ = jax.lax.while_loop(more, improve, first)
    return jnp.where(left <= max(2 * rtol, eps**0.5), x * size, jnp.nan)


def _is_regular(apply: Linear, like: jax.Array) -> jax.Array:
    """Whether a large system can be solved for a right-hand side that no singular one spans."""
    rtol, trial = min(1e-2, 0.05 / len(like) ** 0.5), probe(like.shape, like.dtype)
    return norm(_by_gmres(apply, trial, rtol)) * jnp.finfo(like.dtype).eps < _SINGULAR * norm(trial)
