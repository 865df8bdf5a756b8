"""`run_study`."""

import collections
import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from jaxrel._optimize.planning import precision, refuse_transform
from jaxrel._optimize.workload import Workload
from jaxrel._runtime.progress import progress_bar
from jaxrel._study import cluster, entries, local
from jaxrel._study import manifest as manifests
from jaxrel._study.cells import Cell
from jaxrel._study.data import assembled
from jaxrel._study.folder import Folder
from jaxrel._study.schedule import Schedule, refuse_mixing
from jaxrel._study.study import Study
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.machine import on_cpu, require_memory, share_the_gpu
from jaxrel.kernels.jax_config import entry_point

_MOST_PIECES = 2048  # in a study, unless they would be too large
_NUMBERS_A_PIECE = 2**21


@entry_point
def run_study(
    problems: Any,
    algorithms: Any,
    *,
    runs: int = 30,
    evaluations: int | None = None,
    iterations: int | None = None,
    population: int | None = None,
    dim: Any = None,
    seed: Any = 0,
    out: str | os.PathLike[str] | None = None,
    bias: bool = False,
    diversity: bool = False,
    history: int = 128,
    dtype: DTypeLike = "float64",
    scheduler: Any = None,
    client: Any = None,
    progress: bool | None = None,
    wait: float = 3600,
) -> Study:
    """Run every algorithm on every problem, on all local cores and devices or on a cluster.

    Run k of a cell is run k of `optimize` with the same seed and budget. A cell that fails is
    recorded in ``failures``, with a warning, and the others go on.

    Args:
        problems: Catalogue names, patterns such as "cec2017/*", `Problem` objects, or dicts such as
            ``{"name": "cec2005/f4", "dim": 10, "noise": False}``. Or a dict from labels to these.
            ``{"name": problem, "vouch": "mesh 3"}`` has a black box known by that label, and not by
            its code. It serves an algorithm of your own too.
        algorithms: Names, `Algorithm` objects, or dicts such as ``{"name": "de", "scale": [0.5, 0.8]}``,
            where lists make a grid. Such a dict may hold a "label", and the algorithm's own
            "population", "evaluations", "iterations", "stall" and "penalty". Or a dict from labels.
        runs: How many each cell gets.
        evaluations: The budget of a run. With no budget given, 10,000 for each variable.
        iterations: The budget in iterations, which costs some algorithms more than others.
        population: For all algorithms. By default each has its own.
        dim: One dimension or several, for the problems that have a choice.
        seed: A whole number, or a JAX key.
        out: The folder that keeps every finished piece. Running again computes only what is
            missing from it. A plan that conflicts with the stored one is refused.
        bias: Add a shifted twin of each problem, for `Study.bias`.
        diversity: Record the populations' diversity.
        history: The most entries to keep per run.
        dtype: "float64" or "float32".
        scheduler: The address of a Dask scheduler.
        client: A ``distributed.Client`` instead.
        progress: Whether to show a progress bar. By default long work shows one on a terminal.
        wait: For how many seconds a cluster may have no worker, before the study gives up.

    Examples:
        >>> import jaxrel
        >>> study = jaxrel.run_study(["rrap/series"], ["de"], runs=4, evaluations=2000)
        >>> study.table.shape[0], study.summary().evaluations.tolist()
        (4, [2000.0])
    """
    if scheduler is not None or client is not None:
        share_the_gpu()
    refuse_transform("run_study", seed, runs, evaluations, iterations, population)
    if scheduler is not None and client is not None:
        raise InputError("run_study takes a scheduler or a client, not both")
    budget = {"evaluations": evaluations, "iterations": iterations, "population": population}
    settings = {
        "seed": int(seed) if isinstance(seed, int | np.integer) else None,
        "key": int(random.key(seed)),
        **{k: v if v is None else entries.checked_setting(k, v) for k, v in budget.items()},
        "dtype": precision(dtype).name,
        "history": checks.whole_number("history", history, 2, 2**24),
        "diversity": checks.flag("diversity", diversity),
    }
    runs, folder = checks.whole_number("runs", runs, 1, 10**8), None if out is None else Folder(out)
    methods = entries.algorithm_entries(algorithms)
    tasks = entries.problem_entries(problems, dim, checks.flag("bias", bias))
    _warn_of_luck(tasks, methods)
    plan = manifests.drawn_up(settings, tasks, methods, runs)
    wait = checks.real_number("wait", wait, 0)
    count, widest = (
        len(tasks) * len(methods) * runs,
        5 * history + max(t.record["dim"] for t in tasks),
    )
    require_memory(
        count * (300.0 if folder else 16.0 * (widest + 32)), f"{runs:,} runs of each cell"
    )

    def cells_of(plan: manifests.Manifest) -> list[Cell]:
        dims = collections.Counter(task.record["dim"] for task in tasks)
        return [
            Cell(
                manifests.cell_id(p, a),
                task,
                method.algorithm,
                settings,
                a["settings"],
                Workload(runs, runs * dims[task.record["dim"]]),
            )
            for task, p in zip(tasks, plan["problems"], strict=True)
            for method, a in zip(methods, plan["algorithms"], strict=True)
        ]

    with cluster.connected(client or scheduler) as client:
        if folder is not None:
            plan = folder.join(
                plan,
                lambda plan, stored, doubts: refuse_mixing(
                    cells_of(plan), runs, folder, stored, doubts
                ),
            )
        cells, crew = cells_of(plan), None if client is None else cluster.Crew(client, wait)
        on_gpus = not on_cpu() if crew is None else crew.has_gpus()
        schedule = Schedule(cells, runs, _piece_size(runs, count, widest, on_gpus), folder)
        work_through = local.work_through if crew is None else crew.work_through
        with (
            _watching([*tasks, *methods], plan, folder),
            progress_bar(f"{len(cells)} cells of {runs} runs", progress) as show,
        ):
            for _ in range(2):  # the second time for any damaged pieces
                if schedule.tasks:
                    work_through(schedule, lambda: show(schedule.share_done()))
                schedule.read_the_rest()
    study = assembled(Study, plan, schedule.pieces, schedule.failures, folder)
    if schedule.failures:
        problem, algorithm, reason = study.failures.iloc[0]
        message = f"{len(schedule.failures)} of {len(cells)} cells failed, first {algorithm} on {problem}: {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return study


def _warn_of_luck(tasks: list[entries.ProblemEntry], methods: list[entries.AlgorithmEntry]) -> None:
    mixed = len({method.algorithm.polish for method in methods}) > 1
    if mixed and any(task.build().noisy for task in tasks):
        warnings.warn(
            "on a noisy problem an algorithm with a polish reports a mean of new draws, and one "
            "without reports its luckiest draw, which looks better. Give all the same polish",
            RuntimeWarning,
            stacklevel=4,
        )


@contextlib.contextmanager
def _watching(own: list[Any], plan: manifests.Manifest, folder: Folder | None) -> Iterator[None]:
    """What a user's code changes as it runs is its state, and no part of its identity."""
    try:
        yield
    finally:
        changing = {
            record["id"]: paths
            for entry, record in zip(own, [*plan["problems"], *plan["algorithms"]], strict=True)
            if folder and "identity" in entry.record
            if (paths := manifests.changed_paths(entry.record["identity"], entry.held()))
        }
        if folder and changing:
            with contextlib.suppress(InputError):  # at worst, resuming will ask to vouch
                folder.note_changing(changing)


def _piece_size(runs: int, count: int, numbers: int, on_gpus: bool) -> int:
    """Small pieces share out well and lose little when killed. A GPU or a large study needs wide ones."""
    if on_gpus:
        return 4096
    wide = min(count // _MOST_PIECES, _NUMBERS_A_PIECE // numbers)
    return 16 * max(int(np.clip(runs // 256, 1, 16)), -(-wide // 16))
