"""What can be proved about a usage function from its jaxpr, without trying any values."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_internals.dependence import reads
from jaxrel.kernels.jax_internals.monotony import is_monotone
from jaxrel.problems.systems.redundancy import Resources
from jaxrel.problems.trace_cache import cached


class Dependence(NamedTuple):
    """``masks`` has a bit for each part that an amount reads, by resource and part.

    ``needs_finite`` says that some dependence is ruled out only by a factor of 0, so that the masks
    hold only where the amounts are finite.
    """

    masks: np.ndarray
    needs_finite: bool

    @property
    def separable(self) -> bool:
        """Whether what each part uses depends on that part alone."""
        own = _bits(self.masks.shape[1])
        return bool(((self.masks | own) == own).all())


class _Leaf(NamedTuple):
    """An array in a hashable form."""

    shape: tuple[int, ...]
    dtype: np.dtype
    content: bytes


def _bits(count: int) -> np.ndarray:
    """Each part's own bit, as Python integers, since there may be more than 64."""
    return np.array([1 << part for part in range(count)], object)


def trace_dependence(resources: Resources, count: int) -> Dependence:
    """Which of the ``count`` parts each amount depends on."""
    leaves, structure = jax.tree.flatten(resources)
    numbers = tuple(
        _Leaf(np.shape(leaf), np.result_type(leaf), np.asarray(leaf).tobytes()) for leaf in leaves
    )
    return _trace_dependence(structure, numbers, count)


@functools.lru_cache(maxsize=32)
def _trace_dependence(structure: PyTreeDef, numbers: tuple[_Leaf, ...], count: int) -> Dependence:
    leaves = [np.frombuffer(content, dtype).reshape(shape) for shape, dtype, content in numbers]
    resources = jax.tree.unflatten(structure, leaves)
    own = _bits(count)

    def trace() -> Dependence:
        jaxpr = jax.make_jaxpr(lambda r, n: resources.amounts(r, n))(*np.zeros((2, count)))
        structural = Dependence(np.array(reads(jaxpr, [own, own], zeros=False)), False)
        if structural.separable:
            return structural
        masks = np.array(reads(jaxpr, [own, own]))
        return Dependence(masks, not np.array_equal(masks, structural.masks))

    return cached(trace, resources, count)


def _monotone_by_row(resources: Resources, first: Array, last: Array, copies: Array) -> Array:
    def is_monotone_at(n: Array) -> Array:
        return is_monotone(lambda r: jnp.stack(resources.amounts(r, n)), first, last)

    return jax.vmap(is_monotone_at)(copies)


def usage_is_monotone(
    resources: Resources, low: np.ndarray, high: np.ndarray, copies: np.ndarray
) -> bool:
    """Whether a separable usage is smooth and monotone in each r, for each row of ``copies``."""
    # At 0 and 1 themselves a formula may have a pole. The tables hold those values.
    ends = np.clip([low, high], 1e-100, np.nextafter(1, 0))
    marks = jax.device_get(programs.call(_monotone_by_row, resources, *ends, copies.astype(float)))
    return bool(marks[..., low < high].all())
