"""Characteristic values, and the partial factors that take them to the design point."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel._structural.frames import rows_by_name
from jaxrel._structural.quantiles import normal_quantile
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.structural.surface import Space
from jaxrel.problems.structural.numbering import Layout

if TYPE_CHECKING:
    import pandas as pd

# By default a characteristic value has 5% of the probability on its unfavourable side.
_LOW, _MIDDLE, _HIGH = 0.05, 0.5, 0.95
# With a smaller |γ|, the search cannot tell on which side of a variable failure lies.
_LEAST_INFLUENCE = 1e-6
# In units of a variable's spread. Nearer to zero, a ratio mostly shows how near.
_NEAR_ZERO = 0.1
# The z of the least value that is ever met, the spread's lower end, the median and so on upward.
_MARKS = (-8.0, -1.0, 0.0, 1.0, 8.0)
_NO_FACTOR = {
    "index": "FORM has no verified design point",
    "influence": "it has no influence on g at the design point",
    "zero": "its characteristic or its design value is close to zero",
    "sign": "its median, characteristic and design values differ in sign",
}


class DesignValues(NamedTuple):
    """Of a FORM result. Each array has the batch's shape in front, and all but one a further axis."""

    numbers: np.ndarray  # the parameters of the distributions
    x: np.ndarray
    gamma: np.ndarray
    converged: np.ndarray


def _values_at(space: Space, numbers: Array, z: Array) -> Array:
    """The random variables for each row of the numbers, and each row of z."""

    def of_entry(own: Array) -> Array:
        params = space.unpack(own)
        return jax.vmap(lambda scores: space.marginals(params, scores))(z)

    return jax.vmap(of_entry, out_axes=1)(numbers)


def _stated_fractiles(layout: Layout, sources: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """That of each random variable, or NaN. A later source wins, and an entry's own over its vector's."""
    fractiles = {}
    for name, size in layout:
        for entry in [f"{name}[{k}]" for k in range(size)] if size else [name]:
            found = [own[key] for own in sources for key in (name, entry) if key in own]
            fractiles[entry] = found[-1] if found else np.nan
    return fractiles


def _notes(names: Sequence[str], faults: Mapping[str, np.ndarray]) -> list[str]:
    """Why each missing factor is missing."""
    notes, explained = [], np.False_
    for key, fault in faults.items():
        new, explained = fault & ~explained, fault | explained
        cases = new.reshape(-1, len(names))
        for column in np.flatnonzero(cases.any(axis=0)).tolist():
            count = f" in {cases[:, column].sum()} of {len(cases)} cases" if new.ndim > 1 else ""
            notes.append(f"{names[column]} has no factor{count}, as {_NO_FACTOR[key]}.")
    return notes


@default_config()
def factor_table(
    space: Space, layout: Layout, found: DesignValues, sources: Sequence[Mapping[str, float]]
) -> "pd.DataFrame":
    """What `FormResult.partial_factors` returns. ``sources`` hold the fractiles that were stated."""
    by_name = _stated_fractiles(layout, sources)
    stated = np.array(list(by_name.values()))
    z = [np.full(len(stated), z) for z in (*_MARKS, normal_quantile(_LOW), normal_quantile(_HIGH))]
    z.append(np.nan_to_num([normal_quantile(fractile) for fractile in by_name.values()]))
    numbers = found.numbers.reshape(-1, found.numbers.shape[-1])
    alone = Space(space.families, 0, 0, "")
    values = np.asarray(programs.call(_values_at, alone, numbers, np.array(z), effort="once"))
    least, below, median, above, most, low, high, at_stated = values.reshape(-1, *found.x.shape)

    # A positive γ means that failure lies toward higher values.
    design, gamma = found.x, found.gamma
    sides = [~np.isnan(stated), gamma > _LEAST_INFLUENCE, gamma < -_LEAST_INFLUENCE]
    fractile = np.select([*sides, np.isfinite(gamma)], [stated, _HIGH, _LOW, _MIDDLE], np.nan)
    characteristic = np.select([*sides, np.isfinite(gamma)], [at_stated, high, low, median], np.nan)

    # The role goes by magnitude: a suction is a load, although it is negative.
    close = np.where((least < 0) & (most > 0), _NEAR_ZERO * (above - below) / 2, 0)
    sign = np.where(abs(median) > close, np.sign(median), np.where(gamma < 0, -1, 1))
    influential = abs(gamma) > _LEAST_INFLUENCE
    is_load = sign * gamma > 0
    faults = {
        "index": np.broadcast_to(~found.converged[..., None], design.shape),
        "influence": ~influential,
        "zero": np.minimum(abs(characteristic), abs(design)) <= close,
        "sign": (sign * characteristic < 0) | (sign * design < 0),
    }
    with np.errstate(all="ignore"):
        factor = np.where(is_load, design / characteristic, characteristic / design)
    columns = {
        "role": np.where(influential, np.where(is_load, "load", "resistance"), "none"),
        "fractile": fractile,
        "characteristic": characteristic,
        "design": design,
        "factor": np.where(np.any(list(faults.values()), axis=0), np.nan, factor),
    }
    table = rows_by_name(list(by_name), columns)
    table.attrs["notes"] = _notes(list(by_name), faults)
    return table
