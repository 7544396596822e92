"""Keeping batches of matrices away from LAPACK, where they can deadlock.

On a CPU, jaxlib 0.10 and 0.11.0 split such a batch among XLA's threads, and make the calling
thread, itself one of them, wait. Once as many such calls overlap as there are threads, none ever
returns. Which calls are batched is known only after every `vmap` and derivative. So a primitive
carries the code through those unchanged, and turns each batch into a loop when it is compiled.
This module can go when the lowest JAX that we admit is free of the fault.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax

from jaxsvi._core.jax_internals import (
    LAPACK,
    Jaxpr,
    batched_lapack_can_deadlock,
    bind,
    called_jaxpr,
    define_primitive,
    instantiate_zeros,
    interpret,
    is_linear,
    is_zero,
    of_some,
    run_jaxpr,
    without_consts,
    zero_tangent,
)
from jaxsvi._core.struct import PyTree
from jaxsvi._tracing.control_flow import form_of
from jaxsvi._tracing.program import uses


def one_matrix_at_a_time(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function that factors or solves, made safe under `vmap`. Its arguments may be anything."""

    def safe(*args: Any, **options: Any) -> PyTree:
        call = functools.partial(function, *args, **options)
        return _carried(call) if batched_lapack_can_deadlock() else call()

    return safe


def _carried(compute: Callable[[], PyTree]) -> PyTree:
    closed, shapes = jax.make_jaxpr(lambda: compute(), return_shape=True)()
    results = _carrier(*closed.consts, jaxpr=without_consts(closed))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_loops(closed: Any, *operands: Any) -> list[Any]:
    """Run a jaxpr, with a loop for each batch that would reach LAPACK."""
    return interpret(_apply, closed, *operands)


def _apply(equation: Any, operands: tuple) -> list[Any]:
    plain = functools.partial(bind, equation.primitive, equation.params)
    if equation.primitive.name in LAPACK:
        batch = max((v.shape for v in operands), key=len)[:-2]
        if math.prod(batch) > 1:
            rows = [v.reshape(math.prod(batch), *v.shape[len(batch) :]) for v in operands]
            results = jax.lax.map(lambda row: plain(*row), rows)
            return [v.reshape(*batch, *v.shape[1:]) for v in results]
    elif uses([equation], LAPACK):
        if form := form_of(equation):
            parts = [functools.partial(_with_loops, jaxpr) for jaxpr in form.jaxprs]
            return form.run(parts, operands, *form.settings)
        if called := called_jaxpr(equation, operands):
            return _with_loops(called[0], *called[1])
    return plain(*operands)


def _jvp(primals: tuple, tangents: tuple, *, jaxpr: Jaxpr) -> tuple[list, list]:
    moving = [p for p, tangent in enumerate(tangents) if not is_zero(tangent)]
    function = of_some(jaxpr, primals, moving)
    results, slope = _carried(lambda: jax.linearize(function, *(primals[p] for p in moving)))

    def changes() -> list[Any]:
        found = slope(*(tangents[p] for p in moving))
        return [None if change.dtype == jax.float0 else change for change in found]

    pairs = zip(results, _carried(changes), strict=True)
    return results, [zero_tangent(v) if change is None else change for v, change in pairs]


def _transpose(cotangents: list, *operands: Any, jaxpr: Jaxpr) -> list:
    linear = [p for p, operand in enumerate(operands) if is_linear(operand)]

    def pulled_back() -> tuple:
        avals = (operands[p].aval for p in linear)
        transposed = jax.linear_transpose(of_some(jaxpr, operands, linear), *avals)
        return transposed(list(map(instantiate_zeros, cotangents)))

    results = dict(zip(linear, _carried(pulled_back), strict=True))
    return [results.get(p) for p in range(len(operands))]


def _batch(operands: tuple, axes: tuple, *, jaxpr: Jaxpr) -> tuple[list, list[int]]:
    function = jax.vmap(functools.partial(run_jaxpr, jaxpr), tuple(axes))
    return _carried(lambda: function(*operands)), [0] * len(jaxpr.outvars)


_carrier = define_primitive(
    "jaxsvi_one_matrix_at_a_time",
    shape=lambda *_, jaxpr: ([v.aval for v in jaxpr.outvars], jaxpr.effects),
    expand=lambda *operands, jaxpr: _with_loops(jaxpr, *operands),
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
)
