"""What the structure of a usage establishes. Nothing here rests on trying values."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_internals.dependence import reads
from jaxrel.kernels.jax_internals.monotony import is_monotone
from jaxrel.problems.systems.redundancy import Resources
from jaxrel.problems.traced_function import cached


class Reading(NamedTuple):
    """``masks`` has a bit for each part that an amount reads, by resource and part.

    If it ``needs_finite`` amounts, some dependence is ruled out only by a factor of 0.
    """

    masks: np.ndarray
    needs_finite: bool

    @property
    def separable(self) -> bool:
        """Whether what each part uses depends on that part alone."""
        own = _bits(self.masks.shape[1])
        return bool(((self.masks | own) == own).all())


def _bits(count: int) -> np.ndarray:
    return np.array([1 << part for part in range(count)], object)


def read(resources: Resources, count: int) -> Reading:
    leaves, structure = jax.tree.flatten(resources)
    numbers = tuple(
        (np.shape(leaf), np.result_type(leaf), np.asarray(leaf).tobytes()) for leaf in leaves
    )
    return _read(structure, numbers, count)


@functools.lru_cache(maxsize=32)
def _read(structure: Any, numbers: tuple[Any, ...], count: int) -> Reading:
    leaves = [np.frombuffer(content, dtype).reshape(shape) for shape, dtype, content in numbers]
    resources, own = jax.tree.unflatten(structure, leaves), _bits(count)

    def work() -> Reading:
        jaxpr = jax.make_jaxpr(lambda r, n: resources.amounts(r, n))(*np.zeros((2, count)))
        sure = Reading(np.array(reads(jaxpr, [own, own], zeros=False)), False)
        if sure.separable:
            return sure
        masks = np.array(reads(jaxpr, [own, own]))
        return Reading(masks, not np.array_equal(masks, sure.masks))

    return cached(work, resources, count)


def _marks(resources: Resources, first: Array, last: Array, copies: Array) -> Array:
    def marked(n: Array) -> Array:
        return is_monotone(lambda r: jnp.stack(resources.amounts(r, n)), first, last)

    return jax.vmap(marked)(copies)


def monotone(resources: Resources, low: np.ndarray, high: np.ndarray, copies: np.ndarray) -> bool:
    """Whether a separable usage is smooth and monotone in each r, for each row of ``copies``."""
    # At 0 and 1 themselves a formula may have a pole. The tables hold those values.
    ends = np.clip([low, high], 1e-100, np.nextafter(1, 0))
    marks = jax.device_get(programs.call(_marks, resources, *ends, copies.astype(float)))
    return bool(marks[..., low < high].all())
