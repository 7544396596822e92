"""One step of several methods on one batch, with its draws made once for all of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsvi._core.jax_internals import trace_level
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.program import advance
from jaxsvi.methods.base import Info, Method, State, batch_of, take_step
from jaxsvi.methods.step import Step
from jaxsvi.oracle.layout import Layout
from jaxsvi.oracle.staging import Staged

_PASSES = 2  # calls of a step that are shared; no method here makes more outside a loop


def _paused(step: Callable[..., Any], layout: Layout) -> tuple[Closure, int]:
    """The step as a program whose first batch means are arguments, and the number it asks for.

    Its results begin with the points at which it wants them.
    """
    points: list[jax.Array] = []

    def with_answers(*answers: jax.Array) -> Any:
        outside_loops = trace_level()

        class Answered(Step):
            def _batch_mean(self, x: jax.Array) -> jax.Array:
                if trace_level() != outside_loops or len(points) == len(answers):
                    return super()._batch_mean(x)
                points.append(x)
                return answers[len(points) - 1]

        return points, step(Answered)

    answer = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    return Closure.capture(with_answers, *[answer] * _PASSES), len(points)


def step_together(
    staged: Staged, methods: list[Method], states: list[State], seed: jax.Array
) -> list[tuple[State, Info]]:
    """A step of each method. They must have the same batch schedule.

    Each runs until it needs a batch mean, one pass over the draws answers them all, and so on.
    """
    oracle = batch_of(methods[0], staged, states[0], seed)
    steps = [
        functools.partial(take_step, method, staged, state, seed, oracle)
        for method, state in zip(methods, states, strict=True)
    ]
    if len(methods) == 1 or all(staged.affine):
        return [step() for step in steps]
    closures, wanted = zip(*(_paused(step, oracle.problem.layout) for step in steps), strict=True)
    values = [closure.values([]) for closure in closures]
    left = [advance(c.program.ops, known) for c, known in zip(closures, values, strict=True)]
    for call in range(max(wanted)):
        asking = [m for m, count in enumerate(wanted) if call < count]
        points = jnp.stack([values[m][closures[m].program.outputs[call]] for m in asking])
        means = jax.vmap(oracle.mean)(points)
        for m, mean in zip(asking, means, strict=True):
            values[m][closures[m].arguments[call]] = mean
            left[m] = advance(left[m], values[m])
    return [
        closure.structure.unflatten([known[v] for v in closure.program.outputs])[1]
        for closure, known in zip(closures, values, strict=True)
    ]
