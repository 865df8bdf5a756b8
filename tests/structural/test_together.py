"""The rows of a sweep are sampled together, and a first call compiles no more than it needs."""

import numpy as np
import pytest
from limit_states import Counted, pairs
from scipy import special

import jaxrel
from jaxrel import LimitState, Normal
from jaxrel._runtime.runner import HostRunner
from jaxrel._structural import probability, quantiles, together

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize("method", ["auto", "subset", "line"])
def test_a_row_is_what_it_is_alone(method, monkeypatch):
    state = pairs(["rp22", "far", "on", "failed", "four_branch", "never", "rp25"])
    results = [jaxrel.failure_probability(state, method, 0.2, max_calls=10**6)]
    for module, limit in ((together, "_NUMBERS_A_LAUNCH"), (probability, "_VARIABLES_A_WAVE")):
        monkeypatch.setattr(module, limit, 1)
        results.append(jaxrel.failure_probability(state, method, 0.2, max_calls=10**6))
    for field in ("pf", "cov", "calls", "method", "status"):
        for other in results[1:]:
            np.testing.assert_array_equal(getattr(other, field), getattr(results[0], field))


def test_one_launch_serves_many_rows(monkeypatch):
    launches, gather = [], HostRunner.gather
    monkeypatch.setattr(HostRunner, "gather", lambda *a: launches.append(a) or gather(*a))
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
            rows = yield together.Request(double, (), rows, together._NUMBERS_A_LAUNCH // 4)
        live.remove(number)
        return rows[0]

    assert together.together(map(task, range(50)), 10) == [k * 2 ** (k % 3) for k in range(50)]
    assert np.max(sizes, axis=0).tolist() == [4, 7]


def test_each_row_of_a_black_box_has_its_own_ration():
    levels = []
    function = Counted(lambda a, level: levels.append(level) or level - a)
    state = LimitState(jaxrel.black_box(function), {"a": Normal(0, 1), "level": [2.0, 3.0, 4.0]})
    result = jaxrel.failure_probability(state, max_calls=20)
    assert list(result.calls) == [levels.count(level) for level in (2, 3, 4)]
    assert 0 < result.calls.min() <= result.calls.max() <= 20


def test_what_is_compiled_early_is_used(compilations):
    def state(level):
        return LimitState(lambda a, b, c: c - a - 0.0123 * b, dict(variables, c=level))

    variables = {"a": Normal(0, 1), "b": jaxrel.LogNormal(1, 0.1)}
    common, rare = state(1.0), state(4.0)
    assert jaxrel.form(common).converged
    assert len(compilations) <= 3  # the numbers, the search and the description
    compilations.clear()
    assert jaxrel.failure_probability(common).method == "monte-carlo"
    assert len(compilations) == 1
    assert jaxrel.form(rare).converged and jaxrel.failure_probability(rare).method == "importance"
    assert len(compilations) == 3
    for method in ("hlrf", "ihlrf", "fsl", "conjugate"):
        assert jaxrel.form(rare, method).beta == pytest.approx(3.9877, abs=1e-3)
    assert len(compilations) == 5  # one search for all four, and its description


def test_the_hosts_quantiles():
    for p in (0, 1e-300, 1e-9, 0.4, 0.5, 1 - 1e-12, 1, np.nan):
        assert quantiles.normal_quantile(p) == pytest.approx(special.ndtri(p), 1e-14, nan_ok=True)
    for z in (0, 2, 36.9, 37, 80):
        assert quantiles.log_normal_tail(z) == pytest.approx(special.log_ndtr(-z), 1e-14)
    for degrees in (1, 1999, 2000, 10**5, 10**10):
        wanted = special.stdtrit(degrees, 0.975)
        assert quantiles.student_quantile(degrees, 0.975) == pytest.approx(wanted, 1e-11)
