"""The files in fixtures/problems-v1 must go on loading: add to them, and never edit them."""

import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxsvi import InputError, noise
from jaxsvi.files import read_problem

STORED = Path(__file__).parents[2] / "fixtures" / "problems-v1"
AFFINE = 'version = 1\nkind = "affine"\nmatrix = [[2, 1], [0, 3]]\n[variables]\n'

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def edited(tmp_path):
    """Read a stored problem with one replacement made in one of its files."""

    def edited(name, old, new, **files):
        shutil.copytree((STORED / name).parent, tmp_path, dirs_exist_ok=True)
        text = (STORED / name).read_text(encoding="utf-8")
        assert old in text
        (tmp_path / Path(name).name).write_text(text.replace(old, new, 1), encoding="utf-8")
        for stem, content in files.items():
            (tmp_path / f"{stem}.csv").write_text(content, encoding="utf-8")
        return read_problem(tmp_path / "problem.toml")

    return edited


@pytest.fixture
def written(tmp_path):
    def written(text, **files):
        for stem, content in files.items():
            (tmp_path / f"{stem}.csv").write_text(content, encoding="utf-8")
        (tmp_path / "problem.toml").write_text(text, encoding="utf-8")
        return read_problem(tmp_path / "problem.toml")

    return written


def test_the_stored_market_is_a_duopoly_with_joint_scenarios():
    problem = read_problem(STORED / "cournot" / "problem.toml")
    assert (problem.firm_names, problem.market_names) == (("=1+1", "Small"), ("Zürich", "$x^$"))
    assert problem.noise.rows["cost"].tolist() == [[0.5, 3], [2.5, 7]]
    # x = (intercept − 2·own cost + other cost) / (3·slope), at costs 1, 4 and intercepts 10, 22.
    np.testing.assert_allclose(problem.solution, [[4, 4], [1, 2.5]], atol=1e-12)


def test_the_stored_network_shares_its_first_link_by_weight():
    problem = read_problem(STORED / "bandwidth" / "problem.toml")
    assert problem.route_names == ("A > B", "A > B > C")
    np.testing.assert_allclose(problem.solution, [5, 1], atol=1e-9)  # 3/(1 + x) = 1/(1 + y)
    variance = np.expm1(problem.noise.log_std**2) * problem.noise.mean**2
    np.testing.assert_allclose(variance, 0.25)


def test_the_stored_affine_problem_has_its_known_solution():
    problem = read_problem(STORED / "affine" / "problem.toml")
    x = np.array([2, 1, 0.5])
    assert problem.names == ("a", "b", "c")
    np.testing.assert_allclose(problem.mean(x), [0, 0, -2], atol=1e-12)
    np.testing.assert_allclose(problem.feasible.project(x + np.array([1, 1, 2])), x, atol=1e-12)


def european(name, text):
    if name.endswith(".csv"):
        return "A title\n\n" + text.upper().replace(",", ";").replace(".", ",").replace("\n", ";\n")
    if name.endswith(".toml"):
        text = re.sub(r'(?m)^\w+ =|^\[.*|"\w+\.\w+"|(?<=kind = ).*', lambda m: m[0].upper(), text)
        return text.replace(" = ", "\xa0= ").replace("= -", "= \u2212")
    return text


@pytest.mark.parametrize("kind", ["cournot", "bandwidth", "affine"])
def test_files_from_a_european_windows_machine_give_the_same_numbers(tmp_path, kind):
    for file in (STORED / kind).iterdir():
        text = european(file.name, file.read_text(encoding="utf-8"))
        (tmp_path / file.name).write_text(text, encoding="utf-16", newline="\r\n")
    found, clean = (read_problem(folder / "problem.toml") for folder in (tmp_path, STORED / kind))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(clean), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize(
    "offset, file",
    [
        ("[1.5, -2]", ""),
        ("{ X2 = -2, x1 = 1.5 }", ""),
        ('"q.csv"', "1.5\n-2\n"),
        ('"q.csv"', "offset\n1,5\n-2\n"),
        ('"q.csv"', "x2;x1\n-2;1,5\n"),
        ('"q.csv"', "x2,-2\nx1,1.5\n"),
        ("'.\\q.csv'", "%%MatrixMarket matrix coordinate real general\n2 1 2\n2 1 -2\n1 1 1.5\n"),
    ],
)
def test_a_vector_may_be_given_in_any_form(written, offset, file):
    problem = written(f"{AFFINE}offset = {offset}", q=file)
    assert problem.noise is None
    assert problem.operator(np.array([1.0, 0.0])).tolist() == [3.5, -2]


def test_a_vector_of_decimal_commas_is_not_taken_for_two_columns(written):
    with pytest.raises(InputError, match=r"q.csv:1: .*--decimal"):
        written(AFFINE + 'offset = "q.csv"', q="1,5\n2,5\n")
    problem = written('decimal = ","\n' + AFFINE + 'offset = "q.csv"', q="1,5\n2,5\n")
    assert problem.operator(np.zeros(2)).tolist() == [1.5, 2.5]


def test_a_matrix_with_names_is_put_in_the_order_of_the_variables(written):
    text = AFFINE.replace("[[2, 1], [0, 3]]", '"m.csv"') + "offset = 0\n"
    table = ",b,a\na,1,2\nb,3,0\n"
    assert written(text, m=table).names == ("b", "a")
    problem = written(text + 'names = ["A", "B"]', m=table)
    assert problem.operator(np.array([1.0, 10.0])).tolist() == [12, 30]


@pytest.mark.parametrize(
    "keys, expected",
    [
        ('"Uniform", low = [0, 1], high = 2', noise.Uniform([0, 1], [2, 2])),
        ('"uniform", spread = 0.5', noise.Uniform([-3, 2], [-1, 6])),
        ('"normal", std = { column = "SD" }', noise.Normal([-2, 4], [0.5, 0.25])),
        (
            '"normal", covariance = [[2, 1], [1, 2]]',
            noise.MultivariateNormal([-2, 4], [[2, 1], [1, 2]]),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*column 'sd' is not used")
def test_a_distribution_takes_numbers_from_the_table_of_its_section(written, keys, expected):
    text = f'{AFFINE}file = "v.csv"\noffset = {{ distribution = {keys} }}'
    assert repr(written(text, v="name,offset,sd\na,-2,0.5\nb,4,0.25\n").noise) == repr(expected)


def test_a_column_that_is_not_used_is_pointed_out(written):
    with pytest.warns(UserWarning, match="v.csv:1: column 'maximum' is not used"):
        written(AFFINE + 'file = "v.csv"', v="name,offset,maximum\na,1,2\nb,1,2\n")


def test_a_firm_can_be_kept_out_of_a_market(edited):
    new = 'names = ["=1+1", "Small"]\ncapacity = { by_market = [[inf, inf], [0, inf]] }'
    problem = edited("cournot/problem.toml", 'file = "firms.csv"', new)
    np.testing.assert_allclose(problem.solution, [[4.5, 4], [0, 2.5]], atol=1e-12)


def test_fixed_weights_make_a_problem_with_no_noise(edited):
    old = '{ distribution = "lognormal", mean = [3, 1], std = 0.5 }'
    problem = edited("bandwidth/problem.toml", old, "[3, 1]")
    assert problem.noise is None
    np.testing.assert_allclose(problem.operator(problem.solution), -0.5)


COURNOT, BANDWIDTH, LINEAR = (f"{k}/problem.toml" for k in ("cournot", "bandwidth", "affine"))


@pytest.mark.parametrize(
    "name, old, new, message",
    [
        (COURNOT, "version = 1", "version = 2\nnew = 1", ":1: version must be 1"),
        (COURNOT, "version = 1", "", ":1: the file must start with: version = 1"),
        (COURNOT, "kind", "knid", ":2: unknown key 'knid'; did you mean 'kind'"),
        (COURNOT, '"cournot"', '"cornot"', ":2: .*did you mean 'cournot'"),
        (COURNOT, "[firms]", "[network]", ":4: unknown key 'network'"),
        (COURNOT, "slope", "slop", ":10: unknown key 'slop' in markets; did you mean 'slope'"),
        (COURNOT, "slope", "SLOPE = 1\nslope", ":11: 'slope' is given twice"),
        (COURNOT, "slope", "# slope", ":8: markets needs 'slope'"),
        (COURNOT, "= 2,", "= 0,", r":10: markets.slope.\$x\^\$ must be positive"),
        (COURNOT, "= 2,", "= true,", ":10: .*must be a number"),
        (COURNOT, '"Zürich" = 1', "Zurich = 1", ":10: .*did you mean 'Zürich'"),
        (COURNOT, ', "Zürich" = 1', "", ":10: .*nothing is given for the market 'Zürich'"),
        (COURNOT, '"Zürich",', '"Zürich",\n"Zürich ",', ":10: .*'Zürich' appears twice"),
        (COURNOT, "firms.csv", "firm.csv", ":5: .*no file 'firm.csv'; did you mean 'firms.csv'"),
        (COURNOT, "firms.csv", ".", ":5: .*no file"),
        (COURNOT, "cost =", "capacity = 1\ncost =", ":6: .*also a column of the file"),
        (COURNOT, "{ scenarios", "{ senarios", ":6: .*did you mean 'scenarios'"),
        ("cournot/firms.csv", "100", "-1", "firms.csv:3: column 'capacity' must be zero or more"),
        ("cournot/scenarios.csv", "Small", "Smal", "scenarios.csv:1: .*did you mean 'Small'"),
        (BANDWIDTH, "routes = 1", "routes = 1.5", ":7: network.routes must be a whole number"),
        (BANDWIDTH, '["A", "C"]', '\n["A", "D"]', ":11: .*unknown node 'D'"),
        (BANDWIDTH, '["A", "C"]', '["a", "b"]', ":10: .*appears twice"),
        (BANDWIDTH, '["A", "C"]', '["A", "A"]', ":10: .*starts where it ends"),
        (BANDWIDTH, '["A", "C"]', '"AC"', ":10: .*a list of pairs"),
        (BANDWIDTH, '"far"', '"far", "x"', ":11: there are 3 names for 2 pairs"),
        (BANDWIDTH, "std", "sd", ":12: .*did you mean 'std'"),
        ("bandwidth/line.graphml", "2.5", "0", "toml:10: .*'A' to 'C' has no route over links"),
        (LINEAR, '"matrix.mtx"', "[[1, 2], [3, 4]]", ":3: matrix is 2 × 2, and must be 3 × 3"),
        (LINEAR, '"matrix.mtx"', "[[1, 2],\n[3]]", ":4: this row of matrix has 1 numbers"),
        (LINEAR, "0.1", "[1,\n-1, 1]", ":8: variables.offset.std must be finite and not negative"),
        (LINEAR, "0.1", "1" + "0" * 400, ":7: .*must be finite"),
        (LINEAR, "0.1", "\"__import__('os').getcwd()\"", ":7: .*there is no file"),
        (LINEAR, "std = 0.1", "covariance = [[1,2,0], [2,1,0], [0,0,1]]", ":7: .*semidefinite"),
        (LINEAR, "lower = 0", "lower = [0, 0]", ":8: .*has 2 numbers for 3 variables"),
        (LINEAR, "lower = 0", "lower = 0\nupper = { b = -1 }", ":9: 'b' has lower = 0 above"),
        (LINEAR, "equals = 3", "equals = -3", ":10: constraints: .*empty"),
        (LINEAR, "equals = 3", "", ":10: a constraint needs 'at_most'"),
        (LINEAR, "at_most", "atmost", ":17: .*did you mean 'at_most'"),
        ("affine/offset.csv", "b,-4\n", "", "offset.csv:1: nothing is given for the variable 'b'"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_reported_with_its_file_line_and_cause(edited, name, old, new, message):
    with pytest.raises(InputError, match=message) as caught:
        edited(name, old, new)
    assert "\n" not in str(caught.value)


def test_a_game_too_large_to_hold_is_refused_before_it_is_made(written):
    names = str([f"n{i}" for i in range(8000)])
    with pytest.raises(InputError, match="64,000,000 variables are more than the limit"):
        written(f'version=1\nkind="cournot"\n[firms]\nnames={names}\n[markets]\nnames={names}')


@pytest.mark.parametrize(
    "name, limit, message",
    [
        (LINEAR, "affine.MAX_VARIABLES", ":3: matrix: 3 variables"),
        (LINEAR, "affine.MAX_CONSTRAINTS", "constraints: 2 rows"),
        (LINEAR, "affine.MAX_CELLS", ":10: constraints: 1 × 3 numbers"),
        (LINEAR, "values.MAX_CELLS", ":7: variables.offset.mean: 3 × 1 numbers"),
        (BANDWIDTH, "bandwidth.MAX_CELLS", ":9: demands: 2 × 2 numbers"),
    ],
)
def test_each_limit_names_its_place_and_the_size(name, limit, message, monkeypatch):
    monkeypatch.setattr(f"jaxsvi.files.problems.{limit}", 1)
    with pytest.raises(InputError, match=f"{message} are more than the limit of 1$"):
        read_problem(STORED / name)


def test_a_covariance_past_its_limit_is_refused_before_it_is_read(edited, monkeypatch):
    monkeypatch.setattr("jaxsvi.files.problems.uncertainty.MAX_CORRELATED", 2)
    with pytest.raises(InputError, match=r":7: .* 3 correlated quantities are more than the limit"):
        edited(LINEAR, "std = 0.1", 'covariance = "absent.csv"')
