"""The base of every record that passes through `jit`, `vmap` and `grad`."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeAlias, dataclass_transform

import jax
import numpy as np

from jaxsvi._core.jax_internals import Tracer

PyTree: TypeAlias = Any


def static(**options: Any) -> Any:
    """Declare a field that is part of the structure: hashable, and a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


def as_pytree(value: Any) -> Any:
    """Wrap a plain function so that it holds no leaf; return anything else as it is."""
    if callable(value) and jax.tree_util.all_leaves([value]):
        # JAX compares wrapped functions, and a dataclass would compare its arrays.
        by_value = dataclasses.is_dataclass(value) or type(value).__hash__ is None
        return jax.tree_util.Partial(value.__call__ if by_value else value)
    return value


def is_ours(code: Any) -> bool:
    """Whether a function or class is this package's, and so reads nothing but its arguments."""
    return getattr(code, "__module__", None) is not None and code.__module__.startswith("jaxsvi.")


def brief(value: Any) -> str:
    """A value in a few characters: small arrays whole, large ones by dtype and shape."""
    if isinstance(value, jax.tree_util.Partial):
        return getattr(value.func, "__name__", "<function>")
    if isinstance(value, Tracer) or (hasattr(value, "dtype") and np.size(value) > 6):
        return f"{value.dtype}{list(value.shape)}"
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return np.array2string(np.asarray(value), precision=6, separator=", ").replace("\n", "")
    return repr(value)


@dataclass_transform(eq_default=False, field_specifiers=(static, dataclasses.field))
class Struct:
    """A dataclass that is a pytree. Fields are children unless declared with `static`.

    Checks go in `__post_init__` or a hand-written `__init__`. JAX rebuilds a record without
    either, so they see only what a user passed, which may be traced.
    """

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        own_init = "__init__" in vars(cls)
        dataclasses.dataclass(cls, init=not own_init, eq=False, repr=False, kw_only=kw_only)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [f.name for f in fields if f.metadata.get("static")]
        moving = [f.name for f in fields if not f.metadata.get("static")]

        def flatten(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, n) for n in moving], tuple(getattr(self, n) for n in fixed)

        def flatten_with_keys(self: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            children, rest = flatten(self)
            return list(zip(map(jax.tree_util.GetAttrKey, moving), children, strict=True)), rest

        def unflatten(rest: Any, children: Any) -> Struct:
            self = object.__new__(cls)
            vars(self).update(zip(fixed + moving, (*rest, *children), strict=True))
            return self

        rebuild: Callable[[Any, Any], Any] = unflatten
        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, rebuild, flatten)

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, and no check run."""
        new = copy.copy(self)
        vars(new).update(changes)
        return new

    def __repr__(self) -> str:
        names = [f.name for f in dataclasses.fields(self)]  # type: ignore[arg-type]
        shown = [n for n in names if not n.startswith("_") and getattr(self, n) is not None]
        return (
            f"{type(self).__name__}({', '.join(f'{n}={brief(getattr(self, n))}' for n in shown)})"
        )


def leaf_names(tree: PyTree) -> list[str]:
    """The path to each leaf, such as "sample/size"."""
    paths = jax.tree.leaves_with_path(tree)
    return [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in paths]


def filled(like: PyTree, leaves: list) -> PyTree | None:
    """`like` with these leaves, or None unless they have the shapes and dtypes of its own."""
    own, structure = jax.tree.flatten(like)
    fit = [(v.shape, v.dtype) for v in own] == [(v.shape, v.dtype) for v in leaves]
    return jax.tree.unflatten(structure, leaves) if fit else None
