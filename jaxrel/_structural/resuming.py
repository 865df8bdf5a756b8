"""Go on with a reliability analysis that a black box's error or Ctrl-C has cut short."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Generic, ParamSpec, TypeVar

from jaxrel.problems import answers
from jaxrel.problems.black_box import BlackBoxError
from jaxrel.problems.structural.limit_state import LimitState

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclasses.dataclass(frozen=True, repr=False)
class Interrupted(Generic[_Result]):
    """An analysis that did not end, with the answers that its black boxes had given."""

    _analysis: Callable[..., _Result]
    _arguments: tuple[object, ...]
    _options: Mapping[str, object]
    _answers: answers.Answers

    @property
    def calls(self) -> int:
        """How many answers it holds."""
        return self._answers.calls

    def resume(self, model: LimitState | None = None) -> _Result:
        """Finish it without repeating a call that was answered. ``model`` may have a mended black box."""
        arguments = self._arguments
        options = dict(self._options)
        if model is not None:
            arguments = (model, *arguments[1:])
            options.pop("model", None)
        return _attempt(Interrupted(self._analysis, arguments, options, self._answers))

    def __repr__(self) -> str:
        return f"<{self._analysis.__name__}, interrupted after {self.calls:,} calls>"


def _attempt(work: Interrupted[_Result]) -> _Result:
    token = answers.attempt.set(answers.Attempt(work._answers))
    try:
        return work._analysis(*work._arguments, **work._options)
    except (Exception, KeyboardInterrupt) as error:
        if work.calls or isinstance(error, BlackBoxError):
            error.runs = work  # type: ignore[union-attr]
            error.add_note(
                f"This error's .runs holds the {work.calls:,} calls so far, and .runs.resume() goes on."
            )
        raise
    finally:
        answers.attempt.reset(token)


def resumable(analysis: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Give each error of ``analysis``, whose first argument is the model, an `Interrupted`."""

    @functools.wraps(analysis)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if answers.attempt.get() is not None:  # it is part of another analysis
            return analysis(*arguments, **options)
        return _attempt(Interrupted(run, arguments, options, answers.Answers()))

    return run
