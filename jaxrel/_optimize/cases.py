"""The cases of a sweep: who takes which column, and one trace that serves them all."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel._optimize.columns import Columns
from jaxrel._optimize.options import RunOptions
from jaxrel._optimize.pipeline import Inputs
from jaxrel._optimize.planning import Setup, as_algorithm, as_problem, prepare, refuse_transform
from jaxrel._runtime.runner import take
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.driver import Plan
from jaxrel.kernels.search.loop import PerRun
from jaxrel.kernels.search.task import Task
from jaxrel.kernels.types import AnyArray
from jaxrel.problems.problem import Problem
from jaxrel.problems.trace_cache import cached
from jaxrel.problems.traced_function import TracedFunction, trace_function

ALGORITHM = "algorithm."  # begins the name of a column that sets a parameter of the algorithm
# The plans of the cases are derived in blocks, of at most this many numbers and this many cases.
_BLOCK_NUMBERS, _BLOCK_CASES = 2**19, 1024
_BLOCKS_CACHED = 16
# A number that differs by case is a tracer, or only a shape if the trace came from the disk cache.
_BY_CASE = (jax.core.Tracer, jax.ShapeDtypeStruct)

# The entries of one case, by column. They are whatever the user's functions take, and may be traced.
CaseEntries = Mapping[str, Any]


def is_label(column: np.ndarray) -> bool:
    return column.dtype.kind not in "iufb"


def _is_text(given: object) -> bool:
    with contextlib.suppress(ValueError):  # ragged, which is refused as numbers
        array = np.asarray(given)
        return array.dtype.kind in "OU" and all(isinstance(entry, str) for entry in array.flat)
    return False


def as_columns(cases: Any) -> dict[str, np.ndarray]:
    """Copies of the columns, each with an entry per case. Whole numbers and text stay as they are."""
    if not hasattr(cases, "keys") or not len(cases.keys()):
        raise InputError(f"cases must be a dict of arrays or a DataFrame, not {cases!r:.80}")
    columns: dict[str, Any] = {}
    for name in cases.keys():  # noqa: SIM118  a DataFrame has keys too
        if not isinstance(name, str):
            raise InputError(f"each column of cases needs a name in text, not {name!r}")
        given = cases[name]
        if _is_text(given):
            columns[name] = np.array(given, str)
            continue
        reals, kind = checks.numbers(f"the column {name}", given), np.asarray(given).dtype.kind
        whole = kind != "f" and not np.ma.is_masked(given)
        columns[name] = (
            np.array(given, {"b": bool, "i": np.int64}.get(kind, np.uint64)) if whole else reals
        )
    lengths = {name: len(column) if column.ndim else None for name, column in columns.items()}
    counts = set(lengths.values()) - {None}
    if len(counts) != 1 or 0 in counts:
        found = ", ".join(
            f"{name} has {'no axis' if n is None else n}" for name, n in lengths.items()
        )
        raise InputError(f"each column needs one entry for each case, but {found}")
    (count,) = filter(None, counts)
    return {
        name: column if column.ndim else np.full(count, column) for name, column in columns.items()
    }


def _columns_taken_by(
    function: Callable[..., object], columns: Mapping[str, np.ndarray], role: str
) -> list[str]:
    """The columns that a function of the cases asks for."""
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    names = [name for name, column in columns.items() if not is_label(column)]
    for parameter in named:
        if parameter.name in columns and parameter.name not in names:
            raise InputError(
                f"the column {parameter.name} must be an array of real numbers, not text"
            )
        if parameter.default is parameter.empty and parameter.name not in names:
            raise InputError(
                f"the function that makes the {role} takes {parameter.name!r}, and the columns of "
                f"numbers are {', '.join(names) or 'none'}"
            )
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        return [name for name in names if not name.startswith(ALGORITHM)]
    return [parameter.name for parameter in named if parameter.name in names]


@dataclasses.dataclass(frozen=True)
class Family:
    """The functions that build the problem and the algorithm of a case, and who takes each column."""

    problem: Callable[..., object]
    algorithm: Callable[..., object]
    for_problem: list[str]
    for_algorithm: list[str]
    parameters: list[
        str
    ]  # the columns that neither function takes, which set the algorithm's fields
    labels: list[str]  # the columns of text
    polish: bool | None

    @classmethod
    def of(
        cls,
        problem: object,
        algorithm: object,
        columns: Mapping[str, np.ndarray],
        polish: bool | None,
    ) -> "Family":
        """Columns of text only label the cases."""
        names = [name for name, column in columns.items() if not is_label(column)]
        labels = [name for name in columns if name not in names]
        build_problem: Callable[..., object] = functools.partial(as_problem, problem)
        build_algorithm: Callable[..., object] = functools.partial(as_algorithm, algorithm)
        for_problem, for_algorithm = [], []
        if callable(problem):
            build_problem = problem
            for_problem = _columns_taken_by(problem, columns, "problem")
        if callable(algorithm) and not isinstance(algorithm, type | Algorithm):
            build_algorithm = algorithm
            for_algorithm = _columns_taken_by(algorithm, columns, "algorithm")
        others = [name for name in names if name not in for_problem + for_algorithm]
        return cls(
            build_problem, build_algorithm, for_problem, for_algorithm, others, labels, polish
        )

    def stated(self, case: CaseEntries) -> tuple[Problem, Algorithm]:
        """The problem and the algorithm of one case."""
        problem = self.problem(**{name: case[name] for name in self.for_problem})
        algorithm = as_algorithm(
            self.algorithm(**{name: case[name] for name in self.for_algorithm})
        )
        known, changes = [field.name for field in dataclasses.fields(algorithm)], {}
        if self.polish is not None:
            algorithm = dataclasses.replace(algorithm, polish=self.polish)
        for name in self.labels:
            if name in known or name.startswith(ALGORITHM):
                raise InputError(f"the column {name} holds text, and only numbers can vary by case")
        for name in self.parameters:
            if (parameter := name.removeprefix(ALGORITHM)) not in known or parameter in changes:
                raise InputError(
                    f"the column {name} sets nothing. The problem takes "
                    f"{', '.join(self.for_problem) or 'no column'}, and {type(algorithm).__name__} "
                    f"has the parameters {', '.join(known)}"
                )
            changes[parameter] = case[name]
        algorithm = dataclasses.replace(algorithm, **changes) if changes else algorithm
        return as_problem(problem), algorithm


def case_at(columns: Mapping[str, np.ndarray], index: int) -> CaseEntries:
    return {name: c[index].copy() if c.ndim > 1 else c[index].item() for name, c in columns.items()}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Derivation:
    """From a case to the numbers of the plan that depend on it, and whether they are acceptable."""

    traced_function: TracedFunction

    def __call__(self, case: CaseEntries) -> tuple[list[Array], Array]:
        return self.traced_function.call([], case)


def _derive_cases(derive: _Derivation, cases: Columns) -> tuple[list[Array], Array]:
    return jax.vmap(derive)(cases)


class _FamilyTrace(NamedTuple):
    columns: Columns  # with the types that they were traced with
    setup: Setup  # whose numbers that differ by case are `_BY_CASE`
    traced_function: TracedFunction  # that of a `_Derivation`


def _trace(family: Family, options: RunOptions, columns: Columns) -> _FamilyTrace:
    """Trace `prepare` for a case whose entries are unknown."""
    traced: list[Setup] = []

    def derive(case: CaseEntries) -> tuple[list[Array], AnyArray | bool]:
        with jax.ensure_compile_time_eval():  # what does not depend on the case stays shared
            problem, algorithm = family.stated(case)
        traced.append(setup := prepare(problem, algorithm, options))
        numbers = list(filter(checks.is_traced, jax.tree.leaves((setup.plan, setup.exact))))
        return numbers, True if setup.plan.task.valid is None else setup.plan.task.valid

    # A single number is weakly typed, so that it leaves float32 as Python's own would.
    like = {
        name: jax.ShapeDtypeStruct(c.shape[1:], c.dtype, weak_type=c.ndim == 1)
        for name, c in columns.items()
    }

    def trace() -> tuple[TracedFunction, Sequence[object], Setup]:
        return *trace_function(derive, like), traced[-1]

    try:
        # The key only picks the point at which a black box is first called.
        traced_function, captured, setup = cached(
            trace, family, options._asdict() | {"key": None}, like
        )
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, InputError) or "trace" not in str(error).lower():
            raise
        raise InputError(
            "JAX cannot trace the function that makes each case "
            f"({str(error).partition(chr(10))[0].rstrip('.')}). Compute with jax.numpy, and "
            "keep sizes and Python's if independent of the case"
        ) from error
    refuse_transform("sweep", captured)
    return _FamilyTrace(columns, setup, traced_function)


def _as_reals_if_possible(
    columns: Columns, trace: Callable[[Columns], _FamilyTrace]
) -> _FamilyTrace:
    """Trace single whole numbers as reals, unless they must be whole, as an index must.

    JAX's integers overflow and have no negative powers, where Python's become large or real.
    """
    reals = {
        name: c.astype(float)
        for name, c in columns.items()
        if c.ndim == 1 and c.dtype != float and abs(c.astype(float)).max() < 2**53
    }
    if reals:
        # Each use that needs a whole number raises an error of its own type.
        with contextlib.suppress(Exception):
            return trace(columns | reals)
    found = trace(columns)
    if len(reals) > 1:  # some must be whole, so each is tried alone
        for name, column in reals.items():
            with contextlib.suppress(Exception):
                found = trace(found.columns | {name: column})
    return found


class Cases:
    """Traces a family once. ``setup`` is that of the first case, and a call gives a group's inputs.

    What a case derives from its columns is worked out a block at a time, so it may be large.
    """

    def __init__(
        self, family: Family, columns: dict[str, np.ndarray], runs: int, options: RunOptions
    ) -> None:
        self._runs, self.count = runs, len(next(iter(columns.values())))
        numeric = {name: column for name, column in columns.items() if not is_label(column)}
        if not numeric:
            raise InputError("cases holds only text, which sets nothing")
        self._columns, setup, traced_function = _as_reals_if_possible(
            numeric, functools.partial(_trace, family, options)
        )
        self._derive = _Derivation(traced_function)
        leaves, self._structure = jax.tree.flatten((setup.plan, setup.exact))
        self._varying = [place for place, leaf in enumerate(leaves) if isinstance(leaf, _BY_CASE)]
        self._shared = [None if isinstance(leaf, _BY_CASE) else leaf for leaf in leaves]
        self._placed = functools.cache(functools.partial(jax.device_put, self._shared))
        self._block_size = int(np.clip(_BLOCK_NUMBERS // traced_function.size, 1, _BLOCK_CASES))
        self._block = functools.lru_cache(_BLOCKS_CACHED)(self._derive_block)
        if setup.plan.task.valid is not None:
            self._refuse_invalid(family, columns, options)
        plan, exact = self._assemble(self._shared, take(self._block(0)[0], 0))
        algorithm = jax.tree.unflatten(
            jax.tree.structure(setup.algorithm), jax.tree.leaves(plan.algorithm)
        )
        self.setup = setup._replace(algorithm=algorithm, plan=plan, exact=exact)

    def _derive_block(self, index: int) -> tuple[list[np.ndarray], np.ndarray]:
        cases = np.minimum(index * self._block_size + np.arange(self._block_size), self.count - 1)
        return jax.device_get(
            programs.call(_derive_cases, self._derive, take(self._columns, cases))
        )

    def _refuse_invalid(self, family: Family, columns: Columns, options: RunOptions) -> None:
        """State the first case that is not acceptable with plain numbers, to learn its fault."""
        blocks = range(-(-self.count // self._block_size))
        valid = np.concatenate([self._block(index)[1] for index in blocks])[: self.count]
        invalid = np.flatnonzero(~valid).tolist()
        if not invalid:
            return
        index, others = invalid[0], f" ({len(invalid):,} of the cases are not acceptable)"
        try:
            prepare(*family.stated(case_at(columns, index)), options)
        except InputError as error:
            raise InputError(f"case {index}: {error}{others if len(invalid) > 1 else ''}") from None
        raise InputError(f"case {index} has a number that is not finite{others}")

    def _assemble(
        self, shared: Sequence[object], own: Iterable[object]
    ) -> tuple[Plan, Task | None]:
        """The plan and the exact task, with ``own`` for the numbers that differ by case."""
        leaves = list(shared)
        for place, number in zip(self._varying, own, strict=True):
            leaves[place] = number
        return jax.tree.unflatten(self._structure, leaves)

    def __call__(self, device: jax.Device, rows: np.ndarray) -> Inputs:
        cases, numbers = np.divmod(rows, self._runs)
        blocks, places = np.divmod(np.minimum(cases, self.count - 1), self._block_size)
        spanned = range(blocks[0], blocks[-1] + 1)
        pieces = [[leaf[places[blocks == k]] for leaf in self._block(k)[0]] for k in spanned]
        own = (PerRun(np.concatenate(parts)) for parts in zip(*pieces, strict=True))
        plan, exact = self._assemble(self._placed(device), own)
        return Inputs(device, plan, exact, numbers)
