"""Programs that round, hide a mode, break down far out, or are slow."""

import math
import time

import numpy as np
import pytest
import quick
import real_limit_states as models
import threadpoolctl
from scipy import stats

import jaxrel
from jaxrel import LimitState, Normal, black_box
from jaxrel._structural import kriging

pytestmark = pytest.mark.usefixtures("quick_compile")


class Program:
    """One box whose function can be changed, so that the tests share their compiled code."""

    def __call__(self, u):
        self.calls += 1
        return self.function(u)

    def of(self, function):
        self.function, self.calls = function, 0
        return LimitState(BOX, {"u": jaxrel.Vector(Normal(0, 1), 4)})


PROGRAM = Program()
BOX = black_box(PROGRAM)


@pytest.mark.thorough
def test_a_mode_that_a_minimum_hides_is_found():
    for seed in range(20):
        result = jaxrel.form(models.frame(hidden=True), seed=seed)
        assert result.beta == pytest.approx(models.FRAME_BETA, abs=1e-3)


@pytest.mark.parametrize(
    "method", quick.sample(["auto", "hlrf", "ihlrf", "conjugate", "fsl"], "ihlrf", "fsl")
)
@pytest.mark.parametrize(("digits", "step"), [(6, 1e-6), (6, 1e-3), (4, 1e-6)])
def test_rounded_output_needs_no_tuning(method, digits, step):
    for seed in range(5):
        result = jaxrel.form(models.footing(digits, step), method, seed=seed)
        assert result.converged and result.calls < 200
        assert result.beta == pytest.approx(models.FOOTING_BETA, abs=10.0 ** (2 - digits) + 5e-4)


def test_second_order_on_four_digits():
    result = jaxrel.sorm(models.footing(4), search="ihlrf")
    assert result.converged and result.pf == pytest.approx(models.FOOTING_PF, rel=0.05)


@pytest.mark.parametrize("noise", [1e-9, 1e-6, 1e-3])
def test_random_noise(noise):
    random = np.random.default_rng(0)
    state = PROGRAM.of(
        lambda u: 1e4 * (6 - u.sum() + 0.1 * (u[0] - u[1]) ** 2 + noise * random.normal())
    )
    result = jaxrel.form(state)
    assert result.status == "converged" and result.calls == PROGRAM.calls
    assert result.beta == pytest.approx(3, abs=1e-5 + 5 * noise)


def test_a_difference_of_zero_gets_a_wider_look():
    state = PROGRAM.of(lambda u: 3 - u[0] - max(abs(u[1]) - 0.3, 0) * 2)
    assert jaxrel.form(state, "ihlrf").status == "unverified"
    assert jaxrel.form(state).beta == pytest.approx(3.6 / 5**0.5, abs=1e-4)


def test_an_error_far_out_is_reported_and_ends_nothing():
    state = PROGRAM.of(lambda u: 5 - u[0] + 0 * math.sqrt(7 - abs(u[1])))
    with pytest.warns(RuntimeWarning, match="math domain error|expected a nonnegative"):
        assert jaxrel.form(state).beta == pytest.approx(5)


@pytest.mark.parametrize("search", quick.sample(["ihlrf", "auto"], "ihlrf"))
def test_a_thin_band_says_so(search):
    second = jaxrel.sorm(models.band(), search=search)
    assert second.form.status == second.status == "thin" and np.isnan(second.pf)


@pytest.mark.parametrize("name", quick.sample(["four-branch", "truss"], "four-branch"))
def test_active_learning_needs_few_calls(name):
    state, truth, most = {
        "four-branch": (models.four_branch, models.FOUR_BRANCH_PF, 130),
        "truss": (models.truss, models.TRUSS_PF, 300),
    }[name]
    result = jaxrel.failure_probability(state(), "active")
    assert result.converged and result.calls <= most and result.pf == pytest.approx(truth, rel=0.1)


@pytest.mark.thorough
def test_active_learning_of_a_small_probability():
    result = jaxrel.failure_probability(
        PROGRAM.of(lambda u: math.exp(6) - math.exp(u.sum() / 4) ** 2), "active", 0.1, max_calls=300
    )
    assert result.calls == PROGRAM.calls
    assert result.interval[0] <= stats.norm.sf(6) <= result.interval[1]


def test_a_surrogate_that_cannot_fit_does_not_converge():
    state = PROGRAM.of(
        lambda u: math.copysign(1 + (1e3 * u[1]) % 1, 2 - u[0] + math.sin(40 * u[2]))
    )
    result = jaxrel.failure_probability(state, "active", max_calls=80)
    assert result.status == "misfit"


@pytest.mark.parametrize("seed", quick.sample(range(6), 0))
@pytest.mark.thorough
def test_a_surrogate_is_not_misled_by_a_mode_in_huge_units(seed):
    a, b = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 2)))[0].T
    state = PROGRAM.of(lambda u: min(1e-3 * (4 - a @ u), 1e4 * (3 - b @ u)))
    result = jaxrel.failure_probability(state, "active", 0.1, seed, max_calls=120)
    truth = 1 - stats.norm.cdf(4) * stats.norm.cdf(3)
    assert not result.converged or result.pf == pytest.approx(truth, rel=0.3)
    # No smooth surrogate follows such a cliff, so one that is far off must say so and cover the truth.
    owns_up = result.status == "misfit" and result.interval[0] <= truth <= result.interval[1]
    assert result.pf < 10 * truth or owns_up


@pytest.mark.thorough
def test_a_surrogate_owns_up_to_a_hidden_mode():
    for seed in range(3):
        result = jaxrel.failure_probability(models.frame(hidden=True), "active", 0.1, seed)
        assert not result.converged and result.interval[1] > models.FRAME_PF


@pytest.mark.parametrize("method", quick.sample(["importance", "line"], "importance"))
def test_a_search_that_was_cut_short_widens_the_interval(method):
    state = PROGRAM.of(lambda u: 3 - abs(u).max())
    truth = 1 - (1 - 2 * stats.norm.sf(3)) ** 4
    results = [jaxrel.failure_probability(state, method, 0.1, s, max_calls=160) for s in range(20)]
    assert sum(r.interval[0] <= truth <= r.interval[1] for r in results) >= 18
    assert not any(r.converged for r in results)


def test_only_the_surrogate_is_kept_to_one_thread(monkeypatch):
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
    if not libraries:
        pytest.skip("the threads of this BLAS cannot be set")
    in_g, in_fit, fit = set(), set(), kriging.fit_hyperparameters

    def threads():
        return {library["num_threads"] for library in libraries.info()}

    def g(u):
        in_g.update(threads())
        return 1 / 0 if in_fit else 3 - u[0]

    monkeypatch.setattr(
        kriging, "fit_hyperparameters", lambda *data: in_fit.update(threads()) or fit(*data)
    )
    with libraries.limit(limits=2):
        before = threads()
        with pytest.raises(jaxrel.BlackBoxError):
            jaxrel.failure_probability(PROGRAM.of(g), "active")
        assert (in_fit, in_g, threads()) == ({1}, before, before)


def test_active_learning_fills_the_workers():
    sizes = []
    box = black_box(
        lambda a, b: sizes.append(len(a)) or 3 - a - 0.1 * b**2, vectorized=True, workers=5
    )
    state = LimitState(box, {"a": Normal(0, 1), "b": Normal(0, 1)})
    result = jaxrel.failure_probability(state, "active", 0.1)
    assert result.calls == sum(sizes) and result.calls % 5 == len(sizes) % 5 == 0


@pytest.mark.thorough
def test_a_slow_program_is_sent_to_active_learning():
    state = LimitState(black_box(lambda a: time.sleep(0.003) or 1 - a), {"a": Normal(0, 1)})
    assert "'active'" in jaxrel.failure_probability(state, max_calls=50).message
