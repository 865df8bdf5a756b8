"""Run a pure function of one row over many rows, on the host or inside a caller's trace.

A solver is a few such stages with a little control flow between them. On the host each stage is
compiled only when some row needs it, and its rows are laid over the cores. Inside ``jit``,
``vmap`` or ``grad`` the same code becomes one program.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import _batching
from jaxrel.kernels.search.lockstep import any_in_batch, select

# Called as stage(*options, shared, row, active). A row that is not active only fills a group.
Stage = Callable[..., Any]


@functools.cache
def _side_by_side(stage: Stage, options: tuple[Any, ...]) -> Callable[..., Any]:
    def run(shared: Any, rows: Any, count: Array) -> Any:
        active = jnp.arange(len(jax.tree.leaves(rows)[0])) < count
        return jax.vmap(functools.partial(stage, *options, shared))(rows, active)

    return run


@functools.cache
def _in_turn(stage: Stage, options: tuple[Any, ...]) -> Callable[..., Any]:
    def run(shared: Any, rows: Any, count: Array) -> Any:
        one = jax.jit(functools.partial(stage, *options), inline=True)

        def answer(index: Array) -> Any:
            return one(shared, take(rows, index), index < count)

        def fill(index: Array, table: Any) -> Any:
            return jax.tree.map(lambda whole, row: whole.at[index].set(row), table, answer(index))

        size, shapes = len(jax.tree.leaves(rows)[0]), jax.eval_shape(answer, count)
        empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)
        return lax.fori_loop(0 * count, count, fill, empty)

    return run


def take(rows: Any, index: Any) -> Any:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], rows)


class OnHost:
    """Rows are NumPy arrays. Setting ``halt`` ends the work."""

    xp: Any = np

    def __init__(self, serial: bool = False) -> None:
        self.serial, self.halt = serial, threading.Event()

    def each(
        self,
        stage: Stage,
        shared: Any,
        rows: Any,
        wanted: Any = None,
        otherwise: Any = None,
        *,
        options: tuple[Any, ...] = (),
        width: int = 16,
        vectorise: bool = False,
        size: int = 2**20,
        use: _batching.Use = "brief",
    ) -> Any:
        """Apply ``stage`` to the ``wanted`` rows. The others get ``otherwise``, or zeros.

        A CPU core takes ``width`` rows at a time, in turn unless they ``vectorise``. ``size`` is
        roughly the bytes that a row needs.
        """
        total = len(jax.tree.leaves(rows)[0])
        chosen = np.arange(total) if wanted is None else np.flatnonzero(wanted)
        count = max(len(chosen), 1)
        layout = _batching.lay_out(count, 1, size, serial=self.serial, cpu_width=width)
        batch = _side_by_side if vectorise or layout.lanes[0].platform != "cpu" else _in_turn
        padded = np.resize(chosen, -(-count // layout.width) * layout.width)
        first_group = take(rows, padded[: layout.width])
        program = _batching.compile_for(
            layout, batch(stage, options), shared, first_group, np.int64(0), use=use
        )
        shapes, structure = jax.tree.flatten(program.output)
        table = [np.zeros((total, *leaf.shape[1:]), leaf.dtype) for leaf in shapes]
        table = table if otherwise is None else [np.array(x) for x in jax.tree.leaves(otherwise)]

        def work(device: Any, first: int) -> None:
            places = chosen[first : first + layout.width]
            group = take(rows, padded[first : first + layout.width]) if first else first_group
            answers = program.on(device)(shared, group, np.int64(len(places)))
            for column, values in zip(table, jax.tree.leaves(answers), strict=True):
                column[places] = np.asarray(values)[: len(places)]

        _batching.run_groups(work, len(chosen), layout, self.halt)
        if self.halt.is_set():
            raise InterruptedError
        return jax.tree.unflatten(structure, table)

    def repeat(self, going: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
        """Apply ``body`` while ``going`` holds for some row."""
        while going(state).any():
            state = body(state)
        return state


class InTrace:
    """The same two operations for traced rows."""

    xp: Any = jnp

    def each(
        self,
        stage: Stage,
        shared: Any,
        rows: Any,
        wanted: Any = None,
        otherwise: Any = None,
        *,
        options: tuple[Any, ...] = (),
        **layout: Any,
    ) -> Any:
        wanted = jnp.ones(len(jax.tree.leaves(rows)[0]), bool) if wanted is None else wanted
        answers = jax.vmap(functools.partial(stage, *options, shared))(rows, wanted)
        return answers if otherwise is None else select(wanted, answers, otherwise)

    def repeat(self, going: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
        return lax.while_loop(lambda state: any_in_batch(going(state)), body, state)


Runner = OnHost | InTrace
