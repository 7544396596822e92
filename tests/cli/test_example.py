import pytest

from jaxsvi.cli import main
from jaxsvi.files import read_problem


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "kind, shape", [("Cournot", (3, 3)), ("bandwidth", (8,)), ("affine", (4,))]
)
def test_each_example_is_a_problem_with_noise(tmp_path, x64, kind, shape):
    assert main(["example", kind, "--out", str(tmp_path)]) == 0
    problem = read_problem(tmp_path / "problem.toml")
    assert problem.start.shape == shape and problem.noise is not None


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_an_example_may_be_written_again_until_it_is_edited(flags, tmp_path, capsys):
    line = ["example", "affine", "--out", str(tmp_path), *flags]
    assert main(line) == main(line) == 0
    (tmp_path / "problem.toml").write_text("mine")
    assert main(line) == 2
    assert "already holds problem.toml" in capsys.readouterr().err
    assert (tmp_path / "problem.toml").read_text() == "mine"
