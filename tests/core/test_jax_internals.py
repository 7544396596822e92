"""Each thing that we rely on and JAX does not promise. After an upgrade, look here first."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.lax import linalg
from jax.extend.core import primitives
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from jaxsvi._core import jax_internals as internals
from jaxsvi._tracing.control_flow import form_of
from jaxsvi._tracing.primitives import RULES, Reach

X = np.ones(2, np.float32)


def only_equation(function):
    (equation,) = jax.make_jaxpr(function)(X).eqns
    return equation


def test_the_top_level_is_told_from_a_transformation():
    levels = []
    for transform in (jax.jit, jax.vmap, jax.jacfwd):
        transform(lambda x: levels.append(internals.is_top_level()) or x)(X)
    assert internals.is_top_level() and levels == [False] * 3


def test_a_jaxpr_is_split_from_its_constants_and_runs_again():
    closed = jax.make_jaxpr(lambda x: x * np.float32([2, 3]))(X)
    jaxpr, constants, arguments = internals.split_consts(closed)
    assert len(constants) == len(arguments) == 1
    bare = internals.without_consts(closed)
    assert not internals.split_consts(bare)[1]
    assert internals.eval_jaxpr(bare, list(constants.values()), X)[0].tolist() == [2, 3]
    equation = jaxpr.eqns[-1]
    assert internals.bind(equation.primitive, equation.params, X, 2 * X)[0].tolist() == [2, 2]


def test_a_jaxpr_and_a_rule_name_their_files():
    assert internals.source_of(jax.make_jaxpr(lambda x: x)(X).jaxpr).startswith(__file__)
    function = jax.custom_jvp(jnp.sin)
    function.defjvp(lambda primals, tangents: (*primals, *tangents))
    params = only_equation(function).params
    assert internals.source_of(params["jvp_jaxpr_fun"]).startswith(__file__)
    assert "call_jaxpr" in params and params["symbolic_zeros"] is False


def test_a_number_is_one_mention_in_a_derivative_and_two_where_it_is_written_twice():
    def mentions(function):
        atoms = [v for e in jax.make_jaxpr(function)(1.0).eqns for v in e.invars]
        literals = [v for v in atoms if isinstance(v, internals.Literal) and v.val == 7]
        return len(literals), len(set(map(internals.mention_of, literals)))

    assert mentions(lambda x: x * 7.0 + 7.0) == (2, 2)
    uses, distinct = mentions(jax.grad(lambda x: jnp.maximum(x, 7.0)))
    assert uses > distinct == 1


def test_a_scan_tells_its_constants_from_its_carry():
    equation = only_equation(lambda x: jax.lax.scan(lambda c, v: ((c[1], x), v), (x, x), x))
    assert internals.scan_sizes(equation.params) == (1, 2)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.lax.while_loop(lambda x: x[0] < 0, jnp.sin, x),
        lambda x: jax.lax.switch(x[0].astype(np.int32), [jnp.sin, jnp.cos], x),
        jax.checkpoint(jnp.sin),
    ],
)
def test_control_flow_is_recognised(function):
    assert form_of(jax.make_jaxpr(function)(X).eqns[-1]) is not None


def test_a_callback_shows_its_function():
    callback = only_equation(lambda x: jax.pure_callback(np.sin, x, x)).params["callback"]
    assert internals.callback_parts(callback)[0] is np.sin


def test_a_call_shows_the_jaxpr_that_gives_its_results():
    def solving(b):
        return jax.lax.custom_linear_solve(lambda v: X * v, b, lambda _, b: b / (2 * X))

    for function in (solving, jax.jit(lambda x: x / 2), jax.checkpoint(lambda x: x / 2)):
        closed = jax.make_jaxpr(function)(X)
        _, values, (argument,) = internals.split_consts(closed)
        equation = closed.eqns[-1]
        operands = [(values | {argument: X})[v] for v in equation.invars]
        inner, own = internals.called_jaxpr(equation, operands)
        assert internals.of_some(internals.split_consts(inner)[0], own, [])()[0][0] == 0.5


def test_high_level_operations_are_expanded():
    assert internals.HIGH_LEVEL not in str(internals.expanded_jaxpr(jnp.searchsorted, X, X))


def test_the_primitives_that_we_know_by_name_exist():
    public = {
        getattr(p, "name", None) for module in (primitives, jax.lax) for p in vars(module).values()
    }
    used = jax.make_jaxpr(
        lambda x: jnp.stack(jnp.unstack(jnp.tile(x, 2))).sum() + jnp.split(x, 2)[0]
    )
    public |= set(str(used(X)).replace("[", " ").split())
    under_a_mesh = {"pvary", "reshard", internals.RETYPE}  # which tracing/test_sharding.py meets
    # One that is missing from the table costs only time, unless it is linear or entrywise.
    named = {name for name, rule in RULES.items() if rule.reach is not Reach.ANY}
    public |= {getattr(p, "name", None) for p in vars(linalg).values()}
    assert public >= internals.LAPACK
    sparse = {"bcoo_dot_general", "bcsr_dot_general"}
    assert named - public - under_a_mesh - sparse == set()


def test_a_primitive_of_our_own_has_every_rule_even_around_a_search():
    def expand(x, jaxpr):
        return internals.eval_jaxpr(jaxpr, [], x)

    scaled = jax.make_jaxpr(lambda x: x * jnp.searchsorted(jnp.arange(3.0), 9.0).astype(x.dtype))(X)
    apply = internals.define_primitive(
        "triple",
        shape=lambda x, jaxpr: ([x], set()),
        expand=expand,
        batch=lambda xs, axes, jaxpr: (jax.vmap(lambda x: expand(x, jaxpr))(*xs), axes),
        jvp=lambda xs, ts, jaxpr: (apply(*xs, jaxpr=jaxpr), apply(*ts, jaxpr=jaxpr)),
        transpose=lambda cts, x, jaxpr: apply(*cts, jaxpr=jaxpr),
    )
    gradient = jax.grad(lambda x: apply(x, jaxpr=internals.without_consts(scaled))[0].sum())
    assert jax.jit(gradient)(X).tolist() == jax.vmap(gradient)(X[None])[0].tolist() == [3, 3]


def test_retyping_changes_neither_values_nor_gradients():
    def local(x):
        plain = internals.retype(x, frozenset())
        assert internals.varying_axes(x) == {"d"} and not internals.varying_axes(plain)
        return internals.retype(plain**2, frozenset("d"))

    squares = jax.shard_map(local, mesh=Mesh(jax.devices(), "d"), in_specs=P("d"), out_specs=P("d"))
    assert jax.jit(jax.grad(lambda x: squares(x).sum()))(jnp.arange(3.0)).tolist() == [0, 2, 4]


@pytest.mark.usefixtures("cpu")
def test_an_equation_knows_its_mesh():
    with jax.set_mesh(jax.make_mesh((3,), ("d",))):
        equation = only_equation(jax.lax.sin)
    assert internals.mesh_of(equation).explicit_axes == ("d",)


def test_sparse_rows_multiply():
    matrix = internals.sparse_rows((jnp.array([2.0]), jnp.array([1]), jnp.array([0, 0, 1])), (2, 2))
    assert (matrix @ jnp.array([5.0, 7.0])).tolist() == [0, 14]


@pytest.mark.usefixtures("cpu")
def test_xla_has_the_options_that_speed_depends_on_and_unknown_ones_are_dropped():
    assert internals.compiler_options(internals.WIDE_VECTORS) == internals.WIDE_VECTORS
    assert "xla_backend_optimization_level" in internals.compiler_options(internals.QUICK_COMPILE)
    assert internals.compiler_options({"xla_no_such_option": True}) == {}


@pytest.mark.usefixtures("cpu")
def test_xla_takes_its_flag_for_the_number_of_devices(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", f"--{internals.DEVICE_COUNT_FLAG}=5")
    code = "import jaxsvi; print(jaxsvi.use_all_cores().size)"
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"5"]


@pytest.mark.parametrize("on_cpu", [True, False])
def test_a_callback_gets_numpy_arrays_of_its_own_for_each_member(on_cpu, monkeypatch, request):
    if on_cpu:
        request.getfixturevalue("cpu")

    def doubled(given):
        assert type(given["x"]) is np.ndarray and given["x"].shape == (2,)
        given["x"] *= 2
        return [given["x"], given["x"][0] > 0, given["x"][:0]]

    monkeypatch.setattr(internals, "is_on_cpu", lambda: on_cpu)
    like, x = [X, np.True_, X[:0]], jnp.stack([X, -X])
    twice, positive, _ = jax.vmap(lambda x: internals.numpy_callback(doubled, like, {"x": x}))(x)
    assert (twice == 2 * x).all() and positive.tolist() == [True, False]


def test_the_device_for_callbacks_runs_programs_apart_from_the_others():
    with jax.default_device(device := internals.device_for_callbacks()):
        assert jax.jit(jnp.negative)(X).devices() == {device}
    assert device.client is not jax.devices()[0].client
