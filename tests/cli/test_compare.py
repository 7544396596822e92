import csv
import json
import os

import jax
import numpy as np
import pytest

import jaxsvi
from jaxsvi.cli import main
from jaxsvi.drivers.compare import call
from tests.made_results import made_comparison

SMALL = ["--markets", "2", "--paths", "3", "--steps", "200"]


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def numbers(table, name):
    return np.array([float(row[name]) for row in table])


@pytest.fixture(scope="module")
def cournot(tmp_path_factory):
    out = tmp_path_factory.mktemp("compare") / "out"
    extra = ["--sweep", "1", "250", "--tol", "1", "--seed", "7", "--out", str(out)]
    assert main(["compare", "cournot", *SMALL, *extra]) == 0
    return out


def test_every_documented_file_is_written_and_listed(cournot):
    record = json.loads((cournot / "run.json").read_text())
    tables = [f"{n}.csv" for n in ("summary", "traces", "tolerance", "allocation", "markets")]
    figures = [f"{n}.png" for n in ("error", "residual", "gap", "tolerance", "network")]
    assert record["files"] == sorted([*tables, *figures, "result.npz"])
    assert sorted(os.listdir(cournot)) == sorted([*record["files"], "run.json"])
    assert all((cournot / name).read_bytes().startswith(b"\x89PNG") for name in figures)
    assert (record["seed"], record["settings"]["steps"], record["settings"]["size"]) == (7, 200, 20)
    assert "in law" in record["sampling"]


def test_the_summary_the_traces_and_the_stored_result_agree(cournot):
    result, summary = jaxsvi.load(cournot), rows(cournot / "summary.csv")
    assert [row["method"] for row in summary] == list(result) and len(result) == 5
    residual = numbers(rows(cournot / "traces.csv"), "residual").reshape(5, 3, 200)
    np.testing.assert_array_equal(np.float32(residual), [t.residual for t in result.values()])
    rms = np.sqrt(np.mean(residual[..., -1] ** 2, axis=1))
    np.testing.assert_allclose(numbers(summary, "residual"), rms, rtol=1e-6)
    k = np.arange(200) + 5
    assert int(summary[0]["samples"]) == 250 * np.ceil(k * np.log(k) ** 1.05).sum()


def test_the_written_sales_and_prices_are_an_equilibrium(cournot):
    game = jaxsvi.models.cournot(jax.random.split(jax.random.key(7))[0], 20, 2)
    cost, intercept, slope = (np.asarray(v) for v in (game.cost, game.intercept, game.slope))
    allocation = rows(cournot / "allocation.csv")
    assert (allocation[-2]["firm"], allocation[-2]["market"]) == ("firm 20", "market 1")
    sales = numbers(allocation, "sales").reshape(20, 2)
    price = numbers(rows(cournot / "markets.csv"), "price")
    np.testing.assert_allclose(price, intercept - slope * sales.sum(axis=0), atol=1e-4)
    np.testing.assert_allclose(sales, np.clip((price - cost) / slope, 0, 2), atol=5e-3)


def test_the_sweep_runs_each_batch_factor(cournot):
    table = rows(cournot / "tolerance.csv")
    assert [row["batch"] for row in table] == ["1"] * 5 + ["250"] * 5
    for row in table:
        k = np.arange(int(row["steps"])) + 5
        assert int(row["samples"]) == int(row["batch"]) * np.ceil(k * np.log(k) ** 1.05).sum()


def test_the_default_run_is_compiled_unoptimised_by_the_command_alone(
    tmp_path, capsys, monkeypatch
):
    def whole(run, x0, steps):
        raise jaxsvi.InputError(f"light: {run.is_light()}")

    monkeypatch.setattr(call, "_whole", whole)
    assert main(["compare", "cournot", "--out", str(tmp_path)]) == 2
    assert "light: True" in capsys.readouterr().err
    problem, methods = jaxsvi.models.cournot(jax.random.key(0)), jaxsvi.models.paper_methods()
    with pytest.raises(jaxsvi.InputError, match="light: False"):
        jaxsvi.compare(problem, methods=methods, key=jax.random.key(0))


def test_options_reach_the_driver_and_times_reach_the_report(tmp_path, monkeypatch):
    def compare(problem, *, timing, gap, checkpoint, **options):
        assert timing and not gap and checkpoint == str(tmp_path)
        assert problem.sampling == "qmc" and problem.solution[0] > 0
        return made_comparison(x=np.array([[1.0, 0.0], [2.0, 0.0]]))

    monkeypatch.setattr(jaxsvi, "compare", compare)
    options = ["--size", "2", "--shifted", "--sampling", "qmc", "--timing"]
    options += ["--checkpoint", str(tmp_path), "--out", str(tmp_path)]
    assert main(["compare", "complementarity", *options]) == 0
    assert numbers(rows(tmp_path / "allocation.csv"), "x").tolist() == [1.5, 0]
    assert numbers(rows(tmp_path / "summary.csv"), "seconds").tolist() == [1, 5]
    assert (tmp_path / "time.png").exists()


def test_a_network_file_gives_flows_by_its_own_names_in_float64(tmp_path, capsys, monkeypatch):
    one = {"inertial": jaxsvi.methods.InertialSEG()}  # each method is more to compile
    monkeypatch.setattr("jaxsvi.cli.compare.paper_methods", lambda *settings: one)
    (tmp_path / "net.csv").write_text("source,target,capacity\n=A,$B^$,1.5\n")
    options = ["--network", str(tmp_path / "net.csv"), "--paths", "3", "--steps", "60"]
    options += ["--float64", "--out", str(tmp_path / "out")]
    assert main(["compare", "bandwidth", *options]) == 0
    (link,) = rows(tmp_path / "out" / "links.csv")
    assert (link["from"], link["to"]) == ("'=A", "$B^$")
    assert numbers(rows(tmp_path / "out" / "allocation.csv"), "flow").sum() == pytest.approx(1.5)
    assert jaxsvi.load(tmp_path / "out").values()[0].x.dtype == np.float64
    assert not jax.config.jax_enable_x64
    printed = capsys.readouterr()
    assert "in law" in printed.out and "Link use" in printed.out and not printed.err


def test_a_run_that_goes_non_finite_is_written_and_exits_with_1(tmp_path, capsys):
    assert main(["compare", "cournot", *SMALL, "--step-size", "1e38", "--out", str(tmp_path)]) == 1
    assert "NaN or inf in InertialSEG" in capsys.readouterr().err
    assert rows(tmp_path / "summary.csv")[0]["failed_paths"] == "3"
    assert not (tmp_path / "allocation.csv").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("cornot", "invalid choice"),
        ("bandwidth --network abilen", "abilene"),
        ("bandwidth --network missing.graphml", "missing.graphml"),
        ("cournot --network abilene", "option of bandwidth"),
        ("bandwidth --size 3", "option of cournot"),
        ("complementarity --gap", "bounded"),
        ("cournot --sampling some", "invalid choice"),
        ("cournot --paths 10000 --steps 10000", "--paths times --steps"),
        ("cournot --size 5000 --markets 5000", "number of variables"),
        ("cournot --step-size 1e300", "float32"),
        ("cournot --sweep 50 0", "--sweep"),
        ("cournot --seed 4294967296", "--seed"),
        ("cournot --steps 2.5", "--steps"),
        ("cournot --out file/below", "cannot write to"),
        ("cournot --checkpoint file/below", "cannot write to"),
        ("cournot --out earlier", "already holds summary.csv"),
        *[
            (f"cournot --{name} {bad}", name)
            for name in ("paths", "steps", "batch", "size", "tol", "step-size")
            for bad in ("0", "-1", "nan", "1e999", "ten")
        ],
    ],
)
def test_bad_input_gets_one_line_and_status_2_before_any_run(
    line, cause, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jaxsvi, "compare", lambda *args, **options: pytest.fail("it ran"))
    (tmp_path / "file").touch()
    (tmp_path / "earlier").mkdir()
    (tmp_path / "earlier" / "summary.csv").touch()
    assert main(["compare", "--out", "out", *line.split()]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert sorted(os.listdir()) == ["earlier", "file"]


def test_an_interruption_while_writing_leaves_nothing(cournot, tmp_path, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(jaxsvi, "compare", lambda *args, **options: jaxsvi.load(cournot))
    monkeypatch.setattr("jaxsvi.cli.compare.save_figure", interrupt)
    assert main(["compare", "cournot", *SMALL, "--out", str(tmp_path / "out")]) == 130
    assert not os.listdir(tmp_path)
