"""The series redundancy problem for the peers, in NumPy or jax.numpy, with a linear penalty."""

import numpy as np

ALPHA = np.array([2.33e-5, 1.45e-5, 5.41e-6, 8.05e-5, 1.95e-5])
VOLUME = np.array([1.0, 2, 3, 4, 2])
WEIGHT = np.array([7.0, 8, 8, 6, 9])
LOWER, UPPER = np.repeat([0.5, 1.0], 5), np.repeat([0.999999, 5.0], 5)


def penalised(x, xp=np):
    r, n = x[:5], xp.round(x[5:])
    wiring = xp.exp(n / 4)
    cost = ALPHA @ ((-1000 / xp.log(r)) ** 1.5 * (n + wiring))
    excess = xp.array([VOLUME @ (n * n) - 110, cost - 175, WEIGHT @ (n * wiring) - 200])
    return xp.maximum(excess, 0).sum() - (1 - (1 - r) ** n).prod()
