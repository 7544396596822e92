"""The equilibrium as a JAX function of tolls and capacities."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError, is_concrete, require_positive
from jaxsvi._core.jax_internals import device_for_callbacks
from jaxsvi._linear import host
from jaxsvi._tracing.precision import in_full_precision
from jaxsvi.models._base import one_each
from jaxsvi.models.traffic.costs import link_costs, link_times
from jaxsvi.models.traffic.network import Network
from jaxsvi.models.traffic.rounds import assign
from jaxsvi.models.traffic.sensitivity import flow_response
from jaxsvi.models.traffic.uncertainty import check_noise

MAX_LINKS = 10_000  # for derivatives, which hold a dense matrix of links by links


class Equilibrium(NamedTuple):
    """What `equilibrium` returns: each link's `flow`, and the `total_time` of all travellers."""

    flow: jax.Array
    total_time: jax.Array


def equilibrium(
    network: Network,
    *,
    toll: Any = None,
    capacity: Any = None,
    noise: Any = None,
    gap: float = 1e-10,
) -> Equilibrium:
    """Link flows and total travel time, with first derivatives by tolls and capacities.

    It works under `grad`, `jacfwd`, `jacrev`, `jit` and `vmap`. Each call runs `assign` on the
    host in float64, and returns JAX's default float type. Derivatives are implicit, for networks
    of up to 10,000 links. Where a route is just entering or leaving use, they hold on one side.

    Args:
        network: The links and the trips. Under `jit`, close over it.
        toll: In place of the network's tolls: one number, or one for each link.
        capacity: In place of its capacities.
        noise: As for `assign`.
        gap: As for `assign`. If it is not reached, there is a warning and every number is NaN.

    Example:
        >>> roads = Network([1, 1], [2, 2], [10, 20], 100, {(1, 2): 400}, b=1, power=1)
        >>> first = lambda toll: equilibrium(roads, toll=toll).flow[0]
        >>> [round(v, 3) for v in jax.grad(first)(jnp.zeros(2)).tolist()]
        [-3.333, 3.333]
    """
    if not isinstance(network, Network) or not is_concrete(network):
        raise InputError("network must be a traffic.Network that is not traced: close over it")
    require_positive("gap", gap)
    links = len(network.tail)
    check_noise(noise, links)
    given = {
        name: one_each(name, value, links, "links")
        for name, value in [("toll", toll), ("capacity", capacity)]
        if value is not None
    }
    network, noise = jax.device_get((network, noise))  # a callback must not wait for them
    solve = functools.partial(_solve, network, noise, gap)

    @jax.custom_jvp
    def layer(numbers: dict[str, jax.Array]) -> Equilibrium:
        return Equilibrium(*_on_host(solve, numbers, [(links,), ()]))

    @layer.defjvp
    @in_full_precision
    def layer_jvp(primals: Any, tangents: Any) -> tuple[Equilibrium, Equilibrium]:
        if links > MAX_LINKS:
            raise InputError(f"derivatives take at most {MAX_LINKS:,} links, got {links:,}")
        shapes = [(links,), (), (links, links), (links,), (links,), (links,)]
        linearise = functools.partial(solve, derivatives=True)
        flow, time, response, marginal, cost_by_capacity, time_by_capacity = _on_host(
            linearise, primals[0], shapes
        )
        change = {"toll": jnp.zeros_like(flow), "capacity": jnp.zeros_like(flow), **tangents[0]}
        moved = -(response @ (change["toll"] + cost_by_capacity * change["capacity"]))
        spent = marginal @ moved + time_by_capacity @ change["capacity"]
        return Equilibrium(flow, time), Equilibrium(moved, spent)

    return layer(given)


def _solve(
    network: Network, noise: Any, gap: float, numbers: dict[str, Any], derivatives: bool = False
) -> list[Any] | None:
    network = network.replace(**numbers)
    result = assign(network, gap=gap, noise=noise)
    if not result.converged:
        cause = f"the equilibrium stopped at a gap of {result.gap:.2g}, so it is NaN"
        warnings.warn(f"{cause}. {result.message}", RuntimeWarning, stacklevel=2)
        return None
    flow = result.flow
    if not derivatives:
        return [flow, result.total_time]
    costs, times = link_costs(network, noise), link_times(network, noise)
    # v c′(v) and −capacity ∂c/∂capacity are both the power times the congestion.
    rise, time_rise = (c.power * c.congestion(flow) for c in (costs, times))
    response = flow_response(result, rise / np.where(flow > 0, flow, 1))
    by_capacity = [-rise / costs.capacity, -flow * time_rise / costs.capacity]
    return [flow, result.total_time, response, times(flow) + time_rise, *by_capacity]


def _on_host(
    function: Callable[[Any], list[Any] | None], numbers: Any, shapes: list[tuple[int, ...]]
) -> list[jax.Array]:
    """Call NumPy code on arrays that may be traced. A result of None becomes NaN."""
    dtype = np.dtype(jnp.result_type(float))

    def call(numbers: Any) -> list[np.ndarray]:
        results = function(numbers) or [np.full(shape, np.nan) for shape in shapes]
        return [np.asarray(result, dtype) for result in results]

    if is_concrete(numbers):  # errors and warnings then reach the caller as they are
        with jax.ensure_compile_time_eval():
            return [jnp.asarray(result) for result in call(numbers)]

    device = device_for_callbacks()

    def call_back(numbers: Any) -> list[np.ndarray]:
        with jax.default_device(device):  # the rounds of `assign` are compiled
            return call(numbers)

    like = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    return host.call(call_back, like, _without_derivative(numbers))


@jax.custom_jvp
def _without_derivative(numbers: Any) -> Any:
    return numbers


@_without_derivative.defjvp
def _refuse_second_derivatives(primals: Any, tangents: Any) -> Any:
    # float64 reaches the host as words, whose derivative of zero would pass for an answer.
    raise InputError("traffic.equilibrium has first derivatives only")
