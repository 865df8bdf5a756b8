"""Beetle antennae search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.algorithms.draws import Draws
from jaxrel.kernels.search.contract import Algorithm, Budget, option, parameter
from jaxrel.kernels.search.members import Members
from jaxrel.kernels.search.search import Search


def sniff(x: Array, antenna: Array, search: Search) -> tuple[Array, Search]:
    """Return sign(f(x + antenna) - f(x - antenna)) as a column. It costs two evaluations a row."""
    tips, search = search.evaluate(jnp.concatenate([x + antenna, x - antenna]), probe=True)
    right, left = tips.take(slice(len(x))), tips.take(slice(len(x), None))
    return (left.beats(right).astype(x.dtype) - right.beats(left))[:, None], search


class BASState(NamedTuple):
    members: Members
    antenna: Array
    stride: Array


class BAS(Algorithm):
    """Beetle antennae search (Jiang and Li 2017).

    With e a random unit direction, x ← x - δ·e·sign(f(x + d·e) - f(x - d·e)). The move is always
    accepted. Then d ← η·d + d_0 and δ ← η·δ. A step costs 3 evaluations. The whole path is at most
    δ/(1 - η) long, and the default lengths suit a box a few units wide: see ``relative``.

    Departures: the antennae and the beetle are clipped to the box. The source has one beetle; a
    larger population is so many independent beetles.
    Bias: none toward the origin or the diagonal.

    Attributes:
        antenna: The first d.
        antenna_growth: d_0.
        stride: The first δ.
        decay: η.
        relative: Measure the three lengths in widths of the box, not in the problem's units.
    """

    name = "bas"

    antenna: float = parameter(3.0, 0, strict=True)
    antenna_growth: float = parameter(0.001, 0)
    stride: float = parameter(0.8, 0, strict=True)
    decay: float = parameter(0.95, 0, 1)
    relative: bool = option(False)

    def default_population(self, dim: int) -> int:
        return 1

    def default_budget(self, dim: int) -> Budget:
        return Budget(iterations=300)

    def cost(self, population: int) -> float:
        return 3 * population

    def init(self, key: Array, members: Members, search: Search) -> BASState:
        return BASState(members, jnp.asarray(self.antenna), jnp.asarray(self.stride))

    def step(self, key: Array, state: BASState, search: Search) -> tuple[BASState, Search]:
        x = state.members.x
        e = 2 * Draws(key, x).v() - 1
        e *= (search.width if self.relative else 1) / jnp.linalg.norm(e, axis=1, keepdims=True)
        uphill, search = sniff(x, state.antenna * e, search)
        members, search = search.evaluate(x - state.stride * e * uphill)
        antenna = self.decay * state.antenna + self.antenna_growth
        return BASState(members, antenna, self.decay * state.stride), search
