"""Failure modes as the tangent planes at their design points, and the design points of their system."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel.kernels.structural.search_result import SearchResult, no_points
from jaxrel.problems.systems.diagram import Diagram, decomposition_of

if TYPE_CHECKING:
    from jaxrel._structural.planes import Planes

_MOST_POINTS = 24
# If the modes' further planes would add more cut sets than this, only the nearest ones are used.
_MOST_EXTRA_SETS = 512


class LinearisedMode(NamedTuple):
    """One entry's mode as the tangent planes at its design points, nearest first."""

    alphas: np.ndarray
    betas: np.ndarray
    distance: float  # FORM's index
    is_flat: bool  # whether the planes may stand for it in a lower bound


def system_planes(
    diagram: Diagram, names: Sequence[str], modes: Sequence[LinearisedMode], side: int
) -> "Planes":
    """The system's failure as cut sets of planes, or if ``side`` is -1 its survival as path sets."""
    from jaxrel._structural.planes import Planes

    ends = np.cumsum([len(mode.betas) for mode in modes])
    # Beyond any one of its planes, a mode is on the other side from the origin.
    ways = [
        [[plane] for plane in own] if side * mode.betas[0] > 0 else [list(own)]
        for mode, own in zip(modes, map(range, [0, *ends], ends), strict=False)
    ]
    sets = diagram.cut_sets() if side > 0 else diagram.path_sets()
    choices = [[ways[k] for k in sorted(map(names.index, own))] for own in sets]
    if sum(math.prod(map(len, own)) for own in choices) > len(sets) + _MOST_EXTRA_SETS:
        choices = [[way[:1] for way in own] for own in choices]
    indices = [[*itertools.chain(*chosen)] for own in choices for chosen in itertools.product(*own)]
    alphas = np.concatenate([mode.alphas for mode in modes])
    betas = np.concatenate([mode.betas for mode in modes])
    return Planes(side * np.nan_to_num(alphas), side * betas, indices)


def system_design_points(
    diagram: Diagram, names: Sequence[str], modes: Sequence[SearchResult]
) -> tuple[SearchResult, np.ndarray]:
    """From each mode's search for one entry: the system's design points, and the modes' units.

    In those units a mode's value is about its distance from failure, in standard deviations.
    """
    from jaxrel._structural.planes import nearest_point

    values = np.array([found.g_at_origin for found in modes])
    distances = np.array([found.points.distance[0] for found in modes])
    sides = np.where(values > 0, 1, -1)
    alphas = sides[:, None] * np.array([found.points.outward[0] for found in modes])
    g_at_origin = decomposition_of(diagram).circuit.margin(np, values)
    linearised = [
        LinearisedMode(alpha[None], beta[None], beta, True)
        for alpha, beta in zip(alphas, sides * distances, strict=True)
    ]
    planes = system_planes(diagram, list(names), linearised, 1 if g_at_origin > 0 else -1)
    points = []
    for cut_set in planes.possible_sets():
        if len(cut_set) == 1:
            known = modes[cut_set[0]].points
            points += list(known.u[np.isfinite(known.distance)])
        elif len(cut_set) and (
            corner := nearest_point(planes.alphas[cut_set], planes.betas[cut_set])
        ):
            points.append(corner[0])
    slots = no_points(_MOST_POINTS, alphas.shape[1], 0, np)
    for slot, u in enumerate(sorted(points, key=np.linalg.norm)[:_MOST_POINTS]):
        slots.u[slot] = u
        slots.distance[slot] = np.linalg.norm(u)
    calls = sum((found.calls for found in modes[1:]), modes[0].calls)
    scales = np.abs(values) / distances.clip(1e-3, 40)
    system = modes[0]._replace(points=slots, g_at_origin=g_at_origin, calls=calls)
    return system, np.where(np.isfinite(scales) & (scales > 0), scales, 1)
