"""Ramps in place of jumps, however this JAX writes the derivative of a `maximum`."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi import Problem
from jaxsvi.oracle.relaxation import relaxed
from jaxsvi.oracle.staging import Widths, stage


def on_ramps(operator, points):
    staged = relaxed(stage(Problem(operator), jnp.float32(0)))
    ones = jnp.ones_like(staged.widths.edge)
    lean = jnp.float32(np.repeat(staged.margins.may_rest, staged.margins.sizes))
    staged = staged._replace(widths=Widths(ones, ones, lean))
    return jax.vmap(lambda x: staged.at(x[None], [])[0])(points)


def test_the_ramps_of_two_kinks_that_cancel_do_so_too():
    slope = jax.grad(lambda x: jnp.maximum(x, 0) - jnp.maximum(-x, 0))
    np.testing.assert_allclose(on_ramps(slope, jnp.linspace(-2, 2, 17)), 1, rtol=1e-6)


def test_a_maximum_that_is_compared_with_another_number_does_not_equal_it():
    values = on_ramps(lambda x: jnp.where(jnp.maximum(x, 0) == 5, 1.0, 0.0), jnp.arange(-3.0, 4))
    np.testing.assert_array_equal(values, 0)
