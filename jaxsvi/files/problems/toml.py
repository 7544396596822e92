"""TOML as people save it, and the line of each value, which `tomllib` does not keep."""

import re
import tomllib
import unicodedata
import uuid
from collections.abc import Iterator
from typing import Any, TypeAlias

from jaxsvi._core.checks import quoted
from jaxsvi.files.numerals import MINUS_SIGNS
from jaxsvi.files.text import FilePath, file_error

Place: TypeAlias = tuple[str | int, ...]

MAX_DEPTH = 32

# A string that is never closed runs to the end of its line or file, so no text is scanned twice.
_TOKEN = re.compile(
    r'(?P<string>"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\[^\n])*+"?'
    r"|'[^'\n]*+'?)"
    r'|(?P<curly>[“”„][^“”„"\n]*+[“”"]|[‘’][^‘’\n]*+[‘’])'
    r"|(?P<comment>#[^\n]*)|(?P<space>[^\S\n]+)|(?P<mark>[\[\]{}=,.\n])"
    r"""|(?P<word>[^\s\[\]{}=,.#"']+)""",
    re.DOTALL,
)
_MINUS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-"))
_LITERAL = re.compile(r"[+-]?(true|false|inf|nan)", re.IGNORECASE)
_FENCED = re.compile(r"\A(\s*+)```\w*+[^\S\n]*+(\n.*\n)```\s*+\Z", re.DOTALL)  # from Markdown
_UNUSED_KEY = uuid.uuid4().hex  # holds the line of a table's heading, beside the user's keys
_POSITION = re.compile(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", re.DOTALL)


def parse_toml(path: FilePath, text: str) -> tuple[dict[str, Any], str]:
    """The document, and its text after the repairs that a word processor's habits call for."""
    text = _TOKEN.sub(_repair, _FENCED.sub(r"\1\2", text))
    _check_depth(path, text)
    try:
        return tomllib.loads(text), text
    except ValueError as error:  # also an integer of thousands of digits
        found = _POSITION.fullmatch(str(error))
        if not found:
            raise file_error(path, None, "not valid TOML: a number is too long") from None
        if not found[2]:
            cause = f"not valid TOML: {found[1]} at the end; is the file cut short?"
            raise file_error(path, text.rstrip().count("\n") + 1, cause) from None
        row = text.split("\n", int(found[2]))[int(found[2]) - 1].strip()
        cause = f"not valid TOML: {found[1][:100]} in {quoted(row)}{_hint(row)}"
        raise file_error(path, int(found[2]), cause) from None


def _repair(token: re.Match[str]) -> str:
    text = token[0]
    if token.lastgroup == "space":
        return " "
    if token.lastgroup == "curly":
        return '"' + text[1:-1].replace('"', '\\"') + '"'
    if token.lastgroup != "word":
        return text
    if _LITERAL.fullmatch(plain := text.translate(_MINUS)):
        return plain.lower()
    # A bare key in TOML is ASCII, but people's names are not.
    if not plain.isascii() and re.fullmatch(r"[\w-]+", name := unicodedata.normalize("NFC", plain)):
        return f'"{name}"'
    return plain


def _hint(row: str) -> str:
    if "\\" in row:
        return "; write a path with / or in single quotes"
    if re.search(r"= ?-?\d+,\d", row):
        return "; TOML has decimal points and no thousands commas"
    return "; text needs quotes" if re.search(r"= ?\[?[^\W\d]", row) else ""


def _check_depth(path: FilePath, text: str) -> None:
    """`tomllib` recurses on brackets, and takes quadratic time on a dotted key."""
    depth = dots = 0
    for line, kind, token in _tokens(text):
        if kind == "mark":
            depth += (token in "[{") - (token in "]}")
            dots = dots + 1 if token == "." else 0
            if max(depth, dots) > MAX_DEPTH:
                raise file_error(path, line, f"values nest more than {MAX_DEPTH} deep")


def _tokens(text: str) -> Iterator[tuple[int, str | None, str]]:
    line = 1
    for token in _TOKEN.finditer(text):
        if token.lastgroup not in ("space", "comment"):
            yield line, token.lastgroup, token[0]
        line += token[0].count("\n")


def line_of(text: str, place: Place) -> int | None:
    """The line on which a key, a table or an item of a list first appears in valid TOML."""
    found: Any = tomllib.loads("".join(_with_lines_for_values(text)))
    for part in place:
        is_wrapped = isinstance(found, list) and isinstance(found[0], int)
        found = (found[1] if is_wrapped else found)[part]
    while place and not isinstance(found, int):
        found = next(iter(found.values())) if isinstance(found, dict) else found[0]
    return found if place else None


def _with_lines_for_values(text: str) -> Iterator[str]:
    """The same keys. A value becomes its line, and a list or an inline table [line, itself]."""
    opened, before, is_key = ["top"], "", True
    for line, _, token in _tokens(text + "\n"):
        if token == "\n" and opened[-1] != "top":
            continue
        if token in ("]", "}") and opened[-1] != "top":
            yield f"{token}]"
            opened, is_key = opened[:-1], False
        elif before == "=" or (opened[-1] == "[" and before in ("[", ",")):
            yield f"[{line},{token}" if token in ("[", "{") else str(line)
            opened += [token] * (token in ("[", "{"))
            is_key = token == "{"
        elif token == "\n" and before == "]" and is_key:  # a table's heading
            yield f"\n{_UNUSED_KEY}={line}\n"
        elif is_key or token in (",", "\n"):  # but not the rest of a number or a date
            yield token
            is_key = opened[-1] != "["
        before = token
