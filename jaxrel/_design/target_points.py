"""Follow the point of standard normal space that decides a failure mode, as the design moves.

The performance measure approach (PMA) follows the *target point*, where G is least on the sphere of
radius β_t, and requires G >= 0 there. The reliability index approach (RIA) follows the design point,
and requires β >= β_t. In both, the derivative in the design is that of G with the point held fixed.
Each search starts where the last one ended.
"""

import math

import numpy as np

from jaxrel._design.margins import MarginPoint, Margins

_MOST_STEPS, _MOST_HALVINGS = 100, 12
_SUFFICIENT_DECREASE = 0.3
# A design point is not followed further than this beyond the target, or than the second into failure.
_REACH, _DEEPEST = 4.0, -20.0


def _length(vector: np.ndarray) -> float:
    return math.hypot(*vector.tolist())


class Condition:
    """One mode's condition on the design. It holds where `margin` is at least 0.

    The margin is in standard deviations: near 0 it is about β - β_t.
    """

    def __init__(self, margins: Margins, mode: int, target: float, point: MarginPoint) -> None:
        self.margins = margins
        self.mode = mode
        self.target = target
        self.point = point
        self.tolerance = max(1e-4, 2 * math.sqrt(margins.noise))
        self._scale = 1.0

    def _value(self, d: np.ndarray, u: np.ndarray) -> float:
        return float(self.margins.values(d, self.point._replace(u=u))[self.mode])

    def _gradient(self, d: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.margins.gradient(d, self.point._replace(u=u))[self.mode]

    def _is_settled(self, residual: float, margin: float) -> bool:
        """The margin's error is about the residual's square, so a safe mode needs little precision."""
        return residual < self.tolerance or residual**2 < 0.02 * margin

    def _any_direction(self) -> np.ndarray:
        """A unit vector along no axis or diagonal, for where the gradient shows no way."""
        direction = np.sin(1.0 + np.arange(len(self.point.u)))
        return direction / _length(direction)

    def search(self, d: np.ndarray) -> None:
        """Move the point to where it belongs at the design d."""
        raise NotImplementedError

    def rescale(self, d: np.ndarray) -> None:
        """Take the unit of G from its gradient at the present point."""
        length = _length(self._gradient(d, self.point.u))
        if 0 < length < math.inf:
            self._scale = length

    def margin(self, d: np.ndarray) -> float:
        """With the point where it stands."""
        return self._value(d, self.point.u) / self._scale

    def margin_gradient(self, d: np.ndarray, free: np.ndarray) -> np.ndarray:
        return self.margins.design_gradient(d, self.point, free)[self.mode] / self._scale


class TargetPoint(Condition):
    """PMA, by advanced mean value steps with a line search, which those need on a concave surface.

    For a negative target, the point is where G is greatest.
    """

    def search(self, d: np.ndarray) -> None:
        radius, sign = abs(self.target), math.copysign(1, self.target)
        u = self._first_point(d)
        last: tuple[np.ndarray, np.ndarray] | None = None
        for _ in range(_MOST_STEPS if radius else 0):
            value = sign * self._value(d, u)
            if math.isnan(value):
                break
            gradient = sign * self._gradient(d, u)
            if not 0 < (length := _length(gradient)) < math.inf:
                break
            aim = -radius * gradient / length
            if aim @ u < 0 and sign * self._value(d, aim) < value:
                u, last = aim, None
                continue
            # If G falls inward, only the part of the step along the sphere is of use.
            step = aim - u if aim @ u > 0 else aim - u * (aim @ u) / radius**2
            if self._is_settled(_length(step), sign * value / length):
                break
            share = 1.0
            if last is not None and (change := (u - last[0]) @ (last[1] - step)) > 0:
                # The secant through the last two steps speeds up a slow or an oscillating approach.
                share = min(max(_length(u - last[0]) ** 2 / change, 0.05), 5)
            last = u, step
            for _ in range(_MOST_HALVINGS):
                trial = u + share * step
                trial *= radius / _length(trial)
                gain = _SUFFICIENT_DECREASE * min(gradient @ (trial - u), 0)
                if sign * self._value(d, trial) <= value + gain + 2 * self.margins.noise * length:
                    break
                share /= 2
            else:
                break
            u = trial
        self.point = self.point._replace(u=u)

    def _first_point(self, d: np.ndarray) -> np.ndarray:
        """A point of the sphere: the last one, unless there is none or G is undefined there."""
        u, radius = self.point.u, abs(self.target)
        if not radius:
            return 0 * u
        if u.any():
            u = u if math.isclose(_length(u), radius, rel_tol=1e-12) else u * radius / _length(u)
            if not math.isnan(self._value(d, u)):
                return u
        gradient = self._gradient(d, 0 * u)
        if 0 < (length := _length(gradient)) < math.inf:
            return -self.target * gradient / length
        return radius * self._any_direction()


class ReliabilityIndex(Condition):
    """RIA, by the improved HL-RF iteration. A very safe mode is only linearised, part of the way out."""

    def search(self, d: np.ndarray) -> None:
        u = self.point.u
        if math.isnan(self._value(d, u)):
            u = 0 * u
        if not (u.any() or self._gradient(d, u).any()):
            u = max(self.target, 1) * self._any_direction()
        reach = max(self.target, 0) + _REACH
        for _ in range(_MOST_STEPS):
            value, gradient = self._value(d, u), self._gradient(d, u)
            if math.isnan(value) or not 0 < (length := _length(gradient)) < math.inf:
                break
            index = (value - gradient @ u) / length
            aim = -min(max(index, _DEEPEST + min(self.target, 0)), reach) * gradient / length
            step = aim - u
            is_far = index > reach and value > 0 and _length(u) > reach - _REACH / 2
            if is_far or self._is_settled(_length(step), index - self.target):
                break
            weight = 2 * max(_length(u), _length(aim)) / length
            merit = u @ u / 2 + weight * abs(value)
            slope = min(u @ step + weight * math.copysign(1, value) * (gradient @ step), 0)
            allowed = 2 * weight * self.margins.noise * length
            for halvings in range(_MOST_HALVINGS):
                trial = u + step / 2**halvings
                limit = merit + _SUFFICIENT_DECREASE * slope / 2**halvings + allowed
                if trial @ trial / 2 + weight * abs(self._value(d, trial)) <= limit:
                    break
            else:
                break
            u = trial
        self.point = self.point._replace(u=u)

    def margin(self, d: np.ndarray) -> float:
        self.rescale(d)
        u = self.point.u
        return (self._value(d, u) - self._gradient(d, u) @ u) / self._scale - self.target

    def margin_gradient(self, d: np.ndarray, free: np.ndarray) -> np.ndarray:
        self.rescale(d)
        return super().margin_gradient(d, free)
