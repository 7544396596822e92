"""What each method spends to reach a tolerance, for the page on choosing one."""

import math
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxsvi
from benchmarks.harness.page import grid
from jaxsvi import Problem, methods, models, schedules, sets

SIZE = 20
EXACT_GRID = [2.0**power for power in range(1, -15, -1)]
NOISY_GRID = [2.0**power for power in range(-6, 0)]
EXACT_TOL, MOST_EVALUATIONS = 1e-6, 50_000
NOISY_TOL, MOST_DRAWS, SEEDS = 0.02, 3_000_000, 3
NAMES = [
    "ProjectionContraction", "GoldenRatio", "InertialSEG(growth=0.1)", "InertialSEG", "AdaptiveSEG",
    "SingleCallSEG", "LineSearchSEG", "LineSearchExtragradient", "Extragradient",
    "SubgradientExtragradient", "ForwardBackwardForward", "Popov", "ForwardReflectedBackward",
    "ExtragradientPlus", "AnchoredExtragradient", "VarianceReducedExtragradient",
    "StochasticApproximation",
]  # fmt: skip


def _operator(matrix: Any, shift: Any, steep: Any, fading: Any, x: jax.Array) -> jax.Array:
    return (matrix @ x + shift + jnp.sinh(steep * x)) / (1 + fading * (x @ x))


def exact_problems() -> dict[str, Problem]:
    """Four kinds of problem without noise. They share a formula, and so a compilation."""
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    skew = turn @ np.kron(np.diag(np.linspace(0.2, 2, SIZE // 2)), [[0, 1], [-1, 0]]) @ turn.T
    eye, shift = np.eye(SIZE), rng.normal(size=SIZE)

    def problem(
        matrix: Any, shift: Any, low: float, steep: float = 0, fading: float = 0
    ) -> Problem:
        operator = Partial(_operator, matrix, shift, float(steep), float(fading))
        return Problem(operator, None, sets.Box(low, 10.0), mean=operator, start=np.full(SIZE, 2.0))

    return {
        "market": problem(eye + 1, -10 + shift, 0.0),
        "bilinear": problem(skew, 0.1 * shift, -10.0),
        "steep": problem(skew, shift, -10.0, steep=3),
        "not monotone": problem(skew + eye, shift, 0.0, fading=1),
    }


def _falling(first: Any, k: Any) -> Any:
    return first / (k + 1) ** 0.5


def make(name: str, step_size: float | None, noisy: bool) -> methods.Method:
    """A method with this step size, or with its default for None."""
    kind = getattr(methods, name.partition("(")[0])
    settings: dict[str, Any] = {"growth": 0.1} if "growth" in name else {}
    if kind is methods.StochasticApproximation:
        return kind(Partial(_falling, step_size or 0.1))
    if noisy:
        large = "snapshot_batch" if kind is methods.VarianceReducedExtragradient else "batch"
        settings[large] = schedules.log_linear(10)
    return kind(**settings) if step_size is None else kind(step_size, **settings)


@jax.jit
def spend(method: methods.Method, problem: Problem, key: Any, tol: Any, limit: Any) -> jax.Array:
    """Draws and evaluations until the true residual is first within `tol`; inf past the limit.

    The limit is on draws, or on evaluations where there is no noise.
    """
    init, step = method.bind(problem)

    def residual(x: jax.Array) -> jax.Array:
        return jnp.linalg.norm(x - problem.feasible.project(x - problem.mean(x)))

    def more(carry: Any) -> jax.Array:
        state, spent = carry
        return (residual(state.x) > tol) & (spent[int(problem.noise is None)] < limit)

    def advance(carry: Any) -> Any:
        state, info = step(carry[0], jax.random.fold_in(key, carry[0].count))
        return state, carry[1] + jnp.array([info.samples, info.evaluations])

    state, spent = jax.lax.while_loop(more, advance, (init(problem.start), jnp.zeros(2)))
    return jnp.where(residual(state.x) <= tol, spent, jnp.inf)


def tune(
    cost: Callable[[float, float], Any], grid: list[float], limit: float
) -> tuple[float, float]:
    """The least `cost(step_size, limit)` on a grid, and its step size."""
    best = math.inf, grid[0]
    for step_size in grid:
        best = min(best, (float(cost(step_size, min(best[0], limit))), step_size))
    return best


def show(count: float) -> str:
    return f"{count:,.0f}" if math.isfinite(count) else "–"


def exact_cell(name: str, problem: Problem) -> str:
    def cost(step_size: float | None, limit: float) -> float:
        method = make(name, step_size, noisy=False)
        return float(spend(method, problem, jax.random.key(0), EXACT_TOL, float(limit))[1])

    default = cost(None, MOST_EVALUATIONS)
    return f"{show(default)} / {show(min(default, tune(cost, EXACT_GRID, MOST_EVALUATIONS)[0]))}"


def noisy_cells(name: str, problem: Problem) -> list[str]:
    def cost(step_size: float, limit: float, seed: int = SEEDS) -> np.ndarray:
        method = make(name, step_size, noisy=True)
        return np.asarray(spend(method, problem, jax.random.key(seed), NOISY_TOL, float(limit)))

    least, step_size = tune(lambda *settings: cost(*settings)[0], NOISY_GRID, MOST_DRAWS)
    if math.isinf(least):
        return ["–"] * 3
    counts = np.median([cost(step_size, MOST_DRAWS, seed) for seed in range(SEEDS)], axis=0)
    return [f"{step_size:.2g}", *(show(count / 1000) for count in counts)]


def solved(problem: Problem, tol: float, seed: int = 0) -> list[float]:
    """Draws and evaluations of `solve` with no settings, its own test of convergence included."""
    solution = jaxsvi.solve(problem, key=jax.random.key(seed), tol=tol)
    return [solution.samples, solution.evaluations] if solution.converged else [math.inf] * 2


def without_noise(options: Namespace) -> dict[str, str]:
    with jax.enable_x64():
        problems, names = exact_problems(), NAMES[:1] if options.quick else NAMES
        rows = [["`solve`'s default", *(show(solved(p, EXACT_TOL)[1]) for p in problems.values())]]
        rows += [[f"`{name}`", *(exact_cell(name, p) for p in problems.values())] for name in names]
    return {"exact": grid(["method", *problems], rows)}


def with_noise(options: Namespace) -> dict[str, str]:
    problem = models.complementarity(jax.random.key(0), SIZE, shifted=True)
    counts = np.median([solved(problem, NOISY_TOL, seed) for seed in range(SEEDS)], axis=0)
    rows = [["`solve`'s default", "none", *(show(count / 1000) for count in counts)]]
    rows += [[f"`{n}`", *noisy_cells(n, problem)] for n in (NAMES[:1] if options.quick else NAMES)]
    header = ["method", "step size", "draws (thousands)", "evaluations (thousands)"]
    return {"noisy": grid(header, rows)}


PARTS = (without_noise, with_noise)
