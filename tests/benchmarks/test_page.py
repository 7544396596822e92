"""The benchmark command rewrites its own part of the performance page and no other."""

import pytest

from benchmarks.harness.page import write_section

PAGE = "1\n<!-- begin a -->\nold a\n<!-- end a -->\nmid\n<!-- begin ab -->\nold\n<!-- end ab -->\n"


def test_only_the_named_section_is_replaced(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(PAGE)
    for text in ("first", r"3× \1"):
        write_section(page, "a", text)
    assert page.read_text(encoding="utf-8") == PAGE.replace("\nold a\n", "\n\n3× \\1\n\n")


def test_a_page_without_the_markers_is_left_alone(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(PAGE)
    with pytest.raises(ValueError, match="begin c"):
        write_section(page, "c", "new")
    assert page.read_text() == PAGE
