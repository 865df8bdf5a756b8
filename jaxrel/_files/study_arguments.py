"""What a study's file is read into. It is declared apart from its reader, which is slow to import."""

from typing import TYPE_CHECKING, Required, TypedDict

if TYPE_CHECKING:
    from jaxrel.problems.problem import Problem


class StudyArguments(TypedDict, total=False):
    """The keyword arguments of `run_study` that a study's file gives. It is a plain dict.

    An entry of ``problems`` or ``algorithms`` that is a dict holds a name and its options.
    """

    problems: Required["list[str | Problem | dict[str, object]]"]
    algorithms: Required[list[str | dict[str, object]]]
    dim: int | list[int]
    runs: int
    population: int
    iterations: int
    evaluations: int
    seed: int
    dtype: str
    diversity: bool
    history: int
    bias: bool
    protocol: str
    indicator: str
    record: list[str] | dict[str, str]
