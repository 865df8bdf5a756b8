"""The expressions of a fault tree, which can be evaluated at other times and for random draws."""

import dataclasses
import functools
import graphlib
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxrel.kernels.types import Floats
from jaxrel.problems.systems import common_causes, part_states
from jaxrel.problems.systems.life import NumberDraws
from jaxrel.problems.systems.part_states import ProofTest

_Operation = Callable[..., Floats]


def _folded(function: np.ufunc) -> _Operation:
    return lambda *operands: functools.reduce(function, operands)


def _mean(*operands: Floats) -> Floats:
    return sum(operands) / len(operands)


def _exponential(rate: Floats, time: Floats) -> Floats:
    return -np.expm1(-np.multiply(rate, time))


def _weibull(scale: Floats, shape: Floats, shift: Floats, time: Floats) -> Floats:
    return -np.expm1(-((np.maximum(np.subtract(time, shift), 0) / scale) ** shape))


def proof_test(numbers: Sequence[Floats]) -> tuple[Floats, Floats, ProofTest]:
    """The failure rate, the repair rate and the test, from a periodic test's 3, 4 or 10 numbers."""
    if len(numbers) == 3:
        return numbers[0], math.inf, ProofTest(*numbers[1:])
    if len(numbers) == 4:
        return numbers[0], numbers[1], ProofTest(*numbers[2:])
    rate, in_test, repair, interval, first, at_test, duration, available, coverage, bad = numbers
    return (
        rate,
        repair,
        ProofTest(interval, first, duration, in_test, at_test, available, coverage, bad),
    )


def _periodic_test(*numbers: Floats) -> Floats:
    return part_states.tested(*proof_test(numbers[:-1]), numbers[-1])


def _common_cause_share(model: str, members: float, size: float, *factors: np.ndarray) -> Floats:
    return common_causes.share_of_size(model, factors, int(members), int(size))


def _lognormal_logs(*numbers: Floats) -> tuple[Floats, Floats]:
    """The mean and std of the logarithm: as given, or from the mean, the error factor and its level."""
    if len(numbers) == 2:
        return numbers[0], numbers[1]
    from scipy import special

    mean, factor, level = numbers
    sigma = np.log(factor) / special.ndtri(level)
    return np.log(mean) - sigma**2 / 2, sigma


def _lognormal_mean(*numbers: Floats) -> Floats:
    return numbers[0] if len(numbers) == 3 else np.exp(numbers[0] + np.square(numbers[1]) / 2)


def _histogram_mean(*numbers: Floats) -> Floats:
    """Its numbers are the first bound, and then each bin's upper bound and value."""
    bounds = (numbers[0], *numbers[1::2])
    areas = ((bounds[k + 1] - bounds[k]) * value for k, value in enumerate(numbers[2::2]))
    return np.divide(sum(areas), bounds[-1] - bounds[0])


def _histogram_draw(generator: np.random.Generator, count: int, *numbers: Floats) -> np.ndarray:
    place = numbers[0] + generator.random(count) * (numbers[-2] - numbers[0])
    return np.select([place <= bound for bound in numbers[1::2]], numbers[2::2], numbers[-1])


_NUMPY_NAMES = "abs cos cosh exp log log10 sin sinh tan tanh sqrt ceil floor"
_ONE_OPERAND: dict[str, _Operation] = {
    **{name: getattr(np, name) for name in _NUMPY_NAMES.split()},
    **{
        "neg": np.negative,
        "acos": np.arccos,
        "asin": np.arcsin,
        "atan": np.arctan,
        "not": np.logical_not,
    },
}
_TWO_OPERANDS: dict[str, _Operation] = {
    **{"mod": np.fmod, "pow": np.power, "eq": np.equal, "df": np.not_equal},
    **{"lt": np.less, "gt": np.greater, "leq": np.less_equal, "geq": np.greater_equal},
}
_ANY_OPERANDS: dict[str, _Operation] = {
    **{"add": _folded(np.add), "sub": _folded(np.subtract), "mul": _folded(np.multiply)},
    **{"div": _folded(np.divide), "min": _folded(np.minimum), "max": _folded(np.maximum)},
    **{"and": _folded(np.logical_and), "or": _folded(np.logical_or)},
    "mean": _mean,
}


def _never_repaired(at_start: Floats, rate: Floats, repair: Floats, time: Floats) -> np.ndarray:
    return part_states.monitored(at_start, rate, 0.0, time)


def _never_tested(*numbers: Floats) -> Floats:
    return _exponential(numbers[0], numbers[-1])


# How many operands each plain operation takes. An empty tuple allows any number.
ARITIES = (
    dict.fromkeys(_ONE_OPERAND, (1,))
    | dict.fromkeys(_TWO_OPERANDS, (2,))
    | dict.fromkeys(_ANY_OPERANDS, ())
)
# A deviate stands for its mean, except in a sample.
_OPERATIONS: dict[str, _Operation] = {
    **_ONE_OPERAND,
    **_TWO_OPERANDS,
    **_ANY_OPERANDS,
    **{model: functools.partial(_common_cause_share, model) for model in common_causes.MODELS},
    "ite": np.where,
    "exponential": _exponential,
    "Weibull": _weibull,
    "GLM": part_states.monitored,
    "periodic-test": _periodic_test,
    "uniform-deviate": lambda low, high: (low + high) / 2,
    "normal-deviate": lambda mean, std: mean,
    "lognormal-deviate": _lognormal_mean,
    "gamma-deviate": np.multiply,
    "beta-deviate": lambda a, b: np.divide(a, a + b),
    "histogram": _histogram_mean,
}
_WITHOUT_REPAIR: dict[str, _Operation] = {
    "GLM": _never_repaired,
    "periodic-test": _never_tested,
}
_SAMPLERS: dict[str, Callable[..., np.ndarray]] = {
    "uniform-deviate": lambda generator, count, low, high: (
        low + (high - low) * generator.random(count)
    ),
    "normal-deviate": lambda generator, count, mean, std: (
        mean + std * generator.standard_normal(count)
    ),
    "lognormal-deviate": lambda generator, count, *own: generator.lognormal(
        *_lognormal_logs(*own), count
    ),
    "gamma-deviate": lambda generator, count, shape, scale: generator.gamma(shape, scale, count),
    "beta-deviate": lambda generator, count, a, b: generator.beta(a, b, count),
    "histogram": _histogram_draw,
}
_TINY, _HUGE = 1e-300, 1e300
_RATE, _TIME = ("failure_rate", 0, _HUGE), ("time", 0, _HUGE)
_REPAIR = ("the repair rate", 0, math.inf)
_TESTS = (("the test interval", _TINY, _HUGE), ("the time of the first test", 0, _HUGE))
# The name, the least value and the greatest of each operand, by the operation and their number.
RANGES: dict[tuple[str, int], Sequence[tuple[str, float, float]]] = {
    ("exponential", 2): (_RATE, _TIME),
    ("GLM", 4): (("the chance on demand", 0, 1), _RATE, _REPAIR, _TIME),
    ("Weibull", 4): (
        ("the scale", _TINY, _HUGE),
        ("the shape", _TINY, _HUGE),
        ("the shift", 0, _HUGE),
        _TIME,
    ),
    ("periodic-test", 4): (_RATE, *_TESTS, _TIME),
    ("periodic-test", 5): (_RATE, _REPAIR, *_TESTS, _TIME),
    ("periodic-test", 11): (
        *(_RATE, ("the failure rate in a test", 0, _HUGE), _REPAIR, *_TESTS),
        *(("the chance of failure by a test", 0, 1), ("the duration of a test", 0, _HUGE)),
        *(
            ("the availability in a test", 0, 1),
            ("the coverage", 0, 1),
            ("the chance of a bad repair", 0, 1),
            _TIME,
        ),
    ),
    ("uniform-deviate", 2): (
        ("the lower bound", -_HUGE, _HUGE),
        ("the upper bound", -_HUGE, _HUGE),
    ),
    ("normal-deviate", 2): (("the mean", -_HUGE, _HUGE), ("the standard deviation", 0, _HUGE)),
    ("lognormal-deviate", 2): (("mu", -700, 700), ("sigma", 0, 30)),
    ("lognormal-deviate", 3): (
        ("the mean", _TINY, _HUGE),
        ("the error factor", 1, 1e10),
        ("its level", 0.51, 1 - 1e-12),
    ),
    ("gamma-deviate", 2): (("the shape", _TINY, _HUGE), ("the scale", _TINY, _HUGE)),
    ("beta-deviate", 2): (("alpha", _TINY, _HUGE), ("beta", _TINY, _HUGE)),
}


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Term:
    """An expression, with its ``value`` at the end of the mission and with each deviate at its mean.

    A plain number has no ``operation``. That of a time which runs from 0 to its value is "time".
    """

    value: float
    operation: str = ""
    operands: tuple["Term", ...] = ()
    is_timed: bool = False
    is_uncertain: bool = False

    def duty(self, mission: float) -> float:
        """The share of the mission that this time is."""
        return self.value / mission if mission else 1.0


def running_time(value: float) -> Term:
    return Term(value, "time", is_timed=True)


def _apply(function: _Operation, operands: Iterable[Floats]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(function(*operands), float)


def combine(operation: str, terms: Sequence[Term]) -> Term:
    value = float(_apply(_OPERATIONS[operation], (np.float64(term.value) for term in terms)))
    is_timed = any(term.is_timed for term in terms)
    is_uncertain = operation in _SAMPLERS or any(term.is_uncertain for term in terms)
    return (
        Term(value, operation, tuple(terms), is_timed, is_uncertain)
        if is_timed or is_uncertain
        else Term(value)
    )


def in_order(wholes: Iterable[Term], is_open: Callable[[Term], bool]) -> list[Term]:
    """The terms that are open, and those that they read, each after its operands and only once."""
    reads: dict[Term, tuple[Term, ...]] = {}
    waiting = list(wholes)
    while waiting:
        if (term := waiting.pop()) not in reads:
            reads[term] = term.operands if is_open(term) else ()
            waiting += reads[term]
    return list(graphlib.TopologicalSorter(reads).static_order())


def at_times(terms: Sequence[Term], times: np.ndarray, mission: float, repair: bool) -> np.ndarray:
    """The last of terms that are `in_order`, at other times."""
    operations = _OPERATIONS if repair else _OPERATIONS | _WITHOUT_REPAIR
    values: dict[Term, Floats] = {}
    for term in terms:
        if not term.is_timed:
            values[term] = term.value
        elif term.operands:
            values[term] = _apply(
                operations[term.operation], (values[own] for own in term.operands)
            )
        else:
            with np.errstate(over="ignore"):
                values[term] = term.duty(mission) * times
    return np.asarray(values[terms[-1]])


def sampled(wholes: Sequence[Term], draws: NumberDraws) -> list[Floats]:
    """Each term at the end of the mission, with a value for each draw."""
    values: dict[Term, Floats] = {}
    for term in in_order(wholes, lambda term: term.is_uncertain):
        if not term.is_uncertain:
            values[term] = term.value
            continue
        operands = [values[own] for own in term.operands]
        if ranges := RANGES.get((term.operation, len(operands))):
            operands = [
                draws.within(own, *limits)
                for own, (_, *limits) in zip(operands, ranges, strict=True)
            ]
        if term.operation in _SAMPLERS:
            draw = functools.partial(
                _SAMPLERS[term.operation], draws.generator, draws.count, *operands
            )
            values[term] = draws.once(term, draw)
        else:
            values[term] = _apply(_OPERATIONS[term.operation], operands)
    return [values[term] for term in wholes]
