"""The equilibrium as a JAX function of the network's numbers."""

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
from jaxsvi._numerics.autodiff import nan_slope
from jaxsvi._tracing.precision import in_full_precision
from jaxsvi.models._base import one_each
from jaxsvi.models.traffic.network import Network
from jaxsvi.models.traffic.rounds import assign
from jaxsvi.models.traffic.sensitivity import Loading, Slopes, slopes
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
    free_flow_time: Any = None,
    demand: Any = None,
    noise: Any = None,
    gap: float = 1e-10,
) -> Equilibrium:
    """Link flows and total travel time, with first derivatives by the numbers that are given.

    It works under `grad`, `jacfwd`, `jacrev`, `jit` and `vmap`. Each call runs `assign` on the
    host in float64, and returns JAX's default float type. Derivatives are implicit, for networks
    of up to 10,000 links. Where a route is just entering or leaving use, they hold on one side.
    A traced number that is out of range gives a warning and NaN, for that member of a batch alone.

    Args:
        network: The links and the trips. Under `jit`, close over it.
        toll: In place of the network's tolls: one number, or one for each link.
        capacity: In place of its capacities.
        free_flow_time: In place of its free-flow times.
        demand: In place of `network.demand`: one number, or one for each of its trips.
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
    of_links = {"toll": toll, "capacity": capacity, "free_flow_time": free_flow_time}
    given = {
        name: one_each(name, v, links, "links") for name, v in of_links.items() if v is not None
    }
    if demand is not None:
        given["demand"] = one_each("demand", demand, len(network.demand), "trips")
    network, noise = jax.device_get((network, noise))  # a callback must not wait for them
    solve = functools.partial(_solve, network, noise, gap)
    failed = Equilibrium(np.full(links, np.nan), np.array(np.nan))  # type: ignore[arg-type]

    @jax.custom_jvp
    def layer(numbers: dict[str, jax.Array]) -> Equilibrium:
        return _on_host(solve, numbers, (failed, None))[0]

    @layer.defjvp
    @in_full_precision
    def layer_jvp(primals: Any, tangents: Any) -> tuple[Equilibrium, Equilibrium]:
        if links > MAX_LINKS:
            raise InputError(f"derivatives take at most {MAX_LINKS:,} links, got {links:,}")
        loading = None if demand is None else Loading(network)
        linearise = functools.partial(solve, slopes_of=lambda result: slopes(result, loading))
        found, at = _on_host(linearise, primals[0], (failed, Slopes.none(links, loading)))
        total = sum(change.sum() for change in tangents[0].values())
        changes = (
            v + nan_slope(jnp.isnan(found.total_time), jnp.broadcast_to(total, v.shape))
            for v in at.along(tangents[0], loading)
        )
        return found, Equilibrium(*changes)

    return layer(given)


def _solve(
    network: Network, noise: Any, gap: float, numbers: dict[str, Any], slopes_of: Any = None
) -> tuple[Equilibrium, Slopes | None] | None:
    result = assign(network.replace(**numbers), gap=gap, noise=noise)
    if not result.converged:
        _warn(f"stopped at a gap of {result.gap:.2g}", result.message)
        return None
    found: Any = result.flow, result.total_time
    return Equilibrium(*found), slopes_of and slopes_of(result)


def _warn(cause: str, advice: object) -> None:
    warnings.warn(f"the equilibrium {cause}, so it is NaN: {advice}", RuntimeWarning, stacklevel=2)


def _on_host(function: Callable[[Any], Any], numbers: Any, otherwise: Any) -> Any:
    """Call NumPy code on arrays that may be traced. A result of None becomes `otherwise`."""
    like = jax.eval_shape(lambda tree: tree, otherwise)

    def typed(results: Any) -> Any:
        return jax.tree.map(lambda v, twin: np.asarray(v, twin.dtype), results or otherwise, like)

    if is_concrete(numbers):  # errors and warnings then reach the caller as they are
        with jax.ensure_compile_time_eval():
            return jax.tree.map(jnp.asarray, typed(function(numbers)))

    device = device_for_callbacks()

    def call_back(numbers: Any) -> Any:
        try:
            with jax.default_device(device):  # the rounds of `assign` are compiled
                return typed(function(numbers))
        except InputError as error:  # which would end the whole batch
            _warn("has a number out of range", error)
            return typed(None)

    return host.call(call_back, like, _without_derivative(numbers))


@jax.custom_jvp
def _without_derivative(numbers: Any) -> Any:
    return numbers


@_without_derivative.defjvp
def _refuse_second_derivatives(primals: Any, tangents: Any) -> Any:
    # float64 reaches the host as words, whose derivative of zero would pass for an answer.
    raise InputError("traffic.equilibrium has first derivatives only")
