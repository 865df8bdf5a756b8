"""Batched optimisation and reliability analysis on JAX.

Importing jaxrel turns on JAX's 64-bit mode. The public interface is what ``__all__`` lists here
and in `jaxrel.algorithms`, `jaxrel.plots`, `jaxrel.problems` and `jaxrel.random`. Every other
module is internal.
"""

import jax as _jax

from jaxrel import algorithms, plots, problems, random
from jaxrel._optimization import optimize
from jaxrel._runs import History, Run, Runs
from jaxrel._structural.form import form
from jaxrel._structural.form_result import DesignPoint, FormResult
from jaxrel._structural.probability import ProbabilityResult, failure_probability
from jaxrel._structural.sorm import SormResult, sorm
from jaxrel.kernels.checks import InputError
from jaxrel.problems.black_box import BlackBoxError, black_box
from jaxrel.problems.distributions import (
    Beta,
    Exponential,
    Gamma,
    Gumbel,
    GumbelMin,
    Interval,
    LogNormal,
    Normal,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from jaxrel.problems.limit_state import LimitState
from jaxrel.problems.problem import Problem

_jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"
__all__ = [
    "Beta",
    "BlackBoxError",
    "DesignPoint",
    "Exponential",
    "FormResult",
    "Gamma",
    "Gumbel",
    "GumbelMin",
    "History",
    "InputError",
    "Interval",
    "LimitState",
    "LogNormal",
    "Normal",
    "ProbabilityResult",
    "Problem",
    "Run",
    "Runs",
    "SormResult",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "algorithms",
    "black_box",
    "failure_probability",
    "form",
    "optimize",
    "plots",
    "problems",
    "random",
    "sorm",
]
