"""Where to start a search that cannot be complete, or whose usage has steps or bends in r."""

import numpy as np

from jaxrel._systems.design_space import AllocationCase, DesignSpace

_MOST_WORK = 2**27  # the most entries of designs that the greedy construction evaluates
_LEVELS = 64
_BISECTIONS = 56


def _fill_stages(space: DesignSpace, prices: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The fewest copies, with each stage brought up to its total by its cheapest parts."""
    n = space.fewest.copy()
    for parts, total in zip(space.stages.parts, totals, strict=True):
        for part in sorted(parts, key=lambda part: (n[part] == 0, prices[part])):
            n[part] += np.clip(total - n[parts].sum(), 0, space.most[part] - n[part])
    return n


def _cheapest_working(space: DesignSpace, prices: np.ndarray) -> np.ndarray:
    """A cheap design that can work, at these prices of a copy."""
    stages = space.stages
    least = np.array(space.stages.totals)[:, 0]
    prices = np.where(space.scale.high > 0, prices, 1e100)
    bare, full = (_fill_stages(space, prices, t) for t in (least, np.maximum(least, stages.needed)))
    able = np.bincount(stages.owners, full) >= stages.needed
    path = space.circuit.cheapest_path(
        np.where(able, np.bincount(stages.owners, (full - bare) * prices), np.inf)
    )
    return np.where(path[stages.owners], full, bare)


def greedy_designs(space: DesignSpace, case: AllocationCase) -> np.ndarray:
    """From the cheapest design that works, keep adding the copies that gain most for their price."""
    limits = case.limits[1:]
    eye = np.eye(space.size, dtype=np.int16)
    use = space.use(np.array([space.scale.low] * 2), np.array([space.fewest, space.most]))
    rates = np.nan_to_num(np.diff(use, axis=0)[0], posinf=0).clip(0) / np.maximum(
        space.most - space.fewest, 1
    )
    units = np.where(np.isfinite(limits), np.abs(limits), np.inf)
    if case.minimises_resource:
        units[case.objective - 1] = rates[case.objective - 1].sum()
    weights = 1 / np.maximum(units, 1e-100)
    visited = [_cheapest_working(space, prices) for prices in (weights @ rates, *rates)]
    within = case._replace(objective=0, target=0.0)
    n = visited[space.evaluate(space.scale.low, np.array(visited)).objective(within).argmin()]
    for _ in range(_MOST_WORK // space.size // (space.size + len(space.circuit.nodes))):
        growing = np.flatnonzero(n < space.most)
        designs = space.evaluate(space.scale.low, np.vstack([n, n + eye[growing]]))
        if case.minimises_resource and designs.works[0] >= case.target:
            break
        gains = designs.metrics[0, 0] - designs.objective(within)[1:]
        paid = np.maximum((designs.totals[1:] - designs.totals[0]) @ weights, 1e-100)
        ranked = [k for k in np.argsort(-gains / paid)[: 1 + space.size // 64] if gains[k] > 0]
        if not ranked:
            break
        longer = n + eye[growing[ranked]].cumsum(axis=0)
        n = longer[space.evaluate(space.scale.low, longer).objective(within).argmin()]
        visited.append(n)
    first = 1 + len(rates)
    return np.unique([*visited[:first], *visited[::-1][:: 1 + len(visited) // 64]], axis=0)


def is_convex(space: DesignSpace) -> bool:
    """Whether the tabulated use is convex in r. This only decides whether to search harder."""
    with np.errstate(all="ignore"):
        table, grid = space.table[1:, space.free, :, ::8], space.grid[space.free, None, ::8]
        gradients = np.diff(table) / np.diff(grid)
        noise = 1e-6 * np.abs(gradients) + 1e-12 * np.abs(table[..., 1:]) / np.diff(grid)
        return not (np.diff(gradients) < -noise[..., 1:]).any()


def reliability_levels(space: DesignSpace) -> list[np.ndarray]:
    """Reliabilities for each part to choose from: a coarse grid, and both sides of each jump in use."""
    grid = space.grid
    parts = np.arange(space.size)
    if not len(space.free):
        return list(grid)
    with np.errstate(invalid="ignore"):
        steps = np.nan_to_num(np.abs(np.diff(space.table[1:, parts, space.most - space.fewest])))
    around = np.pad(steps, ((0, 0), (0, 0), (1, 1)), "reflect")
    jumps = (steps > 3 * np.minimum(around[..., 2:], around[..., :-2])).any(axis=0)
    cells = np.argsort(~jumps, kind="stable")[:, : np.clip(jumps.sum(axis=1).max(), 1, _LEVELS)]
    low, high = (np.take_along_axis(grid, cells + end, 1).T for end in (0, 1))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        three = np.vstack([low, middle, high])
        with np.errstate(invalid="ignore"):
            left, right = np.abs(np.diff(np.split(space.use(three, space.most), 3), axis=0)).sum(
                axis=2
            )
        low, high = np.where(left > right, low, middle), np.where(left > right, middle, high)
    coarse = grid[:, np.linspace(0, grid.shape[1] - 1, _LEVELS).astype(int)]
    return [np.unique(row) for row in np.hstack([coarse, low.T, high.T])]
