"""One interface to a square linear map, whichever way it is best solved.

| the map | written as | solved by |
|---|---|---|
| small, or dense | a dense matrix | LU, on the device |
| the same for all the members of a batch, for a derivative | one inverse | splitting |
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
from jaxsvi._linear.richardson import finest, richardson
from jaxsvi._linear.scaling import equilibrate
from jaxsvi._linear.sparsity import SparseMap, sparse_map
from jaxsvi._linear.splitting import Splitting
from jaxsvi._numerics.autodiff import bounded_while, divide, norm, sparse_jvp
from jaxsvi._numerics.loops import for_members
from jaxsvi._numerics.probes import probe
from jaxsvi._tracing.closure import Closure, plain_map
from jaxsvi._tracing.precision import in_full_precision

DENSE_UP_TO = 400
"""The most unknowns for which a dense factorisation beats the other two, if the map is cheap."""

MOST_DENSE = 5 * DENSE_UP_TO
"""The same for a map that has few zeros, or on which GMRES has failed."""

_ITERATED_FROM = 8  # unknowns. For fewer, a factorisation beats even a quick iteration
_FORCING = 1e-2  # the share of its residual that an inexact Newton step may leave
_ROUGHEST = 1e-3  # relative residual of an iteration, however little accuracy is asked for
_SINGULAR = 0.05  # the condition number times eps from which a solution has no digit to trust


class Options(NamedTuple):
    """What is known of a map beyond its values."""

    dense_up_to: int = DENSE_UP_TO
    at_once: int | None = DENSE_UP_TO  # columns to batch; None for a finite difference
    exact_zeros: bool = True  # whether no entry is mere rounding, so units may be evened out
    multipliers: int = 0  # how many unknowns, at the end, need not be unique
    written_up_to: int = DENSE_UP_TO  # unknowns, beyond which it is held by its nonzeros

    @property
    def suits_iteration(self) -> bool:
        """Whether the map is cheap to apply, and has no multipliers to make it indefinite."""
        return self.dense_up_to == DENSE_UP_TO and not self.multipliers


_USUAL = Options()


def explicit(apply: Linear, like: jax.Array, options: Options = _USUAL) -> jax.Array | SparseMap:
    """The map as a dense matrix if it is small, and otherwise by its nonzeros."""
    if len(like) <= options.written_up_to:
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
    if size > MOST_DENSE // DENSE_UP_TO * options.dense_up_to:
        return x, calls
    return bounded_while(lambda c: ~c[1], directly, (x, met), 1)[0], calls + jnp.where(met, 0, size)


class System(NamedTuple):
    """A map in which the identity stands for the rows that are `held`.

    Members of a batch that differ only in what they hold can then share most of their work.
    """

    apply: Linear
    held: jax.Array
    options: Options
    accuracy: Any = 0.0  # the relative residual that an iteration may leave, beyond rounding
    splitting: Splitting | None = None  # of the map

    def on_free(self, v: jax.Array) -> jax.Array:
        """The map with the identity in the held columns too."""
        return jnp.where(self.held, v, self.apply(jnp.where(self.held, 0, v)))

    def inverse_by(self, solve: Solver) -> Linear:
        """From a solver for the free unknowns. A zero cotangent gives zero even if that fails."""

        def forwards(_: Any, b: jax.Array) -> jax.Array:
            return jnp.where(self.held, b, solve(jnp.where(self.held, 0, b), False))

        def backwards(_: Any, b: jax.Array) -> jax.Array:
            free = jnp.where(self.held, 0, b)
            return jnp.where(self.held | ~free.any(), b, solve(free, True))

        def solved(b: jax.Array) -> jax.Array:
            b -= jnp.where(self.held, 0, self.apply(jnp.where(self.held, b, 0)))
            return jax.lax.custom_linear_solve(self.on_free, b, forwards, backwards)

        return solved


def inverse(apply: Linear, like: jax.Array, options: Options) -> Linear:
    """The inverse map, to full precision, itself differentiable and transposable.

    Its results are NaN if the map is singular to working precision.
    """
    return _inverse(System(apply, jnp.zeros(like.shape, bool), options), like)


def inverse_for_few(system: System, like: jax.Array) -> Linear:
    """`inverse` for a few right-hand sides, which a cheap map may solve sooner by iterating."""
    worth_trying = system.options.suits_iteration and len(like) >= _ITERATED_FROM
    return (_unfactored if worth_trying else _inverse)(system, like)


def _inverse(system: System, like: jax.Array) -> Linear:
    options = system.options
    if len(like) > (options.written_up_to if options.multipliers else options.dense_up_to):
        return _unfactored(system, like)
    matrix = matrix_of(system.apply, like, options.at_once)
    solve = _dense_solver(system, jax.lax.stop_gradient(matrix))
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    return system._replace(apply=matrix.__matmul__).inverse_by(solve)


def _unfactored(system: System, like: jax.Array) -> Linear:
    system = system._replace(apply=plain_map(system.apply, like))

    def solve(b: jax.Array, transposed: bool) -> jax.Array:
        if not transposed:
            return _solve_afresh(system, b)
        back, splitting = jax.linear_transpose(system.apply, like), system.splitting
        turned = system._replace(splitting=splitting and splitting.transposed)
        return _solve_afresh(turned._replace(apply=lambda v: back(v)[0]), b)

    return system.inverse_by(solve)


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


def _solve_afresh(system: System, b: jax.Array) -> jax.Array:
    apply, held, options, accuracy, splitting = system
    rtol = jnp.minimum(accuracy, _ROUGHEST)

    def directly() -> jax.Array:
        if len(b) <= options.written_up_to:
            return _dense_solver(system, matrix_of(apply, b, options.at_once))(b)
        if (linear := sparse_map(apply, b, options.at_once)) is None:
            return b * jnp.nan
        on_host = functools.partial(_solve_on_host, options, float(jnp.finfo(b.dtype).eps))
        return host.call(on_host, b, linear, held, b, _trial(system, b.dtype))

    def iterated() -> tuple[jax.Array, jax.Array]:
        if len(b) <= options.dense_up_to:
            return richardson(system.on_free, b, rtol, held)
        x = _by_gmres(system.on_free, b, jnp.maximum(rtol, finest(b.dtype)))
        return x, _is_regular(system.on_free, _trial(system, b.dtype)) & ~jnp.isnan(x).any()

    if options.multipliers:  # such a system is indefinite, and GMRES gets nowhere
        return directly()
    if splitting is None:
        found = iterated()
    else:
        found = jax.lax.cond(splitting.pays, lambda: splitting.solve(held, b, rtol), iterated)
    return for_members(~found[1], lambda _: directly(), found[0])


def _trial(system: System, dtype: Any) -> jax.Array:
    """A right-hand side that no singular map spans, for the unknowns that must be unique."""
    is_loose = _loose(system.options, len(system.held))
    return jnp.where(system.held | is_loose, 0, probe(system.held.shape, dtype))


def _loose(options: Options, size: int) -> np.ndarray:
    return np.arange(size) >= size - options.multipliers


def _dense_solver(system: System, matrix: jax.Array) -> Solver:
    """A slope may be infinite in a row that is held. In any other, the trial fails."""
    is_finite, eps = jnp.isfinite(matrix), float(jnp.finfo(matrix.dtype).eps)
    trial = jnp.where(system.held | is_finite.all(1), _trial(system, matrix.dtype), jnp.nan)
    rows = system.held, _loose(system.options, len(matrix)), trial
    return _checked_solver(Dense(), jnp.where(is_finite, matrix, 0), system.options, eps, *rows)


def _solve_on_host(
    options: Options, eps: float, linear: SparseMap, held: Any, b: Any, trial: Any
) -> Any:
    matrix, size = assemble(linear), len(b)
    given = b, held, _loose(options, size), trial
    b, *rows = (np.pad(v, (0, matrix.shape[0] - size)) for v in given)
    return _checked_solver(host.Sparse(), matrix, options, eps, *rows)(b)[:size]


def _checked_solver(
    backend: Backend, matrix: Any, options: Options, eps: float, held: Any, loose: Any, trial: Any
) -> Solver:
    """Solves by LU. They are NaN unless the unknowns on which `trial` is not zero are unique.

    The `loose` unknowns get a ridge, which picks one of their values and which refinement removes.
    """
    xp = backend.xp
    if options.exact_zeros:
        (rows, columns), largest = equilibrate(backend, matrix, held), 1
    else:
        (rows, columns), largest = (xp.ones_like(trial),) * 2, xp.maximum(abs(matrix).max(), 1)
    ridge = xp.where(loose, eps**0.75, 0 * rows)
    factored = backend.factor(backend.shifted(backend.scaled(matrix, rows, columns), ridge), held)

    def grown(v: Any, transposed: bool) -> Any:
        return xp.where(trial == 0, 0, factored(v / xp.maximum(xp.linalg.norm(v), eps), transposed))

    regular = xp.linalg.norm(grown(grown(trial, False), True)) * largest * eps < _SINGULAR

    def solve(b: Any, transposed: bool = False) -> Any:
        first, last = (columns, rows) if transposed else (rows, columns)

        def refined(x: Any) -> Any:
            left = b - (x @ matrix if transposed else matrix @ x)
            return x + last * factored(first * left, transposed)

        x = repeat(backend, 4, refined, 0 * b) if options.multipliers else refined(0 * b)
        return xp.where(regular, x, np.nan)

    return solve


def _by_gmres(apply: Linear, b: jax.Array, rtol: Any) -> jax.Array:
    """The solution, or NaN if its residual, computed afresh, is not small."""
    eps = float(jnp.finfo(b.dtype).eps)
    size = norm(b)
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
    return jnp.where(left <= jnp.maximum(2 * rtol, eps**0.5), x * size, jnp.nan)


def _is_regular(apply: Linear, trial: jax.Array) -> jax.Array:
    """Whether a large system can be solved for the trial."""
    found = _by_gmres(apply, trial, min(1e-2, 0.05 / len(trial) ** 0.5))
    return norm(found) * jnp.finfo(trial.dtype).eps <= _SINGULAR * norm(trial)
