"""`run_study`: from its arguments to a manifest, its cells, and a `StudySchedule` of their pieces."""

import collections
import contextlib
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from jaxrel._optimize.objectives import require_same_kind
from jaxrel._optimize.planning import precision, refuse_transform
from jaxrel._optimize.workload import Workload
from jaxrel._runtime.progress import progress_bar
from jaxrel._study import cluster, local, protocols
from jaxrel._study.algorithm_entries import (
    AlgorithmEntry,
    AlgorithmItem,
    algorithm_entries,
    check_count,
)
from jaxrel._study.assembly import assemble_study
from jaxrel._study.cells import Cell
from jaxrel._study.entries import StudyEntry
from jaxrel._study.folder import Folder
from jaxrel._study.manifest import Doubts, cell_id, changed_paths, new_manifest
from jaxrel._study.problem_entries import Dimensions, ProblemEntry, ProblemItem, problem_entries
from jaxrel._study.recorded_state import Recorded, labelled_paths, refuse_unknown_paths
from jaxrel._study.records import EntryRecord, Manifest, StudySettings
from jaxrel._study.resuming import check_stored_runs
from jaxrel._study.schedule import StudySchedule
from jaxrel._study.scoring import add_scorings
from jaxrel._study.study import Study
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.machine import on_cpu, require_memory, share_the_gpu
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search.contract import ParetoAlgorithm
from jaxrel.kernels.types import Seed

if TYPE_CHECKING:
    from distributed import Client

# A study is cut into at most this many pieces, unless each would then hold too many numbers.
_MOST_PIECES = 2048
_NUMBERS_A_PIECE = 2**21


class _DefaultRuns(int):
    """The default number of runs, which ``is`` tells from the same number passed by a caller."""


_USUAL_RUNS = _DefaultRuns(30)


@entry_point
def run_study(
    problems: ProblemItem | Iterable[ProblemItem],
    algorithms: AlgorithmItem | Iterable[AlgorithmItem],
    *,
    runs: int = _USUAL_RUNS,
    evaluations: int | None = None,
    iterations: int | None = None,
    population: int | None = None,
    dim: Dimensions = None,
    seed: Seed = 0,
    out: str | os.PathLike[str] | None = None,
    bias: bool = False,
    diversity: bool = False,
    history: int = 128,
    dtype: DTypeLike = "float64",
    scheduler: "str | Client | None" = None,
    client: "Client | None" = None,
    progress: bool | None = None,
    wait: float = 3600,
    protocol: str | None = None,
    record: Recorded | None = None,
    indicator: str | None = None,
) -> Study:
    """Run every algorithm on every problem, on all local cores and devices or on a cluster.

    Run k of a cell is run k of `optimize`, or of `pareto`, with the same seed and budget. A cell that fails is
    recorded in ``failures``, with a warning, and the others go on.

    Args:
        problems: Catalogue names, patterns such as "cec2017/*", `Problem` objects, or dicts such as
            ``{"name": "cec2005/f4", "dim": 10, "noise": False}``. Or a dict from labels to these.
            ``{"name": problem, "vouch": "mesh 3"}`` has a black box known by that label, and not by
            its code. It serves an algorithm of your own too.
        algorithms: Names, `Algorithm` objects, or dicts such as ``{"name": "de", "scale": [0.5, 0.8]}``,
            where lists make a grid. Such a dict may hold a "label", and the algorithm's own
            "population", "evaluations", "iterations", "stall" and "penalty". Or a dict from labels.
        runs: How many each cell gets. A protocol has its own default.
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
        protocol: A competition whose rules give the runs, the budget and the checkpoints: "cec2014",
            "cec2017", "cec2020", "cec2022" or "cec2026". An error up to 1e-8 then counts as 0, and
            ends its run in all but the last. See `Study.score` and `Study.to_cec`.
        record: Parts of the algorithms' states to keep in the history, for `Study.recorded`. Give
            paths such as "memory.scales", or a dict from labels to paths. An array gives its mean.
        indicator: What the fronts of problems with several objectives are compared by: "hypervolume",
            the default, or "igd+". Changing it computes no run again. A problem that states no
            ``reference_point`` or ``known_front`` gets one from the study's own fronts.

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
    settings: StudySettings = {
        "seed": int(seed) if isinstance(seed, int | np.integer) else None,
        "key": int(random.key(seed)),
        "evaluations": None if evaluations is None else check_count("evaluations", evaluations),
        "iterations": None if iterations is None else check_count("iterations", iterations),
        "population": None if population is None else check_count("population", population),
        "dtype": precision(dtype).name,
        "history": checks.whole_number("history", history, 2, 2**24),
        "diversity": checks.flag("diversity", diversity),
    }
    if protocol is not None:
        settings["protocol"] = protocol = protocols.chosen_protocol(protocol, settings)
        runs = protocols.PROTOCOLS[protocol].runs if runs is _USUAL_RUNS else runs
    if record is not None:
        settings["record"] = labelled_paths(record)
    runs = int(checks.whole_number("runs", runs, 1, 10**8))
    folder = None if out is None else Folder(out)
    algorithm_list = algorithm_entries(algorithms)
    problem_list = problem_entries(problems, dim, checks.flag("bias", bias))
    _require_one_kind(problem_list, algorithm_list)
    add_scorings(problem_list, indicator)
    _warn_of_mixed_polish(problem_list, algorithm_list)
    manifest = new_manifest(
        settings,
        [entry.record for entry in problem_list],
        [entry.record for entry in algorithm_list],
        runs,
    )
    if protocol is not None:
        _check_against_protocol(settings, problem_list, algorithm_list)
    if record is not None:
        on_first_problem = _make_cells(manifest, problem_list, algorithm_list, runs)
        refuse_unknown_paths(on_first_problem[: len(algorithm_list)])
    wait = checks.real_number("wait", wait, 0)
    total_runs = len(problem_list) * len(algorithm_list) * runs
    numbers_a_run = (5 + len(settings.get("record", ()))) * history + max(
        _numbers_in_result(entry, settings["population"]) for entry in problem_list
    )
    # With a folder, only a run's row of the table has to stay in memory.
    bytes_a_run = 300.0 if folder else 16.0 * (numbers_a_run + 32)
    require_memory(total_runs * bytes_a_run, f"{runs:,} runs of each cell")

    with cluster.connect(client or scheduler) as client:
        if folder is not None:

            def check(request: Manifest, stored: Manifest, doubts: Doubts) -> Doubts:
                requested = _make_cells(request, problem_list, algorithm_list, runs)
                return check_stored_runs(requested, runs, folder, stored, doubts)

            manifest = folder.add_request(manifest, check)
        cells = _make_cells(manifest, problem_list, algorithm_list, runs)
        remote = None if client is None else cluster.ClusterWorkers(client, wait)
        on_gpus = not on_cpu() if remote is None else remote.has_gpus()
        compute_pending = local.compute_pending if remote is None else remote.compute_pending
        piece_size = _piece_size(runs, total_runs, numbers_a_run, on_gpus)
        schedule = StudySchedule(cells, runs, piece_size, folder)
        with (
            _record_changing_state([*problem_list, *algorithm_list], manifest, folder),
            progress_bar(f"{len(cells)} cells of {runs} runs", progress) as show,
        ):
            # Stored pieces are read only after the work, so a second pass redoes the damaged ones.
            for _ in range(2):
                if schedule.pending:
                    compute_pending(schedule, lambda: show(schedule.share_done()))
                schedule.load_stored_pieces()
    study = assemble_study(Study, manifest, schedule.pieces, schedule.failures, folder)
    if schedule.failures:
        problem, algorithm, reason = study.failures.iloc[0]
        message = f"{len(schedule.failures)} of {len(cells)} cells failed, first {algorithm} on {problem}: {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return study


def _make_cells(
    manifest: Manifest, problems: list[ProblemEntry], algorithms: list[AlgorithmEntry], runs: int
) -> list[Cell]:
    """A cell for each problem and algorithm, under the ids that the manifest gives them."""
    # The problems of one dimension share an algorithm's compiled loop, which so serves more runs.
    problems_by_dim = collections.Counter(problem.record["dim"] for problem in problems)
    return [
        Cell(
            id=cell_id(problem_record, algorithm_record),
            problem=problem,
            algorithm=entry.algorithm,
            settings=manifest["settings"],
            overrides=algorithm_record["settings"],
            workload=Workload(runs, runs * problems_by_dim[problem.record["dim"]]),
        )
        for problem, problem_record in zip(problems, manifest["problems"], strict=True)
        for entry, algorithm_record in zip(algorithms, manifest["algorithms"], strict=True)
    ]


def _require_one_kind(problems: list[ProblemEntry], algorithms: list[AlgorithmEntry]) -> None:
    """Refuse an algorithm for one objective beside a problem with several, and the reverse."""
    for problem in {entry.objectives > 1: entry for entry in problems}.values():
        for entry in algorithms:
            if isinstance(entry.algorithm, ParetoAlgorithm) != (problem.objectives > 1):
                require_same_kind(problem.build(), entry.algorithm)


def _numbers_in_result(problem: ProblemEntry, population: int | None) -> int:
    """About how many numbers a run stores besides its history: a point, or a front."""
    dim = problem.record["dim"]
    return dim if problem.objectives == 1 else (population or 100) * (dim + problem.objectives)


def _check_against_protocol(
    settings: StudySettings, problems: list[ProblemEntry], algorithms: list[AlgorithmEntry]
) -> None:
    for problem in problems:
        protocols.run_options(settings, problem.record)
    for record, algorithm in algorithms:
        if record["settings"].keys() & {"iterations", "evaluations"}:
            raise InputError(
                f"a protocol gives all one budget, so {record['name']} cannot have its own"
            )
        if algorithm.polish:
            warnings.warn(
                f"{record['name']} polishes with gradients, which {settings['protocol']} does not "
                "allow. Give it polish=False to keep to the rules",
                RuntimeWarning,
                stacklevel=4,
            )


def _warn_of_mixed_polish(problems: list[ProblemEntry], algorithms: list[AlgorithmEntry]) -> None:
    mixed = len({entry.algorithm.polish for entry in algorithms}) > 1
    if mixed and any(problem.build().noisy for problem in problems):
        warnings.warn(
            "on a noisy problem an algorithm with a polish reports a mean of new draws, and one "
            "without reports its luckiest draw, which looks better. Give all the same polish",
            RuntimeWarning,
            stacklevel=4,
        )


@contextlib.contextmanager
def _record_changing_state(
    entries: list[StudyEntry], manifest: Manifest, folder: Folder | None
) -> Iterator[None]:
    """Store which values a user's code changed as it ran, so that resuming does not compare them."""
    try:
        yield
    finally:
        if folder is not None:
            records: list[EntryRecord] = [*manifest["problems"], *manifest["algorithms"]]
            changing = {
                record["id"]: paths
                for entry, record in zip(entries, records, strict=True)
                if "identity" in entry.record
                if (paths := changed_paths(entry.record["identity"], entry.current_identity()))
            }
            if changing:
                # If this fails, the worst result is that resuming asks for a version label.
                with contextlib.suppress(InputError):
                    folder.save_changing_paths(changing)


def _piece_size(runs: int, total_runs: int, numbers_a_run: int, on_gpus: bool) -> int:
    """How many runs a piece holds.

    Small pieces balance the workers, and little is lost if the study is killed. A GPU needs large
    ones to keep it busy, and a large study needs them to limit the number of its files.
    """
    if on_gpus:
        return 4096
    wide = min(total_runs // _MOST_PIECES, _NUMBERS_A_PIECE // numbers_a_run)
    return 16 * max(int(np.clip(runs // 256, 1, 16)), math.ceil(wide / 16))
