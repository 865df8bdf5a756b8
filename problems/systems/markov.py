"""A small system of parts with constant rates, as a Markov chain that proof tests interrupt.

Matrices are only ever multiplied and added, never inverted. So a tiny probability keeps its relative
precision, however far apart the rates of failure and repair are.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.problems.systems.decisions import TooLarge
from jaxrel.problems.systems.part_states import Schedule
from jaxrel.problems.systems.quadrature import Cycle, times_of_tests

MOST_STATES = 400
_MOST_WORK = 4e6  # tests times the square of the states
_WORKING, _FAILED, _IN_REPAIR = range(3)
_TAYLOR_TERMS = 24
_State = tuple[int, ...]


class Unit(NamedTuple):
    """One part. With a ``schedule`` its failures are hidden, and with no ``mttr`` either they stay."""

    rate: float
    at_start: float
    mttr: float | None
    schedule: Schedule | None

    @property
    def on_failure(self) -> int:
        return _FAILED if self.schedule or self.mttr is None else _IN_REPAIR


class Shock(NamedTuple):
    """A common cause, which fails those of its ``units`` that work."""

    rate: float
    units: tuple[int, ...]


def _changed(state: _State, changes: dict[int, int]) -> _State:
    return tuple(changes.get(k, own) for k, own in enumerate(state))


class _Explorer:
    """Numbers the states that can be reached. Number 0 stands for every state in which the system fails."""

    def __init__(
        self, units: Sequence[Unit], works: Callable[[np.ndarray], np.ndarray] | None
    ) -> None:
        self._units = units
        self._works = works
        self.states: list[_State] = [(_FAILED,) * len(units)]
        self._numbers: dict[_State, int] = {}

    def numbers(self, states: Sequence[_State]) -> list[int]:
        new = [state for state in dict.fromkeys(states) if state not in self._numbers]
        up = np.array(new).reshape(len(new), len(self._units)) == _WORKING
        works = np.ones(len(new), bool) if self._works is None or not new else self._works(up)
        for state, is_working in zip(new, works, strict=True):
            # A repair that takes no time is over at once, though the failure may have failed the system.
            done = {
                k: _WORKING
                for k, u in enumerate(self._units)
                if state[k] == _IN_REPAIR and not u.mttr
            }
            if not is_working:
                self._numbers[state] = 0
            elif done:
                self._numbers[state] = self.numbers([_changed(state, done)])[0]
            else:
                self._numbers[state] = len(self.states)
                self.states.append(state)
        if len(self.states) > MOST_STATES + 1:
            raise TooLarge(f"its Markov chain has over {MOST_STATES} states")
        return [self._numbers[state] for state in states]


def _moves(
    units: Sequence[Unit], shocks: Sequence[Shock], state: _State
) -> Iterator[tuple[_State, float]]:
    alone = (Shock(unit.rate, (k,)) for k, unit in enumerate(units))
    for rate, struck in (*alone, *shocks):
        changes = {k: units[k].on_failure for k in struck if state[k] == _WORKING}
        if changes and rate:
            yield _changed(state, changes), rate
    for k, unit in enumerate(units):
        if state[k] == _IN_REPAIR and unit.mttr:
            yield _changed(state, {k: _WORKING}), 1 / unit.mttr


def _first_states(units: Sequence[Unit]) -> dict[_State, float]:
    options = [
        [
            (own, p)
            for own, p in ((_WORKING, 1 - unit.at_start), (unit.on_failure, unit.at_start))
            if p
        ]
        for unit in units
    ]
    if len(units) > MOST_STATES or math.prod(map(len, options)) > 10 * MOST_STATES:
        raise TooLarge(f"its Markov chain has over {MOST_STATES} states")
    return {
        tuple(own for own, _ in choice): math.prod(p for _, p in choice)
        for choice in itertools.product(*options)
    }


class _Powers:
    """The powers of a matrix of transition probabilities, by repeated squaring."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._squares = [matrix]
        self._has_limit = False

    def _square(self, level: int) -> np.ndarray | None:
        """The matrix to the power 2^level. None if squaring has stopped changing it before that."""
        while level >= len(self._squares) and not self._has_limit:
            square = self._squares[-1] @ self._squares[-1]
            square[square < 1e-150] = 0  # their products would be denormal, and so very slow
            square /= square.sum(axis=1, keepdims=True)
            self._has_limit = np.allclose(square, self._squares[-1], rtol=1e-12, atol=0)
            self._squares.append(square)
        return self._squares[level] if level < len(self._squares) else None

    def apply(self, rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
        rows, counts = rows.copy(), np.minimum(counts, 1e300)
        for level in itertools.count():
            if not counts.any():
                break
            square = self._square(level)
            chosen = counts > 0 if square is None else counts % 2 == 1
            rows[chosen] = rows[chosen] @ (self._squares[-1] if square is None else square)
            counts = 0 * counts if square is None else counts // 2
        return rows


@dataclasses.dataclass(frozen=True, eq=False)
class MarkovChain:
    """``rates`` is from each state to each other. A test takes state k to ``after_test[schedule][k]``.

    State 0 is that of a failed system, which it never leaves. ``up`` has a row for each state.
    """

    up: np.ndarray
    start: np.ndarray
    rates: np.ndarray
    after_test: dict[Schedule, np.ndarray]

    @classmethod
    def of(
        cls,
        units: Sequence[Unit],
        shocks: Sequence[Shock],
        works: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> "MarkovChain":
        """``works`` tells from rows of working units whether the system works. Without it, it always does."""
        explorer = _Explorer(units, works)
        first = _first_states(units)
        first_numbers = explorer.numbers(list(first))
        after_test: dict[Schedule, list[int]] = {u.schedule: [0] for u in units if u.schedule}
        moves = []
        for number, state in enumerate(itertools.islice(explorer.states, 1, None), 1):
            own = list(_moves(units, shocks, state))
            ends = explorer.numbers([end for end, _ in own])
            moves += [(number, end, rate) for end, (_, rate) in zip(ends, own, strict=True)]
            for schedule, numbers in after_test.items():
                found = (
                    k for k, u in enumerate(units) if u.schedule == schedule and state[k] == _FAILED
                )
                changes = {k: _IN_REPAIR if units[k].mttr else _WORKING for k in found}
                numbers += explorer.numbers([_changed(state, changes)])
        size = len(explorer.states)
        rates = np.zeros((size, size))
        for begin, end, rate in moves:
            rates[begin, end] += rate * (begin != end)
        start = np.bincount(first_numbers, list(first.values()), size)
        tests = {schedule: np.array(numbers) for schedule, numbers in after_test.items()}
        chain = cls(np.array(explorer.states) == _WORKING, start, rates, tests)
        cycle = chain._cycle
        if len(times_of_tests(tests, 0, cycle.begin + cycle.length)) * size**2 > _MOST_WORK:
            raise TooLarge("its Markov chain has too many states for so many tests")
        return chain

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for chains with the same probabilities."""
        tests = tuple((schedule, ends.tobytes()) for schedule, ends in self.after_test.items())
        return self.start.tobytes(), self.rates.tobytes(), tests

    @functools.cached_property
    def _cycle(self) -> Cycle:
        return Cycle.of(self.after_test)

    @functools.cached_property
    def _pace(self) -> float:
        """A rate at least as high as that of leaving any state."""
        return float(self.rates.sum(axis=1).max()) or 1.0

    def _briefly(self, rows: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """Advance by spans of at most 1 / `_pace`, by uniformisation."""
        step = self.rates / self._pace
        step += np.diag(np.maximum(1 - step.sum(axis=1), 0))
        jumps = (self._pace * spans)[:, None]
        term, total = rows, rows.copy()
        for order in range(1, _TAYLOR_TERMS):
            term = term @ step * (jumps / order)
            total += term
        return total * np.exp(-jumps)

    @functools.cached_property
    def _steps(self) -> _Powers:
        size = len(self.start)
        return _Powers(self._briefly(np.eye(size), np.full(size, 1 / self._pace)))

    def _advance(self, rows: np.ndarray, spans: np.ndarray) -> np.ndarray:
        steps, rest = np.divmod(np.minimum(spans * self._pace, 1e300), 1)
        return self._briefly(self._steps.apply(rows, steps), rest / self._pace)

    @functools.cached_property
    def _over_span(self) -> Callable[[float], np.ndarray]:
        size = len(self.start)
        return functools.lru_cache(32)(
            lambda span: self._advance(np.eye(size), np.full(size, span))
        )

    def _walk(self, rows: np.ndarray, begin: float, spans: np.ndarray) -> np.ndarray:
        """Advance each row from ``begin`` by its span, through the tests. One at its end is left out."""
        rows, reached = rows.copy(), np.zeros(len(rows))
        previous = begin
        for time in times_of_tests(self.after_test, begin, begin + spans.max(initial=0)).tolist():
            passing = begin + spans > time * (1 + 1e-12)
            matrix = self._over_span(max(time - previous, 0))
            for (interval, first), ends in self.after_test.items():
                turns = (time - first) / interval
                if turns > -1e-9 and abs(turns - round(turns)) < 1e-9 * (1 + time / interval):
                    matrix = matrix @ np.eye(len(ends))[ends]
            rows[passing] = rows[passing] @ matrix
            reached[passing], previous = time - begin, time
        return self._advance(rows, np.maximum(spans - reached, 0))

    @functools.cached_property
    def _cycles(self) -> _Powers:
        size = len(self.start)
        return _Powers(
            self._walk(np.eye(size), self._cycle.begin, np.full(size, self._cycle.length))
        )

    def at(self, times: np.ndarray) -> np.ndarray:
        """A row of the states' probabilities for each time."""
        rows = np.tile(self.start, (len(times), 1))
        begin, length = self._cycle
        if not length:
            return self._advance(rows, times)
        rows = self._walk(rows, 0.0, np.minimum(times, begin))
        since = np.maximum(times - begin, 0)
        cycles = np.maximum(np.ceil((since - 1e-12 * times) / length) - 1, 0)
        return self._walk(
            self._cycles.apply(rows, cycles), begin, np.clip(since - cycles * length, 0, length)
        )
