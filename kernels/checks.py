"""Checks of arguments, with errors that name the argument, the value and what is allowed."""

import contextlib
import difflib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class InputError(ValueError):
    """An argument or a model is not acceptable. The message says why, and what is."""


def is_traced(tree: Any) -> bool:
    """Whether some number in it belongs to a caller's ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def within_transform(tree: Any) -> bool:
    """`is_traced`, or under ``jit``, where even work on plain numbers is put off."""
    return is_traced((tree, jax.device_put(np.zeros(()))))


def refuse_traced(name: str, value: Any) -> None:
    if is_traced(value):
        raise InputError(
            f"{name} shapes the compiled program, so it cannot be traced or vary by case. "
            "Give it as plain Python or NumPy values"
        )


def is_low_precision(value: Any) -> bool:
    """Whether it is a JAX array of reals in less than double precision."""
    real = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, np.floating)
    return real and value.dtype != np.float64 and not is_traced(value)


def warn_of_low_precision(what: str) -> None:
    warnings.warn(
        f"{what} a float32 JAX constant, which holds only 7 digits although the work is in "
        "float64. JAX makes such arrays until jaxrel is imported: import it first, or use NumPy. "
        "If float32 is meant, convert it with .astype(float)",
        RuntimeWarning,
        stacklevel=2,
    )


@contextlib.contextmanager
def asserted(rule: str) -> Iterator[Any]:
    """Yield chex, and report a failed assertion of it as a breach of ``rule``."""
    import chex  # takes a noticeable time, and only tracing needs it

    try:
        yield chex
    except AssertionError as error:
        detail = str(error).partition("failed: ")[2] or str(error)
        raise InputError(f"{rule}. {' '.join(detail.split())}") from None


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    """Return ``value`` as an int. A float such as 1e5 passes if it is whole."""
    refuse_traced(name, value)
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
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
    """Return a float64 copy of ``value``. A masked entry becomes NaN."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iufb":
        raise InputError(f"{name} must be an array of real numbers, not {value!r}")
    array = array.astype(np.float64)
    return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array


def numbers(name: str, value: Any) -> Any:
    """`real_array` for numbers of a model, which may be traced."""
    if any(map(is_low_precision, jax.tree.leaves(value))):
        warn_of_low_precision(f"{name} is")
    return jnp.asarray(value, float) if is_traced(value) else real_array(name, value)


def flag(name: str, value: Any) -> bool:
    """Return ``value`` as a bool; the text "false" must not count as true."""
    refuse_traced(name, value)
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


class Conditions:
    """Checks of numbers that may be traced. A fault in one of those cannot be raised.

    It makes ``hold`` false instead, which ends the run with a status. That is None until then.
    """

    def __init__(self, hold: Any = None) -> None:
        self.hold = hold

    def refuse(self, faults: Any, complaint: Callable[..., str] = str) -> None:
        """Refuse the first entry where ``faults`` is true, with ``complaint(*its index)``."""
        if is_traced(faults):
            self.hold = ~jnp.any(faults) if self.hold is None else self.hold & ~jnp.any(faults)
            return
        for index in np.argwhere(faults):
            raise InputError(complaint(*index))

    def real_number(
        self,
        name: str,
        value: Any,
        least: float = -math.inf,
        most: float = math.inf,
        *,
        strict: bool = False,
    ) -> Any:
        if not is_traced(value):
            return real_number(name, value, least, most, strict=strict)
        if (number := jnp.asarray(value, float)).ndim:
            raise InputError(f"{name} must be one number, not an array of shape {number.shape}")
        inside = (
            (least < number) & (number < most) if strict else (least <= number) & (number <= most)
        )
        self.refuse(~(inside & jnp.isfinite(number)))
        return number

    def whole_number(self, name: str, value: Any, least: int) -> Any:
        if not is_traced(value):
            return np.int64(whole_number(name, value, least))
        number = self.real_number(name, value, least, 2**62)
        self.refuse(number % 1 != 0)
        return number.astype(jnp.int64)


def arrays_for(*values: Any) -> Any:
    """NumPy, or ``jax.numpy`` if some of these numbers are traced."""
    return jnp if is_traced(values) else np
