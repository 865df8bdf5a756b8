"""What a release offers and computes, read through its public names alone.

    python tests/promises/released.py interface FILE.json    describe the installed jaxrel
    python tests/promises/released.py record FILE.npz        store its seeded results
    python tests/promises/released.py compare FILE.npz       list those that differ in any bit

Bits are comparable on one machine and one JAX, so record before a change and compare after it.
"""

import dataclasses
import functools
import importlib
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import typer

import jaxrel
from jaxrel import cli

MODULES = ["jaxrel", "jaxrel.problems", "jaxrel.algorithms", "jaxrel.plots", "jaxrel.random"]
MODELS = Path(__file__).parents[1] / "data" / "models-format-1"


def arguments(function):
    """Each public argument's name, kind and default, in order."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if not p.name.startswith("_")
    ]


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = {field.name: [] for field in fields}
    for name, member in inspect.getmembers_static(kind):
        found[name] = arguments(member) if inspect.isfunction(member) else []
    return {name: taken for name, taken in found.items() if not name.startswith("_")}


def flags(command):
    return {
        spelling: [parameter.required, parameter.nargs, repr(parameter.default)]
        for parameter in command.params
        for spelling in (*parameter.opts, *parameter.secondary_opts)
    }


def defaults(algorithm):
    sizes = [algorithm.min_population, algorithm.default_population(7), algorithm.first_size(20)]
    return [*sizes, *algorithm.default_budget(7), float(algorithm.cost(20))]


def interface():
    python = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, title = getattr(module, name), f"{module.__name__}.{name}"
            python[title] = arguments(thing) if callable(thing) else []
            for member, taken in members(thing).items() if inspect.isclass(thing) else ():
                python[f"{title}.{member}"] = taken
    group = typer.main.get_command(cli.application())
    commands = {name: flags(command) for name, command in {"": group, **group.commands}.items()}
    names = {"algorithms": jaxrel.algorithms.names(), "problems": jaxrel.problems.names()}
    # What auto does is documented to change.
    usual = {
        name: defaults(jaxrel.algorithms.get(name))
        for name in names["algorithms"]
        if name != "auto"
    }
    return {"python": python, "commands": commands, "names": names, "defaults": usual}


def optimised(problem, algorithm, **options):
    usual = {"runs": 3, "population": 12, "iterations": 6, "seed": 5}
    runs = jaxrel.optimize(problem, algorithm, **usual | options)
    parts = (runs.x, runs.value, runs.violation, runs.evaluations, runs.slack, runs.history.value)
    return np.concatenate([np.ravel(part) for part in parts])


def boxed():
    box = jaxrel.black_box(lambda x: np.sum((x - 0.3) ** 2))
    return optimised(jaxrel.Problem(box, [-1, -2, 0], 3), "tlbo")


def model(name):
    return jaxrel.load_model(MODELS / f"{name}.toml")


def indices(name):
    result = jaxrel.form(model(name))
    return np.array([*result.beta_range, *result.u, result.calls])


def sampled():
    result = jaxrel.failure_probability(model("beam"), "monte-carlo", None, 3, max_calls=10**6)
    return np.array([result.pf, result.calls])


RESULTS = {
    **{
        name: functools.partial(optimised, "rrap/series", name)
        for name in jaxrel.algorithms.names()
        if name not in ("auto", "ciaoa")
    },
    "ciaoa": lambda: optimised("vehicle/power", "ciaoa"),
    "gradient polish": lambda: optimised(model("vessel"), "de", polish=True, iterations=20),
    "integer polish": lambda: optimised("rrap/mixed-15", "de", polish=True, iterations=10),
    "float32": lambda: optimised("classic/f9", "pso", dtype="float32", iterations=3),
    "black box": boxed,
    "form": lambda: indices("beam"),
    "intervals": lambda: indices("footing"),
    "sampling": sampled,
    "allocation": lambda: jaxrel.allocate("rrap/overspeed").x,
    "network": lambda: jaxrel.allocate(model("feeders").problem).x,
}


if __name__ == "__main__":
    verb, path = sys.argv[1], Path(sys.argv[2])
    if verb == "interface":
        parts = [
            f"{json.dumps(title)}: {{\n"
            + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
            + "}"
            for title, part in interface().items()
        ]
        path.write_text("{" + ",\n".join(parts) + "}\n")
    elif verb == "record":
        np.savez_compressed(path, **{name: compute() for name, compute in RESULTS.items()})
    else:
        before = np.load(path)
        moved = [n for n in before if not np.array_equal(before[n], RESULTS[n](), equal_nan=True)]
        print(f"{len(before) - len(moved)} of {len(before)} results are the same to the bit")
        sys.exit(f"these differ: {', '.join(moved)}" if moved else 0)
