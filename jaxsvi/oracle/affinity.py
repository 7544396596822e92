"""Which parts of the noise an operator is affine in.

For those, the mean of f over a batch is f at their mean, so they leave the loop over draws.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxsvi._core.checks import InputError
from jaxsvi._tracing.dependence import is_affine
from jaxsvi._tracing.program import Op, Program, advance, is_float


def affine_sources(program: Program, variables: Sequence[Sequence[int]]) -> tuple[bool, ...]:
    """For each source of noise, given by its variables, whether it meets affine steps alone."""
    drawn = {v: {source} for source, group in enumerate(variables) for v in group}
    bent = {source for v, (source,) in drawn.items() if not is_float(program.avals[v])}

    def apply(op: Op, *operands: set[int]) -> list[set[int]]:
        sources = set().union(*operands)
        if sources and op.outputs and not is_affine(program, op, list(map(bool, operands))):
            bent.update(sources)
        return [sources] * len(op.outputs)

    advance(program.ops, {v: set() for v in (*program.literals, *program.inputs)} | drawn, apply)
    return tuple(source not in bent for source in range(len(variables)))


def check_affine(at: Callable[[jax.Array, list], jax.Array], x: jax.Array, draws: list) -> None:
    """Raise unless f at the mean of some draws is the mean of f over them, at and around x."""
    count = draws[0].shape[0]
    shifts = np.random.default_rng(0).uniform(0, 1, (2, x.size)).astype(x.dtype)
    for point in (x, x + shifts[0], x * shifts[1]):
        values = np.stack([at(point, [d[i] for d in draws]) for i in range(count)])
        middle = np.asarray(at(point, [d.mean(0) for d in draws]))
        slack = 1e-5 * values.std(0) + 64 * np.finfo(x.dtype).eps * np.abs(values).max()
        if (np.abs(values.mean(0) - middle) > slack).any():
            raise InputError(
                "affine_in_noise=True, but the operator at a mean of draws differs from its mean "
                "over those draws; remove the promise"
            )
