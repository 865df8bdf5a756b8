"""`importance`: which component matters most."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.systems.circuit import Circuit
from jaxrel.kernels.systems.upgrade import Upgrade
from jaxrel.problems.systems.costs import CostModel, make_upgrade
from jaxrel.problems.systems.decisions import TooLarge
from jaxrel.problems.systems.diagram import Diagram, as_diagram, decomposition_of, require_coherent
from jaxrel.problems.systems.fussell_vesely import cut_set_unions
from jaxrel.problems.systems.improvement import Improvement
from jaxrel.problems.systems.values import PerComponent, one_each, probabilities

if TYPE_CHECKING:
    import pandas as pd

FORMULAS = {
    "birnbaum": "B = R(it works) - R(it fails)",
    "criticality": "B·q / Q",
    "fussell_vesely": "P(a minimal cut set with it has failed) / Q",
    "risk_achievement_worth": "Q(it fails) / Q",
    "risk_reduction_worth": "Q / Q(it works)",
    "improvement_potential": "B·q = R(it works) - R",
    "cim": "B / c'(p)",
    "cim_headroom": "(r_max - p)·B / c'(p)",
}
_NEED_A_COST = ("cim", "cim_headroom")
_TOO_LARGE = (
    "fussell_vesely is NaN, as the minimal cut sets cannot be found within the work limit. "
    "criticality is a lower bound on it. Leave it out of measures to skip the attempt"
)
_ONLY_BOUNDS = (
    "fussell_vesely is an upper bound for {} of the components, as their cut sets cannot be joined "
    "exactly within the work limit. criticality is a lower bound"
)
_NOT_COHERENT = (
    "The system is not coherent. B is negative for a component whose failure makes the system's less "
    "likely. There is no fussell_vesely, which rests on cut sets."
)
_BOUND_FORMULA = "at most (1 - Π(1 - P(cut set with it))) / Q, an upper bound"


@programs.jit
def _conditional_unreliabilities(
    circuit: Circuit, works: Array, fails: Array
) -> tuple[Array, Array, Array]:
    """The system's Q, each component's Birnbaum importance, and Q given that it works."""

    def when_perfect(component: Array) -> Array:
        perfect = jnp.arange(len(works)) == component
        return circuit(jnp.where(perfect, 1, works), jnp.where(perfect, 0, fails))[1]

    # Q - B·q would cancel for the very components that matter most.
    perfect = circuit.map(when_perfect, jnp.arange(len(works)))
    return circuit(works, fails)[1], circuit.birnbaum(works, fails), perfect


@programs.jit
def _given_each_failed(circuit: Circuit, works: Array, fails: Array) -> Array:
    """Q given that each component has failed. Q + p·B would cancel where B is negative."""

    def when_failed(component: Array) -> Array:
        failed = jnp.arange(len(works)) == component
        return circuit(jnp.where(failed, 0, works), jnp.where(failed, 1, fails))[1]

    return circuit.map(when_failed, jnp.arange(len(works)))


_marginal_cost = programs.jit(Upgrade.marginal_cost)


@entry_point
def importance(
    system: Diagram | Improvement,
    reliability: PerComponent | None = None,
    *,
    unreliability: PerComponent | None = None,
    cost: CostModel | None = None,
    r_max: PerComponent | None = None,
    measures: Sequence[str] | None = None,
) -> "pd.DataFrame":
    """Return a table of importance measures, with a row for each component.

    A component works with probability p and fails with q. The system works with R and fails with
    Q. A ratio is NaN where it is 0/0. ``table.attrs["formulas"]`` holds this list too. All are
    exact, except that "fussell_vesely" may be an upper bound in a large structure. There is then a
    warning, and ``table.attrs["upper_bounds"]`` names the components. In a system that is not
    coherent B may be negative, and there is no "fussell_vesely", as ``table.attrs["note"]`` says.

        birnbaum                B = R(it works) - R(it fails)
        criticality             B·q / Q
        fussell_vesely          P(a minimal cut set with it has failed) / Q
        risk_achievement_worth  Q(it fails) / Q
        risk_reduction_worth    Q / Q(it works)
        improvement_potential   B·q = R(it works) - R
        cim                     B / c'(p), Eq. 4 of Zhao et al. (2023)
        cim_headroom            (r_max - p)·B / c'(p), which their Table 7 holds

    Args:
        system: A `Diagram`, or an `Improvement`, which brings its reliabilities and its costs.
        reliability: Each component's p, by name.
        unreliability: Each component's q instead, which is more precise when it is small.
        cost: A cost as in `Improvement`, which the two forms of CIM need.
        r_max: The highest reliability of each component, for "cim_headroom".
        measures: The columns wanted. By default all that can be had.

    Examples:
        >>> import jaxrel
        >>> plant = jaxrel.series(jaxrel.parallel("A", "B"), "C")
        >>> table = jaxrel.importance(plant, unreliability={"A": 0.1, "B": 0.2, "C": 0.05})
        >>> table.loc["A", ["fussell_vesely", "criticality"]].round(4).tolist()
        [0.2899, 0.2754]
    """
    import pandas as pd

    if isinstance(system, Improvement):
        if reliability is None and unreliability is None:
            reliability = system.reliability
        if cost is None:
            cost = system.cost
            r_max = system.r_max if r_max is None else r_max
        system = system.diagram
    names = as_diagram(system).components
    if (reliability is None) == (unreliability is None):
        raise InputError("importance takes either reliability or unreliability")
    if unreliability is None:
        p = probabilities("reliability", one_each("reliability", reliability, names), names)
        q = 1 - p
    else:
        q = probabilities("unreliability", one_each("unreliability", unreliability, names), names)
        p = 1 - q
    wanted_columns = _choose_measures(measures, has_cost=cost is not None)
    if cost is not None:
        require_coherent(system, "an importance for a cost")
    if measures is None and not system.coherent:
        wanted_columns.remove("fussell_vesely")
    elif "fussell_vesely" in wanted_columns:
        require_coherent(system, "fussell_vesely, which rests on cut sets,")

    circuit = decomposition_of(system).circuit
    total, birnbaum, perfect = map(np.asarray, _conditional_unreliabilities(circuit, p, q))
    if system.coherent:
        birnbaum = np.maximum(birnbaum, 0)
    failed = (
        total + p * birnbaum if system.coherent else np.asarray(_given_each_failed(circuit, p, q))
    )
    bounded: list[str] = []
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "birnbaum": birnbaum,
            "criticality": birnbaum * q / total,
            "risk_achievement_worth": failed / total,
            "risk_reduction_worth": total / perfect,
            "improvement_potential": birnbaum * q,
        }
        if "fussell_vesely" in wanted_columns:
            unions, bounded = _cut_set_probabilities(system, p, q)
            columns["fussell_vesely"] = np.minimum(unions / total, 1)
        if cost is not None:
            upgrade = make_upgrade(system, p, cost, r_max)
            columns["cim"] = birnbaum / np.asarray(_marginal_cost(upgrade, p))
            columns["cim_headroom"] = (np.asarray(upgrade.r_max) - p) * columns["cim"]
    table = pd.DataFrame(
        {key: columns[key] for key in wanted_columns}, pd.Index(names, name="component")
    )
    table.attrs["formulas"] = {key: FORMULAS[key] for key in wanted_columns}
    if not system.coherent:
        table.attrs["note"] = _NOT_COHERENT
    if bounded:
        table.attrs["formulas"]["fussell_vesely"] = _BOUND_FORMULA
        table.attrs["upper_bounds"] = bounded
    return table


def _choose_measures(measures: Sequence[str] | None, has_cost: bool) -> list[str]:
    available = [measure for measure in FORMULAS if has_cost or measure not in _NEED_A_COST]
    if measures is None:
        return available
    wanted = [measures] if isinstance(measures, str) else measures
    chosen = [checks.choose("measure", measure, FORMULAS) for measure in wanted]
    for measure in chosen:
        if measure not in available:
            raise InputError(f"the measure {measure} needs a cost")
    return chosen


def _cut_set_probabilities(
    system: Diagram, p: np.ndarray, q: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The numerators of Fussell-Vesely, and the components for which they are only upper bounds."""
    try:
        unions, exact = cut_set_unions(decomposition_of(system), p, q)
    except TooLarge:
        warnings.warn(_TOO_LARGE, RuntimeWarning, stacklevel=3)
        return np.full(len(p), np.nan), []
    if bounded := [system.components[index] for index in np.flatnonzero(~exact)]:
        warnings.warn(_ONLY_BOUNDS.format(len(bounded)), RuntimeWarning, stacklevel=3)
    return unions, bounded
