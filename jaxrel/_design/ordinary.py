"""The part of a design problem that has no uncertainty: its cost and its ordinary constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrel._design.derivatives import compile_jacobian, design_differences
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.problem import Problem
from jaxrel.problems.returned import real_values

_STEP = 1e-5
_MOST_CACHED = 50_000


class Parts(NamedTuple):
    """Values, or rows of a Jacobian. The cost is minimised, and a constraint holds if at most 0."""

    cost: np.ndarray
    constraints: np.ndarray
    equalities: np.ndarray


def _flat(role: str, function: Callable[..., object] | None, d: AnyArray) -> AnyArray:
    returned = [] if function is None else function(d)
    parts = returned if isinstance(returned, list | tuple) else [returned]
    arrays = [real_values(role, part, margin=role != "the cost") for part in parts]
    xp = checks.arrays_for(arrays)
    return xp.concatenate([np.zeros(0), *map(xp.ravel, arrays)])


class Ordinary:
    """Evaluates them at a design. Functions that JAX cannot trace get central differences."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._counts = [0, 0, 0]
        self._known: dict[bytes, np.ndarray] = {}
        self._program = compile_jacobian("cost", self._all_values, problem.dim)

    def _all_values(self, d: AnyArray) -> AnyArray:
        problem = self.problem
        cost = _flat("the cost", problem.objective, d)
        if cost.size != 1:
            raise InputError(f"the cost must return one number, not {cost.size}")
        parts = [
            -cost if problem.maximize else cost,
            _flat("a constraint", problem.constraints, d),
            _flat("an equality", problem.equalities, d),
        ]
        self._counts = [part.size for part in parts]
        return jnp.concatenate(parts) if checks.is_traced(parts) else np.concatenate(parts)

    def _table(self, d: np.ndarray) -> np.ndarray:
        if (key := d.tobytes()) not in self._known:
            if len(self._known) > _MOST_CACHED:
                self._known.clear()
            if self._program is None or not self._counts[0]:  # a cached trace did not count them
                self._known[key] = np.asarray(self._all_values(d.copy()))[:, None]
            if self._program is not None:
                self._known[key] = self._program(d)
        return self._known[key]

    def _split(self, rows: np.ndarray) -> Parts:
        first = 1 + self._counts[1]
        return Parts(rows[0], rows[1:first], rows[first:])

    def values(self, d: np.ndarray) -> Parts:
        return self._split(self._table(d)[:, 0])

    def gradients(self, d: np.ndarray, free: np.ndarray) -> Parts:
        if self._program is not None:
            return self._split(self._table(d)[:, 1:][:, free])
        return self._split(
            design_differences(lambda x: self._table(x)[:, 0], self.problem, d, free, _STEP, True)
        )

    def violated(self, d: np.ndarray) -> list[str]:
        """The names of the constraints and equalities that do not hold at d."""
        _, constraints, equalities = self.values(d)
        holds = [*(constraints <= 0), *(np.abs(equalities) <= self.problem.equality_tolerance)]
        names = self.problem.constraint_names or (
            *(f"constraints[{k}]" for k in range(len(constraints))),
            *(f"equalities[{k}]" for k in range(len(equalities))),
        )
        return [name for name, ok in zip(names, holds, strict=True) if not ok]
