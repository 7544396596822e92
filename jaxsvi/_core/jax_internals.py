"""Every name of JAX, and every XLA option, that JAX does not promise to keep.

No other module may import one, which ruff checks. `tests/core/test_jax_internals.py` tries each by
itself, so that a new JAX fails there first and by name.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import AbstractValue, Tracer, eval_context, eval_jaxpr
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jax.extend.random import define_prng_impl
from jax.interpreters import ad, batching, mlir

__all__ = [
    "ClosedJaxpr",
    "Jaxpr",
    "Literal",
    "SymbolicZero",
    "Tracer",
    "define_prng_impl",
    "eval_context",
    "eval_jaxpr",
    "jaxprs_in_params",
    "zero_from_primal",
]

# ---- Where we are

trace_level = core.get_opaque_trace_state
"""A token that is equal for two callers inside the same JAX transformations."""


def is_top_level() -> bool:
    """Whether the caller is outside every JAX transformation."""
    here = trace_level()
    with eval_context():
        return bool(here == trace_level())


# ---- Reading jaxprs


def bind(primitive: Any, params: dict[str, Any], *operands: Any) -> list[Any]:
    """Apply the primitive of an equation, with that equation's parameters."""
    result = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def split_consts(jaxpr: Any) -> tuple[Jaxpr, dict[Any, Any], list[Any]]:
    """A jaxpr, the values that came with it by variable, and its other inputs."""
    inner, consts = (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else (jaxpr, ())
    inputs = [*inner.constvars, *inner.invars]
    return inner, dict(zip(inputs, consts, strict=False)), inputs[len(consts) :]


def interpret(apply: Callable[[Any, tuple], list[Any]], closed: Any, *operands: Any) -> list[Any]:
    """Run a jaxpr, with `apply(equation, operands)` in place of each equation."""
    jaxpr, values, arguments = split_consts(closed)
    values |= zip(arguments, operands, strict=True)

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = apply(equation, tuple(map(read, equation.invars)))
        values |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))


def without_consts(closed: Any) -> Jaxpr:
    """A jaxpr that takes its constants first. JAX 0.10 has another class for that."""
    return closed.with_consts(()) if isinstance(closed, Jaxpr) else closed.jaxpr


def source_of(traced: Any) -> str:
    """The file of the function behind a jaxpr or a derivative rule; empty if it is not known."""
    return (traced.debug_info.func_src_info or "").partition(" at ")[2]


def function_name(params: dict[str, Any]) -> str:
    """The name of the function that a `custom_jvp` equation calls; empty if it is not known."""
    called = params.get("call_jaxpr")
    return (
        params.get("function", "")
        if called is None
        else split_consts(called)[0].debug_info.func_name
    )


def scan_sizes(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constant, and how many are carried."""
    if "num_carry" in params:  # JAX 0.10
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()
    return len(fixed), len(carried)


def mention_of(literal: Any) -> Hashable:
    """Equal for the literals that come from one mention of a number, which JAX wraps once."""
    is_wrapped = type(literal.val).__module__.startswith("jax.")
    return (id(literal.val), literal.aval.dtype) if is_wrapped else object()


def mesh_of(equation: Any) -> Any:
    """The abstract mesh under which an equation was traced."""
    with equation.ctx.manager:
        return jax.sharding.get_abstract_mesh()


def run_jaxpr(jaxpr: Jaxpr, *operands: Any) -> list[Any]:
    """The results of a jaxpr `without_consts`."""
    count = len(jaxpr.constvars)
    return eval_jaxpr(jaxpr, operands[:count], *operands[count:])


def of_some(jaxpr: Jaxpr, operands: Sequence[Any], places: Sequence[int]) -> Callable[..., list]:
    """`run_jaxpr` as a function of its operands at `places`."""

    def function(*values: Any) -> list[Any]:
        given = dict(zip(places, values, strict=True))
        return run_jaxpr(jaxpr, *(given.get(p, v) for p, v in enumerate(operands)))

    return function


def called_jaxpr(equation: Any, operands: Sequence[Any]) -> tuple[Any, Sequence[Any]] | None:
    """The jaxpr and the operands that give an equation's results, if no derivative is wanted."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        sizes = params["const_lengths"]
        first = sizes.matvec + sizes.vecmat
        own = *operands[first : first + sizes.solve], *operands[sum(sizes) :]
        return params["jaxprs"].solve, own
    if name in ("jit", "remat2"):
        return params["jaxpr"], operands
    return (params["call_jaxpr"], operands) if "call_jaxpr" in params else None


def callback_parts(value: Any) -> tuple[Any, Any] | None:
    """The user's function and its arguments' structure, if this is a callback's parameter."""
    return (value.callback_func, value.in_tree) if hasattr(value, "callback_func") else None


HIGH_LEVEL = "call_hi_primitive"
"""The primitive behind operations that JAX expands late, such as `searchsorted` in 0.12."""


def expanded_jaxpr(function: Callable[..., Any], *avals: Any) -> ClosedJaxpr:
    """`jax.make_jaxpr`, with those operations expanded."""
    return jax.jit(function).trace(*avals).lojax.jaxpr


# ---- Primitives of our own


def define_primitive(
    name: str,
    *,
    shape: Callable[..., Any],
    expand: Callable[..., list[Any]],
    batch: Callable[..., Any],
    jvp: Callable[..., Any] | None = None,
    transpose: Callable[..., Any] | None = None,
) -> Callable[..., list[Any]]:
    """A new primitive with a list of results, as the function that applies it.

    Args:
        name: Its name in jaxprs.
        shape: The results' abstract values and the effects, from the operands' abstract values.
        expand: What it computes, written in JAX.
        batch: The rule for `vmap`.
        jvp: The rule for forward mode. Tangents may be `is_zero`.
        transpose: The rule for reverse mode. The linear operands are `is_linear`.
    """
    primitive: Any = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_effectful_abstract_eval(shape)
    primitive.def_impl(expand)
    primitive.to_lojax = expand  # asked for where a jaxpr among the parameters is high-level
    mlir.register_lowering(primitive, mlir.lower_fun(expand))
    batching.primitive_batchers[primitive] = batch
    if jvp is not None:
        ad.primitive_jvps[primitive] = jvp
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose
    return primitive.bind


is_linear = ad.is_undefined_primal
instantiate_zeros = ad.instantiate_zeros


def zero_tangent(primal: Any) -> Any:
    """The tangent that a rule of a primitive gives to a result that has none."""
    return ad.Zero(jax.typeof(primal).to_tangent_aval())


def is_zero(tangent: Any) -> bool:
    """Whether a rule of a primitive was given a tangent that is known to be zero."""
    return type(tangent) is ad.Zero


def varying_axes(value: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which an array, or an abstract value, may differ."""
    aval = value if isinstance(value, AbstractValue | jax.ShapeDtypeStruct) else jax.typeof(value)
    kind = getattr(aval, "manual_axis_type", None)
    return frozenset() if kind is None else kind.varying


RETYPE = "jaxsvi_retype"
_retype: Any = core.Primitive(RETYPE)


def retype(x: jax.Array, axes: frozenset[Any]) -> jax.Array:
    """x, typed as varying along exactly these axes of a `shard_map`.

    Unlike `lax.pcast` it also takes axes away, and its transpose sums over no devices.
    """
    return x if varying_axes(x) == axes else _retype.bind(x, axes=axes)


@_retype.def_abstract_eval
def _retyped(x: Any, axes: frozenset[Any]) -> Any:
    here = x.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return x.update(sharding=here, manual_axis_type=x.manual_axis_type.update(varying=axes))


_retype.def_impl(jax.jit(_retype.bind, static_argnames="axes"))
mlir.register_lowering(_retype, lambda context, x, axes: [x])
ad.deflinear2(_retype, lambda cotangent, x, axes: [retype(cotangent, varying_axes(x.aval))])
batching.defvectorized(_retype)


# ---- Experimental modules


def sparse_rows(parts: tuple[Any, Any, Any], shape: tuple[int, int]) -> Any:
    """A matrix in compressed sparse rows, from its entries, their columns and row starts."""
    from jax.experimental.sparse import BCSR

    return BCSR(parts, shape=shape)


def numpy_callback(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """`jax.pure_callback`, for a function of NumPy arrays. Under `vmap` it runs for each member.

    `pure_callback` copies a large argument on one of XLA's threads. On a CPU every one of those may
    be running a program that waits for this callback, so there we read XLA's buffers ourselves.
    """
    from jax.experimental.buffer_callback import buffer_callback

    def on_arrays(*given: Any) -> Any:
        return function(*jax.tree.map(lambda v: np.asarray(v).copy(), given))

    def on_buffers(_context: Any, results: Any, *given: Any) -> None:
        jax.tree.map(lambda out, v: np.copyto(np.asarray(out), v), results, on_arrays(*given))

    if is_on_cpu():
        return buffer_callback(on_buffers, like, vmap_method="sequential")(*args)
    return jax.pure_callback(on_arrays, like, *args, vmap_method="sequential")


@functools.cache
def device_for_callbacks() -> Any:
    """A CPU with threads and a queue of its own, for a callback that must run compiled code.

    On one of JAX's devices that code could be queued behind the programs that wait for it.
    """
    from jaxlib.xla_client import make_cpu_client

    client: Any = make_cpu_client(asynchronous=False, num_devices=1)
    return client.devices()[0]


# ---- XLA

LAPACK = {
    "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr",
    "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve",
}  # fmt: skip
"""The primitives that call it on a CPU. All their operands begin with the same batch axes."""


def batched_lapack_can_deadlock() -> bool:
    """Whether this jaxlib may have the fault that `_tracing.lapack` avoids."""
    return jax.default_backend() == "cpu" and jax.__version_info__ < (0, 12)


WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
"""XLA stops at 256-bit vectors even where the CPU has wider ones, unless told otherwise."""

LOOP_PASSES = "small-while-loop-hoisting,while-loop-invariant-code-motion"
"""Passes that copy a loop's code again for each loop around it, which is slow where they nest."""

QUICK_COMPILE = {
    "xla_disable_hlo_passes": LOOP_PASSES,
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_use_fusion_emitters": False,
}
"""For programs that take longer to compile than to run. JAX 0.12 lacks the last."""


def with_threads(turn: jax.Array, end: jax.Array) -> jax.Array:
    """A loop's counter, unchanged, by way of an operation that lets the loop use every core.

    In JAX 0.12 XLA takes a loop of any size for a small one, and makes it one kernel for one
    thread, unless it holds a sort, a scatter or a library's routine.
    """
    return jax.lax.sort(jax.numpy.stack([turn, end]))[0] if is_on_cpu() else turn


@contextlib.contextmanager
def kept_out_of_cache_on_hosts() -> Iterator[None]:
    """On several CPU processes, a context in which JAX's persistent cache stores no program.

    Only the first process would ever find it there, and the rest would compile it all the same.
    With jaxlib 0.12.1 a comparison then hangs.
    """
    if not (is_on_cpu() and jax.process_count() > 1):
        yield
        return
    threshold = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[threshold]
    jax.config.update(threshold, math.inf)
    try:
        yield
    finally:
        jax.config.update(threshold, before)


def is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def compiler_options(wanted: dict[str, Any]) -> dict[str, Any]:
    """Those of the options that this XLA has. Each only saves time, and only on a CPU."""
    if not is_on_cpu():
        return {}
    return {name: value for name, value in wanted.items() if _has_option(name, value)}


@functools.cache
def _has_option(name: str, value: Any) -> bool:
    with eval_context(), contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
        return True
    return False


DEVICE_COUNT_FLAG = "xla_force_host_platform_device_count"

CACHE_READ_WARNING = r"Error reading persistent compilation cache entry for '([^']+)'"
CACHE_WRITE_WARNING = "Error writing persistent compilation cache"


def cache_entries(folder: Any, program: str = "") -> Iterator[Any]:
    """The files of JAX's compilation cache in a folder: all, or those of one named program."""
    prefix = f"{program}-" if program else ""
    return (path for path in folder.glob("*-cache") if path.name.startswith(prefix))
