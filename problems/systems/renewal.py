"""A part with a Weibull life that each repair makes new, by the renewal equation.

Times are in mean lives. The first failure is treated on its own, as it alone matters early on. The later
ones come from the equation on a grid, where its convolutions are products of Fourier transforms.
"""

import functools
import math

import numpy as np

CYCLES = 64  # after this many lives and repairs, the part is taken to be in its long-run state
_NODES, _PANELS = 2**14, 96
_DAMPING = 20.0  # what wraps around in a transform is reduced by e to this power


def _hazard(shape: float, time: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.minimum((np.maximum(time, 0) * math.gamma(1 + 1 / shape)) ** shape, 1e300)


@functools.lru_cache(maxsize=256)
def _later_failures(shape: float, repair: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grid, the chance of being down after any failure but the first, and the density of those."""
    from scipy import special

    step = CYCLES * (1 + repair) / _NODES
    grid = step * np.arange(2 * _NODES + 1)
    damping = np.exp(-_DAMPING * grid[:-1] / grid[-1])

    def tail(excess: np.ndarray) -> np.ndarray:
        """From E(X - t)+, the chances of outlasting each node for a law on the grid with the same mean."""
        return -np.diff(excess) / step

    def transform(tails: np.ndarray) -> np.ndarray:
        return np.fft.rfft(-np.diff(tails, prepend=1) * damping)

    in_repair = tail(repair * np.exp(-grid / repair)) if repair else np.zeros(2 * _NODES)
    life = transform(tail(special.gammaincc(1 / shape, _hazard(shape, grid))))
    cycle = life * transform(in_repair)
    later = life * cycle / (1 - cycle)
    down, density = (
        np.maximum(np.fft.irfft(own) / damping, 0)[:_NODES]
        for own in (later * np.fft.rfft(in_repair * damping), later / step)
    )
    down[0] = density[0] = 0
    return grid[:_NODES], down, density


def weibull_state(shape: float, repair: float, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance that it is down, and its rate of failure if it is up. ``repair`` is the mean time."""
    grid, later_down, later_density = _later_failures(shape, repair)
    hazard = _hazard(shape, time)
    density = shape * hazard * np.exp(-hazard) / np.maximum(time, 1e-300)
    density = density + np.interp(time, grid, later_density, right=1 / (1 + repair))
    down = np.interp(time, grid, later_down, right=repair / (1 + repair))
    if repair:  # the first failure came some time ago, and its repair has lasted since
        ago = np.minimum(time, 30 * repair)[..., None] * np.linspace(0, 1, _PANELS + 1) ** 2
        hazards = _hazard(shape, time[..., None] - ago)
        failing = np.exp(-hazards[..., 1:]) * -np.expm1(np.diff(hazards))
        widths = np.maximum(np.diff(ago) / repair, 1e-300)
        down = down + (failing * np.exp(-ago[..., :-1] / repair) * -np.expm1(-widths) / widths).sum(
            axis=-1
        )
    down = np.minimum(down, 1 - 1e-12)
    return down, density / (1 - down)
