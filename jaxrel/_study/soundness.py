"""`check_algorithm`: whether an algorithm's results can be trusted, and whether it has a favourite spot."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._optimize.external import External
from jaxrel._optimize.optimize import optimize
from jaxrel._optimize.planning import AlgorithmLike, as_algorithm, prepare
from jaxrel._optimize.runs import Runs
from jaxrel._study.protocols import SOLVED
from jaxrel._study.statistics import rank_sum
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search import driver, recording
from jaxrel.kernels.search.contract import Algorithm, ParetoAlgorithm
from jaxrel.kernels.search.solution import RunStatus
from jaxrel.problems.black_box import black_box
from jaxrel.problems.problem import Problem

_DIM, _HALF_WIDTH = 30, 100.0
# With more runs, `optimize` would spend longer on compiling faster programs than they save.
_RUNS, _EVALUATIONS = 12, 15_000
# A pull is reported if the median error grows this many times without it, and significantly. Moving
# the origin changes nothing for a sound method, but an optimum at the centre is a little easier for any.
_ORIGIN_FACTOR, _CENTRE_FACTOR, _PULL_P = 10, 100, 0.001
_WATCHED_DIM, _WATCHED_ITERATIONS = 3, 600


@dataclasses.dataclass(frozen=True, repr=False)
class AlgorithmReport:
    """What `check_algorithm` found.

    Attributes:
        name: The algorithm's.
        findings: A sentence for each fault. It is empty if there is none.
        checks: Whether each check passed, by its name. One that could not be made is left out.
    """

    name: str
    findings: list[str]
    checks: dict[str, bool]

    @property
    def ok(self) -> bool:
        """Whether nothing was found. That does not prove the algorithm right, or good."""
        return not self.findings

    def __repr__(self) -> str:
        verdict = "no fault was found" if self.ok else "not sound"
        lines = [f"  {'ok' if ok else 'FAILED':<8}{check}" for check, ok in self.checks.items()]
        return "\n".join([f"{self.name}: {verdict}", *lines, *self.findings])


class _Sphere(NamedTuple):
    """The squared distance from ``optimum``, in a box around ``centre``."""

    centre: np.ndarray
    optimum: np.ndarray

    def problem(self) -> Problem:
        optimum, box = self.optimum, (self.centre - _HALF_WIDTH, self.centre + _HALF_WIDTH)
        return Problem(lambda x: jnp.sum((x - optimum) ** 2), *box)


# Every coordinate has its own offsets, so that a pull toward the diagonal gains nothing.
_OFF_CENTRE, _OFF_ORIGIN = _HALF_WIDTH * np.random.default_rng(0).uniform(-0.7, 0.7, (2, _DIM))
_NEUTRAL = _Sphere(_OFF_ORIGIN, _OFF_ORIGIN + _OFF_CENTRE)
_AT_ORIGIN = _Sphere(-_OFF_CENTRE, np.zeros(_DIM))
_AT_CENTRE = _Sphere(_OFF_ORIGIN, _OFF_ORIGIN)
_AT_BOTH = _Sphere(np.zeros(_DIM), np.zeros(_DIM))


def _on_sphere(
    algorithm: Algorithm,
    sphere: _Sphere = _NEUTRAL,
    runs: int = _RUNS,
    start: np.ndarray | None = None,
) -> Runs:
    return optimize(
        sphere.problem(),
        algorithm,
        runs=runs,
        evaluations=_EVALUATIONS,
        start=start,
        progress=False,
    )


def _same(one: Runs, other: Runs) -> bool:
    """Whether the runs that both have ended at the same points."""
    count = min(len(one), len(other))
    return np.array_equal(one.x[:count], other.x[:count], equal_nan=True)


def _count(algorithm: Algorithm) -> Iterator[str]:
    calls: list[None] = []

    def counted(x: np.ndarray) -> float:
        calls.append(None)
        return float(np.sum((x - 1) ** 2))

    problem = Problem(black_box(counted), [-5] * _WATCHED_DIM, [5] * _WATCHED_DIM)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* evaluates inside lax")  # The count will show it.
        rows = len(prepare(problem, algorithm, evaluations=_EVALUATIONS).plan.given)
        budget = 12 * rows + 301  # It ends in the middle of an iteration.
        calls.clear()
        runs = optimize(problem, algorithm, runs=2, evaluations=budget, progress=False)
    if len(calls) != runs.evaluations.sum():
        yield (
            f"Two runs called the objective {len(calls):,} times, and counted "
            f"{runs.evaluations.sum():,}. It may evaluate inside lax.cond or lax.while_loop: use "
            "search.evaluate(points, where=...) instead."
        )
    if (runs.status == RunStatus.BREAKDOWN.label).any():
        yield (
            f"A run broke down after {runs.evaluations.min():,} of its {budget:,} evaluations, as it "
            "proposed NaN or stopped proposing."
        )


def _seed(algorithm: Algorithm) -> Iterator[str]:
    if not _same(first := _on_sphere(algorithm), _on_sphere(algorithm)):
        yield (
            "The same seed gave other results the second time. It reads something besides its key, "
            "its state and its search, such as a counter, the clock or another generator."
        )
    shape = first.algorithm.first_size(first.population), _DIM
    start = _NEUTRAL.centre + np.random.default_rng(1).uniform(-_HALF_WIDTH, _HALF_WIDTH, shape)
    runs = _on_sphere(algorithm, start=start)
    has_moved = runs.value[0] < runs.history.value[0, 0]
    if has_moved and (runs.history.value == runs.history.value[0]).all():
        yield (
            "Runs that start from one population are all the same, so it does not draw from the key "
            "that step is given. Unless it is meant to be deterministic, split that key for each draw."
        )


def _batch(algorithm: Algorithm) -> Iterator[str]:
    if not _same(_on_sphere(algorithm), _on_sphere(algorithm, runs=_RUNS - 3)):
        yield "A run's result depends on how many other runs are made with it."


def _first_nans(plan: driver.Plan, key: Array) -> Array:
    """For each array of the state, the first iteration after which it holds NaN, or -1."""

    def has_nan(run: driver.RunState) -> Array:
        return jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(run.state)], bool)

    def step(carry: tuple[driver.RunState, Array]) -> tuple[driver.RunState, Array]:
        run = driver.iterate(plan, carry[0])
        return run, jnp.where(has_nan(run) & (carry[1] < 0), run.iterations, carry[1])

    run = driver.start(plan, key, jnp.ones((), bool))
    first = jnp.where(has_nan(run), 0, -1).astype(run.iterations.dtype)
    return jax.lax.while_loop(lambda carry: carry[0].running, step, (run, first))[1]


def _nan_in_state(algorithm: Algorithm) -> Iterator[str]:
    # A plateau has no gains and no spread of values, and so shows a division of 0 by 0.
    for where, slope in (("on a sphere", np.ones(1)), ("on a plateau", np.zeros(1))):
        box = [-5] * _WATCHED_DIM, [5] * _WATCHED_DIM
        problem = Problem(lambda x, slope=slope: jnp.sum(slope * (x - 1) ** 2), *box)
        plan = prepare(problem, algorithm, iterations=_WATCHED_ITERATIONS, polish=False).plan
        key = np.uint64(1)
        firsts = np.asarray(programs.call(_first_nans, plan, key))
        if (firsts >= 0).any():
            paths = recording.paths_in(jax.eval_shape(driver.start, plan, key, np.True_).state)
            soonest = firsts[firsts >= 0].min()
            names = [f"state.{path}".rstrip(".") for path in np.array(paths)[firsts == soonest]]
            when = f"after iteration {soonest}" if soonest else "from init on"
            yield (
                f"There is NaN in {' and '.join(names)} {when}, {where}. Look for a division of 0 "
                "by 0, as in a mean over no successes."
            )
            return


def _pull(algorithm: Algorithm) -> Iterator[str]:
    def compare(spot: str, there: _Sphere, elsewhere: _Sphere, factor: float) -> Iterator[str]:
        values = [_on_sphere(algorithm, sphere).value for sphere in (there, elsewhere)]
        easy, hard = np.maximum(values, SOLVED)
        if factor * np.median(easy) < np.median(hard) and rank_sum(easy, hard).p < _PULL_P:
            yield (
                f"It is biased toward {spot}. On a sphere in {_DIM} variables, its median error is "
                f"{np.median(values[0]):.2g} with the optimum there, and {np.median(values[1]):.2g} "
                "with it elsewhere."
            )

    yield from list(compare("the origin", _AT_ORIGIN, _NEUTRAL, _ORIGIN_FACTOR)) or compare(
        "the origin, in a box around it", _AT_BOTH, _AT_CENTRE, _ORIGIN_FACTOR
    )
    yield from compare("the centre of the box", _AT_CENTRE, _NEUTRAL, _CENTRE_FACTOR)


_CHECKS: dict[str, Callable[[Algorithm], Iterator[str]]] = {
    "every evaluation is counted": _count,
    "results depend on the seed, and on nothing else": _seed,
    "a run does not depend on its batch": _batch,
    "the state holds no NaN": _nan_in_state,
    "no pull toward the origin or the centre": _pull,
}


@entry_point
def check_algorithm(algorithm: AlgorithmLike) -> AlgorithmReport:
    """Try an algorithm for the faults that would spoil a paper's results. It takes under a minute.

    The calls of a black box must equal the count of evaluations. The same seed must give the same
    runs, in a batch of any size, and other seeds other runs. The state must stay free of NaN on a
    sphere and on a plateau. A pull is reported if the median error on a sphere is over 10 times
    smaller with the optimum at the origin, or 100 times with it at the centre of the box. A step that
    cannot be traced is a finding too.
    """
    algorithm = as_algorithm(algorithm)
    name = algorithm.name or type(algorithm).__name__
    if isinstance(algorithm, External):
        raise InputError(
            f"{name} is an outside optimiser, whose state cannot be seen. To test it for a pull, "
            "use run_study with bias=True"
        )
    if isinstance(algorithm, ParetoAlgorithm):
        raise InputError(f"{name} is for several objectives, and check_algorithm's sphere has one")
    algorithm.check_domain(None, "the sphere that check_algorithm uses")
    findings: list[str] = []
    passed: dict[str, bool] = {}
    for check, findings_of in _CHECKS.items():
        try:
            found = list(findings_of(algorithm))
        except InputError as error:  # The later checks would meet the same error.
            findings.append(f"It cannot be run: {error}.")
            return AlgorithmReport(name, findings, passed | {"it runs": False})
        findings += found
        passed[check] = not found
    return AlgorithmReport(name, findings, passed)
