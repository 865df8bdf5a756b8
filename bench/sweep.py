"""How the time of ``jaxrel reliability --sweep`` grows with the rows, from file to file."""

import argparse
import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import timing

MODEL = Path(__file__).parents[1] / "examples" / "beam.toml"


def contestant(folder, rows, method):
    from jaxrel import cli

    table, results = folder / f"{rows}.csv", folder / "results.csv"
    cases = np.random.default_rng(0).uniform([6000, 8], [9000, 18], (rows, 2))
    np.savetxt(table, cases, "%.5f", ",", header="span,live.mean", comments="")
    arguments = ["reliability", MODEL, "--sweep", table, "--csv", results, "--method", method]

    def work():
        sys.argv = ["jaxrel", *map(str, arguments)]
        with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
            cli.main()
        return rows, f"{results.read_text().count(',converged,True'):,} converged"

    return timing.timed(work)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="ihlrf")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    timing.use_one_core()
    with tempfile.TemporaryDirectory() as folder:
        sizes = {f"{n:,} rows": contestant(Path(folder), n, options.method) for n in (10**4, 10**5)}
        small, large = timing.race(
            f"Sweep by {options.method}", "row", sizes, options.repeats
        ).values()
    timing.verdict(
        "time for 100,000 rows over that for 10,000", 10 * large / small, 11, at_least=False
    )
