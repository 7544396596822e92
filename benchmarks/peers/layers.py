"""A family of equilibria as a layer, in jaxsvi and in three other libraries.

Each function takes a family and a tolerance, and gives the map from the offsets to the answers.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxsvi
from benchmarks.problems.layers import Family

Layer = Callable[[jax.Array], jax.Array]


def with_jaxsvi(f: Family, tol: float) -> Layer:
    box, sets = {"lower": 0.0, "upper": 1.0}, jaxsvi.sets
    feasible = sets.Polyhedron(A=f.A, b=f.b, **box) if len(f.A) else sets.Box(**box)

    def one(theta: jax.Array) -> jax.Array:
        problem = jaxsvi.Problem(lambda x: f.operator(jnp, x, theta), feasible=feasible)
        return jaxsvi.solve(problem, jnp.zeros_like(theta), tol=tol).x

    return jax.vmap(one)


def with_jaxopt(f: Family, tol: float) -> Layer:
    """`FixedPointIteration` at the best step, with its default solver for the derivative."""
    import jaxopt

    step = f.best_step
    solver = jaxopt.FixedPointIteration(
        lambda x, theta: jnp.clip(x - step * f.operator(jnp, x, theta), 0, 1),
        tol=tol,
        maxiter=10_000,
        implicit_diff_solve=lambda *system: jaxopt.linear_solve.solve_normal_cg(*system, tol=tol),
    )
    return jax.vmap(lambda theta: solver.run(jnp.zeros_like(theta), theta).params)


def _inequalities(f: Family) -> tuple[np.ndarray, np.ndarray]:
    eye, ones = np.eye(len(f.M)), np.ones(len(f.M))
    return np.vstack([f.A, eye, -eye]), np.r_[f.b, ones, 0 * ones]


def with_qpax(f: Family, tol: float) -> Layer:
    """Its derivative is that of a point on the central path, which `target_kappa` sets."""
    import qpax

    G, h = map(jnp.asarray, _inequalities(f))
    M, no_equations = jnp.asarray(f.M), (jnp.zeros((0, len(f.M))), jnp.zeros(0))

    def one(theta: jax.Array) -> jax.Array:
        settings = {"solver_tol": tol, "target_kappa": tol}
        return qpax.solve_qp_primal(M, -theta, *no_equations, G, h, **settings)

    return jax.vmap(one)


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
