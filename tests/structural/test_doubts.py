"""Surfaces on which the design point misleads, and analyses that a black box cuts short."""

import pickle

import numpy as np
import pytest
import quick
from scipy import integrate, stats

import jaxrel
from jaxrel import BlackBoxError, LimitState, Normal, Vector, black_box

pytestmark = pytest.mark.usefixtures("quick_compile")
PAIR = {"a": Normal(0, 1), "b": Normal(0, 1)}
HUNDRED = {"u": Vector(Normal(0, 1), 100)}


def bowl(u):
    return 0.1 * (u[..., 1:] ** 2).sum(axis=-1) - 4.5 - u[..., 0]


def over_a(function):
    return integrate.quad(lambda a: stats.norm.pdf(a) * function(a), -9, 9, points=[0])[0]


def test_pf_is_doubted_when_it_is_far_off_and_only_then():
    bends, powers = np.array([0, 0.05, -0.1, 0.2, 256, 50]), np.array([2, 2, 2, 2, 4, 2])
    state = LimitState(lambda a, b, k, n: 2 - b + k * abs(a) ** n, PAIR | {"k": bends, "n": powers})
    result = jaxrel.form(state)
    true = [
        over_a(lambda a, k=k, n=n: stats.norm.sf(2 + k * abs(a) ** n))
        for k, n in zip(bends, powers, strict=True)
    ]
    np.testing.assert_allclose(result.beta, 2)
    assert (result.pf_doubtful == (result.pf > 2 * np.array(true))).all()
    assert "2 of 6: The points that the search saw" in result.message


@pytest.mark.thorough
@pytest.mark.parametrize("g", [bowl, black_box(bowl, vectorized=True)], ids=["jax", "box"])
def test_an_origin_that_fails_though_failure_is_rare(g):
    state, true = LimitState(g, HUNDRED), over_a(lambda a: stats.chi2.cdf(45 + 10 * a, 99))
    first = jaxrel.form(state)
    assert first.beta == pytest.approx(-4.5, abs=1e-4) and first.converged
    assert first.pf_doubtful and "doubtful" in repr(first)
    for method in ("auto", "line"):
        sampled = jaxrel.failure_probability(state, method, 0.05)
        assert sampled.cov < 0.1 and sampled.pf == pytest.approx(true, rel=0.25)


def test_a_system_counts_every_design_point():
    state = LimitState(lambda a, b: {"arch": 8 - a**2 - b, "wall": 6 - a / 5 - b}, PAIR)
    true = over_a(lambda a: stats.norm.sf(min(8 - a**2, 6 - a / 5)))
    result = jaxrel.form(state)
    assert result.bounds[0] <= true <= result.bounds[1] and result.status == "doubtful"
    assert result.pf == pytest.approx(2 * stats.norm.sf(7.75**0.5), rel=1e-3)
    assert jaxrel.sorm(state).pf == pytest.approx(true, rel=1e-3)


@pytest.mark.thorough
def test_modes_with_two_planes_in_parallel_and_around_a_failed_origin():
    tail, both = stats.norm.sf, jaxrel.parallel("one", "two")
    state = LimitState(lambda a, b: {"one": 3 - abs(a), "two": 2 - b}, PAIR, structure=both)
    assert jaxrel.form(state).pf == pytest.approx(2 * tail(3) * tail(2), rel=2e-3)
    result = jaxrel.form(LimitState(lambda a, b: {"one": abs(a) - 1, "two": 2 - b}, PAIR))
    assert result.pf == pytest.approx(1 - 2 * tail(1) * tail(-2), rel=2e-3)
    assert result.bounds[0] <= result.pf <= result.bounds[1]


class Program:
    """It fails once at each of these calls."""

    def __init__(self, *failures, error=OSError):
        self.failures, self.error, self.answered = set(failures), error, 0

    def __call__(self, a, b):
        if self.answered in self.failures:
            self.failures.remove(self.answered)
            raise self.error
        self.answered += 1
        return 3 - a - b**3 / 10


ANALYSES = {
    "form": jaxrel.form,
    "sorm": jaxrel.sorm,
    "auto": lambda state: jaxrel.failure_probability(state, cov=0.05),
    "monte-carlo": lambda state: jaxrel.failure_probability(state, "monte-carlo", max_calls=3000),
    "active": lambda state: jaxrel.failure_probability(state, "active", 0.1),
}


@pytest.mark.filterwarnings("ignore:.*in a look far out")
@pytest.mark.parametrize("name", quick.sample(ANALYSES, "auto"))
def test_an_analysis_resumes_without_repeating_a_call(name):
    whole = ANALYSES[name](LimitState(black_box(unbroken := Program()), PAIR))
    program = Program(5, unbroken.answered - 2, error=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt) as first:
        ANALYSES[name](LimitState(black_box(program), PAIR))
    assert first.value.runs.calls == 5
    with pytest.raises(KeyboardInterrupt) as second:
        first.value.runs.resume()
    resumed = second.value.runs.resume()
    assert (resumed.pf, resumed.calls, program.answered) == (whole.pf, whole.calls, whole.calls)


def test_a_stored_analysis_goes_on_with_a_mended_black_box():
    options = {"method": "monte-carlo", "max_calls": 3000}
    with pytest.raises(BlackBoxError) as failed:
        jaxrel.failure_probability(model=LimitState(black_box(Program(2000)), PAIR), **options)
    stored = pickle.loads(pickle.dumps(failed.value.runs))
    state = LimitState(black_box(mended := Program()), PAIR)
    resumed = stored.resume(state)
    assert mended.answered == 1000
    assert resumed.pf == jaxrel.failure_probability(state, **options).pf > 0
