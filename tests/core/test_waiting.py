"""A long call in a notebook shows that it is alive, and leaves no text behind."""

import nbformat
from nbclient import NotebookClient

CELLS = """
import time, jaxsvi

def slow_to_trace(x):
    time.sleep(1.5)
    return x - 2

found = jaxsvi.solve(jaxsvi.Problem(slow_to_trace), 0.0)
---
assert jaxsvi.solve(jaxsvi.Problem(lambda x: x - 3), 0.0).x == 3
"""


class Watcher(NotebookClient):
    def process_message(self, message, cell, index):
        if message["msg_type"].endswith("display_data"):
            self.shown.append((index, message["content"]["data"]["text/plain"]))
        return super().process_message(message, cell, index)


def test_a_slow_call_shows_its_seconds_and_then_clears_them(tmp_path):
    cells = [nbformat.v4.new_code_cell(source) for source in CELLS.split("---")]
    client = Watcher(nbformat.v4.new_notebook(cells=cells), timeout=300)
    client.shown = []
    client.execute(cwd=tmp_path)
    first_cell = [text for index, text in client.shown if index == 0]
    assert first_cell[0].startswith("jaxsvi.solve is working: ")
    assert [output.data["text/plain"] for output in cells[0].outputs] == [""]
