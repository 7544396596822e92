"""Whether the arithmetic of a program shows its value to be smooth and convex.

These are a few of the rules of disciplined convex programming. A "no" means only "not shown".
"""

import enum
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsvi._core.checks import is_concrete
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.dependence import is_affine
from jaxsvi._tracing.primitives import CONTRACTION, MULTIPLICATION, Bend
from jaxsvi._tracing.program import Op, Program, advance


class _Shape(enum.Flag):
    UNKNOWN = 0
    CONVEX = enum.auto()
    CONCAVE = enum.auto()
    AFFINE = CONVEX | CONCAVE


_NEGATED = {_Shape.CONVEX: _Shape.CONCAVE, _Shape.CONCAVE: _Shape.CONVEX}
_RISING = {Bend.RISING_CONVEX: _Shape.CONVEX, Bend.RISING_CONCAVE: _Shape.CONCAVE}


def is_smooth_and_convex(function: Closure, moving: Iterable[int]) -> bool:
    """In these variables. The signs of the function's numbers count, unless they are traced."""
    program, numbers = function.program, function.values([])
    makers = {v: op for op in program.ops for v in op.outputs}

    def sign(v: int) -> int:
        """1 or −1 if no entry of a constant has the other sign; otherwise 0."""
        if (op := makers.get(v)) is not None:
            return sign(op.inputs[0]) if op.rule.exact and _only_moves(op) else 0
        if v not in numbers or not is_concrete(numbers[v]):
            return 0
        value = np.asarray(numbers[v])
        return 1 if (value >= 0).all() else -1 if (value <= 0).all() else 0

    def shape_of(op: Op, shapes: list[Any]) -> _Shape:
        moves = [shape is not None for shape in shapes]
        if is_affine(program, op, moves):
            if op.rule.is_linear or len(shapes) == 1:
                return _common(_times(s, w) for s, w in zip(shapes, _weights(op), strict=True))
            shape = shapes[moves.index(True)]
            return shape if shape is _Shape.AFFINE else _times(shape, sign(op.inputs[moves[0]]))
        bend, inner = _bend(program, op), _common(shapes)
        if bend in _RISING:
            return inner & _RISING[bend]
        return _Shape.CONVEX if bend is Bend.CONVEX and inner is _Shape.AFFINE else _Shape.UNKNOWN

    def apply(op: Op, *shapes: Any) -> list[Any]:
        """A constant's shape is None."""
        is_constant = all(shape is None for shape in shapes)
        return [None if is_constant else shape_of(op, list(shapes))] * len(op.outputs)

    shapes = dict.fromkeys([*program.literals, *program.inputs]) | dict.fromkeys(
        moving, _Shape.AFFINE
    )
    advance(program.ops, shapes, apply)
    return _Shape.CONVEX in _common(shapes[v] for v in program.outputs)


def _only_moves(op: Op) -> bool:
    return op.rule.is_linear and len(op.inputs) == 1 and not op.rule.negates


def _weights(op: Op) -> list[int]:
    """The sign with which a linear operation takes each operand."""
    return [1] * (len(op.inputs) - 1) + [-1 if op.rule.negates else 1]


def _times(shape: Any, sign: int) -> Any:
    return shape if sign > 0 else _NEGATED.get(shape, shape) if sign else _Shape.UNKNOWN


def _common(shapes: Iterable[Any]) -> _Shape:
    common = _Shape.AFFINE
    for shape in shapes:
        common &= _Shape.AFFINE if shape is None else shape
    return common


def _bend(program: Program, op: Op) -> Bend | None:
    """That of the table, or that of a square which is written as a product."""
    ranks = [program.avals[v].ndim for v in (*op.inputs, *op.outputs)]
    if op.rule is MULTIPLICATION or (op.rule is CONTRACTION and ranks == [1, 1, 0]):
        return Bend.CONVEX if op.inputs[0] == op.inputs[1] else None
    return op.rule.bend
