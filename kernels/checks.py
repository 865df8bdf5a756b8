"""Checks of arguments, with errors that name the argument, the value and what is allowed."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np


class InputError(ValueError):
    """An argument or a model is not acceptable. The message says why, and what is."""


def double_precision() -> None:
    """Refuse to work if the 64-bit mode has been turned off since jaxrel was imported."""
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "jaxrel needs JAX's 64-bit mode, which has been turned off. Leave it on, and pass "
            "dtype='float32' for single precision"
        )


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    """Return ``value`` as an int. A float such as 1e5 passes if it is whole."""
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and float(value).is_integer()
    )
    if not whole or isinstance(value, bool) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if value > most:
        raise InputError(f"{name} must be at most {most:,}, not {value!r}")
    return int(value)


def real_number(
    name: str, value: Any, least: float = -math.inf, most: float = math.inf, *, strict: bool = False
) -> float:
    """Return ``value`` as a finite float within the limits, which ``strict`` excludes."""
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not np.isfinite(array):
        raise InputError(f"{name} must be one finite number, not {value!r}")
    number = float(array)
    if not least <= number <= most or (strict and number in (least, most)):
        above, below = ("above", "below") if strict else ("at least", "at most")
        limits = [f"{w} {x:g}" for w, x in ((above, least), (below, most)) if math.isfinite(x)]
        raise InputError(f"{name} must be {' and '.join(limits)}, not {number:g}")
    return number


def real_array(name: str, value: Any) -> np.ndarray:
    """Return a float64 copy of ``value``."""
    try:
        if np.asarray(value).dtype.kind in "iufb":
            return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be an array of real numbers, not {value!r}")


def flag(name: str, value: Any) -> bool:
    """Return ``value`` as a bool; the text "false" must not count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _plain(name: str) -> str:
    return name.strip().lower().replace("-", "").replace("_", "")


def choose(kind: str, name: Any, known: Iterable[str]) -> str:
    """Return the entry of ``known`` that ``name`` spells, whatever its case and hyphens."""
    spellings = {_plain(entry): entry for entry in known}
    wanted = _plain(str(name))
    if isinstance(name, str) and wanted in spellings:
        return spellings[wanted]
    near = [plain for plain in spellings if plain.rpartition("/")[2] == wanted]
    near = near or difflib.get_close_matches(wanted, spellings, n=1)
    message = f"unknown {kind} {name!r}."
    if near:
        message += f" Did you mean {' or '.join(repr(spellings[plain]) for plain in near)}?"
    if len(spellings) <= 32:
        message += f" The choices are: {', '.join(spellings.values()) or 'none'}."
    else:
        message += " `jaxrel list` shows the choices."
    raise InputError(message)
