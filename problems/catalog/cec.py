"""How the CEC suites since 2014 shift, rotate, mix and compose the basic functions.

They follow the organisers' C code, which is what the competitions ran, wherever it departs from
their reports. A matrix acts on a column vector.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrel.kernels import vecmath
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.rotation import Matrix, rotate, sparse_if_quicker
from jaxrel.problems.catalog import cec_data, functions
from jaxrel.problems.catalog.functions import stored
from jaxrel.problems.problem import Problem

_INPUT_SCALES = {
    "rosenbrock": 0.02048,
    "rastrigin": 0.0512,
    "griewank": 6,
    "weierstrass": 0.005,
    "schwefel": 10,
    **dict.fromkeys(("grierosen", "katsuura", "happycat", "hgbat"), 0.05),
}


class Hybrid(NamedTuple):
    """Basic functions of consecutive blocks of variables, whose sizes are in tenths of the dimension."""

    names: tuple[str, ...]
    tenths: tuple[int, ...]

    def sizes(self, dim: int) -> list[int]:
        """They are rounded up, and the first block has what is left."""
        others = [-(-share * dim // 10) for share in self.tenths[1:]]
        return [dim - sum(others), *others]


class Composition(NamedTuple):
    """Components with their heights λ, widths σ and biases."""

    parts: tuple[str | Hybrid, ...]
    heights: tuple[float, ...]
    widths: tuple[float, ...]
    biases: tuple[float, ...]


# Text names a function of `functions`. With a star after it, the function is not rotated.
Formula = str | Hybrid | Composition


def hybrid(**tenths: int) -> Hybrid:
    return Hybrid(tuple(tenths), tuple(tenths.values()))


def composition(
    parts: str | Sequence[Hybrid],
    heights: Sequence[float] = (),
    widths: Sequence[float] = (),
    biases: Sequence[float] = (),
) -> Composition:
    """By default the heights are 1, the widths 10, 20, ... and the biases 0, 100, ..."""
    listed: tuple[str | Hybrid, ...] = (*parts.split(),) if isinstance(parts, str) else (*parts,)
    count = len(listed)
    return Composition(
        listed,
        tuple(heights or [1] * count),
        tuple(widths or range(10, 10 * count + 1, 10)),
        tuple(biases or range(0, 100 * count, 100)),
    )


def _is_unrotated(formula: Formula) -> bool:
    return isinstance(formula, str) and formula.endswith("*")


def _basic(name: str, z: Array) -> Array:
    name = name.removesuffix("*")
    return getattr(functions, name)(_INPUT_SCALES.get(name, 1) * z)


def _signed(z: Array, shift: Array) -> Array:
    return jnp.where(shift[: len(z)] < 0, -0.2 * z, 0.2 * z)


def _hybrid(formula: Hybrid, y: Array, shift: Array) -> Array:
    sizes, values = formula.sizes(len(y)), []
    for name, size, end in zip(formula.names, sizes, itertools.accumulate(sizes), strict=True):
        # The code reuses a buffer, so this one function reads the start of y, not its own block.
        block = y[:size] if name == "schaffer7" else y[end - size : end]
        if name == "lunacek":
            values.append(functions.lunacek(_signed(block, shift), _signed(block, shift)))
        else:
            # XLA fuses five sums at most, and the code for more would not be vectorised.
            value = _basic(name, block)
            values.append(stored(value) if name in ("hgbat", "katsuura") else value)
    return sum(values[1:], values[0])


def _rotated(kind: str | Hybrid, z: Array, shift: Array) -> Array:
    return _basic(kind, z) if isinstance(kind, str) else _hybrid(kind, z, shift)


def _single(kind: str | Hybrid, shifts: Array, matrix: Matrix, x: Array) -> Array:
    shift = shifts[0]
    if _is_unrotated(kind):
        return _rotated(kind, x - shift, shift)
    if kind == "lunacek":
        t = _signed(x - shift, shift)
        return functions.lunacek(t, rotate(matrix, t))
    return _rotated(kind, rotate(matrix, x - shift), shift)


def _weights(distances: Array, widths: Sequence[float], dim: int) -> list[Array]:
    """The components' weights, up to a common factor, from the squared distances to them."""
    logs = distances * functions.constant(-0.5 / (dim * np.square(widths)), distances)
    largest = stored(functools.reduce(jnp.maximum, list(logs)))
    lengths = stored(jnp.sqrt(jnp.maximum(distances, jnp.finfo(logs.dtype).tiny ** 0.5)))
    weights = list(stored(vecmath.exp(logs - largest) / lengths))
    # Far outside the box every weight is 0 as a double, and the code then makes them equal.
    underflow = functools.reduce(jnp.maximum, weights) < vecmath.exp(functions.LEAST_LOG - largest)
    return [vecmath.where(underflow, 1, weight) for weight in weights]


def _composition(formula: Composition, shifts: Array, stack: Matrix, x: Array) -> Array:
    dim = len(x)
    z = rotate(stack, stored(lax.pad(x - shifts[0], np.ones((), x.dtype), [(0, 1, 0)])))
    distances = stored(((x - shifts) ** 2).sum(axis=1))
    values = []
    for c, (kind, height, bias) in enumerate(
        zip(formula.parts, formula.heights, formula.biases, strict=True)
    ):
        value = stored(_rotated(kind, z[c * dim : (c + 1) * dim], shifts[c]))
        # At a component's own centre z is 0 only to rounding, which a root would magnify.
        values.append(vecmath.where(distances[c] == 0, 0, height * value) + bias)
    weights = _weights(distances, formula.widths, dim)
    weighted = [weight * value for weight, value in zip(weights, values, strict=True)]
    return sum(weighted[1:], weighted[0]) / sum(weights)


def _stacked(shifts: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """One matrix that takes (x - shifts[0], 1) to every component's z.

    Measured from the optimum, the first component's z is as exact as if it were found alone.
    """
    offsets = matrices @ (shifts[0] - shifts)[:, :, None]
    return np.vstack(list(np.concatenate([matrices, offsets], axis=2)))


@functools.cache
def _objective(formula: Formula) -> Callable[..., Array]:
    """One function object per formula, so that problems which share it share compiled code."""

    def objective(bias: float, shifts: Array, matrix: Matrix, x: Array) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, 0.0))
        if isinstance(formula, Composition):
            return _composition(formula, shifts, matrix, x) + bias
        return _single(formula, shifts, matrix, x) + bias

    return objective


@dataclasses.dataclass(frozen=True)
class Suite:
    """A year's functions by their numbers.

    Attributes:
        biases: The least values, by default 100 times the number.
        files: The number that a function's data files carry, where it is not its own.
        notes: What a reader should know of a function.
    """

    year: int
    authors: str
    dims: tuple[int, ...]
    usual_dim: int
    formulas: dict[int, Formula]
    biases: Sequence[float] = ()
    files: Sequence[int] = ()
    notes: dict[int, str] = dataclasses.field(default_factory=dict)

    def builders(self) -> dict[str, Callable[..., Problem]]:
        return {
            f"cec{self.year}/f{number}": functools.partial(self._build, number, dim=self.usual_dim)
            for number in self.formulas
        }

    def _shifts_and_matrices(self, number: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
        formula = self.formulas[number]
        parts = formula.parts if isinstance(formula, Composition) else (formula,)
        file, count = self.files[number - 1] if self.files else number, len(parts)
        read = functools.partial(cec_data.read, self.year)
        shifts = read(f"shift_data_{file}.txt", shape=(count, dim))
        matrices = read(f"M_{file}_D{dim}.txt", shape=(count, dim, dim), flat=True)
        matrices[[_is_unrotated(part) for part in parts]] = np.eye(dim)
        if isinstance(parts[0], Hybrid):
            # Shuffling after the rotation is the same as shuffling the matrix's rows.
            order = read(f"shuffle_data_{file}_D{dim}.txt", shape=(count, dim, 1), flat=True)
            matrices = np.take_along_axis(matrices, order.astype(int) - 1, axis=1)
        return shifts, matrices

    def _build(self, number: int, dim: int) -> Problem:
        cec_data.check_dim(self.year, dim, self.dims)
        formula, name = self.formulas[number], f"cec{self.year}/f{number}"
        if isinstance(formula, Hybrid) and dim < 10 and len(formula.names) > 3:
            raise InputError(
                f"{name} has too many blocks for dim {dim}, and its competition left it out"
            )
        shifts, matrices = self._shifts_and_matrices(number, dim)
        matrix = _stacked(shifts, matrices) if isinstance(formula, Composition) else matrices[0]
        bias = self.biases[number - 1] if self.biases else 100 * number
        source = f"CEC{self.year} F{number} ({self.authors}), as in the organisers' C code."
        return Problem(
            Partial(_objective(formula), float(bias), shifts, sparse_if_quicker(matrix)),
            lower=np.full(dim, -100),
            upper=100,
            name=name,
            best_known=bias,
            source=f"{source} {self.notes.get(number, '')}".strip(),
        )
