"""The ``jaxrel`` command. Exit status: 0 done, 1 no valid answer, 2 bad input."""

import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import jax
import platformdirs
import typer

import jaxrel
from jaxrel.cli import _list, _reliability, _reproduce, _run, _study, _system
from jaxrel.cli._output import plain_notes

_app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_app.command("run")(_run.run)
_app.command("reliability")(_reliability.reliability)
_app.command("system")(_system.system)
_app.command("study")(_study.study)
_app.command("report")(_study.report)
_app.command("reproduce")(_reproduce.reproduce)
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


def _keep_compiled_programs() -> None:
    """Turn JAX's persistent cache on. An empty JAXREL_CACHE_DIR leaves it off."""
    usual = os.environ.get("JAX_COMPILATION_CACHE_DIR", platformdirs.user_cache_dir("jaxrel"))
    folder = os.environ.get("JAXREL_CACHE_DIR", usual)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if folder and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def main() -> None:
    """Run the command line."""
    # Tracing makes many objects that live on, and the collector would keep going over them.
    gc.set_threshold(200_000, 50, 100)
    _keep_compiled_programs()
    try:
        with plain_notes():
            _app(prog_name="jaxrel")
    except (jaxrel.InputError, jaxrel.BlackBoxError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, jaxrel.InputError) else 1)
