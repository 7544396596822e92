"""What the links before the adapter in an `optax.chain` do to a gradient.

They see one gradient in each update, and the user's gradient function knows nothing of them. The
two are compared at the parameters. Freezing and weight decay can then be done again for the other
gradients of a step. Anything else cannot, so those gradients must take turns through the chain.
So must one that is far larger than any before it, since clipping may have had no cause to show.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsvi._numerics.autodiff import divide, norm
from jaxsvi.oracle.layout import Layout

_NOTICEABLE = 1e-3  # of the largest gradient so far: a change that rounding does not explain
_ROUNDINGS = 32  # of that gradient, within which the last rates of decay must foretell the change
_SURPRISE = 2  # times the largest gradient so far. A stable step does not double the gradient
_UNFELT = 4  # roundings of the parameters: a change that moves them by less in a step is none


class Links(NamedTuple):
    """Their effect on one gradient."""

    frozen: jax.Array  # by entry
    added: jax.Array  # to the other entries
    alter: jax.Array  # whether that is noticeable
    may_decay: jax.Array  # whether it is a multiple of each leaf, as anything is of one number
    decay: jax.Array  # whether they are the same multiples as in the last update, too

    def applied_to(self, gradient: jax.Array) -> jax.Array:
        """Another gradient, changed in the same way."""
        return jnp.where(self.frozen, 0, gradient + self.added)


class Chain(NamedTuple):
    """What the adapter keeps from one update to the next."""

    largest: jax.Array  # norm of a gradient
    rates: jax.Array  # of decay, by leaf
    resting_at: jax.Array  # where an entry was when its gradient became 0; NaN if it is not 0
    must_see_all: jax.Array  # whether the links are known to need every gradient
    takes_turns: jax.Array  # whether an update answers just one of the calls of a step
    turn: jax.Array  # the call that is next
    answers: jax.Array  # to every call but the last

    @classmethod
    def first(cls, layout: Layout, answers_kept: int, in_turns: bool) -> Self:
        rates = jnp.zeros(len(layout.shapes), layout.dtype)
        answers = jnp.zeros((answers_kept, layout.size), layout.dtype)
        nowhere = jnp.full(layout.size, jnp.nan, layout.dtype)
        flag = jnp.asarray(in_turns)
        return cls(rates[0], rates, nowhere, flag, flag, jnp.int32(0), answers)

    def compared(
        self, layout: Layout, given: Any, raw: Any, x: jax.Array, eps: float, step_size: Any
    ) -> tuple["Chain", Links, jax.Array]:
        """After the links have made `given` of the gradient `raw` at x; and where x should be.

        While an entry's own gradient is 0, nothing shows that it is frozen, and the step's other
        gradients may move it. It goes back as soon as that shows.
        """
        frozen, rests = (given == 0) & (raw != 0), (given == 0) & (raw == 0)
        added, decaying = jnp.where(frozen, 0, given - raw), jnp.where(frozen, 0, x)
        by_leaf = (jax.tree.leaves(layout.unravel(v)) for v in (added, decaying))
        pairs = list(zip(*by_leaf, strict=True))
        rates = jnp.stack([divide(jnp.vdot(a, v), jnp.vdot(v, v), 0) for a, v in pairs]).clip(0)

        def left_by(rates: jax.Array) -> jax.Array:
            return norm(layout.ravel([a - r * v for (a, v), r in zip(pairs, rates, strict=True)]))

        largest = jnp.fmax(self.largest, jnp.fmin(norm(given), norm(raw)))
        noticeable = max(_NOTICEABLE, 4 * eps) * largest
        # From a start at the solution every gradient is rounding, and no two of them agree.
        is_felt = step_size * abs(added).max() > _UNFELT * jnp.finfo(x.dtype).eps * abs(x).max()
        alter, may_decay = (
            is_felt & (norm(added) > noticeable),
            ~is_felt | (left_by(rates) <= noticeable),
        )
        is_foretold = self.rates.any() & (left_by(self.rates) <= _ROUNDINGS * eps * largest)
        links = Links(frozen, added, alter, may_decay, may_decay & is_foretold)
        origin = jnp.where(jnp.isnan(self.resting_at), x, self.resting_at)
        kept = dict(largest=largest, rates=rates, resting_at=jnp.where(rests, origin, jnp.nan))
        return self._replace(**kept), links, jnp.where(frozen, origin, x)

    def answered(self, links: Links, given: jax.Array, begins_here: bool) -> "Chain":
        """With this gradient, unless it is not at a point that the step asks about."""
        return self._replace(
            must_see_all=(must_see_all := (self.must_see_all | links.alter) & ~links.decay),
            takes_turns=self.takes_turns | must_see_all,
            turn=self.turn + (self.takes_turns | begins_here).astype(jnp.int32),
            answers=self.answers.at[self.turn].set(given, mode="drop"),
        )

    def having_met(self, gradients: list[jax.Array], given: jax.Array) -> "Chain":
        """After the step has had these from the user's function, which no link has seen."""
        is_new = (
            norm(jnp.stack(gradients)) > _SURPRISE * jnp.fmax(self.largest, norm(given))
        ).any()
        return self._replace(takes_turns=self.takes_turns | is_new)

    @property
    def waits(self) -> jax.Array:
        """Whether the step lacks a gradient."""
        return self.takes_turns & (self.turn <= len(self.answers))

    def for_next_update(self) -> "Chain":
        turn = jnp.where(self.waits, self.turn, 0)
        return self._replace(takes_turns=self.waits | self.must_see_all, turn=turn)
