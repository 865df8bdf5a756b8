"""Sequential Monte Carlo: carry samples from the variables' own density to the evidence and to failure.

Margins are approached through levels, as in subset simulation, and a likelihood by raising it to a
growing power, so that it needs no bound. A run chooses its stages as it goes, which biases its
estimates a little. A run that repeats another's stages is unbiased.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel._structural.evidence import ObservedEntry, Points
from jaxrel._structural.rotated_mixture import (
    RotatedMixture,
    far_reaching,
    fit_mixture,
    log_sum_exp,
)

_KEPT = 0.15  # of the samples, at each level
_ACCEPTANCE = 0.35
_MOST_LEVELS = 100
_ENOUGH = 50  # effective samples to start from
_LARGEST = float(np.finfo(float).max)
REACHED = -_LARGEST  # only -∞ lies below this level
_NUMBERS_A_BATCH = 2**19


class Target(NamedTuple):
    """The variables' own density, times a power of the likelihood, below a level of each distance."""

    power: float = 0.0
    shortfall: float = math.inf
    height: float = math.inf

    def log_weights(self, points: Points) -> np.ndarray:
        inside = points.log_likelihood > -np.inf
        if self.shortfall < math.inf:
            inside &= points.shortfall < self.shortfall
        if self.height < math.inf:
            inside &= points.height < self.height
        return np.where(inside, self.power * points.log_likelihood, -np.inf)


class Stage(NamedTuple):
    """How a run got to a target: the samples that it kept, and the moves that spread them out."""

    target: Target
    size: int
    mixture: RotatedMixture
    strides: list[float]


class Start(NamedTuple):
    """How a run began: with so many draws from ``mixture``, weighted by ``target``."""

    target: Target
    mixture: RotatedMixture
    draws: int


def effective_size(logs: np.ndarray) -> float:
    """How many equal samples these weighted ones are worth."""
    if not len(logs) or logs.max() == -np.inf:
        return 0.0
    weights = np.exp(logs - logs.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def power_that_keeps(logs: np.ndarray, size: float, most: float = 1.0) -> float:
    """The greatest power of the weights, up to ``most``, at which they are worth ``size`` samples."""
    if effective_size(most * logs) >= size:
        return most
    low, high = -700.0, math.log(most)
    for _ in range(14):
        middle = (low + high) / 2
        enough = effective_size(math.exp(middle) * logs) >= size
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)


def resample(random: np.random.Generator, logs: np.ndarray, count: int) -> np.ndarray:
    """Rows in proportion to their weights, by systematic sampling."""
    edges = np.cumsum(np.exp(logs - logs.max()))
    return np.searchsorted(edges, (np.arange(1, count + 1) - random.random()) / count * edges[-1])


def joined(parts: Sequence[Points]) -> Points:
    return Points._make(map(np.concatenate, zip(*parts, strict=True)))


def _for_moves(u: np.ndarray) -> RotatedMixture:
    """A fit to the samples, with wider copies that let them leave the region where they are."""
    fitted = fit_mixture(u)
    return RotatedMixture((0.75, fitted), (0.25, fitted.widened(3)))


class SequentialRun:
    """Samples of ``target``, whose integral is about exp(``log_mass``)."""

    points: Points
    start: Start

    def __init__(self, entry: ObservedEntry, random: np.random.Generator) -> None:
        self._entry, self._random = entry, random
        self.target = Target()
        self.log_mass = 0.0
        self.stages: list[Stage] = []
        self._stride = 0.7

    def _draw(self, start: Start) -> tuple[Points, np.ndarray]:
        """The draws of ``start`` that have any weight, and their weights."""
        most = max(_NUMBERS_A_BATCH // self._entry.dim, 1)
        parts, logs = [], []
        for first in range(0, start.draws, most):
            u = start.mixture.sample(self._random, min(most, start.draws - first))
            points = self._entry.evidence_at(u)
            own = start.target.log_weights(points)
            parts.append(points.rows(own > -np.inf))
            logs.append(own[own > -np.inf] - start.mixture.log_ratio(parts[-1].u))
        return joined(parts), np.concatenate(logs)

    def begin(self, by_chance: bool, share: float) -> bool:
        """Draw until enough samples have a likelihood, within a ``share`` of the calls. Return whether any has.

        To find the evidence ``by_chance``, they are drawn far out and must meet the margins too.
        """
        entry = self._entry
        wide = far_reaching(entry.dim)
        most = share * min(entry.evidence_calls.left // 2, 2**22 // entry.dim)
        start = Start(Target(), RotatedMixture((1, wide.components[0])), self._size(Target()))
        if by_chance:
            start = Start(Target(shortfall=REACHED), wide, 8 * start.draws)
        points, logs = self._draw(start)
        while effective_size(logs) < _ENOUGH and 4 * start.draws <= most:
            start = Start(start.target, wide, 4 * start.draws)
            points, logs = self._draw(start)
        return self._set_out(start, points, logs, None)

    def begin_in_the_event(self, u: np.ndarray) -> bool:
        """Begin from samples of the event that took no notice of the evidence."""
        points = self._entry.evidence_at(u)._replace(height=np.full(len(u), -np.inf))
        self.points, self.target = points, Target(height=REACHED)
        return self._advance(self.target, self.target.log_weights(points), len(u), None)

    def _set_out(self, start: Start, points: Points, logs: np.ndarray, stage: Stage | None) -> bool:
        self.start, self.points, self.log_mass, self.stages = start, points, 0.0, []
        return self._advance(start.target, logs, start.draws, stage)

    def _is_costly(self, target: Target) -> bool:
        return self._entry.costly if target.height < math.inf else self._entry.costly_evidence

    def _size(self, target: Target) -> int:
        dim = self._entry.dim
        return min(200 + 10 * dim, 1000) if self._is_costly(target) else min(1000 + 30 * dim, 4000)

    def _advance(self, target: Target, logs: np.ndarray, count: int, stage: Stage | None) -> bool:
        """Resample by these weights of ``count`` samples and move, as ``stage`` did if there is one."""
        if not (logs > -np.inf).any():
            self.log_mass = -math.inf
            return False
        size = stage.size if stage else self._size(target)
        points = self.points.rows(resample(self._random, logs, size))
        mixture = stage.mixture if stage else _for_moves(points.u)
        strides = []
        ratios = mixture.log_ratios(points.u)
        moves = 2 if self._is_costly(target) else 5
        if len(logs) == size and logs.min() == logs.max():  # no sample was lost or repeated
            moves = 0
        for move in range(len(stage.strides) if stage else moves):
            strides.append(stage.strides[move] if stage else self._stride)
            points, ratios, taken = self._move(points, ratios, target, mixture, strides[-1])
            if stage is None:
                self._stride = min(self._stride * math.exp(3 * (taken - _ACCEPTANCE)), 2)
        self.points, self.target = points, target
        self.log_mass += float(np.logaddexp.reduce(logs)) - math.log(count)
        self.stages.append(Stage(target, size, mixture, strides))
        return True

    def _move(
        self,
        points: Points,
        ratios: np.ndarray,
        target: Target,
        mixture: RotatedMixture,
        stride: float,
    ) -> tuple[Points, np.ndarray, float]:
        """A step of Metropolis and Hastings. g is called only where the evidence would let it be taken."""
        random, count = self._random, len(points.u)
        # Some strides are far shorter, for a sample in a place that the mixture does not fit.
        strides = np.minimum(stride * 10 ** (-3 * random.random(count) ** 4), 1)
        trial = self._entry.evidence_at(mixture.step(random, points.u, ratios, strides))
        trial_ratios = mixture.log_ratios(trial.u)
        gain = target._replace(height=math.inf).log_weights(trial) - target.log_weights(points)
        gain += log_sum_exp(ratios) - log_sum_exp(trial_ratios)
        taken = gain > -random.exponential(size=count)
        if target.height < math.inf:
            trial = self._entry.with_g(trial, taken)
            taken &= trial.height < target.height
        moved = joined([points, trial]).rows(np.arange(count) + count * taken)
        return moved, np.where(taken, trial_ratios, ratios), float(taken.mean())

    def _go_to(self, target: Target, stage: Stage | None = None) -> bool:
        logs = target.log_weights(self.points) - self.target.log_weights(self.points)
        return self._advance(target, logs, len(logs), stage)

    def _descend(self, field: str) -> bool:
        """Lower the level of the "shortfall" or the "height" until it is reached, or is stuck."""
        for _ in range(_MOST_LEVELS):
            values = np.fmin(getattr(self.points, field), _LARGEST)
            level = max(float(np.sort(values)[int(_KEPT * len(values))]), REACHED)
            if not (values < level).any():
                return False
            self._go_to(self.target._replace(**{field: level}))
            if level == REACHED:
                return True
        return False

    def reach_the_evidence(self) -> bool:
        if not ((self.points.shortfall == -np.inf).all() or self._descend("shortfall")):
            return False
        for _ in range(10 * _MOST_LEVELS):
            logs, rest = self.points.log_likelihood, 1 - self.target.power
            step = power_that_keeps(logs, 0.4 * len(logs), rest)
            power = 1.0 if step == rest else self.target.power + step
            self._go_to(self.target._replace(power=power, shortfall=REACHED))
            if power == 1:
                return True
        return False

    def call_g(self, size: int | None = None) -> None:
        """Call g at the samples, or at as many of them as its cost allows."""
        size = size or self._size(Target(height=REACHED))
        rows = resample(self._random, np.zeros(len(self.points.u)), size)
        self.points = self._entry.with_g(self.points.rows(rows))

    def reach_the_event(self) -> bool:
        return self._descend("height")

    def repeat(self, other: "SequentialRun") -> tuple[float, float]:
        """Go through the stages of ``other``, and give ln of the mass of the evidence, and of the event in it."""
        first, *stages = other.stages
        alive = self._set_out(other.start, *self._draw(other.start), first)
        evidence = None
        for stage in stages:
            if alive and evidence is None and stage.target.height < math.inf:
                evidence = self.log_mass
                self.call_g(stage.size)
            alive = alive and self._go_to(stage.target, stage)
        return -math.inf if evidence is None else evidence, self.log_mass
