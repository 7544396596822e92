import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR

from jaxsvi._linear.assembly import assemble
from jaxsvi._linear.sparsity import sparse_map
from jaxsvi._tracing.precision import in_full_precision

N = 144
RNG = np.random.default_rng(0)
PLACES, WEIGHTS = RNG.integers(0, N, (2, 300)), RNG.normal(size=300).astype(np.float32)
SMALL = RNG.normal(size=(12, 12)).astype(np.float32)
MATRIX = np.where(RNG.random((N, N)) < 0.02, np.float32(RNG.normal(size=(N, N))), 0)


def grid(function):
    return lambda x: function(x.reshape(12, 12)).ravel()


OPERATORS = {
    "stencil": grid(lambda u: 4 * u - jnp.pad(u, 1)[2:, 1:-1] - jnp.exp(u.T) + jnp.roll(u, 1, 0)),
    "scatter": lambda x: (
        jax.ops.segment_sum(WEIGHTS * x[PLACES[0]] ** 2, PLACES[1], N).at[3].set(x[7])
    ),
    "branches": lambda x: jnp.where(x > 0.5, x * x[::-1], 1.0) + jax.nn.relu(x - 0.3) / (1 + x[0]),
    "left product": grid(lambda u: SMALL @ u),
    "right product": grid(
        lambda u: jnp.einsum("ij,kj->ik", u, SMALL) + jnp.einsum("ij,ij->i", u, u)[:, None]
    ),
    "convolution": lambda x: jnp.convolve(x, np.float32([1, -2, 3]), "same"),
    "strided, grouped convolution": lambda x: jax.lax.conv_general_dilated(
        x.reshape(1, 6, 6, 4), SMALL[:8].reshape(2, 3, 2, 8), (2, 1), ((1, 0), (-1, 0)), (1, 2),
        (1, 2), ("NHWC", "HWIO", "NCHW"), feature_group_count=2,
    ).ravel(),
    "filled gather": lambda x: x.at[np.arange(N) * 2].get(mode="fill", fill_value=0.0),
    "bcoo": lambda x: BCOO.fromdense(MATRIX, nse=600) @ x + x @ BCOO.fromdense(MATRIX, nse=600),
    "bcsr": lambda x: BCSR.fromdense(MATRIX, nse=int((MATRIX != 0).sum())) @ x,
    "opaque part": lambda x: x.at[:5].add(jnp.cumsum(x[5:10])),
    "opaque whole": lambda x: jnp.fft.irfft(jnp.fft.rfft(x) ** 2),
    "total": lambda x: x * x.sum() + x,
}  # fmt: skip


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("name", OPERATORS)
def test_the_nonzeros_are_those_of_the_jacobian(name, transposed):
    @jax.jit
    @in_full_precision
    def both(x):
        slope = jax.linearize(OPERATORS[name], x)[1]
        apply = (lambda v: jax.linear_transpose(slope, x)(v)[0]) if transposed else slope
        return sparse_map(apply, x, 50), jax.vmap(apply, out_axes=1)(jnp.eye(N))

    linear, wanted = jax.device_get(both(np.float32(RNG.random(N))))
    matrix = assemble(linear)
    full = matrix.toarray()
    found = full[:N, :N] - full[:N, N:] @ np.linalg.solve(full[N:, N:], full[N:, :N])
    np.testing.assert_allclose(found, wanted, atol=1e-5 * np.abs(wanted).max())
    assert name != "total" or (matrix.shape == (N + 1, N + 1) and matrix.nnz == 3 * N + 1)


@pytest.mark.parametrize("name", ["stencil", "scatter", "convolution"])
def test_no_id_passes_through_a_float(name):
    """An accelerator may round one."""

    def ids(x):
        linear = sparse_map(jax.linearize(OPERATORS[name], x)[1], x, 50)
        return linear.outputs, [terms[:2] for stage in linear.stages for terms in stage.terms]

    text = jax.jit(ids).lower(np.ones(N, "f")).as_text()
    assert "i32" in text and "f32" not in text
