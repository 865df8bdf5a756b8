"""The rows of a sweep are sampled together, and a first call compiles no more than it needs."""

import numpy as np
import pytest
from limit_states import Counted, pairs
from scipy import special

import jaxrel
from jaxrel import LimitState, Normal
from jaxrel._runtime import tasks
from jaxrel._runtime.runner import HostRunner
from jaxrel._structural import probability, quantiles, runner

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize("method", ["auto", "subset", "line"])
def test_a_row_is_what_it_is_alone(method, monkeypatch):
    state = pairs(["rp22", "far", "on", "failed", "four_branch", "never", "rp25"])
    results = [jaxrel.failure_probability(state, method, 0.2, max_calls=10**6)]
    for module, limit in ((tasks, "_NUMBERS_A_LAUNCH"), (probability, "_VARIABLES_A_WAVE")):
        monkeypatch.setattr(module, limit, 1)
        results.append(jaxrel.failure_probability(state, method, 0.2, max_calls=10**6))
    for field in ("pf", "cov", "calls", "method", "status"):
        for other in results[1:]:
            np.testing.assert_array_equal(getattr(other, field), getattr(results[0], field))


def test_one_launch_serves_many_rows(monkeypatch):
    launches, each = [], HostRunner.each
    monkeypatch.setattr(HostRunner, "each", lambda *a, **k: launches.append(a) or each(*a, **k))
    result = jaxrel.failure_probability(pairs(["far"] * 24), cov=0.1)
    assert result.pf == pytest.approx(special.ndtr(-9), rel=0.2, abs=0)
    assert len(set(result.pf)) == 24
    assert len(launches) < 24


def test_launches_and_waves_are_bounded():
    sizes, live = [], set()

    def double(rows):
        sizes.append((len(rows), len(live)))
        return 2 * rows

    def task(number):
        live.add(number)
        rows = np.array([number])
        for _ in range(number % 3):
            rows = yield tasks.WorkRequest(double, (), rows, tasks._NUMBERS_A_LAUNCH // 4)
        live.remove(number)
        return rows[0]

    assert tasks.together(map(task, range(50)), 10) == [k * 2 ** (k % 3) for k in range(50)]
    assert np.max(sizes, axis=0).tolist() == [4, 7]


def test_each_row_of_a_black_box_has_its_own_ration():
    levels = []
    function = Counted(lambda a, level: levels.append(level) or level - a)
    state = LimitState(jaxrel.black_box(function), {"a": Normal(0, 1), "level": [2.0, 3.0, 4.0]})
    result = jaxrel.failure_probability(state, max_calls=20)
    assert list(result.calls) == [levels.count(level) for level in (2, 3, 4)]
    assert 0 < result.calls.min() <= result.calls.max() <= 20


@pytest.mark.cpu
def test_what_is_compiled_early_is_used_and_a_solver_is_compiled_once(traced):
    def state(level, factor=0.0123, kind=jaxrel.LogNormal):
        variables = {"a": Normal(0, 1), "b": kind(1, 0.1), "c": level}
        return LimitState(lambda a, b, c: c - a - factor * b, variables)

    def newly_traced():
        names = dict(traced)
        traced.clear()
        return names

    common, rare = state(1.0), state(4.0)
    of_the_problem = {"Server": 2, "unpack_rows": 1, "describe": 1}  # G, and its gradient
    assert jaxrel.form(common).converged
    assert newly_traced() == {"explore": 1, **of_the_problem}
    assert jaxrel.failure_probability(common).method == "monte-carlo"
    assert newly_traced() == {"monte_carlo": 1}
    assert jaxrel.form(rare).converged and jaxrel.failure_probability(rare).method == "importance"
    assert newly_traced() == {"block": 2}
    for method in ("hlrf", "ihlrf", "fsl", "conjugate"):
        assert jaxrel.form(rare, method).beta == pytest.approx(3.9877, abs=1e-3)
    assert newly_traced() == {"iterate": 1, "describe": 1}
    assert jaxrel.sorm(rare).converged
    assert newly_traced() == {"hessian": 1, "fit": 1}

    edited = state(4.0, 0.5, Normal)
    beta = 3.5 / np.hypot(1, 0.05)
    assert jaxrel.sorm(edited).beta == pytest.approx(beta)
    assert jaxrel.failure_probability(edited).pf == pytest.approx(special.ndtr(-beta), rel=0.08)
    assert newly_traced() == {"hessian": 1, **of_the_problem}


def test_a_new_black_box_compiles_nothing(compilations):
    def index(load):
        box = jaxrel.black_box(lambda a, b: load - a - b)
        return jaxrel.form(LimitState(box, dict.fromkeys("ab", Normal(0, 1)))).beta

    assert index(3) == pytest.approx(3 / 2**0.5)
    compilations.clear()
    assert index(4) == pytest.approx(4 / 2**0.5)
    assert not compilations


def test_a_limit_state_that_is_compiled_in_agrees_with_a_linked_one(monkeypatch):
    state = pairs(["rp22", "four_branch", "failed"])
    linked = jaxrel.form(state), jaxrel.failure_probability(state, "monte-carlo", 0.1)
    monkeypatch.setattr(runner, "_MOST_REQUESTS", 0)
    np.testing.assert_allclose(jaxrel.form(state).beta, linked[0].beta, rtol=1e-9)
    sampled = jaxrel.failure_probability(state, "monte-carlo", 0.1)
    np.testing.assert_array_equal(sampled.pf, linked[1].pf)


def test_the_hosts_quantiles():
    for p in (0, 1e-300, 1e-9, 0.4, 0.5, 1 - 1e-12, 1, np.nan):
        assert quantiles.normal_quantile(p) == pytest.approx(special.ndtri(p), 1e-14, nan_ok=True)
    for z in (0, 2, 36.9, 37, 80):
        assert quantiles.log_normal_tail(z) == pytest.approx(special.log_ndtr(-z), 1e-14)
    for degrees in (1, 1999, 2000, 10**5, 10**10):
        wanted = special.stdtrit(degrees, 0.975)
        assert quantiles.student_quantile(degrees, 0.975) == pytest.approx(wanted, 1e-11)
