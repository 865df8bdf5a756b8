"""The command from a cold start and again with its cache, and the memory of many runs. All cores."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import timing

EXAMPLES = Path(__file__).parents[1] / "examples"
COUNTING = Path(__file__).parents[1] / "tests" / "support" / "counted_command.py"
DEMO = ["run", "rrap/series", "--algorithm", "hssatlbo", "--runs", "100"]
BEAM = ["reliability", EXAMPLES / "beam.toml"]
COMMANDS = [
    DEMO,
    ["run", EXAMPLES / "vessel.toml"],
    BEAM,
    ["system", EXAMPLES / "cooling.toml"],
]


def fresh_process(*arguments, cache=""):
    """The seconds and the peak bytes of a Python process."""
    began = time.perf_counter()
    environment = {**os.environ, "JAXREL_CACHE_DIR": cache}
    child = subprocess.Popen(
        [sys.executable, *arguments], env=environment, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def repeated(command):
    """Time the repeated command and the import of JAX by turns, and count JAX's work in it."""
    with tempfile.TemporaryDirectory() as cache:
        cold = fresh_process("-m", "jaxrel", *command, cache=cache)[0]
        turns = [
            (
                fresh_process("-m", "jaxrel", *command, cache=cache)[0],
                fresh_process("-c", "import jax")[0],
            )
            for _ in range(7)
        ]
        counted = subprocess.run(
            [sys.executable, COUNTING, *command],
            env={**os.environ, "JAXREL_CACHE_DIR": cache},
            capture_output=True,
            check=True,
        )
    warm, bare = map(statistics.median, zip(*turns, strict=True))
    print(
        f"jaxrel {command[0]} {Path(command[1]).name}: {cold:.1f} s, and again {warm:.2f} s. "
        f"Importing JAX takes {bare:.2f} s"
    )
    again = int(counted.stderr.split()[-1])
    timing.verdict("traces and compilations when it is repeated", again, 0, at_least=False)
    return warm / bare


if __name__ == "__main__":
    for command in COMMANDS:
        ratio = repeated(command)
        if command is BEAM:
            timing.verdict("times the import of JAX", ratio, 2, at_least=False)
    print("HSSATLBO on rrap/series from a cold start")
    seconds = statistics.median(fresh_process("-m", "jaxrel", *DEMO)[0] for _ in range(5))
    timing.verdict("seconds for the 100-run command", seconds, 5, at_least=False)
    many = "import jaxrel; jaxrel.optimize('rrap/series', 'hssatlbo', runs=10_000)"
    seconds, peak = fresh_process("-c", many)
    timing.verdict(f"GB for 10,000 runs, in {seconds:.0f} s", peak / 1e9, 1, at_least=False)
