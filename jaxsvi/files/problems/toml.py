"""TOML as people save it, and the line of each value, which `tomllib` does not keep."""

import collections
import re
import tomllib
import unicodedata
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
    found = (line for here, line in _places(text) if here[: len(place)] == place)
    return next(found, None) if place else None


def _places(text: str) -> Iterator[tuple[Place, int]]:
    tokens = _tokens(text)

    def key(token: str, end: str) -> Place:
        parts: list[str] = []
        while token != end:
            if token != ".":
                parts += tomllib.loads(f"{token} = 0")
            token = next(tokens)[2]
        return tuple(parts)

    def value(place: Place, line: int, token: str) -> Iterator[tuple[Place, int]]:
        yield place, line
        if token not in ("[", "{"):
            return
        count, expected = 0, True  # a number or a date is several tokens; only the first counts
        for line, _, inner in tokens:
            if inner in ("]", "}"):
                return
            if inner == ",":
                count, expected = count + 1, True
            elif expected and inner != "\n":
                expected = False
                if token == "[":
                    yield from value((*place, count), line, inner)
                else:
                    yield from value(place + key(inner, "="), line, next(tokens)[2])

    table: Place = ()
    repeats: collections.Counter[Place] = collections.Counter()
    for line, _, token in tokens:
        if token == "[":
            repeated = (token := next(tokens)[2]) == "["
            parts, table = key(next(tokens)[2] if repeated else token, "]"), ()
            for i, part in enumerate(parts, 1):
                table += (part,)
                repeats[table] += repeated and i == len(parts)
                table += (repeats[table] - 1,) if repeats[table] else ()
            yield table, line
        elif token != "\n":
            yield from value(table + key(token, "="), line, next(tokens)[2])
        while token != "\n":
            token = next(tokens, (0, None, "\n"))[2]
