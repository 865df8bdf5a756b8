"""Evenly spread directions in the space of the objectives, one for each member."""

import functools
import itertools
import math

import numpy as np

_CANDIDATES_A_DIRECTION = 20


def lattice(most: int, objectives: int) -> np.ndarray:
    """All vectors of multiples of 1/H that sum to 1 (Das and Dennis 1998), for the largest H that
    gives at most this many, or else for H = 1.
    """
    steps = 1
    while math.comb(steps + objectives, objectives - 1) <= most:
        steps += 1
    places = steps + objectives - 1
    dividers = np.array(list(itertools.combinations(range(places), objectives - 1)))
    return (np.diff(dividers, axis=1, prepend=-1, append=places) - 1) / steps


@functools.lru_cache(maxsize=16)
def directions(count: int, objectives: int) -> np.ndarray:
    """The largest lattice that has at most ``count`` directions, and more in its widest gaps."""
    chosen = list(lattice(count, objectives)[:count])
    if len(chosen) < count:
        size = _CANDIDATES_A_DIRECTION * count
        candidates = np.random.default_rng(0).dirichlet(np.ones(objectives), size)
        gaps = np.full(size, np.inf)
        for index in range(count):
            if index == len(chosen):
                chosen.append(candidates[gaps.argmax()])
            gaps = np.minimum(gaps, ((candidates - chosen[index]) ** 2).sum(axis=1))
    return np.array(chosen)


def unit_directions(count: int, objectives: int) -> np.ndarray:
    found = directions(count, objectives)
    return found / np.linalg.norm(found, axis=1, keepdims=True)


@functools.lru_cache(maxsize=16)
def neighbours(count: int, objectives: int, size: int) -> np.ndarray:
    """For each direction the ``size`` nearest, with itself first."""
    found = directions(count, objectives)
    distances = (((found - each) ** 2).sum(axis=1).round(12) for each in found)
    return np.array([np.argsort(row, kind="stable")[:size] for row in distances], np.int32)
