"""Every code block of the README and the manual runs."""

import os
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from jaxsvi.cli import main

ROOT = Path(__file__).parents[1]
# Other files run these pages, and check their results too.
CHECKED = {ROOT / "docs" / f"{name}.md" for name in ("examples", "layers", "training")}
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - CHECKED)]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_line(line):
    program, *arguments = shlex.split(line, comments=True) or [None]
    if program == "jaxsvi":
        assert main(arguments) == 0
    elif program == "make":  # these targets are what runs the tests
        assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
    elif program:
        assert os.system(line) == 0


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                run_line(line)
    plt.close("all")
