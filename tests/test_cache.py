"""`enable_cache`, in fresh processes."""

import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import jax
import pytest

import jaxvortex as jv
from jaxvortex import caching

SCRIPT = """
import jax, jaxvortex as jv
jax.jit(lambda: 1)()  # JAX has looked for a cache before it gets one.
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
print(jv.enable_cache())

@jax.jit
def position(speed):
    flow = jv.Flow(jv.cores.Singular(), freestream=(speed, 0, 0))
    return jv.simulate(jv.Vortons([[0, 0, 0]], [[0, 0, 1]]), flow, dt=1, steps=3, integrator=jv.Euler()).final.position

print(position(2.0)[0, 0], "cache_misses" in events)
try:
    position(2e38).block_until_ready()
except Exception as error:
    print(error)
"""


@pytest.mark.medium
def test_a_second_process_compiles_nothing_and_still_raises_under_jit(tmp_path):
    environment = os.environ | {"JAXVORTEX_CACHE_DIR": str(tmp_path / "cache")}
    for has_compiled in (True, False):
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
        folder, values, error = done.stdout.splitlines()
        assert (values, done.stderr) == (f"6.0 {has_compiled}", "")
        assert "NonFiniteError: the state is not finite at step 2 (from t = 1)" in error
    (programs,) = (path for path in (tmp_path / "cache").iterdir() if path.is_dir())
    assert (str(programs), programs.stat().st_mode & 0o777) == (folder, 0o700)


@pytest.fixture
def set_folder():
    usual = jax.config.jax_compilation_cache_dir
    yield lambda folder: jax.config.update("jax_compilation_cache_dir", folder)
    jv.enable_cache(usual)


def test_a_cache_that_the_user_has_set_is_kept_unless_another_is_named(set_folder, tmp_path):
    set_folder(str(tmp_path / "own"))
    assert jv.enable_cache() == tmp_path / "own"
    assert jv.enable_cache(tmp_path / "named") == tmp_path / "named"
    assert jax.config.jax_compilation_cache_dir == str(tmp_path / "named")


def test_a_folder_that_others_can_write_to_is_not_used(set_folder, monkeypatch, tmp_path):
    set_folder(None)
    tmp_path.chmod(0o777)
    monkeypatch.setenv("JAXVORTEX_CACHE_DIR", str(tmp_path))
    with pytest.warns(UserWarning, match="other users can write"):
        assert jv.enable_cache() is None
    with pytest.raises(ValueError, match="other users can write"):
        jv.enable_cache(tmp_path)
    assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.parametrize("kept_bytes", [0, 2, 300, -1])
def test_an_entry_that_was_cut_short_is_written_again_and_others_are_kept(set_folder, tmp_path, kept_bytes):
    def compile_both():
        jv.enable_cache(tmp_path)
        for factor in (2, 3):
            jax.jit(lambda x, factor=factor: factor * x).lower(1.0).compile()

    compile_both()
    (tmp_path / "notes-cache").touch()
    cut, whole = sorted(tmp_path.glob("jit*-cache"))
    written = whole.stat().st_mtime_ns
    cut.write_bytes(cut.read_bytes()[:kept_bytes])
    with warnings.catch_warnings(action="error"):  # JAX warns of an entry that it cannot read.
        compile_both()
        compile_both()
    assert cut.stat().st_size > 300
    assert whole.stat().st_mtime_ns == written
    assert (tmp_path / "notes-cache").exists()


@pytest.mark.parametrize(("release", "system"), [("0.9.2", "linux"), ("0.9.0.1", "darwin"), ("0.8.2", "darwin")])
def test_a_jaxlib_that_may_crash_on_loading_gets_no_cache(set_folder, monkeypatch, tmp_path, release, system):
    set_folder(None)
    with monkeypatch.context() as patch:
        patch.setattr(caching, "sys", SimpleNamespace(platform=system))
        patch.setattr(caching, "jaxlib", SimpleNamespace(__version__=release))
        for directory in (None, tmp_path):
            with pytest.warns(UserWarning, match=f"jaxlib {release} may crash"):
                assert jv.enable_cache(directory) is None
        assert jax.config.jax_compilation_cache_dir is None
        patch.setattr(caching, "jaxlib", SimpleNamespace(__version__="0.10.0"))
        assert jv.enable_cache(tmp_path) == tmp_path
