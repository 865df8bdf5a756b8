"""The wording of the refusals and notes that all readers of files give."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxrel.kernels.checks import InputError


@contextlib.contextmanager
def at(place: str | Path) -> Iterator[None]:
    """Put a file, a key or a row in front of the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def note(message: str) -> None:
    """Say what was assumed or left out. The command line prints it as a plain note."""
    warnings.warn(message, UserWarning, stacklevel=2)


def quote(value: object) -> str:
    """A value as TOML would show it, cut short enough for a message."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:56] + " ..."


def join_names(names: Iterable[str], most: int = 12) -> str:
    """The first ``most`` names, with commas between them."""
    short = [name[:40] for name in names]
    return ", ".join(short[:most]) + (", ..." if len(short) > most else "")
