"""Time and memory of large studies, stored and reported. Each is a new process, on a new folder."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import timing

# The runs are short, so that storing and reporting weigh as much as they can. The histories are full.
PLAN = {
    "problems": ["classic/f1", "classic/f5", "classic/f9", "classic/f10", "classic/f11"],
    "algorithms": ["de", "pso"],
    **{"dim": 4, "population": 8, "evaluations": 1024},
}


def measure(runs):
    import jaxrel

    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        study = jaxrel.run_study(**PLAN, runs=runs // 10, out=folder)
        stored, files = time.perf_counter() - began, list(Path(folder).rglob("*.npz"))
        assert len(study.table) == runs
        study.report()
        whole, peak = (
            time.perf_counter() - began,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )
        return (
            stored,
            whole,
            peak / 2**20,
            len(files),
            sum(path.stat().st_size for path in files) / 1e9,
        )


OPENING = """
import json, sys, time
import jaxrel, pandas, scipy.stats
load = jaxrel.load_study
began = time.perf_counter()
study = load(sys.argv[1])
best = study.ranks().to_numpy().sum()
print(json.dumps([time.perf_counter() - began, len(study.table), best]))
"""


def many_pieces(release):
    """Open and rank a folder of 50,000 pieces, and then resume it with one more run."""
    import jaxrel
    from jaxrel._study import local
    from jaxrel._study.folder import Folder
    from jaxrel._study.pieces import encode_piece

    plan = {"problems": "classic/f1", "algorithms": "de", "evaluations": 600, "history": 2}
    with tempfile.TemporaryDirectory() as folder:
        jaxrel.run_study(**plan, runs=1, out=folder)
        (cell,) = Folder(folder).read_manifest()["cells"]
        (piece,) = Folder(folder).pieces(cell)
        for run in range(1, 50_000):
            content = encode_piece(cell, piece._replace(numbers=range(run, run + 1)))
            piece.path.with_name(f"{run:06}-{run + 1:06}.npz").write_bytes(content)
        began, starts, compute = time.perf_counter(), [], local.compute
        local.compute = lambda *job: starts.append(time.perf_counter()) or compute(*job)
        jaxrel.run_study(**plan, runs=50_001, out=folder)
        first, whole = starts[0] - began, time.perf_counter() - began
        print(f"50,000 pieces: computing after {first:.1f} s, and all read after {whole:.1f} s")
        pythons = {"jaxrel": sys.executable} | ({"the release": release} if release else {})
        contestants = {
            name: timing.in_process(python, "-P", "-c", OPENING, folder)
            for name, python in pythons.items()
        }
        times = timing.race("Opening and ranking them", "piece", contestants, repeats=1)
        if release:
            timing.verdict("times as fast", times["the release"] / times["jaxrel"], 5)


def many_runs():
    figures = []
    for runs in (100_000, 1_000_000):
        command = [sys.executable, __file__, "--measure", str(runs)]
        figures.append(json.loads(subprocess.check_output(command)))
        stored, whole, peak, files, size = figures[-1]
        print(
            f"{runs:,} runs: stored in {stored:.0f} s, reported by {whole:.0f} s, {peak:.2f} GB;",
            end=" ",
        )
        print(f"{files:,} files of {size:.2f} GB in all", flush=True)
    few, many = figures
    timing.verdict("GB for a million runs", many[2], 2, at_least=False)
    timing.verdict("times the memory", many[2] / few[2], 1.5, at_least=False)
    timing.verdict("times the time", many[1] / few[1], 11, at_least=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", help="a Python that has the release to compare with")
    parser.add_argument("--pieces", action="store_true", help="only the study of many pieces")
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.measure)))
        return
    if not options.pieces:
        many_runs()
    many_pieces(options.release)


if __name__ == "__main__":
    main()
