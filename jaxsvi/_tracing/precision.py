"""Matrix products with all the digits of their dtype.

By default a GPU rounds the factors of a float32 product to 10 bits, and a TPU to 7. An operator is
then noisy in its fourth digit, which no test of convergence allows for. So the solver's own
products always ask for the highest precision, wherever their program may come to run.

A CPU keeps every digit unasked, and if it is asked, jaxlib 0.12 multiplies a matrix and a vector up
to 10 times more slowly. So a user's own products are left as they are when traced for one.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxsvi._core.jax_internals import is_on_cpu

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The function, with the highest precision for each product that names none of its own.

    JAX traces a derivative rule after its function has returned, so a rule needs this itself.
    """

    @functools.wraps(function)
    def precise(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **named)

    return precise


def users_precision() -> Any:
    """The context for tracing a function. It names a precision, which derivatives then inherit."""
    own = jax.config.values["jax_default_matmul_precision"] or "default"
    return jax.default_matmul_precision(own if is_on_cpu() else "highest")
