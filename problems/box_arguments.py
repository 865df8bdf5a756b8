"""Let a black box of several arguments, such as a limit state, be called with one flat point."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.problems.returned import real_values


@dataclasses.dataclass(frozen=True)
class PointUnpacker:
    """Passes a point's parts as separate arguments, the last ones by name.

    ``keys`` are those of the dict that the function is known to return.
    """

    function: Callable[..., Any]
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    keys: tuple[str, ...]

    def parts(self, x: np.ndarray) -> list[float | np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = zip(np.split(x, ends[:-1], axis=-1), self.shapes, strict=True)
        parts = (piece.reshape((*x.shape[:-1], *shape)) for piece, shape in pieces)
        return [part if part.ndim else part.item() for part in parts]

    def __call__(self, x: np.ndarray) -> object:
        return self.as_numbers(x, self.answer(x))

    def arguments(self, x: np.ndarray) -> tuple[Sequence[object], dict[str, object]]:
        parts = self.parts(x) if x.ndim > 1 or any(self.shapes) else x.tolist()
        unnamed = len(parts) - len(self.names)
        return parts[:unnamed], dict(zip(self.names, parts[unnamed:], strict=True))

    def answer(self, x: np.ndarray) -> object:
        """What the function returns, as it is."""
        values, named = self.arguments(x)
        return self.function(*values, **named)

    def as_numbers(self, x: np.ndarray, answer: Any) -> object:
        """The answer at ``x``, with the modes of a dict along a last axis."""
        if not self.keys:
            return answer
        if not isinstance(answer, Mapping):
            if np.isnan(answer).all():  # a point that failed as a whole
                return np.full((*x.shape[:-1], len(self.keys)), np.nan)
            raise TypeError(f"it returned {answer!r}, and a dict before")
        if answer.keys() != set(self.keys):
            raise KeyError(f"it returned {list(answer)}, and {list(self.keys)} before")
        modes = (real_values(f"the mode {key}", answer[key], margin=True) for key in self.keys)
        return np.stack([mode.reshape(x.shape[:-1]) for mode in modes], axis=-1)
