"""The cases of a sweep: who takes which column, and one trace that serves them all."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel._optimize.batch import Inputs
from jaxrel._optimize.planning import Setup, as_algorithm, as_problem, prepare, refuse_transform
from jaxrel._runtime import programs
from jaxrel._runtime.runner import take
from jaxrel.kernels import checks, jax_config
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.loop import PerRun
from jaxrel.problems.problem import Problem
from jaxrel.problems.recording import Recording, record

ALGORITHM = "algorithm."  # begins the name of a column that sets a parameter of the algorithm
_BLOCK_NUMBERS, _BLOCK_CASES, _BLOCKS_KEPT = 2**19, 1024, 16


def as_columns(cases: Any) -> dict[str, np.ndarray]:
    """Copies of the columns, each with an entry per case. Whole numbers stay whole."""
    if not hasattr(cases, "keys") or not len(cases.keys()):
        raise InputError(f"cases must be a dict of arrays or a DataFrame, not {cases!r:.80}")
    columns = {}
    for name in cases.keys():  # noqa: SIM118  a DataFrame has keys too
        if not isinstance(name, str):
            raise InputError(f"each column of cases needs a name in text, not {name!r}")
        reals, given = checks.numbers(f"the column {name}", cases[name]), np.asarray(cases[name])
        columns[name] = (
            reals if given.dtype.kind == "f" else given.astype(bool if given.dtype == bool else int)
        )
    lengths = {name: len(column) if column.ndim else None for name, column in columns.items()}
    counts = set(lengths.values()) - {None}
    if len(counts) != 1 or 0 in counts:
        found = ", ".join(
            f"{name} has {'no axis' if n is None else n}" for name, n in lengths.items()
        )
        raise InputError(f"each column needs one entry for each case, but {found}")
    count: Any = counts.pop()
    return {
        name: column if column.ndim else np.full(count, column) for name, column in columns.items()
    }


def _taken_by(function: Callable[..., Any], names: list[str], role: str) -> list[str]:
    """The columns that a function of the cases asks for."""
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in names:
            raise InputError(
                f"the function that makes the {role} takes {parameter.name!r}, and the columns of "
                f"cases are {', '.join(names)}"
            )
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        return [name for name in names if not name.startswith(ALGORITHM)]
    return [parameter.name for parameter in named if parameter.name in names]


@dataclasses.dataclass(frozen=True)
class Family:
    """States the problem and the algorithm of a case, whose numbers may be traced."""

    problem: Any
    algorithm: Any
    for_problem: list[str]
    for_algorithm: list[str]
    parameters: list[str]
    polish: bool | None

    @classmethod
    def of(cls, problem: Any, algorithm: Any, names: list[str], polish: bool | None) -> "Family":
        makes = callable(algorithm) and not isinstance(algorithm, type | Algorithm)
        for_problem = _taken_by(problem, names, "problem") if callable(problem) else []
        for_algorithm = _taken_by(algorithm, names, "algorithm") if makes else []
        others = [name for name in names if name not in for_problem + for_algorithm]
        problem = problem if callable(problem) else functools.partial(as_problem, problem)
        algorithm = algorithm if makes else functools.partial(as_algorithm, algorithm)
        return cls(problem, algorithm, for_problem, for_algorithm, others, polish)

    def stated(self, case: Mapping[str, Any]) -> tuple[Problem, Algorithm]:
        problem = self.problem(**{name: case[name] for name in self.for_problem})
        algorithm = as_algorithm(
            self.algorithm(**{name: case[name] for name in self.for_algorithm})
        )
        known, changes = [field.name for field in dataclasses.fields(algorithm)], {}
        if self.polish is not None:
            algorithm = dataclasses.replace(algorithm, polish=self.polish)
        for name in self.parameters:
            if (parameter := name.removeprefix(ALGORITHM)) not in known or parameter in changes:
                raise InputError(
                    f"the column {name} sets nothing. The problem takes "
                    f"{', '.join(self.for_problem) or 'no column'}, and {type(algorithm).__name__} "
                    f"has the parameters {', '.join(known)}"
                )
            changes[parameter] = case[name]
        return as_problem(problem), dataclasses.replace(
            algorithm, **changes
        ) if changes else algorithm


def case_at(columns: Mapping[str, np.ndarray], index: int) -> dict[str, Any]:
    return {name: c[index].copy() if c.ndim > 1 else c[index].item() for name, c in columns.items()}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Derivation:
    """From a case to the numbers of the plan that depend on it, and whether they are acceptable."""

    recording: Recording

    def __call__(self, case: Any) -> tuple[list[Array], Array]:
        return self.recording.call([], case)


def _derived(derive: _Derivation, cases: Any) -> tuple[list[Array], Array]:
    return jax.vmap(derive)(cases)


class Cases:
    """Traces a family once. ``setup`` is that of the first case, and a call gives a group's inputs.

    What a case derives from its columns is worked out a block at a time, so it may be large.
    """

    def __init__(
        self, family: Family, columns: dict[str, np.ndarray], runs: int, **options: Any
    ) -> None:
        self._columns, self._runs, self.count = columns, runs, len(next(iter(columns.values())))
        traced: list[Setup] = []

        def derive(case: dict[str, Any]) -> tuple[list[Array], Any]:
            # What does not depend on the case is computed at once, with JAX's usual caches.
            with jax.ensure_compile_time_eval(), jax_config.edition(None):
                problem, algorithm = family.stated(case)
            traced.append(setup := prepare(problem, algorithm, **options))
            numbers = [
                leaf
                for leaf in jax.tree.leaves((setup.plan, setup.exact))
                if checks.is_traced(leaf)
            ]
            return numbers, True if setup.plan.task.valid is None else setup.plan.task.valid

        # A single number is weakly typed, so that it behaves as Python's own would.
        like = {
            n: jax.ShapeDtypeStruct(c.shape[1:], c.dtype, weak_type=c.ndim == 1)
            for n, c in columns.items()
        }
        try:
            recording, captured = record(derive, like)
        except (TypeError, ValueError, IndexError) as error:
            if isinstance(error, InputError) or "trace" not in str(error).lower():
                raise
            raise InputError(
                "JAX cannot trace the function that makes each case "
                f"({str(error).partition(chr(10))[0].rstrip('.')}). Compute with jax.numpy, and "
                "keep sizes and Python's if independent of the case"
            ) from error
        refuse_transform("sweep", captured)
        (setup,), self._derive = traced, _Derivation(recording)
        leaves, self._structure = jax.tree.flatten((setup.plan, setup.exact))
        self._varying = [place for place, leaf in enumerate(leaves) if checks.is_traced(leaf)]
        self._shared = [None if checks.is_traced(leaf) else leaf for leaf in leaves]
        self._placed = functools.cache(functools.partial(jax.device_put, self._shared))
        self._size = int(np.clip(_BLOCK_NUMBERS // recording.size, 1, _BLOCK_CASES))
        self._block = functools.lru_cache(_BLOCKS_KEPT)(self._derive_block)
        if setup.plan.task.valid is not None:
            self._refuse_invalid(family, options)
        plan, exact = self._joined(self._shared, take(self._block(0)[0], 0))
        self.setup = setup._replace(algorithm=plan.algorithm, plan=plan, exact=exact)

    def _derive_block(self, index: int) -> tuple[list[np.ndarray], np.ndarray]:
        cases = np.minimum(index * self._size + np.arange(self._size), self.count - 1)
        return jax.device_get(programs.call(_derived, self._derive, take(self._columns, cases)))

    def _refuse_invalid(self, family: Family, options: dict[str, Any]) -> None:
        """State the first case that is not acceptable with plain numbers, to learn its fault."""
        blocks = range(-(-self.count // self._size))
        valid = np.concatenate([self._block(index)[1] for index in blocks])[: self.count]
        for index in np.flatnonzero(~valid).tolist():
            others = f" ({(~valid).sum():,} of the cases are not acceptable)"
            try:
                prepare(*family.stated(case_at(self._columns, index)), **options)
            except InputError as error:
                raise InputError(
                    f"case {index}: {error}{others * int((~valid).sum() > 1)}"
                ) from None
            raise InputError(f"case {index} has a number that is not finite{others}")

    def _joined(self, shared: list[Any], own: Any) -> Any:
        leaves = list(shared)
        for place, number in zip(self._varying, own, strict=True):
            leaves[place] = number
        return jax.tree.unflatten(self._structure, leaves)

    def __call__(self, device: Any, rows: np.ndarray) -> Inputs:
        cases, numbers = np.divmod(rows, self._runs)
        blocks, places = np.divmod(np.minimum(cases, self.count - 1), self._size)
        spanned = range(blocks[0], blocks[-1] + 1)
        pieces = [[leaf[places[blocks == k]] for leaf in self._block(k)[0]] for k in spanned]
        own = (PerRun(np.concatenate(parts)) for parts in zip(*pieces, strict=True))
        plan, exact = self._joined(self._placed(device), own)
        return Inputs(device, plan, exact, numbers)
