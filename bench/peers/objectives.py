"""Two of the problems for the peers, in NumPy or jax.numpy. Both are minimised."""

import numpy as np

ALPHA = np.array([2.33e-5, 1.45e-5, 5.41e-6, 8.05e-5, 1.95e-5])
VOLUME = np.array([1.0, 2, 3, 4, 2])
WEIGHT = np.array([7.0, 8, 8, 6, 9])
BOXES = {
    "rrap/series": (np.repeat([0.5, 1.0], 5), np.repeat([0.999999, 5.0], 5)),
    "cec2017/f5": (np.full(30, -100.0), np.full(30, 100.0)),
}


def series(x, xp=np):
    """With a linear penalty."""
    r, n = x[:5], xp.round(x[5:])
    wiring = xp.exp(n / 4)
    cost = ALPHA @ ((-1000 / xp.log(r)) ** 1.5 * (n + wiring))
    excess = xp.array([VOLUME @ (n * n) - 110, cost - 175, WEIGHT @ (n * wiring) - 200])
    return xp.maximum(excess, 0).sum() - (1 - (1 - r) ** n).prod()


def rastrigin(table):
    """CEC2017 F5, from a table of the shift and then the matrix."""
    shift, matrix = table[0], 0.0512 * table[1:]

    def objective(x):
        z = matrix @ (x - shift)
        return z @ z - 10 * np.cos(2 * np.pi * z).sum() + 800

    return objective
