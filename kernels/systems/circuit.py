"""The exact reliability of a system, from a list of decisions.

Each node asks whether one part works, and then takes the value of its ``high`` or ``low`` node:

    R = R_part·R_high + Q_part·R_low        Q = R_part·Q_high + Q_part·Q_low

A part is a component, or an earlier node that shares no component with the two branches. R and Q
are both sums of products, so each keeps its relative precision however small it is.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.kernels.types import AnyArray, ArrayModule

# Values are numbered: these two, then the components, then the nodes.
FAILS, WORKS, FIRST_COMPONENT = 0, 1, 2
# Up to this many nodes are written out as arithmetic, which fuses with what comes before and after.
_UNROLLED = 64
_TABLE_BYTES = 2**26

Pair: TypeAlias = tuple[Array, Array]  # R and Q


def difference(high: Pair, low: Pair) -> Array:
    """R_high - R_low. That equals Q_low - Q_high, and the smaller numbers lose fewer digits."""
    return jnp.where(high[0] < low[1], high[0] - low[0], low[1] - high[1])


@jax.custom_jvp
def _decide(part: Pair, high: Pair, low: Pair) -> Pair:
    return part[0] * high[0] + part[1] * low[0], part[0] * high[1] + part[1] * low[1]


@_decide.defjvp
def _decide_jvp(primals: tuple[Pair, ...], tangents: tuple[Pair, ...]) -> tuple[Pair, Pair]:
    (part, high, low), (d_part, d_high, d_low) = primals, tangents
    tangent = difference(high, low) * d_part[0] + part[0] * d_high[0] + part[1] * d_low[0]
    return _decide(*primals), (tangent, -tangent)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Circuit:
    """``nodes`` has a row (part, high, low) for each node, after the nodes that it reads."""

    components: int
    nodes: np.ndarray
    root: int

    @functools.cached_property
    def _key(self) -> tuple[int, bytes, int]:
        return self.components, self.nodes.tobytes(), self.root

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Circuit) and self._key == other._key

    @property
    def is_series(self) -> bool:
        """Whether every component is needed."""
        return len(self.nodes) == self.components - 1 and bool((self.nodes[:, 2] == FAILS).all())

    @functools.cached_property
    def _layers(self) -> tuple[np.ndarray, int]:
        """The nodes in equally wide layers that read only earlier ones, and the root's new number."""
        first = FIRST_COMPONENT + self.components
        depths = [0] * first
        for part, high, low in self.nodes.tolist():
            depths.append(1 + max(depths[part], depths[high], depths[low]))
        depth = np.array(depths[first:]) - 1
        counts = np.bincount(depth)
        order = np.argsort(depth, kind="stable")
        width = -(-len(depth) // len(counts))
        padded = -(-counts // width) * width
        padding_before = np.cumsum(padded - counts) - (padded - counts)
        slots = np.arange(len(depths))
        slots[first + order] += padding_before[depth[order]] + np.arange(len(order)) - order
        layers = np.zeros((padded.sum(), 3), np.int32)
        layers[slots[first:] - first] = slots[self.nodes]
        return layers.reshape(-1, width, 3).swapaxes(1, 2), int(slots[self.root])

    def __call__(self, works: Array, fails: Array) -> tuple[Array, Array]:
        """R and Q, from those of the components, each pair of which adds up to 1."""
        evaluate = self._unrolled if len(self.nodes) <= _UNROLLED else self._layered
        works, fails = evaluate(works, fails)
        # The larger of the two is best found from the smaller.
        return jnp.where(fails < 0.5, 1 - fails, works), jnp.where(fails < 0.5, fails, 1 - works)

    def _unrolled(self, works: Array, fails: Array) -> Pair:
        zero, one = jnp.zeros((), works.dtype), jnp.ones((), works.dtype)
        values = [(zero, one), (one, zero), *zip(works, fails, strict=True)]
        for part, high, low in self.nodes.tolist():
            values.append(_decide(values[part], values[high], values[low]))
        return values[self.root]

    def _layered(self, works: Array, fails: Array) -> Pair:
        layers, root = self._layers
        first = FIRST_COMPONENT + self.components
        width = layers.shape[-1]

        def column(ends: list[int], components: Array) -> Array:
            known = jnp.concatenate([jnp.array(ends, works.dtype), components])
            return jnp.pad(known, (0, len(layers) * width))

        def fill(table: Pair, layer: tuple[AnyArray, AnyArray]) -> tuple[Pair, None]:
            start, reads = layer
            read = [
                tuple(side.at[rows].get(mode="promise_in_bounds") for side in table)
                for rows in reads
            ]
            write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return jax.tree.map(write, table, _decide(*read)), None

        table = column([0, 1], works), column([1, 0], fails)
        table, _ = lax.scan(fill, table, (first + width * np.arange(len(layers)), layers))
        return table[0][root], table[1][root]

    def margin(self, xp: ArrayModule, margins: Any) -> Any:
        """The system's margin against failure, from those of its components along the first axis.

        It is the least in series and the greatest in parallel, so it is positive if the system works.
        """
        values = [-np.inf, np.inf, *margins]
        for part, high, low in self.nodes.tolist():
            working = values[part] if high == WORKS else xp.minimum(values[part], values[high])
            values.append(working if low == FAILS else xp.maximum(working, values[low]))
        return values[self.root]

    def works(self, states: np.ndarray) -> np.ndarray:
        """Whether the system works, given whether each component does, along the first axis."""
        values = [np.zeros(states.shape[1:], bool), np.ones(states.shape[1:], bool), *states]
        for part, high, low in self.nodes.tolist():
            values.append(np.where(values[part], values[high], values[low]))
        return values[self.root]

    def map(self, function: Callable[[Array], Array], rows: Array) -> Array:
        """Apply a function that calls this circuit to many rows, within bounded memory."""
        fitting = max(_TABLE_BYTES // (32 * (len(self.nodes) + self.components)), 1)
        if len(rows) <= fitting:
            return jax.vmap(function, 0, 0)(rows)
        return lax.map(function, rows, batch_size=fitting)

    def birnbaum(self, works: Array, fails: Array) -> Array:
        """∂R/∂p for each component, which is R with it working less R with it failed."""
        return jax.grad(lambda gain: self(works + gain, fails - gain)[0])(jnp.zeros_like(works))

    def relevant(self) -> np.ndarray:
        """Mark the components that the root depends on."""
        first = FIRST_COMPONENT + self.components
        nodes = self.nodes.tolist()
        read = [False] * (first + len(nodes))
        read[self.root] = True
        for value in reversed(range(first, len(read))):
            if read[value]:
                for other in nodes[value - first]:
                    read[other] = True
        return np.array(read[FIRST_COMPONENT:first])

    def cheapest_path(self, prices: np.ndarray) -> np.ndarray:
        """Mark the cheapest set of components whose working is enough, or none if all are infinite."""
        first = FIRST_COMPONENT + self.components
        costs = [np.inf, 0.0, *prices.tolist()]
        for part, high, low in self.nodes.tolist():
            costs.append(min(costs[part] + costs[high], costs[low]))
        chosen = np.zeros(first, bool)
        stack = [self.root] if costs[self.root] < np.inf else []
        while stack:
            if (value := stack.pop()) < first:
                chosen[value] = True
            else:
                part, high, low = self.nodes[value - first].tolist()
                stack += [low] if costs[low] == costs[value] else [part, high]
        return chosen[FIRST_COMPONENT:]
