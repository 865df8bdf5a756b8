"""Run each command once, as a user would."""

import subprocess
import sys
import tempfile
from pathlib import Path

import distributed

import jaxrel

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
TABLES = EXAMPLES.parent / "tests" / "data" / "workbooks"
COMMANDS = [
    ["--help"],
    ["list"],
    ["run", "cec2017/f1", "--algorithm", "de", "--runs", "2", "--evaluations", "500"],
    ["run", "cec2005/f1", "--algorithm", "de", "--runs", "2", "--evaluations", "500"],
    ["run", EXAMPLES / "vessel.toml", "--runs", "2", "--csv", "runs.csv"],
    ["pareto", EXAMPLES / "bar.toml", "--runs", "3", "--plots", "pictures"],
    ["pareto", "pareto/dtlz2", "--evaluations", "500", "--plots", "pictures"],
    ["reliability", EXAMPLES / "frame.toml", "--sampling", "active", "--plots", "pictures"],
    ["design", "rbdo/nonlinear", "--sampling", "none", "--report", "design.html"],
    ["system", EXAMPLES / "alternatives.toml", "--plots", "pictures"],
    *(["system", TABLES / f"{kind}.toml"] for kind in ("xlsx", "xls", "ods")),
    ["study", EXAMPLES / "study.toml", "--out", "study", "--runs", "2"],
    ["report", "study", "--ioh", "ioh"],
    ["reproduce", "bso", "--quick", "--out", "paper"],
    ["check"],
]


def command(arguments, folder):
    script = Path(sys.executable).with_name("jaxrel")
    return subprocess.run([script, *arguments], cwd=folder, capture_output=True, text=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for arguments in COMMANDS:
            done = command(arguments, folder)
            assert done.returncode == 0, (arguments, done.stderr[-2000:])
        for lacking in (["run"], ["study", EXAMPLES / "study.toml"]):
            done = command(lacking, folder)
            assert done.returncode == 2 and "Missing" in done.stderr, (lacking, done.stderr)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    local |= {"n_workers": 1, "processes": False}
    with distributed.Client(**local) as client:
        assert (
            len(jaxrel.run_study("classic/f1", "de", runs=2, evaluations=600, client=client).table)
            == 2
        )
    print("Each command works.")
