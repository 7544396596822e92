import csv
import json
from pathlib import Path

import numpy as np

from jaxsvi.storage.output import write_csv, write_run


def test_csv_keeps_numbers_whole_and_formulas_as_text(tmp_path):
    row = ["=1+1", " @x", "-2+3", "-2", 'é,"\n', -0.1 - 0.2, np.float32(0.1), 2**60 + 1, None]
    write_csv(tmp_path / "a.csv", ["+h"], [row])
    with open(tmp_path / "a.csv", encoding="utf-8", newline="") as file:
        header, found = csv.reader(file)
    assert header == ["'+h"]
    assert found[:5] == ["'=1+1", "' @x", "'-2+3", "-2", 'é,"\n']
    assert found[5:] == ["-0.30000000000000004", "0.1", str(2**60 + 1), ""]


def test_run_json_is_strict_json_with_versions_and_seed(tmp_path):
    write_run(tmp_path, "c", {"seed": np.int32(4), "file": Path("a")}, gap=np.array([np.nan]))
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["format_version"], record["seed"], record["gap"]) == (1, 4, [None])
    assert record["settings"] == {"seed": 4, "file": "a"}
    assert record["versions"]["numpy"] == np.__version__
