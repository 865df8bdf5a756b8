"""The chance that one part with constant rates is down, if it is repaired or proof-tested.

Every argument may be an array. A repair rate may be 0, for none, or infinite.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.kernels.types import Floats

_WORKING, _HIDDEN, _IN_REPAIR = range(3)
# A time this close to a test, relative to its size, is taken to be just before it.
_AT_THE_TEST = 1e-12


class Schedule(NamedTuple):
    """The times ``first``, ``first`` + ``interval``, and so on. Nothing happens at time 0 itself."""

    interval: float
    first: float


class ProofTest(NamedTuple):
    """A periodic test. The fields after the first two are those of Open-PSA's fullest form."""

    interval: Floats
    first: Floats
    duration: Floats = 0.0
    rate_in_test: Floats = 0.0
    fails_at_test: Floats = 0.0
    is_available: Floats = 1.0
    coverage: Floats = 1.0
    bad_repair: Floats = 0.0


def _times(rate: Floats, time: Floats) -> np.ndarray:
    """rate · time, which is 0 if either is."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(np.equal(rate, 0) | np.equal(time, 0), 0, np.multiply(rate, time))


def monitored(at_start: Floats, rate: Floats, repair: Floats, time: Floats) -> np.ndarray:
    """A repair begins as soon as the part fails."""
    total = np.add(rate, repair)
    exponent = _times(total, time)
    return at_start * np.exp(-exponent) - rate / np.where(total > 0, total, 1) * np.expm1(-exponent)


def _matrix(*rows: tuple[Floats, Floats, Floats]) -> np.ndarray:
    entries = np.stack(np.broadcast_arrays(*(entry for row in rows for entry in row)), axis=-1)
    return entries.reshape(*entries.shape[:-1], 3, 3)


def _in_service(rate: Floats, repair: Floats, bad_repair: Floats, span: Floats) -> np.ndarray:
    """The chances of going from each state to each other, in a span with no test."""
    failing, mending = _times(rate, span), _times(repair, span)
    gap = np.maximum(np.abs(mending - failing), 1e-300)
    with np.errstate(invalid="ignore"):
        share = np.where(np.isinf(mending), 1, mending * -np.expm1(-gap) / gap)
    restored = (1 - bad_repair) * share * np.exp(-np.minimum(failing, mending))
    failed_again = np.maximum(-np.expm1(-mending) - restored, 0)
    return _matrix(
        (np.exp(-failing), -np.expm1(-failing), 0.0),
        (0.0, 1.0, 0.0),
        (restored, failed_again, np.exp(-mending)),
    )


def _in_test(rate: Floats, repair: Floats, test: ProofTest, span: Floats) -> np.ndarray:
    """The same from the start of a test. A part that is under repair is not tested."""
    fails = test.fails_at_test - (1 - test.fails_at_test) * np.expm1(
        -_times(test.rate_in_test, span)
    )
    missed = 1 - test.coverage
    untested = _in_service(rate, repair, test.bad_repair, span)[..., _IN_REPAIR, :]
    return _matrix(
        (1 - fails, fails * missed, fails * test.coverage),
        (0.0, missed, test.coverage),
        (untested[..., 0], untested[..., 1], untested[..., 2]),
    )


def tested(
    rate: Floats, repair: Floats, test: ProofTest, time: Floats, at_start: Floats = 0.0
) -> np.ndarray:
    """Failures stay hidden until a test finds them. At the moment of a test, it has not yet begun."""
    first = np.where(
        np.equal(test.first, 0) & np.equal(test.duration, 0), test.interval, test.first
    )
    since_first = np.maximum(np.subtract(time, first), 0)
    cycles = np.maximum(
        np.ceil(since_first / test.interval - _AT_THE_TEST * (time / test.interval)) - 1, 0
    )
    phase = np.clip(since_first - cycles * test.interval, 0, test.interval)

    def in_service(span: Floats) -> np.ndarray:
        return _in_service(rate, repair, test.bad_repair, span)

    start = _matrix((1 - at_start, at_start, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))[..., :1, :]
    before = start @ in_service(np.minimum(time, first))
    cycle = _in_test(rate, repair, test, test.duration) @ in_service(test.interval - test.duration)
    state, left = before, np.minimum(cycles, 2.0**62)
    while left.any():  # the power of the cycle's matrix, by repeated squaring
        state = np.where((left % 2 == 1)[..., None, None], state @ cycle, state)
        cycle = cycle @ cycle
        cycle /= cycle.sum(axis=-1, keepdims=True)
        left = left // 2
    during = _in_test(rate, repair, test, np.minimum(phase, test.duration))
    after = state @ during @ in_service(np.maximum(phase - test.duration, 0))
    is_out = np.equal(test.is_available, 0) & (phase <= test.duration)
    under_test = state[..., 0, _WORKING] * during[..., _WORKING, _WORKING] * is_out
    down = after[..., 0, _HIDDEN] + after[..., 0, _IN_REPAIR] + under_test
    has_begun = since_first > _AT_THE_TEST * np.asarray(time)
    return np.minimum(np.where(has_begun, down, before[..., 0, _HIDDEN]), 1)
