"""Compile what jaxrel would launch with XLA's GPU compiler, for cards that are only described.

Nothing runs, so this gives launches, waits for the host and memory, and no time. It fails if a
program does not fit, or has grown beyond gpu_figures.json. ``make gpu-check`` sets it up.
"""

import argparse
import contextlib
import functools
import json
import os
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"  # the plugin registers, but looks for no driver
os.environ["JAXREL_CACHE_DIR"] = ""
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import jax
import numpy as np
from jax.experimental import topologies

import jaxrel
from jaxrel._optimize.batch import Batch
from jaxrel._optimize.interleaved import Interleaved, Member
from jaxrel._optimize.pipeline import Inputs
from jaxrel._optimize.planning import prepare
from jaxrel._runtime import layout, runner
from jaxrel._structural import runner as surface_runner
from jaxrel._structural import sampling_programs
from jaxrel._study import interleaving
from jaxrel.kernels.compiler import machine, programs
from jaxrel.kernels.search import loop

FIGURES = Path(__file__).with_name("gpu_figures.json")
MEMORY_GROWTH = 1.1
TABLE = ("de", "pso", "hssatlbo", "slcoa")
JAX_SHARE = 0.75  # of a card's memory, which JAX takes by default
# Cores, shared memory of a core and of a block, bandwidth, level-2 cache, memory and generation.
CARDS = {
    "A100": (108, 167936, 166912, 1555e9, 40 * 2**20, 40e9, 8),
    "16 GB": (80, 98304, 98304, 898e9, 6 * 2**20, 16e9, 7),  # a V100
}
DESCRIPTION = """
platform_name: "CUDA"  device_description_str: "{name}"  dnn_version_info {{ major: 9 minor: 10 }}
gpu_device_info {{
  core_count: {0}  shared_memory_per_core: {1}  shared_memory_per_block_optin: {2}
  memory_bandwidth: {3:.0f}  l2_cache_size: {4}  device_memory_size: {5:.0f}
  cuda_compute_capability {{ major: {6} }}  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  driver_version: "13.0.0"  runtime_version: "12.8.0"  compile_time_toolkit_version: "12.8.0"
}}
"""
thunks = {}  # by executable, the compiler's list of what it launches


def compile_and_list(lowered, options):
    with tempfile.TemporaryDirectory() as folder:
        compiled = lowered.compile({"xla_dump_to": folder, "xla_dump_hlo_as_text": True})
        thunks[compiled] = "".join(p.read_text() for p in Path(folder).glob("*thunk_sequence.txt"))
    return compiled


@contextlib.contextmanager
def described(name):
    description = DESCRIPTION.format(*CARDS[name], name=name)
    topology = topologies.get_topology_desc("", "cuda", target_config=description, topology="1x1x1")
    with (
        mock.patch.object(machine, "device_memory", lambda _: JAX_SHARE * CARDS[name][5]),
        mock.patch.object(programs, "compile_with", compile_and_list),
    ):
        yield topology.devices[0]


def launches(executable, depth):
    """The kernels and copies that lie within this many loops. Both sides of a branch count."""
    count, loops = 0, []
    for indent, kind in re.findall(
        r"^( *)\d+: k(\w+)", thunks[executable.compiled.result()], re.MULTILINE
    ):
        loops = [outer for outer in loops if outer < len(indent)]
        count += len(loops) >= depth and kind not in ("While", "Conditional", "Sequential")
        loops += [len(indent)] * (kind == "While")
    if not count:
        sys.exit("the compiler's list of launches is in a form that this script cannot read")
    return count


def waits(executable):
    """Branches, and loops whose number of turns is not known. Each makes the host read a flag."""
    lines = executable.compiled.result().as_text().splitlines()
    unknown = [line for line in lines if " while(" in line and "known_trip_count" not in line]
    return len(unknown) + sum(" conditional(" in line for line in lines)


def searching(problem, algorithm, count, card, **options):
    """The figures of an iteration, for a batch of runs."""
    setup = prepare(problem, algorithm, **{"iterations": 300, "history": 512} | options)

    def inputs(device, rows):
        return Inputs(device, setup.plan, setup.exact, rows)

    with described(card) as device:
        batch = Batch(setup, np.uint64(0), count, [device], inputs)
        search, *others = batch.pipeline.programs()
        compiled, memory = search.on(device), max(p.memory() for p in (search, *others))
    # The test of the block's own loop is not launched, and the outer loop waits once a block.
    each = launches(compiled, 2) - 1, waits(compiled) - 1 + 1 / loop.BLOCK
    yield "", batch.layout.width, *each, memory


def table(numbers, card):
    """The figures of a table of CEC2017, as a study interleaves it: 30 runs of 30 points in each cell."""
    members = {}
    for number in numbers:
        problem = jaxrel.problems.get(f"cec2017/f{number}")
        for name in TABLE:
            setup = prepare(problem, name, population=30, evaluations=30_000, history=128)
            members[len(members)] = Member(setup, range(30), number)
    (together,) = interleaving.split_into_jobs(members, devices=1)
    with described(card) as device:
        job = Interleaved(list(together.values()), np.uint64(0), 32, device)
        memory = job.memory()
    answer, width = job.answer.on(device), 32 * len(numbers)
    # No algorithm's number of iterations depends on the problem.
    budget = {"runs": 30, "population": 30, "evaluations": 30_000}
    lengths = [jaxrel.optimize("classic/f1", name, **budget).iterations.max() for name in TABLE]
    rounds = [n * len(batch.phases) for n, batch in zip(lengths, job.batches, strict=True)]
    total = launches(answer, 0) * max(rounds)
    yield ", its problems", width * len(TABLE), launches(answer, 0), waits(answer), memory
    for name, batch, count in zip(TABLE, job.batches, rounds, strict=True):
        phases = [phase.on(device) for phase in batch.phases]
        launched = sum(launches(phase, 0) for phase in phases)
        total += launched / len(phases) * count
        waited = sum(map(waits, phases)) + len(phases) / loop.BLOCK / len(TABLE)
        yield f", {name}", width, launched, waited, max(t.memory() for t in batch.phases)
    evaluations = len(members) * 30 * 30_000
    yield (
        ", per million evaluations",
        width * len(TABLE),
        round(1e6 * total / evaluations),
        0,
        memory,
    )


def staged(work, count, card):
    """The figures of a whole call of each stage of ``work``, for this many rows."""
    stages, each = {}, runner.HostRunner.each

    def noting(self, stage, shared, rows, *chosen, options=(), vectorise=False, **how):
        name = (options[0] if options and callable(options[0]) else stage).__name__.strip("_")
        how = {"size": 2**20, "effort": "brief"} | how
        stages[name] = how["size"], (stage, options, shared, rows), (vectorise, how["effort"])
        return each(self, stage, shared, rows, *chosen, options=options, vectorise=vectorise, **how)

    with (
        mock.patch.object(runner.HostRunner, "each", noting),
        mock.patch.object(sampling_programs, "on_cpu", bool),
        mock.patch.object(surface_runner, "on_cpu", bool),
    ):
        work()
    for name, (size, arguments, how) in stages.items():

        def attempt(width, arguments=arguments, how=how):
            return width, runner.compile_stage(*arguments, width, *how)

        with described(card) as device:
            first = layout.lay_out(count, 1, size, devices=[device])
            fitting, program = layout.within_memory(first, attempt)
        compiled = program.on(device)
        yield f", {name}", fitting.width, launches(compiled, 0), waits(compiled), program.memory()


def cases(everything):
    """By title, a function of the card's name."""
    series, rp54, get = "rrap/series", "structural/rp54", jaxrel.problems.get
    names = [n for n in jaxrel.algorithms.names() if n != "ciaoa"] if everything else ["de", "pso"]
    found = {
        f"{name}, 1,000 runs": functools.partial(searching, series, name, 1000) for name in names
    }
    for name in jaxrel.algorithms.names(pareto=True) if everything else ["nsga2"]:
        fronts = functools.partial(searching, "pareto/series", name, fronts=True, history=2)
        found[f"{name}, 1,000 runs"] = functools.partial(fronts, 1000)
    piece = {"history": 128, "iterations": None, "evaluations": 30_000}
    found["a study's piece"] = functools.partial(
        searching, get("classic/f9", 30), "de", 4096, **piece
    )
    found["a small table"] = functools.partial(table, (5, 15, 23))
    # 1e10 samples go in batches of 512 rows.
    sampling = functools.partial(
        jaxrel.failure_probability, rp54, "monte-carlo", None, max_calls=10
    )
    found["1e10 samples"] = functools.partial(staged, sampling, 512)
    if everything:
        found |= {
            "the table": functools.partial(table, range(1, 31)),
            "ciaoa, 1,000 runs": functools.partial(searching, "vehicle/power", "ciaoa", 1000),
            "nna, population 1,000": functools.partial(
                searching, series, "nna", 1000, population=1000
            ),
            "nsga2, population 1,000": functools.partial(
                searching, "pareto/series", "nsga2", 1000, fronts=True, history=2, population=1000
            ),
            "sms-emoa, 3 objectives": functools.partial(
                searching, "pareto/dtlz2", "sms-emoa", 1000, fronts=True, history=2
            ),
            "cmaes, 1,000 variables": functools.partial(
                searching, get("classic/f1", 1000), "cmaes", 1000
            ),
            "FORM, 4,096 rows": functools.partial(staged, lambda: jaxrel.form(rp54), 4096),
            "allocation": functools.partial(staged, lambda: jaxrel.allocate(series), 4096),
        }
    return found


def faults(title, figures, known, card):
    if figures["bytes"] > JAX_SHARE * CARDS[card][5]:
        yield f"{title} does not fit"
    if title not in known:
        yield f"{title} has no recorded figures"
        return
    for name, growth in (("launches", 1), ("waits", 1), ("bytes", MEMORY_GROWTH)):
        if figures[name] > growth * known[title][name]:
            yield f"{title}: {name} grew from {known[title][name]:,} to {figures[name]:,}"
    if figures["width"] < known[title]["width"]:
        yield f"{title}: only {figures['width']} rows fit, where {known[title]['width']} did"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="every case, and not only a sample")
    parser.add_argument("--record", action="store_true", help="accept the figures as they are")
    parser.add_argument("--only", default="", help="the titles that match this regular expression")
    options = parser.parse_args()
    known, found = json.loads(FIGURES.read_text()), []
    print(
        f"JAX {jax.__version__}. Launches and waits are of an iteration, or of a stage's whole code."
    )
    print(f"{'':<44}{'width':>7}{'launches':>10}{'waits':>8}{'GB':>8}")
    for case, measure in cases(options.all).items():
        for card in (card for card in CARDS if re.search(options.only, f"{card}: {case}")):
            for stage, width, launched, waited, memory in measure(card):
                title = f"{card}: {case}{stage}"
                print(
                    f"{title:<44}{width:>7}{launched:>10}{waited:>8.3g}{memory / 1e9:>8.2f}",
                    flush=True,
                )
                figures = {"width": width, "launches": launched, "waits": waited, "bytes": memory}
                if options.record:
                    known[title] = figures
                    rows = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(known.items()))
                    FIGURES.write_text("{\n" + ",\n".join(rows) + "\n}\n")
                found += faults(title, figures, known, card)
    sys.exit("\n".join(found) or 0)


if __name__ == "__main__":
    main()
