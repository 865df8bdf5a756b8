"""Choose one option for each block of a series, by SciPy's MILP."""

import numpy as np

from jaxrel._systems.blocks import BlockOptions
from jaxrel._systems.design_space import AllocationCase, Designs, DesignSpace

_SECONDS = 60
# The solver stops within 1e-6 of the optimum, so the objective is scaled to about this size.
_SIZE = 1e7
_MOST_ROUNDS = 50


def solve(
    space: DesignSpace, case: AllocationCase, blocks: list[BlockOptions], floor: np.ndarray
) -> tuple[Designs | None, bool]:
    """The best design if there is one, and whether that is proven."""
    from scipy import optimize, sparse

    if not all(len(block.n) for block in blocks):
        return None, True
    tables = [block.metrics for block in blocks]
    lowest = [table.min(axis=0) for table in tables]
    slack = space.table_limits(case) - np.append(0, floor) - np.sum(lowest, axis=0)
    extra = np.vstack([table - least for table, least in zip(tables, lowest, strict=True)])
    fits = (extra <= slack).all(axis=1)
    owners = np.repeat(np.arange(len(blocks)), [len(table) for table in tables])[fits]
    rows = np.concatenate([np.arange(len(table)) for table in tables])[fits]
    columns = extra[fits].T
    if len(set(owners)) < len(blocks):
        return None, True

    def design_of(picked: np.ndarray) -> Designs:
        r, n = np.zeros((1, space.size)), np.zeros((1, space.size), int)
        for block, row in zip(blocks, rows[picked], strict=True):
            r[0, block.parts], n[0, block.parts] = block.r[row], block.n[row]
        return space.evaluate(r, n)

    limited = np.isfinite(slack) & (slack > 0)
    costs = columns[case.objective]
    constraints = [
        optimize.LinearConstraint(
            sparse.csc_array((np.ones(len(costs)), (owners, np.arange(len(costs))))), 1, 1
        ),
        optimize.LinearConstraint(1e3 * columns[limited] / slack[limited, None], ub=1e3),
    ]
    best = None
    unit = costs.max() or 1.0
    for _ in range(_MOST_ROUNDS):
        solved = optimize.milp(
            np.minimum(costs / unit, 2) * _SIZE,
            integrality=1,
            bounds=(0, costs <= unit),
            constraints=constraints,
            options={"presolve": False, "mip_rel_gap": 0, "time_limit": _SECONDS},
        )
        if solved.x is None:
            return best, solved.status == 2 and best is None
        picked = solved.x > 0.5
        design = design_of(picked)
        if np.isinf(design.objective(case)[0]):
            # It breaks a limit by less than the solver's tolerance. Exclude it, and solve again.
            constraints.append(
                optimize.LinearConstraint(picked[None].astype(float), ub=len(blocks) - 1)
            )
            continue
        best = design
        reached = costs[picked].sum()
        if solved.status or not 0 < reached < unit / 10:
            return best, solved.status == 0
        # The optimum is far below the scale, so the solver's tolerance may hide a better one.
        unit = reached * (1 + 1e-9)
    return best, False
