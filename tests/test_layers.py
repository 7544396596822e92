"""The manual's layers for Equinox and Flax have the values and gradients of a plain iteration."""

import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from tests.flax_nnx import nnx_or_skip

PAGE = Path(__file__).parents[1] / "docs" / "layers.md"
EQUINOX, NNX, LINEN = re.findall(
    r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL
)


def run(code):
    names = {"__name__": __name__}
    exec(compile(code, PAGE.name, "exec"), names)
    return names


def iterated(kernel, inputs):
    return jax.lax.fori_loop(0, 200, lambda _, z: (z @ kernel + inputs).clip(0, 2), 0 * inputs)


def assert_is_gradient(found, kernel, inputs, scale=1.0):
    expected = jax.grad(lambda kernel: iterated(scale * kernel, inputs).sum())(kernel)
    assert jnp.abs(expected).max() > 0.1
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_equinox_layer_learns_its_weights_and_keeps_its_bound():
    found = run(EQUINOX)
    layer, gradient = found["layer"], found["gradient"]
    assert_is_gradient(gradient.linear.weight.T, layer.linear.weight.T, found["inputs"])
    with jax.numpy_dtype_promotion("standard"):  # which optax needs
        adam = optax.adam(0.1)
        updates, _ = adam.update(gradient, adam.init(eqx.filter(layer, eqx.is_array)))
    trained = eqx.apply_updates(layer, updates)
    assert trained.cap == 2 and (trained.linear.weight != layer.linear.weight).any()


def test_the_nnx_layer():
    nnx_or_skip()
    found = run(NNX)
    kernel = found["layer"].linear.kernel[...]
    assert_is_gradient(found["gradient"]["linear"]["kernel"][...], kernel, found["inputs"], 1 / 4)


def test_the_linen_layer():
    found = run(LINEN)
    kernel, gradient = (
        found[name]["params"]["Dense_0"]["kernel"] for name in ("weights", "gradient")
    )
    assert_is_gradient(gradient, kernel, found["inputs"], 1 / 4)
