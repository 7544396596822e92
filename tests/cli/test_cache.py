import os
import subprocess
import sys

import jax
import pytest

from jaxsvi.cli import cache

# Compiles one program under the command's cache, and prints how often the cache had it.
COMPILING = """
import jax
from jaxsvi.cli.cache import compilation_cache
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
with compilation_cache():
    jax.jit(lambda x: 2 * x)(1.0)
print(sum(hits))
"""


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """What the cache sets in JAX, which is left as it was."""
    values = {"jax_compilation_cache_dir": None}
    monkeypatch.setattr(type(jax.config), "values", values)
    monkeypatch.setattr(jax.config, "update", values.__setitem__)
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(variable, str(tmp_path / "cache"))
    return values


@pytest.mark.parametrize("case", ["unset", "chosen", "unwritable"])
def test_the_cache_goes_in_the_users_folder_unless_chosen_or_unwritable(case, tmp_path, settings):
    if case == "chosen":
        settings["jax_compilation_cache_dir"] = "mine"
    if case == "unwritable":
        (tmp_path / "cache").touch()
    expected = {"unset": str(tmp_path / "cache" / "jaxsvi"), "chosen": "mine", "unwritable": None}
    with cache.compilation_cache():
        assert settings["jax_compilation_cache_dir"] == expected[case]


@pytest.mark.skipif(os.name != "posix", reason="needs its permissions")
@pytest.mark.parametrize(
    ("place", "mode"),
    [(".", 0o777), (".", 0o1777), (".", 0o770), ("..", 0o777), ("a-cache", 0o666), (".", None)],
)
def test_a_cache_that_others_may_write_is_not_used(place, mode, settings, monkeypatch):
    (folder := cache.cache_folder()).mkdir(parents=True)
    folder.chmod(0o755)
    (folder / "a-cache").touch(0o644)
    folder.parent.chmod(0o1777)  # as /tmp is
    with cache.compilation_cache():
        assert settings["jax_compilation_cache_dir"] == str(folder)
    if mode is None:
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        (folder / place).chmod(mode)
    with pytest.warns(UserWarning, match="others may write"), cache.compilation_cache():
        assert settings["jax_compilation_cache_dir"] is None


def test_the_entries_used_longest_ago_make_room(settings, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    with cache.compilation_cache():
        folder = cache.cache_folder()
        for name, used in [("old-cache", 1), ("new-cache", 3), ("read-cache", 2), ("notes", 0)]:
            (folder / name).write_bytes(bytes(100))
            os.utime(folder / name, (used, 0))
    assert sorted(os.listdir(folder)) == ["new-cache", "notes", "read-cache"]


def test_an_entry_that_was_cut_short_is_written_again(tmp_path):
    variables = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}

    def run():
        line = [sys.executable, "-c", COMPILING]
        done = subprocess.run(line, env=os.environ | variables, capture_output=True, text=True)
        return done.stdout.strip(), "Error" in done.stderr

    run()
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert [run(), run()] == [("0", False), ("1", False)]
