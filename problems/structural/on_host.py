"""How the statement of a limit state runs the little compiled code that it needs."""

from collections.abc import Callable
from typing import Any

import jax

_callers: list[Callable[..., Any]] = [lambda function, *arguments: jax.jit(function)(*arguments)]


def call_through(caller: Callable[..., Any]) -> None:
    """Hand such calls to the runtime, which lies above this layer and keeps its programs."""
    _callers[0] = caller


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)`` on plain numbers, compiled. It returns NumPy arrays."""
    return jax.device_get(_callers[0](function, *arguments))
