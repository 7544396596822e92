"""The time to a first answer follows the programs that are compiled, and their kernels."""

import jax
import numpy as np
import pytest

import jaxsvi
from benchmarks.problems import first_answers
from jaxsvi.drivers.solve import answer


@pytest.fixture
def runs(monkeypatch):
    """A list that gains the task of each compiled run of `solve` outside an operator."""
    tasks, run = [], answer._compiled_run

    def recorded(task):
        if task.staged.eager:
            tasks.append(task)
        return run(task)

    monkeypatch.setattr(answer, "_compiled_run", recorded)
    return tasks


def kernels(task):
    return jax.jit(answer._compiled_run).lower(task).compile().as_text().count(" fusion(")


@pytest.mark.parametrize(
    ("case", "most"), [(first_answers.box, 130), (first_answers.polyhedron, 170)]
)
def test_a_first_answer_is_one_run_of_few_kernels(case, most, runs):
    case(jaxsvi)
    (task,) = runs
    assert kernels(task) <= most


def test_an_interval_compiles_one_program_beyond_those_of_its_solve(compilations):
    first_answers.interval(jaxsvi)
    names = [about["fun_name"] for about in compilations]
    assert sum("_compiled_run" in name for name in names) <= 1
    assert sum("_interval" in name for name in names) <= 1


def test_newtons_step_holds_one_copy_of_an_operator_with_noise():
    def operator(x, xi):
        return jax.lax.erf(x - xi)

    init, step = jaxsvi.methods.Newton().bind(
        jaxsvi.Problem(operator, jaxsvi.noise.Uniform(0.0, 1.0))
    )
    text = str(jax.make_jaxpr(step)(init(np.zeros(3, "f")), jax.random.key(0)))
    assert text.count("jaxsvi_chunk_sum") == 1
