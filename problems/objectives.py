"""The checks on what a `Problem` says of its objectives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError


class Objectives(NamedTuple):
    """These fields of a `Problem`, checked."""

    objectives: int
    maximize: bool | np.ndarray
    objective_names: tuple[str, ...]
    reference_point: np.ndarray | None
    known_front: np.ndarray | None


def objective_values(name: str, given: ArrayLike, count: int, *, rows: bool) -> np.ndarray:
    """A copy of one point with a value for each of ``count`` objectives, or of ``rows`` of such."""
    wanted = f"{name} must have {'rows of ' if rows else ''}{count} finite numbers"
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, one for each objective, not {given!r}") from None
    if values.ndim != 1 + rows or values.shape[-1] != count or not values.size:
        raise InputError(f"{wanted}, one for each objective, not the shape {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{wanted}, and has {values[~np.isfinite(values)][0]}")
    values.flags.writeable = False
    return values


def _senses(maximize: object, count: int) -> np.ndarray:
    given = maximize.tolist() if isinstance(maximize, np.ndarray) else maximize
    each = given if isinstance(given, list | tuple) else [given] * count
    if len(each) != count:
        raise InputError(f"maximize has {len(each)} entries for {count} objectives")
    senses = np.array([checks.flag("maximize", sense) for sense in each])
    senses.flags.writeable = False
    return senses


def checked_objectives(
    objectives: int,
    maximize: bool | Sequence[bool],
    names: Sequence[str] | None,
    reference_point: ArrayLike | None,
    known_front: ArrayLike | None,
) -> Objectives:
    count = checks.whole_number("objectives", objectives)
    names = (names,) if isinstance(names, str) else tuple(() if names is None else names)
    if count == 1:
        only_for_several = {
            "a list for maximize": isinstance(maximize, list | tuple) and len(maximize) > 1,
            "objective_names": bool(names),
            "reference_point": reference_point is not None,
            "known_front": known_front is not None,
        }
        for name, is_given in only_for_several.items():
            if is_given:
                raise InputError(f"{name} is for several objectives: say how many with objectives=")
        return Objectives(1, checks.flag("maximize", maximize), (), None, None)
    names = names or tuple(f"f[{index}]" for index in range(count))
    if (
        len(names) != count
        or len(set(names)) != count
        or not all(isinstance(n, str) for n in names)
    ):
        raise InputError(f"objective_names must be {count} different names, not {list(names)}")
    if reference_point is not None:
        reference_point = objective_values("reference_point", reference_point, count, rows=False)
    if known_front is not None:
        known_front = objective_values("known_front", known_front, count, rows=True)
    return Objectives(count, _senses(maximize, count), names, reference_point, known_front)


def refuse_with_several(noisy: bool, best_known: float | None) -> None:
    if noisy:
        raise InputError(
            "several objectives cannot be noisy, as their front would hold the luckiest draws. "
            "Average a fixed set of draws in the objective"
        )
    if best_known is not None:
        raise InputError("several objectives have no one best_known value: give known_front")
