"""`sobol`: the share of the variance of g that each variable accounts for."""

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxrel._runtime.runner import take
from jaxrel._structural.arguments import as_limit_state, seed_key, within_transform
from jaxrel._structural.resuming import resumable
from jaxrel._structural.runner import SurfaceRunner
from jaxrel._structural.sampler import numbers_in
from jaxrel._structural.sampling_programs import BlockRows, rows_of
from jaxrel._structural.sobol_sums import COLUMNS, Indices, indices_from
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.structural import pick_freeze, sampling
from jaxrel.kernels.structural.pick_freeze import BlockSums
from jaxrel.kernels.structural.surface import Model, ModelParams, Surface
from jaxrel.kernels.types import Key, Seed
from jaxrel.problems.black_box import NamedAnswer
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import (
    forget_model,
    model_of,
    take_unreported_calls,
)
from jaxrel.problems.structural.numbering import bound_of

if TYPE_CHECKING:
    import pandas as pd

_SAMPLES, _BLACK_BOX_SAMPLES, _FEWEST = 2**16, 2**10, 32
_NUMBERS_A_BATCH = 2**20
_BLOCKS_A_GROUP = 16
_UNCORRELATED = 1e-12


def _dependent_pairs(state: LimitState) -> np.ndarray:
    """A matrix that marks the pairs of random variables that are joined, in any entry."""
    size = len(state.random_names)
    joined = np.eye(size, dtype=bool)
    if bound_of(state).factor is not None:
        correlations = np.reshape(state.normal_correlation, (-1, size, size))
        joined |= (np.abs(correlations) > _UNCORRELATED).any(axis=0)
    for group in state.copula:
        members = np.isin(state.random_names, group)
        joined |= members & members[:, None]
    return joined


def _groups(state: LimitState) -> np.ndarray:
    """A row for each group that is independent of the rest, which marks its random variables."""
    joined = _dependent_pairs(state)
    first = np.arange(len(joined))  # the first member of each variable's group
    while (first != (lower := np.where(joined, first, len(first)).min(axis=1))).any():
        first = lower
    return first == np.unique(first)[:, None]


def _group_name(state: LimitState, members: np.ndarray) -> str:
    """Such as "R, S". A whole vector goes by its own name."""
    names = [name for name, member in zip(state.random_names, members, strict=True) if member]
    others = set(state.random_names) - set(names)
    split = {name.rpartition("[")[0] for name in others if name not in state.variables}
    stems = (name if name in state.variables else name.rpartition("[")[0] for name in names)
    shown = (name if stem in split else stem for name, stem in zip(names, stems, strict=True))
    return ", ".join(dict.fromkeys(shown))


def _block(shared: tuple[Model, Key, Array, Array], row: BlockRows, active: Array) -> BlockSums:
    model, key, groups, like = shared
    key = random.fold_in(key, row.block)
    return pick_freeze.block(Surface(model, row.params), groups, key, row.samples * active, like)


def _indices_of_entry(
    model: Model, params: ModelParams, groups: np.ndarray, samples: int, key: Key
) -> list[Indices]:
    """Those of each mode. Every entry has the same draws, so that a sweep is smooth."""
    size = sampling.block_size(model.space.dim, model.expensive)
    width = 1 if model.expensive else _BLOCKS_A_GROUP
    most = 1 if model.expensive else max(_NUMBERS_A_BATCH // numbers_in(params), 1)
    runner, shared = SurfaceRunner(model), (model, key, groups, np.zeros(size))
    counts = np.minimum(samples - np.arange(0, samples, size), size)
    batches: list[BlockSums] = []
    for first in range(0, len(counts), most):
        own = counts[first : first + most]
        rows = rows_of(params, (), first + np.arange(len(own)), own)
        batches.append(runner.each(_block, shared, rows, width=width, effort="long"))
        if np.isnan(batches[-1].unit).any(axis=0).all():  # further calls could not give an index
            break
    sums = BlockSums._make(map(np.concatenate, zip(*batches, strict=True)))
    done, modes = sums.unit.shape
    return [indices_from(take(sums, np.s_[:, mode]), counts[:done]) for mode in range(modes)]


@resumable
@entry_point
def sobol(model: LimitState | str, samples: int | None = None, seed: Seed = 0) -> "pd.DataFrame":
    """Estimate the Sobol indices of g, with their standard errors.

    "first" is the share of the variance of g that a variable accounts for alone, by the estimator of
    Saltelli et al. (2010) on centred values. "total" includes its interactions, by Jansen's (1999).
    Dependent variables have no shares of their own, so each such group has one row, named as in "R, S".
    If g is constant or not finite somewhere, the indices are NaN. That gives a warning, as does a
    variance that rests on so few samples that the errors may be too small.

    Args:
        model: A `LimitState` without intervals, or a catalogue name.
        samples: g is called ``samples * (rows + 2)`` times for each entry. By default 65,536, and
            1,024 for a black box.
        seed: A whole number, or a JAX key.

    Returns:
        A row for each variable, with "first", "first_error", "total" and "total_error". Before the
        variable, the index has a level for each axis of array parameters and one for the mode, if
        there are any. ``attrs["calls"]`` counts the calls of g.

    Examples:
        >>> import jaxrel
        >>> variables = {"R": jaxrel.Normal(5, 0.8), "S": jaxrel.Normal(2, 0.4)}
        >>> table = jaxrel.sobol(jaxrel.LimitState(lambda R, S: R - S, variables))
        >>> table["first"].round(1).to_dict()
        {'R': 0.8, 'S': 0.2}
    """
    state = as_limit_state(model)
    key = seed_key(seed)
    if within_transform(state, key):
        raise InputError("sobol cannot run inside jit, vmap or grad. Give it arrays of parameters")
    if state.interval_names:
        raise InputError(
            f"the intervals {', '.join(state.interval_names)} have no variance to share. Give them "
            "distributions, or arrays of values with state.replace"
        )
    usual = _BLACK_BOX_SAMPLES if model_of(state).expensive else _SAMPLES
    count = checks.whole_number("samples", usual if samples is None else samples)
    if count < _FEWEST:
        raise InputError(f"samples must be at least {_FEWEST} for the errors to hold, not {count}")
    groups = _groups(state)
    if len(groups) == 1 < len(state.random_names):
        raise InputError(
            "all the random variables depend on one another, so the variance of g cannot be shared "
            "among them. Sobol indices need at least two independent variables or groups"
        )
    params = bound_of(state)
    while True:
        traced = model_of(state)
        try:
            indices = [
                _indices_of_entry(traced, take(params, row), groups, count, key)
                for row in range(math.prod(state.shape))
            ]
        except NamedAnswer as answer:  # only a call shows that a black box returns several modes
            forget_model(state, answer)
        else:
            return _table(state, traced.modes if traced.circuit else (), groups, indices)


def _table(
    state: LimitState, modes: tuple[str, ...], groups: np.ndarray, indices: list[list[Indices]]
) -> "pd.DataFrame":
    import pandas as pd

    places: dict[str, list[str]] = {}
    for entry, of_entry in zip(np.ndindex(state.shape), indices, strict=True):
        for mode, own in zip(modes or [""], of_entry, strict=True):
            where = ([f"mode {mode}"] if mode else []) + ([f"entry {list(entry)}"] if entry else [])
            places.setdefault(own.doubt, []).append(" of ".join(where))
    for doubt, found in places.items():
        if doubt:
            shown = ", ".join(found[:5] + (["and more"] if len(found) > 5 else []))
            warnings.warn(f"{doubt} ({shown})" if shown else doubt, RuntimeWarning, stacklevel=2)

    names = [_group_name(state, members) for members in groups]
    levels = [*map(range, state.shape), *([modes] if modes else [])]
    titles = [None] * len(state.shape) + (["mode"] if modes else []) + ["variable"]
    index = (
        pd.MultiIndex.from_product([*levels, names], names=titles)
        if levels
        else pd.Index(names, name="variable")
    )
    table = pd.DataFrame(np.vstack([own.table for row in indices for own in row]), index, COLUMNS)
    drawn = sum(row[0].samples for row in indices)
    table.attrs["calls"] = drawn * (len(groups) + 2) + take_unreported_calls(state)
    return table
