"""CEC2017 F1-F30 (Awad et al. 2016), as the organisers' C code computes them.

That code is what the competition ran, so it is followed wherever it departs from the report.
The numbering is the code's. A matrix acts on a column vector.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels import vecmath
from jaxrel.problems.catalog import cec_data, functions
from jaxrel.problems.catalog.functions import constant, rotate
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
_COMPOSITIONS: dict[int, dict[Any, float]] = {
    21: {"rosenbrock": 1, "elliptic": 1e-6, "rastrigin": 1},
    22: {"rastrigin": 1, "griewank": 10, "schwefel": 1},
    23: {"rosenbrock": 1, "ackley": 10, "schwefel": 1, "rastrigin": 1},
    24: {"ackley": 10, "elliptic": 1e-6, "griewank": 10, "rastrigin": 1},
    25: {"rastrigin": 10, "happycat": 1, "ackley": 10, "discus": 1e-6, "rosenbrock": 1},
    26: {"schaffer6": 5e-4, "schwefel": 1, "griewank": 10, "rosenbrock": 1, "rastrigin": 10},
    27: {"hgbat": 10, "rastrigin": 10, "schwefel": 2.5, "cigar": 1e-26, "elliptic": 1e-6}
    | {"schaffer6": 5e-4},
    28: {"ackley": 10, "griewank": 10, "discus": 1e-6, "rosenbrock": 1, "happycat": 1}
    | {"schaffer6": 5e-4},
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
            values.append(_basic(name, block))
    return sum(values[1:], values[0])


def _component(kind: str | int, shift: Array, matrix: Array, x: Array) -> Array:
    if kind == "schaffer7":
        return functions.schaffer7(x - shift)
    if kind == "lunacek":
        t = _signed(x - shift, shift)
        return functions.lunacek(t, rotate(matrix, t))
    z = rotate(matrix, x - shift)
    return _basic(kind, z) if isinstance(kind, str) else _hybrid(kind, z, shift)


def _composition(number: int, shifts: Array, matrices: Array, x: Array) -> Array:
    values = [
        height * _component(kind, shifts[c], matrices[c], x) + 100 * c
        for c, (kind, height) in enumerate(_COMPOSITIONS[number].items())
    ]
    widths = np.array(_UNUSUAL_WIDTHS.get(number, 10 * np.arange(1, len(values) + 1)))
    distance = jnp.maximum(((x - shifts) ** 2).sum(axis=1), jnp.finfo(x.dtype).tiny ** 0.5)
    logs = -distance / constant(2 * len(x) * widths**2, x) - 0.5 * vecmath.log(distance)
    weights = jax.nn.softmax(jnp.where(functions.all_underflow(logs), 0, logs))
    return (weights * jnp.stack(vecmath.once(values))).sum()


@functools.cache
def _objective(kind: str | int) -> Callable[..., Array]:
    """One function object per formula, so that problems which share it share compiled code."""

    def objective(bias: float, shifts: Array, matrices: Array, x: Array) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, 0.0))
        if isinstance(kind, int) and kind in _COMPOSITIONS:
            return _composition(kind, shifts, matrices, x) + bias
        return _component(kind, shifts[0], matrices[0], x) + bias

    return objective


def _build(number: int, dim: int = 30) -> Problem:
    cec_data.check_dim(2017, dim, (10, 30, 50, 100))
    count, read = len(_COMPOSITIONS.get(number, "1")), functools.partial(cec_data.read, 2017)
    shifts = read(f"shift_data_{number}.txt", shape=(count, dim))
    matrices = read(f"M_{number}_D{dim}.txt", shape=(count, dim, dim), flat=True)
    if number in _HYBRIDS or number >= 29:
        # Shuffling after the rotation is the same as shuffling the matrix's rows.
        order = read(f"shuffle_data_{number}_D{dim}.txt", shape=(count, dim, 1), flat=True)
        matrices = np.take_along_axis(matrices, order.astype(int) - 1, axis=1)
    kind = _SIMPLE.split()[number - 1] if number <= 10 else number
    source = f"CEC2017 F{number} (Awad et al. 2016), as in the organisers' C code."
    return Problem(
        Partial(_objective(kind), 100.0 * number, shifts, matrices),
        lower=np.full(dim, -100),
        upper=100,
        name=f"cec2017/f{number}",
        best_known=100 * number,
        source=f"{source} {_NOTES.get(number, '')}".strip(),
    )


BUILDERS = {f"cec2017/f{number}": functools.partial(_build, number) for number in range(1, 31)}
