"""A small `Circuit` as data, so that one compiled search serves every diagram of a size.

A circuit's own arithmetic is compiled anew for each diagram, which takes seconds inside a search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxrel.kernels.systems.circuit import FIRST_COMPONENT, Circuit, difference
from jaxrel.kernels.types import AnyArray

# The nodes are visited one by one. A larger circuit is quicker in its own layers.
MOST_NODES = 64


class NodeTable(NamedTuple):
    """The ``nodes`` and the ``root`` of a `Circuit`."""

    nodes: AnyArray
    root: AnyArray

    @classmethod
    def of(cls, circuit: Circuit) -> "NodeTable":
        return cls(circuit.nodes.astype(np.int32), np.array(circuit.root, np.int32))

    def birnbaum(self, works: Array, fails: Array) -> Array:
        """As `Circuit.birnbaum`."""
        return _birnbaum(self, works[:, None], fails[:, None])[:, 0]


def _row(table: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _with_row(table: Array, index: AnyArray, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


@custom_vmap
def _birnbaum(circuit: NodeTable, works: Array, fails: Array) -> Array:
    """Reverse-mode differentiation, for a column of components at each point."""
    first, points = FIRST_COMPONENT + len(works), works.shape[1]
    nodes = jnp.asarray(circuit.nodes)
    numbers = first + jnp.arange(len(nodes), dtype=jnp.int32)
    ends = jnp.broadcast_to(jnp.array([[0, 1], [1, 0]], works.dtype)[..., None], (2, 2, points))
    unknown = jnp.zeros((len(numbers), 2, points), works.dtype)

    def evaluate(values: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        number, reads = node
        part, high, low = (_row(values, index) for index in reads)
        return _with_row(values, number, part[0] * high + part[1] * low), None

    values = jnp.concatenate([ends, jnp.stack([works, fails], axis=1), unknown])
    values, _ = lax.scan(evaluate, values, (numbers, nodes))

    def propagate(gradients: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        number, reads = node
        part, high, low = (_row(values, index) for index in reads)
        partials = jnp.stack([difference((high[0], high[1]), (low[0], low[1])), *part])
        terms = lax.optimization_barrier(_row(gradients, number) * partials)
        for index, term in zip(reads, terms, strict=True):
            gradients = _with_row(gradients, index, _row(gradients, index) + term)
        return gradients, None

    at_root = _with_row(jnp.zeros_like(values[:, 0]), circuit.root, jnp.ones_like(works[0]))
    gradients, _ = lax.scan(propagate, at_root, (numbers, nodes), reverse=True)
    return gradients[FIRST_COMPONENT:first]


@_birnbaum.def_vmap
def _as_more_points(
    size: int, batched: list[object], circuit: NodeTable, works: Array, fails: Array
) -> tuple[Array, bool]:
    """The batch joins the last axis, along which the loops vectorise. It shares one circuit."""
    assert jax.tree.leaves(batched) == [False, False, True, True]
    columns = (jnp.moveaxis(side, 0, 1).reshape(side.shape[1], -1) for side in (works, fails))
    found = _birnbaum(circuit, *columns)
    return jnp.moveaxis(found.reshape(len(found), size, -1), 1, 0), True
