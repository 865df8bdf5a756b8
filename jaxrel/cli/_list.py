"""``jaxrel list``."""

import itertools

from jaxrel import algorithms, problems
from jaxrel.cli._output import JsonFlag, print_json, print_table, print_text
from jaxrel.problems.catalog.structural import DOUBTFUL


def list_names(as_json: JsonFlag = False) -> None:
    """List the algorithms and the catalogue's problems."""
    one, several = algorithms.names(), algorithms.names(pareto=True)
    if as_json:
        print_json({"algorithms": one, "problems": problems.names(), "pareto_algorithms": several})
        return
    for heading, kinds in (("algorithm", one), ("for several objectives", several)):
        titles = {name: algorithms.get(name).__doc__ or "" for name in kinds}
        rows = [(name, title.splitlines()[0].rstrip(".")) for name, title in titles.items()]
        print_table(rows, heading, "what it is")
    families = itertools.groupby(problems.names(), lambda name: name.partition("/")[0])
    rows = [
        (family, " ".join(f"{name}*" if name in DOUBTFUL else name for name in names))
        for family, names in families
    ]
    print_table(rows, "family", "problems")
    print_text("\n* holds corrected or assumed data, which its results describe.")
