"""Figure 6 of Ling et al. (2025): where one run of SL-COA searches."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

import jaxrel
from jaxrel._optimize.planning import as_problem
from jaxrel._papers.reproduction import Arrays, Reproduction, lazy_picture
from jaxrel._papers.slcoa_variants import VARIANTS
from jaxrel._reports.page import PageItem
from jaxrel.plots._canvas import COLOURS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POPULATION = 30
_ITERATIONS = 100
_PIXELS = 60


def _evaluated_points(numbers: list[int], algorithm: str, seed: int) -> Arrays:
    """Every point that a run evaluates. One black box serves all functions, so it compiles once."""
    seen: list[np.ndarray] = []
    found: Arrays = {}
    evaluate: Callable[[np.ndarray], jax.Array]  # The loop below sets it for each function.

    def record(x: np.ndarray) -> np.ndarray:
        seen.append(
            np.column_stack([x, np.asarray(evaluate(np.resize(x, (_POPULATION, 2))))[: len(x)]])
        )
        return seen[-1][:, 2]

    box = jaxrel.black_box(record, vectorized=True)
    for number in numbers:
        name = f"classic/f{number}"
        # Only f7 has noise, which would blur its picture.
        stated = as_problem(
            jaxrel.problems.get(name, 2, noise=False)
            if number == 7
            else jaxrel.problems.get(name, 2)
        )
        evaluate = jax.jit(jax.vmap(stated.objective))
        seen.clear()
        problem = jaxrel.Problem(box, stated.lower, stated.upper)
        jaxrel.optimize(
            problem,
            algorithm,
            population=_POPULATION,
            iterations=_ITERATIONS,
            seed=seed,
            progress=False,
        )
        grid = np.stack(np.meshgrid(*np.linspace(stated.lower, stated.upper, _PIXELS).T), axis=-1)
        found[f"{number} points"] = np.concatenate(seen)
        found[f"{number} box"] = np.array([stated.lower, stated.upper])
        found[f"{number} ground"] = np.concatenate(
            [evaluate(row) for row in grid.reshape(-1, _POPULATION, 2)]
        )
    return found


def _plot_panels(found: dict[str, np.ndarray], number: int, algorithm: str) -> "Figure":
    from matplotlib.figure import Figure

    points = found[f"{number} points"]
    lower, upper = found[f"{number} box"]
    steps = points[_POPULATION:].reshape(_ITERATIONS, -1, 3)
    picture = Figure(figsize=(7, 4.6), layout="constrained")
    ground, path, average, best = picture.subplots(2, 2).ravel()
    heights = found[f"{number} ground"].argsort().argsort().reshape(_PIXELS, _PIXELS)
    ground.imshow(
        heights,
        "Blues",
        origin="lower",
        extent=(lower[0], upper[0], lower[1], upper[1]),
        aspect="auto",
    )
    ground.plot(*points[:, :2].T, ".", color="black", markersize=1, rasterized=True)
    ground.plot(*points[points[:, 2].argmin(), :2], "*", color=COLOURS[1], markersize=9)
    # An iteration evaluates the iguanas, the hunt and then the flight.
    path.plot(steps[:, _POPULATION // 2, 0], color=COLOURS[0])
    curves = (
        steps[:, _POPULATION // 2 :, 2].mean(axis=1),
        np.minimum.accumulate(steps[..., 2].min(axis=1)),
    )
    for ax, curve in zip((average, best), curves, strict=True):
        ax.plot(curve, color=COLOURS[0])
        ax.set(
            yscale="log" if 0 <= 30 * curve.min() < curve.max() else "linear", xlabel="iteration"
        )
    titles = (
        "search history",
        "x1 of the first coati's hunt",
        "mean value of the moves",
        "least value seen",
    )
    for ax, title in zip(picture.axes, titles, strict=True):
        ax.set_title(f"f{number}: {title}", loc="left", fontsize=10)
    picture.suptitle(algorithm)
    return picture


def reproduce(reproduction: Reproduction) -> list[PageItem]:
    numbers = reproduction.subset(range(1, 15))
    found = reproduction.run_cached(
        _evaluated_points, [(numbers, variant.algorithm) for variant in VARIANTS]
    )
    note = (
        "The paper calls these CEC2005, but its description of them suggests the classic functions of Yao, Liu and "
        "Lin, which are drawn here in two variables. It prints no numbers for them, so there is no verdict."
    )
    shown = [
        lazy_picture(
            f"history f{number}{variant.suffix}", _plot_panels, own, number, variant.algorithm
        )
        for number in numbers
        for variant, own in zip(VARIANTS, found, strict=True)
    ]
    return [note, *shown]
