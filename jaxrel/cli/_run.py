"""``jaxrel run``."""

import collections
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

import jaxrel
from jaxrel import _files
from jaxrel._optimize.planning import as_problem
from jaxrel._optimize.runs import problem_columns, run_columns
from jaxrel._optimize.sweep import best_known_values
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
    write_csv,
)
from jaxrel.cli._sweep import refuse_overwriting, report_sweep
from jaxrel.kernels.algorithms.coa import other_reading
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.problems.problem import goal_of

if TYPE_CHECKING:
    from jaxrel._files.models.source import Record

# A run has reached the best known value if it is this near, relatively above 1.
_TOLERANCE = 1e-8
# In a sweep, a run agrees with the best of its row if it is this near, relatively above 1.
_AGREEMENT = 1e-6


def run(
    problem: Annotated[str, typer.Argument(help="A TOML file, or a name such as rrap/series.")],
    algorithm: Annotated[str, typer.Option(help="See `jaxrel list`.")] = "auto",
    runs: Annotated[int, typer.Option(help="How many independent runs.")] = 1,
    population: Annotated[int | None, option("By default the algorithm's own.")] = None,
    iterations: Annotated[int | None, option("The budget of a run, in iterations.")] = None,
    evaluations: Annotated[int | None, option("The budget of a run, in evaluations.")] = None,
    dim: Annotated[int | None, option("The number of variables, if there is a choice.")] = None,
    shift: Annotated[int | None, option("Shift and mirror the problem, from this seed.")] = None,
    seed: Annotated[int, typer.Option(help="One seed reproduces all runs.")] = 0,
    settings: Annotated[
        list[str] | None, option("An algorithm parameter, as NAME=VALUE. Repeatable.", "--set")
    ] = None,
    target: Annotated[float | None, option("Stop a run at a value this good.")] = None,
    stall: Annotated[int | None, option("Stop a run after so many idle iterations.")] = None,
    penalty: Annotated[float | None, option("Compare value + PENALTY * violation.")] = None,
    polish: Annotated[bool | None, option("End with a polish. Only auto does by default.")] = None,
    dtype: Annotated[str, typer.Option(help="float64 or float32.")] = "float64",
    csv: CsvOption = None,
    as_json: JsonFlag = False,
    sweep: Annotated[Path | None, option("A table with a row of constants for each case.")] = None,
    seconds: Annotated[float | None, option("Stop all runs after this time.")] = None,
) -> None:
    """Optimise a problem many times and summarise the runs."""
    stated, record = load_problem(problem, dim, shift)
    method = jaxrel.algorithms.get(algorithm, **dict(map(parse_setting, settings or [])))
    options: dict[str, Any] = {
        "runs": runs,
        "population": population,
        "iterations": iterations,
        "evaluations": evaluations,
        "seed": seed,
        "target": target,
        "stall": stall,
        "penalty": penalty,
        "polish": polish,
        "dtype": dtype,
        "history": 2,
    }
    if sweep is not None:
        if seconds is not None:
            raise jaxrel.InputError("--seconds cannot go with --sweep: give a budget instead")
        _run_sweep(sweep, stated, record, method, options, as_json, csv)
        return
    try:
        result = jaxrel.optimize(stated, method, **options, seconds=seconds)
    except (jaxrel.BlackBoxError, KeyboardInterrupt) as error:
        if (so_far := getattr(error, "runs", None)) is not None and so_far.evaluations.any():
            _show(so_far, record, seed, as_json, csv)
        raise
    _show(result, record, seed, as_json, csv)
    if not result.feasible.any():
        raise typer.Exit(1)


def _show(
    result: jaxrel.Runs, record: "Record | None", seed: int, as_json: bool, csv: Path | None
) -> None:
    if as_json:
        print_json(_json_fields(result, seed) | readings(record))
    else:
        _print_report(result, seed)
        print_readings(record)
    if csv is not None:
        write_csv(csv, run_columns(result))


def load_problem(
    name: str, dim: int | None, shift: int | None
) -> tuple[jaxrel.Problem, "Record | None"]:
    if not _files.is_file(name):
        return as_problem(jaxrel.problems.get(name, dim, shift=shift)), None
    problem, record = _files.named(name, "problem")
    if dim not in (None, problem.dim):
        raise jaxrel.InputError(f"{name} has {problem.dim} variables, so --dim cannot be {dim}")
    return problem if shift is None else jaxrel.problems.shifted(problem, shift), record


def _run_sweep(
    path: Path,
    problem: jaxrel.Problem,
    record: "Record | None",
    algorithm: Algorithm,
    options: dict[str, Any],
    as_json: bool,
    csv: Path | None,
) -> None:
    from jaxrel._files.models.sweep import read_cases

    refuse_overwriting(path, csv)
    table = read_cases(path, problem, algorithm, record.constants.spent if record else ())
    stated, given = table.model
    cases = jaxrel.sweep(stated, given, algorithm, **options)
    best: Any = cases.best  # a `Run` whose fields are arrays, with an entry for each case
    runs = options["runs"]
    columns = {name: getattr(best, name) for name in ("value", "status", "feasible", "violation")}
    columns["evaluations"] = cases.evaluations.sum(axis=1)
    if runs > 1:
        near = abs(cases.value - best.value[:, None]) <= _AGREEMENT * np.maximum(
            abs(best.value[:, None]), 1
        )
        columns["agreeing_runs"] = (near & cases.feasible).sum(axis=1)
    columns |= {
        f"x.{name}": column for name, column in zip(cases.variable_names, best.x.T, strict=True)
    }
    limits = problem.constraint_names or [f"g[{k}]" for k in range(best.slack.shape[1])]
    columns |= {f"slack.{name}": column for name, column in zip(limits, best.slack.T, strict=True)}
    about = {
        "model": problem.name,
        "algorithm": algorithm.name,
        "runs": runs,
        "seed": options["seed"],
    }
    of_problem = problem_columns(len(table.lines), problem.dim, problem.maximize, None)
    of_problem["best_known"][table.sound] = best_known_values(cases)
    report_sweep(table, about, columns, as_json, csv, of_problem)
    if not as_json:
        print_text(f"Each row is the best of {count_runs(runs)} of {algorithm.name}.")
        print_text(best.message)
    if not best.feasible.any():
        raise typer.Exit(1)


def count_runs(count: int) -> str:
    return f"{count} runs" if count > 1 else f"{count} run"


def parse_setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise jaxrel.InputError(f"--set takes NAME=VALUE, not {text!r}")
    try:
        return name, float(value)
    except ValueError:
        return name, {"true": True, "false": False}.get(value.lower(), value)


def _json_fields(result: jaxrel.Runs, seed: int) -> dict[str, object]:
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    del fields["history"], fields["_sequel"]
    return fields | {
        "message": result.best.message,
        "problem": result.problem.name,
        "algorithm": result.algorithm.name,
        "parameters": result.algorithm,
        "seed": seed,
        "best": result.best,
        "summary": result.summary(_TOLERANCE),
    }


def print_heading(result: "jaxrel.Runs | jaxrel.Fronts", seed: int) -> None:
    problem = result.problem
    print_text(
        f"{problem.name} ({goal_of(problem)}, {problem.dim} variables): {count_runs(len(result))} "
        f"of {result.algorithm.name}, population {result.population}, seed {seed}"
    )
    if problem.source:
        print_text(f"Source: {problem.source}")


def _print_report(result: jaxrel.Runs, seed: int) -> None:
    problem, best = result.problem, result.best
    print_heading(result, seed)
    for remark in other_reading([result.algorithm.name]):
        print_text(remark)
    print_table(_overview(result))

    print_text(f"\n{'Best' if best.feasible else 'Least infeasible'} design, from run {best.index}")
    # Every digit is shown, as a rounded design may break a constraint that binds.
    values = [
        int(v) if whole else repr(float(v))
        for v, whole in zip(best.x, problem.integer, strict=True)
    ]
    print_table(zip(problem.variable_names, values, strict=True), "variable", "value")
    if len(best.slack):
        names = problem.constraint_names or [f"g[{index}]" for index in range(len(best.slack))]
        print_table(zip(names, best.slack.tolist(), strict=True), "constraint", "slack")
    print_text(f"\n{best.message}")
    if problem.noisy and best.standard_error >= 0:
        print_text(
            f"The value is a mean of new draws of the noise, with a standard error of {best.standard_error:.2g}."
        )


def _overview(result: jaxrel.Runs) -> list[tuple[str, object]]:
    summary, count = result.summary(_TOLERANCE), len(result)
    rows: list[tuple[str, object]] = [
        (name, summary[name]) for name in ("best", "mean", "median", "worst")
    ]
    rows.append(("deviation", cell(summary["std"], 4)))
    left_out = "; the figures above leave out the others" if summary["feasible"] < count else ""
    rows.append(("feasible", f"{summary['feasible']} of {count} runs{left_out}"))
    if "best_known" in summary:
        known = summary["best_known"]
        within = f"to within {_TOLERANCE * max(1, abs(known)):.2g}"
        rows.append(("best known", known))
        rows.append(("reached it", f"{summary['reached']} of {count} runs, {within}"))
    rows.append(status_row(result.status))
    if result.algorithm.polish:
        outcomes = collections.Counter(result.polish_status.tolist())
        troubles = [
            f"{name} in {times} of {count} runs"
            for name, times in outcomes.items()
            if name != "done"
        ]
        rows.append(("polish", "; ".join([result.polish, *troubles])))
    return rows + work_rows(result)


def status_row(status: np.ndarray) -> tuple[str, object]:
    counts = collections.Counter(status.tolist())
    return "status", ", ".join(f"{name}: {times}" for name, times in counts.items())


def work_rows(result: "jaxrel.Runs | jaxrel.Fronts") -> list[tuple[str, object]]:
    spent = result.evaluations
    each = f"{spent.min():,}"
    if spent.max() > spent.min():
        each += f" to {spent.max():,}"
    failed = f", of which {result.failures.sum():,} failed" if result.failures.any() else ""
    return [
        ("evaluations", f"{each} a run, {spent.sum():,} in all{failed}"),
        ("device", f"{result.device}, {result.dtype}"),
        ("compile time", f"{result.compile_seconds:.2f} s"),
        ("run time", f"{result.run_seconds:.2f} s"),
    ]
