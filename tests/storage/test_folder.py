import contextlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from jaxsvi import InputError, load
from jaxsvi.storage import atomic
from jaxsvi.storage.folder import WAITING, output_folder
from jaxsvi.storage.output import write_run

STORED = Path(__file__).parents[1] / "fixtures" / "results-v1"


def run(path, files, overwrite=False, inputs=()):
    with output_folder(path, files, overwrite, inputs) as folder:
        for name, text in files.items():
            (folder / name).write_text(text)
        write_run(folder, "test", {"seed": 1})


def content(folder):
    return {p.name: p.read_text() for p in folder.iterdir()}


def test_a_new_folder_appears_only_when_it_is_complete(tmp_path):
    with output_folder(tmp_path / "a" / "b", ["x.csv"]) as folder:
        (folder / "x.csv").write_text("1")
        assert not (tmp_path / "a").exists()
    assert content(tmp_path / "a" / "b") == {"x.csv": "1"}
    assert os.listdir(tmp_path) == ["a"]


@pytest.mark.parametrize("name", [".", "new/deep"])
def test_an_interruption_leaves_nothing(tmp_path, name):
    with pytest.raises(KeyboardInterrupt), output_folder(tmp_path / name, ["x.csv"]) as folder:
        (folder / "x.csv").write_text("1")
        raise KeyboardInterrupt
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("name", ["file", "file/below", "x" * 300, "new/" + "x" * 300])
def test_a_place_that_cannot_be_written_is_refused_on_entry(tmp_path, name):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="cannot write to"):
        output_folder(tmp_path / name, [], overwrite=True).__enter__()
    assert content(tmp_path) == {"file": "mine"}


def test_earlier_results_are_refused_on_entry(tmp_path):
    run(tmp_path, {"a.csv": "1"})
    with pytest.raises(InputError, match="--overwrite"):
        output_folder(tmp_path, ["b.csv"]).__enter__()


def test_a_run_that_finishes_second_does_not_replace_the_first(tmp_path):
    with (
        pytest.raises(InputError, match="already holds"),
        output_folder(tmp_path / "o", ["a.csv"]) as folder,
    ):
        (folder / "a.csv").write_text("second")
        run(tmp_path / "o", {"a.csv": "first"})
    assert (tmp_path / "o" / "a.csv").read_text() == "first"


def test_overwriting_drops_the_earlier_run_and_keeps_other_files(tmp_path):
    run(tmp_path, {"a.csv": "1", "stale.png": "1"})
    (tmp_path / "mine.csv").write_text("mine")
    run(tmp_path, {"a.csv": "2"}, overwrite=True)
    found = content(tmp_path)
    assert json.loads(found.pop("run.json"))["files"] == ["a.csv"]
    assert found == {"a.csv": "2", "mine.csv": "mine"}


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("case", ["unlisted", "edited", "link", "dead link", "folder", "run.json"])
def test_a_file_that_is_not_ours_is_refused_on_entry(case, overwrite, tmp_path):
    run(tmp_path, {"a.csv": "1"})
    (tmp_path / "mine.csv").write_text("1")
    file = tmp_path / {"unlisted": "b.csv", "run.json": "run.json"}.get(case, "a.csv")
    file.unlink(missing_ok=True)
    if "link" in case:
        file.symlink_to("mine.csv" if case == "link" else "nowhere")
    elif case == "folder":
        file.mkdir()
    else:
        file.write_text('{"files": ["mine.csv"]}')
    with pytest.raises(InputError, match=f"holds {file.name}, which jaxsvi did not write"):
        output_folder(tmp_path, [file.name], overwrite).__enter__()


def test_a_file_that_appears_during_the_run_is_not_replaced(tmp_path):
    with (
        pytest.raises(InputError, match="holds a"),
        output_folder(tmp_path, ["a.csv"], True) as new,
    ):
        (new / "a.csv").write_text("result")
        (tmp_path / "a.csv").write_text("mine")
    assert content(tmp_path) == {"a.csv": "mine"}


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_earlier_result_stays_if_it_is_read_or_was_edited(link, tmp_path):
    run(out := tmp_path / "out", {"read.csv": "1", "edited.csv": "1", "stale.csv": "1"})
    (out / "edited.csv").write_text("mine")
    read = out / ".." / "out" / "read.csv"
    if link:
        link(out / "read.csv", read := tmp_path / "other name")
    with pytest.raises(InputError, match="would replace this input"):
        output_folder(out, ["read.csv"], True, [read]).__enter__()
    run(out, {}, True, [read])
    run(out, {}, True)  # and it is the user's from then on
    assert sorted(os.listdir(out)) == ["edited.csv", "read.csv", "run.json"]


def test_a_record_cannot_name_a_file_outside_its_folder(tmp_path):
    (tmp_path / "mine.csv").touch()
    (out := tmp_path / "out").mkdir()
    listed = ["../mine.csv", str(tmp_path / "mine.csv"), ".."]
    (out / "run.json").write_text(json.dumps({"format": "jaxsvi-run", "files": listed}))
    run(out, {}, overwrite=True)
    assert (tmp_path / "mine.csv").exists()


@contextlib.contextmanager
def after_each_change(react):
    """Calls `react` whenever a path has been renamed or removed."""

    def watched(change):
        return lambda *arguments: (change(*arguments), react())[0]

    with pytest.MonkeyPatch.context() as patch:
        for name in ("rename", "unlink", "rmdir"):
            patch.setattr(Path, name, watched(getattr(Path, name)))
        yield


OLD, NEW = {"a.csv": "old", "b.csv": "old"}, {"a.csv": "new", "c.csv": "new"}
CHANGES = 9  # one to commit, four to clear the way, three to move in, and one to tidy


def results_in(folder):
    found = content(folder)
    listed = json.loads(found.pop("run.json"))["files"]
    assert found.pop("mine.csv") == "mine" and sorted(found) == listed
    return found


@pytest.fixture
def killed(tmp_path):
    """The folder as a kill would leave it after each change that `--overwrite` makes."""
    run(out := tmp_path / "out", OLD)
    (out / "mine.csv").write_text("mine")
    copies, tidied = [], shutil.ignore_patterns(f"{atomic._PREFIX}*")

    def copy():
        copies.append(shutil.copytree(out, tmp_path / str(len(copies)), ignore=tidied))

    with after_each_change(copy):
        run(out, NEW, overwrite=True)
    assert len(copies) == CHANGES
    return copies


def test_a_kill_at_any_moment_leaves_one_whole_run(killed):
    for folder in killed:
        assert len({p.read_text() for p in folder.glob("?.csv")}) <= 1  # the runs are never mixed
        with pytest.raises(InputError, match="--overwrite"):
            run(folder, {})
        assert results_in(folder) == NEW


def test_a_file_that_is_made_after_a_kill_is_kept(killed):
    for folder in killed[:5]:
        (folder / "a.csv").write_text("made since")
        with pytest.raises(InputError, match="is in the way"):
            run(folder, NEW, overwrite=True)
        assert (folder / "a.csv").read_text() == "made since"
        assert (folder / WAITING / "a.csv").read_text() == "new"


def test_a_result_loads_while_it_waits_to_move_in(tmp_path):
    (tmp_path / WAITING).mkdir()
    shutil.copy(STORED / "solution.npz", tmp_path / WAITING / "result.npz")
    assert load(tmp_path).converged


@pytest.mark.parametrize("changes", range(CHANGES))
def test_an_interruption_while_overwriting_finishes_the_move(tmp_path, changes):
    run(tmp_path, OLD)
    (tmp_path / "mine.csv").write_text("mine")
    done = iter(range(2 * CHANGES))

    def interrupt():
        if next(done) == changes:
            raise KeyboardInterrupt

    with after_each_change(interrupt), pytest.raises(KeyboardInterrupt):
        run(tmp_path, NEW, overwrite=True)
    assert results_in(tmp_path) == NEW


@pytest.mark.skipif(os.name != "posix", reason="only there can a process be probed")
def test_partial_files_of_dead_processes_are_removed_and_of_live_ones_kept(tmp_path):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as child:
        child.wait()
    dead, live = (tmp_path / f"{atomic._PREFIX}{pid}-0123abcd" for pid in (child.pid, os.getpid()))
    dead.mkdir()
    live.mkdir()
    run(tmp_path, {})
    assert live.exists() and not dead.exists()
