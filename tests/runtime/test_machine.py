import collections
import math
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrel
from jaxrel._runtime.layout import lay_out
from jaxrel.kernels import files
from jaxrel.kernels.compiler import machine, memory_cache, programs

SYSTEMS = {
    "a container, version 2": ("0::/", {"cpu.max": "150000 100000", "memory.max": "2000000000"}),
    "a batch job, limited above its step": (
        "0::/slurm/job_7/step_0",
        {
            "slurm/job_7/step_0/cpu.max": "max 100000",
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/cpu.max": "150000 100000",
            "slurm/job_7/memory.max": "2000000000",
            "slurm/memory.max": "9000000000",
        },
    ),
    "a container that sees the host's path, version 1": (
        "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n1:name=systemd:/",
        {
            "cpu,cpuacct/cpu.cfs_quota_us": "150000",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": "2000000000",
        },
    ),
}


def quotas(root, groups, files):
    for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
        path = (root / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    return machine.quotas(root)


@pytest.mark.parametrize("system", SYSTEMS)
def test_control_groups(system, tmp_path):
    assert quotas(tmp_path, *SYSTEMS[system]) == (1.5, 2e9)


def test_no_limit(tmp_path):
    assert machine.quotas(tmp_path / "not Linux") == (math.inf, math.inf)
    files = {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}
    assert quotas(tmp_path, "2:cpu:/", files) == (math.inf, math.inf)


def test_the_limits_count(monkeypatch):
    monkeypatch.setattr(machine, "quotas", lambda: machine.Quotas(0.5, 2e8))
    assert len(lay_out(1000, 10**4, 10**5).workers) == 1
    with pytest.raises(jaxrel.InputError, match=r"may use 0\.2 GB"):
        jaxrel.optimize("rrap/series", "de", runs=10**5)


def test_memory_is_guarded_without_sysconf(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: types.SimpleNamespace(total=2e8))
    monkeypatch.delattr("os.sysconf", raising=False)
    with pytest.raises(jaxrel.InputError, match=r"may use 0\.2 GB"):
        machine.require_memory(1e9, "this")


def test_a_file_that_is_in_use_is_tried_again(tmp_path, monkeypatch):
    def busy_at_first(name, times):
        action, refusals = getattr(Path, name), iter(range(times))

        def attempt(*arguments):
            if next(refusals, None) is not None:
                raise PermissionError(13, "Access is denied")
            return action(*arguments)

        monkeypatch.setattr(Path, name, attempt)

    monkeypatch.setattr(files, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(files, "_PAUSES", [0] * 5)
    busy_at_first("replace", 3)
    files.write_atomically(path := tmp_path / "plan", b"old")
    busy_at_first("replace", 100)
    with pytest.raises(PermissionError):
        files.write_atomically(path, b"new")
    busy_at_first("read_bytes", 3)
    assert files.read_replaceable(path) == b"old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has this limit")
def test_old_programs_are_dropped_before_the_maps_run_out(monkeypatch):
    def adding(number):
        return programs.call(lambda x: x + number, np.ones(2))[0]

    monkeypatch.setattr(memory_cache, "_FEW_PROGRAMS", 0)
    monkeypatch.setattr(memory_cache, "_cache", collections.OrderedDict())
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # other tests still need them
    monkeypatch.setattr(memory_cache.gc, "collect", lambda: None)
    assert 0 < machine.share_of_maps_used() < 1
    monkeypatch.setattr(memory_cache, "share_of_maps_used", lambda: len(memory_cache._cache) / 8)
    assert [adding(number) for number in range(12)] == list(range(1, 13))
    assert 0 < len(memory_cache._cache) <= 6
