"""The optimisers, and the contract that your own can meet."""

import dataclasses
from typing import Any

from jaxrel.kernels import checks
from jaxrel.kernels.algorithms.aoa import AOA, AOAPaper
from jaxrel.kernels.algorithms.auto import Auto
from jaxrel.kernels.algorithms.bas import BAS
from jaxrel.kernels.algorithms.bee_colony import ABC
from jaxrel.kernels.algorithms.bso import BSO, BSOPaper
from jaxrel.kernels.algorithms.ciaoa import CIAOA
from jaxrel.kernels.algorithms.clpso import CLPSO
from jaxrel.kernels.algorithms.cmaes import CMAES
from jaxrel.kernels.algorithms.coa import COA, SLCOA, COAPrinted, SLCOAPrinted
from jaxrel.kernels.algorithms.de import DE
from jaxrel.kernels.algorithms.dominance import crowded_survivors, crowding_distances, pareto_ranks
from jaxrel.kernels.algorithms.ga import GA
from jaxrel.kernels.algorithms.gde3 import GDE3
from jaxrel.kernels.algorithms.gwo import GWO
from jaxrel.kernels.algorithms.harmony import HarmonySearch
from jaxrel.kernels.algorithms.hho import HHO
from jaxrel.kernels.algorithms.hssatlbo import HSSATLBO
from jaxrel.kernels.algorithms.jade import JADE
from jaxrel.kernels.algorithms.jso import JSO
from jaxrel.kernels.algorithms.lshade import LSHADE
from jaxrel.kernels.algorithms.lsrtde import LSRTDE
from jaxrel.kernels.algorithms.moead import MOEAD
from jaxrel.kernels.algorithms.mutated_ssa import CSSA, GSSA, LSSA
from jaxrel.kernels.algorithms.mvo import MVO
from jaxrel.kernels.algorithms.nna import NNA
from jaxrel.kernels.algorithms.nsga2 import NSGA2
from jaxrel.kernels.algorithms.nsga3 import NSGA3
from jaxrel.kernels.algorithms.ooa import OOA
from jaxrel.kernels.algorithms.parts import (
    Archive,
    Population,
    SuccessMemory,
    binomial_crossover,
    gains,
    lehmer_mean,
    midway,
)
from jaxrel.kernels.algorithms.pso import PSO, PSOPaper
from jaxrel.kernels.algorithms.rcmaes import RCMAES
from jaxrel.kernels.algorithms.rde import RDE26
from jaxrel.kernels.algorithms.rime import RIME
from jaxrel.kernels.algorithms.sca import SCA
from jaxrel.kernels.algorithms.sma import SMA
from jaxrel.kernels.algorithms.sms_emoa import SMSEMOA
from jaxrel.kernels.algorithms.ssa import SSA
from jaxrel.kernels.algorithms.tlbo import TLBO
from jaxrel.kernels.algorithms.tree_seed import TreeSeed
from jaxrel.kernels.algorithms.tunicate import Tunicate
from jaxrel.kernels.algorithms.woa import WOA
from jaxrel.kernels.search.contract import (
    Algorithm,
    Budget,
    ParetoAlgorithm,
    Settings,
    option,
    parameter,
)
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search

__all__ = [
    "ABC",
    "AOA",
    "BAS",
    "BSO",
    "CIAOA",
    "CLPSO",
    "CMAES",
    "COA",
    "CSSA",
    "DE",
    "GA",
    "GDE3",
    "GSSA",
    "GWO",
    "HHO",
    "HSSATLBO",
    "JADE",
    "JSO",
    "LSHADE",
    "LSRTDE",
    "LSSA",
    "MOEAD",
    "MVO",
    "NNA",
    "NSGA2",
    "NSGA3",
    "OOA",
    "PSO",
    "RCMAES",
    "RDE26",
    "RIME",
    "SCA",
    "SLCOA",
    "SMA",
    "SMSEMOA",
    "SSA",
    "TLBO",
    "WOA",
    "AOAPaper",
    "Algorithm",
    "Archive",
    "Auto",
    "BSOPaper",
    "Budget",
    "COAPrinted",
    "HarmonySearch",
    "Members",
    "PSOPaper",
    "ParetoAlgorithm",
    "Population",
    "SLCOAPrinted",
    "Search",
    "Settings",
    "SuccessMemory",
    "TreeSeed",
    "Tunicate",
    "binomial_crossover",
    "crowded_survivors",
    "crowding_distances",
    "gains",
    "get",
    "lehmer_mean",
    "midway",
    "names",
    "option",
    "parameter",
    "pareto_ranks",
]

# In the order of `names`, with related methods on one line. CONTRIBUTING.md says how to add one.
_BUILT_IN = (
    *(Auto, DE, LSHADE, JSO, LSRTDE, CMAES, RDE26, RCMAES),
    *(JADE, CLPSO, GWO, GA),
    *(SLCOA, SLCOAPrinted, COA, COAPrinted, WOA, OOA, RIME, MVO, Tunicate, TreeSeed),
    *(HSSATLBO, SSA, LSSA, CSSA, GSSA, TLBO, ABC, NNA, HHO, SMA, SCA),
    *(BSO, BAS, PSO, HarmonySearch, AOA, CIAOA),
    *(NSGA2, NSGA3, MOEAD, SMSEMOA, GDE3),
)
_REGISTRY: dict[str, type[Algorithm]] = {kind.name: kind for kind in _BUILT_IN}
_PRESETS: dict[str, dict[str, type[Algorithm]]] = {
    "bso": {"paper": BSOPaper},
    "aoa": {"paper": AOAPaper},
    "pso": {"paper": PSOPaper},
}


def names(*, pareto: bool = False) -> list[str]:
    """Return the names of the built-in algorithms for one objective, or with ``pareto`` for several."""
    wanted = checks.flag("pareto", pareto)
    return [name for name, kind in _REGISTRY.items() if issubclass(kind, ParetoAlgorithm) == wanted]


def get(name: str, /, preset: str | None = None, **parameters: Any) -> Algorithm:
    """Return the algorithm ``name`` with these parameters. Case and hyphens do not matter.

    "bso", "aoa" and "pso" have the ``preset`` "paper": `BSOPaper`, `AOAPaper` and `PSOPaper`.
    """
    if isinstance(name, str) and name.lower() == "tsa":
        raise checks.InputError("two methods are called TSA: ask for 'tunicate' or 'tree-seed'")
    kind = _REGISTRY[checks.choose("algorithm", name, _REGISTRY)]
    if preset is not None:
        presets = _PRESETS.get(kind.name, {})
        kind = presets[checks.choose(f"preset of {kind.name}", preset, presets)]
    fields = [field.name for field in dataclasses.fields(kind)]
    what = f"parameter of {kind.name}"
    return kind(**{checks.choose(what, key, fields): value for key, value in parameters.items()})
