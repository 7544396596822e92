"""The way into our compiled programs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsvi._core.jax_internals import (
    QUICK_COMPILE,
    WIDE_VECTORS,
    compiler_options,
    is_top_level,
    kept_out_of_cache_on_hosts,
)
from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.mappings import as_ours, make_room
from jaxsvi._tracing.precision import in_full_precision
from jaxsvi._tracing.sharding import (
    Axes,
    VariesMore,
    axes_of,
    checked_axes,
    made_plain,
    made_varying,
    with_automatic_axes,
)


def compiled(
    *static: str, light: Callable[..., bool] | None = None
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for a function that users' arrays reach. Pass the `static` arguments by name.

    `light` tells from the first argument whether the program has too little work to be optimised.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @in_full_precision
        @functools.wraps(function)
        def traced(*args: Any, **named: Any) -> Any:
            make_room()
            return function(*args, **named)

        @functools.cache
        def jitted(outermost: bool, quick: bool) -> Callable[..., Any]:
            wanted = QUICK_COMPILE if quick else WIDE_VECTORS
            options = compiler_options(wanted) if outermost else None  # only it may set any
            return as_ours(jax.jit(traced, static_argnames=static, compiler_options=options))

        @functools.wraps(function)
        def call(*args: Any, **named: Any) -> Any:
            args, axes = _plain_inputs(args)
            outermost = is_top_level()
            program = jitted(outermost, outermost and light is not None and light(args[0]))
            with kept_out_of_cache_on_hosts():
                results = with_automatic_axes(functools.partial(program, **named))(*args)
            return made_varying(results, axes)

        return call

    return decorate


def computed(function: Callable[..., PyTree], *args: PyTree, light: bool, **static: Any) -> PyTree:
    """`function(*args, **static)`, for code that runs in NumPy unless it is being traced.

    Outside every transformation the function is a program of its own, with results in NumPy.
    """
    if not is_top_level():
        return function(*args, **static)
    with jax.debug_nans(False), jax.debug_infs(False):  # the caller knows what they mean
        return on_host(_program(function, light, *static)(*args, **static))


def on_host(tree: PyTree) -> PyTree:
    """In NumPy's arrays and scalars. For many small arrays, `jax.device_get` is slow."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


@functools.cache
def _program(function: Callable[..., PyTree], light: bool, *static: str) -> Callable[..., PyTree]:
    return compiled(*static, light=lambda _: light)(function)


def _plain_inputs(tree: PyTree) -> tuple[PyTree, Axes]:
    """Inputs that no user can change, typed as not varying, and the axes that they vary along."""
    axes = Axes()
    if checked_axes():
        tree, axes = _not_varying(tree)
    # JAX reads a NumPy array after the call has returned, when the user may have written to it.
    return jax.tree.map(lambda v: v.copy() if isinstance(v, np.ndarray) else v, tree), axes


def _not_varying(tree: PyTree) -> tuple[PyTree, Axes]:
    parts, structure = jax.tree.flatten(tree, is_leaf=lambda part: isinstance(part, Closure))

    def plain(part: Any) -> Any:
        return part.for_axes(axes) if isinstance(part, Closure) else made_plain(part, axes)

    axes = axes_of(tree)
    while True:
        try:
            return jax.tree.unflatten(structure, [plain(part) for part in parts]), axes
        except VariesMore as found:
            axes |= found.axes
