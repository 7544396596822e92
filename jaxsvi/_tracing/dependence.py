"""How a program's variables depend on some that move: x, a draw or a parameter.

The program is run on labels in place of numbers. Each operation passes on the labels of its
operands, and adds those that the table of primitives gives it.
"""

import enum
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxsvi._core.jax_internals import function_name, jaxprs_in_params
from jaxsvi._tracing.primitives import EXTREMUM, LOOP, PAIR_EXTREMUM, Kind, Reach
from jaxsvi._tracing.program import Op, Program, advance, is_float, is_inexact, walk
from jaxsvi._tracing.reading import is_whole, read_once

SOLUTION = "as_solution"
"""The function that ends a `solve`, and gives its result a derivative."""

_FULL_PRECISION = 32  # bits; rounding to fewer is a staircase, and its steps bias a mean


class Label(enum.Flag):
    """What lies on some path from the variables that move."""

    NONE = 0
    MOVES = enum.auto()
    DRAWN = enum.auto()  # it depends on a draw, whether or not it moves
    CURVED = enum.auto()  # it is not affine
    KINKED = enum.auto()
    JUMPS = enum.auto()
    JUMPS_WITH_DRAWS = enum.auto()  # at a place that differs from draw to draw
    PARTIAL = enum.auto()  # it may be undefined where its slope is finite
    STOPPED = enum.auto()  # by a `stop_gradient`
    HIDDEN = enum.auto()  # autodiff may miss a part of its slope, though no ramp can show where
    ITERATE = enum.auto()  # it is made of a solver's steps, and is not yet its solution


_KINKED = Label.CURVED | Label.KINKED
_OF_KIND = {
    Kind.SMOOTH: Label.CURVED,
    Kind.KINKED: _KINKED,
    Kind.DECLARED: _KINKED,
    Kind.TIED: _KINKED,
    Kind.JUMPING: _KINKED | Label.JUMPS,
    Kind.STOPPED: Label.CURVED | Label.STOPPED,
    Kind.UNKNOWN: _KINKED | Label.HIDDEN,
}


class Paths(NamedTuple):
    """What `follow` finds."""

    labels: dict[int, Label]  # by variable
    results: Label  # of all the program's outputs together
    steps: list[Op]  # the operations at which a jump begins that may show in those

    def is_random(self, op: Op) -> bool:
        """Whether a draw reaches an operation."""
        return any(Label.DRAWN in self.labels[v] for v in op.inputs)


def follow(program: Program, moving: Iterable[int], drawn: Iterable[int] = ()) -> Paths:
    """Label every variable. `drawn` are those that hold a draw."""
    labels = dict.fromkeys([*program.literals, *program.inputs], Label.NONE)
    labels |= dict.fromkeys(drawn, Label.DRAWN)
    labels |= {v: labels[v] | Label.MOVES for v in moving}
    steps = []

    def apply(op: Op, *operands: Label) -> list[Label]:
        added = _added(program, op, operands) if Label.MOVES in _union(operands) else Label.NONE
        if is_solution(op):  # however the steps branched, their result follows the problem alone
            operands = tuple(label for label in operands if Label.ITERATE not in label)
        if Label.JUMPS in added:
            steps.append(op)
            added |= Label.JUMPS_WITH_DRAWS if Label.DRAWN in _union(operands) else Label.NONE
        return [_union(operands) | added] * len(op.outputs)

    advance(program.ops, labels, apply)
    shown = exposed(program) if steps else set()
    steps = [op for op in steps if shown.intersection(op.outputs)]
    return Paths(labels, _union(labels[v] for v in program.outputs), steps)


def _union(labels: Iterable[Label]) -> Label:
    return functools.reduce(operator.or_, labels, Label.NONE)


def _added(program: Program, op: Op, operands: Sequence[Label]) -> Label:
    """The labels that an operation adds, when some of its operands move."""
    if is_whole(op):
        return _KINKED | Label.JUMPS | Label.ITERATE
    if is_solution(op):  # it can jump, as a linear program's does, and a mean of jumps has a slope
        hidden = Label.HIDDEN if Label.DRAWN in _union(operands) else Label.NONE
        return _KINKED | hidden
    moves = [Label.MOVES in label for label in operands]
    added = Label.NONE if is_affine(program, op, moves) else Label.CURVED
    added |= Label.PARTIAL if op.rule.partial else Label.NONE
    floats = (i for i, v in enumerate(op.inputs) if moves[i] and is_inexact(program.avals[v]))
    kinds = {op.rule.kind(i) for i in floats}
    if Kind.PROGRAM in kinds:
        return added | _of_bodies(op, Label.DRAWN in _union(operands))
    if Kind.TIED in kinds:  # two floats are equal at a point, unless one is the larger of both
        jumps = any(extremum_behind(program, v) for v in op.inputs)
    else:  # a float can reach an integer or a truth value only by jumps
        chooses = not all(is_inexact(program.avals[v]) for v in op.outputs)
        jumps = chooses and bool(kinds - {Kind.SMOOTH, Kind.DECLARED})
    if jumps:
        return added | _OF_KIND[Kind.JUMPING]
    return added | _union(_OF_KIND.get(kind, Label.NONE) for kind in kinds)


def _of_bodies(op: Op, drawn: bool) -> Label:
    """Those of the programs inside a loop, a branch or a call, if all their inputs move."""
    raw = (read_once(jaxpr)[0] for jaxpr in jaxprs_in_params(op.params))
    bodies = op.params.get("programs") or list(raw)
    inside = [follow(body, body.inputs, body.inputs if drawn else ()).results for body in bodies]
    if op.rule is not LOOP or Label.JUMPS not in _union(inside):
        return _union(inside)
    # A loop that compares can add many small jumps up to a slope, as a count or a bisection does.
    # Its test mostly ends an iteration at its limit, and then its value does not jump.
    is_test = [op.name == "while" and _is_test(body) for body in bodies]
    return Label.HIDDEN | _union(v for v, test in zip(inside, is_test, strict=True) if not test)


def _is_test(body: Program) -> bool:
    return [body.avals[v].dtype for v in body.outputs] == [jnp.bool_]


def is_affine(program: Program, op: Op, moving: Sequence[bool]) -> bool:
    """Whether an operation is affine in all its `moving` operands together."""
    places = [i for i, moves in enumerate(moving) if moves]
    results = [program.avals[v] for v in op.outputs]
    if not all(map(is_float, (*(program.avals[op.inputs[i]] for i in places), *results))):
        return False
    if any(jnp.finfo(aval.dtype).bits < _FULL_PRECISION for aval in results):
        return False
    return op.rule.is_linear or [op.rule.kind(i) for i in places] == [Kind.FACTOR]


def is_solution(op: Any) -> bool:
    return op.primitive.name == "custom_jvp_call" and function_name(op.params) == SOLUTION


def has_solves(program: Program) -> bool:
    """Whether a `solve` is among the operations, or in a loop or a branch among them."""
    return any(map(is_solution, walk(program.ops)))


def hides_kinks(gradient: Program, point: list[int]) -> bool:
    """Whether a gradient jumps at no comparison: by an index, an inner `solve`, or a norm at 0."""
    paths, shown = follow(gradient, point), exposed(gradient)
    makers = {v: op for op in gradient.ops for v in op.outputs}

    def is_index(v: int) -> bool:
        return v in shown and jnp.issubdtype(gradient.avals[v].dtype, jnp.integer)

    def is_norm(op: Op) -> bool:
        inner = makers.get(op.inputs[0]) if op.name == "sqrt" else None
        is_sum = inner is not None and inner.rule.reach in (Reach.SUM, Reach.PRODUCT)
        return is_sum and Label.MOVES in paths.labels[op.inputs[0]]

    by_index = any(is_whole(op) or any(map(is_index, op.outputs)) for op in paths.steps)
    return by_index or any(map(is_norm, gradient.ops))


def exposed(program: Program) -> set[int]:
    """The variables that reach the program's value other than through a `solve`."""
    shown = set(program.outputs)
    for op in reversed(program.ops):
        if shown.intersection(op.outputs) and not is_solution(op):
            shown.update(op.inputs)
    return shown


def extremum_behind(program: Program, variable: int) -> Op | None:
    """The `max` or `min` whose result this variable is, perhaps in another shape."""
    for op in reversed(program.ops):
        if variable in op.outputs:
            if op.rule in (EXTREMUM, PAIR_EXTREMUM):
                return op
            if not op.rule.is_linear or len(op.inputs) != 1:
                return None
            (variable,) = op.inputs
    return None
