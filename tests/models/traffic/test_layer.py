"""Derivatives of the equilibrium, against central differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsvi._core.checks import InputError
from jaxsvi.models import traffic
from jaxsvi.models.traffic import layer
from jaxsvi.models.traffic.sensitivity import flow_response
from jaxsvi.noise import LogNormal, Uniform

TWO_ROADS = traffic.Network([1, 1], [2, 2], [10, 20], 100, {(1, 2): 400}, b=1, power=1)
NOISE = {"capacity": Uniform(0.7, 1.1), "demand": LogNormal(0.1, 0.2)}


@pytest.mark.parametrize("noise", [None, NOISE])
@pytest.mark.parametrize(
    ("name", "size"),
    [("toll", 1e-4), ("capacity", 0.03), ("free_flow_time", 1e-4), ("demand", 1e-3)],
)
def test_derivatives_match_central_differences(x64, name, size, noise):
    network = traffic.city(5, load=1.5).replace(toll=0.3)
    at = getattr(network, name)
    direction = np.random.default_rng(0).normal(size=len(at))
    up, down = (
        traffic.assign(network.replace(**{name: at + h * direction}), noise=noise, gap=1e-14)
        for h in (size, -size)
    )

    def solve(value):
        return traffic.equilibrium(network, noise=noise, gap=1e-13, **{name: value})

    expected = (up.flow - down.flow) / (2 * size)
    moved = jax.jvp(solve, (at,), (direction,))[1].flow
    np.testing.assert_allclose(moved, expected, atol=1e-6 * abs(expected).max())
    gradient = jax.grad(lambda value: solve(value).total_time)(at)
    expected = (up.total_time - down.total_time) / (2 * size)
    assert gradient @ direction == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("wide", [False, True])
def test_gradients_pass_through_jit_and_vmap_in_either_precision(wide):
    def time(toll):
        return traffic.equilibrium(
            TWO_ROADS, toll=toll * jnp.array([1.0, 0.0]), gap=1e-13
        ).total_time

    with jax.enable_x64(wide):
        tolls = jnp.array([0.0, 5.0, 8.0])  # 5 is the toll that gives the system optimum
        slopes = jax.jit(jax.vmap(jax.grad(time)))(tolls)
        assert slopes.dtype == tolls.dtype
    np.testing.assert_allclose(slopes, [-100 / 3, 0, 20], atol=1e-7 if wide else 1e-4)


def test_the_response_does_not_depend_on_the_route_flows():
    forks = traffic.Network([1, 1, 2, 2], [2, 2, 3, 3], 1, 1, {(1, 3): 2}, b=1, power=1)
    left_left_and_right_right = traffic.assign(forks, gap=1e-13)._replace(
        route_trip=np.zeros(2, int),
        route_flow=np.ones(2),
        _route_starts=np.array([0, 2, 4]),
        _route_links=np.array([0, 2, 1, 3]),
    )
    response = flow_response(left_left_and_right_right, np.ones(4))
    np.testing.assert_allclose(response, np.kron(np.eye(2), [[1, -1], [-1, 1]]) / 2, atol=1e-12)


def test_a_toll_on_an_unused_or_unavoidable_link_moves_nothing():
    roads = traffic.Network([1, 1], [2, 2], [1, 50], 10, {(1, 2): 10})
    moved = jax.jacrev(lambda toll: traffic.equilibrium(roads, toll=toll).flow)(jnp.zeros(2))
    assert not moved.any()


def test_flows_that_are_not_unique_bring_a_warning():
    roads = traffic.Network([1, 1, 2], [2, 2, 3], 1, 1, [(1, 3, 1), (1, 3, 1)], b=[0, 0, 1])
    split = traffic.assign(roads)._replace(
        flow=np.array([1.0, 1, 2]), _route_links=np.array([0, 2, 1, 2])
    )
    with pytest.warns(RuntimeWarning, match="2 links .* not unique"):
        flow_response(split, np.array([0.0, 0, 32]))


def test_an_unfinished_solve_gives_nan_and_a_warning(monkeypatch):
    monkeypatch.setattr(layer, "assign", functools.partial(traffic.assign, max_rounds=0))
    with pytest.warns(RuntimeWarning, match="stopped at a gap"):
        both = jax.value_and_grad(lambda c: traffic.equilibrium(TWO_ROADS, capacity=c).total_time)
        assert np.isnan(both(100.0)).all()


def test_a_trip_with_no_demand_has_the_derivative_of_its_first_traveller():
    """Two roads lead from 1 to 2, and one on to 3. No link touches 9."""
    trips = {(1, 2): 400, (1, 3): 0, (2, 2): 5, (3, 1): 0, (1, 9): 0}
    roads = traffic.Network([1, 1, 2], [2, 2, 3], [10, 20, 1], 100, trips, b=1, power=1)
    moved = jax.jit(jax.jacrev(lambda demand: traffic.equilibrium(roads, demand=demand).flow))
    expected = np.pad([[2 / 3, 2 / 3], [1 / 3, 1 / 3], [0, 1]], ((0, 0), (0, 3)))
    np.testing.assert_allclose(moved(roads.demand), expected, atol=1e-6)


def test_a_bad_member_is_nan_and_spoils_no_other():
    def times(scale):
        def time(toll, capacity):
            found = traffic.equilibrium(TWO_ROADS, toll=scale * toll, capacity=scale * capacity)
            return found.total_time

        return jax.vmap(time)(jnp.array([0, 1, 0.0]), jnp.array([100, 100, -1.0]))

    with pytest.warns(RuntimeWarning, match="capacity must be positive"):
        values, pull_back = jax.block_until_ready(jax.vjp(times, 1.0))
    np.testing.assert_allclose(values, [16_000, 16_000, np.nan], rtol=1e-5)
    np.testing.assert_allclose(pull_back(jnp.array([1, 0, 0.0]))[0], -32_000 / 3, rtol=1e-5)
    assert np.isnan(pull_back(jnp.ones(3))[0])
    with pytest.warns(RuntimeWarning, match="toll must be finite"):
        flow = jax.vmap(lambda toll: traffic.equilibrium(TWO_ROADS, toll=toll).flow[0])
        np.testing.assert_allclose(flow(jnp.array([0, np.nan])), [300, np.nan], rtol=1e-5)


def test_second_derivatives_are_refused_rather_than_zero():
    with pytest.raises(InputError, match="first derivatives only"):
        jax.hessian(lambda c: traffic.equilibrium(TWO_ROADS, capacity=c).total_time)(100.0)


def test_bad_tolls_and_capacities_are_named():
    with pytest.raises(InputError, match="each of the 2 links"):
        traffic.equilibrium(TWO_ROADS, toll=jnp.zeros(3))
    with pytest.raises(InputError, match="capacity must be positive"):
        jax.grad(lambda c: traffic.equilibrium(TWO_ROADS, capacity=c).total_time)(-1.0)
