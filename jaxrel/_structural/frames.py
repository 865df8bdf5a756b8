"""A reliability result as a table."""

from collections.abc import Mapping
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
    return pd.DataFrame(dict(zip(columns, map(np.ravel, arrays), strict=True)), index=index)


def with_prefix(prefix: str, columns: Mapping[str, object]) -> dict[str, object]:
    """The columns under names such as "design_point.R"."""
    return {f"{prefix}.{name}": column for name, column in columns.items()}
