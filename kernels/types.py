"""Names for the kinds of value that the whole package passes around."""

from types import ModuleType
from typing import TypeAlias, TypeVar

import numpy as np
from jax import Array

# An array of JAX's, which may be traced, or one of NumPy's on the host.
AnyArray: TypeAlias = Array | np.ndarray
# One key of `jaxrel.random`, which is a uint64.
Key: TypeAlias = Array
# What a user may give as a seed: a whole number, or a key of JAX's or of `jaxrel.random`.
Seed: TypeAlias = int | np.integer | AnyArray
# NumPy or jax.numpy, for code that runs both on the host and in a trace. It is called ``xp``.
ArrayModule: TypeAlias = ModuleType
# A nest of tuples, lists, dicts and records with arrays as leaves, which a function keeps the form of.
Tree = TypeVar("Tree")

# A field of a result is one Python value, or an array if the result holds many cases.
Floats: TypeAlias = float | np.ndarray
Ints: TypeAlias = int | np.ndarray
Bools: TypeAlias = bool | np.ndarray
Texts: TypeAlias = str | np.ndarray
