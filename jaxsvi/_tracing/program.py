"""A traced function as a flat list of operations, to be analysed or run a part at a time."""

import dataclasses
import functools
from collections.abc import Callable, Container, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxsvi._core.jax_internals import jaxprs_in_params
from jaxsvi._tracing.primitives import Kind, Rule, rule_of

Values = dict[int, Any]
"""The values known so far, by variable number."""


class Op(NamedTuple):
    """One primitive, with the numbers of the variables that it reads and writes."""

    primitive: Any
    params: dict[str, Any]
    run: Callable[..., list[Any]]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    has_effects: bool
    key: Hashable  # equal for operations that do the same with the same operands

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def rule(self) -> Rule:
        return rule_of(self)

    def __call__(self, *operands: Any) -> list[Any]:
        return self.run(*operands)


@dataclasses.dataclass(eq=False, repr=False)
class Program:
    """Operations on numbered variables. Two programs are equal if they do the same arithmetic.

    Attributes:
        avals: Each variable's shape and dtype.
        inputs: The variables of the function's own numbers, and then those of its arguments.
        literals: The constants that are part of the arithmetic.
        key: All that decides what the program computes.
    """

    avals: list[Any]
    inputs: list[int]
    outputs: list[int]
    literals: Values
    ops: list[Op]
    key: Hashable

    def __call__(self, *inputs: Any) -> list[Any]:
        values = self.literals | dict(zip(self.inputs, inputs, strict=True))
        advance(self.ops, values)
        return [values[v] for v in self.outputs]

    def depends_on(self, variables: Iterable[int]) -> set[int]:
        """These variables, and all that are computed from them."""
        reached = set(variables)
        for op in self.ops:
            if reached.intersection(op.inputs):
                reached.update(op.outputs)
        return reached

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.key == other.key)


def advance(
    ops: Iterable[Op], values: Values, apply: Callable[..., list[Any]] = Op.__call__
) -> list[Op]:
    """Run each operation whose inputs are known, adding to `values`. Returns those left.

    This is the one interpreter of programs. With another `apply(op, *operands)` it carries errors,
    draws, ramps or mere labels in place of numbers.
    """
    left = []
    for op in ops:
        if all(i in values for i in op.inputs):
            results = apply(op, *(values[i] for i in op.inputs))
            values.update(zip(op.outputs, results, strict=True))
        else:
            left.append(op)
    return left


def runnable(ops: Iterable[Op], known: Iterable[int]) -> list[Op]:
    """The operations that `advance` would run, if these variables were known."""
    found: list[Op] = []

    def note(op: Op, *_: None) -> list[None]:
        found.append(op)
        return [None] * len(op.outputs)

    advance(ops, dict.fromkeys(known), note)
    return found


def needed(ops: list[Op], wanted: Iterable[int]) -> tuple[list[Op], set[int]]:
    """The operations and variables that these variables need, and any that have effects."""
    variables, kept = set(wanted), []
    for op in reversed(ops):
        if op.has_effects or variables.intersection(op.outputs):
            variables.update(op.inputs)
            kept.append(op)
    return kept[::-1], variables


def _inside(op: Any) -> Iterator[Any]:
    """The operations directly inside an `Op`, or inside an equation of a jaxpr."""
    for program in op.params.get("programs", ()):
        yield from program.ops
    for jaxpr in jaxprs_in_params(op.params):
        yield from jaxpr.eqns


def walk(ops: Iterable[Any]) -> Iterator[Any]:
    """These operations and all that are inside them, at any depth."""
    for op in ops:
        yield op
        yield from walk(_inside(op))


def has_jvp(ops: Iterable[Any]) -> bool:
    """Whether forward-mode autodiff can pass through these operations."""
    return all(
        (rule := rule_of(op)).forward_mode and (Kind.DECLARED in rule.kinds or has_jvp(_inside(op)))
        for op in ops
    )


def uses(ops: Iterable[Any], primitives: Container[str]) -> bool:
    """Whether one of these primitives occurs, at any depth."""
    return any(op.primitive.name in primitives for op in walk(ops))


def is_float(aval: Any) -> bool:
    """Whether a variable holds real floating-point numbers."""
    return jnp.issubdtype(aval.dtype, jnp.floating)


def is_inexact(aval: Any) -> bool:
    """Whether it holds real or complex ones."""
    return jnp.issubdtype(aval.dtype, jnp.inexact)
