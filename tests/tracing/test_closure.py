"""A trace holds what a function computes now, and new numbers leave its program the same."""

import dataclasses
import functools
import gc
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.experimental.ode import odeint

from jaxsvi._core.struct import as_pytree
from jaxsvi._tracing.closure import Closure
from tests.flax_nnx import nnx_or_skip

X = np.ones(2, np.float32)


def traced(function):
    return Closure.trace(as_pytree(function), X)


run = jax.jit(lambda closure: closure(X))  # so that equal programs share compiled code
slope = jax.jit(lambda closure: jax.grad(lambda x: closure(x)[0])(X)[0])


def in_a_data_frame():
    frame = pd.DataFrame({"d": [1.0, 1.0]})
    return lambda x: x * frame["d"].to_numpy(), functools.partial(frame.__setitem__, "d")


def in_a_float64_array():
    array = np.ones(2)
    return lambda x: x * array, array.fill


def in_an_attribute(holder):
    holder.c = 1.0
    return lambda x: x * holder.c, functools.partial(setattr, holder, "c")


def in_a_default_argument():
    def function(x, c=[1.0]):  # noqa: B006
        return x * c[0]

    return function, functools.partial(function.__defaults__[0].__setitem__, 0)


def in_flax_weights():
    nnx = nnx_or_skip()
    layer = nnx.Linear(2, 2, use_bias=False, rngs=nnx.Rngs(0))

    def change(c):
        layer.kernel[...] = c * jnp.eye(2)

    change(1.0)
    return lambda x: layer(x), change


def in_a_ref():
    ref = jax.new_ref(jnp.ones(2))
    return lambda x: x * ref[...], lambda c: jax.ref.set(ref, ..., jnp.full(2, c))


def in_a_rule():
    array = np.ones(2)

    def function(x):
        scaled = jax.custom_jvp(lambda x: x * array)
        scaled.defjvps(lambda t, *_: t * array)
        return scaled(x)

    return function, array.fill


HIDING_PLACES = {
    "data frame": in_a_data_frame,
    "float64 array": in_a_float64_array,
    "class": lambda: in_an_attribute(type("Settings", (), {})),
    "module": lambda: in_an_attribute(types.ModuleType("settings")),
    "slot": lambda: in_an_attribute(type("Slots", (), {"__slots__": ["c"]})()),
    "default argument": in_a_default_argument,
    "flax": in_flax_weights,
    "ref": in_a_ref,
    "rule": in_a_rule,
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_data_is_read_at_each_trace_wherever_it_is(place):
    function, change = HIDING_PLACES[place]()
    gc.disable()  # nothing may depend on an earlier trace having been collected
    try:
        first = traced(function)
        assert run(first)[0] == slope(first) == 1
        change(2.0)
        second = traced(function)
    finally:
        gc.enable()
    assert run(second)[0] == slope(second) == 2 and run(first)[0] == 1
    assert first.program == second.program


def with_rule(c, value=lambda x: x):
    function = jax.custom_jvp(value)
    function.defjvps(lambda t, *_: c * t)
    return function


# Each is c·x, for a Python number c.
FORMS = {
    "product": lambda c: lambda x: c * x,
    "array": lambda c: lambda x: jnp.array([c, c], float) * x,
    "power": lambda c: lambda x: jnp.log(jnp.exp(x) ** float(c)),
    "jit": lambda c: jax.jit(lambda x: c * x),
    "jit of an array": lambda c: jax.jit(lambda x: np.full(2, float(c)) * x),
    "where": lambda c: lambda x: jnp.where(x > 0, c * x, 0),
    "scan": lambda c: lambda x: lax.scan(lambda s, v: (s + c * v, s), 0 * x, x[None])[0],
    "while": lambda c: lambda x: lax.while_loop(lambda s: s[0] < c / 2, lambda s: c * x, 0 * x),
    "cond": lambda c: lambda x: lax.cond(x[0] < 9 * c, lambda: c * x, lambda: x - c),
    "checkpoint": lambda c: jax.checkpoint(lambda x: c * x),
    "gradient": lambda c: jax.grad(lambda x: c * jnp.sum(jax.nn.relu(x) ** 2) / 2),
}


@pytest.mark.parametrize("form", FORMS)
def test_new_python_numbers_leave_the_program_the_same(form):
    closures = [traced(FORMS[form](c)) for c in (0.5, 1.0, 3)]
    assert len({jax.tree.structure(closure) for closure in closures}) == 1
    np.testing.assert_allclose([run(closure)[0] for closure in closures], [0.5, 1, 3], rtol=1e-6)


def test_a_number_may_change_its_type():
    numbers = 0.5, 2, np.float32(3), np.float64(4), jnp.float32(5)
    closures = [traced(lambda x, c=c: x + c) for c in numbers]
    assert len({(c.program, *map(jax.typeof, c.numbers)) for c in closures}) == 1


def test_other_arithmetic_is_another_program():
    functions = (
        lambda x: x - 1.0,
        lambda x: x + 1.0,
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x.at[0].apply(jnp.exp),
        lambda x: x.at[0].apply(jnp.sin),
        lambda x: lax.scan(lambda s, _: (s + x, None), x, length=2)[0],
        lambda x: lax.scan(lambda s, _: (s * x, None), x, length=2)[0],
        lambda x: lax.scan(lambda s, _: (s * x, None), x, length=3)[0],
        lambda x: x.at[jnp.array([0, 5])].get(mode="fill", fill_value=0.0),
        lambda x: x.at[jnp.array([0, 5])].get(mode="fill", fill_value=-0.0),
    )
    assert len({traced(function).program for function in functions}) == len(functions)


def with_reverse_rule(c):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, t: (c * t,))
    return function


def with_symbolic_rule(c):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda p, t: (p[0], c * t[0]), symbolic_zeros=True)
    return function


def with_root(c):
    return lambda x: lax.custom_root(lambda y: y - x, x, lambda f, y: y, lambda g, y: c * y)


RULES = {
    "defjvps": with_rule,
    "of a function of JAX's": lambda c: with_rule(c, jnp.positive),
    "in a loop": lambda c: lambda x: lax.fori_loop(0, 1, lambda _, x: with_rule(c)(x), x),
    "symbolic zeros": with_symbolic_rule,
    "custom_vjp": with_reverse_rule,
    "custom_root": with_root,
}


@pytest.mark.parametrize("rule", RULES)
def test_functions_that_differ_in_a_derivative_rule_alone_are_told_apart(rule):
    first, second, third = (traced(RULES[rule](c)) for c in (1.0, 3.0, 1.0))
    assert [slope(first), slope(second)] == [1, 3]
    assert first.program == third.program


def test_a_rule_for_the_second_derivative_is_told_apart():
    def function(c):
        outer = jax.custom_jvp(lambda x: x)
        outer.defjvps(lambda t, _, x: with_rule(c)(x) * t)
        return outer

    curvature = jax.jit(lambda closure: jax.hessian(lambda x: closure(x)[0])(X)[0, 0])
    assert [curvature(traced(function(c))) for c in (1.0, 3.0)] == [1, 3]


def test_a_rule_that_raises_does_so_only_when_needed():
    function = jax.custom_jvp(lambda x: 2 * x)
    function.defjvp(lambda *_: 1 / 0)
    assert run(traced(function))[0] == 2
    with pytest.raises(ZeroDivisionError):
        slope(traced(function))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.pure_callback(lambda v: 2 * v, x, x),
        lambda x: odeint(lambda y, t: -x * y, x, jnp.array([0.0, 1.0]))[1],
        lambda x: jnp.linalg.solve(jnp.diag(x), jax.nn.softplus(x)) + jnp.interp(x, X, X),
        lambda x: jnp.take(x, jnp.array([0, 1])),  # which fills with NaN
    ],
)
def test_what_a_function_makes_anew_on_each_call_does_not_recompile(function):
    assert traced(function).program == traced(function).program


def test_callbacks_over_other_data_are_other_programs():
    def shifted(c):
        return lambda x: jax.pure_callback(lambda v: v + c, x, x)

    assert [run(traced(shifted(c)))[0] for c in (1, 5)] == [2, 6]


def test_a_callable_dataclass_of_arrays_is_a_function():
    @dataclasses.dataclass
    class Shifted:
        shift: np.ndarray

        def __call__(self, x):
            return x + self.shift

    assert [traced(Shifted(c * X))(X)[0] for c in (1, 5)] == [2, 6]


def test_a_module_may_branch_on_its_python_numbers():
    class Repeated(eqx.Module):
        scale: jax.Array
        times: int
        dropout: eqx.nn.Dropout

        def __call__(self, x):
            return self.dropout(sum(self.scale * x for _ in range(self.times)))

    assert run(traced(Repeated(jnp.full(2, 2.0), 3, eqx.nn.Dropout(inference=True))))[0] == 6


def test_a_while_loop_that_has_been_through_vmap_stops_for_each_member_by_itself():
    def halved(x):
        return jax.lax.while_loop(lambda v: v.sum() > 1, lambda v: v / 2, x)

    x = jnp.array([[8.0, 0], [0.25, 0.5], [1.5, 1.5]])
    assert Closure.trace(jax.vmap(halved), x)(x).tolist() == [[1, 0], [0.25, 0.5], [0.375, 0.375]]
