"""What each of JAX's primitives does with each of its operands.

Every analysis of a user's program reads this one table. A primitive that it lacks is `UNKNOWN`,
which is safe: its slope is then checked by secants, and its rounding and nonzeros are measured.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsvi._core.jax_internals import LAPACK, RETYPE, function_name


class Kind(enum.Enum):
    """How a result follows one operand of floats. An integer or a truth value only chooses."""

    LINEAR = enum.auto()  # in all such operands together
    FACTOR = enum.auto()  # linear while the other operands stand still
    SMOOTH = enum.auto()  # any integers among its results are pivots, which no float shows
    KINKED = enum.auto()  # continuous, with a slope that jumps, as any integer results do
    JUMPING = enum.auto()
    TIED = enum.auto()  # true at single points, unless one side is the largest of the other
    STOPPED = enum.auto()  # passed on, with no derivative
    DECLARED = enum.auto()  # perhaps kinked, with a rule for its slope that is taken at its word
    PROGRAM = enum.auto()  # as the programs inside the primitive do
    UNKNOWN = enum.auto()


class Reach(enum.Enum):
    """Which entries of the operands make an entry of the result."""

    ENTRYWISE = enum.auto()  # those in its own place, after broadcasting
    MOVE = enum.auto()  # one, from any place
    SUM = enum.auto()  # several, added
    PRODUCT = enum.auto()  # several products of one from each operand, added
    ANY = enum.auto()


class Bend(enum.Enum):
    """How a smooth function of one operand curves."""

    CONVEX = enum.auto()
    RISING_CONVEX = enum.auto()
    RISING_CONCAVE = enum.auto()


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """What is known of a primitive.

    Attributes:
        kinds: One for each operand. The last stands for any that follow.
        reach: How entries meet.
        exact: Whether it adds no rounding.
        chooses: Whether some operands are indices or truth values, which choose among the others.
        partial: Whether its value can be NaN or infinite where its slope is finite.
        forward_mode: Whether `jax.jvp` can pass through it.
        bend: Its curvature, if that has one sign.
        negates: Whether, being linear, it takes its last operand with a minus sign.
        has_pole: Whether its value grows without bound as its last operand nears 0.
    """

    kinds: tuple[Kind, ...]
    reach: Reach = Reach.ANY
    exact: bool = False
    chooses: bool = False
    partial: bool = False
    forward_mode: bool = True
    bend: Bend | None = None
    negates: bool = False
    has_pole: bool = False

    def kind(self, operand: int) -> Kind:
        return self.kinds[min(operand, len(self.kinds) - 1)]

    @property
    def is_linear(self) -> bool:
        return self.kinds == (Kind.LINEAR,)


CAST = Rule((Kind.LINEAR,), Reach.ENTRYWISE, exact=True)
PLACEMENT = Rule((Kind.LINEAR,), Reach.MOVE, exact=True)  # on devices; no entry changes its place
SELECTION = Rule((Kind.LINEAR,), Reach.ENTRYWISE, exact=True, chooses=True)
ADDITION = Rule((Kind.LINEAR,), Reach.ENTRYWISE)
MULTIPLICATION = Rule((Kind.FACTOR,), Reach.ENTRYWISE)
CONTRACTION = Rule((Kind.FACTOR,), Reach.PRODUCT)
ABSOLUTE = Rule((Kind.KINKED,), Reach.ENTRYWISE, exact=True)
STAIRCASE = Rule((Kind.JUMPING,), Reach.ENTRYWISE)
PAIR_EXTREMUM = Rule((Kind.KINKED,), Reach.ENTRYWISE, exact=True)
EXTREMUM = Rule((Kind.KINKED,))
TIE = Rule((Kind.TIED,), Reach.ENTRYWISE, exact=True)
STOP_GRADIENT = Rule((Kind.STOPPED,), Reach.ENTRYWISE, exact=True)
CALL = Rule((Kind.PROGRAM,))
LOOP = Rule((Kind.PROGRAM,))
UNKNOWN = Rule((Kind.UNKNOWN,), partial=True)

_CURVE, _like = Rule((Kind.SMOOTH,), Reach.ENTRYWISE), dataclasses.replace
_CUSTOM, _CONVEX = Rule((Kind.DECLARED,), partial=True), _like(_CURVE, bend=Bend.CONVEX)
_TABLE = {
    CAST: "convert_element_type copy name",
    PLACEMENT: f"device_put pvary reshard sharding_constraint {RETYPE}",
    Rule((Kind.LINEAR,), Reach.MOVE, exact=True): "broadcast_in_dim concatenate pad reshape rev "
    "slice split squeeze stack tile transpose unstack",
    Rule((Kind.LINEAR,), Reach.MOVE, exact=True, chooses=True): "dynamic_slice "
    "dynamic_update_slice gather scatter",
    SELECTION: "select_n",
    _like(ADDITION, exact=True, negates=True): "neg",
    _like(ADDITION, negates=True): "sub",
    ADDITION: "add add_any",
    Rule((Kind.LINEAR,), Reach.SUM): "cumsum reduce_sum",
    Rule((Kind.LINEAR,), Reach.SUM, chooses=True): "scatter-add",
    MULTIPLICATION: "mul",
    Rule((Kind.FACTOR, Kind.SMOOTH), Reach.ENTRYWISE, has_pole=True): "div",
    CONTRACTION: "dot_general",
    _like(CONTRACTION): "bcoo_dot_general bcsr_dot_general conv_general_dilated",
    _CURVE: "asinh atan atan2 cbrt cos erf erfc integer_pow logistic sin sinh tan tanh",
    _CONVEX: "cosh square",
    _like(_CURVE, bend=Bend.RISING_CONVEX): "exp exp2 expm1",
    _like(_CURVE, bend=Bend.RISING_CONCAVE): "sqrt",
    _like(_CURVE, bend=Bend.RISING_CONCAVE, partial=True): "log1p",
    _like(_CURVE, bend=Bend.RISING_CONCAVE, partial=True, has_pole=True): "log",
    _like(_CURVE, partial=True): "acos acosh asin atanh erf_inv pow rsqrt",
    Rule((Kind.SMOOTH,)): "bcoo_extract bcoo_todense bcoo_transpose bcsr_todense complex conj "
    "cumlogsumexp cumprod fft imag optimization_barrier real reduce_prod reduce_window_sum "
    "scatter-mul scatter-sub",
    Rule((Kind.SMOOTH,), partial=True): "bessel_i0e bessel_i1e digamma igamma igammac lgamma log2 "
    "nextafter one_minus_square polygamma polynomial random_gamma regularized_incomplete_beta zeta "
    f"custom_linear_solve lu_pivots_to_permutation {' '.join(LAPACK)}",
    Rule((Kind.SMOOTH,), Reach.ENTRYWISE, exact=True): "is_finite",  # a guard, and no jump
    ABSOLUTE: "abs",
    _like(ABSOLUTE): "clamp",
    PAIR_EXTREMUM: "max min",
    EXTREMUM: "cummax cummin reduce_max reduce_min",
    Rule((Kind.JUMPING,), Reach.ENTRYWISE, exact=True): "and ge gt le lt not or shift_left "
    "shift_right_logical xor",
    TIE: "eq ne",
    STAIRCASE: "ceil floor round sign",
    Rule((Kind.JUMPING,)): "argmax argmin rem",
    Rule((Kind.KINKED,)): "reduce_window_max reduce_window_min scatter-max scatter-min sort top_k",
    STOP_GRADIENT: "stop_gradient",
    _CUSTOM: "custom_jvp_call",
    _like(_CUSTOM, forward_mode=False): "custom_vjp_call",
    Rule((Kind.KINKED,), partial=True, forward_mode=False): "buffer_callback ffi_call io_callback "
    "pure_callback",
    CALL: "closed_call jit remat2",
    Rule((Kind.PROGRAM,)): "cond custom_vmap_call shard_map jaxsvi_one_matrix_at_a_time",
    LOOP: "scan while",
}
RULES = {name: rule for rule, names in _TABLE.items() for name in names.split()}

# For some values of their parameters, these primitives have another rule.
_EXCEPTIONS: dict[str, list[tuple[Callable[[dict[str, Any]], bool], Rule]]] = {
    "integer_pow": [
        (lambda params: params["y"] == 1, CAST),
        (lambda params: params["y"] < 0, _like(_CURVE, has_pole=True)),
        (lambda params: params["y"] % 2 == 0, _CONVEX),
    ],
    "scatter": [(lambda params: params["update_jaxpr"] is not None, UNKNOWN)],  # `at[].apply`
    "custom_jvp_call": [
        (
            lambda params: function_name(params).endswith("logaddexp"),
            _like(_CUSTOM, bend=Bend.RISING_CONVEX),
        )
    ],
}


def rule_of(operation: Any) -> Rule:
    """That of an `Op`, or of an equation of a jaxpr."""
    name = operation.primitive.name
    for applies, rule in _EXCEPTIONS.get(name, ()):
        if applies(operation.params):
            return rule
    return RULES.get(name, UNKNOWN)


def _sliced(params: dict[str, Any], v: np.ndarray) -> list[np.ndarray]:
    ranges = params["start_indices"], params["limit_indices"], params["strides"] or [1] * v.ndim
    return [np.asarray(v[tuple(map(slice, *ranges))])]


def _padded(params: dict[str, Any], v: np.ndarray, filler: np.ndarray) -> list[np.ndarray]:
    for axis, (low, high, between) in enumerate(params["padding_config"]):
        v = np.insert(v, np.arange(1, v.shape[axis]).repeat(between), filler, axis)
        ends = [(max(low, 0), max(high, 0)) if a == axis else (0, 0) for a in range(v.ndim)]
        v = np.pad(v, ends, constant_values=filler)
        v = v.take(np.arange(max(-low, 0), v.shape[axis] + min(high, 0)), axis)
    return [v]


# What those that a Python loop over parts is made of do, in NumPy.
_MOVES: dict[str, Any] = {
    "concatenate": lambda params, *v: [np.concatenate(v, params["dimension"])],
    "pad": _padded,
    "reshape": lambda params, v: [
        v.transpose(params["dimensions"] or range(v.ndim)).reshape(params["new_sizes"])
    ],
    "slice": _sliced,
    "split": lambda params, v: np.split(v, np.cumsum(params["sizes"])[:-1], params["axis"]),
    "squeeze": lambda params, v: [v.squeeze(params["dimensions"])],
    "stack": lambda params, *v: [np.stack(v, params["axis"])],
    "unstack": lambda params, v: list(map(np.asarray, np.moveaxis(v, params["axis"], 0))),
}


def on_places(operation: Any) -> Callable[..., list[np.ndarray]] | None:
    """For an operation that moves entries to fixed places, the same on NumPy's arrays."""
    move = _MOVES.get(operation.primitive.name)
    return move and functools.partial(move, operation.params)
