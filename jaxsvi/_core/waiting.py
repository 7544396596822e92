"""A line in a notebook that shows, during a long call, what is going on and for how long."""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from jaxsvi._core.jax_internals import is_top_level

_DELAY = 1.0  # seconds before the line appears, and between its updates

_P = ParamSpec("_P")
_R = TypeVar("_R")


def with_sign_of_life(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """In a notebook, the call shows the line while it lasts, and waits for its result."""

    @functools.wraps(function)
    def call(*args: _P.args, **options: _P.kwargs) -> _R:
        if not _in_notebook() or not is_top_level() or options.get("progress"):
            return function(*args, **options)
        with _shown(f"jaxsvi.{function.__name__}"):
            return jax.block_until_ready(function(*args, **options))

    return call


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextlib.contextmanager
def _shown(name: str) -> Iterator[None]:
    from IPython.display import DisplayHandle

    began, done, handle = time.monotonic(), threading.Event(), DisplayHandle()

    def tick() -> None:
        show: Any = handle.display
        while not done.wait(_DELAY):
            text = f"{name} is working: {time.monotonic() - began:.0f} s. A first call compiles."
            show({"text/plain": text}, raw=True)
            show = handle.update
        if show == handle.update:
            handle.update({"text/plain": ""}, raw=True)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
