"""``jaxrel system``."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import jaxrel
from jaxrel import _files
from jaxrel._systems.model import SystemModel, as_system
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
from jaxrel.kernels import checks

_POINTS_DRAWN = 15
_HEADINGS = {
    "time": "mission time",
    "mttf": "mean time to failure",
    "risk_achievement_worth": "raw",
    "risk_reduction_worth": "rrw",
    "improvement_potential": "potential",
}


def system(
    model: Annotated[
        str,
        typer.Argument(help="A TOML file, a fault tree in XML, or a name such as vehicle/power."),
    ],
    budget: Annotated[float | None, option("Replaces the limit of the resource.")] = None,
    target: Annotated[float | None, option("Find the least use that is this reliable.")] = None,
    resource: Annotated[str | None, option("By default cost.")] = None,
    curve: Annotated[int | None, option("Solve this many budgets around the stated one.")] = None,
    sets: Annotated[bool, option("List the minimal cut and path sets.", "--sets")] = False,
    seed: Annotated[int, typer.Option(help="Of the search.")] = 0,
    plots: Annotated[Path | None, option("Write pictures into this folder.")] = None,
    csv: CsvOption = None,
    as_json: JsonFlag = False,
    time: Annotated[float | None, option("The mission time, in place of the model's.")] = None,
    work_limit: Annotated[int | None, option("The most steps for the decision diagram.")] = None,
) -> None:
    """Give a system's reliability, its components' importance, and its best allocation."""
    if not _files.is_file(model) and (time, work_limit) != (None, None):
        raise jaxrel.InputError("--time and --work-limit are for files, not for the catalogue")
    loaded, record = _files.named(model, "system", time, work_limit)
    stated = as_system(loaded)
    if stated.problem is None and (budget, target, resource, curve) != (None,) * 4:
        raise jaxrel.InputError(
            f"{model} has nothing to allocate, so a budget or a target has no use"
        )
    points = curve and checks.whole_number("--curve", curve, 2, 10_000)
    best = sweep = None
    if stated.problem is not None:
        target = stated.target if target is None and budget is None else target
        options: dict[str, Any] = {"resource": resource or stated.resource, "seed": seed}
        best = jaxrel.allocate(stated.problem, budget=budget, target=target, **options)
        middle = best.budget if target is None else best.use[best.resource]
        if (points or plots) and np.isfinite(middle):
            least = 0 if isinstance(stated.problem, jaxrel.Improvement) else 0.5
            budgets = middle * np.linspace(least, 2 - least, points or _POINTS_DRAWN)
            sweep = jaxrel.allocate(stated.problem, budget=budgets, **options)
    fields = _analysis(stated, best) | _in_time(stated)
    if sets:
        order = {name: place for place, name in enumerate(stated.diagram.components)}
        for kind in ("cut_sets", "path_sets"):
            fields[kind] = [
                sorted(s, key=order.__getitem__) for s in getattr(stated.diagram, kind)()
            ]
    table = fields["importance"]
    if as_json:
        ranking = {} if table is None else {"importance": table.to_dict(), **table.attrs}
        print_json(fields | ranking | {"allocation": best, "curve": sweep} | readings(record))
    else:
        _report(stated, fields, best, sweep if points else None)
        print_readings(record)
    if csv is not None:
        write_csv(csv, _columns(stated, table, best))
    if plots is not None:
        measures = (
            [] if table is None else [m for m in ("birnbaum", "criticality", "cim") if m in table]
        )
        figures = {measure: jaxrel.plots.importance(table, measure) for measure in measures}
        if stated.lifetimes is not None and (stated.time or 0 < stated.lifetimes.mttf < np.inf):
            figures["reliability"] = jaxrel.plots.reliability_curve(stated.lifetimes, stated.time)
        save(figures | ({"budget": jaxrel.plots.budget_curve(sweep)} if sweep else {}), plots)
    if best is not None and not best.feasible:
        raise typer.Exit(1)


def _columns(stated: SystemModel, table: Any, best: jaxrel.Allocation | None) -> dict[str, Any]:
    """A row for each component: its present state, its importance and its allocation."""
    names = tuple(dict.fromkeys([*stated.diagram.components, *(best.copies if best else ())]))
    by_name: dict[str, Any] = {
        "reliability": stated.reliability,
        "unreliability": stated.unreliability,
    }
    if table is not None:
        by_name |= table.to_dict()
    if best is not None and best.feasible:
        by_name |= {"copies": best.copies, "allocated_reliability": best.component_reliability}
    columns = {
        key: [values.get(name, "") for name in names] for key, values in by_name.items() if values
    }
    return {"name": names, **columns}


def _in_time(stated: SystemModel) -> dict[str, Any]:
    if (lifetimes := stated.lifetimes) is None:
        return {}
    keys = ("mttf",) if lifetimes.unrepaired else ("mttf", "availability", "unavailability")
    return {"time": stated.time} | {key: getattr(lifetimes, key) for key in keys}


def _analysis(stated: SystemModel, best: jaxrel.Allocation | None) -> dict[str, Any]:
    """The system as it stands, or as allocated if it has no present state."""
    diagram = stated.diagram
    fails: Any = stated.unreliability
    if fails is None and best is not None and best.feasible:
        fails = np.asarray(best.stage_unreliability)
    fields = {"model": stated.name, "components": diagram.components, "importance": None}
    if fails is None:
        return fields | {"reliability": np.nan, "unreliability": np.nan}
    works = stated.reliability or 1 - np.asarray(fails)
    costs = {key: getattr(stated.problem, key, None) for key in ("cost", "r_max")}
    given = {"reliability": works} if costs["cost"] else {"unreliability": fails}
    return fields | {
        "reliability": diagram.reliability(works),
        "unreliability": diagram.unreliability(fails),
        "importance": jaxrel.importance(diagram, **given, **costs),
    }


def _report(stated: SystemModel, fields: dict[str, Any], best: Any, sweep: Any) -> None:
    count, table = len(stated.diagram.components), fields["importance"]
    print_text(f"{stated.name}: {count} component{'s' * (count > 1)}")
    if source := getattr(stated.problem, "source", ""):
        print_text(f"Source: {source}")
    shown = ["time", "reliability", "unreliability"] * (stated.unreliability is not None)
    shown = [key for key in (*shown, "mttf", "availability", "unavailability") if key in fields]
    if shown:
        print_table([(_HEADINGS.get(key, key), fields[key]) for key in shown])
    if "availability" in fields:
        _report_repairs(stated)
    if table is not None:
        where = "as it stands" if stated.unreliability is not None else "in the best design"
        print_text(f"\nImportance {where}, the largest Birnbaum first")
        ranked = table.sort_values("birnbaum", ascending=False, kind="stable")
        rows = [(name, *(cell(value, 4) for value in row)) for name, *row in ranked.itertuples()]
        print_table(rows, "component", *(_HEADINGS.get(key, key) for key in table))
        print_table(
            (_HEADINGS.get(k, k), formula) for k, formula in table.attrs["formulas"].items()
        )
    for kind in filter(fields.__contains__, ("cut_sets", "path_sets")):
        print_table(
            [(", ".join(names),) for names in fields[kind]], f"minimal {kind.replace('_', ' ')}"
        )
    if best is not None:
        _report_allocation(best)
    if sweep is not None:
        columns = (sweep.budget, sweep.reliability, sweep.unreliability, sweep.optimality)
        headings = (f"budget of {sweep.resource}", "reliability", "unreliability", "optimality")
        print_table(zip(*(column.tolist() for column in columns), strict=True), *headings)


def _report_repairs(stated: SystemModel) -> None:
    print_text("Only the availability counts repairs. No repair waits for another.")
    if stated.lifetimes and len(stated.diagram.components) > len(stated.lifetimes.lives):
        print_text("After a common cause, each member is repaired in its own exponential time.")


def _report_allocation(best: jaxrel.Allocation) -> None:
    goal = "Best design" if best.target is None else f"Least {best.resource} for {best.target:.12g}"
    print_text(f"\n{goal}: {best.optimality}\n{best.message}")
    if not best.feasible:
        return
    print_table([(key, getattr(best, key)) for key in ("reliability", "unreliability")])
    # Every digit is shown, as a rounded design may break a limit that binds.
    design = [(name, n, repr(best.component_reliability[name])) for name, n in best.copies.items()]
    if stated_parts := best.copies.keys() - best.stage_unreliability.keys():
        design = [row for row in design if row[1] or row[0] not in stated_parts]
    print_table(design, "component", "copies", "reliability of each")
    print_table(
        [(key, use, best.slack[key]) for key, use in best.use.items()], "resource", "use", "slack"
    )
