"""A study as the package `ioh` logs its runs, which IOHanalyzer and `iohinspector` read."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from jaxrel._study.data import StudyData, histories, require_one_objective
from jaxrel._study.folder import FolderError
from jaxrel._study.table import without_dim
from jaxrel._version import VERSION
from jaxrel.kernels.checks import InputError

_IOH_VERSION = "0.4.2"  # whose files these follow
_ATTRIBUTES = ["evaluations", "raw_y"]
_NO_RESULT = 1e300  # the format has no word for a run that has found nothing feasible


def _file_name(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", name)[:60]


def _worst_start(study: StudyData, problem: str, algorithms: list[str], sign: int) -> float:
    """The worst of the first populations' best values, which stands for each run's first evaluation.

    The readers find a run by its row at evaluation 1, where no value was recorded. A run's own
    first record would credit it with its whole population at the price of one point.
    """
    costs = np.concatenate(
        [
            sign * values[:, 0]
            for name in algorithms
            for _, values, _ in histories(study, problem, name)
        ]
    )
    return sign * float(np.fmax.reduce(costs))


def _write_runs(
    study: StudyData, problem: str, algorithm: str, start: float, sign: int, file: TextIO
) -> Iterator[dict[str, object]]:
    """Write each improvement and each run's last evaluation. Yield the runs' entries for the index."""
    for part in histories(study, problem, algorithm):
        for spent, values, x in zip(*part, strict=True):
            found = np.isfinite(values)
            values = np.where(found, values, sign * _NO_RESULT)
            improved = values != np.append(np.nan, values[:-1])
            last, evaluations = float(values[-1]), int(spent[-1])
            records = {1: start if found[0] else sign * _NO_RESULT}
            records |= zip(spent[improved].tolist(), values[improved].tolist(), strict=True)
            records[evaluations] = last
            file.write(" ".join(_ATTRIBUTES) + "\n")
            file.writelines(f"{when} {value!r}\n" for when, value in records.items())
            best = {"evals": int(spent[improved][-1]), "y": last, "x": x.tolist()}
            yield {"instance": 1, "evals": evaluations, "best": best}


def _write_folder(study: StudyData, folder: Path) -> None:
    names = {label: str(without_dim(label)[0]) for label in study.problems.index}
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names.values()), 1)}
    algorithms = study.algorithms
    mixed = study.problems.maximize.nunique() > 1
    scenarios: dict[Path, list[dict[str, object]]] = {}
    for problem, ran in study.table.groupby("problem", sort=False).algorithm.unique().items():
        about, name = study.problems.loc[problem], names[problem]
        sign = -1 if about.maximize else 1
        function = f"f{numbers[name]}"
        # A reader takes all that it is given in one sense.
        sense = folder / ("maximize" if about.maximize else "minimize") if mixed else folder
        start = _worst_start(study, problem, list(ran), sign)
        for algorithm in ran:
            home = sense / f"{algorithms.index(algorithm) + 1}-{_file_name(algorithm)}"
            data = f"data_{function}_{_file_name(name)}/IOHprofiler_{function}_DIM{about.dim}.dat"
            (home / data).parent.mkdir(parents=True, exist_ok=True)
            with (home / data).open("w", encoding="ascii", newline="\n") as file:
                runs = list(_write_runs(study, problem, algorithm, start, sign, file))
            path = home / f"IOHprofiler_{function}_{_file_name(name)}.json"
            scenarios.setdefault(path, []).append(
                {"dimension": int(about.dim), "path": data, "runs": runs}
            )
            index = {
                "version": _IOH_VERSION,
                "suite": "jaxrel",
                "function_id": numbers[name],
                "function_name": name,
                "maximization": bool(about.maximize),
                "algorithm": {"name": algorithm, "info": f"jaxrel {VERSION}"},
                "attributes": _ATTRIBUTES,
                "scenarios": scenarios[path],
            }
            path.write_text(json.dumps(index), encoding="ascii")


def export(study: StudyData, folder: Path) -> Path:
    if not study.settings:
        raise InputError("the export needs the histories of a study that jaxrel ran")
    require_one_objective(study, "the export to IOHanalyzer")
    try:
        if folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty, and IOHanalyzer would read all that is in it")
        _write_folder(study, folder)
    except OSError as error:
        raise FolderError(f"cannot write into {folder}: {error.strerror or error}") from None
    return folder
