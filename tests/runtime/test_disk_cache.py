import os
import subprocess
import sys
import zlib

import jax
import pytest

import jaxrel
from jaxrel._runtime import disk_cache


def test_damaged_entries_are_written_again_in_silence(tmp_path):
    def run():
        command = [sys.executable, "-m", "jaxrel", "run", "classic/f1", "--dim", "2", "--json"]
        environment = os.environ | {"JAXREL_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([*command, "--algorithm", "de"], env=environment, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
        return {path: path.stat().st_size for path in tmp_path.glob("*-cache")}

    whole = run()
    assert len(whole) >= 2
    for index, path in enumerate(whole):
        path.write_bytes(path.read_bytes()[: index * whole[path] // len(whole)])
    assert run() == pytest.approx(whole, rel=0.1)


def test_the_oldest_entries_go_and_other_files_stay(tmp_path, monkeypatch):
    entries = [tmp_path / f"jit_f-{age:064x}-cache" for age in range(5)]
    for age, path in enumerate(entries):
        path.write_bytes(zlib.compress(os.urandom(300_000)))
        os.utime(path, (1e9 - age, 1e9 - age))
    (tmp_path / "my-cache").write_bytes(bytes(2_000_000))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setenv("JAXREL_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("JAXREL_CACHE_MB", "1")
    disk_cache.enable()
    assert set(tmp_path.glob("*-cache")) == {*entries[:3], tmp_path / "my-cache"}
    monkeypatch.setenv("JAXREL_CACHE_MB", "1 GB")
    with pytest.raises(jaxrel.InputError, match="JAXREL_CACHE_MB"):
        disk_cache.enable()
