"""``jaxrel pareto``."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import jaxrel
from jaxrel._optimize.fronts import front_columns
from jaxrel.cli._output import (
    CsvOption,
    JsonFlag,
    cell,
    option,
    print_json,
    print_readings,
    print_table,
    print_text,
    readings,
    save,
    write_csv,
)
from jaxrel.cli._run import load_problem, parse_setting, print_heading, status_row, work_rows
from jaxrel.problems.systems.redundancy import Redundancy

if TYPE_CHECKING:
    from jaxrel._files.models.source import Record

_MOST_ROWS = 15
_MOST_VARIABLES = 10


def pareto(
    problem: Annotated[str, typer.Argument(help="A TOML file, or a name such as pareto/series.")],
    algorithm: Annotated[
        str, typer.Option(help="nsga2, nsga3, moead, sms-emoa or gde3.")
    ] = "nsga2",
    runs: Annotated[int, typer.Option(help="How many independent runs.")] = 1,
    population: Annotated[int | None, option("By default 100.")] = None,
    iterations: Annotated[int | None, option("The budget of a run, in iterations.")] = None,
    evaluations: Annotated[int | None, option("The budget of a run. By default 25,000.")] = None,
    against: Annotated[
        list[str] | None,
        option("For an allocation, a resource to trade, as NAME or NAME=LIMIT. Repeatable."),
    ] = None,
    dim: Annotated[int | None, option("The number of variables, if there is a choice.")] = None,
    seed: Annotated[int, typer.Option(help="One seed reproduces all runs.")] = 0,
    settings: Annotated[
        list[str] | None, option("An algorithm parameter, as NAME=VALUE. Repeatable.", "--set")
    ] = None,
    dtype: Annotated[str, typer.Option(help="float64 or float32.")] = "float64",
    seconds: Annotated[float | None, option("Stop all runs after this time.")] = None,
    plots: Annotated[Path | None, option("Write pictures into this folder.")] = None,
    csv: CsvOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the front of a problem with several objectives, such as reliability against cost."""
    stated, record = load_problem(problem, dim, None)
    if against:
        stated = _traded(stated, against)
    method = jaxrel.algorithms.get(algorithm, **dict(map(parse_setting, settings or [])))
    try:
        result = jaxrel.pareto(
            stated,
            method,
            runs=runs,
            population=population,
            iterations=iterations,
            evaluations=evaluations,
            seed=seed,
            dtype=dtype,
            seconds=seconds,
        )
    except (jaxrel.BlackBoxError, KeyboardInterrupt) as error:
        if (so_far := getattr(error, "runs", None)) is not None and so_far.evaluations.any():
            _show(so_far, record, seed, as_json, csv)
        raise
    _show(result, record, seed, as_json, csv)
    if not result.feasible.any():
        raise typer.Exit(1)
    if plots is not None:
        save({"fronts": jaxrel.plots.fronts(result)}, plots)


def _traded(problem: jaxrel.Problem, against: list[str]) -> jaxrel.Problem:
    if not isinstance(problem, Redundancy):
        raise jaxrel.InputError(
            "--against is for an allocation: a system's file, or a name such as rrap/series"
        )
    parts = [text.partition("=") for text in against]
    try:
        limits = {name: float(limit) for name, equals, limit in parts if equals}
    except ValueError:
        raise jaxrel.InputError(
            f"--against takes NAME or NAME=LIMIT, such as cost=500, not {' '.join(against)!r}"
        ) from None
    return problem.trade_off(*(name for name, _, _ in parts), limits=limits)


def _indicators(result: jaxrel.Fronts) -> dict[str, np.ndarray]:
    """Those for which the problem states what they need."""
    found = {}
    if result.problem.reference_point is not None:
        found["hypervolume"] = result.hypervolume()
    if result.problem.known_front is not None:
        found["igd_plus"] = result.igd_plus()
    return found


def _show(
    result: jaxrel.Fronts, record: "Record | None", seed: int, as_json: bool, csv: Path | None
) -> None:
    if as_json:
        print_json(_json_fields(result, seed) | readings(record))
    else:
        print_heading(result, seed)
        print_table(_overview(result))
        if result.feasible.any():
            _print_front(result)
        print_text(f"\n{result.message}")
        print_readings(record)
    if csv is not None:
        write_csv(csv, front_columns(result))


def _json_fields(result: jaxrel.Fronts, seed: int) -> dict[str, object]:
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    del fields["_sequel"]
    problem = result.problem
    return fields | {
        **_indicators(result),
        "message": result.message,
        "problem": problem.name,
        "objective_names": problem.objective_names,
        "variable_names": problem.variable_names,
        "maximize": problem.maximize,
        "reference_point": problem.reference_point,
        "algorithm": result.algorithm.name,
        "parameters": result.algorithm,
        "seed": seed,
    }


def _spread(values: np.ndarray) -> str:
    low, middle, high = (cell(float(f(values)), 6) for f in (np.min, np.median, np.max))
    return middle if low == high else f"median {middle}, from {low} to {high}"


def _overview(result: jaxrel.Fronts) -> list[tuple[str, object]]:
    rows: list[tuple[str, object]] = [
        ("feasible", f"{result.feasible.sum()} of {len(result)} runs"),
        ("points of a front", _spread(np.array(list(map(len, result.value))))),
    ]
    rows += [
        (name.replace("igd_plus", "IGD+"), _spread(v)) for name, v in _indicators(result).items()
    ]
    if (point := result.problem.reference_point) is not None:
        rows.append(("reference point", ", ".join(cell(value) for value in point.tolist())))
    return [*rows, status_row(result.status), *work_rows(result)]


def _print_front(result: jaxrel.Fronts) -> None:
    columns = front_columns(result, joint=True)
    size, problem = len(columns["run"]), result.problem
    if problem.dim > _MOST_VARIABLES:
        columns = dict(list(columns.items())[: 1 + problem.objectives])
    rows = np.unique(np.linspace(0, size - 1, _MOST_ROWS).round().astype(int))
    whose = "all runs together" if len(result) > 1 else "the run"
    print_text(f"\n{len(rows)} of the {size} points on the front of {whose}")
    print_table(([cell(own[row].item(), 6) for own in columns.values()] for row in rows), *columns)
    print_text(
        "\nThese are rounded, which may break a constraint. --csv writes every run's front in full."
    )
