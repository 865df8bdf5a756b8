"""What earlier processes have left for this one. The layer above owns the disk, and plugs in here."""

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


class Keeper(Protocol):
    def entry(self, *work: Any) -> Entry | None: ...

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any: ...


_keeper: Keeper | None = None


def use(keeper: Keeper | None) -> None:
    global _keeper
    _keeper = keeper


def entry(*work: Any) -> Entry | None:
    """The place of what ``work`` gives. There is one only for work that is wholly jaxrel's own."""
    return None if _keeper is None else _keeper.entry(*work)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """``jax.jit``, but outside a trace the program can be kept, and then needs no trace again."""
    jitted = jax.jit(function)

    @functools.wraps(function)
    def called(*arguments: Any) -> Any:
        if _keeper is None or checks.within_transform(arguments):
            return jitted(*arguments)
        return _keeper.call(function, *arguments)

    return called
