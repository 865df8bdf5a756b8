"""The one check of what a user's function returns, whether JAX traces it or Python calls it.

A *margin* is a value whose sign decides: a constraint, an equality or a limit state. True would count as
1 there, which means the opposite of what a comparison says.
"""

import decimal
import numbers

import jax
import numpy as np
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError


def real_values(source: str, returned: object, *, margin: bool) -> np.ndarray | Array:
    """The numbers that ``source`` returned, as reals. A masked entry becomes NaN.

    Lists are checked entry by entry, as NumPy would turn a True among numbers into 1.
    """
    if isinstance(returned, list | tuple):
        parts = [
            part if isinstance(part, float) else real_values(source, part, margin=margin)
            for part in returned
        ]
        try:
            return checks.arrays_for(parts).asarray(parts, float)
        except (TypeError, ValueError):
            raise InputError(f"{source} returned parts of different shapes") from None
    array = returned if isinstance(returned, jax.core.Tracer) else np.asarray(returned)
    kind = (
        "f" if jax.dtypes.issubdtype(array.dtype, np.floating) else getattr(array.dtype, "kind", "")
    )
    if kind == "O" and array.ndim:
        return real_values(source, array.tolist(), margin=margin)
    if kind == "O" and isinstance(returned, numbers.Real | decimal.Decimal):
        return np.asarray(float(returned))
    if kind == "b" and margin:
        raise InputError(
            f"{source} must return a number whose sign decides, and not a bool (True or False): "
            "write a <= b as a - b. A constraint holds, and a limit state fails, at 0 and below"
        )
    if kind == "c":
        raise InputError(f"{source} must return real numbers, not complex ones")
    if kind not in ("b", "i", "u", "f"):
        raise InputError(
            f"{source} must return numbers, not {returned!r}. Give real numbers, or NaN on failure"
        )
    if isinstance(array, jax.core.Tracer):
        return array
    if isinstance(returned, np.ma.MaskedArray):
        return np.where(returned.mask, np.nan, array)
    return array.astype(np.float64)
