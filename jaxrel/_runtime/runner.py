"""Run groups of rows on the workers of the host, or inside a caller's trace.

A reliability method is a few *stages*, pure functions of one row, with a little control flow between
them. On the host each stage is compiled only when some row needs it. Inside ``jit``, ``vmap`` or
``grad`` the same code becomes one program.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._runtime.layout import Layout, lay_out, require_fit, within_memory
from jaxrel._runtime.workers import Workers
from jaxrel.kernels.compiler.linking import Link, connected
from jaxrel.kernels.compiler.options import Effort
from jaxrel.kernels.compiler.programs import Program, compile_for
from jaxrel.kernels.lockstep import any_in_batch, select
from jaxrel.kernels.types import AnyArray, ArrayModule, Tree

_Answer = TypeVar("_Answer")
# A stage is called as stage(*options, shared, row, active). A row that is not active is padding.
# A runner returns the same kind of tree as the stage, with an axis of rows in front of each leaf.
Stage = Callable[..., _Answer]


_Index = int | slice | AnyArray | None

_row_of = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_with_row = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class _OverRows:
    """A stage for the first ``count`` rows of a group, side by side or else in turn."""

    stage: Stage[object]
    options: tuple[Hashable, ...]
    side_by_side: bool

    def __call__(self, shared: object, rows: object, count: Array) -> object:
        stage = functools.partial(self.stage, *self.options)
        size = len(jax.tree.leaves(rows)[0])
        if self.side_by_side:
            return jax.vmap(functools.partial(stage, shared))(rows, jnp.arange(size) < count)
        if size == 1:
            answer = stage(shared, take(rows, 0), count > 0)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], answer)
        one = jax.jit(stage, inline=True)

        def of_row(index: Array) -> object:
            row = jax.tree.map(lambda leaf: _row_of(leaf, index), rows)
            return one(shared, row, index < count)

        def fill(index: Array, table: Tree) -> Tree:
            return jax.tree.map(lambda *pair: _with_row(*pair, index), table, of_row(index))

        shapes = jax.eval_shape(of_row, count)
        empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)
        return lax.fori_loop(0 * count, count, fill, empty)


def take(rows: Tree, index: _Index | tuple[_Index, ...]) -> Tree:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], rows)


def compile_stage(
    stage: Stage[object],
    options: tuple[Hashable, ...],
    shared: object,
    rows: object,
    layout: Layout,
    vectorise: bool = False,
    effort: Effort = "brief",
    linked: bool = False,
) -> Program:
    """Start compiling a stage for groups of such rows."""
    function = _OverRows(stage, options, vectorise or layout.room is not None)
    like = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((layout.width, *leaf.shape[1:]), leaf.dtype), rows
    )
    arguments = function, shared, like, np.int64(0)
    program = compile_for(layout.devices, *arguments, effort=effort, linked=linked)
    require_fit(layout, lambda: [program])
    return program


class Linking(NamedTuple):
    """What answers the requests of a linked stage. Rows of equal ``kinds`` have the same links."""

    kinds: np.ndarray
    links: Callable[[int], Mapping[str, Link]]  # given a row's number


def _groups(chosen: np.ndarray, width: int, linking: Linking | None) -> list[np.ndarray]:
    """Cut the ``chosen`` rows into groups of at most ``width``, each with one set of links."""
    alike = [chosen]
    if linking is not None:
        alike = np.split(chosen, np.flatnonzero(np.diff(linking.kinds[chosen])) + 1)
    return [rows[first : first + width] for rows in alike for first in range(0, len(rows), width)]


class HostRunner:
    """Rows are NumPy arrays. A ``dry`` runner only starts compiling, and answers with zeros."""

    xp: ArrayModule = np

    def __init__(self, serial: bool = False, dry: bool = False) -> None:
        self.workers = Workers(serial)
        self._dry = dry

    def each(
        self,
        stage: Stage[_Answer],
        shared: object,
        rows: object,
        wanted: AnyArray | None = None,
        otherwise: _Answer | None = None,
        *,
        options: tuple[Hashable, ...] = (),
        width: int = 16,
        vectorise: bool = False,
        size: int = 2**20,
        effort: Effort = "brief",
        linking: Linking | None = None,
    ) -> _Answer:
        """Apply ``stage`` to the ``wanted`` rows. The others get ``otherwise``, or zeros.

        A CPU core takes ``width`` rows at a time, in turn unless they ``vectorise``. ``size`` is
        roughly the bytes that a row needs.
        """
        total = len(jax.tree.leaves(rows)[0])
        chosen = np.arange(total) if wanted is None else np.flatnonzero(wanted)
        if otherwise is not None and not len(chosen) and not self._dry:
            return otherwise
        count = max(len(chosen), 1)
        if linking is not None:  # each kind of row has a group of its own
            count = max(len(_groups(chosen, width, linking)), 1) * width

        def attempt(layout: Layout) -> _Answer:
            self.workers.halt.clear()
            linked = linking is not None
            program = compile_stage(stage, options, shared, rows, layout, vectorise, effort, linked)
            if linking is not None:
                for link in linking.links(0).values():
                    link.compile()
            table = jax.tree.map(
                lambda leaf: np.zeros((total, *leaf.shape[1:]), leaf.dtype), program.output
            )
            table = table if otherwise is None else jax.tree.map(np.array, otherwise)

            def work(device: jax.Device, group: np.ndarray) -> None:
                padded = take(rows, np.resize(group, layout.width))
                with connected(linking.links(group[0]) if linking else {}) as responders:
                    count = np.int64(len(group))
                    answer = program.on(device)(shared, padded, count, responders=responders)
                for column, own in zip(*map(jax.tree.leaves, (table, answer)), strict=True):
                    column[group] = np.asarray(own)[: len(group)]

            if len(chosen) and not self._dry:
                self.workers.spread(work, _groups(chosen, layout.width, linking), layout.workers)
            return table

        layout = lay_out(count, 1, size, serial=self.workers.serial, cpu_width=width)
        return within_memory(layout, attempt)

    def repeat(
        self,
        going: Callable[[Tree], Array],
        body: Callable[[Tree], Tree],
        state: Tree,
        surely: bool = False,
    ) -> Tree:
        """Apply ``body`` while ``going`` holds for some row. ``surely`` says that it does at first."""
        if self._dry:
            return body(state) if surely else state
        while going(state).any():
            state = body(state)
        return state


class TraceRunner:
    """`HostRunner`'s two operations for traced rows, as ``vmap`` and ``while_loop``."""

    xp: ArrayModule = jnp

    def each(
        self,
        stage: Stage[_Answer],
        shared: object,
        rows: object,
        wanted: AnyArray | None = None,
        otherwise: _Answer | None = None,
        *,
        options: tuple[Hashable, ...] = (),
        **layout: object,
    ) -> _Answer:
        wanted = jnp.ones(len(jax.tree.leaves(rows)[0]), bool) if wanted is None else wanted
        answers = jax.vmap(functools.partial(stage, *options, shared))(rows, wanted)
        return answers if otherwise is None else select(jnp.asarray(wanted), answers, otherwise)

    def repeat(
        self,
        going: Callable[[Tree], Array],
        body: Callable[[Tree], Tree],
        state: Tree,
        surely: bool = False,
    ) -> Tree:
        return lax.while_loop(lambda state: any_in_batch(going(state)), body, state)
