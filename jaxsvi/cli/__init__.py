"""The `jaxsvi` command.

A command is a module here, named in `_COMMANDS`, with a docstring (its help),
`add_arguments(parser)` and `run(args)`, which returns the exit status. `args.mesh` spans the cores.
"""

import argparse
import contextlib
import contextvars
import gc
import importlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jaxsvi
from jaxsvi._core.checks import InputError
from jaxsvi.cli.cache import compilation_cache
from jaxsvi.cli.signals import exit_when_stopped
from jaxsvi.files.text import FILES_READ, LOGGER
from jaxsvi.reports.style import ALSO_PDF
from jaxsvi.reports.tables import printable
from jaxsvi.storage.folder import finish_moving

__all__ = ["main"]

_COMMANDS: list[str] = [
    "compare",
    "study",
    "traffic",
    "solve",
    "example",
]
# Tracing makes millions of long-lived objects. At Python's default, a third of it is collecting.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, by default the process's arguments.

    Returns:
        The exit status: 0 done, 1 did not converge, 2 bad input, 130 interrupted.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name may not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    try:
        args = _parser().parse_args(argv)
        os.environ.setdefault("MPLBACKEND", "Agg")
        # With arguments of its own, this is a call from a program, whose process is not ours.
        process = _whole_process() if argv is None else contextlib.nullcontext()
        with process, warnings.catch_warnings():
            warnings.showwarning = _show_warning
            with compilation_cache():
                args.mesh = jaxsvi.use_all_cores()
                status = contextvars.copy_context().run(_run, args)
        sys.stdout.flush()
        return status
    except SystemExit as stop:  # --help and --version
        return int(stop.code or 0)
    except BrokenPipeError:  # as with `| head`; without this, Python reports it again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _fail(f"error: {where}{error.strerror or error}", 2)
    except MemoryError:
        return _fail("error: not enough memory for a run of this size", 2)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)


@contextlib.contextmanager
def _whole_process() -> Iterator[None]:
    """Take the signals, and spare the garbage collector work that frees next to nothing."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with exit_when_stopped():
        yield
    gc.freeze()  # or Python would scan every object again as it exits


def _run(args: argparse.Namespace) -> int:
    ALSO_PDF.set(getattr(args, "pdf", False))
    FILES_READ.set([])
    finish_moving(Path(os.path.expanduser(args.out)))  # now, since an input may be among its files
    level, printer = LOGGER.level, _Printer()
    LOGGER.setLevel(logging.INFO)
    LOGGER.addHandler(printer)
    try:
        return args.run(args)
    finally:
        LOGGER.removeHandler(printer)
        LOGGER.setLevel(level)


class _Printer(logging.Handler):
    """Prints what was read from each file, so that a misreading is seen."""

    def emit(self, record: logging.LogRecord) -> None:
        print(printable(record.getMessage()))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxsvi", description="Solve stochastic variational inequalities.")
    parser.add_argument("--version", action="version", version=f"jaxsvi {jaxsvi.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f"jaxsvi.cli.{name}")
        about = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=about.partition("\n")[0],
            description=about,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # a new option must not change what an old command line means
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"jaxsvi: warning: {printable(message)}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"jaxsvi: {printable(message)}", file=sys.stderr)
    return status
