"""Probabilities given evidence, against closed forms and quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtr

import jaxrel
from jaxrel import Gumbel, InputError, Interval, LimitState, LogNormal, Normal, Vector, black_box
from jaxrel import failure_probability as sampled
from jaxrel._structural.estimates import RunningMoments
from jaxrel._structural.rotated_mixture import RotatedMixture, RotatedNormal, spherical

pytestmark = pytest.mark.usefixtures("quick_compile")
UNIT = {"x": Normal(0, 1), "y": Normal(0, 1)}
# One compiled g serves most tests, as these numbers are data.
PLANE = LimitState(lambda x, y, b, c: b - x - c * y, {**UNIT, "b": 3.0, "c": 0.0})
CRACK = LimitState(lambda A: 8 - 50 * A, {"A": LogNormal(0.1, 0.05)})


def assert_right(result, truth):
    assert np.all(result.ok), result
    assert np.all(abs(result.pf - truth) <= 4 * result.cov * result.pf)
    assert "conditional" in result.message


def measured_sum(value, error):
    return lambda x, y, **_: -0.5 * ((x + y - value) / error) ** 2


def after_measured_sum(b, value, error, correlation=0.0):
    """P(x > b) if x + y was measured."""
    covariance, variance = 1 + correlation, 2 + 2 * correlation + error**2
    return ndtr((covariance * value / variance - b) / np.sqrt(1 - covariance**2 / variance))


@pytest.mark.parametrize(
    ("likelihood", "truth"),
    [
        (lambda A: 1e30 * jnp.exp(-0.5 * ((20 * A - 2) / 0.4) ** 2), 3.7258493e-4),
        (lambda A: jnp.exp(-20 * A), 1.2379990e-2),
    ],
)
def test_a_measurement_and_an_inspection(likelihood, truth):
    result = sampled(CRACK, likelihood=likelihood)
    assert_right(result, truth)
    assert result.history.iloc[-1].tolist() == [result.calls, result.pf, *result.interval]
    assert len(result.history) >= 3


def test_unlikely_evidence_for_each_entry():
    b = np.array([7.0, 6.01])
    assert_right(sampled(PLANE.replace(b=b), given=lambda x, **_: x - 6), ndtr(-b) / ndtr(-6))


def test_a_sharp_likelihood_and_a_tiny_probability():
    result = sampled(PLANE.replace(b=5), cov=0.05, log_likelihood=measured_sum(-1, 1e-7))
    assert_right(result, after_measured_sum(5, -1, 1e-7))


def test_margins_and_a_likelihood_together():
    given = [lambda x, **_: x - 1, lambda x, **_: 1e6 * (3.5 - x)]
    result = sampled(PLANE, given=given, likelihood=lambda x, **_: jnp.exp(x))
    assert_right(result, (ndtr(2.5) - ndtr(2)) / (ndtr(2.5) - 0.5))


def test_failure_that_only_an_outlier_allows():
    result = sampled(PLANE, cov=0.05, likelihood=lambda x, **_: jnp.exp(-5e3 * x**2) + 1e-6)
    assert_right(result, 1e-6 * ndtr(-3) / (1e-6 + 0.01 / np.sqrt(1.0001)))


def test_evidence_that_rules_failure_out():
    result = sampled(PLANE, given=lambda x, **_: 2 - x)
    assert (result.pf, result.status, result.ok) == (0, "no-failure", False)
    assert 0 < result.interval[1] < 1e-3


@pytest.mark.parametrize("kind", ["given", "likelihood"])
def test_impossible_evidence_gives_no_number(kind):
    result = sampled(PLANE, **{kind: lambda x, **_: 0 * x})
    assert (result.status, result.ok, result.interval) == ("no-evidence", False, (0, 1))
    assert np.isnan(result.pf)


def test_evidence_that_is_nan_where_it_matters_is_flagged():
    result = sampled(PLANE, likelihood=lambda x, **_: jnp.where(x > 3.2, jnp.nan, 1.0))
    assert result.status == "undefined"
    assert result.interval[0] < ndtr(-3) < 1.05 * result.interval[1]


@pytest.mark.parametrize(
    ("state", "options", "complaint"),
    [
        (PLANE, {"given": 250}, "given must be a function"),
        (PLANE, {"given": lambda z, **_: z}, "given must be .* 'z'"),
        (PLANE, {"given": lambda x, **_: x > 1}, "seen to be positive.* bool"),
        (PLANE, {"likelihood": lambda x, **_: x}, "cannot be negative"),
        (PLANE, {"likelihood": lambda x, **_: jnp.exp(1e4 * x)}, "infinity"),
        (PLANE, {"given": lambda x, **_: x, "method": "line"}, "cannot take evidence"),
        (PLANE.replace(b=Interval(2, 3)), {"given": lambda x, **_: x}, "intervals b"),
    ],
)
def test_what_cannot_be_done_is_refused(state, options, complaint):
    with pytest.raises(InputError, match=complaint):
        sampled(state, **options)


def test_a_rotated_mixture_has_the_density_and_the_samples_that_it_states():
    axis = np.array([[0.6], [0.8], [0.0]])
    thin = RotatedNormal(np.array([1.0, -2, 0.5]), axis, np.array([0.1]), 1.5)
    covariance = 1.5**2 * (np.eye(3) - 0.99 * axis @ axis.T)
    u = RotatedMixture((1, thin)).sample(np.random.default_rng(0), 20_000)
    np.testing.assert_allclose(np.cov(u.T), covariance, atol=0.1)
    ratio = stats.multivariate_normal(thin.mean, covariance).pdf(u) / stats.norm.pdf(u).prod(axis=1)
    mixture = RotatedMixture((3, thin), (1, spherical(np.zeros(3))))
    np.testing.assert_allclose(mixture.log_ratio(u), np.log(0.75 * ratio + 0.25), atol=1e-9)


def test_draws_far_above_the_first_ones_keep_their_size():
    moments = RunningMoments("importance", 1)
    moments.add(np.full(2, 1e-200), 0)
    moments.add(np.array([1e-3, 3e-3]), 0)
    assert moments.estimate().value == pytest.approx(1e-3)


@pytest.mark.thorough
def test_black_boxes_with_modes_are_counted_and_capped():
    calls = {"g": 0, "given": 0}

    def g(R, S):
        calls["g"] += len(R)
        return {"yield": R - S, "never": 1e6 * (R + S)}

    def survived(R, S):
        calls["given"] += len(R)
        return R - 250

    variables = {"R": LogNormal(300, 45), "S": Gumbel(150, 20)}
    state = LimitState(black_box(g, vectorized=True), variables)
    given = black_box(survived, vectorized=True)
    result = sampled(state, cov=0.05, given=given)
    assert_right(result, 1.1780933e-4)
    assert result.calls == calls["g"]
    for cap in (1, 300, 3000):
        calls.update(g=0, given=0)
        result = sampled(state, given=given, max_calls=cap)
        assert not result.ok
        assert result.calls == calls["g"]
        assert max(calls.values()) <= cap


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["monte-carlo", "importance", "subset"])
def test_each_method_with_a_correlation(method):
    state = LimitState(lambda x, y: 1.5 - x, UNIT, {("x", "y"): 0.5})
    result = sampled(state, method, 0.05, log_likelihood=measured_sum(1, 0.5))
    assert_right(result, after_measured_sum(1.5, 1, 0.5, 0.5))
    assert result.method == method


@pytest.mark.thorough
def test_a_measurement_that_confines_the_variables_to_a_curve():
    def density(x):
        return stats.norm.pdf(x) * stats.norm.pdf(x * x / 2 - 1, scale=np.hypot(1, 0.01))

    truth = integrate.quad(density, 3, 9, epsabs=0)[0] / integrate.quad(density, -9, 9)[0]
    result = sampled(PLANE, log_likelihood=lambda x, y, **_: -5e3 * (y - x * x / 2 + 1) ** 2)
    assert_right(result, truth)


@pytest.mark.thorough
def test_a_vector():
    state = LimitState(lambda S: 5 - S[:5].sum(), {"S": Vector(Normal(0, 1), 10)})
    result = jaxrel.failure_probability(state, log_likelihood=lambda S: -50 * S.sum() ** 2)
    assert_right(result, ndtr(-5 / np.sqrt(5 - 25 / 10.01)))


@pytest.mark.thorough
def test_a_margin_whose_slope_leads_away_from_most_of_the_evidence():
    result = sampled(PLANE, given=lambda x, **_: jnp.maximum((x - 5) / 10, -4 - x))
    assert_right(result, ndtr(-5) / (ndtr(-5) + ndtr(-4)))


def test_evidence_of_failure():
    result = sampled(PLANE.replace(b=5), given=lambda x, **_: x - 6)
    assert (result.pf, result.ok) == (1, True)
    assert 0.99 < result.interval[0] < 1
