import collections
import gc
import json
import os
import shutil
import sys
import tempfile

import jax
import pytest
import quick

from jaxrel import cli
from jaxrel.kernels import background
from jaxrel.kernels.compiler import machine, memory_cache, options, programs

pytest.register_assert_rewrite("bowl", "stepping")
# Tracing makes many objects that live on, and the collector would keep going over them.
gc.set_threshold(200_000, 50, 100)


def pytest_configure(config):
    """All processes of a test run share one disk cache, which starts empty and is not the user's."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["JAXREL_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxrel-tests-")
        config.add_cleanup(lambda: (background.finish(), shutil.rmtree(folder)))


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and not machine.on_cpu():
        pytest.skip("this is about a CPU")


@pytest.fixture
def command(capsys, monkeypatch):
    """Run the command line in this process. Returns its status, its output and its errors."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jaxrel", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        out, err = capsys.readouterr()
        return ended.value.code, json.loads(out) if out and "--json" in arguments else out, err

    return run


_quick_programs = collections.OrderedDict()


@pytest.fixture
def quick_compile(monkeypatch):
    """Compile without optimisation, for a test that computes little."""
    monkeypatch.setattr(options, "CPU_OPTIONS", options.CPU_OPTIONS | quick.OPTIONS)
    monkeypatch.setattr(memory_cache, "_cache", _quick_programs)


@pytest.fixture
def traced(monkeypatch, quick_compile):
    """Starts with empty caches, and counts by name the functions that are traced for compiling."""
    names, lower = collections.Counter(), programs.lower

    def noting(signature):
        function = signature.function
        stage = getattr(function, "stage", function)
        names[getattr(stage, "__name__", type(stage).__name__).strip("_")] += 1
        return lower(signature)

    monkeypatch.setenv("JAXREL_CACHE_DIR", "")
    monkeypatch.setattr(memory_cache, "_cache", collections.OrderedDict())
    monkeypatch.setattr(programs, "lower", noting)
    return names


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows with each program that is compiled."""
    seen = []
    monkeypatch.setenv("JAXREL_CACHE_DIR", "")  # or it would depend on the other tests

    def listen(event, *_, **about):
        if event.endswith("backend_compile_duration"):
            seen.append(about)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert seen.pop()
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
