"""The history of a sampled probability is that of the run which was made."""

import pickle

import numpy as np
import pytest
from scipy import special

import jaxrel
from jaxrel import Interval, LimitState, Normal
from jaxrel.kernels.compiler.machine import on_cpu

pytestmark = pytest.mark.usefixtures("quick_compile")
STATE = LimitState(lambda R, S: R - S, {"R": Normal(4, 0.8), "S": Normal(2, 0.6)})


def assert_ends_in(history, pf, interval, calls):
    assert list(history) == ["calls", "pf", "low", "high"]
    assert history.iloc[-1].tolist() == [calls, pf, *interval]
    assert (np.diff(history.calls) > 0).all()
    assert ((history.low <= history.pf) & (history.pf <= history.high)).all()


@pytest.mark.parametrize("method", ["monte-carlo", "importance", "subset", "line", "active"])
def test_every_method_has_a_history_around_the_truth(method):
    result = jaxrel.failure_probability(STATE, method)
    history = pickle.loads(pickle.dumps(result)).history
    assert_ends_in(history, result.pf, result.interval, result.calls)
    assert len(history) >= (3 if on_cpu() else 2)  # an accelerator draws larger blocks
    width = history.high - history.low
    assert (abs(history.pf - special.ndtr(-2)) < 1.5 * width).all()


def test_the_rows_count_the_failures_that_a_black_box_saw():
    seen = []

    def g(R, S):
        seen.extend(R - S <= 0)
        return R - S

    state = LimitState(jaxrel.black_box(g, vectorized=True), STATE.variables)
    history = jaxrel.failure_probability(state, "monte-carlo", 0.1).history
    assert history.calls.iloc[-1] == len(seen)
    np.testing.assert_allclose(history.pf, [np.mean(seen[:calls]) for calls in history.calls])


def test_each_entry_has_its_own_history():
    result = jaxrel.failure_probability(STATE.replace(R=Normal([3, 4], 0.8)), "monte-carlo")
    for i in range(2):
        interval = [end[i] for end in result.interval]
        assert_ends_in(result.history.loc[i], result.pf[i], interval, result.calls[i])


@pytest.mark.thorough
def test_modes_and_both_cases_of_an_interval_have_histories():
    variables = {**STATE.variables, "k": Interval(0, 0.5)}
    state = LimitState(lambda R, S, k: {"a": R - S - k, "b": R - 2}, variables)
    worst = jaxrel.failure_probability(state, "monte-carlo", 0.05)
    for result in (worst, worst.best_case):
        assert_ends_in(result.history, result.pf, result.interval, result.calls)
        assert len(result.history) >= 3
