"""How a set's numbers meet a point: conversion, shape checks and ravelling."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxsvi._core.checks import InputError, is_concrete, require
from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.precision import in_full_precision


def as_array(name: str, value: Any) -> Any:
    """One array of floats. Python numbers stay in float64 until a point gives the dtype."""
    if hasattr(value, "toarray"):  # a SciPy sparse matrix
        value = value.toarray()
    try:
        if not isinstance(value, jax.Array):
            value = np.array(value) if is_concrete(value) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers with rows of one length") from error
    if jnp.issubdtype(value.dtype, jnp.floating):
        return value
    if value.dtype.kind not in "biu":
        raise InputError(f"{name} must hold real numbers, got {value.dtype} values")
    return value.astype(float)


def _is_list_of(kinds: Any, value: Any) -> bool:
    """Whether this is a list, nested or not, of scalars of these kinds."""
    return isinstance(value, list) and all(
        _is_list_of(kinds, item) or (isinstance(item, kinds) and np.ndim(item) == 0)
        for item in value
    )


def as_numbers(name: str, value: PyTree) -> PyTree:
    """A pytree of float arrays, in which a list of scalars counts as one array."""
    scalars = (int, float, np.generic, np.ndarray, jax.Array)
    return jax.tree.map(
        lambda leaf: as_array(name, leaf),
        value,
        is_leaf=lambda node: node is None or _is_list_of(scalars, node),
    )


def as_scalar(name: str, value: Any) -> Any:
    """One float."""
    value = as_array(name, value)
    if value.ndim:
        raise InputError(f"{name} must be one number, got shape {value.shape}")
    return value


def require_finite(name: str, value: PyTree) -> None:
    """Raise if a number that can be read is NaN or infinite."""
    for leaf in jax.tree.leaves(value):
        require(name, leaf, np.isfinite, "finite")


def as_point(x: PyTree) -> PyTree:
    """A pytree of JAX float arrays, in which a list of Python numbers counts as one array."""

    def convert(leaf: Any) -> jax.Array:
        leaf = jnp.asarray(as_array("the point", leaf))
        return jax.lax.convert_element_type(leaf, leaf.dtype)  # no weak types in a loop's carry

    return jax.tree.map(
        convert, x, is_leaf=lambda node: _is_list_of((int, float, np.generic), node) and bool(node)
    )


def shapes(x: PyTree) -> str:
    """The shapes of a pytree, for a message."""
    return str(jax.tree.map(np.shape, x))


def described(x: PyTree) -> PyTree:
    """A point's shapes and dtypes, without its numbers."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), x)


def size(x: PyTree) -> int:
    """How many numbers a point holds."""
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(x))


def match(name: str, value: PyTree, x: PyTree) -> list[Any]:
    """The part of `value` for each leaf of `x`, checked to broadcast to it. Does no array work."""

    def misfit() -> InputError:
        return InputError(f"{name} has shape {shapes(value)}, but the point has shape {shapes(x)}")

    def walk(part: PyTree, point: PyTree) -> list[Any]:
        leaves = jax.tree.leaves(point)
        if isinstance(part, tuple | list) and jax.tree_util.all_leaves([point]):
            part = as_array(name, part)
        if jax.tree_util.all_leaves([part]):
            if all(_broadcasts(np.shape(part), np.shape(leaf)) for leaf in leaves):
                return [part] * len(leaves)
            if not isinstance(point, list) or np.shape(part)[:1] != (len(point),):
                raise misfit()
            part = list(part)  # a list of scalars, meant leaf by leaf
        top: Any
        parts, top = jax.tree.flatten(part, is_leaf=lambda node: node is not part)
        try:
            points = top.flatten_up_to(point)
        except (TypeError, ValueError):
            raise misfit() from None
        return [leaf for pair in zip(parts, points, strict=True) for leaf in walk(*pair)]

    return walk(value, x)


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(a in (1, b) for a, b in pairs)


def spread(name: str, value: PyTree, x: PyTree) -> PyTree:
    """`value` with the structure, shapes and dtypes of `x`."""
    leaves, structure = jax.tree.flatten(x)
    pairs = zip(match(name, value, x), leaves, strict=True)
    parts = [jnp.broadcast_to(jnp.asarray(part, leaf.dtype), leaf.shape) for part, leaf in pairs]
    return jax.tree.unflatten(structure, parts)


def is_ravelled(value: PyTree, x: PyTree) -> bool:
    """Whether `value` is one vector with an entry for each number in `x`."""
    return getattr(value, "shape", None) == (size(x),)


def ravel(x: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """The point as one vector, and the way back."""
    with jax.numpy_dtype_promotion("standard"):  # leaves of several dtypes meet in the widest
        return ravel_pytree(as_point(x))


def ravel_like(name: str, value: PyTree, x: PyTree) -> jax.Array:
    """`value`, given like `x` or already ravelled, as a vector in the dtype of `x`."""
    x = as_point(x)
    if is_ravelled(value, x):
        return jnp.asarray(value, np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(x))))
    return ravel(spread(name, value, x))[0]


@in_full_precision
def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """A matrix product, for code that may run outside our compiled programs."""
    return jnp.matmul(a, b)


def epsilon(dtype: Any) -> float:
    """The spacing of this dtype's numbers at 1."""
    return float(jnp.finfo(dtype).eps)
