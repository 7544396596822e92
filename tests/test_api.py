"""The public names and signatures. `python -m tests.test_api` records new ones."""

import contextlib
import enum
import importlib
import inspect
import io
import re
import subprocess
import sys
from pathlib import Path

from jaxsvi.cli import main
from jaxsvi.methods import Step

PINNED = Path(__file__).parent / "fixtures" / "api.txt"
PACKAGES = [
    "",
    ".files",
    ".methods",
    ".models",
    ".models.traffic",
    ".noise",
    ".reports",
    ".schedules",
    ".sets",
]


def signature(function):
    def bare(parameter):
        plain = isinstance(parameter.default, int | float | str | tuple | None)
        default = parameter.default if plain or parameter.default is parameter.empty else ...
        return parameter.replace(annotation=parameter.empty, default=default)

    return str(inspect.Signature(map(bare, inspect.signature(function).parameters.values())))


def built_by_users(cls):
    if issubclass(cls, enum.Enum) or cls is Step or not inspect.isfunction(cls.__init__):
        return False
    return not any(name.startswith("_") for name in inspect.signature(cls).parameters)


def describe(name, item):
    if inspect.isfunction(item):
        yield name + signature(item)
    elif inspect.isclass(item):
        yield name + (signature(item) if built_by_users(item) else "")
        for base in (b for b in item.__mro__ if b.__module__.startswith("jaxsvi")):
            for member in {*vars(base), *inspect.get_annotations(base)}:
                if not member.startswith("_"):
                    yield from describe(f"{name}.{member}", getattr(item, member, None))
    else:
        yield name


def exports():
    for package in PACKAGES:
        module = importlib.import_module("jaxsvi" + package)
        yield from ((f"{module.__name__}.{name}", getattr(module, name)) for name in module.__all__)


def interface():
    lines = {line for name, item in exports() for line in describe(name, item)}
    for command in ("compare", "example", "solve", "study", "traffic"):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([command, "--help"])
        flags = re.findall(
            r"\s(--[a-z][\w-]*\w)", text.getvalue().split("\n\n")[0].replace("[", " ")
        )
        lines.update(f"jaxsvi {command} {flag}" for flag in flags)
    return sorted(lines)


def test_the_public_interface_is_the_pinned_one():
    assert interface() == PINNED.read_text().splitlines()


def test_every_public_name_has_a_docstring():
    assert [name for name, item in exports() if not item.__doc__] == []


def test_importing_is_light_and_leaves_jax_alone():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxsvi
assert jax.config.values == before
jax.config.update("jax_num_cpu_devices", 2)  # an error once any array exists
print(*{"matplotlib", "networkx", "optax", "pandas", "scipy", "topohub", "tqdm"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
