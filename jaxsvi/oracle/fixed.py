"""The operator as Newton-type steps see it: one fixed function of x."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsvi._core.counts import Count
from jaxsvi._linear.maps import Linear
from jaxsvi._numerics.autodiff import cast_like, choose
from jaxsvi.oracle.batch import Batch, batch_mean, mean_and_jacobian
from jaxsvi.oracle.optimality import optimality
from jaxsvi.oracle.staging import Staged


class Oracle(NamedTuple):
    """G(x): the mean of a problem's operator over one batch, plus a fixed vector."""

    problem: Staged
    batch: Batch | None = None
    shift: jax.Array | None = None

    def mean(self, x: jax.Array) -> jax.Array:
        return self._shifted(batch_mean(self.problem, self.batch, x, shared=True))

    def linearised(self, x: jax.Array) -> tuple[jax.Array, Linear]:
        """G(x) and its derivative. An infinite slope may count as none."""
        problem = self.problem
        if self.batch is None or all(problem.affine) or len(x) > problem.system.dense_up_to:
            return jax.linearize(self.mean, x)
        value, jacobian = mean_and_jacobian(problem, self.batch, x)
        return self._shifted(value), jnp.where(jnp.isfinite(jacobian), jacobian, 0).__matmul__

    def with_multipliers(self) -> "Oracle":
        """That of the problem on a box, whose last unknowns are the prices of the set's rows."""
        lifted = optimality(self.problem)
        shift = None if self.shift is None else lifted.extended(self.shift)
        return Oracle(lifted, self.batch, shift)

    def evaluations(self, calls: Any) -> Count:
        """Of the user's operator, in so many calls of `mean` or of its derivative."""
        rows = max(self.problem.scenarios, 1)
        if self.batch is None:
            return Count.of(rows).times(calls)
        return Count.of(self.batch.size).times(len(self.batch.seeds) * rows).times(calls)

    def _shifted(self, value: jax.Array) -> jax.Array:
        return value if self.shift is None else value + self.shift


def next_warm(old: Any, new: Any, projected: jax.Array) -> Any:
    """The warm start after a projection. One that failed must not spoil the next."""
    if old is None:
        return None
    return jax.lax.stop_gradient(choose(jnp.isfinite(projected).all(), cast_like(new, old), old))
