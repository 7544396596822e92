"""The time to a first answer follows the programs that are compiled, and their kernels."""

import jax
import numpy as np
import pytest

import jaxsvi
from benchmarks.problems import first_answers
from jaxsvi._tracing import boundary
from jaxsvi.oracle.chunks import chunk_sum


@pytest.fixture
def kernels(monkeypatch):
    """A dict that gains the number of kernels in each program that the loop of `solve` runs."""
    counts, program = {}, boundary._program

    def counted(function, light, *static):
        def run(*args, **named):
            text = (
                jax.jit(function, static_argnames=static).lower(*args, **named).compile().as_text()
            )
            counts[function.__name__] = text.count(" fusion(")
            return program(function, light, *static)(*args, **named)

        return run

    monkeypatch.setattr(boundary, "_program", counted)
    return counts


@pytest.mark.parametrize(
    ("case", "steps", "most"),
    [(first_answers.box, "_swept", 60), (first_answers.polyhedron, "_interior_points_step", 130)],
)
def test_a_first_answer_compiles_its_check_and_its_first_phase_alone(case, steps, most, kernels):
    case(jaxsvi)
    assert set(kernels) == {"measure", "judge", steps} and sum(kernels.values()) <= most


def test_an_interval_compiles_one_program_beyond_those_of_its_solve(compilations):
    first_answers.interval(jaxsvi)
    names = [about["fun_name"] for about in compilations]
    assert all(names.count(f"jit({name})") <= 1 for name in ("_swept", "measure", "_interval"))


@pytest.mark.parametrize(
    "feasible",
    [jaxsvi.sets.Box(0.0, 1.5), jaxsvi.sets.Polyhedron([[0, 1]], [1.5])],
    ids=["box", "row"],
)
def test_a_jitted_dense_solve_can_be_exported(feasible):
    def root(c):
        return jaxsvi.solve(jaxsvi.Problem(lambda x: x**3 - c, None, feasible), np.ones(2)).x

    c = np.float32([1 / 8, 8])
    np.testing.assert_allclose(jax.export.export(jax.jit(root))(c).call(c), [0.5, 1.5], rtol=1e-6)


def test_newtons_step_holds_one_copy_of_an_operator_with_noise():
    def operator(x, xi):
        return jax.lax.erf(x - xi)

    init, step = jaxsvi.methods.Newton().bind(
        jaxsvi.Problem(operator, jaxsvi.noise.Uniform(0.0, 1.0))
    )
    text = str(jax.make_jaxpr(step)(init(np.zeros(3, "f")), jax.random.key(0)))
    assert text.count("jaxsvi_chunk_sum") == 1


def test_a_wide_loop_over_draws_is_not_made_one_kernel_for_one_thread():
    def total(x, count):
        return chunk_sum(lambda i: [jax.numpy.tanh(x + i.astype(x.dtype))], count)

    x = np.zeros((20, 20, 128), "f")
    program = jax.jit(total).lower(x, 3).compile({"xla_disable_hlo_passes": ""})
    assert "xla_cpu_small_call" not in program.as_text()
    np.testing.assert_allclose(total(x, np.int32(3))[0], np.tanh([1, 2]).sum(), rtol=1e-6)


def test_the_papers_comparison_has_few_kernels():
    def run(key):
        game, methods = jaxsvi.models.cournot(key, 3, 2), jaxsvi.models.paper_methods()
        return jaxsvi.compare(game, methods=methods, key=key, paths=2, steps=2)

    assert jax.jit(run).lower(jax.random.key(0)).compile().as_text().count(" fusion(") <= 520
