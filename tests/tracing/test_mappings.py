import sys

import jax
import jax.numpy as jnp
import pytest

from jaxsvi import Problem, methods, solve
from jaxsvi._tracing import mappings

NEWTON = methods.Newton()  # a smaller program than the default's under `jit`


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's mappings")
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_old_programs_make_room_for_new_ones(monkeypatch, wrap):
    monkeypatch.setattr(mappings, "_FULL", 0.0)
    cube_root, shares = wrap(lambda c: solve(Problem(lambda x: x**3 - c), c, method=NEWTON).x), []
    for size in (1, 2, 3):
        before = mappings.share_in_use()
        assert jnp.allclose(cube_root(jnp.full(size, 8.0)), 2)
        shares.append(mappings.share_in_use() - before)
    jax.clear_caches()
    one_program = before + shares[-1] - mappings.share_in_use()
    assert shares[-1] < one_program / 2
