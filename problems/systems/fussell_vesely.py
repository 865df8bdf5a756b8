"""The numerator of the Fussell-Vesely importance: P(a minimal cut set with the component fails)."""

import numpy as np

from jaxrel.kernels.systems.circuit import FAILS, FIRST_COMPONENT
from jaxrel.problems.systems.cut_sets import ZDD
from jaxrel.problems.systems.decisions import (
    BDD,
    FALSE,
    TRUE,
    StepCounter,
    TooLarge,
    deep_recursion,
)
from jaxrel.problems.systems.decomposition import Decomposition, Module

_POWERS = np.arange(1, 49)


def _exact(zdd: ZDD, cuts: int, fails: np.ndarray, work: StepCounter) -> list[float]:
    """For each variable, build the union of the rests of its cut sets as a BDD, and evaluate it."""
    unions = BDD(work)
    members = zdd.reachable(cuts)
    work.spend(len(members) * len(fails) // 8)

    def union(variable: int, high: int, low: int) -> int:
        return unions.node(variable, unions.if_then_else(high, TRUE, low), low)

    whole = {FALSE: FALSE, TRUE: TRUE}
    for number in members:
        variable, high, low = zdd.nodes[number]
        whole[number] = union(variable, whole[high], whole[low])
    roots = []
    for wanted in range(len(fails)):
        holding: dict[int, int] = {}
        for number in members:
            variable, high, low = zdd.nodes[number]
            if variable == wanted:
                holding[number] = whole[high]
            elif variable < wanted:
                holding[number] = union(variable, holding.get(high, FALSE), holding.get(low, FALSE))
        roots.append(holding.get(cuts, FALSE))
    q = fails.tolist()
    chances = [0.0, 1.0]
    for variable, high, low in unions.nodes[2:]:
        chances.append(q[variable] * chances[high] + (1 - q[variable]) * chances[low])
    return [chances[root] for root in roots]


def _bound(zdd: ZDD, cuts: int, fails: np.ndarray) -> np.ndarray:
    """1 - Π(1 - P(set)), which is an upper bound (Esary and Proschan 1963).

    The sets are too many to list. So the logarithm is expanded in sums of powers of P, and those
    come from one pass up the diagram and one down.
    """
    members = zdd.reachable(cuts)
    powers = fails[:, None] ** _POWERS
    rows = {number: row for row, number in enumerate([FALSE, TRUE, *members])}
    nodes = [(v, rows[high], rows[low]) for v, high, low in map(zdd.nodes.__getitem__, members)]
    below, above = np.zeros((2, 2 + len(members), len(_POWERS)))
    below[TRUE] = 1
    above[rows[cuts]] = 1
    sums = np.zeros_like(powers)
    for row, (variable, high, low) in enumerate(nodes, 2):
        below[row] = powers[variable] * below[high] + below[low]
    for row, (variable, high, low) in reversed(list(enumerate(nodes, 2))):
        sums[variable] += above[row] * below[high]
        above[high] += above[row] * powers[variable]
        above[low] += above[row]
    # A geometric series in the probability of the likeliest set bounds the terms that are left out.
    likeliest = np.minimum(sums[:, -1] ** (1 / _POWERS[-1]), 1)
    with np.errstate(divide="ignore"):
        rest = sums[:, -1] / (_POWERS[-1] * (1 - likeliest))
    return -np.expm1(-(sums @ (1 / _POWERS) + rest))


def _others_failed(module: Module, fails: np.ndarray, work: StepCounter) -> tuple[np.ndarray, bool]:
    """For each input, the chance that the rest of some set with it has failed, and if that is exact."""
    assert module.bdd is not None
    zdd = ZDD(StepCounter(work.limit))
    cuts = zdd.minimal(module.bdd, module.root, cuts=True)
    try:
        return np.array(_exact(zdd, cuts, fails, work)), True
    except TooLarge:
        return _bound(zdd, cuts, fails), False


def cut_set_unions(
    system: Decomposition, works: np.ndarray, fails: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chances, and whether each is exact or an upper bound.

    Modules are independent, so a chance is a product over the modules that hold the component.
    """
    circuit = system.circuit
    work = StepCounter(2 * system.work_limit)
    p, q = [0.0, 1.0, *works], [1.0, 0.0, *fails]
    for part, high, low in circuit.nodes.tolist():
        p.append(p[part] * p[high] + q[part] * p[low])
        q.append(p[part] * q[high] + q[part] * q[low])
    first = FIRST_COMPONENT + circuit.components
    shares = np.zeros(len(q))
    exact = np.ones(len(q), bool)
    shares[circuit.root] = 1
    for module in reversed(system.modules):
        inputs = np.array([q[value] for value in module.inputs])
        if module.bdd is None:
            # In series each input is a cut set alone. In parallel the other must fail too.
            in_series = circuit.nodes[module.output - first, 2] == FAILS
            others = np.ones(2) if in_series else inputs[::-1]
            is_exact = True
        else:
            with deep_recursion(len(inputs)):
                others, is_exact = _others_failed(module, inputs, work)
        shares[list(module.inputs)] = shares[module.output] * others
        exact[list(module.inputs)] = exact[module.output] and is_exact
    return shares[FIRST_COMPONENT:first] * fails, exact[FIRST_COMPONENT:first]
