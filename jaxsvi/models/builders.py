"""Minimisation and complementarity problems as variational inequalities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._core.checks import InputError
from jaxsvi._core.struct import PyTree, as_pytree
from jaxsvi.oracle.costs import OfCosts
from jaxsvi.problem import Problem
from jaxsvi.sets import Box, Set


def as_function(name: str, function: Any) -> Any:
    """A user's function as a pytree."""
    if not callable(function):
        raise InputError(f"{name} must be a function, got {type(function).__name__}")
    return as_pytree(function)


def one_number(name: str, value: Any) -> jax.Array:
    """A cost as a scalar that has a gradient."""
    if value is None or not jax.tree_util.all_leaves([value]) or jnp.size(value) != 1:
        raise InputError(f"{name} must be one number, got shape {jax.tree.map(jnp.shape, value)}")
    return jnp.reshape(value, ()) * 1.0


class Gradient(OfCosts):
    """∇f. As a pytree, it keeps the numbers of a `Partial` as leaves."""

    objective: Callable[..., Any]

    def values(self, x: PyTree, *xi: PyTree) -> jax.Array:
        return one_number("the objective", self.objective(x, *xi))

    def owners(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda _: 0, x)

    def __call__(self, x: PyTree, *xi: PyTree) -> PyTree:
        return jax.grad(lambda x: self.values(x, *xi))(x)


def minimisation(
    objective: Callable[..., Any], feasible: Set | None = None, *, noise: Any = None, **options: Any
) -> Problem:
    """Minimise E objective(x, ξ) over a set.

    The operator is the gradient, and `solve` also checks its answer by the objective's values. If
    the objective is not convex, that is a search and no proof. A point where the objective is not
    finite is no solution.

    Args:
        objective: `objective(x, xi)`, or `objective(x)` without noise: one number.
        feasible: The set; the whole space by default.
        noise: As for `Problem`.
        **options: Passed to `Problem`, such as `start` or `sampling`.

    >>> float(minimisation(lambda x: (x - 1) ** 2).operator(3.0))
    4.0
    """
    gradient = Gradient(as_function("objective", objective))
    return Problem(gradient, noise, feasible, **options)  # type: ignore[arg-type]


def complementarity_problem(
    function: Callable[..., PyTree],
    lower: PyTree = 0.0,
    upper: PyTree = None,
    *,
    noise: Any = None,
    **options: Any,
) -> Problem:
    """Find x ≥ 0 with F(x) ≥ 0 and x·F(x) = 0, where F(x) = E function(x, ξ).

    With other bounds it is the mixed problem: F_i ≥ 0 where x_i is at its lower bound, F_i ≤ 0
    where it is at its upper bound, and F_i = 0 between them. A variable with no bound thus
    stands for an equation.

    Args:
        function: `function(x, xi)`, or `function(x)` without noise, shaped like x.
        lower: A number, an array or a pytree like x. None or −inf is no bound.
        upper: Likewise, with None or inf for no bound.
        noise: As for `Problem`.
        **options: Passed to `Problem`, such as `start` or `sampling`.

    >>> problem = complementarity_problem(lambda x: x - 2, lower=[0, -jnp.inf], upper=1)
    >>> problem.feasible.project([-3, -3]).tolist()
    [0.0, -3.0]
    """
    return Problem(as_function("function", function), noise, Box(lower, upper), **options)
