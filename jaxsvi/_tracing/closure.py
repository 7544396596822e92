"""Users' functions as pytrees whose leaves are every number that they use.

That lets derivatives reach closed-over values, and lets a new function of new numbers reuse the
compiled solver.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxsvi._core.jax_internals import retype, varying_axes
from jaxsvi._core.struct import PyTree, Struct, static
from jaxsvi._tracing.precision import users_precision
from jaxsvi._tracing.program import Program, Values, advance
from jaxsvi._tracing.reading import read, read_once
from jaxsvi._tracing.sharding import Axes, checked_axes, made_plain, made_varying

_ARRAYS = (jax.Array, np.ndarray, np.generic)


class Closure(Struct):
    """A function traced for arguments of fixed shapes. Call it like the original."""

    numbers: list[Any]
    program: Program = static()
    structure: Any = static()

    # No field, so that `jit` neither compares it nor keeps the user's data alive.
    source = None  # type: tuple[Callable[..., PyTree], PyTree] | None

    @classmethod
    def capture(cls, function: Callable[..., PyTree], *args: PyTree) -> Self:
        """Trace code of our own, inside a compiled call. `args` are examples, or their shapes."""
        return cls._of(read_once, function, args)

    @classmethod
    def compared(cls, function: Callable[..., PyTree], *args: PyTree) -> Self:
        """The same, but with a key for each operation, which is equal for those that are alike."""
        return cls._of(read, function, args)

    @classmethod
    def trace(cls, function: Callable[..., PyTree], *args: PyTree) -> Self:
        """Trace a user's function or callable pytree as it is now, for arguments like these."""
        shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), args)
        closure = cls._afresh(function, shapes, checked_axes())
        closure.source = function, shapes
        return closure

    def for_axes(self, axes: Axes) -> Self:
        """The function between plain arrays that in truth vary along these axes of a `shard_map`.

        The axes are known only once all of a problem's functions have shown what they close over.
        """
        if self.source is None or not checked_axes():  # the former has been through here before
            return self
        function, shapes = self.source
        return self._afresh(function, shapes, axes)._with_plain_numbers(read, shapes)

    def with_constants_done(self, *args: PyTree) -> Self:
        """The same function of arguments like these, with all that is free of them run now."""
        return self._with_plain_numbers(read_once, args)

    def _with_plain_numbers(self, reader: Callable[..., Any], args: tuple) -> Self:
        """The same function, of numbers that are typed as not varying.

        All that is free of the arguments runs here and now. A shared number's gradient sums over
        the devices, and inside a loop one device would wait for another that has left it.
        """
        known = self.values([])
        left = advance(self.program.ops, known)
        types = {v: varying_axes(value) for v, value in known.items()}
        known = {v: retype(value, Axes()) for v, value in known.items()}

        def rest(*args: PyTree) -> PyTree:
            values = {v: retype(value, types[v]) for v, value in known.items()}
            values |= zip(self.arguments, jax.tree.leaves(args), strict=True)
            advance(left, values)
            return self.structure.unflatten([values[v] for v in self.program.outputs])

        return self._of(reader, rest, args)

    @classmethod
    def _afresh(cls, function: Any, shapes: tuple, axes: Axes) -> Self:
        structure: Any
        leaves, structure = jax.tree.flatten(function)

        def with_leaves(traced: tuple[type, ...]) -> Any:
            places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, traced)]

            def call(numbers: list[Any], *args: PyTree) -> PyTree:
                given = dict(zip(places, numbers, strict=True))
                rebuilt = structure.unflatten(given.get(p, leaf) for p, leaf in enumerate(leaves))
                return made_plain(rebuilt(*made_varying(args, axes)), axes)

            numbers = [leaves[place] for place in places]
            closure = cls._of(read, call, (numbers, *shapes))
            return closure._replace(numbers=closure.numbers + numbers)

        try:
            return with_leaves((*_ARRAYS, int, float))
        except TypeError:  # an Equinox module branches on its Python numbers, leaves though they be
            if not any(isinstance(leaf, int | float) for leaf in leaves):
                raise
        return with_leaves(_ARRAYS)

    @classmethod
    def _of(cls, reader: Callable[..., Any], function: Callable[..., PyTree], args: tuple) -> Self:
        # The fresh lambda keeps JAX's own cache from answering with an earlier trace.
        with users_precision():
            jaxpr, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        program, numbers = reader(jaxpr)
        return cls(numbers, program, jax.tree.structure(shapes))

    @property
    def arguments(self) -> list[int]:
        """The program's variables that hold the leaves of the arguments."""
        return self.program.inputs[len(self.numbers) :]

    @property
    def shapes(self) -> PyTree:
        """The result's shapes and dtypes."""
        avals = [self.program.avals[i] for i in self.program.outputs]
        return self.structure.unflatten([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals])

    def values(self, leaves: list[Any]) -> Values:
        """What the program knows from these leading leaves of its arguments. None is unknown."""
        given = zip(self.program.inputs, [*self.numbers, *leaves], strict=False)
        return self.program.literals | {i: value for i, value in given if value is not None}

    def __call__(self, *args: PyTree) -> PyTree:
        return self.structure.unflatten(self.program(*self.numbers, *jax.tree.leaves(args)))


def plain_map(linear: Callable[[Any], Any], like: jax.Array) -> Callable[[Any], Any]:
    """A linearised function that is fit for `lax.custom_linear_solve` inside a `shard_map`.

    That makes its result vary if anything does that the map closes over.
    """
    if not checked_axes():
        return linear
    plain = Closure.capture(linear, like).with_constants_done(like)
    return jax.checkpoint(lambda v: plain(v))  # or a transpose would give the numbers types again
