"""The ``jaxrel`` command. Exit status: 0 done, 1 no valid answer, 2 bad input."""

import gc
import importlib
import operator
import sys
from pathlib import Path
from typing import Annotated

import jax
import typer

import jaxrel
from jaxrel.cli._output import plain_notes

# Each command's module and function.
_COMMANDS = {
    "run": ("_run", "run"),
    "pareto": ("_pareto", "pareto"),
    "reliability": ("_reliability", "reliability"),
    "design": ("_design", "design"),
    "system": ("_system", "system"),
    "study": ("_study", "study"),
    "report": ("_study", "report"),
    "reproduce": ("_reproduce", "reproduce"),
    "check": ("_check", "check"),
    "check-algorithm": ("_check_algorithm", "check_algorithm"),
    "list": ("_list", "list_names"),
}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxrel {jaxrel.__version__} on jax {jax.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Batched optimisation and reliability analysis on JAX."""


def application(wanted: str | None = None) -> typer.Typer:
    """The command line. If ``wanted`` is one of its commands, the others are not imported."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name, (module, function) in _COMMANDS.items():
        if name == wanted or wanted not in _COMMANDS:
            app.command(name)(getattr(importlib.import_module(f"{__name__}.{module}"), function))
    return app


def main() -> None:
    """Run the command line."""
    # Tracing makes many objects that live on, and the collector would keep going over them.
    gc.set_threshold(200_000, 50, 100)
    # Freezing what is imported so far also spares it a pass over JAX's modules at exit.
    if not gc.get_freeze_count():
        gc.freeze()
    before = _store_counts()
    try:
        with plain_notes():
            application(next(iter(sys.argv[1:]), None))(prog_name="jaxrel")
    except (jaxrel.InputError, jaxrel.BlackBoxError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, jaxrel.InputError) else 1)
    finally:
        _report_stores(before)


def _store_counts() -> dict[Path, tuple[int, int]]:
    """The calls that this process has paid for and reused, by their store."""
    if "jaxrel.problems.call_store" not in sys.modules:  # so no black box has a store
        return {}
    from jaxrel.problems.call_store import stores_in_use

    return {store.path: (store.paid, store.reused) for store in stores_in_use()}


def _report_stores(before: dict[Path, tuple[int, int]]) -> None:
    for path, counts in _store_counts().items():
        paid, reused = map(operator.sub, counts, before.get(path, (0, 0)))
        if paid or reused:
            print(f"note: {path}: {paid:,} calls paid for, {reused:,} reused", file=sys.stderr)
