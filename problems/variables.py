"""The checks of a problem's variables: their bounds, and which are whole or come from a list."""

from collections.abc import Mapping
from numbers import Integral
from typing import NamedTuple, TypeVar

import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import Conditions, InputError
from jaxrel.kernels.types import AnyArray

# Algorithms add and multiply distances within the box, which must not overflow.
_LARGEST_BOUND = 1e150
_Points = TypeVar("_Points", bound=AnyArray)


class Box(NamedTuple):
    """The bounds of each variable. They are NumPy's arrays unless they are traced."""

    lower: AnyArray
    upper: AnyArray


def split_bounds(lower: object, upper: object, bounds: object) -> tuple[object, object]:
    """The lower and the upper bounds, which may have been given as pairs."""
    if lower is not None and upper is not None and bounds is None and not callable(upper):
        return lower, upper
    pairs = lower if bounds is None else bounds
    if upper is None and (lower is None or bounds is None) and pairs is not None:
        if hasattr(pairs, "lb") and hasattr(pairs, "ub"):  # SciPy's Bounds
            return pairs.lb, pairs.ub
        table = checks.numbers("the bounds, which must all be finite,", pairs)
        if table.shape[1:] == (2,):
            return table[:, 0], table[:, 1]
    raise InputError(
        "give either lower and upper, or bounds=[(lower, upper), ...] with a pair for each variable. "
        "After pairs, name the other arguments, as in constraints=g"
    )


def _broadcast(side: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """One bound for each variable. It cannot be written to."""
    return checks.arrays_for(side).broadcast_to(side, shape)


def checked_box(lower: object, upper: object, conditions: Conditions, prefix: str = "") -> Box:
    bounds = {"lower": lower, "upper": upper}
    low, high = (checks.numbers(prefix + name, value) for name, value in bounds.items())
    if max(low.ndim, high.ndim) > 1 or (low.ndim == high.ndim and low.shape != high.shape):
        raise InputError(
            f"{prefix}lower and upper must be flat and equally long, "
            f"not of shapes {low.shape} and {high.shape}"
        )
    shape = np.broadcast_shapes(low.shape, high.shape) or (1,)
    low, high = (_broadcast(side, shape) for side in (low, high))
    if not len(low):
        raise InputError(f"{prefix}lower and upper are empty: there must be at least one variable")
    for name, side in zip(bounds, (low, high), strict=True):
        conditions.refuse(
            ~(checks.arrays_for(side).abs(side) <= _LARGEST_BOUND),
            lambda k, name=name, side=side: (
                f"{prefix}{name}[{k}] is {side[k]}: bounds must be "
                f"finite, and within ±{_LARGEST_BOUND:g}, because the search starts from the whole box"
            ),
        )
    conditions.refuse(
        low > high, lambda k: f"{prefix}lower[{k}] = {low[k]} is above upper[{k}] = {high[k]}"
    )
    return Box(low, high)


def checked_start_box(box: object, lower: AnyArray, upper: AnyArray, conditions: Conditions) -> Box:
    if not isinstance(box, tuple | list) or len(box) != 2:
        raise InputError(f"start_box must be a pair (lower, upper), not {box!r}")
    low, high = checked_box(box[0], box[1], conditions, "start_box's ")
    conditions.refuse(
        len(low) not in (1, len(lower)) or (low < lower) | (high > upper),
        lambda *_: "start_box must have an entry per variable and lie inside the bounds",
    )
    return Box(_broadcast(low, lower.shape), _broadcast(high, lower.shape))


def integer_mask(
    integer: object, lower: AnyArray, upper: AnyArray, conditions: Conditions
) -> np.ndarray:
    checks.refuse_traced("integer", integer)
    mask = np.asarray(False if integer is None else integer)
    xp = checks.arrays_for(lower, upper)
    if mask.dtype != bool or mask.shape not in ((), lower.shape):
        raise InputError(
            f"integer must hold one True or False for each of the {len(lower)} variables, "
            f"not {integer!r}"
        )
    mask = np.broadcast_to(mask.copy(), lower.shape)
    conditions.refuse(
        mask & (xp.ceil(lower) > xp.floor(upper)),
        lambda k: (
            f"variable {k} is an integer, but there is none between {lower[k]} and {upper[k]}"
        ),
    )
    return mask


def checked_choices(choices: object, names: tuple[str, ...]) -> dict[int, np.ndarray]:
    """By the index of each variable, its distinct values in rising order."""
    if not isinstance(choices, Mapping):
        raise InputError(
            f"choices must be a dict such as {{2: [1.6, 1.8, 2.1]}}, not {choices!r:.80}"
        )
    listed = {}
    for variable, given in choices.items():
        index = names.index(variable) if variable in names else variable
        if not isinstance(index, Integral) or not -len(names) <= int(index) < len(names):
            raise InputError(
                f"choices has the key {variable!r}, which is neither one of the variable_names nor "
                f"an index from 0 to {len(names) - 1}"
            )
        index = int(index) % len(names)
        what = f"the choices of {names[index]}"
        checks.refuse_traced(f"each of {what}", given)
        values = checks.numbers(what, sorted(given) if isinstance(given, set) else given)
        if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
            raise InputError(f"{what} must be a flat list of finite numbers, not {given!r:.80}")
        if index in listed:
            raise InputError(f"{what} are given twice")
        listed[index] = np.unique(values)
        listed[index].flags.writeable = False
    return dict(sorted(listed.items()))


def require_choices_fit(
    choices: Mapping[int, np.ndarray],
    names: tuple[str, ...],
    box: Box,
    integer: np.ndarray,
    conditions: Conditions,
) -> None:
    """Refuse a choice that is outside its variable's bounds, or is not whole though it must be."""
    for index, values in choices.items():
        name, lower, upper = names[index], box.lower[index], box.upper[index]
        conditions.refuse(
            (values < lower) | (values > upper),
            lambda k, name=name, values=values: (
                f"{name} has the choice {values[k]}, which is outside its bounds: let those run from "
                f"{values[0]} to {values[-1]}, or take it off the list"
            ),
        )
        if integer[index] and (values % 1).any():
            raise InputError(f"{name} is marked as an integer, but not all its choices are whole")


def as_places(choices: Mapping[int, np.ndarray], x: _Points) -> _Points:
    """Replace each variable that has choices by the index of its nearest one, as the search sees it.

    The variables are on the last axis of x.
    """
    xp = checks.arrays_for(x)
    for index, values in choices.items():
        places = xp.round(xp.interp(x[..., index], values, np.arange(len(values), dtype=float)))
        x = xp.where((np.arange(x.shape[-1]) == index) & ~xp.isnan(x), places[..., None], x)
    return x
