"""The ``jaxrel`` command. Exit status: 0 done, 1 no valid answer, 2 bad input."""

import gc
import sys
from typing import Annotated

import jax
import typer

import jaxrel
from jaxrel._runtime import disk_cache, programs
from jaxrel.cli import _check, _list, _reliability, _reproduce, _run, _study, _system
from jaxrel.cli._output import plain_notes

_app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_app.command("run")(_run.run)
_app.command("reliability")(_reliability.reliability)
_app.command("system")(_system.system)
_app.command("study")(_study.study)
_app.command("report")(_study.report)
_app.command("reproduce")(_reproduce.reproduce)
_app.command("check")(_check.check)
_app.command("list")(_list.list_names)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxrel {jaxrel.__version__} on jax {jax.__version__}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Batched optimisation and reliability analysis on JAX."""


def main() -> None:
    """Run the command line."""
    # Tracing makes many objects that live on, and the collector would keep going over them.
    gc.set_threshold(200_000, 50, 100)
    try:
        programs.keep_in(disk_cache.enable())
        with plain_notes():
            _app(prog_name="jaxrel")
    except (jaxrel.InputError, jaxrel.BlackBoxError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, jaxrel.InputError) else 1)
