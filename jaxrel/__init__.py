"""Batched optimisation and reliability analysis on JAX.

Importing jaxrel turns on JAX's 64-bit mode. The public interface is what ``__all__`` lists here
and in `jaxrel.algorithms`, `jaxrel.plots`, `jaxrel.problems` and `jaxrel.random`. Every other
module is internal.
"""

import jax as _jax
import lazy_loader as _lazy_loader

from jaxrel._version import VERSION as _VERSION
from jaxrel.kernels.compiler import disk_cache as _disk_cache  # noqa: F401  it notes the time

_jax.config.update("jax_enable_x64", True)

__version__ = _VERSION
# The names are in __init__.pyi. A command needs few of them, so each is imported on first use.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
