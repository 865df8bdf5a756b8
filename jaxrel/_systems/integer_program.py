"""Numbers of copies for a system in series with fixed reliabilities, by SciPy's MILP."""

import numpy as np

from jaxrel._systems.choices import Choices, Designs, Question

_SECONDS = 60
# The solver stops within 1e-6 of the optimum, so the goal is scaled to about this size.
_SIZE = 1e7
_MOST_ROUNDS = 50


def solve(choices: Choices, question: Question) -> tuple[Designs | None, bool]:
    """The best design if there is one, and whether that is proven."""
    from scipy import optimize, sparse

    room, floor = choices.room(question), choices.least.min(axis=-1)
    extra, spare = choices.least - floor[..., None], room - floor.sum(axis=1)
    fits = (extra <= spare[:, None, None]).all(axis=0) & np.isfinite(extra[0])
    (owners, counts), columns = np.nonzero(fits), extra[:, fits]
    if len(set(owners)) < choices.size:
        return None, True
    limited, costs = np.isfinite(room) & (spare > 0), columns[question.goal]
    rules = [
        optimize.LinearConstraint(
            sparse.csc_array((np.ones(len(costs)), (owners, np.arange(len(costs))))), 1, 1
        ),
        optimize.LinearConstraint(1e3 * columns[limited] / spare[limited, None], ub=1e3),
    ]
    best, unit = None, costs.max() or 1.0
    for _ in range(_MOST_ROUNDS):
        solved = optimize.milp(
            np.minimum(costs / unit, 2) * _SIZE,
            integrality=1,
            bounds=(0, costs <= unit),
            constraints=rules,
            options={"mip_rel_gap": 0, "time_limit": _SECONDS},
        )
        if solved.x is None:
            return best, solved.status == 2 and best is None
        picked = solved.x > 0.5
        design = choices.measure(choices.scale.low, (choices.fewest + counts[picked])[None])
        if np.isinf(design.goal(question)[0]):
            # The solver's tolerance let it through, and ours is none.
            rules.append(optimize.LinearConstraint(picked[None].astype(float), ub=choices.size - 1))
            continue
        best, reached = design, costs[picked].sum()
        if solved.status or not 0 < reached < unit / 10:
            return best, solved.status == 0
        unit = reached * (1 + 1e-9)
    return best, False
