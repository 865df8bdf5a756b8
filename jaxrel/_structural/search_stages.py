"""The stages of a search for design points: pure functions of one row, which a runner compiles.

Each takes what the rows share, its own row, and whether that row is ``active`` or only padding.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels import random
from jaxrel.kernels.structural import (
    derivative_free,
    hlrf,
    intervals,
    metaheuristic,
    multistart,
    noise,
)
from jaxrel.kernels.structural.search_result import (
    SearchResult,
    no_points,
)
from jaxrel.kernels.structural.surface import Model, ModelParams, NoiseEstimate, Surface
from jaxrel.kernels.types import Key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SearchMethod:
    """``name`` is "auto", "local" for a ``rule`` of the HL-RF family, or "optimiser".

    ``path`` is how many iterates of each local search are recorded.
    """

    key: Key
    iterations: np.int64 | None = None
    rule: np.int64 | None = None
    optimiser: metaheuristic.PenaltyMethod | None = None
    name: str = dataclasses.field(default="auto", metadata={"static": True})
    path: int = dataclasses.field(default=0, metadata={"static": True})


SharedInputs = tuple[Model, SearchMethod]


def explore(shared: SharedInputs, params: ModelParams, active: Array) -> multistart.Exploration:
    model, method = shared
    fresh = multistart.initial_exploration(jnp, model, method.path)
    return multistart.explore(Surface(model, params), method.key, fresh, 0, active)


def explore_pass(
    shared: SharedInputs, row: tuple[ModelParams, multistart.Exploration, Array], active: Array
) -> multistart.Exploration:
    model, method = shared
    params, state, again = row
    return multistart.explore(Surface(model, params), method.key, state, again, active)


def estimate_noise(
    shared: tuple[Model, Array], params: ModelParams, active: Array
) -> tuple[NoiseEstimate, Array]:
    model, key = shared
    return noise.measure(Surface(model, params), random.fold_in(key, 2**40), active)


def probe_flat_axes(
    model: Model, row: tuple[ModelParams, SearchResult], active: Array
) -> tuple[Array, Array, Array]:
    params, found = row
    return noise.probe_flat_axes(Surface(model, params), found, active)


def iterate(shared: SharedInputs, params: ModelParams, active: Array) -> SearchResult:
    model, method = shared
    assert method.rule is not None and method.iterations is not None
    return hlrf.solve(method.rule, Surface(model, params), method.iterations, method.path, active)


def follow(
    shared: SharedInputs, row: tuple[ModelParams, multistart.Exploration], active: Array
) -> multistart.Exploration:
    model, method = shared
    params, state = row
    return derivative_free.follow_candidate(Surface(model, params), method.key, state, active)


def value_at_origin(model: Model, params: ModelParams, active: Array) -> Array:
    return Surface(model, params).value(jnp.zeros(model.space.dim), active)


def optimise(
    shared: SharedInputs, row: tuple[ModelParams, Array, Array], active: Array
) -> metaheuristic.RunEnd:
    model, method = shared
    params, g_at_origin, run = row
    assert method.optimiser is not None
    surface = Surface(model, params)
    key = random.fold_in(method.key, run)
    return metaheuristic.optimise(method.optimiser, surface, g_at_origin, key, method.path, active)


def finish(
    polish: bool, model: Model, row: tuple[ModelParams, Array, metaheuristic.RunEnd], active: Array
) -> SearchResult:
    params, g_at_origin, run_end = row
    return metaheuristic.finish(polish, Surface(model, params), g_at_origin, run_end, active)


def begin(shared: SharedInputs, row: Array, active: Array) -> intervals.BoxSearch:
    model, method = shared
    zero = jnp.zeros(())
    slots = multistart.round_size(model).slots if method.name == "auto" else 1
    points = no_points(slots, model.space.dim, method.path)
    like = SearchResult(points, zero, jnp.int32(0), zero.astype(int), zero, zero > 0)
    return intervals.begin(model, like, active)


def tell(
    precise: bool, model: Model, row: tuple[intervals.BoxSearch, SearchResult], active: Array
) -> intervals.BoxSearch:
    return intervals.tell(model, *row, precise)
