import contextlib
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsvi import InputError
from jaxsvi.files.problems.toml import line_of, parse_toml

TEXT = '''a = """ [x]
b = 1 \\""" """  # "]
"b.c" . d = [1.5, 1979-05-27 07:32:00,
  # a comment, with ] in it
  [2, { e = '#', f.g = [
     3,] }],
]
[[t]]
[t.u]
v = {}
[[t]]
v = \'\'\'it's\'\'\'
w = 1'''


@pytest.mark.parametrize(
    "place, line",
    [
        (("a",), 1),
        (("b.c", "d", 1), 3),
        (("b.c", "d", 2, 1, "e"), 5),
        (("b.c", "d", 2, 1, "f", "g", 0), 6),
        (("t", 0, "u", "v"), 10),
        (("t", 1), 11),
        (("t", 1, "w"), 13),
        ((), None),
    ],
)
def test_each_value_is_found_on_its_line(place, line):
    assert line_of(TEXT, place) == line


def test_what_a_string_holds_is_no_key():
    with pytest.raises(KeyError):
        line_of(TEXT, ("b",))


def test_valid_toml_means_what_it_means_to_tomllib():
    text = TEXT + '\nx = "“True” \u2212 \xa0"'
    assert parse_toml("p", text)[0] == tomllib.loads(text)


def test_a_markdown_fence_is_dropped_and_the_lines_keep_their_numbers():
    content, text = parse_toml("p", "\n```toml\na = '''\n```\n'''\nb = 2\n```\n")
    assert content == {"a": "```\n", "b": 2} and line_of(text, ("b",)) == 6


def test_the_habits_of_a_word_processor_are_undone():
    text = "a\xa0=\xa0[\u22121.5, 1e\u22123, Inf]\nZürich = “it’s #1”\nc = TRUE"
    assert parse_toml("p", text)[0] == {
        "a": [-1.5, 1e-3, float("inf")],
        "Zürich": "it’s #1",
        "c": True,
    }


@pytest.mark.parametrize(
    "text, message",
    [
        ("a = 1\nb = 1,5\n", "p:2: .*decimal points"),
        ("a = word\n", "p:1: .*text needs quotes"),
        ('a = "c:\\data"\n', "p:1: .*write a path with /"),
        ("a = 1\nb = [1, 2", "p:2: .*cut short"),
        ("a = " + "[" * 5000, "p:1: values nest"),
        ("a." * 5000 + "a = 1", "p:1: values nest"),
        ("a = " + "9" * 5000, "too long"),
    ],
    ids=range(7),
)
def test_bad_syntax_gets_a_line_and_a_hint(text, message):
    with pytest.raises(InputError, match=message):
        parse_toml("p", text)


def places(value):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (key,)
            yield from ((key, *inner) for inner in places(value[key]))


@settings(max_examples=200)
@given(st.integers(0, len(TEXT)), st.integers(0, 3), st.text("\"'[]{}=,.#\\\n a“é", max_size=2))
def test_a_damaged_file_is_refused_or_has_a_line_for_each_value(at, removed, added):
    with contextlib.suppress(InputError):
        content, text = parse_toml("p", TEXT[:at] + added + TEXT[at + removed :])
        assert all(1 <= line_of(text, place) <= text.count("\n") + 1 for place in places(content))
