"""CEC2017 F1-F30 (Awad et al. 2016), as the organisers' C code computes them.

That code is what the competition ran, so it is followed wherever it departs from the report.
The numbering is the code's. A matrix acts on a column vector.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrel.kernels import vecmath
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
_SIMPLE = "cigar powers zakharov rosenbrock rastrigin schaffer7 lunacek rastrigin levy schwefel"
# The blocks, with their sizes in tenths of the dimension.
_HYBRIDS = {
    11: {"zakharov": 2, "rosenbrock": 4, "rastrigin": 4},
    12: {"elliptic": 3, "schwefel": 3, "cigar": 4},
    13: {"cigar": 3, "rosenbrock": 3, "lunacek": 4},
    14: {"elliptic": 2, "ackley": 2, "schaffer7": 2, "rastrigin": 4},
    15: {"cigar": 2, "hgbat": 2, "rastrigin": 3, "rosenbrock": 3},
    16: {"schaffer6": 2, "hgbat": 2, "rosenbrock": 3, "schwefel": 3},
    17: {"katsuura": 1, "ackley": 2, "grierosen": 2, "schwefel": 2, "rastrigin": 3},
    18: {"elliptic": 2, "ackley": 2, "rastrigin": 2, "hgbat": 2, "discus": 2},
    19: {"cigar": 2, "rastrigin": 2, "grierosen": 2, "weierstrass": 2, "schaffer6": 2},
    20: {"hgbat": 1, "katsuura": 1, "ackley": 2, "rastrigin": 2, "schwefel": 2, "schaffer7": 2},
}
# The components, with their heights λ. A number stands for that hybrid.
_COMPOSITIONS: dict[int, dict[str | int, float]] = {
    21: {"rosenbrock": 1, "elliptic": 1e-6, "rastrigin": 1},
    22: {"rastrigin": 1, "griewank": 10, "schwefel": 1},
    23: {"rosenbrock": 1, "ackley": 10, "schwefel": 1, "rastrigin": 1},
    24: {"ackley": 10, "elliptic": 1e-6, "griewank": 10, "rastrigin": 1},
    25: {"rastrigin": 10, "happycat": 1, "ackley": 10, "discus": 1e-6, "rosenbrock": 1},
    26: {"schaffer6": 5e-4, "schwefel": 1, "griewank": 10, "rosenbrock": 1, "rastrigin": 10},
    27: {
        "hgbat": 10,
        "rastrigin": 10,
        "schwefel": 2.5,
        "cigar": 1e-26,
        "elliptic": 1e-6,
        "schaffer6": 5e-4,
    },
    28: {
        "ackley": 10,
        "griewank": 10,
        "discus": 1e-6,
        "rosenbrock": 1,
        "happycat": 1,
        "schaffer6": 5e-4,
    },
    29: {15: 1, 16: 1, 17: 1},
    30: {15: 1, 18: 1, 19: 1},
}
_UNUSUAL_WIDTHS = {26: (10, 20, 20, 30, 40), 29: (10, 30, 50), 30: (10, 30, 50)}
_NOTES = {
    2: "The organisers withdrew this function, and later reports renumber the rest.",
    6: "It is Schaffer's F7, neither rotated nor scaled.",
    8: "The rounding that the report describes has no effect in the code.",
    9: "Its minimiser is not the shift vector.",
}


def _basic(name: str, z: Array) -> Array:
    return getattr(functions, name)(_INPUT_SCALES.get(name, 1) * z)


def _signed(z: Array, shift: Array) -> Array:
    return jnp.where(shift[: len(z)] < 0, -0.2 * z, 0.2 * z)


def _hybrid(number: int, y: Array, shift: Array) -> Array:
    sizes = [tenths * len(y) // 10 for tenths in _HYBRIDS[number].values()]
    values = []
    for name, size, end in zip(_HYBRIDS[number], sizes, itertools.accumulate(sizes), strict=True):
        # The code reuses a buffer, so this one function reads the start of y, not its own block.
        block = y[:size] if name == "schaffer7" else y[end - size : end]
        if name == "lunacek":
            values.append(functions.lunacek(_signed(block, shift), _signed(block, shift)))
        else:
            # XLA fuses five sums at most, and the code for more would not be vectorised.
            value = _basic(name, block)
            values.append(stored(value) if name in ("hgbat", "katsuura") else value)
    return sum(values[1:], values[0])


def _rotated(kind: str | int, z: Array, shift: Array) -> Array:
    return _basic(kind, z) if isinstance(kind, str) else _hybrid(kind, z, shift)


def _single(kind: str | int, shifts: Array, matrix: Matrix, x: Array) -> Array:
    shift = shifts[0]
    if kind == "schaffer7":
        return functions.schaffer7(x - shift)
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


def _composition(number: int, shifts: Array, stack: Matrix, x: Array) -> Array:
    dim = len(x)
    parts = _COMPOSITIONS[number]
    z = rotate(stack, stored(lax.pad(x - shifts[0], np.ones((), x.dtype), [(0, 1, 0)])))
    distances = stored(((x - shifts) ** 2).sum(axis=1))
    values = []
    for c, (kind, height) in enumerate(parts.items()):
        value = stored(_rotated(kind, z[c * dim : (c + 1) * dim], shifts[c]))
        # At a component's own centre z is 0 only to rounding, which a root would magnify.
        values.append(vecmath.where(distances[c] == 0, 0, height * value) + 100 * c)
    widths = _UNUSUAL_WIDTHS.get(number, range(10, 10 * len(parts) + 1, 10))
    weights = _weights(distances, widths, dim)
    weighted = [weight * value for weight, value in zip(weights, values, strict=True)]
    return sum(weighted[1:], weighted[0]) / sum(weights)


def _stacked(shifts: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """One matrix that takes (x - shifts[0], 1) to every component's z.

    Measured from the optimum, the first component's z is as exact as if it were found alone.
    """
    offsets = matrices @ (shifts[0] - shifts)[:, :, None]
    return np.vstack(list(np.concatenate([matrices, offsets], axis=2)))


@functools.cache
def _objective(kind: str | int) -> Callable[..., Array]:
    """One function object per formula, so that problems which share it share compiled code."""

    def objective(bias: float, shifts: Array, matrix: Matrix, x: Array) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, 0.0))
        if isinstance(kind, int) and kind in _COMPOSITIONS:
            return _composition(kind, shifts, matrix, x) + bias
        return _single(kind, shifts, matrix, x) + bias

    return objective


def _build(number: int, dim: int = 30) -> Problem:
    cec_data.check_dim(2017, dim, (10, 30, 50, 100))
    count = len(_COMPOSITIONS[number]) if number in _COMPOSITIONS else 1
    read = functools.partial(cec_data.read, 2017)
    shifts = read(f"shift_data_{number}.txt", shape=(count, dim))
    matrices = read(f"M_{number}_D{dim}.txt", shape=(count, dim, dim), flat=True)
    if number in _HYBRIDS or number >= 29:
        # Shuffling after the rotation is the same as shuffling the matrix's rows.
        order = read(f"shuffle_data_{number}_D{dim}.txt", shape=(count, dim, 1), flat=True)
        matrices = np.take_along_axis(matrices, order.astype(int) - 1, axis=1)
    matrix = _stacked(shifts, matrices) if number in _COMPOSITIONS else matrices[0]
    kind = _SIMPLE.split()[number - 1] if number <= 10 else number
    source = f"CEC2017 F{number} (Awad et al. 2016), as in the organisers' C code."
    return Problem(
        Partial(_objective(kind), 100.0 * number, shifts, sparse_if_quicker(matrix)),
        lower=np.full(dim, -100),
        upper=100,
        name=f"cec2017/f{number}",
        best_known=100 * number,
        source=f"{source} {_NOTES.get(number, '')}".strip(),
    )


BUILDERS = {f"cec2017/f{number}": functools.partial(_build, number) for number in range(1, 31)}
