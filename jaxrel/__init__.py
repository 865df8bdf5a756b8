"""Batched optimisation and reliability analysis on JAX.

Importing jaxrel turns on JAX's 64-bit mode. The public interface is what ``__all__`` lists here
and in `jaxrel.algorithms`, `jaxrel.problems` and `jaxrel.random`; every other module is internal.
"""

import jax as _jax

from jaxrel import algorithms, problems, random
from jaxrel._optimization import optimize
from jaxrel._runs import History, Run, Runs
from jaxrel.kernels.checks import InputError
from jaxrel.problems.black_box import BlackBoxError, black_box
from jaxrel.problems.problem import Problem

_jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"
__all__ = [
    "BlackBoxError",
    "History",
    "InputError",
    "Problem",
    "Run",
    "Runs",
    "algorithms",
    "black_box",
    "optimize",
    "problems",
    "random",
]
