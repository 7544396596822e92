import gc
import sys

import jax
import numpy as np
import pytest

from jaxsvi import Problem, methods, solve
from jaxsvi._tracing import mappings

NEWTON = methods.Newton()  # a smaller program than the default's under `jit`


@pytest.mark.usefixtures("cpu")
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
    full, true_share = [1.0] * (2 if wrap is jax.jit else 1), mappings.share_in_use
    monkeypatch.setattr(mappings, "share_in_use", lambda: full.pop() if full else true_share())
    assert share_after(6) < with_four - one_program


def test_the_callers_programs_stay_if_ours_free_enough(monkeypatch, compilations):
    doubled, x = jax.jit(lambda x: 2 * x), np.ones(7, np.float32)
    doubled(x)
    shares = iter([0.9, 0.1])
    monkeypatch.setattr(mappings, "share_in_use", lambda: next(shares))
    mappings.make_room()
    compilations.clear()
    assert np.all(np.asarray(doubled(x)) == 2) and not compilations
