"""The one place that opens and decodes an input file, and the form of a complaint about one."""

import codecs
import logging
import os
import re
import warnings
from contextvars import ContextVar
from pathlib import Path
from typing import TypeAlias

from jaxsvi._core.checks import InputError, quoted

FilePath: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 512 * 2**20
LOGGER = logging.getLogger("jaxsvi.files")
FILES_READ: ContextVar[list[Path]] = ContextVar("files_read")
"""Where it is set, it gathers each file that is read, so that the command can leave them alone."""

# By which bytes in four are zero in ASCII text. UTF-32 first: its mark may begin as UTF-16's does.
_WIDE: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save it as text, or unpack it",
    b"\xd0\xcf\x11\xe0": "an old or locked Office document; save it as .xlsx or as text",
    b"\x1f\x8b": "a gzip archive; unpack it",
    b"{\\rtf": "rich text; save it as plain text",
}
# What another code page looks like through Windows-1252: undefined bytes, whole words of
# accented letters, a symbol inside a word, or a piece of UTF-8.
_NOT_WESTERN = re.compile(
    r"\ufffd|[^\0-\x7f\xa0]{4}|(?<![A-Za-z])[À-ÿ]{3}|[¢-¨¬¯³¶¸¹¼-¾ƒ†‡ˆ‰˜][^\W\d_]"
    r"|[ÂÃ][\x80-¿]"
)
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["'](?!utf)([\w.-]+)""", re.I)


def file_error(path: FilePath, line: int | None, cause: str) -> InputError:
    """The error "path:line: cause", or "path: cause" where no one line is at fault."""
    return InputError(f"{os.fspath(path)}{'' if line is None else f':{line}'}: {cause}")


def warn_about(path: FilePath, line: int | None, cause: str) -> None:
    """Tell the user of something that was assumed about a file."""
    warnings.warn(str(file_error(path, line, cause)), stacklevel=2)


def tell(path: FilePath, what: str) -> None:
    """Say what was read from a file. The command prints it."""
    LOGGER.info("Read %s: %s", os.fspath(path), what)


def decode(path: FilePath, data: bytes, encoding: str | None, has_names: bool = True) -> str:
    """The text of a file, with no byte-order mark and with every line ended by a line feed alone.

    UTF-8, UTF-16 and UTF-32 are recognised, with or without a mark. XML may declare a code page.
    Without an `encoding`, any other file is read as Windows-1252, with a warning, if that gives
    Western text. Unless a file `has_names`, only its ASCII matters, and any code page will do.
    """
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise file_error(path, None, f"this is {what}")
    text = _decode(path, data, encoding, has_names)
    # Files joined end to end keep their marks, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (at := text.find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise file_error(path, line, "a NUL byte: the file is damaged, or is not text")
    return text


def read_bytes(path: FilePath, limit: int) -> bytes:
    if Path(path) not in (read := FILES_READ.get([])):
        read.append(Path(path))
    too_large = file_error(path, None, f"the file is larger than the limit of {limit:,} bytes")
    try:
        if (size := os.stat(path).st_size) > limit:
            raise too_large
        with open(path, "rb") as file:
            blocks = [file.read(size)]
            # A pipe has no size to check, so count as well.
            while size <= limit and (block := file.read(2**22)):
                blocks.append(block)
                size += len(block)
    except OSError as error:
        raise file_error(path, None, f"cannot read it: {error.strerror}") from None
    if size > limit:
        raise too_large
    return b"".join(blocks)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, known by its mark or by where the zero bytes of digits and commas fall."""
    marked = (name for name in _WIDE.values() if data.startswith("\ufeff".encode(name)))
    zeros = [data[i:4096:4].count(0) for i in range(4)]
    return next(marked, None) or _WIDE.get(tuple(4 * n > max(zeros) for n in zeros))


def _decode(path: FilePath, data: bytes, encoding: str | None, has_names: bool) -> str:
    if encoding is None and (declared := _XML_ENCODING.match(data[:200])):
        encoding = declared[1].decode()
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, ValueError):
            cause = f"unknown encoding {quoted(encoding)}; code pages have names like 'cp1251'"
            raise file_error(path, None, cause) from None
    if wide := _wide_encoding(data):
        return _decode_as(path, data, wide)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        first = error.start
    if encoding is not None:
        return _decode_as(path, data, encoding)
    if not has_names:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    if not data[:first].isascii():  # it began as UTF-8
        return _decode_as(path, data, "utf-8")
    text = data.decode("cp1252", "replace")
    odd = _NOT_WESTERN.search(text, max(first - 1, 0))
    at = odd.start() if odd else first
    seen = quoted(text[max(text.rfind("\n", 0, at) + 1, at - 15) : at + 15].splitlines()[0])
    line = len(data[: at + 1].splitlines())
    fix = "name its code page (--encoding cp1251, or encoding= in Python), or save it as UTF-8"
    if odd:
        raise file_error(path, line, f"not UTF-8, and {seen} is not Windows-1252 either; {fix}")
    warn_about(path, line, f"not UTF-8, so read as Windows-1252; if {seen} is wrong, {fix}")
    return text


def _decode_as(path: FilePath, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        cause = f"not valid {encoding}: the file is cut short, damaged, or in another encoding"
        raise file_error(path, line, f"{cause} (see --encoding)") from None
