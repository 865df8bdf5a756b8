"""Batched optimisation and reliability analysis on JAX.

Importing jaxrel turns on JAX's 64-bit mode. The public interface is what ``__all__`` lists here
and in `jaxrel.algorithms`, `jaxrel.plots`, `jaxrel.problems` and `jaxrel.random`. Every other
module is internal.
"""

import typing as _typing

import jax as _jax

from jaxrel._version import VERSION as _VERSION
from jaxrel.kernels.compiler import disk_cache as _disk_cache  # noqa: F401  it notes the time
from jaxrel.kernels.lazy import on_first_use as _on_first_use

_HOMES = {
    **dict.fromkeys(("algorithms", "plots", "problems", "random"), ""),
    "_files": "load_model",
    "_optimize.ask_tell": "AskTell",
    "_optimize.optimize": "optimize",
    "_optimize.runs": "History Run Runs",
    "_optimize.solver": "Solver solver",
    "_optimize.sweep": "Sweep sweep",
    "_structural.form": "form",
    "_structural.form_result": "DesignPoint FormResult",
    "_structural.modes": "ModesResult",
    "_structural.probability": "ProbabilityResult failure_probability",
    "_structural.sorm": "SormResult sorm",
    "_study.paper_table": "PaperTable",
    "_study.running": "run_study",
    "_study.study": "Study load_study",
    "_systems.allocate": "Allocation allocate",
    "_systems.importance": "importance",
    "_systems.model": "SystemModel",
    "kernels.checks": "InputError",
    "kernels.search.solution": "PolishStatus RunStatus Solution",
    "problems.black_box": "BlackBoxError black_box",
    "problems.problem": "Problem",
    "problems.simulation": "Simulation simulation",
    "problems.structural.distributions": "Beta Exponential GEV Gamma Gumbel GumbelMin "
    "LogNormal Normal Rayleigh Student Triangular TruncatedNormal Uniform Weibull",
    "problems.structural.composed": "Maximum Truncated Vector",
    "problems.structural.variable": "Interval",
    "problems.structural.limit_state": "LimitState",
    "problems.systems.costs": "ExponentialCost PowerCost TrigonometricCost",
    "problems.systems.diagram": "Diagram k_out_of_n network parallel series",
    "problems.systems.lifetimes": "Life Lifetimes",
    "problems.systems.improvement": "Improvement",
    "problems.systems.redundancy": "Redundancy",
}

if _typing.TYPE_CHECKING:
    from jaxrel import algorithms, plots, problems, random
    from jaxrel._files import load_model
    from jaxrel._optimize.ask_tell import AskTell
    from jaxrel._optimize.optimize import optimize
    from jaxrel._optimize.runs import History, Run, Runs
    from jaxrel._optimize.solver import Solver, solver
    from jaxrel._optimize.sweep import Sweep, sweep
    from jaxrel._structural.form import form
    from jaxrel._structural.form_result import DesignPoint, FormResult
    from jaxrel._structural.modes import ModesResult
    from jaxrel._structural.probability import ProbabilityResult, failure_probability
    from jaxrel._structural.sorm import SormResult, sorm
    from jaxrel._study.paper_table import PaperTable
    from jaxrel._study.running import run_study
    from jaxrel._study.study import Study, load_study
    from jaxrel._systems.allocate import Allocation, allocate
    from jaxrel._systems.importance import importance
    from jaxrel._systems.model import SystemModel
    from jaxrel.kernels.checks import InputError
    from jaxrel.kernels.search.solution import PolishStatus, RunStatus, Solution
    from jaxrel.problems.black_box import BlackBoxError, black_box
    from jaxrel.problems.problem import Problem
    from jaxrel.problems.simulation import Simulation, simulation
    from jaxrel.problems.structural.composed import Maximum, Truncated, Vector
    from jaxrel.problems.structural.distributions import (
        GEV,
        Beta,
        Exponential,
        Gamma,
        Gumbel,
        GumbelMin,
        LogNormal,
        Normal,
        Rayleigh,
        Student,
        Triangular,
        TruncatedNormal,
        Uniform,
        Weibull,
    )
    from jaxrel.problems.structural.limit_state import LimitState
    from jaxrel.problems.structural.variable import Interval
    from jaxrel.problems.systems.costs import ExponentialCost, PowerCost, TrigonometricCost
    from jaxrel.problems.systems.diagram import Diagram, k_out_of_n, network, parallel, series
    from jaxrel.problems.systems.improvement import Improvement
    from jaxrel.problems.systems.lifetimes import Life, Lifetimes
    from jaxrel.problems.systems.redundancy import Redundancy
else:
    __getattr__, __dir__ = _on_first_use(__name__, _HOMES)

_jax.config.update("jax_enable_x64", True)

__version__ = _VERSION
__all__ = [
    "GEV",
    "Allocation",
    "AskTell",
    "Beta",
    "BlackBoxError",
    "DesignPoint",
    "Diagram",
    "Exponential",
    "ExponentialCost",
    "FormResult",
    "Gamma",
    "Gumbel",
    "GumbelMin",
    "History",
    "Improvement",
    "InputError",
    "Interval",
    "Life",
    "Lifetimes",
    "LimitState",
    "LogNormal",
    "Maximum",
    "ModesResult",
    "Normal",
    "PaperTable",
    "PolishStatus",
    "PowerCost",
    "ProbabilityResult",
    "Problem",
    "Rayleigh",
    "Redundancy",
    "Run",
    "RunStatus",
    "Runs",
    "Simulation",
    "Solution",
    "Solver",
    "SormResult",
    "Student",
    "Study",
    "Sweep",
    "SystemModel",
    "Triangular",
    "TrigonometricCost",
    "Truncated",
    "TruncatedNormal",
    "Uniform",
    "Vector",
    "Weibull",
    "algorithms",
    "allocate",
    "black_box",
    "failure_probability",
    "form",
    "importance",
    "k_out_of_n",
    "load_model",
    "load_study",
    "network",
    "optimize",
    "parallel",
    "plots",
    "problems",
    "random",
    "run_study",
    "series",
    "simulation",
    "solver",
    "sorm",
    "sweep",
]
