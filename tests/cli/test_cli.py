import os
import pty
import signal
import subprocess
import sys

import pytest

import jaxrel

DEMO = ("run", "rrap/series", "--algorithm", "hssatlbo", "--runs", "100")


def test_the_report_and_the_json_agree_with_python(command):
    runs = jaxrel.optimize("rrap/series", "hssatlbo", runs=100, history=2)
    status, fields, errors = command(*DEMO, "--json")
    assert (status, errors) == (0, "")
    assert fields["value"] == runs.value.tolist()
    assert fields["summary"] == runs.summary()
    assert fields["best"]["x"] == runs.best.x.tolist()

    status, text, errors = command(*DEMO)
    assert (status, errors) == (0, "")
    for figure in ("best", "mean", "median", "worst"):
        assert f"{runs.summary()[figure]:.12g}" in text
    for words in ("deviation", "100 of 100", "reached it", "slack", "compile time", "run time"):
        assert words in text
    assert repr(float(runs.best.x[0])) in text


def test_no_feasible_run_gives_status_1(command):
    status, text, _ = command("run", "rrap/large-50", "--algorithm", "de", "--iterations", 0)
    assert status == 1
    assert "Least infeasible design" in text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["rrap/seris"], "Did you mean 'rrap/series'?"),
        (["rrap/series", "--algorithm", "l_shad"], "Did you mean 'lshade'?"),
        (["rrap/series", "--runs", "0"], "runs must be"),
        (["rrap/series", "--algorithm", "de", "--set", "scale=big"], "scale must be one finite"),
        (["rrap/series", "--set", "scale"], "NAME=VALUE"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(command, arguments, words):
    status, text, errors = command("run", *arguments)
    assert (status, text, errors.count("\n")) == (2, "", 1)
    assert words in errors


def test_list(command):
    listed, text = command("list", "--json")[1], command("list")[1]
    assert listed.pop("pareto_algorithms") == ["nsga2", "nsga3", "moead", "sms-emoa", "gde3"]
    assert listed == {"algorithms": jaxrel.algorithms.names(), "problems": jaxrel.problems.names()}
    assert all(name in text for name in listed["algorithms"] + listed["problems"])


@pytest.mark.thorough
def test_a_terminal_shows_progress_ctrl_c_ends_it_and_the_program_is_kept(tmp_path):
    terminal, child_end = pty.openpty()
    # A test run in the background would hand down "ignore Ctrl-C".
    start = "import signal as s; s.signal(2, s.default_int_handler); "
    start += "import jaxrel.cli as c; c.main()"
    endless = [sys.executable, "-c", start, *DEMO]
    endless += ["--iterations", "1000000000"]
    environment = {**os.environ, "JAXREL_CACHE_DIR": str(tmp_path), "TERM": "xterm"}
    with subprocess.Popen(endless, stderr=child_end, env=environment, cwd=tmp_path) as child:
        os.close(child_end)
        try:
            shown = b""
            while b"100 runs of hssatlbo" not in shown:
                shown += os.read(terminal, 4096)
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130
        finally:
            child.kill()
    assert b"Traceback" not in os.read(terminal, 65536)
    os.close(terminal)
    assert max(path.stat().st_size for path in tmp_path.glob("*/*.entry")) > 20_000  # a program
