"""A family of equilibria as a layer, in jaxsvi and in three other libraries.

Each function takes a family and a tolerance, and gives the map from the offsets, and from the
matrix if that is learnt, to the answers.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxsvi
from benchmarks.problems.layers import Family

Layer = Callable[..., jax.Array]


def with_jaxsvi(f: Family, tol: float | None) -> Layer:
    box, sets = {"lower": 0.0, "upper": f.upper}, jaxsvi.sets
    rows = {"Aeq": f.A, "beq": f.b} if f.smoothing else {"A": f.A, "b": f.b}
    feasible = sets.Polyhedron(**rows, **box) if len(f.A) else sets.Box(**box)

    def one(M: Any, theta: jax.Array) -> jax.Array:
        problem = jaxsvi.Problem(lambda x: f._replace(M=M).operator(jnp, x, theta), None, feasible)
        return jaxsvi.solve(problem, jnp.zeros_like(theta), tol=tol, smoothing=f.smoothing).x

    return lambda thetas, M=f.M: jax.vmap(functools.partial(one, M))(thetas)


def with_jaxopt(f: Family, tol: float) -> Layer:
    """`FixedPointIteration` at the best step, with its default solver for the derivative."""
    import jaxopt

    step = f.best_step
    solver = jaxopt.FixedPointIteration(
        lambda x, theta: jnp.clip(x - step * f.operator(jnp, x, theta), 0, f.upper),
        tol=tol,
        maxiter=10_000,
        implicit_diff_solve=lambda *system: jaxopt.linear_solve.solve_normal_cg(*system, tol=tol),
    )
    return jax.vmap(lambda theta: solver.run(jnp.zeros_like(theta), theta).params)


def with_peaceman_rachford(f: Family, tol: float) -> Layer:
    """In JAXopt's loop, at the best of nine steps. The gradient reuses their inverse."""
    import jaxopt

    step = min(2 ** np.linspace(-2, 2, 9), key=lambda t: f.by_splitting(t, tol)[1])

    def solved(inverse: jax.Array, project: Callable, offset: jax.Array) -> jax.Array:
        def advance(u: jax.Array) -> jax.Array:
            reflected = 2 * project(u) - u
            return 2 * (inverse @ (reflected + step * offset)) - reflected

        solver = jaxopt.FixedPointIteration(advance, tol=tol, maxiter=10_000)
        return project(solver.run(jnp.zeros_like(offset)).params)

    def forwards(thetas: jax.Array, M: jax.Array) -> tuple[jax.Array, tuple]:
        inverse = jnp.linalg.inv(jnp.eye(len(M)) + step * M)
        x = jax.vmap(functools.partial(solved, inverse, jax.nn.relu))(thetas)
        return x, (x, inverse)

    def backwards(kept: tuple, pull: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, inverse = kept
        by_theta = jax.vmap(lambda x, w: solved(inverse.T, lambda u: u * (x > 0), w))(x, pull)
        return by_theta, -by_theta.T @ x

    layer = jax.custom_vjp(lambda thetas, M: forwards(thetas, M)[0])
    layer.defvjp(forwards, backwards)
    return layer


def _inequalities(f: Family) -> tuple[np.ndarray, np.ndarray]:
    eye, ones = np.eye(len(f.M)), np.ones(len(f.M))
    if f.smoothing:
        return -eye, 0 * ones
    return np.vstack([f.A, eye, -eye]), np.r_[f.b, ones, 0 * ones]


def with_qpax(f: Family, tol: float, backend: str) -> Layer:
    """Its derivative is that of a point on the central path, which `target_kappa` sets.

    Its value is the unsmoothed one, though it finds that point too.
    """
    import qpax

    equations = (f.A, f.b) if f.smoothing else (np.zeros((0, len(f.M))), np.zeros(0))
    M, *rows = map(jnp.asarray, (f.M, *equations, *_inequalities(f)))
    settings = {"solver_tol": tol, "target_kappa": f.smoothing or tol, "backend": backend}
    return jax.vmap(lambda theta: qpax.solve_qp_primal(M, -theta, *rows, **settings))


def with_moreau(f: Family, tol: float) -> Layer:
    """The matrices are set up once, and `vmap` makes the whole batch one call."""
    import moreau
    import moreau.jax

    G, h = _inequalities(f)
    P, A = scipy.sparse.csr_array(f.M), scipy.sparse.csr_array(G)
    tolerances = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    settings = moreau.Settings(device="cpu", batch_size=len(f.thetas), ipm_settings=tolerances)
    cones = moreau.Cones(num_nonneg_cones=len(h))
    solver = moreau.jax.Solver(
        *G.shape[::-1], P.indptr, P.indices, A.indptr, A.indices, cones, settings
    )
    solver.setup(jnp.asarray(P.data), jnp.asarray(A.data))
    return jax.vmap(lambda theta: solver.solve(-theta, jnp.asarray(h)).x)
