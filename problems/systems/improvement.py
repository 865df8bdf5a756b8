"""Improving the components of a system within a budget."""

import dataclasses

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search.task import Hooks
from jaxrel.kernels.systems.upgrade import Upgrade
from jaxrel.problems.function_data import as_data
from jaxrel.problems.problem import Problem, attach
from jaxrel.problems.systems.costs import CostModel, make_upgrade
from jaxrel.problems.systems.diagram import Diagram, require_coherent
from jaxrel.problems.systems.values import PerComponent, one_each, probabilities, require

_cost = programs.jit(Upgrade.cost)


class Improvement(Problem):
    """Raise each reliability r_i by some d_i, to make the system most reliable within a budget.

    The spending is Σ c_i(r_i + d_i) - c_i(r_i). As a `Problem` its point is d, in the order of
    ``diagram.components``, and every run starts from points that share the budget out at random.

    Args:
        diagram: The system.
        reliability: Each component's r as it stands, by name.
        cost: A `PowerCost`, `TrigonometricCost` or `ExponentialCost`. Or your own ``jax.numpy``
            function from the array p to the array of costs, each rising with its own entry of p.
        budget: The most to spend.
        fraction: The budget instead, as a share of `present_cost`.
        r_max: The highest reliability of each component. By default 1, or an exponential cost's.
        name: Shown in reports.
        best_known: The best reliability known, for reports.
        source: Where the problem comes from.

    Attributes:
        present_cost: Σ c_i(r_i), the cost of the system as it stands.
    """

    diagram: Diagram
    reliability: dict[str, float]
    cost: CostModel
    budget: float
    r_max: dict[str, float]
    present_cost: float

    @entry_point
    def __init__(
        self,
        diagram: Diagram,
        reliability: PerComponent,
        cost: CostModel,
        budget: float | Array | None = None,
        *,
        fraction: float | Array | None = None,
        r_max: PerComponent | None = None,
        name: str = "",
        best_known: float | None = None,
        source: str = "",
    ) -> None:
        names = require_coherent(diagram, "an allocation").components
        conditions = checks.Conditions()
        r = probabilities("reliability", one_each("reliability", reliability, names), names)
        with jax.ensure_compile_time_eval():  # only the budget may be traced
            upgrade = make_upgrade(diagram, r, cost, r_max)
            present = np.asarray(_cost(upgrade.with_circuit_as_data(), r))
        require(np.isfinite(present), "reliability", r, names, "one whose cost is finite")
        if (budget is None) == (fraction is None):
            raise InputError("Improvement takes either a budget, or a fraction of the present cost")
        amount: float | Array
        if budget is None:
            amount = conditions.real_number("fraction", fraction, 0) * float(present.sum())
        else:
            amount = budget
        amount = conditions.real_number("budget", amount, 0)
        upgrade = dataclasses.replace(upgrade, budget=as_data(amount, np.float64))
        super().__init__(
            Partial(Upgrade.reliability, upgrade),
            np.zeros(len(r)),
            upgrade.r_max - r,
            Partial(Upgrade.overspending, upgrade),
            maximize=True,
            name=name,
            variable_names=[f"d[{name}]" for name in names],
            constraint_names=["cost"],
            best_known=best_known,
            source=source,
        )
        vars(self).update(  # a Problem is frozen, so its attributes cannot be assigned
            diagram=diagram,
            reliability=dict(zip(names, r.tolist(), strict=True)),
            cost=cost,
            budget=amount,
            r_max=dict(zip(names, upgrade.r_max.tolist(), strict=True)),
            present_cost=float(present.sum()),
        )
        attach(self, Hooks(upgrade, Partial(Upgrade.shared_out)), conditions)
