"""From a jaxpr to a `Program` and its numbers."""

import functools
import os
import weakref
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxsvi._core.jax_internals import (
    HIGH_LEVEL,
    LAPACK,
    Literal,
    Tracer,
    bind,
    expanded_jaxpr,
    function_name,
    mention_of,
    mesh_of,
    source_of,
    split_consts,
)
from jaxsvi._tracing import control_flow
from jaxsvi._tracing.control_flow import Form
from jaxsvi._tracing.equality import Same, number_key, parameter_key
from jaxsvi._tracing.lapack import one_matrix_at_a_time
from jaxsvi._tracing.program import Op, Program, Values, needed, uses
from jaxsvi._tracing.sharding import for_automatic_axes

RULE_DEPTH = 2
"""The order of derivative to which custom rules are traced. Most rules call themselves."""

_NESTED, _WHOLE = "jaxsvi_nested", "jaxsvi_whole"
_PLAIN = jax.Array, np.ndarray, np.generic, int, float, complex
_OURS = f"{Path(__file__).parents[1]}{os.sep}"
_LIBRARIES = _OURS, f"{jax.__path__[0]}{os.sep}"

_library_keys: weakref.WeakKeyDictionary[Any, dict[Any, Hashable]] = weakref.WeakKeyDictionary()
"""The keys of the equations in a library's jitted functions, whose jaxprs JAX itself keeps."""


def is_nested() -> jax.Array:
    """False, but true once it is part of a user's function that has been read.

    That holds even if a `jit` of the user's traced it earlier, for another caller.
    """
    return checkpoint_name(jnp.asarray(False), _NESTED)


def kept_whole(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, as one operation of any program that is read. JAX then batches it only once."""

    def whole(*args: Any) -> Any:
        return function(*args)

    whole.__name__ = _WHOLE
    return jax.jit(whole)


def is_whole(op: Any) -> bool:
    """Whether an operation, or an equation, is a function that was `kept_whole`."""
    return op.primitive.name == "jit" and op.params["name"] == _WHOLE


def read(jaxpr: Any, depth: int = RULE_DEPTH) -> tuple[Program, list[Any]]:
    """A user's function as a program that is equal for new numbers, and its present numbers."""
    return _Reader(depth, compared=True).program(jaxpr)


def read_once(jaxpr: Any) -> tuple[Program, list[Any]]:
    """Code of our own, inside a compiled call, as a program that is equal to no other."""
    return _Reader(0, compared=False).program(jaxpr)


def _is_data(aval: Any) -> bool:
    """Whether a literal may be a user's number. Unsigned ones are the masks of random bits."""
    signed = jnp.issubdtype(aval.dtype, jnp.inexact) or jnp.issubdtype(aval.dtype, np.signedinteger)
    return signed and aval.dtype == jax.dtypes.canonicalize_dtype(aval.dtype)


def _snapshot(value: Any, aval: Any) -> Any:
    """A number as it is now, and of one type however it was written.

    JAX keeps answering with its float32 copy of a NumPy array while anyone holds that copy, even
    after the array has changed. So no program may hold it.
    """
    if not isinstance(value, Tracer) and not aval.shape and isinstance(value, _PLAIN):
        return np.array(value, aval.dtype) if _is_data(aval) else value
    return value.copy() if isinstance(value, np.ndarray) else value


class _Reader:
    """Inlines nested `jit` calls, and gathers every number that they hold."""

    def __init__(self, depth: int, compared: bool) -> None:
        self.depth, self.compared = depth, compared
        self.avals: list[Any] = []
        self.numbers: Values = {}
        self.literals: Values = {}
        self.ops: list[Op] = []

    def program(self, closed: Any) -> tuple[Program, list[Any]]:
        arguments = [self._variable(v.aval) for v in split_consts(closed)[2]]
        outputs = self._inline(closed, arguments, users=self.compared)
        ops, used = needed(self.ops, outputs)  # `jax.grad` also computes the cost, for one
        numbers = {v: value for v, value in self.numbers.items() if v in used}
        literals = {v: value for v, value in self.literals.items() if v in used}
        inputs, key = [*numbers, *arguments], object()
        if self.compared:
            key = (
                tuple((v, self.avals[v].shape, self.avals[v].dtype) for v in inputs),
                tuple((v, self.avals[v].dtype, number_key(x)) for v, x in literals.items()),
                tuple((op.name, op.key, op.inputs, op.outputs) for op in ops),
                tuple(outputs),
            )
        return Program(self.avals, inputs, outputs, literals, ops, key), list(numbers.values())

    def _variable(self, aval: Any) -> int:
        self.avals.append(aval)
        return len(self.avals) - 1

    def _number(self, value: Any, aval: Any) -> int:
        self.numbers[variable := self._variable(aval)] = value
        return variable

    def _inline(self, closed: Any, arguments: Sequence[int], users: bool) -> list[int]:
        """Add a jaxpr's equations. Only a user's literals are data: XLA folds a library's."""
        jaxpr, constants, parameters = split_consts(closed)
        known = dict(zip(parameters, arguments, strict=True))

        def literal(atom: Any) -> int:
            if users and _is_data(atom.aval):
                return self._number(_snapshot(atom.val, atom.aval), atom.aval)
            self.literals[fixed := self._variable(atom.aval)] = atom.val
            return fixed

        def variable(atom: Any) -> int:
            if isinstance(atom, Literal):
                # The 0 of max(a, 0) and that in its derivative must be seen to be one number.
                if (mention := mention_of(atom)) not in known:
                    known[mention] = literal(atom)
                return known[mention]
            if atom not in known:
                known[atom] = self._number(_snapshot(constants[atom], atom.aval), atom.aval)
            return known[atom]

        for place, equation in enumerate(jaxpr.eqns):
            inputs, name = tuple(map(variable, equation.invars)), equation.primitive.name
            if name == "jit" and not is_whole(equation):
                inner = equation.params["jaxpr"]
                theirs = users and not source_of(split_consts(inner)[0]).startswith(_LIBRARIES)
                outputs = self._inline(inner, inputs, theirs)
            elif name == "name" and equation.params["name"] == _NESTED and self.compared:
                outputs = [self._variable(equation.outvars[0].aval)]
                self.literals[outputs[0]] = np.True_
            elif name == "get" and all(v in self.numbers for v in inputs):  # reads a `jax.Ref`
                (value,) = bind(equation.primitive, equation.params, *map(self.numbers.get, inputs))
                outputs = [self._number(value, equation.outvars[0].aval)]
            else:
                self.ops.append(op := self._operation(jaxpr, place, inputs, users))
                outputs = list(op.outputs)
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(variable, jaxpr.outvars))

    def _operation(self, jaxpr: Any, place: int, inputs: tuple[int, ...], users: bool) -> Op:
        equation = jaxpr.eqns[place]
        here = jax.sharding.get_abstract_mesh()
        if here.explicit_axes and (mesh := mesh_of(equation)) != here:  # as within `auto_axes`
            with jax.sharding.use_abstract_mesh(mesh):
                return self._operation(jaxpr, place, inputs, users)
        params, key = equation.params, None
        run: Callable[..., list[Any]] = functools.partial(bind, equation.primitive, params)
        if here.explicit_axes:
            run = for_automatic_axes(equation)
        if users and (form := control_flow.form_of(equation) or self._rule_form(equation)):
            params, run, numbers, key = self._restated(form)
            params, inputs = params | {"function": function_name(equation.params)}, numbers + inputs
        elif users:
            key = _equation_key(equation, self.depth)
        elif self.compared:
            keys = _library_keys.setdefault(jaxpr, {})
            if (place, self.depth) not in keys:
                keys[place, self.depth] = _equation_key(equation, self.depth)
            key = keys[place, self.depth]
        if self.compared and "programs" not in params and uses([equation], LAPACK):
            run = one_matrix_at_a_time(run)
        outputs = tuple(self._variable(v.aval) for v in equation.outvars)
        return Op(equation.primitive, params, run, inputs, outputs, bool(equation.effects), key)

    def _rule_form(self, equation: Any) -> Form | None:
        """A `custom_jvp` with its rule as it is now. JAX would trace it when first needed."""
        if equation.primitive.name != "custom_jvp_call" or equation.params["symbolic_zeros"]:
            return None
        if self.depth == 0 or (rule := _traced(control_flow.forward_rule, equation)) is None:
            return None
        return Form(control_flow.with_rule, [equation.params["call_jaxpr"], rule])

    def _restated(self, form: Form) -> tuple[Any, ...]:
        """The parameters, the function, the leading inputs and the key of a form."""
        depth = self.depth - (form.run is control_flow.with_rule)
        programs, numbers = zip(*(read(jaxpr, depth) for jaxpr in form.jaxprs), strict=True)
        inputs = tuple(
            self._number(value, program.avals[v])
            for program, values in zip(programs, numbers, strict=True)
            for v, value in zip(program.inputs, values, strict=False)
        )
        counts = list(map(len, numbers))
        run = functools.partial(control_flow.apply_form, form.run, programs, counts, form.settings)
        key = tuple(program.key for program in programs), parameter_key(form.settings, Same)
        return {"programs": programs}, run, inputs, key


def _traced(rule_of: Callable[[Any], Any], equation: Any) -> Any:
    """The jaxpr of an equation's derivative rule, or None if it has none."""
    rule, avals = rule_of(equation)
    try:
        if equation.primitive.name == HIGH_LEVEL:
            return expanded_jaxpr(rule, *avals)
        return jax.make_jaxpr(rule)(*avals)
    except Exception:  # the rule will raise it again, if it is ever needed
        return None


def jaxpr_key(jaxpr: Any, depth: int = RULE_DEPTH) -> Hashable:
    """Equal for jaxprs that do the same arithmetic on the same numbers."""
    program, numbers = read(jaxpr, depth)
    return program.key, tuple(map(number_key, numbers))


def _is_fixed(rule: Any) -> bool:
    """Whether a rule is one of ours, which holds no data. That of `solve` is slow to trace."""
    source = source_of(rule)
    return source.startswith(_OURS) and not source.startswith(control_flow.__file__)


def _equation_key(equation: Any, depth: int) -> Hashable:
    """The key of an equation that stays whole. Any number inside it is part of the key."""
    name, params = equation.primitive.name, equation.params
    if name == HIGH_LEVEL:
        avals = (v.aval for v in equation.invars)
        function = expanded_jaxpr(functools.partial(bind, equation.primitive, params), *avals)
    elif name in ("custom_jvp_call", "custom_vjp_call"):
        function = params["call_jaxpr"]
    else:
        inner = functools.partial(jaxpr_key, depth=depth)
        return equation.primitive, *((k, parameter_key(v, inner)) for k, v in params.items())
    if name == "custom_jvp_call" and _is_fixed(params["jvp_jaxpr_fun"]):
        return jaxpr_key(function, depth)
    rule = None
    if depth > 0 and (forward := _traced(control_flow.forward_rule, equation)) is not None:
        rule = jaxpr_key(forward, depth - 1)
    if depth > 0 and (rule is None or name == "custom_vjp_call"):
        reverse = _traced(control_flow.reverse_rule, equation)
        rule = None if reverse is None else jaxpr_key(reverse, 0)
    return jaxpr_key(function, depth), rule
