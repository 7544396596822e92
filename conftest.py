"""Set-up shared by the tests and the docstring examples."""

import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Set in the environment before JAX is imported, so that they reach the tests' subprocesses too.
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
# Compiling is most of what a test takes. The notebooks' test turns the optimiser on again.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# A program is compiled once for all workers and later runs, and not into the user's own cache.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parent / ".programs_cache")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax

from jaxsvi._core.jax_internals import LOOP_PASSES
from jaxsvi._tracing.mappings import share_in_use
from jaxsvi.cli.cache import trim

_FLAGS = f"--xla_disable_hlo_passes={LOOP_PASSES}"
if jax.__version_info__ < (0, 11):  # its older emitter takes half the time; 0.12 lacks it
    _FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=2"
os.environ.setdefault("XLA_FLAGS", _FLAGS)  # read on first use
jax.config.update("jax_num_cpu_devices", 3)  # an odd count, so that work divides unevenly
gc.set_threshold(50_000)  # tracing makes millions of long-lived objects, rescanned at each sweep

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The slowest files first, so that no worker is left alone with one at the end."""
    slow = ("test_notebooks", "test_docs", "test_examples")
    items.sort(key=lambda item: item.path.stem not in slow and item.path.parent.name != "drivers")


def pytest_unconfigure():
    trim(Path(os.environ["JAX_COMPILATION_CACHE_DIR"]))


@pytest.fixture(autouse=True, scope="module")
def _fresh_caches():
    """Or room for programs might be made in the middle of a test that counts compilations."""
    yield
    if share_in_use() > 0.3:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def cpu():
    """Skip the test where JAX runs on an accelerator."""
    if jax.default_backend() != "cpu":
        pytest.skip("it tests what only a CPU does, or needs the tests' three CPU devices")


@pytest.fixture
def x64():
    """Run the test in float64."""
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program."""
    seen = []

    def listen(event, *_, **about):
        if event.endswith("backend_compile_duration"):
            seen.append(about)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
