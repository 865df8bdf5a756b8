"""``jaxrel system``."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

import jaxrel
from jaxrel import _files
from jaxrel._systems.model import SystemModel, as_system, uncertain_chances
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
from jaxrel.cli._system_figures import SystemFigures, probability_text
from jaxrel.kernels import checks
from jaxrel.problems.systems.lifetimes import has_repair
from jaxrel.problems.systems.values import PerComponent

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_POINTS_DRAWN = 15
# Rival designs in the papers differ from the seventh digit on.
_DESIGN_DIGITS = 8
_HEADINGS = {
    "risk_achievement_worth": "raw",
    "risk_reduction_worth": "rrw",
    "improvement_potential": "potential",
}


def system(
    model: Annotated[
        str,
        typer.Argument(
            help="A TOML file, an Open-PSA or Galileo fault tree, or a name such as vehicle/power."
        ),
    ],
    others: Annotated[
        list[Path] | None,
        typer.Argument(help="Further files of an Open-PSA model.", show_default=False),
    ] = None,
    budget: Annotated[float | None, option("Replaces the limit of the resource.")] = None,
    target: Annotated[float | None, option("Find the least use that is this reliable.")] = None,
    resource: Annotated[str | None, option("By default cost.")] = None,
    curve: Annotated[int | None, option("Solve this many budgets around the stated one.")] = None,
    sets: Annotated[bool, option("List the minimal cut and path sets.", "--sets")] = False,
    seed: Annotated[int, typer.Option(help="Of the search, and of the draws.")] = 0,
    plots: Annotated[Path | None, option("Write pictures into this folder.")] = None,
    csv: CsvOption = None,
    as_json: JsonFlag = False,
    time: Annotated[float | None, option("The mission time, in place of the model's.")] = None,
    work_limit: Annotated[int | None, option("The most steps for the decision diagram.")] = None,
    largest: Annotated[int | None, option("List this many of the likeliest cut sets.")] = None,
    samples: Annotated[int, typer.Option(help="The draws of any uncertain numbers.")] = 10_000,
) -> None:
    """Give a system's reliability, its components' importance, and its best allocation."""
    if not _files.is_file(model) and (time, work_limit) != (None, None):
        raise jaxrel.InputError("--time and --work-limit are for files, not for the catalogue")
    loaded, record = _files.named(model, "system", time, work_limit, others or ())
    stated = as_system(loaded)
    if stated.problem is None and (budget, target, resource, curve) != (None,) * 4:
        raise jaxrel.InputError(
            f"{model} has nothing to allocate, so a budget or a target has no use"
        )
    points = curve and checks.whole_number("--curve", curve, 2, 10_000)
    best = sweep = None
    if stated.problem is not None:
        target = stated.target if target is None and budget is None else target
        resource = resource or stated.resource
        best = jaxrel.allocate(
            stated.problem, budget=budget, target=target, resource=resource, seed=seed
        )
        middle = best.budget if target is None else best.use[best.resource]
        if (points or plots) and np.isfinite(middle):
            least = 0 if isinstance(stated.problem, jaxrel.Improvement) else 0.5
            budgets = middle * np.linspace(least, 2 - least, points or _POINTS_DRAWN)
            sweep = jaxrel.allocate(stated.problem, budget=budgets, resource=resource, seed=seed)
    fields, table = _analyse(stated, best)
    in_time = SystemFigures(stated)
    spread = (
        None
        if uncertain_chances(stated) is None
        else jaxrel.uncertainty(stated, samples=samples, seed=seed)
    )
    minimal_sets = _minimal_sets(stated.diagram) if sets else {}
    likeliest = _likeliest(
        stated,
        best,
        len(minimal_sets.get("cut_sets", ())) if largest is None else largest,
        largest is not None,
    )
    if as_json:
        ranking = {} if table is None else {"importance": table.to_dict(), **table.attrs}
        print_json(
            fields
            | in_time.fields()
            | minimal_sets
            | ({} if likeliest is None else {"largest_cut_sets": likeliest.to_dict("records")})
            | ({} if spread is None else {"uncertainty": spread.to_frame().to_dict("records")[0]})
            | ranking
            | {"allocation": best, "curve": sweep}
            | readings(record)
        )
    else:
        _report_figures(stated, fields, in_time, spread)
        _report_ranks(stated, table, likeliest, minimal_sets)
        _report_designs(best, sweep if points else None)
        print_readings(record)
    if csv is not None:
        write_csv(csv, _csv_columns(stated, table, best))
    if plots is not None:
        measures = (
            [] if table is None else [m for m in ("birnbaum", "criticality", "cim") if m in table]
        )
        figures = {measure: jaxrel.plots.importance(table, measure) for measure in measures}
        figures |= _curves(stated)
        save(figures | ({"budget": jaxrel.plots.budget_curve(sweep)} if sweep else {}), plots)
    if best is not None and not best.feasible:
        raise typer.Exit(1)


def _curves(stated: SystemModel) -> dict[str, "Figure"]:
    lifetimes, figures = stated.lifetimes, {}
    if (
        lifetimes is not None
        and lifetimes.diagram.coherent
        and (stated.time or 0 < lifetimes.mttf < np.inf)
    ):
        figures["reliability"] = jaxrel.plots.reliability_curve(lifetimes, stated.time)
    if lifetimes is not None and has_repair(lifetimes):
        with warnings.catch_warnings():  # the table has named each approximation
            warnings.simplefilter("ignore", jaxrel.ApproximationWarning)
            figures["unavailability"] = jaxrel.plots.unavailability_curve(
                lifetimes, stated.time or None
            )
    return figures


def _unreliabilities(stated: SystemModel, best: jaxrel.Allocation | None) -> PerComponent | None:
    """Those of the system as it stands, or else as allocated."""
    if stated.unreliability is None and best is not None and best.feasible:
        return np.asarray(best.stage_unreliability)
    return stated.unreliability


def _likeliest(
    stated: SystemModel, best: jaxrel.Allocation | None, most: int, is_asked: bool
) -> "pd.DataFrame | None":
    fails = _unreliabilities(stated, best)
    if fails is None and is_asked:
        raise jaxrel.InputError("--largest needs the components' probabilities: give --time")
    return (
        stated.diagram.largest_cut_sets(fails, most)
        if fails is not None and (most or is_asked)
        else None
    )


def _minimal_sets(diagram: jaxrel.Diagram) -> dict[str, list[list[str]]]:
    """The cut sets and the path sets, each with its members in the diagram's order."""
    order = {name: index for index, name in enumerate(diagram.components)}
    kinds = {"cut_sets": diagram.cut_sets(), "path_sets": diagram.path_sets()}
    return {
        kind: [sorted(members, key=order.__getitem__) for members in sets]
        for kind, sets in kinds.items()
    }


def _csv_columns(
    stated: SystemModel, table: "pd.DataFrame | None", best: jaxrel.Allocation | None
) -> dict[str, Sequence[object]]:
    """A row for each component: its present state, its importance and its allocation."""
    names = tuple(dict.fromkeys([*stated.diagram.components, *(best.copies if best else ())]))
    by_name: dict[str, Mapping[str, object] | None] = {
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


def _analyse(
    stated: SystemModel, best: jaxrel.Allocation | None
) -> tuple[dict[str, object], "pd.DataFrame | None"]:
    """The figures and the importance table of the system as it stands, or else as allocated."""
    diagram = stated.diagram
    fails = _unreliabilities(stated, best)
    # The JSON has the key "importance" even if there is no table to put there.
    fields: dict[str, object] = {
        "model": stated.name,
        "components": diagram.components,
        "importance": None,
    }
    if fails is None:
        return fields | {"reliability": np.nan, "unreliability": np.nan}, None
    works = stated.reliability or 1 - np.asarray(fails)
    fields["reliability"] = diagram.reliability(works)
    fields["unreliability"] = diagram.unreliability(fails)
    if isinstance(problem := stated.problem, jaxrel.Improvement):
        return fields, jaxrel.importance(diagram, works, cost=problem.cost, r_max=problem.r_max)
    return fields, jaxrel.importance(diagram, unreliability=fails)


def _repair_remark(stated: SystemModel) -> str:
    """Whether the components' probabilities count repair, if the model has any."""
    if stated.counts_repair:
        return ", with repair"
    return ", without repair" if stated.lifetimes and has_repair(stated.lifetimes) else ""


def _report_figures(
    stated: SystemModel,
    fields: dict[str, object],
    in_time: SystemFigures,
    spread: jaxrel.Uncertainty | None,
) -> None:
    count = len(stated.diagram.components)
    print_text(f"{stated.name}: {count} component{'s' if count > 1 else ''}")
    if source := getattr(stated.problem, "source", ""):
        print_text(f"Source: {source}")
    stands = [
        np.nan if stated.unreliability is None else fields[k]
        for k in ("reliability", "unreliability")
    ]
    in_time.print(*np.array(stands, float).tolist())
    if spread is not None:
        what = "unavailability" if stated.counts_repair else "unreliability"
        print_text(
            f"\nUncertainty of the {what}{_repair_remark(stated)}, from {len(spread.samples):,} draws"
        )
        rows = [
            ("at the means", cell(spread.point, 4)),
            ("mean", f"{spread.mean:.3g} ± {spread.error:.1g}"),
        ]
        print_table(
            rows + [(f"{level:.0%} quantile", cell(q, 2)) for level, q in spread.quantiles.items()]
        )
        if not spread.ok:
            print_text(spread.message)


def _report_ranks(
    stated: SystemModel,
    table: "pd.DataFrame | None",
    likeliest: "pd.DataFrame | None",
    minimal_sets: dict[str, list[list[str]]],
) -> None:
    if table is not None:
        where = "as it stands" if stated.unreliability is not None else "in the best design"
        print_text(f"\nImportance {where}{_repair_remark(stated)}, the largest Birnbaum first")
        ranked = table.sort_values("birnbaum", ascending=False, kind="stable")
        rows = [(name, *(cell(value, 4) for value in row)) for name, *row in ranked.itertuples()]
        print_table(rows, "component", *(_HEADINGS.get(key, key) for key in table))
        print_table(
            (_HEADINGS.get(k, k), formula) for k, formula in table.attrs["formulas"].items()
        )
        if "note" in table.attrs:
            print_text(table.attrs["note"])
    if likeliest is not None:
        cuts = [
            (", ".join(names), cell(q, 4), f"{100 * share:.3g}%")
            for names, _, q, share in likeliest.to_numpy()
        ]
        print_table(cuts, "minimal cut sets", "probability", "share")
        print_text(
            f"These are the likeliest {len(cuts):,} of {likeliest.attrs['count']:,}. A share is of the exact "
            "probability, so overlapping sets add up to over 100%."
        )
    for kind, sets in minimal_sets.items():
        if likeliest is None or kind == "path_sets":
            print_table(
                [(", ".join(names),) for names in sets], f"minimal {kind.replace('_', ' ')}"
            )


def _report_designs(best: jaxrel.Allocation | None, sweep: jaxrel.Allocation | None) -> None:
    if best is not None:
        _report_allocation(best)
    if sweep is not None:
        columns = (sweep.budget, sweep.reliability, sweep.unreliability, sweep.optimality)
        headings = (f"budget of {sweep.resource}", "reliability", "unreliability", "optimality")
        print_table(
            zip(*(np.asarray(column).tolist() for column in columns), strict=True), *headings
        )


def _report_allocation(best: jaxrel.Allocation) -> None:
    goal = "Best design" if best.target is None else f"Least {best.resource} for {best.target:.12g}"
    print_text(f"\n{goal}: {best.optimality}\n{best.message}")
    if not best.feasible:
        return
    works, fails = float(best.reliability), float(best.unreliability)
    print_table(
        [
            ("reliability", probability_text(works, fails, _DESIGN_DIGITS)),
            ("unreliability", cell(fails, _DESIGN_DIGITS)),
        ]
    )
    # Every digit is shown, as a rounded design may break a limit that binds.
    design = [(name, n, repr(best.component_reliability[name])) for name, n in best.copies.items()]
    if stated_parts := best.copies.keys() - best.stage_unreliability.keys():
        design = [row for row in design if row[1] or row[0] not in stated_parts]
    print_table(design, "component", "copies", "reliability of each")
    print_table(
        [(key, use, best.slack[key]) for key, use in best.use.items()], "resource", "use", "slack"
    )
