"""Arguments that the commands share. Each converter is an argparse `type=`."""

import argparse
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from jaxsvi.files.text import FILES_READ
from jaxsvi.reports.style import ALSO_PDF
from jaxsvi.storage.folder import output_folder


def add_output(parser: argparse.ArgumentParser) -> None:
    """Add `--out` and `--overwrite`, the arguments of `open_output`."""
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")


def open_output(args: argparse.Namespace, *names: str) -> AbstractContextManager[Path]:
    """The `output_folder` for these files. Call it after all reading, and before the work."""
    pdfs = [name.removesuffix("png") + "pdf" for name in names if name.endswith(".png")]
    names += tuple(pdfs) if ALSO_PDF.get() else ()
    return output_folder(args.out, names, args.overwrite, FILES_READ.get())


def add_pdf(parser: argparse.ArgumentParser) -> None:
    """Add `--pdf`, to a command that draws figures."""
    parser.add_argument("--pdf", action="store_true", help="write each figure as PDF too")


def whole_number(least: int, most: int) -> Callable[[str], int]:
    """A converter for a whole number from `least` to `most`. It also reads 1e6."""

    def convert(text: str) -> int:
        number = _number(text)
        if not (least <= number <= most and number.is_integer()):
            raise _wrong(f"a whole number from {least} to {most:,}", text)
        return int(number)

    return convert


positive_int = whole_number(1, 2**31 - 1)
# Without x64, JAX drops a seed's higher bits, and different seeds would give one run.
seed = whole_number(0, 2**32 - 1)


def positive_float(text: str) -> float:
    """A finite number above zero."""
    if not 0 < _number(text) < math.inf:
        raise _wrong("a finite number above 0", text)
    return float(text)


def non_negative_float(text: str) -> float:
    """A finite number, zero or more."""
    if not 0 <= _number(text) < math.inf:
        raise _wrong("a finite number, 0 or more", text)
    return float(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _wrong(wanted: str, text: str) -> argparse.ArgumentTypeError:
    return argparse.ArgumentTypeError(f"must be {wanted}, got {text!r}")
