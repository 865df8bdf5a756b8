"""``jaxrel check-algorithm``."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

import jaxrel
from jaxrel._files.models.source import defined_in
from jaxrel.cli._output import JsonFlag, print_json, print_text


def check_algorithm(
    algorithm: Annotated[str, typer.Argument(help="A name, or file.py:ClassName for your own.")],
    as_json: JsonFlag = False,
) -> None:
    """Check an algorithm's count, its use of the seed, its state and its bias, in under a minute."""
    file, _, name = algorithm.rpartition(":")
    if algorithm.lower().endswith(".py"):
        raise jaxrel.InputError(f"name the class too, as in {algorithm}:MyAlgorithm")
    report = jaxrel.check_algorithm(defined_in(Path(file), name) if file else algorithm)
    if as_json:
        print_json(dataclasses.asdict(report) | {"ok": report.ok})
    else:
        print_text(repr(report))
    if not report.ok:
        raise typer.Exit(1)
