"""``jaxrel list``."""

import itertools

from jaxrel import algorithms, problems
from jaxrel.cli._output import JsonFlag, print_json, print_table


def list_names(as_json: JsonFlag = False) -> None:
    """List the algorithms and the catalogue's problems."""
    if as_json:
        print_json({"algorithms": algorithms.names(), "problems": problems.names()})
        return
    titles = {name: algorithms.get(name).__doc__ or "" for name in algorithms.names()}
    rows = [(name, title.splitlines()[0].rstrip(".")) for name, title in titles.items()]
    print_table(rows, "algorithm", "what it is")
    families = itertools.groupby(problems.names(), lambda name: name.partition("/")[0])
    print_table([(family, " ".join(names)) for family, names in families], "family", "problems")
