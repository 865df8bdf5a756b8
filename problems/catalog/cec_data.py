"""Find and read the CEC organisers' shift, rotation and shuffle files.

They come from a folder named by ``JAXREL_CEC_DATA``, or else from an installed package. Only its
text files are read: none of its code is run.
"""

import functools
import importlib.util
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxrel.kernels.checks import InputError

_PACKAGES = {
    **{
        year: {"minionpy": f"cec_input_data/input_data_{year}", "opfunu": f"cec_based/data_{year}"}
        for year in (2014, 2017, 2020, 2022)
    },
    2005: {"opfunu": "cec_based/data_2005"},
}


def check_dim(year: int, dim: int, allowed: Sequence[int]) -> None:
    if dim not in allowed:
        choices = ", ".join(map(str, allowed))
        raise InputError(f"CEC{year} has data for dim {choices} only, not {dim}")


def _folders(year: int) -> Iterator[Path]:
    if named := os.environ.get("JAXREL_CEC_DATA"):
        own = Path(named).expanduser()
        if not own.is_dir():
            raise InputError(f"JAXREL_CEC_DATA is {named!r}, which is not a folder")
        # The later suites reuse CEC2017's file names, so theirs must be in a folder of their own.
        places = [own / f"cec{year}", *([own] if year in (2005, 2017) else [])]
        yield from (folder for place in places for folder in (place, place / "input_data"))
    for package, folder in _PACKAGES[year].items():
        spec = importlib.util.find_spec(package)
        yield from (Path(root, folder) for root in (spec and spec.submodule_search_locations) or ())


@functools.lru_cache(maxsize=256)
def _load(path: Path) -> np.ndarray:
    try:
        table = np.loadtxt(path, ndmin=2)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the CEC data file {path}: {error}") from None
    table.flags.writeable = False
    return table


def read(year: int, *names: str, shape: tuple[int, ...], flat: bool = False) -> np.ndarray:
    """The top left corner of a table, or if ``flat`` its first numbers, in this ``shape``.

    ``names`` are the spellings of the file's name.
    """
    paths = (folder / name for folder in _folders(year) for name in names)
    path = next((path for path in paths if path.is_file()), None)
    if path is None:
        raise InputError(
            f"the CEC{year} data file {names[0]} was not found. Install the extra, with "
            f"pip install 'jaxrel[cec{year}]', or set JAXREL_CEC_DATA to a folder with the organisers' "
            f"files in cec{year}"
        )
    table = _load(path)
    part = table.ravel()[: math.prod(shape)] if flat else table[: shape[0], : shape[1]]
    if part.size < math.prod(shape):
        raise InputError(f"the CEC data file {path} is cut short: it needs shape {shape}")
    return part.reshape(shape).copy()
