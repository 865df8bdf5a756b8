import collections
import gc
import json
import sys

import jax
import pytest
import quick

from jaxrel import cli
from jaxrel._runtime import programs

pytest.register_assert_rewrite("bowl", "stepping")
# Tracing makes many objects that live on, and the collector would keep going over them.
gc.set_threshold(200_000, 50, 100)


@pytest.fixture
def command(capsys, monkeypatch):
    """Run the command line in this process. Returns its status, its output and its errors."""
    monkeypatch.setenv("JAXREL_CACHE_DIR", "")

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
    monkeypatch.setattr(programs, "_CPU_OPTIONS", programs._CPU_OPTIONS | quick.OPTIONS)
    monkeypatch.setattr(programs, "_programs", _quick_programs)


@pytest.fixture
def compilations():
    """A list that grows with each program that is compiled."""
    seen = []

    def listen(event, *_, **about):
        if event.endswith("backend_compile_duration"):
            seen.append(about)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert seen.pop()
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
