"""The numbers that make an instance of a BBOB function, from COCO's legacy generator."""

import math

import numpy as np

_MODULUS, _MULTIPLIER = 2**31 - 1, 16807
_TABLE, _WARM_UP = 32, 40
# F4 is drawn as F3 is, and F18 as F17.
_DRAWN_AS = {4: 3, 18: 17}
OTHER_SEED = 10**6


def seed_of(number: int, instance: int) -> int:
    return _DRAWN_AS.get(number, number) + 10_000 * instance


def uniform(count: int, seed: int) -> np.ndarray:
    """A Lehmer generator, whose outputs are shuffled through a table."""
    states = [max(seed, 1)]
    for _ in range(_WARM_UP + count):
        states.append(_MULTIPLIER * states[-1] % _MODULUS)
    table = states[_WARM_UP : _WARM_UP - _TABLE : -1]
    outputs = [table[0]]
    for state in states[_WARM_UP + 1 :]:
        place = outputs[-1] // (2**26 + 1)
        outputs.append(table[place])
        table[place] = state
    return np.array(outputs[1:]) / _MODULUS


def normal(count: int, seed: int) -> np.ndarray:
    area, angle = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(area)) * np.cos(2 * np.pi * angle)


def rotation(dim: int, seed: int) -> np.ndarray:
    """Normal columns, made orthonormal in their order."""
    q, triangle = np.linalg.qr(normal(dim * dim, seed).reshape(dim, dim).T)
    return q * np.sign(np.diagonal(triangle))


def minimiser(dim: int, seed: int) -> np.ndarray:
    point = 8 * np.floor(1e4 * uniform(dim, seed)) / 1e4 - 4
    return np.where(point == 0, -1e-5, point)


def minimum(seed: int) -> float:
    ratio = normal(1, seed)[0] / normal(1, seed + 1)[0]
    return float(np.clip(math.floor(1e4 * ratio + 0.5) / 100, -1000, 1000))
