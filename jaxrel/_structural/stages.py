"""The compiled work that sampling asks for. A row holds its entry's numbers, so entries can mix."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel._runtime.runner import take
from jaxrel._structural import proposal
from jaxrel._structural.form import search_on_host
from jaxrel._structural.runner import SurfaceRunner, precompile
from jaxrel._structural.search import Method, at_places
from jaxrel.kernels import random
from jaxrel.kernels.compiler.machine import on_cpu
from jaxrel.kernels.structural import lines, sampling, subset
from jaxrel.kernels.structural.found import Found
from jaxrel.kernels.structural.surface import Bound, Model, Surface
from jaxrel.problems.black_box import rationed
from jaxrel.problems.systems.diagram import Diagram

# The entry's numbers, then the kernel's other inputs, the first block's number and a count.
Row = tuple[Bound, tuple[Any, ...], Any, Any]
_REQUESTS_A_BLOCK = 20


def _monte_carlo(shared: tuple[Any, ...], row: Row, active: Array) -> Array:
    (model, key, like), (bound, _, first, count) = shared, row
    return sampling.monte_carlo(Surface(model, bound), key, first, count * active, like)


def _block(kernel: Callable[..., Any], shared: tuple[Any, ...], row: Row, active: Array) -> Any:
    (model, key, like), (bound, inputs, block, count) = shared, row
    return kernel(Surface(model, bound), *inputs, random.fold_in(key, block), count * active, like)


def _subset_run(*inputs: Any) -> tuple[Array, ...]:
    level = subset.simulate(*inputs)
    return level.u.T, level.height == -np.inf, level.probability, level.undefined, level.calls


def _values(model: Model, row: tuple[Bound, Array, Array], active: Array) -> Array:
    (bound, u, count), surface = row, Surface(model, row[0])
    x = jax.vmap(lambda u: model.space.point(bound, u))(u)
    each = surface.g if model.circuit is None else surface.all_modes
    return jax.vmap(each)(x, active & (np.arange(len(u)) < count))


def rows_of(bound: Bound, inputs: tuple[Any, ...], blocks: np.ndarray, counts: np.ndarray) -> Row:
    """A row for each of one entry's ``blocks``."""
    bound, inputs = jax.tree.map(
        lambda leaf: np.asarray(leaf)[None].repeat(len(blocks), 0), (bound, inputs)
    )
    return bound, inputs, blocks, counts


def subset_size(model: Model, calls: int) -> int:
    """The samples of a level: one of few sizes, so that few programs are compiled."""
    return 2000 if not model.frugal else 500 if calls >= 50_000 else 200


@dataclasses.dataclass(frozen=True, eq=False)
class Stages:
    """What all entries share. ``single`` is the model in float32, if that is wanted."""

    runner: SurfaceRunner
    model: Model
    single: Model | None
    key: Any
    diagram: Diagram | None = None

    @property
    def boxes(self) -> tuple[Any, ...]:
        return self.model.g.traced_function.boxes  # type: ignore[attr-defined]

    @property
    def workers(self) -> int:
        return max((box.workers for box in self.boxes), default=1)

    @property
    def block_size(self) -> int:
        size = sampling.block_size(self.model.space.dim, self.model.frugal)
        return size if self.model.frugal or on_cpu() else 32 * size

    def _in_precision(self, exact: bool, rows: Row) -> tuple[Any, Row]:
        """The shared inputs end with an array that has the draws' precision and a block's length."""
        like = np.zeros(self.block_size, np.float64 if self.single is None else np.float32)
        if self.single is None or exact:
            return (self.model, self.key, like), rows
        bound = jax.tree.map(lambda leaf: leaf.astype(np.float32), rows[0])
        return (self.single, self.key, like), (bound, *rows[1:])

    def count(self, exact: bool, rows: Row) -> np.ndarray:
        # Compiling G in also makes each sample cheaper, so a block weighs as much as several requests.
        requests = _REQUESTS_A_BLOCK * max(rows[3].mean() / self.block_size, 1)
        shared, rows = self._in_precision(exact, rows)
        return self.runner.each(
            _monte_carlo, shared, rows, width=1, effort="in-place", requests=requests
        )

    def weigh(self, exact: bool, rows: Row) -> sampling.Weighted:
        shared, rows = self._in_precision(exact, rows)
        return self.runner.each(
            _block, shared, rows, options=(sampling.importance,), width=4, requests=2
        )

    def descend(self, size: int, rows: Row) -> tuple[np.ndarray, ...]:
        shared = (self.model, self.key, np.zeros(size))
        return self.runner.each(_block, shared, rows, options=(_subset_run,), width=1, requests=100)

    def integrate(self, size: int, rows: Row) -> tuple[np.ndarray, ...]:
        shared = (self.model, self.key, np.zeros(size))
        return self.runner.each(_block, shared, rows, options=(lines.sample,), requests=50)

    def values(self, bound: Bound, u: np.ndarray) -> np.ndarray:
        """All the modes of one entry at each row of u, in blocks that keep all workers busy."""
        size = 16 + -16 % self.workers
        counts = np.minimum(len(u) - np.arange(0, len(u), size), size)
        points = np.resize(u, (len(counts), size, u.shape[1]))
        rows = take(take(bound, None), 0 * counts), points, counts
        return self.runner.each(_values, self.model, rows, width=1).reshape(
            points[..., 0].size, -1
        )[: len(u)]

    def design_points(self, ration: float, bound: Bound) -> list[Found]:
        """Those of each mode. Each black box is held to ``ration`` calls, here and in `extremes`."""
        everyone, model, bound = (
            np.ones(len(bound.place), bool),
            self.model,
            bound._replace(scales=None),
        )
        modes = [model.of_mode(k) for k in range(len(model.modes))] if model.circuit else [model]
        with rationed(self.boxes, ration):
            return [at_places(self.runner, m, Method(self.key), bound, everyone) for m in modes]

    def extremes(self, ration: float, bound: Bound) -> tuple[list[np.ndarray], Any]:
        """The places of the least and the greatest index, and the calls."""
        with rationed(self.boxes, ration):
            cases = search_on_host(self.runner, self.model, Method(self.key), bound)
        return [case.place for case in cases], cases[0].found.calls

    def expect_rare_failure(self, bound: Bound) -> None:
        """Start compiling all that "auto" needs for a rare failure, side by side."""

        def work(runner: SurfaceRunner) -> None:
            stages, one, side = dataclasses.replace(self, runner=runner), np.ones(1, int), 1.0
            guess = proposal.around_points(np.ones((1, self.model.space.dim)), np.ones(1))
            stages.design_points(0, take(bound, None))
            stages.count(False, rows_of(bound, (), one, one))
            stages.descend(subset_size(self.model, 0), rows_of(bound, (side,), one, one))
            stages.weigh(False, rows_of(bound, (side, proposal.guarded(guess, guess)), one, one))

        if not self.model.frugal:
            precompile(self.model, work, "rare failure", self.single is None)
