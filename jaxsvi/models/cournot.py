"""The networked Cournot game: firms choose how much to sell in each of several markets."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxsvi._core.checks import InputError, is_concrete, require, require_count, require_positive
from jaxsvi._core.struct import static
from jaxsvi.models._base import Model, checked_names, float_array, noise_mean, one_each
from jaxsvi.noise import Uniform
from jaxsvi.sets import Box


class Cournot(Model, kw_only=True):
    """The problem that `cournot` and `cournot_market` return. Sales x are by (firms, markets).

    `plot(x)` draws the firm–market network and `table(x)` lists the markets.

    Attributes:
        cost: Expected unit costs; broadcasts to (firms, markets).
        intercept: Each market's expected price when nothing is sold.
        slope: The fall of each market's price for each unit sold.
        capacity: The most a firm can sell in a market; broadcasts to (firms, markets).
        firm_names: A name for each row of x.
        market_names: A name for each column of x.
    """

    cost: jax.Array
    intercept: jax.Array
    slope: jax.Array
    capacity: jax.Array
    firm_names: tuple[str, ...] = static()
    market_names: tuple[str, ...] = static()

    def prices(self, x: jax.Array) -> jax.Array:
        """Each market's expected price at sales `x`."""
        return self.intercept - self.slope * jnp.asarray(x).sum(axis=-2)


def cournot(key: jax.Array, firms: int = 20, markets: int = 10) -> Cournot:
    """A random instance of experiment 3 of Axioms 14(12):912, 2025.

    It is `cournot_market` with costs a from U(3, 5), intercepts from U(40, 50), slopes b from
    U(1, 2), capacity 2, cost shocks U(−a/5, a/5) and demand shocks U(−b/5, b/5).

    Args:
        key: Picks the instance. It may be traced.
        firms: The number of firms.
        markets: The number of markets.

    Example:
        >>> cournot(jax.random.key(0)).solution.shape
        (20, 10)
    """
    require_count("firms", firms)
    require_count("markets", markets)
    cost, intercept, slope = _instance(key, int(firms), int(markets))
    by_firm, by_market = Uniform(-cost / 5, cost / 5), Uniform(-slope / 5, slope / 5)
    return cournot_market(cost, intercept, slope, 2.0, cost_noise=by_firm, demand_noise=by_market)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _instance(key: jax.Array, firms: int, markets: int) -> tuple[jax.Array, ...]:
    keys = jax.random.split(key, 3)
    cost = jax.random.uniform(keys[0], (firms,), minval=3.0, maxval=5.0)
    intercept = jax.random.uniform(keys[1], (markets,), minval=40.0, maxval=50.0)
    slope = jax.random.uniform(keys[2], (markets,), minval=1.0, maxval=2.0)
    return cost, intercept, slope


def cournot_market(
    cost: Any,
    intercept: Any,
    slope: Any,
    capacity: Any,
    *,
    cost_noise: Any = None,
    demand_noise: Any = None,
    noise: Any = None,
    firm_names: Sequence[str] | None = None,
    market_names: Sequence[str] | None = None,
) -> Cournot:
    """The Nash equilibrium of firms i that sell 0 ≤ x_ij ≤ capacity in markets j.

    Market j pays intercept_j + η_j − slope_j Σ_l x_lj, and a unit costs cost_i + ξ_i, so

        f_ij = cost_i + ξ_i − intercept_j − η_j + slope_j (Σ_l x_lj + x_ij).

    Any of the numbers may be traced.

    Args:
        cost: Unit costs, by firm or by (firms, markets).
        intercept: By market.
        slope: Positive; one number or by market.
        capacity: The most a firm can sell in each market: one number, by firm, or by
            (firms, markets). Use inf for no limit and 0 to keep a firm out of a market.
        cost_noise: The distribution of ξ: one shock for all firms, or one for each.
        demand_noise: The distribution of η: one shock for all markets, or one for each.
        noise: In place of those two, a joint distribution of `{"cost": ξ, "demand": η}`, such as
            an `Empirical` table of scenarios. Either key may be left out.
        firm_names: Names for tables and figures.
        market_names: Likewise.

    Returns:
        A `Problem` with the exact `mean` and `solution`, whose `start` is min(1, capacity).

    Example:
        >>> duopoly = cournot_market([1.0, 4.0], [10.0], 1.0, jnp.inf)
        >>> duopoly.solution.tolist(), duopoly.prices(duopoly.solution).tolist()
        ([[4.0], [1.0]], [5.0])
    """
    cost, intercept = float_array("cost", cost), jnp.atleast_1d(float_array("intercept", intercept))
    slope, capacity = float_array("slope", slope), float_array("capacity", capacity)
    if cost.ndim not in (1, 2) or intercept.ndim != 1 or not (cost.size and intercept.size):
        raise InputError(
            "cost needs an entry for each firm and intercept one for each market, "
            f"got shapes {cost.shape} and {intercept.shape}"
        )
    firms, markets = shape = len(cost), len(intercept)
    require("cost", cost, np.isfinite, "finite")
    require("intercept", intercept, np.isfinite, "finite")
    require_positive("slope", slope)
    require("capacity", capacity, lambda v: v >= 0, "zero or more")
    cost, capacity = _by_firm("cost", cost, shape), _by_firm("capacity", capacity, shape)
    slope = one_each("slope", slope, markets, "markets")

    shocks = {k: v for k, v in [("cost", cost_noise), ("demand", demand_noise)] if v is not None}
    if noise is not None and shocks:
        raise InputError("give either noise or cost_noise and demand_noise, not both")
    noise = shocks or noise
    means = {} if noise is None else noise_mean("the noise", noise)
    if not isinstance(means, Mapping) or not set(means) <= {"cost", "demand"}:
        raise InputError(
            "a draw of the noise must be a dict with the keys 'cost', 'demand' or both"
        )
    by_firm = one_each("the cost noise", means.get("cost", 0.0), firms, "firms")
    by_market = one_each("the demand noise", means.get("demand", 0.0), markets, "markets")
    mean_cost, mean_intercept = cost + by_firm[:, None], intercept + by_market

    return Cournot(
        operator=Partial(_operator, cost, intercept, slope),
        noise=noise,
        feasible=Box(0.0, capacity),
        affine_in_noise=noise is not None,
        mean=Partial(_operator, mean_cost, mean_intercept, slope),
        solution=_equilibrium(mean_cost, mean_intercept, slope, capacity),
        start=jnp.broadcast_to(jnp.minimum(1.0, capacity), shape),
        cost=mean_cost,
        intercept=mean_intercept,
        slope=slope,
        capacity=capacity,
        firm_names=checked_names("firm", firm_names, firms),
        market_names=checked_names("market", market_names, markets),
    )


def _operator(cost: Any, intercept: Any, slope: Any, x: jax.Array, xi: Any = None) -> jax.Array:
    xi = xi or {}
    if "cost" in xi:
        cost = cost + jnp.reshape(xi["cost"], (-1, 1))
    if "demand" in xi:
        intercept = intercept + xi["demand"]
    return cost - intercept[None] + slope[None] * (x.sum(axis=0, keepdims=True) + x)


def _equilibrium(*numbers: jax.Array) -> jax.Array:
    """x_ij = clip(t_ij − S_j, 0, capacity), with t = (intercept − cost)/slope and S_j = Σ_i x_ij.

    Numbers that can be read are solved on the host in float64, and traced ones in their own dtype.
    """
    on_host = is_concrete(numbers)
    xp: Any = np if on_host else jnp
    cost, intercept, slope, capacity = (xp.asarray(v, float) for v in numbers)
    target = (intercept[None] - cost) / slope[None]

    def halve(_: Any, bracket: Any) -> Any:
        low, high = bracket
        middle = (low + high) / 2
        above = xp.clip(target - middle, 0, capacity).sum(axis=0, keepdims=True) > middle
        return xp.where(above, middle, low), xp.where(above, high, middle)

    high = xp.maximum(target.max(axis=0, keepdims=True), 0)
    bracket = (xp.zeros_like(high), high)
    if on_host:
        for turn in range(54):
            bracket = halve(turn, bracket)
    else:
        bracket = jax.lax.fori_loop(0, 54, halve, bracket)

    # The equation is linear on the piece that bisection found. Solving that piece removes the
    # bracket's width and gives traced numbers their derivatives.
    wanted = target - bracket[0]
    full = wanted >= capacity
    free = (wanted > 0) & ~full
    supply = xp.where(free, target, xp.where(full, capacity, 0)).sum(axis=0, keepdims=True)
    total = supply / (1 + free.sum(axis=0, keepdims=True, dtype=supply.dtype))
    return jnp.asarray(xp.clip(target - total, 0, capacity), float)


def _by_firm(name: str, value: jax.Array, shape: tuple[int, int]) -> jax.Array:
    """`value` with two axes, left unexpanded so that a large game stays small."""
    table = value.reshape(-1, 1) if value.ndim < 2 else value
    if table.ndim > 2 or any(got not in (1, n) for got, n in zip(table.shape, shape, strict=True)):
        raise InputError(
            f"{name} must be one number, one for each of the {shape[0]} firms, or of shape "
            f"{shape}; got shape {value.shape}"
        )
    return table
