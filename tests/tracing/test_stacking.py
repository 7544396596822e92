import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsvi._tracing import stacking
from jaxsvi._tracing.stacking import stacked

USUAL_GAIN = stacking._LEAST_GAIN
PIECES = [
    lambda v, c: v * c + jnp.tanh(v),
    lambda v, c: jax.nn.relu(v - c),
    lambda v, c: jax.lax.pad(v, c, [(2, -1, 1)])[::2],
    lambda v, c: jnp.stack([v, 2 * v], 1).T.reshape(-1)[1:],
    lambda v, c: jnp.concatenate(jnp.split(v, [1])[::-1]) + v.sum(),
    lambda v, c: jnp.stack(list(v)[::-1]) * v[0],
    lambda v, c: jax.lax.fori_loop(0, 3, lambda _, u: u / 2 + c, v),
    lambda v, c: jnp.where(v > c, v, jnp.sort(v)),
]


def program(seed, count):
    rng = np.random.default_rng(seed)
    chains = rng.integers(len(PIECES), size=(2, 3))
    numbers = rng.normal(size=count).astype("f")

    def function(x):
        parts = jnp.split(x, count)
        for i, c in enumerate(numbers):
            for piece in chains[i % 2]:
                parts[i] = PIECES[piece](parts[i], c)
        return jnp.concatenate(parts)

    return function, rng.normal(size=3 * count).astype("f")


@pytest.fixture(scope="module", autouse=True)
def _however_little_is_alike():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stacking, "_LEAST_GAIN", 0)
        yield


@given(st.integers(0, 2**31))
def test_the_values_and_the_slopes_are_those_of_the_function(seed):
    function, x = program(seed, 4)

    @jax.jit
    def both(x):
        return [jax.jvp(f, (x,), (x**2,)) for f in (function, stacked(function, x))]

    plain, found = both(x)
    np.testing.assert_allclose(found, plain, rtol=1e-5, atol=1e-5)


def test_the_program_does_not_grow_with_the_parts():
    few, many = (len(stacked(*program(1, count)).program.ops) for count in (6, 60))
    assert many <= few


def test_a_program_with_little_alike_is_left_as_it_is(monkeypatch):
    monkeypatch.setattr(stacking, "_LEAST_GAIN", USUAL_GAIN)

    def function(x):
        return jnp.exp(jnp.cos(jnp.sin(x[0]) + jnp.sin(x[2])))

    names = [op.name for op in stacked(function, np.ones(3, "f")).program.ops]
    assert names.count("sin") == 2 and "gather" not in names


def test_a_callback_is_still_called_for_each_part_alone():
    def function(x):
        return [jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), "f"), v) for v in x]

    x = np.arange(6, dtype="f").reshape(3, 2)
    assert stacked(function, x)(x) == [1, 5, 9]
