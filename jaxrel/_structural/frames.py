"""A reliability result as a table."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def as_frame(columns: Mapping[str, object]) -> "pd.DataFrame":
    """A row for each entry. If the entries have several axes, the index has a level for each."""
    import pandas as pd

    arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
    shape = arrays[0].shape
    index = pd.MultiIndex.from_product([range(size) for size in shape]) if len(shape) > 1 else None
    return pd.DataFrame(dict(zip(columns, map(_flat, arrays), strict=True)), index=index)


def _flat(column: np.ndarray) -> np.ndarray:
    """Adding 0 turns -0.0 into 0.0."""
    return column.ravel() + 0.0 if column.dtype.kind == "f" else column.ravel()


def rows_by_name(names: Sequence[str], columns: Mapping[str, np.ndarray]) -> "pd.DataFrame":
    """A row for each variable, along the columns' last axis. Other axes are earlier index levels."""
    import pandas as pd

    frame = as_frame(columns)
    shape = next(iter(columns.values())).shape[:-1]
    if not shape:
        return frame.set_axis(pd.Index(names, name="variable"))
    levels = [*map(range, shape), names]
    return frame.set_axis(
        pd.MultiIndex.from_product(levels, names=[*[None] * len(shape), "variable"])
    )


def with_prefix(prefix: str, columns: Mapping[str, object]) -> dict[str, object]:
    """The columns under names such as "design_point.R"."""
    return {f"{prefix}.{name}": column for name, column in columns.items()}
