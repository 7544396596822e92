"""Games as variational inequalities: each player's gradient, stacked."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError
from jaxsvi._core.struct import PyTree, as_pytree
from jaxsvi.models._game_sets import Inequalities, OwnLimits, Players, is_array, parts_of, profile
from jaxsvi.models.builders import Gradient, as_function, one_number
from jaxsvi.oracle.costs import OfCosts
from jaxsvi.problem import Problem
from jaxsvi.sets import Intersection, Product, Reals, Set
from jaxsvi.sets.coupled import Coupled

Cost = Callable[..., Any]


def _by_row(x: PyTree) -> PyTree:
    """`OfCosts.owners`, where player i chooses row i of every leaf."""
    return jax.tree.map(lambda v: np.indices(v.shape, sparse=True)[0], x)


def _by_part(x: PyTree, players: Any, names: Iterable) -> PyTree:
    """The same where each player has a part of the profile."""
    if is_array(x):
        return _by_row(x)
    parts = parts_of(x, players)
    for number, name in enumerate(names):
        parts[name] = [number] * len(jax.tree.leaves(parts[name]))
    return profile(parts, x)


class _OwnGradients(OfCosts):
    """Each cost's gradient in its own player's part."""

    costs: Any

    def values(self, x: PyTree, *xi: PyTree) -> PyTree:
        return [self.costs[name](x, *xi) for name in self._names]

    def owners(self, x: PyTree) -> PyTree:
        return _by_part(x, self.costs, self._names)

    def __call__(self, x: PyTree, *xi: PyTree) -> PyTree:
        parts, own = parts_of(x, self.costs), self.costs.copy()
        for name in self._names:
            own[name] = jax.grad(functools.partial(self._cost, name, x, parts, xi))(parts[name])
        return profile(own, x)

    @property
    def _names(self) -> Iterable:
        return sorted(self.costs) if isinstance(self.costs, dict) else range(len(self.costs))

    def _cost(self, name: Any, x: PyTree, parts: Any, xi: tuple, own: PyTree) -> jax.Array:
        """A player's cost, with its own part of the profile replaced."""
        parts = parts.copy()
        parts[name] = own
        return one_number(f"the cost of player {name!r}", self.costs[name](profile(parts, x), *xi))


class _RowGradients(OfCosts):
    """The gradient of cost i in row i of every leaf, at a size of program free of the players."""

    costs: Cost

    def values(self, x: PyTree, *xi: PyTree) -> PyTree:
        return self.costs(x, *xi)

    def owners(self, x: PyTree) -> PyTree:
        return _by_row(x)

    def __call__(self, x: PyTree, *xi: PyTree) -> PyTree:
        values, pull_back = jax.vjp(lambda x: jnp.asarray(self.costs(x, *xi)), x)
        if values.ndim != 1 or any(v.shape[:1] != values.shape for v in jax.tree.leaves(x)):
            raise InputError(
                f"costs must return one number for each row of the point, but returns shape "
                f"{values.shape} for a point of shape {jax.tree.map(jnp.shape, x)}"
            )
        (jacobian,) = jax.vmap(pull_back)(jnp.eye(len(values), dtype=values.dtype))
        players = jnp.arange(len(values))
        return jax.tree.map(lambda block: block[players, players], jacobian)


class _DescentAscent(OfCosts):
    """(∇ₓf, −∇ᵧf)."""

    objective: Cost

    def values(self, point: PyTree, *xi: PyTree) -> PyTree:
        value = one_number("the objective", self.objective(*parts_of(point, "xy"), *xi))
        return [value, -value]

    def owners(self, point: PyTree) -> PyTree:
        return _by_part(point, "xy", range(2))

    def __call__(self, point: PyTree, *xi: PyTree) -> PyTree:
        gradient = Gradient(lambda pair, *xi: self.objective(*pair, *xi))
        down, up = gradient(parts_of(point, "xy"), *xi)
        return profile([down, jax.tree.map(jnp.negative, up)], point)


def _own_sets(feasible: Any, players: Any) -> Any:
    """One set for the profile, from one for each player."""
    if not isinstance(feasible, Mapping | list | tuple):
        return feasible
    if isinstance(feasible, Mapping) and isinstance(players, dict):
        if unknown := [name for name in feasible if name not in players]:
            raise InputError(f"feasible names {unknown[0]!r}, but the players are {list(players)}")
        feasible = {name: feasible.get(name) for name in players}
    elif isinstance(players, dict):
        raise InputError("costs is a dict, so feasible must be one set or a dict of sets")
    elif isinstance(players, list) and (
        isinstance(feasible, Mapping) or len(feasible) != len(players)
    ):
        raise InputError(f"feasible must be one set or a list of {len(players)}, as costs is")
    if isinstance(feasible, Mapping):
        return Product({name: Reals() if own is None else own for name, own in feasible.items()})
    return Players(tuple(Reals() if own is None else own for own in feasible))


def _own_limits(private: Any, players: Any) -> OwnLimits | None:
    if not isinstance(private, Mapping):
        raise InputError(
            f"private must be a dict from players to functions, got {type(private).__name__}"
        )
    names = list(players if isinstance(players, dict) else range(len(players or ())))
    for name in private:
        # With one cost function for all, their number is known only from the point.
        if not (name in names if players else isinstance(name, int | np.integer) and name >= 0):
            those = names or "numbered from 0"
            raise InputError(f"private names {name!r}, but the players are {those}")
    limits = {name: as_function(f"private[{name!r}]", g) for name, g in private.items()}
    return OwnLimits(limits, by_row=players is None) if limits else None


def nash_game(
    costs: Mapping[Any, Cost] | Sequence[Cost] | Cost,
    feasible: Any = None,
    *,
    shared: Set | Callable[[PyTree], PyTree] | None = None,
    private: Mapping[Any, Callable[[PyTree], PyTree]] | None = None,
    noise: Any = None,
    **options: Any,
) -> Problem:
    """The game in which player i chooses x_i to minimise E cost_i(x, ξ), given the others' choices.

    The operator stacks the gradients ∇_{x_i} cost_i. Its solutions are Nash equilibria if each
    cost is convex in its own player's choice, and `solve` searches for a move that gains in case
    one is not. With shared constraints they are the variational equilibria: those in which all
    players pay the same price for each shared constraint.

    Args:
        costs: A dict or list of functions `cost(x, xi)`, or `cost(x)` without noise, that take the
            whole profile. The profile x is then a dict with the same keys, or a list, tuple or
            array with a part for each player. For many players of one kind, give one function
            that returns the vector of all costs; player i then chooses the row x[i], and a
            call costs a gradient for each player.
        feasible: A dict or list with each player's own set, where None or a missing key means no
            constraint. Or one set for the whole profile, such as a `Box`.
        shared: Constraints on the players together: a smooth convex function of the profile, all
            of whose values must be at most 0, or a set.
        private: For some players, by name or number, such a function that binds that player alone,
            at a price of its own. It need be convex only in that player's choice. The search
            passes through points that break it, and the equilibria are often not isolated.
        noise: As for `Problem`.
        **options: Passed to `Problem`, such as `start` or `sampling`.

    >>> from jaxsvi import sets
    >>> game = nash_game(
    ...     {
    ...         "a": lambda x: x["a"] * (x["a"] + x["b"] - 9),
    ...         "b": lambda x: x["b"] * (x["a"] + x["b"] - 6),
    ...     },
    ...     feasible=sets.Orthant(),
    ...     shared=lambda x: x["a"] + x["b"] - 4,
    ... )
    >>> jax.tree.map(float, game.operator({"a": 3.5, "b": 0.5}))  # both pay 1.5 for the limit
    {'a': -1.5, 'b': -1.5}
    """
    players: Any = None
    if isinstance(costs, Mapping):
        players = {name: as_function(f"costs[{name!r}]", cost) for name, cost in costs.items()}
    elif isinstance(costs, list | tuple):
        players = [as_function(f"costs[{i}]", cost) for i, cost in enumerate(costs)]
    if players is not None and not players:
        raise InputError("costs is empty, but a game needs a player")
    operator = _OwnGradients(players) if players else _RowGradients(as_function("costs", costs))
    feasible = _own_sets(feasible, players)
    if shared is not None:
        if not isinstance(shared, Set):
            if not callable(shared):
                raise InputError(f"shared must be a set or a function, got {type(shared).__name__}")
            shared = Inequalities(as_pytree(shared))
        feasible = shared if feasible is None else Intersection(feasible, shared)
    if private is not None and (limits := _own_limits(private, players)) is not None:
        feasible = Coupled(Reals() if feasible is None else feasible, limits)
    return Problem(operator, noise, feasible, **options)


def min_max(
    objective: Cost,
    x_set: Set | None = None,
    y_set: Set | None = None,
    *,
    noise: Any = None,
    **options: Any,
) -> Problem:
    """min over x of max over y of E objective(x, y, ξ). A point is the pair `(x, y)`.

    The operator is (∇ₓf, −∇ᵧf). If f is convex in x and concave in y, it is monotone and its
    solutions are the saddle points. Otherwise `solve` searches for a move that gains either side.

    Args:
        objective: `objective(x, y, xi)`, or `objective(x, y)` without noise: one number. x and y
            may be any pytrees.
        x_set: The minimiser's set; the whole space by default.
        y_set: The maximiser's.
        noise: As for `Problem`.
        **options: Passed to `Problem`, such as `start` or `sampling`.

    >>> jax.tree.map(float, min_max(lambda x, y: x * y).operator((2.0, 3.0)))
    (3.0, -2.0)
    """
    operator = _DescentAscent(as_function("objective", objective))
    return Problem(operator, noise, _own_sets((x_set, y_set), None), **options)
