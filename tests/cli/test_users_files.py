"""No command replaces or deletes a file that it reads or did not write, and each knows at once."""

import os
from pathlib import Path

import pytest

import jaxsvi
from jaxsvi.cli import main
from jaxsvi.models import traffic
from jaxsvi.storage.folder import WAITING
from jaxsvi.storage.output import write_run

LINKS = "from,to,capacity,free_flow_time\n1,2,100,10\n1,2,100,20\n"
TRIPS = "origin,destination,demand\n1,2,400\n"
EDGES = "source,target,capacity\nA,B,10\nB,C,10\n"
AFFINE = 'version = 1\nkind = "affine"\nmatrix = "{}"\n[variables]\noffset = -1\n'


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(files, listed=False):
    for name, text in files.items():
        Path(name).write_text(text)
    if listed:
        write_run(Path(), "earlier", {})


def refusal(line, monkeypatch, capsys):
    """The message of a command that must stop before its work, and touch nothing."""
    for work in ("solve", "compare", "study"):
        monkeypatch.setattr(jaxsvi, work, None)
    monkeypatch.setattr(traffic, "assign", None)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main([*line.split(), "--out", ".", "--overwrite"]) == 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    return capsys.readouterr().err


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("traffic links.csv flows.csv", {"links.csv": LINKS, "flows.csv": TRIPS}),
        ("traffic gap.csv trips.csv", {"gap.csv": LINKS, "trips.csv": TRIPS}),
        ("compare bandwidth --network links.csv", {"links.csv": EDGES}),
        ("solve p.toml", {"p.toml": AFFINE.format("answer.csv"), "answer.csv": "2"}),
        ("study --problems p.toml", {"p.toml": AFFINE.format("pairs.csv"), "pairs.csv": "2"}),
    ],
)
def test_an_input_with_a_results_name_is_refused(line, files, listed, monkeypatch, capsys):
    write(files, listed)
    assert "would replace this input" in refusal(line, monkeypatch, capsys)


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("study --problems wavy", "methods.tex"),
        ("study --problems wavy", "data_profile.pdf"),
        ("compare cournot --timing", "time.png"),
        ("compare complementarity --pdf", "coordinates.pdf"),
        ("traffic links.csv trips.csv", "run.json"),
        ("example cournot", "demand.csv"),
    ],
)
def test_a_users_file_with_a_results_name_is_refused(line, name, monkeypatch, capsys):
    write({"links.csv": LINKS, "trips.csv": TRIPS, name: "mine"})
    assert f"already holds {name}" in refusal(line, monkeypatch, capsys)


def test_inputs_stay_though_the_earlier_run_lists_them():
    write({"links.csv": LINKS, "node.csv": "node,x,y\n1,0,0\n2,1,0\n", "stale.csv": ""}, True)
    write({"trips.csv": TRIPS})
    assert main(["traffic", "links.csv", "trips.csv", "--out", ".", "--overwrite"]) == 0
    assert {"links.csv", "node.csv", "map.png"} <= set(os.listdir()) and not Path(
        "stale.csv"
    ).exists()


def test_any_command_first_moves_in_the_results_of_one_that_was_killed():
    Path(WAITING).mkdir()
    write({f"{WAITING}/flows.csv": "1"})
    assert main(["solve", "missing.toml", "--out", "."]) == 2
    assert os.listdir() == ["flows.csv"]
