"""A GPU rounds the factors of any product that does not ask for the highest precision."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi
from jaxsvi import Problem, methods, models, noise, sets
from jaxsvi._tracing import precision

KEY = jax.random.key(0)
M = np.float32([[2, 1, 0], [-1, 2, 1], [0, -1, 2]])
START = np.full(3, 0.25, "f")
ROWS = sets.Polyhedron([[1, 1, 1], [1, -1, 0]], [1, 0.5], lower=0)


@pytest.fixture(autouse=True, scope="module")
def _as_on_a_gpu():
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(precision, "is_on_cpu", lambda: False)
        yield
    jax.clear_caches()


def linear(q, feasible=ROWS):
    return Problem(lambda x: M @ x - q, None, feasible)


def noisy(q):
    law = noise.MultivariateNormal(q, jnp.outer(q, q) + np.eye(3, dtype="f"))
    return Problem(lambda x, xi: M @ x + jnp.tanh(x - xi), law, sets.Box(0.0, 1.0))


def stepped(q):
    init, step = methods.Newton().bind(linear(q))
    return step(init(START), KEY)


def with_interval(q):
    problem = noisy(q)
    return jaxsvi.confidence_interval(problem, jaxsvi.solve(problem, START, key=KEY), key=KEY)


def compared(q):
    rivals = {"one": methods.InertialSEG(batch=4)}
    return jaxsvi.compare(noisy(q), START, methods=rivals, key=KEY, paths=2, steps=2)["one"].x


def gradient(function):
    return jax.grad(lambda q: function(q).sum())


def products_in(text):
    return re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)


CALLS = {
    "rows": gradient(lambda q: jaxsvi.solve(linear(q), START).x),
    "batch": gradient(jax.vmap(lambda q: jaxsvi.solve(linear(q, sets.Orthant()), START).x)),
    "smoothed": gradient(lambda q: jaxsvi.solve(linear(q), START, smoothing=0.1).x),
    "costs": lambda q: jaxsvi.solve(models.minimisation(lambda x: (q - M @ x) @ x**3), START).x,
    "interval": with_interval,
    "step": stepped,
    "compare": compared,
    "projection": gradient(ROWS.project),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_product_has_the_highest_precision_and_none_goes_to_the_host(name):
    text = jax.jit(CALLS[name]).lower(jnp.ones(3)).as_text()
    assert products_in(text) and all("HIGHEST" in line for line in products_in(text))
    assert "callback" not in text


def test_on_a_cpu_only_the_users_own_products_do_not_since_that_is_slow(monkeypatch):
    monkeypatch.setattr(precision, "is_on_cpu", lambda: True)
    weights = np.ones((3, 7), "f")

    def solved(q):
        return jaxsvi.solve(Problem(lambda x: x + (x @ weights).sum() - q, None, ROWS), START).x

    lines = products_in(jax.jit(gradient(solved)).lower(jnp.ones(3)).as_text())
    assert any("3x7x" in line and "HIGHEST" not in line for line in lines)
    assert all("HIGHEST" in line for line in lines if "7x" not in line)


def test_a_product_of_the_users_keeps_the_precision_that_it_names():
    def solved(q):
        return jaxsvi.solve(Problem(lambda x: jnp.dot(M, x, precision="high") - q, None), START).x

    assert "[HIGH, HIGH]" in jax.jit(solved).lower(jnp.ones(3)).as_text()


def test_a_training_loops_gradient_keeps_the_loops_own_precision():
    opt = jaxsvi.as_optax(methods.Extragradient())

    def updated(x):
        return opt.update(x, opt.init(x), x, grad_fn=lambda x: M @ x)[0]

    text = jax.jit(updated).lower(START).as_text()
    products = re.findall(r"stablehlo\.dot_general.*3x3xf32.*", text)
    assert products and not [line for line in products if "HIGHEST" in line]
