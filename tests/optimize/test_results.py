"""The names that every result has: ``ok``, ``message``, ``calls`` and ``to_frame``."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxrel
from jaxrel import PolishStatus, RunStatus

OPTIONS = {"population": 8, "iterations": 5}


def at_least(least):
    """It has no feasible point if ``least`` is above 1."""
    return jaxrel.Problem(lambda x: x.sum(), [0, 0], 1, lambda x: least - x[0])


@pytest.fixture(scope="module")
def runs():
    return jaxrel.optimize(at_least(0.1), "de", runs=2, history=9, **OPTIONS)


def test_runs_that_end_well_are_ok(runs):
    assert runs.ok.tolist() == [True, True] and runs.best.ok is True
    assert runs.calls.tolist() == [48, 48] and runs.best.calls == 48


def test_labels_and_codes_agree_on_what_is_ok(runs):
    def is_ok(status, polish, error=0.0):
        run = dataclasses.replace(
            runs.best, status=status.label, polish_status=polish.label, standard_error=error
        )
        blank = jaxrel.Solution(*np.zeros(len(jaxrel.Solution._fields)))
        codes = blank._replace(status=int(status), polish_status=int(polish), standard_error=error)
        assert jax.jit(lambda solution: solution.ok)(codes) == run.ok
        return run.ok

    endings = {status.label for status in RunStatus if is_ok(status, PolishStatus.DONE)}
    assert endings == {"budget", "target", "stalled", "exhausted"}
    doubts = {polish.label for polish in PolishStatus if not is_ok(RunStatus.BUDGET, polish)}
    assert doubts == {"failed", "unfinished", "no-margin"}
    assert not is_ok(RunStatus.BUDGET, PolishStatus.NONE, error=np.nan)  # a luckiest draw


def test_a_history_has_a_row_for_each_entry(runs):
    frame = runs.history.to_frame()
    assert list(frame) == ["run", "iteration", "evaluations", "value", "violation"]
    assert frame.run.tolist() == [0] * 6 + [1] * 6
    np.testing.assert_array_equal(frame.groupby("run").value.last(), runs.value)
    stopped = jaxrel.optimize(at_least(0.1), "de", runs=2, history=9, target=9, **OPTIONS)
    assert stopped.history.to_frame().iteration.tolist() == [0, 0]


def test_a_sweep_says_which_cases_are_ok(quick_compile):
    swept = jaxrel.sweep(at_least, {"least": [0.1, 2]}, "de", **OPTIONS)
    assert swept.ok.tolist() == [[True], [False]] and swept.best.ok.tolist() == [True, False]
    assert "1 of 2: No point met the constraints" in swept.message
    assert swept.calls.tolist() == [[48], [48]]
    assert list(swept.history.to_frame())[:2] == ["case", "run"]


def test_a_run_under_way_is_not_ok():
    search = jaxrel.AskTell([0, 0], [1, 1], "de", **OPTIONS)
    search.tell(search.ask().sum(axis=1))
    assert (search.best.ok, search.best.calls) == (False, 8)
