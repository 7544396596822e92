"""What a method may do within one step, and the account of what that cost."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsvi._core.counts import Count
from jaxsvi._core.struct import PyTree
from jaxsvi._numerics.autodiff import bounded_while
from jaxsvi.oracle.batch import batch_mean, draw_batch
from jaxsvi.oracle.fixed import Oracle, next_warm
from jaxsvi.oracle.staging import Staged
from jaxsvi.oracle.words import as_key, derive
from jaxsvi.schedules import whole

Mean = Callable[[jax.Array], jax.Array]


class Spent(NamedTuple):
    """What some work has cost, and whether every value that it met was finite."""

    samples: Count
    evaluations: Count
    calls: Any
    finite: Any

    @classmethod
    def of(cls, oracle: Oracle, calls: Any, finite: Any, samples: Any = 0) -> Self:
        return cls(Count.of(samples), oracle.evaluations(calls), calls, finite)

    def plus(self, more: "Spent") -> "Spent":
        counts = self.samples + more.samples, self.evaluations + more.evaluations
        return Spent(*counts, self.calls + more.calls, self.finite & more.finite)


class Step:
    """A method's view of the problem during step k. Points are flat vectors.

    It counts what it is asked to do, so use its `repeat` and `when` rather than `lax.while_loop`
    and `lax.cond` around anything that calls it.

    Attributes:
        k: The step's number, from 0.
        seed: Two words that name this step's draws. Keep them to `draw` the batch again later.
        size: N_k, from the method's `batch`.
    """

    def __init__(self, oracle: Oracle, k: Any, seed: Any, size: Any, warm: Any) -> None:
        self.k, self.seed, self.size = k, seed, size
        self._oracle, self._warm, self._has_drawn = oracle, warm, False
        none = Count(jnp.int32(0), jnp.int32(0))
        self._spent = Spent(none, none, jnp.int32(0), jnp.asarray(True))

    @property
    def noisy(self) -> bool:
        """Whether the problem has noise. If not, every mean is F itself."""
        return self._oracle.problem.noisy

    @property
    def key(self) -> jax.Array:
        """A `jax.random` key for the method's own coin flips, independent of the draws."""
        return as_key(derive(self.seed, 0xFFFFFFFF))

    @property
    def accuracy(self) -> float:
        """The error of a projection Π(v), relative to ‖v‖ + ‖Π(v)‖."""
        return self._oracle.problem.accuracy

    def mean(self, x: jax.Array) -> jax.Array:
        """G(x): the operator's mean over this step's batch, which every call shares."""
        self._has_drawn = self.noisy
        return self._counted(self._oracle, self._batch_mean(x))

    def draw(self, number: int, *, size: Any = None, seed: Any = None, new: Any = True) -> Mean:
        """The mean over another batch, as a function of x.

        Args:
            number: Batches with different numbers are independent. Number 0 is `mean`'s.
            size: Its size; N_k by default.
            seed: The `seed` of an earlier step, to have that step's batch again.
            new: Whether its draws count as distinct ones. It may be traced.
        """
        seed, size = self.seed if seed is None else seed, self.size if size is None else size
        seed = derive(seed, 0xFFFFFFFF - number) if number else seed
        oracle = on_batch(self._oracle.problem, seed, whole(size))
        if oracle.batch is not None:
            self._charge(Spent.of(oracle, 0, True, jnp.where(new, oracle.batch.size, 0)))
        return lambda x: self._counted(oracle, batch_mean(oracle.problem, oracle.batch, x))

    def project(self, v: jax.Array) -> jax.Array:
        """Π(v), the nearest feasible point."""
        y, warm = self._oracle.problem.project(v, self._warm)
        self._warm = next_warm(self._warm, warm, y)
        return y

    def repeat(
        self, more: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any, limit: int = 40
    ) -> PyTree:
        """`carry = body(carry)` while `more(carry)`, at most `limit` times. Differentiable."""

        def counted(all_carried: tuple) -> tuple:
            self._spent, self._warm, carry = all_carried
            carry = body(carry)
            return self._spent, self._warm, carry

        self._spent, self._warm, carry = bounded_while(
            lambda carried: more(carried[-1]), counted, (self._spent, self._warm, carry), limit
        )
        return carry

    def when(self, condition: Any, then: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
        """`then()` if the condition holds, at no cost if it does not, even under `vmap`."""
        pending = jnp.asarray(condition), otherwise
        return self.repeat(lambda c: c[0], lambda _: (False, then()), pending, 1)[1]

    # A method that needs Jacobians works on the problem itself, and says what that cost.

    @property
    def _problem(self) -> Staged:
        return self._oracle.problem

    def _charge(self, spent: Spent) -> None:
        self._spent = self._spent.plus(spent)

    def _batch_mean(self, x: jax.Array) -> jax.Array:
        return batch_mean(self._oracle.problem, self._oracle.batch, x)

    def _counted(self, oracle: Oracle, value: jax.Array) -> jax.Array:
        self._charge(Spent.of(oracle, 1, jnp.isfinite(value).all()))
        return value


def on_batch(problem: Staged, seed: Any, size: Any) -> Oracle:
    """The operator's mean over one batch, or the operator itself if there is no noise."""
    return Oracle(problem, draw_batch(problem, seed, size) if problem.noisy else None)


def account(step: Step) -> tuple[Spent, Any]:
    """What a finished step has spent, and the projection's warm start after it."""
    own = Count.of(step.size if step._has_drawn else 0)
    return step._spent._replace(samples=step._spent.samples + own), step._warm
