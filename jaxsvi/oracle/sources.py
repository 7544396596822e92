"""The independent parts of a problem's noise, checked and traced."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxsvi._core.checks import InputError, is_concrete
from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.equality import number_key
from jaxsvi.noise import Distribution
from jaxsvi.noise.base import as_draw

Source = Distribution | Closure
"""A closure maps a key to a draw."""

_Traced = TypeVar("_Traced")


def stage_source(source: Any, dtype: Any, generator: Any) -> tuple[Source, PyTree]:
    """A source, and the shapes of its draw. A function gets keys of this generator, if it can."""
    if isinstance(source, Distribution):
        source = source._staged(dtype)
        if isinstance(function := getattr(source, "function", None), Closure):
            require_repeatable(function, "a quantile function")
        shapes = _one_draw.eval_shape(source, dtype=dtype)
        return source, jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), shapes)

    def traced(generator: Any) -> Closure:
        as_key = functools.partial(jax.random.wrap_key_data, impl=generator)
        key = jax.eval_shape(as_key, jax.ShapeDtypeStruct((2,), jnp.uint32))
        return Closure.trace(Partial(functools.partial(as_draw, dtype), source), key)

    sampler = or_with_threefry(traced, generator)
    _require_keyed(sampler)
    return sampler, sampler.shapes


def or_with_threefry(trace: Callable[[Any], _Traced], generator: Any) -> _Traced:
    """`trace(generator)`, unless it meets `jax.random.poisson`, which takes threefry keys alone."""
    try:
        return trace(generator)
    except NotImplementedError:
        return trace("threefry2x32")


@functools.partial(jax.jit, static_argnames="dtype")  # so that its shapes are traced only once
def _one_draw(source: Distribution, dtype: Any) -> PyTree:
    words = jnp.zeros((*source._word_shape, 1), jnp.uint32)
    return jax.tree.map(lambda lanes: lanes[..., 0], source._draws(words, dtype))


def _require_keyed(sampler: Closure) -> None:
    """Raise unless the key decides the draw."""
    program = sampler.program
    if not program.depends_on(sampler.arguments).intersection(program.outputs):
        raise InputError(
            "a noise function ignores its key, so every draw would be the same: draw with "
            "jax.random from the key that it is given, or put draws made elsewhere, or a "
            "constant, in noise.Empirical"
        )
    require_repeatable(sampler, "a noise function")


def require_repeatable(function: Closure, name: str) -> None:
    """Raise if a second trace has other numbers. Tracing freezes all randomness but JAX's."""
    assert function.source is not None
    again = Closure.trace(function.source[0], *function.source[1])
    if any(map(_differ, function.numbers, again.numbers)):
        raise InputError(
            f"{name} gives other numbers for the same key or x, as NumPy's and SciPy's generators "
            "do, and that part would be drawn only once: state the noise by a distribution from "
            "jaxsvi.noise, or by a function that draws with jax.random from its key"
        )


def _differ(one: Any, other: Any) -> bool:
    if one is other or not is_concrete((one, other)):
        return False
    if isinstance(one, np.ndarray) and np.array_equal(one, other):  # quicker than their digests
        return False
    return number_key(one) != number_key(other)
