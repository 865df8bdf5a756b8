"""Put the stages together into a search for design points, a row per entry.

`search` is the way in. For "auto", `multistart.explore` casts rays from the origin and searches
locally from wherever they cross the surface, so each separate failure region gives a design point.
A crossing from which gradients found none stays as a candidate, and is followed without them. With
interval variables, all this is repeated at the positions that `intervals.tell` asks for.
"""

import dataclasses
import functools
from typing import NamedTuple, TypedDict

import jax
import numpy as np
from jax import Array

from jaxrel._runtime.runner import TraceRunner, take
from jaxrel._structural import search_stages as stages
from jaxrel._structural.runner import Runner, SurfaceRunner
from jaxrel._structural.search_stages import SearchMethod
from jaxrel.kernels.compiler.machine import on_cpu
from jaxrel.kernels.jax_internals.waits import without_waits
from jaxrel.kernels.structural import (
    intervals,
    multistart,
)
from jaxrel.kernels.structural.search_result import (
    FormStatus,
    SearchResult,
    SurfacePoints,
)
from jaxrel.kernels.structural.surface import Model, ModelParams
from jaxrel.kernels.types import AnyArray, ArrayModule, Key
from jaxrel.problems.box_context import far_out

_MOST_CANDIDATES = 8
_POINTS_IN_A_BATCH = 8


class _StageCost(TypedDict, total=False):
    """Roughly how often a stage evaluates G for one row, and whether it takes gradients."""

    requests: float
    gradients: bool


_PROBING = _StageCost(requests=10)
_SEARCHING = _StageCost(requests=100, gradients=True)
_FOLLOWING = _StageCost(requests=5000, gradients=True)


class IntervalCase(NamedTuple):
    """The worst case or the best: each entry's search, with its intervals at ``position``."""

    found: SearchResult
    position: AnyArray

    def nearest_points(self) -> "IntervalCase":
        """With only the few design points that a batch keeps for each entry."""
        points = take(self.found.points, (slice(None), slice(_POINTS_IN_A_BATCH)))
        return self._replace(found=self.found._replace(points=points))


def _estimate_noise_of_rows(
    runner: Runner, model: Model, key: Key, params: ModelParams, wanted: Array | None = None
) -> tuple[ModelParams, Array | int]:
    """Estimate the noise of a g that has no derivatives. Return the rows with it, and the calls."""
    if model.derivative != "differences" or params.noise_estimate is not None:
        return params, 0
    noise_estimate, calls = runner.each(
        stages.estimate_noise, (model, key), params, wanted, **_PROBING
    )
    return params._replace(noise_estimate=noise_estimate), calls


def _add_calls(found: SearchResult, calls: Array | int) -> SearchResult:
    return found._replace(calls=found.calls + calls)


def _hidden_candidate(
    runner: Runner, model: Model, params: ModelParams, found: SearchResult, wanted: Array
) -> tuple[SurfacePoints, SearchResult]:
    """Look for a nearer crossing along each variable whose finite difference was exactly zero.

    Rounding in g can hide a variable in that way. Return the crossing as one slot of candidates, and
    ``found`` with the calls added.
    """
    xp = runner.xp
    point = take(found.points, (slice(None), slice(1)))
    if model.derivative != "differences":
        return point._replace(distance=xp.full_like(point.distance, xp.inf)), found
    u, distance, calls = runner.each(
        stages.probe_flat_axes, model, (params, found._replace(points=point)), wanted, **_PROBING
    )
    distance = xp.where(wanted, distance, xp.inf)[:, None]
    return point._replace(u=u[:, None], distance=distance), _add_calls(found, calls)


def _doubt_if_nearer(
    xp: ArrayModule, found: SearchResult, candidates: SurfacePoints
) -> SearchResult:
    """Put the status in doubt wherever a candidate is nearer than the design point."""
    doubtful = candidates.distance[:, 0] < found.points.distance[:, 0]
    doubt = xp.where(
        found.outcome < FormStatus.NO_CROSSING, FormStatus.UNVERIFIED, FormStatus.NOT_CONVERGED
    )
    return found._replace(outcome=xp.where(doubtful, doubt, found.outcome).astype("int32"))


def _check_flat_axes(
    runner: Runner, model: Model, params: ModelParams, found: SearchResult, wanted: Array
) -> SearchResult:
    if model.derivative != "differences":
        return found
    candidate, found = _hidden_candidate(runner, model, params, found, wanted)
    return _doubt_if_nearer(runner.xp, found, candidate)


def _explore_rows(
    runner: Runner, shared: stages.SharedInputs, params: ModelParams, wanted: Array
) -> multistart.Exploration:
    model, method = shared
    xp = runner.xp
    size = _row_bytes(model, method)
    if model.expensive:  # a black box is called far out only in a second pass
        first = xp.zeros(len(wanted), int)
        state = take(take(multistart.initial_exploration(xp, model, method.path), None), first)
        state = runner.each(
            stages.explore_pass, shared, (params, state, first), wanted, size=size, **_SEARCHING
        )
        nearest = state.found.points.distance[:, 0]
        further = wanted & (multistart.ray_length(xp, nearest, model.space.dim) > nearest + 2)
        with far_out():
            rows = params, state, first + 1
            state = runner.each(
                stages.explore_pass, shared, rows, further, state, size=size, **_SEARCHING
            )
    else:
        state = runner.each(stages.explore, shared, params, wanted, size=size, **_SEARCHING)
    if model.derivative != "differences":
        return state
    candidate, found = _hidden_candidate(runner, model, params, state.found, wanted)
    candidates = state.candidates
    taken = (xp.arange(candidates.distance.shape[1]) == 0) & (
        candidate.distance < candidates.distance
    )
    u = xp.where(taken[..., None], candidate.u, candidates.u)
    distance = xp.where(taken, candidate.distance, candidates.distance)
    return multistart.Exploration(found, candidates._replace(u=u, distance=distance))


def _optimise_rows(
    runner: Runner, model: Model, method: SearchMethod, params: ModelParams, runs: Array
) -> SearchResult:
    """Make an optimiser's run for each row. Only the middle stage is compiled for that optimiser."""
    assert method.optimiser is not None
    size = _row_bytes(model, method)
    vectorise = model.expensive  # so that a black box gets several points at a time
    width = 4 if vectorise else 16
    params, calls = _estimate_noise_of_rows(runner, model, method.key, params)
    g_at_origin = runner.each(
        stages.value_at_origin,
        model,
        params,
        size=size,
        width=width,
        vectorise=vectorise,
        **_PROBING,
    )
    run_end = runner.each(
        stages.optimise,
        (model, method),
        (params, g_at_origin, runs),
        width=4,
        vectorise=True,
        size=size,
        requests=method.optimiser.steps / 4,
    )
    found = runner.each(
        stages.finish,
        model,
        (params, g_at_origin, run_end),
        options=(method.optimiser.polish,),
        size=size,
        width=width,
        vectorise=vectorise,
        **_SEARCHING,
    )
    return _check_flat_axes(
        runner, model, params, _add_calls(found, calls), runner.xp.ones(len(runs), bool)
    )


def _row_bytes(model: Model, method: SearchMethod) -> int:
    """Roughly the bytes that the search of one row needs."""
    n = model.space.dim
    return 8 * n * (method.path + 64) * (1 if method.name == "local" else 64 + n)


def search_at_positions(
    runner: Runner, model: Model, method: SearchMethod, params: ModelParams, wanted: Array
) -> SearchResult:
    """Search the ``wanted`` rows, with their intervals where they stand."""
    shared = (model, method)
    size = _row_bytes(model, method)
    params, calls = _estimate_noise_of_rows(runner, model, method.key, params, wanted)
    if method.name == "local":
        wide = len(wanted) > 1 and not model.expensive
        width = max(4096 // max(model.space.dim, 8), 1) if wide else 1
        found = runner.each(
            stages.iterate,
            shared,
            params,
            wanted,
            width=width,
            vectorise=wide,
            size=size,
            effort="long",
            **_SEARCHING,
        )
        return _check_flat_axes(runner, model, params, _add_calls(found, calls), wanted)

    def unsettled(carry: tuple[multistart.Exploration, int]) -> Array:
        state, followed = carry
        return wanted & state.unsettled & (followed < _MOST_CANDIDATES)

    def follow(carry: tuple[multistart.Exploration, int]) -> tuple[multistart.Exploration, int]:
        state, followed = carry
        rows = (params, state)
        state = runner.each(
            stages.follow, shared, rows, unsettled(carry), state, size=size, **_FOLLOWING
        )
        return state, followed + 1

    explored = _explore_rows(runner, shared, params, wanted)
    (found, candidates), _ = runner.repeat(unsettled, follow, (explored, 0))
    return _doubt_if_nearer(runner.xp, _add_calls(found, calls), candidates)


def _extreme_cases(
    runner: Runner, model: Model, method: SearchMethod, params: ModelParams
) -> list[IntervalCase]:
    """Search the box of the interval variables for the least index and the greatest."""
    # These stages never call g, so limit states with the same kinds of variable share them.
    without_g = dataclasses.replace(model, g=None, derivative="")  # type: ignore[arg-type]
    box_search = runner.each(stages.begin, (without_g, method), params.position)
    entries, positions = box_search.wanted.shape
    # The noise is estimated once, at the centre of the box.
    centre, calls = _estimate_noise_of_rows(
        runner, model, method.key, params._replace(position=params.position + 0.5)
    )
    params = params._replace(noise_estimate=centre.noise_estimate)
    spread = jax.tree.map(lambda leaf: leaf.repeat(positions, axis=0), params)

    def search_and_tell(box_search: intervals.BoxSearch) -> intervals.BoxSearch:
        moved = spread._replace(position=box_search.positions.reshape(entries * positions, -1))
        found = search_at_positions(runner, model, method, moved, box_search.wanted.ravel())
        found = jax.tree.map(lambda leaf: leaf.reshape(entries, positions, *leaf.shape[1:]), found)
        running = box_search.wanted.any(axis=1)
        options = (method.name == "auto",)
        return runner.each(
            stages.tell,
            without_g,
            (box_search, found),
            running,
            box_search,
            options=options,
            width=1,
        )

    box_search = runner.repeat(
        lambda box_search: box_search.wanted, search_and_tell, box_search, surely=True
    )
    outcome = box_search.extremes.outcome
    unsure = box_search.has_gaps[:, None] & (outcome < FormStatus.NO_CROSSING)
    outcome = runner.xp.where(unsure, FormStatus.INCOMPLETE, outcome).astype("int32")
    both = IntervalCase(box_search.extremes._replace(outcome=outcome), box_search.where)
    worst, best = (take(both, (slice(None), side)) for side in (0, 1))
    return [
        case._replace(found=case.found._replace(calls=box_search.calls + calls))
        for case in (worst, best)
    ]


def search(
    runner: Runner, model: Model, method: SearchMethod, params: ModelParams, runs: int = 1
) -> list[IntervalCase]:
    """The worst case of each entry, then the best if there are intervals.

    An optimiser makes ``runs`` rows of each entry, at the positions that "auto" finds.
    """
    xp = runner.xp
    if method.optimiser is None:
        if model.space.intervals:
            return _extreme_cases(runner, model, method, params)
        everyone = xp.ones(len(params.position), bool)
        return [
            IntervalCase(
                search_at_positions(runner, model, method, params, everyone), params.position
            )
        ]

    def optimise_at(position: AnyArray) -> IntervalCase:
        rows = jax.tree.map(
            lambda leaf: leaf.repeat(runs, axis=0), params._replace(position=position)
        )
        return IntervalCase(_optimise_rows(runner, model, method, rows, run_numbers), rows.position)

    run_numbers = xp.tile(xp.arange(runs), len(params.position))
    if not model.space.intervals:
        return [optimise_at(params.position)]
    extremes = _extreme_cases(runner, model, SearchMethod(method.key), params)
    cases = [optimise_at(case.position) for case in extremes]
    calls = extremes[0].found.calls.repeat(runs) + sum(case.found.calls for case in cases)
    return [case._replace(found=case.found._replace(calls=calls)) for case in cases]


def search_on_host(
    runner: SurfaceRunner, model: Model, method: SearchMethod, params: ModelParams, runs: int = 1
) -> list[IntervalCase]:
    """`search`, in pieces that limit the memory."""
    entries = len(params.position)
    if entries == 1:
        return search(runner, model, method, params, runs)
    piece = 2**17 if method.name == "local" else 2**12
    piece = max(piece // (64 if model.space.intervals else 1) // (1 + method.path // 8), 1)
    pieces = []
    for first in range(0, entries, piece):
        cases = search(runner, model, method, take(params, slice(first, first + piece)), runs)
        pieces.append([case.nearest_points() for case in cases])
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


@jax.jit(static_argnums=3)
def search_in_trace(
    model: Model, method: SearchMethod, params: ModelParams, runs: int
) -> list[IntervalCase]:
    """`search`, as part of the caller's program."""
    return without_waits(functools.partial(search, TraceRunner(), runs=runs), on_cpu())(
        model, method, params
    )
