import gc
import sys

import jax
import numpy as np
import pytest

from jaxsvi import Problem, methods, solve
from jaxsvi._tracing import mappings

NEWTON = methods.Newton()  # a smaller program than the default's under `jit`


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's mappings")
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_old_programs_make_room_for_new_ones(monkeypatch, wrap):
    cube_root = wrap(lambda c: solve(Problem(lambda x: x**3 - c), c, method=NEWTON).x)

    def share_after(*sizes):
        for size in sizes:
            assert np.allclose(cube_root(np.full(size, 8.0, np.float32)), 2)
        return mappings.share_in_use()

    jax.clear_caches()  # or the other case's programs would serve
    gc.collect()
    with_one, with_four = share_after(2), share_after(3, 4, 5)
    one_program = (with_four - with_one) / 3
    assert one_program > 0
    monkeypatch.setattr(mappings, "_FULL", 0.0)
    assert share_after(6) < with_four - one_program
