"""Checks of arguments, with errors that name the argument, the value and what is allowed."""

import contextlib
import difflib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral, Real
from types import ModuleType
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.types import AnyArray, ArrayModule


class InputError(ValueError):
    """An argument or a model is not acceptable. The message says why, and what is."""


def is_traced(tree: object) -> bool:
    """Whether some number in it belongs to a caller's ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def within_transform(tree: object) -> bool:
    """Whether it `is_traced`, or a ``jit`` is tracing, which traces work on plain numbers too."""
    return is_traced((tree, jax.device_put(np.zeros(()))))


def refuse_traced(name: str, value: object) -> None:
    if is_traced(value):
        raise InputError(
            f"{name} shapes the compiled program, so it cannot be traced or vary by case. "
            "Give it as plain Python or NumPy values"
        )


def is_low_precision(value: object) -> bool:
    """Whether it is a JAX array of reals in less than double precision."""
    if not isinstance(value, Array) or not jax.dtypes.issubdtype(value.dtype, np.floating):
        return False
    return value.dtype != np.float64 and not is_traced(value)


def warn_of_low_precision(what: str) -> None:
    warnings.warn(
        f"{what} a float32 JAX constant, which holds only 7 digits although the work is in "
        "float64. JAX makes such arrays until jaxrel is imported: import it first, or use NumPy. "
        "If float32 is meant, convert it with .astype(float)",
        RuntimeWarning,
        stacklevel=2,
    )


@contextlib.contextmanager
def asserted(rule: str) -> Iterator[ModuleType]:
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
    name: str,
    value: object,
    least: float = -math.inf,
    most: float = math.inf,
    *,
    strict: bool = False,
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


def _has_masked_entries(value: object) -> TypeGuard[np.ma.MaskedArray]:
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def real_array(name: str, value: object) -> np.ndarray:
    """Return a float64 copy of ``value``. A masked entry becomes NaN."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iufb":
        raise InputError(f"{name} must be an array of real numbers, not {value!r}")
    array = array.astype(np.float64)
    return np.where(value.mask, np.nan, array) if _has_masked_entries(value) else array


def numbers(name: str, value: object) -> AnyArray:
    """`real_array` for numbers of a model, which may be traced."""
    if any(map(is_low_precision, jax.tree.leaves(value))):
        warn_of_low_precision(f"{name} is")
    return jnp.asarray(value, float) if is_traced(value) else real_array(name, value)


def flag(name: str, value: object) -> bool:
    """Return ``value`` as a bool; the text "false" must not count as true."""
    refuse_traced(name, value)
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _normalise_spelling(name: str) -> str:
    return name.strip().lower().replace("-", "").replace("_", "")


def choose(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the entry of ``known`` that ``name`` spells, whatever its case and hyphens."""
    spellings = {_normalise_spelling(entry): entry for entry in known}
    wanted = _normalise_spelling(str(name))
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
    """Checks of numbers that may be traced.

    A fault in a plain number raises `InputError`. One in a traced number is known only when the
    program runs, so it makes ``hold`` false instead, which ends the run with a status. ``hold`` is
    None as long as no traced number has been checked.
    """

    def __init__(self, hold: Array | None = None) -> None:
        self.hold = hold

    def refuse(
        self, faults: AnyArray | np.bool_ | bool, complaint: Callable[..., str] = str
    ) -> None:
        """Refuse the first entry where ``faults`` is true, with ``complaint(*its index)``."""
        if is_traced(faults):
            self.hold = ~jnp.any(faults) if self.hold is None else self.hold & ~jnp.any(faults)
        elif len(indices := np.argwhere(faults)):
            raise InputError(complaint(*indices[0]))

    def real_number(
        self,
        name: str,
        value: object,
        least: float = -math.inf,
        most: float = math.inf,
        *,
        strict: bool = False,
    ) -> float | Array:
        if not is_traced(value):
            return real_number(name, value, least, most, strict=strict)
        number = jnp.asarray(value, float)
        if number.ndim:
            raise InputError(f"{name} must be one number, not an array of shape {number.shape}")
        inside = (
            (least < number) & (number < most) if strict else (least <= number) & (number <= most)
        )
        self.refuse(~(inside & jnp.isfinite(number)))
        return number

    def whole_number(self, name: str, value: object, least: int) -> np.int64 | Array:
        if not is_traced(value):
            return np.int64(whole_number(name, value, least))
        number = jnp.asarray(self.real_number(name, value, least, 2**62))
        self.refuse(number % 1 != 0)
        return number.astype(jnp.int64)


def arrays_for(*values: object) -> ArrayModule:
    """NumPy, or ``jax.numpy`` if some of these numbers are traced."""
    return jnp if is_traced(values) else np
