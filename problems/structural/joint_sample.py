"""Draws of all the variables of a limit state together, with g at each."""

import math
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.compiler.machine import require_memory
from jaxrel.kernels.structural.surface import Model, ModelParams, Surface
from jaxrel.kernels.types import Seed
from jaxrel.problems.black_box import NamedAnswer
from jaxrel.problems.structural.model import forget_model, model_of, take_unreported_calls
from jaxrel.problems.structural.numbering import (
    LimitStateLike,
    bound_of,
    layout_of,
    numbers_of,
    space_of,
)
from jaxrel.problems.structural.statistics import generator_of

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS_A_PIECE = 2**18
_LARGEST_PIECE = 4096


def _points_and_values(
    model: Model, params: ModelParams, u: Array, counts: Array
) -> tuple[Array, Array]:
    """The variables, and the value of g or of each of its modes."""
    surface = Surface(model, params)
    x = jax.vmap(lambda u: model.space.point(params, u))(u)
    values = jax.vmap(surface.g if model.circuit is None else surface.all_modes)(x, counts)
    return x, values.reshape(len(u), -1)


def _evaluate(model: Model, rows: ModelParams, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`_points_and_values` for each entry in turn, in pieces of one size, which compile once."""
    size = min(max(_NUMBERS_A_PIECE // model.space.count, 1), _LARGEST_PIECE)
    answers = []
    for entry in range(len(rows.constants)):
        params = jax.tree.map(lambda leaf, entry=entry: leaf[entry], rows)
        for first in range(0, max(len(u), 1), size):
            piece = u[first : first + size]
            padded = np.pad(piece, ((0, size - len(piece)), (0, 0)))
            counts = np.arange(size) < len(piece)
            answer = programs.call(_points_and_values, model, params, padded, counts)
            answers.append([np.asarray(part)[: len(piece)] for part in answer])
    x, values = map(np.concatenate, zip(*answers, strict=True))
    return x, values


def _columns(
    state: LimitStateLike, model: Model, x: np.ndarray, values: np.ndarray
) -> dict[str, np.ndarray]:
    results = {"g": values[:, 0]}
    if model.circuit is not None:
        results["g"] = model.circuit.margin(np, values.T)
        results |= {f"g.{name}": own for name, own in zip(model.modes, values.T, strict=True)}
    each = iter(x.T)
    by_variable = {
        name: {name if size is None else f"{name}[{k}]": next(each) for k in range(size or 1)}
        for name, size in layout_of(state)
    }
    return {
        (f"variables.{name}" if name in results else name): column
        for variable in state.variables
        for name, column in by_variable[variable].items()
    } | results


def sample_frame(state: LimitStateLike, n: int, seed: Seed) -> "pd.DataFrame":
    """What `LimitState.sample` returns."""
    import pandas as pd

    n = checks.whole_number("n", n, 0)
    if state.interval_names:
        name = state.interval_names[0]
        raise InputError(
            f"{name} is an interval, which has no distribution to draw from. Give it a value first, "
            f"as in state.replace({name}=...)"
        )
    if checks.within_transform((numbers_of(state), model_of(state))):
        raise InputError("a limit state cannot be sampled inside jit, vmap or grad")
    space, rows = space_of(state), n * math.prod(state.shape)
    require_memory(32.0 * rows * (space.count + space.constants + 1), f"a sample of {rows:,} rows")
    u = generator_of(seed).standard_normal((n, space.dim))
    while True:
        model = model_of(state)
        try:
            x, values = _evaluate(model, bound_of(state), u)
            break
        except NamedAnswer as answer:  # only a call shows that a black box returns several modes
            forget_model(state, answer)
    take_unreported_calls(state)  # they were this sample's, and no later analysis should count them
    index = None
    if state.shape:
        names = [*[None] * len(state.shape), "draw"]
        index = pd.MultiIndex.from_product([*map(range, state.shape), range(n)], names=names)
    return pd.DataFrame(_columns(state, model, x, values), index=index)
