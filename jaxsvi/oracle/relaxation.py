"""The operator with a ramp in place of each jump that a comparison makes.

A comparison's margin s is the difference of its two sides. Its truth becomes a share θ(s), which
rises from 0 to 1 as s goes from −e to e, and whatever it chooses between is mixed in that share:

    θ = ½ + ½·u·√((1 + k)/(1 + k·u²)),    u = clip(s/e, −1, 1).

A margin such as max(d − x, 0) rests at 0 for many x, where θ must be the comparison's own truth.
Its ramp leans: it is one half of that curve, stretched to reach from 0 to 1.

Each entry of each comparison has its own edge e, steepness k and lean. They are arguments of the
new operator, so one compiled program serves them all. With e = 0 it is the user's operator again.
"""

import enum
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.closure import Closure
from jaxsvi._tracing.dependence import Label, Paths, extremum_behind, follow
from jaxsvi._tracing.inlining import written_out
from jaxsvi._tracing.primitives import MULTIPLICATION, PAIR_EXTREMUM, SELECTION, TIE
from jaxsvi._tracing.program import Op, Program, Values, advance, is_float
from jaxsvi.oracle.staging import Margins, Secants, Staged, Widths

_RISING = {"ge": 1, "gt": 1, "le": -1, "lt": -1}


class _Kind(enum.Enum):
    ORDER = enum.auto()  # a > b, and the like
    RULE = enum.auto()  # the same beside a == b, which is how JAX 0.12 differentiates max(a, b)
    WINNER = enum.auto()  # a == max(a, b), which is how JAX 0.10 does. Its margin is a − b
    LEADER = enum.auto()  # a == the largest of many, whose margin is 0 if it is
    SIGN = enum.auto()


class _Switch(NamedTuple):
    """A comparison. Its margin is the first of its sides less any second."""

    op: Op
    kind: _Kind
    sides: tuple[int, ...]
    shape: tuple[int, ...]

    def margin(self, values: Values) -> jax.Array:
        sides = [values[v] for v in self.sides]
        return jnp.broadcast_to(sides[0] if len(sides) == 1 else jax.lax.sub(*sides), self.shape)


def relaxed(staged: Staged, moving: Iterable[int] = ()) -> Staged:
    """The problem with `widths`, all zero; the same if no comparison moves with x.

    Comparisons of draws that move only with these variables of the operator get ramps too, which
    come last. Secants are needed if a jump that a draw moves is left without one.
    """
    if not staged.differentiable:
        return staged
    opened, movers = _opened(staged, moving)
    paths = follow(opened.operator.program, movers, opened.drawn)
    if not (switches := _switches(opened, paths)):
        return staged._replace(secants=_secants_for(list(filter(paths.is_random, paths.steps))))
    operator, example, dtype = opened.operator, staged.layout.example, staged.layout.dtype
    program, draw = operator.program, opened.shapes_of(operator.arguments)
    sizes = [math.prod(switch.shape) for switch in switches]
    widths, unmixed = Widths(*jnp.zeros((3, sum(sizes)), dtype)), []

    def with_ramps(x: PyTree, rest: list) -> PyTree:
        parts = jnp.split(jnp.stack(rest[len(draw) :]), [*itertools.accumulate(sizes[:-1])], axis=1)
        mixer = _Mixer(program, operator.values(jax.tree.leaves((x, rest[: len(draw)]))))
        mixer.run(
            {
                s.op.outputs: (s, Widths(*w.reshape(3, *s.shape)))
                for s, w in zip(switches, parts, strict=True)
            }
        )
        unmixed.extend(mixer.unmixed)
        return operator.structure.unflatten([mixer.values[v] for v in program.outputs])

    def margins(x: PyTree, draw: list) -> jax.Array:
        values = operator.values(jax.tree.leaves((x, draw)))
        advance(program.ops, values)
        return jnp.concatenate([s.margin(values).astype(dtype).ravel() for s in switches])

    mixed = Closure.capture(with_ramps, example, [*draw, *widths])
    ramped, with_x = {s.op.outputs for s in switches}, program.depends_on(opened.point)
    left = [op for op in paths.steps if op.outputs not in ramped] + unmixed
    left = list(filter(paths.is_random, left))
    flat = _may_be_flat(program, opened.point)
    return staged._replace(
        operator=mixed,
        widths=widths,
        slope_widths=widths,
        margins=Margins(
            opened._replace(operator=Closure.capture(margins, example, draw)),
            tuple(sizes),
            tuple(any(Label.DRAWN in paths.labels[v] for v in s.sides) for s in switches),
            tuple(
                not flat.isdisjoint(s.op.inputs if s.kind is _Kind.LEADER else s.sides)
                for s in switches
            ),
        ),
        may_jump=staged.may_jump and any(with_x.intersection(op.inputs) for op in left),
        secants=_secants_for(left),
    )


def _secants_for(jumps: list[Op]) -> Secants:
    return Secants.NEEDED if jumps else Secants.NONE


def _opened(staged: Staged, moving: Iterable[int]) -> tuple[Staged, list[int]]:
    """The problem with nested comparisons brought into view, and the variables that move there."""
    operator, movers = staged.operator, [*staged.point, *moving]
    if not follow(operator.program, movers).steps:
        return staged, movers
    flat = written_out(operator, staged.layout.example, staged.shapes_of(operator.arguments))
    if flat is operator:
        return staged, movers
    opened = staged._replace(operator=flat)
    return opened, opened.point if movers == staged.point else flat.program.inputs


def _may_be_flat(program: Program, point: list[int]) -> set[int]:
    """The variables that may stand still while x moves."""
    labels = follow(program, point).labels
    chosen = (v for op in program.ops if op.rule is SELECTION for v in op.outputs if labels[v])
    return program.depends_on(chosen) | {v for v, label in labels.items() if Label.KINKED in label}


def _switches(staged: Staged, paths: Paths) -> list[_Switch]:
    """Those in the derivative of an inner `solve` are left out, as no ramp passes its system."""
    program, found = staged.operator.program, []
    with_x, random = map(program.depends_on, (staged.point, staged.drawn))
    tied = {frozenset(op.inputs) for op in program.ops if op.name == "eq"}
    steps = [op for op in paths.steps if (with_x | random).intersection(op.inputs)]
    steps = [op for op in steps if Label.ITERATE not in paths.labels[op.outputs[0]]]
    steps.sort(
        key=lambda op: not any(v in with_x and is_float(program.avals[v]) for v in op.inputs)
    )
    ordered = {frozenset(op.inputs) for op in steps if op.name in _RISING}
    for op in steps:
        if op.name in _RISING:
            kind = _Kind.RULE if frozenset(op.inputs) in tied else _Kind.ORDER
            sides = op.inputs[:: _RISING[op.name]]
        elif op.rule is TIE and frozenset(op.inputs) not in ordered:
            kind, sides = _tie(program, op)
        elif op.name == "sign":
            kind, sides = _Kind.SIGN, op.inputs
        else:
            continue
        found.append(_Switch(op, kind, sides, program.avals[op.outputs[0]].shape))
    return found


def _tie(program: Program, op: Op) -> tuple[_Kind, tuple[int, ...]]:
    for own, extremum in (op.inputs, op.inputs[::-1]):
        pair = extremum_behind(program, extremum)
        if pair and pair.rule is PAIR_EXTREMUM and own in pair.inputs and extremum in pair.outputs:
            rival = pair.inputs[pair.inputs[0] == own]
            return _Kind.WINNER, (own, rival) if pair.name == "max" else (rival, own)
    return _Kind.LEADER, op.inputs


def _share(switch: _Switch, margin: jax.Array, widths: Widths) -> jax.Array:
    """θ, or for a sign 2θ − 1."""
    inside = jnp.abs(margin) < widths.edge
    u = jnp.where(inside, margin, 0) / jnp.where(widths.edge > 0, widths.edge, 1)
    rise = u * jnp.sqrt(1 + widths.steepness) * jax.lax.rsqrt(1 + widths.steepness * u * u)
    rise = jnp.where(inside, rise, jnp.sign(margin))
    above, below = jnp.where(margin >= 0, rise, 0), jnp.where(margin >= 0, 0, rise)
    if switch.kind is _Kind.SIGN:
        return rise
    if switch.op.rule is TIE:  # near a tie all count, and the rule divides by their number
        share = 1 + below - (above if switch.kind is _Kind.LEADER else 0)
        return share if switch.op.name == "eq" else 1 - share
    if switch.kind is _Kind.RULE:
        return (1 + rise) / 2
    return jnp.where(
        widths.lean > 0, above if switch.op.name in ("gt", "lt") else 1 + below, (1 + rise) / 2
    )


class _Mixer:
    """Runs a program. A truth value or an integer that a ramp reaches has its share beside it."""

    def __init__(self, program: Program, values: Values) -> None:
        self.program, self.values = program, values
        self.shares: Values = {}
        self.reciprocals: dict[int, Any] = {}
        self.unmixed: list[Op] = []  # those that take such a value as it is, and so still jump

    def run(self, switches: dict[tuple[int, ...], tuple[_Switch, Widths]]) -> None:
        # Across a ramp there is no case of a tie.
        ramped = {
            frozenset(s.op.inputs): w.edge > 0 for s, w in switches.values() if s.kind is _Kind.RULE
        }
        for op in self.program.ops:
            results, mixed = op(*(self.values[v] for v in op.inputs)), None
            self.values.update(zip(op.outputs, results, strict=True))
            if op.outputs in switches:
                switch, widths = switches[op.outputs]
                margin = switch.margin(self.values).astype(widths.edge.dtype)
                on = (widths.edge > 0) & ~jnp.isnan(margin)
                mixed = jnp.where(
                    on, _share(switch, margin, widths), results[0].astype(margin.dtype)
                )
            elif op.name == "eq" and frozenset(op.inputs) in ramped:
                self.values[op.outputs[0]] = results[0] & ~ramped[frozenset(op.inputs)]
            elif op.name == "div" and op.inputs[1] in self.reciprocals and is_float(results[0]):
                mixed = jax.lax.mul(self.values[op.inputs[0]], self.reciprocals[op.inputs[1]]())
            elif self.shares.keys() & op.inputs and (mixed := self._passed_on(op)) is None:
                self.unmixed.append(op)
            if mixed is not None and is_float(results[0]):
                self.values[op.outputs[0]] = mixed.astype(results[0].dtype)
            elif mixed is not None:
                self.shares[op.outputs[0]] = mixed

    def _passed_on(self, op: Op) -> jax.Array | None:
        """The result of an operation on shares; None if it has no meaning for them."""
        dtype = next(self.shares[v].dtype for v in op.inputs if v in self.shares)
        operands = [jnp.asarray(self.shares.get(v, self.values[v])) for v in op.inputs]
        operands = [v if is_float(v) else v.astype(dtype) for v in operands]
        logical = self.program.avals[op.inputs[0]].dtype == np.bool_
        if op.rule is SELECTION and logical and len(operands) == 3:
            choice = self.values[op.inputs[0]], *operands
            self.reciprocals[op.outputs[0]] = functools.partial(_mixed_reciprocal, *choice)
            return _mixed(*choice)
        if op.name == "convert_element_type":
            return operands[0] if logical or op.params["new_dtype"] != np.bool_ else None
        if logical and op.name in _LOGIC:
            return _LOGIC[op.name](*operands, **{k: v for k, v in op.params.items() if k == "axes"})
        mixes = (op.rule.is_linear and not op.rule.chooses) or op.rule is MULTIPLICATION
        return op(*operands)[0] if mixes and len(op.outputs) == 1 else None


def _mixed(truth: Any, share: jax.Array, otherwise: jax.Array, then: jax.Array) -> jax.Array:
    """Where either branch is not finite, the truth decides as it did."""
    both = (share > 0) & (share < 1) & jnp.isfinite(otherwise) & jnp.isfinite(then)
    low, high = jnp.where(both, otherwise, 0), jnp.where(both, then, 0)
    truth = (share >= 1) | (truth & (share > 0))
    return jnp.where(
        both, low + share.astype(then.dtype) * (high - low), jnp.where(truth, then, otherwise)
    )


def _mixed_reciprocal(truth: Any, share: jax.Array, otherwise: Any, then: Any) -> jax.Array:
    """To divide by a choice is to choose a quotient. That keeps a mix of gradients convex."""
    return _mixed(truth, share, 1 / otherwise, 1 / then)


_LOGIC: dict[str, Any] = {
    "not": lambda p: 1 - p,
    "and": lambda p, q: jax.lax.mul(p, q),
    "or": lambda p, q: 1 - jax.lax.mul(1 - p, 1 - q),
    "xor": lambda p, q: jnp.abs(jax.lax.sub(p, q)),
    "reduce_and": lambda p, axes: p.min(axes),
    "reduce_or": lambda p, axes: p.max(axes),
}
