"""The cache of machine code is never stale and never fatal."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCPUCodegen

from daskwfcm.kernel import compiling


def double(x):
    return 2 * x


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def was_cached(argument=2):
    """Compile as a new process would."""
    function = compiling.compiled(double)
    assert function(argument) == 2 * argument
    return bool(function.stats.cache_hits)


def test_each_cpu_and_signature_has_files_of_its_own(cache, monkeypatch):
    """Processes that share no file cannot take each other's code, however they interleave."""
    assert [was_cached(2), was_cached(2.5), was_cached(2), was_cached(2.5)] == [0, 0, 1, 1]
    before = {path: path.read_bytes() for path in cache.rglob("*.nb?")}
    monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("another", "kind", "of CPU"))
    assert [was_cached(), was_cached()] == [False, True]
    assert len(list(cache.rglob("*.nbi"))) == 3
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["cut", "zeroed"])
def test_a_damaged_entry_is_compiled_and_saved_anew(cache, ending, damage):
    was_cached()
    (path,) = cache.rglob(f"*.{ending}")
    content = path.read_bytes()
    half = len(content) // 2
    path.write_bytes(content[:half] + (bytes(40) + content[half + 40 :]) * (damage == "zeroed"))
    assert [was_cached(), was_cached()] == [False, True]


def test_a_full_disk_stops_nothing(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [was_cached(), was_cached()] == [False, False]


@pytest.mark.slow
def test_an_upgrade_of_a_called_module_is_noticed(cache):
    kernel = cache / "daskwfcm" / "kernel"
    source = Path(compiling.__file__).parents[1]
    shutil.copytree(source, kernel.parent, ignore=shutil.ignore_patterns("__pycache__"))
    start = "from daskwfcm.kernel.compiling import compiled, linked\n"
    (kernel / "outer.py").write_text(
        f"{start}from daskwfcm.kernel.inner import inner\n"
        "@compiled\ndef outer(): return inner()\n"
        "print(outer(), len(outer.stats.cache_hits))"
    )

    def run(value):
        (kernel / "inner.py").write_text(f"{start}@linked\ndef inner(): return {value}")
        command = [sys.executable, "-B", "-c", "import daskwfcm.kernel.outer"]
        env = os.environ | {"PYTHONPATH": str(cache)}
        return subprocess.check_output(command, cwd=cache, env=env, text=True).strip()

    assert [run(1), run(1), run(2)] == ["1 0", "1 1", "2 0"]


@pytest.mark.parametrize("private", ["FunctionCache", "IndexDataCacheFile"])
def test_a_numba_without_the_private_parts_that_we_use_compiles_without_a_cache(
    monkeypatch, private
):
    monkeypatch.delattr(numba.core.caching, private)
    monkeypatch.delitem(sys.modules, "daskwfcm.kernel.machine_code", raising=False)
    try:
        assert [was_cached(), was_cached()] == [False, False]
    finally:
        sys.modules.pop("daskwfcm.kernel.machine_code", None)
