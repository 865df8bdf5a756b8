"""Numbers given per component, as arrays in the order of a diagram's components."""

import difflib
from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeGuard, TypeVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import AnyArray

# One number for all components, a sequence in their order, or a dict or a pandas Series by name.
PerComponent: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
_Entry = TypeVar("_Entry")
_Array = TypeVar("_Array", bound=AnyArray)


def has_keys(values: object) -> TypeGuard[Mapping[str, object]]:
    """Whether values are given by name. A pandas Series is, though it is no `Mapping`."""
    return hasattr(values, "keys")


def entries(what: str, values: Mapping[str, _Entry], names: Sequence[str]) -> list[_Entry]:
    """The entries with these names. Others are ignored, so one dict can serve a subsystem too."""
    missing = [name for name in names if name not in values]
    if missing:
        spare = [str(key) for key in set(values.keys()) - set(names)]
        near = difflib.get_close_matches(missing[0], spare, n=1)
        listed = ", ".join(map(repr, missing[:10])) + (", ..." if len(missing) > 10 else "")
        hint = f". It has {near[0]!r}: is that misspelt?" if near else ""
        raise InputError(f"{what} has no value for {listed}{hint}")
    return [values[name] for name in names]


def _numbers(what: str, value: object) -> AnyArray:
    if checks.is_traced(value):
        return jnp.asarray(value, float)
    return checks.real_array(what, value)


def by_component(what: str, values: object, names: Sequence[str]) -> AnyArray:
    """A row for each component, from a dict, a sequence or one number."""
    if has_keys(values):
        values = entries(what, values, names)
    if not isinstance(values, list | tuple):
        table = _numbers(what, values)
        if not table.ndim:
            return table + np.zeros(len(names))
        _require_one_row_each(what, len(table), names)
        return table
    _require_one_row_each(what, len(values), names)
    rows = [_numbers(f"{what} of {name}", row) for name, row in zip(names, values, strict=True)]
    shapes = {row.shape for row in rows}
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the shapes in {what} do not fit together: {sorted(shapes)}") from None
    xp = checks.arrays_for(*rows)
    return xp.stack([xp.broadcast_to(row, shape) for row in rows])


def _require_one_row_each(what: str, rows: int, names: Sequence[str]) -> None:
    if rows != len(names):
        raise InputError(
            f"{what} has {rows} entries for {len(names)} components: give a dict by name"
        )


def require(
    holds: np.ndarray, what: str, table: np.ndarray, names: Sequence[str], allowed: str
) -> None:
    """Refuse the first entry of ``table`` where ``holds`` is false."""
    faults = np.argwhere(~np.asarray(holds))
    if not len(faults):
        return
    index = tuple(faults[0])
    value = table[index]
    is_percentage = "between 0 and 1" in allowed and 1 < value <= 100
    hint = f". For {value:g}% write {value / 100:g}" if is_percentage else ""
    raise InputError(f"{what} of {names[index[0]]} must be {allowed}, not {value:.15g}{hint}")


def probabilities(what: str, table: _Array, names: Sequence[str]) -> _Array:
    """The table, once it is known to lie between 0 and 1. A traced one cannot be checked."""
    if isinstance(table, np.ndarray):
        require((table >= 0) & (table <= 1), what, table, names, "between 0 and 1")
    return table


def one_each(what: str, values: object, names: Sequence[str]) -> np.ndarray:
    """One finite number for each component."""
    table = by_component(what, values, names)
    if not isinstance(table, np.ndarray) or table.ndim != 1:
        raise InputError(f"{what} must be one plain number for each component")
    require(np.isfinite(table), what, table, names, "finite")
    return table


def ranges(what: str, given: object, names: Sequence[str]) -> np.ndarray:
    """A row (low, high) for each component."""
    if has_keys(given):
        given = entries(what, given, names)
    elif isinstance(given, tuple | list) and len(given) == 2:
        given = [given] * len(names)
    elif np.asarray(given).shape == (2,) and len(names) == 2:
        raise InputError(
            f"{what} could be a range or a value each: give a tuple, or a dict by name"
        )
    table = by_component(what, given, names)
    if table.shape[1:] not in ((), (2,)):
        raise InputError(
            f"{what} must be a range (low, high), or a dict of values or ranges by name"
        )
    table = np.broadcast_to(table.reshape(len(names), -1), (len(names), 2))
    is_reversed = table[:, 0] > table[:, 1]
    if is_reversed.any():
        row = int(is_reversed.argmax())
        raise InputError(
            f"{what} of {names[row]} runs from {table[row, 0]:g} down to {table[row, 1]:g}"
        )
    return table
