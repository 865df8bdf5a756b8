"""What the polishers share: their contract, and the choice of neighbouring integers.

A polisher improves a run's best point in the last part of its budget. Like an algorithm, it has
pure ``init`` and ``step`` functions and reaches the problem only through `Search`.
"""

from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxrel.kernels.search.search import Search


class Polisher(Protocol):
    """A hashable description of a polish."""

    @property
    def description(self) -> str: ...

    @property
    def rows(self) -> int:
        """The most evaluations in a step."""

    @property
    def share(self) -> float:
        """The most of the budget that it is given."""

    @property
    def steps(self) -> int:
        """The most steps that it has use for."""

    def init(self, search: Search) -> Any: ...

    def step(self, key: Array, state: Any, search: Search) -> tuple[Any, Search]: ...


def even_chances(x: Array, moves: Array, search: Search) -> tuple[Array, Array]:
    """Chances per integer of going up and down by one, for about ``moves`` of each in a row."""

    def chances(possible: Array) -> Array:
        possible &= search.integer
        return possible * jnp.minimum(moves / jnp.maximum(possible.sum(), 1), 0.4)

    return chances(x < search.upper), chances(x > search.lower)


def hop(x: Array, lots: Array, up: Array, down: Array) -> Array:
    """Move each coordinate by +1, -1 or not at all, by uniform ``lots`` and these chances."""
    return x + (lots < up) - (1 - lots < down)
