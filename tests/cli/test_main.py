import os
import signal
import subprocess
import sys

import pytest

import jaxsvi
from jaxsvi.cli import main

# The command, with a job that never ends: it waits in compiled code or in Python. Or the signal
# comes where Python drops the exception, or where the job catches it.
ENDLESS = """
import gc, os, signal, sys, threading, time
import jax, jax.numpy as jnp
from jaxsvi.cli import compare, main
from jaxsvi.storage.folder import output_folder

def run(args):
    loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x > 0, jnp.cos, x)).lower(1.0).compile()
    with output_folder(args.out, ["half.csv"]) as folder:
        (folder / "half.csv").write_text("a,b")
        place, stop = os.environ["PLACE"], lambda: os.kill(os.getpid(), int(os.environ["SIGNAL"]))
        if place == "collector":
            gc.callbacks.append(lambda *_: (gc.callbacks.pop(), stop(), time.sleep(1)))
            gc.collect()
            time.sleep(1)
        elif place == "caught":
            try:
                stop(), time.sleep(1000)
            except BaseException:
                time.sleep(1000)
        else:
            threading.Timer(0.3, stop).start()
            jax.device_get(loop(1.0)) if place == "jax" else time.sleep(1000)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts deaf to it
compare.run = run
sys.exit(main())
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("number", "place"),
    [(signal.SIGINT, "jax"), *((signal.SIGTERM, p) for p in ("python", "collector", "caught"))],
)
def test_a_signal_ends_a_run_wherever_it_is_and_leaves_nothing(number, place, tmp_path):
    line = [sys.executable, "-c", ENDLESS, "compare", "cournot", "--out", str(tmp_path / "out")]
    settings = {"PLACE": place, "SIGNAL": str(int(number)), "JAX_COMPILATION_CACHE_DIR": ""}
    done = subprocess.run(line, env=os.environ | settings, capture_output=True, timeout=300)
    assert (done.returncode, done.stderr.strip()) == (128 + number, b"jaxsvi: interrupted")
    assert not os.listdir(tmp_path)


def test_the_module_runs_as_the_command():
    done = subprocess.run([sys.executable, "-m", "jaxsvi", "--version"], capture_output=True)
    assert (done.returncode, done.stdout.split()) == (0, [b"jaxsvi", jaxsvi.__version__.encode()])


def test_help_is_status_0_and_no_command_is_status_2(capsys):
    assert main(["compare", "--help"]) == 0
    assert "--checkpoint" in capsys.readouterr().out
    assert main([]) == 2
