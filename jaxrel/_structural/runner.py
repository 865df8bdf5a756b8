"""Run the stages of a reliability method with the limit state linked, and not compiled in.

A linked stage asks a second program for G and its gradient. It sees only the number of variables,
so it is compiled once for all limit states of that size, and editing g compiles only G again.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._runtime.layout import power_of_two
from jaxrel._runtime.runner import HostRunner, Linking, Stage, TraceRunner, take
from jaxrel.kernels.compiler.linking import Link
from jaxrel.kernels.compiler.machine import on_cpu
from jaxrel.kernels.structural.surface import (
    GRADIENTS,
    VALUES,
    Model,
    ModelParams,
    Surface,
    linked_model,
    linked_params,
)
from jaxrel.kernels.types import AnyArray, Tree
from jaxrel.problems.structural.model import traced_function_of

# A request through a link costs about 60 µs. Work with more than this many has G compiled in.
_MOST_REQUESTS = 20_000
# A tile of points should compute about this many numbers. The transforms add some for each variable.
_TILE_WORK, _WORK_PER_VARIABLE = 250_000, 40
_LARGEST_TILES = {VALUES: 256, GRADIENTS: 32}
_precompiled: set[int] = set()

_Part = TypeVar("_Part")
_Output = TypeVar("_Output")


def _values(surface: Surface, u: Array, counts: Array, keys: Array) -> Array:
    return surface.columns(u, counts)[None]


def _gradients(surface: Surface, u: Array, counts: Array, keys: Array) -> Array:
    value, gradient = jax.vmap(lambda u: surface.linearise(u, True, jnp.isfinite), -1, -1)(u)
    return jnp.vstack([value, gradient])


def _parts(tree: object, kind: type[_Part]) -> Iterator[_Part]:
    leaves = jax.tree.leaves(tree, lambda part: isinstance(part, kind))
    return (part for part in leaves if isinstance(part, kind))


def _map_parts(tree: Tree, kind: type[_Part], change: Callable[[_Part], _Part]) -> Tree:
    def is_one(part: object) -> bool:
        return isinstance(part, kind)

    return jax.tree.map(lambda part: change(part) if is_one(part) else part, tree, is_leaf=is_one)


def _links(model: Model, params: ModelParams, gradients: bool, row: int) -> dict[str, Link]:
    traced_function = traced_function_of(model)
    # What G does not depend on is left out, so that all stages share its programs.
    surface = Surface(dataclasses.replace(model, expensive=False), take(params, row))
    tile = power_of_two(_TILE_WORK / (traced_function.work + _WORK_PER_VARIABLE * model.space.dim))
    tile = _LARGEST_TILES[VALUES] if traced_function.boxes else tile
    functions = {GRADIENTS: _gradients, VALUES: _values} if gradients else {VALUES: _values}
    shape = model.space.dim, params.constants.dtype
    return {n: Link(f, surface, *shape, min(tile, _LARGEST_TILES[n])) for n, f in functions.items()}


def _changes(params: ModelParams) -> np.ndarray:
    """Whether each row has other numbers than the one before it."""
    table = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(params)])
    return np.append(False, (table[1:] != table[:-1]).any(axis=1))


class SurfaceRunner(HostRunner):
    """A runner that links G to a stage when that pays, and calls a black box from one thread only."""

    def __init__(self, model: Model, dry: bool = False) -> None:
        super().__init__(bool(traced_function_of(model).boxes), dry)

    def each(
        self,
        stage: Stage[_Output],
        shared: object,
        rows: object,
        wanted: AnyArray | None = None,
        otherwise: _Output | None = None,
        *,
        requests: float = 0,
        gradients: bool = False,
        **how: Any,
    ) -> _Output:
        """`HostRunner.each` for a stage that evaluates G about ``requests`` times for each row.

        Its `Model` is in ``shared``, and its `ModelParams` in ``rows``. It may take ``gradients`` too.
        """
        count = len(jax.tree.leaves(rows)[0]) if wanted is None else np.count_nonzero(wanted)
        serial = self.workers.serial
        if not (requests and (serial or (on_cpu() and count * requests <= _MOST_REQUESTS))):
            return super().each(stage, shared, rows, wanted, otherwise, **how)
        model = next(_parts(shared, Model))
        params = next(_parts(rows, ModelParams))._replace(noise_estimate=None)
        kinds = np.cumsum(_changes(params))
        if how.get("vectorise") and kinds[-1]:  # side by side, the rows must share one G
            return super().each(stage, shared, rows, wanted, otherwise, **how)
        exact = gradients and model.derivative != "differences"
        linking = Linking(kinds, functools.partial(_links, model, params, exact))
        shared = _map_parts(shared, Model, linked_model)
        rows = _map_parts(rows, ModelParams, linked_params)
        return super().each(stage, shared, rows, wanted, otherwise, linking=linking, **how)


Runner = SurfaceRunner | TraceRunner


def precompile(model: Model, work: Callable[[SurfaceRunner], object], *name: Hashable) -> None:
    """Have the stages that ``work`` is sure to need compile side by side, once for each ``name``.

    An accelerator's programs depend on how many rows there will be, so there this does nothing.
    """
    key = hash((traced_function_of(model), model.space, name))
    if key not in _precompiled and on_cpu():
        _precompiled.add(key)
        work(SurfaceRunner(model, dry=True))
