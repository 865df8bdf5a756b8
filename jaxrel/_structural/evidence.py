"""What was observed of a structure, and its value and that of g at points of normal space."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel._runtime import blas
from jaxrel._structural.sampling_programs import SamplingPrograms, values_at
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.structural.surface import ModelParams
from jaxrel.problems.black_box import NamedAnswer
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.model import forget_model, model_of

Observed = Callable[..., object] | Sequence[Callable[..., object]] | None
_FORMS = {
    "given": "a margin that was seen to be positive, as in lambda R, **_: R - 250",
    "likelihood": "a number that is not negative, as in lambda A, **_: jnp.exp(-A)",
    "log_likelihood": "a number, as in lambda A, **_: -A",
}


@functools.cache
def one_thread() -> blas.OneThread:
    """The host's products of matrices are too small to gain from threads."""
    return blas.OneThread()


@dataclasses.dataclass(frozen=True)
class Observation:
    """One function of the argument ``kind``. It is the g of ``state``, and so is traced as a g is."""

    kind: str
    state: LimitState

    @property
    def is_black_box(self) -> bool:
        return model_of(self.state).expensive

    def values(self, params: ModelParams, u: np.ndarray) -> np.ndarray:
        """A row for each row of u, with a column for each number that it returns."""
        while True:
            model = model_of(self.state)
            try:
                with one_thread().lifted():
                    return values_at(model, params, u)
            except NamedAnswer as answer:
                forget_model(self.state, answer)


def observations_of(state: LimitState, **arguments: Observed) -> list[Observation]:
    """Check the arguments ``given``, ``likelihood`` and ``log_likelihood``, and trace their functions."""
    observations = []
    for kind, stated in arguments.items():
        if stated is None:
            continue
        rule = f"{kind} must be a function that takes all the variables by name and returns {_FORMS[kind]}"
        functions = list(stated.values()) if isinstance(stated, Mapping) else stated
        for function in functions if isinstance(functions, list | tuple) else [functions]:
            if not callable(function):
                raise InputError(f"{rule}, or a list of such functions. It is {function!r}")
            try:
                as_g = dataclasses.replace(state, g=function, structure=None)
                model_of(as_g)
            except InputError as error:
                # The advice for a g that returns a bool would have the wrong sign here.
                cause = "It returns a bool" if "not a bool" in str(error) else error
                raise InputError(f"{rule}. It is read as a g is: {cause}") from error
            observations.append(Observation(kind, as_g))
    if observations and state.interval_names:
        raise InputError(
            f"evidence cannot update the intervals {', '.join(state.interval_names)}, which have no "
            "probabilities. Give them distributions, or arrays of values with state.replace"
        )
    return observations


class OutOfCalls(Exception):
    """A batch of points would pass the limit that is in force."""


@dataclasses.dataclass
class CallCount:
    limit: int
    calls: int = 0

    @property
    def left(self) -> int:
        return self.limit - self.calls

    def spend(self, count: int) -> None:
        if count > self.left:
            raise OutOfCalls
        self.calls += count


class Points(NamedTuple):
    """Rows of u, and what is known at them.

    ``shortfall`` is how far the given margins are from all being positive, and ``height`` how far g
    is from the event. Each is -∞ once that is reached, and NaN where it is undefined or unknown.
    """

    u: np.ndarray
    log_likelihood: np.ndarray
    shortfall: np.ndarray
    height: np.ndarray

    def rows(self, rows: np.ndarray) -> "Points":
        return Points._make(field[rows] for field in self)


class ObservedEntry:
    """The evidence and g of one entry. Each has a count of its own, as only one of them may be costly."""

    def __init__(
        self,
        programs: SamplingPrograms,
        params: ModelParams,
        observations: Sequence[Observation],
        g_calls: CallCount,
        evidence_calls: CallCount,
    ) -> None:
        self.programs, self.params = programs, params
        self.dim = programs.model.space.dim
        self.g_calls, self.evidence_calls = g_calls, evidence_calls
        self.side = 1  # the event is failure, or survival if this is -1
        self._observations = observations
        self._own_params = params._replace(scales=None)
        self._units: np.ndarray | None = None  # of the given margins
        self.has_plain_likelihood = any(seen.kind == "likelihood" for seen in observations)
        self.costly_evidence = any(seen.is_black_box for seen in observations)
        self.costly = self.costly_evidence or programs.model.expensive

    @contextlib.contextmanager
    def spending(self, share: float) -> Iterator[None]:
        """Allow the work inside this share of the calls left, and end it quietly if it wants more."""
        counts = self.g_calls, self.evidence_calls
        limits = [count.limit for count in counts]
        for count in counts:
            count.limit = count.calls + int(share * count.left)
        try:
            with contextlib.suppress(OutOfCalls):
                yield
        finally:
            for count, limit in zip(counts, limits, strict=True):
                count.limit = limit

    def evidence_at(self, u: np.ndarray) -> Points:
        self.evidence_calls.spend(len(u))
        logs, margins = np.zeros(len(u)), []
        for seen in self._observations:
            values = seen.values(self._own_params, u)
            if seen.kind == "given":
                margins.append(values)
            else:
                logs += _logarithms(seen.kind, values).sum(axis=1)
        shortfall = self._shortfall(np.hstack(margins)) if margins else np.full(len(u), -np.inf)
        return Points(u, logs, shortfall, np.full(len(u), np.nan))

    def _shortfall(self, margins: np.ndarray) -> np.ndarray:
        if self._units is None:
            finite = np.where(np.isfinite(margins), margins, 0)
            spreads = np.abs(finite - np.median(finite, axis=0)).mean(axis=0)
            self._units = np.where(spreads > 0, spreads, 1)
        scaled = margins / self._units
        # A margin that is not positive rules a point out, even if another is NaN there.
        ruled_out = (margins <= 0).any(axis=1)
        otherwise = np.where(np.isnan(margins).any(axis=1), np.nan, -np.inf)
        return np.where(ruled_out, -np.fmin.reduce(scaled, axis=1), otherwise)

    def with_g(self, points: Points, wanted: np.ndarray | None = None) -> Points:
        """Call g at the ``wanted`` points, or at all."""
        rows = np.arange(len(points.u)) if wanted is None else np.flatnonzero(wanted)
        if not len(rows):
            return points
        self.g_calls.spend(len(rows))
        model, u = self.programs.model, points.u[rows]
        with one_thread().lifted():
            modes = values_at(model, self._own_params, u)
        if model.circuit is None:
            value = modes[:, 0]
        else:
            value = model.circuit.margin(np, (modes / self.params.scales).T)
        height = np.full(len(points.u), np.nan)
        height[rows] = np.where(
            value <= 0 if self.side > 0 else value > 0, -np.inf, self.side * value
        )
        return points._replace(height=height)


def _logarithms(kind: str, values: np.ndarray) -> np.ndarray:
    if kind == "likelihood" and (values < 0).any():
        raise InputError(
            f"likelihood returned {np.nanmin(values):.6g}, but cannot be negative. Pass a "
            "logarithm as log_likelihood, and a margin as given"
        )
    if (values == np.inf).any():
        raise InputError(f"{kind} returned infinity. If that is an overflow, use log_likelihood")
    return np.log(values) if kind == "likelihood" else values
