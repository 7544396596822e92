"""The default `solve`: its time beside CVXPY's, and the accuracy that it gets from its draws."""

from argparse import Namespace
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxsvi
from benchmarks.harness.page import MISSING, figure, table, times
from benchmarks.harness.runs import MESH, repeated
from benchmarks.harness.timing import once, timed
from benchmarks.peers.numpy_baseline import batch_size
from benchmarks.problems import planted

_CENTRE, _RIDGE = np.linspace(-0.3, 0.6, 10), 0.1


def _rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.sum(np.square(errors), axis=-1))))


def _logistic_optimum() -> np.ndarray:
    """⟨ξ, x⟩ is normal, so the expected loss is an integral over one number."""
    nodes, weights = planted.quadrature(True, 100)

    def loss(x: np.ndarray) -> float:
        margins = _CENTRE @ x + np.linalg.norm(x) * nodes
        return np.logaddexp(0, -margins) @ weights + _RIDGE / 2 * x @ x

    start, bounds = np.ones_like(_CENTRE), [(0, None)] * len(_CENTRE)
    return scipy.optimize.minimize(loss, start, bounds=bounds, tol=1e-14).x


def _cvxpy(draws: int, seed: int) -> np.ndarray:
    import cvxpy as cp

    sample = np.random.default_rng(seed).normal(_CENTRE, 1, (draws, len(_CENTRE)))
    x = cp.Variable(len(_CENTRE), nonneg=True)
    loss = cp.sum(cp.logistic(-sample @ x)) / draws + _RIDGE / 2 * cp.sum_squares(x)
    cp.Problem(cp.Minimize(loss)).solve()
    return x.value


def against_cvxpy(options: Namespace) -> str:
    problem = jaxsvi.Problem(
        lambda x, xi: _RIDGE * x - xi * jax.nn.sigmoid(-xi @ x),
        jaxsvi.noise.Normal(_CENTRE, 1.0),
        jaxsvi.sets.Orthant(),
        start=jnp.ones(len(_CENTRE)),
    )
    truth, seeds, rows, compiling = _logistic_optimum(), range(4), [], 0.0
    for draws in (512,) if options.quick else (2**12, 2**14):

        def ours(seed: int = 0, draws: int = draws) -> jax.Array:
            return jaxsvi.solve(problem, key=jax.random.key(seed), tol=0, max_samples=draws).x

        timing = timed(ours)
        compiling = max(compiling, timing.compile)  # one program serves every number of draws
        error = _rms([ours(seed) - truth for seed in seeds])
        cells = [MISSING]
        if find_spec("cvxpy"):
            runs = [once(lambda seed=seed, draws=draws: _cvxpy(draws, seed)) for seed in seeds]
            peer = min(seconds for seconds, _ in runs)
            cells = [figure(peer), f"{_rms([x - truth for _, x in runs]):.1e}"]
            cells += [times(peer / timing.run), times(peer / (timing.run + compiling))]
        rows.append([f"{draws:,}", figure(timing.run), figure(compiling), f"{error:.1e}", *cells])
    header = ["draws", "jaxsvi (s)", "compiling (s)", "error", "CVXPY (s)", "error"]
    return table(
        "Beside CVXPY on the sample average",
        [*header, "CVXPY / jaxsvi", "with compiling"],
        rows,
        "Ridge logistic regression with 10 non-negative weights and normal features. Both sides "
        "take as many draws, CVXPY's independent. The error is the root mean square distance "
        f"to the true optimum, over {len(seeds)} runs. CVXPY uses its default solver. Neither side "
        "is given more than its default threads, and jaxsvi has no mesh.",
    )


def _spend(problem: jaxsvi.Problem, draws: int, runs: int) -> jaxsvi.Solution:
    return repeated(lambda key: jaxsvi.solve(problem, key=key, tol=0, max_samples=draws), runs)


def against_exact_average(options: Namespace) -> str:
    draws, runs = (2**12, 8) if options.quick else (2**18, 128)
    rows = []
    for case in (planted.on_orthant(), planted.on_polyhedron(), planted.unconstrained()):
        found = _spend(case.problem.replace(sampling="every"), draws, runs)
        squares = np.sum((np.asarray(found.x) - case.solution) ** 2, axis=1)
        used = np.mean(found.samples)
        error, exact = np.sqrt(squares.mean()), np.sqrt(np.trace(case.covariance) / used)
        spread = squares.std() / squares.mean() / (2 * np.sqrt(runs))
        ratio = f"{error / exact:.2f} ± {error / exact * spread:.2f}"
        work = f"{np.mean(found.evaluations) / used:.2f}"
        rows.append([case.name, f"{used:,.0f}", f"{error:.2e}", f"{exact:.2e}", ratio, work])
    header = ["random term and set", "draws", "error of `solve`", "of the exact average", "ratio"]
    return table(
        "Beside the exact solution of the sample average",
        [*header, "evaluations per draw"],
        rows,
        f"Root-mean-square errors over {runs} runs, with 6 variables and independent draws; ± is "
        "one standard error. "
        "The exact average's error comes from its asymptotic covariance, computed in NumPy.",
    )


def against_algorithm_1(options: Namespace) -> str:
    steps, runs = (3, 2) if options.quick else (250, 4)
    problem = jaxsvi.models.complementarity(jax.random.key(0), shifted=True)
    rivals = {
        "Algorithm 1": jaxsvi.methods.InertialSEG(),
        "Algorithm 1 with `inertia=0.3`": jaxsvi.methods.InertialSEG(inertia=0.3),
    }
    traces = jaxsvi.compare(
        problem, methods=rivals, key=jax.random.key(0), paths=runs, steps=steps, mesh=MESH
    )
    total = sum(map(batch_size, range(steps)))
    answers = {label: (total, trace.x) for label, trace in traces.items()}
    for sampling, share in (("every", 3), ("auto", 100)):
        found = _spend(problem.replace(sampling=sampling), total // share, runs)
        answers[f'`solve`, `sampling="{sampling}"`'] = np.mean(found.samples), found.x
    errors = {label: _rms(x - problem.solution) for label, (_, x) in answers.items()}
    rows = [
        [label, f"{draws:,.0f}", f"{errors[label]:.2e}"]
        + [times(errors[label] / errors[rival]) for rival in rivals]
        for label, (draws, _) in answers.items()
    ]
    return table(
        "Draws for the final accuracy of Algorithm 1",
        ["method", "draws", "error", "over Algorithm 1's", "over that with `inertia=0.3`"],
        rows,
        f"Shifted experiment 1; root-mean-square errors over {runs} runs. Algorithm 1 takes "
        f"{steps} steps. With the paper's inertia of 0.5 it stalls here, so the second row is the "
        "harder mark. `solve` gets a third of the draws, and a hundredth by default.",
    )


def repeated_call(options: Namespace) -> str:
    matrix = np.float32(np.eye(10) + np.tri(10, k=-1) / 10)
    start, key, rows = np.zeros(10, np.float32), jax.random.key(0), []
    box, shocks = jaxsvi.sets.Box(0.0, 2.0), jaxsvi.noise.Normal(start, 1.0)
    cases = {
        "affine": lambda c: jaxsvi.Problem(lambda x: matrix @ x - c, None, box),
        "affine, with noise": lambda c: jaxsvi.Problem(
            lambda x, d: matrix @ x - c - d, shocks, box
        ),
        "through `relu`, a custom rule": lambda c: jaxsvi.Problem(
            lambda x: x + jax.nn.relu(matrix @ x) - c, None, box
        ),
    }
    for name, make in cases.items():

        def call(c: float, make: Any = make) -> jax.Array:
            return jaxsvi.solve(make(c), start, key=key).x

        taxes, cells = np.linspace(1, 2, 5 if options.quick else 100).tolist(), []
        for function in (call, jax.jit(call)):
            function(0.5).block_until_ready()
            seconds = [once(partial(function, tax))[0] for tax in taxes]
            cells.append(figure(1e3 * float(np.median(seconds))))
        rows.append([name, *cells])
    return table(
        "A repeated call",
        ["operator", "outside `jit` (ms)", "under `jit` (ms)"],
        rows,
        f"`solve` on a box of 10 variables in float32: the median of {len(taxes)} calls, each of a "
        "new `Problem` over a new Python float. Outside `jit` that includes tracing the operator.",
    )


PARTS = (repeated_call, against_cvxpy, against_exact_average, against_algorithm_1)
