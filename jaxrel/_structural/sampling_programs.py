"""The compiled work that sampling asks for. A row holds its entry's numbers, so entries can mix."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxrel._runtime.runner import take
from jaxrel._structural import proposal
from jaxrel._structural.runner import SurfaceRunner, precompile
from jaxrel._structural.search import search_at_positions, search_on_host
from jaxrel._structural.search_stages import SearchMethod
from jaxrel.kernels import random
from jaxrel.kernels.compiler.machine import on_cpu
from jaxrel.kernels.compiler.programs import call
from jaxrel.kernels.structural import lines, sampling, subset
from jaxrel.kernels.structural.search_result import SearchResult
from jaxrel.kernels.structural.surface import Model, ModelParams, Surface
from jaxrel.kernels.types import AnyArray, Key
from jaxrel.problems.black_box import BlackBox
from jaxrel.problems.box_context import rationed
from jaxrel.problems.structural.model import traced_function_of
from jaxrel.problems.systems.diagram import Diagram

_REQUESTS_A_BLOCK = 20

_Draws = TypeVar("_Draws")
# The model, the key, and an array that has the precision of the draws and the length of a block.
_SharedInputs = tuple[Model, Key, Array]


class BlockRows(NamedTuple):
    """Blocks of samples to draw, a row each."""

    params: ModelParams
    inputs: tuple[object, ...]  # the kernel's own, such as the mixture to draw from
    block: Array  # the number of the row's first block, which decides its draws
    samples: Array


class SubsetRuns(NamedTuple):
    """The last level of each run of subset simulation."""

    u: Array
    hits: Array  # which of its samples are in the event
    probability: Array  # of the set that its samples are drawn from
    undefined: Array
    calls: Array


def _monte_carlo(shared: _SharedInputs, row: BlockRows, active: Array) -> Array:
    model, key, like = shared
    return sampling.monte_carlo(
        Surface(model, row.params), key, row.block, row.samples * active, like
    )


def _block(
    kernel: Callable[..., _Draws], shared: _SharedInputs, row: BlockRows, active: Array
) -> _Draws:
    model, key, like = shared
    block_key = random.fold_in(key, row.block)
    return kernel(Surface(model, row.params), *row.inputs, block_key, row.samples * active, like)


def _subset_run(surface: Surface, side: Array, key: Key, budget: Array, like: Array) -> SubsetRuns:
    level = subset.simulate(surface, side, key, budget, like)
    hits = level.height == -np.inf
    return SubsetRuns(level.u.T, hits, level.probability, level.undefined, level.calls)


def _values(model: Model, row: tuple[ModelParams, Array, Array], active: Array) -> Array:
    params, u, count = row
    surface = Surface(model, params)
    x = jax.vmap(lambda u: model.space.point(params, u))(u)
    each = surface.g if model.circuit is None else surface.all_modes
    return jax.vmap(each)(x, active & (np.arange(len(u)) < count))


def _values_in_blocks(
    runner: SurfaceRunner, model: Model, params: ModelParams, u: np.ndarray, size: int
) -> np.ndarray:
    counts = np.minimum(len(u) - np.arange(0, len(u), size), size)
    points = np.resize(u, (len(counts), size, u.shape[1]))
    rows = take(take(params, None), 0 * counts), points, counts
    values = np.asarray(runner.each(_values, model, rows, width=1))
    return values.reshape(len(counts) * size, -1)[: len(u)]


def values_at(model: Model, params: ModelParams, u: np.ndarray) -> np.ndarray:
    """All the modes of one entry at each of up to some thousands of rows of u."""
    size = 2048 if u.shape[1] <= 256 else 256
    if traced_function_of(model).boxes:
        return _values_in_blocks(SurfaceRunner(model), model, params, u, size)
    # So little work is done sooner here than it could be handed to a runner's threads.
    blocks = []
    for first in range(0, len(u), size):
        points = np.resize(u[first : first + size], (size, u.shape[1]))
        blocks.append(call(_values, model, (params, points, np.int64(size)), np.True_))
    return np.reshape(blocks, (len(blocks) * size, -1))[: len(u)]


def rows_of(
    params: ModelParams, inputs: tuple[object, ...], blocks: np.ndarray, counts: np.ndarray
) -> BlockRows:
    """A row for each of one entry's ``blocks``."""
    repeated = jax.tree.map(
        lambda leaf: np.asarray(leaf)[None].repeat(len(blocks), 0), (params, inputs)
    )
    return BlockRows._make((*repeated, blocks, counts))


def subset_size(model: Model, calls: int) -> int:
    """The samples of a level: one of few sizes, so that few programs are compiled."""
    return 2000 if not model.expensive else 500 if calls >= 50_000 else 200


@dataclasses.dataclass(frozen=True, eq=False)
class SamplingPrograms:
    """The compiled work that all entries share. ``single`` is the model in float32, if that is wanted."""

    runner: SurfaceRunner
    model: Model
    single: Model | None
    key: Key
    diagram: Diagram | None = None

    @property
    def boxes(self) -> tuple[BlackBox, ...]:
        return traced_function_of(self.model).boxes

    @property
    def workers(self) -> int:
        return max((box.workers for box in self.boxes), default=1)

    @property
    def block_size(self) -> int:
        size = sampling.block_size(self.model.space.dim, self.model.expensive)
        return size if self.model.expensive or on_cpu() else 32 * size

    def _in_precision(
        self, exact: bool, rows: BlockRows
    ) -> tuple[tuple[Model, Key, np.ndarray], BlockRows]:
        """The shared inputs and the rows, in float32 if that is wanted and the work need not be ``exact``."""
        like = np.zeros(self.block_size, np.float64 if self.single is None else np.float32)
        if self.single is None or exact:
            return (self.model, self.key, like), rows
        params = jax.tree.map(lambda leaf: leaf.astype(np.float32), rows.params)
        return (self.single, self.key, like), rows._replace(params=params)

    def count_failures(self, exact: bool, rows: BlockRows) -> Array:
        # Compiling G in also makes each sample cheaper, so a block weighs as much as several requests.
        requests = _REQUESTS_A_BLOCK * max(float(rows.samples.mean()) / self.block_size, 1)
        shared, rows = self._in_precision(exact, rows)
        return self.runner.each(
            _monte_carlo, shared, rows, width=1, effort="in-place", requests=requests
        )

    def importance_blocks(self, exact: bool, rows: BlockRows) -> sampling.WeightedSamples:
        shared, rows = self._in_precision(exact, rows)
        return self.runner.each(
            _block, shared, rows, options=(sampling.importance,), width=4, requests=2
        )

    def subset_runs(self, size: int, rows: BlockRows) -> SubsetRuns:
        shared = (self.model, self.key, np.zeros(size))
        return self.runner.each(_block, shared, rows, options=(_subset_run,), width=1, requests=100)

    def line_blocks(self, size: int, rows: BlockRows) -> tuple[Array, Array, Array]:
        shared = (self.model, self.key, np.zeros(size))
        return self.runner.each(_block, shared, rows, options=(lines.sample,), requests=50)

    def values(self, params: ModelParams, u: np.ndarray) -> np.ndarray:
        """All the modes of one entry at each row of u, in blocks that keep all workers busy."""
        return _values_in_blocks(self.runner, self.model, params, u, 16 + -16 % self.workers)

    def design_points(self, ration: float, params: ModelParams) -> list[SearchResult]:
        """The design points of each mode. Each black box is held to ``ration`` calls, here and in `extremes`."""
        model = self.model
        params = params._replace(scales=None)
        everyone = self.runner.xp.ones(len(params.position), bool)
        modes = [model.of_mode(k) for k in range(len(model.modes))] if model.circuit else [model]
        with rationed(self.boxes, ration):
            return [
                search_at_positions(self.runner, m, SearchMethod(self.key), params, everyone)
                for m in modes
            ]

    def extremes(self, ration: float, params: ModelParams) -> tuple[list[AnyArray], Array]:
        """The positions of the least and the greatest index, and the calls."""
        with rationed(self.boxes, ration):
            cases = search_on_host(self.runner, self.model, SearchMethod(self.key), params)
        return [case.position for case in cases], cases[0].found.calls

    def expect_rare_failure(self, params: ModelParams) -> None:
        """Start compiling all that "auto" needs for a rare failure, side by side."""

        def work(runner: SurfaceRunner) -> None:
            programs = dataclasses.replace(self, runner=runner)
            one = np.ones(1, int)
            side = 1.0
            guess = proposal.around_points(np.ones((1, self.model.space.dim)), np.ones(1))
            programs.design_points(0, take(params, None))
            programs.count_failures(False, rows_of(params, (), one, one))
            programs.subset_runs(subset_size(self.model, 0), rows_of(params, (side,), one, one))
            programs.importance_blocks(
                False,
                rows_of(params, (side, proposal.with_defensive_parts(guess, guess)), one, one),
            )

        if not self.model.expensive:
            precompile(self.model, work, "rare failure", self.single is None)
