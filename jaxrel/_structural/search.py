"""Put the kernels' stages together into a search for design points, a row per entry."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._runtime.runner import TraceRunner, take
from jaxrel._structural.runner import Runner
from jaxrel.kernels import random
from jaxrel.kernels.compiler.machine import on_cpu
from jaxrel.kernels.jax_internals.waits import without_waits
from jaxrel.kernels.structural import (
    derivative_free,
    hlrf,
    intervals,
    metaheuristic,
    multistart,
    noise,
)
from jaxrel.kernels.structural.found import FormStatus, Found, Points, no_points
from jaxrel.kernels.structural.surface import Bound, Model, Surface
from jaxrel.problems.black_box import far_out

_MOST_LEADS = 8
# Roughly how often a stage evaluates G for one row, and whether it takes gradients.
_PROBING: dict[str, Any] = {"requests": 10}
_SEARCHING: dict[str, Any] = {"requests": 100, "gradients": True}
_FOLLOWING: dict[str, Any] = {"requests": 5000, "gradients": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """``name`` is "auto", "local" for a ``rule`` of the HL-RF family, or "optimiser"."""

    key: Any
    iterations: Any = None
    rule: Any = None
    optimiser: metaheuristic.PenaltyMethod | None = None
    name: str = dataclasses.field(default="auto", metadata={"static": True})
    path: int = dataclasses.field(default=0, metadata={"static": True})


class Case(NamedTuple):
    """What was found for each entry, with its intervals at ``place``."""

    found: Found
    place: Any


Shared = tuple[Model, Method]


def _explore(shared: Shared, bound: Bound, active: Array) -> multistart.Exploration:
    model, method = shared
    fresh = multistart.unexplored(jnp, model, method.path)
    return multistart.explore(Surface(model, bound), method.key, fresh, 0, active)


def _explore_on(shared: Shared, row: tuple[Any, ...], active: Array) -> multistart.Exploration:
    (model, method), (bound, state, again) = shared, row
    return multistart.explore(Surface(model, bound), method.key, state, again, active)


def _gauge(shared: tuple[Model, Array], bound: Bound, active: Array) -> Any:
    return noise.measure(Surface(shared[0], bound), random.fold_in(shared[1], 2**40), active)


def _beside(model: Model, row: tuple[Bound, Found], active: Array) -> Any:
    return noise.beside(Surface(model, row[0]), row[1], active)


def gauged(runner: Runner, model: Model, key: Any, bound: Bound, wanted: Any = None) -> Any:
    """The rows with the noise of a g that has no derivatives, and the calls that this took."""
    if model.derivative != "differences" or bound.gauge is not None:
        return bound, 0
    gauge, calls = runner.each(_gauge, (model, key), bound, wanted, **_PROBING)
    return bound._replace(gauge=gauge), calls


def _counting(found: Found, calls: Any) -> Found:
    return found._replace(calls=found.calls + calls)


def _overlooked(runner: Runner, model: Model, bound: Bound, found: Found, wanted: Any) -> Any:
    """The first slot of a lead that a difference of zero hid, and ``found`` with those calls."""
    xp, point = runner.xp, take(found.points, (slice(None), slice(1)))
    if model.derivative != "differences":
        return point._replace(distance=xp.full_like(point.distance, xp.inf)), found
    u, distance, calls = runner.each(
        _beside, model, (bound, found._replace(points=point)), wanted, **_PROBING
    )
    distance = xp.where(wanted, distance, xp.inf)[:, None]
    return point._replace(u=u[:, None], distance=distance), _counting(found, calls)


def _doubting(xp: Any, found: Found, leads: Points) -> Found:
    """Say so if a lead is nearer than the design point."""
    doubtful = leads.distance[:, 0] < found.points.distance[:, 0]
    doubt = xp.where(
        found.outcome < FormStatus.NO_CROSSING, FormStatus.UNVERIFIED, FormStatus.NOT_CONVERGED
    )
    return found._replace(outcome=xp.where(doubtful, doubt, found.outcome).astype("int32"))


def _audited(runner: Runner, model: Model, bound: Bound, found: Found, wanted: Any) -> Found:
    if model.derivative != "differences":
        return found
    lead, found = _overlooked(runner, model, bound, found, wanted)
    return _doubting(runner.xp, found, lead)


def _explored(runner: Runner, shared: Shared, bound: Bound, wanted: Any) -> multistart.Exploration:
    (model, method), xp, size = shared, runner.xp, _size(*shared)
    if model.frugal:
        first = xp.zeros(len(wanted), int)
        state = take(take(multistart.unexplored(xp, model, method.path), None), first)
        state = runner.each(
            _explore_on, shared, (bound, state, first), wanted, size=size, **_SEARCHING
        )
        nearest = state.found.points.distance[:, 0]
        further = wanted & (multistart.furthest(xp, nearest, model.space.dim) > nearest + 2)
        with far_out():
            rows = bound, state, first + 1
            state = runner.each(_explore_on, shared, rows, further, state, size=size, **_SEARCHING)
    else:
        state = runner.each(_explore, shared, bound, wanted, size=size, **_SEARCHING)
    if model.derivative != "differences":
        return state
    (lead, found), leads = _overlooked(runner, model, bound, state.found, wanted), state.leads
    taken = (xp.arange(leads.distance.shape[1]) == 0) & (lead.distance < leads.distance)
    u, distance = (
        xp.where(taken[..., None], lead.u, leads.u),
        xp.where(taken, lead.distance, leads.distance),
    )
    return multistart.Exploration(found, leads._replace(u=u, distance=distance))


def _follow(shared: Shared, row: tuple[Bound, multistart.Exploration], active: Array) -> Any:
    (model, method), (bound, state) = shared, row
    return derivative_free.follow_lead(Surface(model, bound), method.key, state, active)


def _iterate(shared: Shared, bound: Bound, active: Array) -> Found:
    model, method = shared
    return hlrf.solve(method.rule, Surface(model, bound), method.iterations, method.path, active)


def _origin(model: Model, bound: Bound, active: Array) -> Array:
    return Surface(model, bound).value(jnp.zeros(model.space.dim), active)


def _optimise(shared: Shared, row: tuple[Bound, Array, Array], active: Array) -> Any:
    (model, method), (bound, origin, run) = shared, row
    surface, key = Surface(model, bound), random.fold_in(method.key, run)
    return metaheuristic.optimise(method.optimiser, surface, origin, key, method.path, active)  # type: ignore[arg-type]


def _finish(polish: bool, model: Model, row: tuple[Any, ...], active: Array) -> Found:
    bound, origin, ending = row
    return metaheuristic.finish(polish, Surface(model, bound), origin, ending, active)


def _optimised(runner: Runner, model: Model, method: Method, bound: Bound, runs: Any) -> Found:
    """Only the middle stage knows the optimiser, so all optimisers share the other two."""
    size, options = _size(model, method), (method.optimiser.polish,)  # type: ignore[union-attr]
    short: dict[str, Any] = {"width": 4, "vectorise": True} if model.frugal else {}
    bound, calls = gauged(runner, model, method.key, bound)
    origin = runner.each(_origin, model, bound, size=size, **short, **_PROBING)
    rows, steps = (bound, origin, runs), method.optimiser.steps  # type: ignore[union-attr]
    ending = runner.each(
        _optimise, (model, method), rows, width=4, vectorise=True, size=size, requests=steps / 4
    )
    found = runner.each(
        _finish, model, (bound, origin, ending), options=options, size=size, **short, **_SEARCHING
    )
    return _audited(runner, model, bound, _counting(found, calls), runner.xp.ones(len(runs), bool))


def _size(model: Model, method: Method) -> int:
    n = model.space.dim
    return 8 * n * (method.path + 64) * (1 if method.name == "local" else 64 + n)


def at_places(runner: Runner, model: Model, method: Method, bound: Bound, wanted: Any) -> Found:
    """Search the ``wanted`` rows, with their intervals where they stand."""
    shared, size, xp = (model, method), _size(model, method), runner.xp
    bound, calls = gauged(runner, model, method.key, bound, wanted)
    if method.name == "local":
        wide = len(wanted) > 1 and not model.frugal
        width = max(4096 // max(model.space.dim, 8), 1) if wide else 1
        layout: dict[str, Any] = {"width": width, "vectorise": wide, "size": size, "effort": "long"}
        found = runner.each(_iterate, shared, bound, wanted, **layout, **_SEARCHING)
        return _audited(runner, model, bound, _counting(found, calls), wanted)

    def follow(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, turn = carry
        unsettled = going(carry)
        return runner.each(
            _follow,
            shared,
            (bound, state),
            unsettled,
            state,
            size=size,
            **_FOLLOWING,
        ), turn + 1

    def going(carry: tuple[Any, Any]) -> Any:
        return wanted & carry[0].unsettled & (carry[1] < _MOST_LEADS)

    (found, leads), _ = runner.repeat(going, follow, (_explored(runner, shared, bound, wanted), 0))
    return _doubting(xp, _counting(found, calls), leads)


def _begin(shared: Shared, row: Any, active: Array) -> intervals.BoxSearch:
    (model, method), zero = shared, jnp.zeros(())
    slots = multistart.effort(model).slots if method.name == "auto" else 1
    points = no_points(slots, model.space.dim, method.path)
    like = Found(points, zero, jnp.int32(0), zero.astype(int), zero, zero > 0)
    return intervals.begin(model, like, active)


def _tell(
    precise: bool, model: Model, row: tuple[intervals.BoxSearch, Found], active: Array
) -> Any:
    return intervals.tell(model, *row, precise)


def _extremes(runner: Runner, model: Model, method: Method, bound: Bound) -> list[Case]:
    # These stages never call g, so limit states with the same kinds of variable share them.
    blind = dataclasses.replace(model, g=None, derivative="")  # type: ignore[arg-type]
    box_search = runner.each(_begin, (blind, method), bound.place)
    entries, places = box_search.wanted.shape
    gauge, calls = gauged(runner, model, method.key, bound._replace(place=bound.place + 0.5))
    bound = bound._replace(gauge=gauge.gauge)
    spread = jax.tree.map(lambda leaf: leaf.repeat(places, axis=0), bound)

    def turn(box_search: intervals.BoxSearch) -> intervals.BoxSearch:
        moved = spread._replace(place=box_search.places.reshape(entries * places, -1))
        found = at_places(runner, model, method, moved, box_search.wanted.ravel())
        found = jax.tree.map(lambda leaf: leaf.reshape(entries, places, *leaf.shape[1:]), found)
        going, options = box_search.wanted.any(axis=1), (method.name == "auto",)
        return runner.each(
            _tell, blind, (box_search, found), going, box_search, options=options, width=1
        )

    box_search = runner.repeat(lambda box_search: box_search.wanted, turn, box_search, surely=True)
    outcome = box_search.extremes.outcome
    unsure = box_search.gaps[:, None] & (outcome < FormStatus.NO_CROSSING)
    outcome = runner.xp.where(unsure, FormStatus.INCOMPLETE, outcome).astype("int32")
    both = Case(box_search.extremes._replace(outcome=outcome), box_search.where)
    worst, best = (take(both, (slice(None), side)) for side in (0, 1))
    return [
        case._replace(found=case.found._replace(calls=box_search.calls + calls))
        for case in (worst, best)
    ]


def search(runner: Runner, model: Model, method: Method, bound: Bound, runs: int = 1) -> list[Case]:
    """The worst case of each entry, then the best if there are intervals.

    An optimiser makes ``runs`` rows of each entry, at the places that "auto" finds.
    """
    xp, optimises = runner.xp, method.optimiser is not None
    guide = Method(method.key) if optimises else method
    if model.space.intervals:
        cases = _extremes(runner, model, guide, bound)
        if not optimises:
            return cases
    elif not optimises:
        everyone = xp.ones(len(bound.place), bool)
        return [Case(at_places(runner, model, method, bound, everyone), bound.place)]

    places = [case.place for case in cases] if model.space.intervals else [bound.place]
    numbers, answers = xp.tile(xp.arange(runs), len(bound.place)), []
    for place in places:
        rows = jax.tree.map(lambda leaf: leaf.repeat(runs, axis=0), bound._replace(place=place))
        answers.append(Case(_optimised(runner, model, method, rows, numbers), rows.place))
    if not model.space.intervals:
        return answers
    calls = cases[0].found.calls.repeat(runs) + sum(case.found.calls for case in answers)
    return [case._replace(found=case.found._replace(calls=calls)) for case in answers]


@jax.jit(static_argnums=3)
def search_in_trace(model: Model, method: Method, bound: Bound, runs: int) -> list[Case]:
    return without_waits(functools.partial(search, TraceRunner(), runs=runs), on_cpu())(
        model, method, bound
    )
