"""How this layer compiles and keeps its work. The runtime lies above it, and plugs in here."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax

from jaxrel.kernels import checks


class Entry(Protocol):
    """A place for one value. ``read`` gives None if it is empty."""

    key: str

    def read(self) -> Any: ...

    def write(self, value: Any) -> None: ...


_call: Callable[..., Any]
_entry: Callable[..., Entry | None] | None = None


def plug_in(caller: Callable[..., Any], entries: Callable[..., Entry | None] | None) -> None:
    """Importing jaxrel does this first, with no ``entries``."""
    global _call, _entry
    _call, _entry = caller, entries


def entry(*work: Any) -> Entry | None:
    """The place of what ``work`` gives. There is one only for work that is wholly jaxrel's own."""
    return None if _entry is None else _entry(*work)


def call(function: Callable[..., Any], *arguments: Any, use: str = "brief") -> Any:
    """``function(*arguments)`` on plain numbers, compiled by the runtime. It returns NumPy arrays."""
    return jax.device_get(_call(function, *arguments, use=use))


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """``jax.jit``, but outside a trace the program can be kept, and then needs no trace again."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def called(*arguments: Any) -> Any:
        if _entry is None or checks.within_transform(arguments):
            return jitted(*arguments)
        return call(function, *arguments, use="plain")

    return called
