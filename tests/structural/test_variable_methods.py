"""The distribution functions and samples of variables and limit states, against SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrel
from jaxrel.problems.structural.variable import Distribution, Parameterisation

pytestmark = pytest.mark.usefixtures("quick_compile")
TAILS = np.array([1e-200, 1e-30, 1e-9, 1e-3, 0.2, 0.5])


class Logistic(Distribution):
    _parameterisations = (Parameterisation(("loc", "scale")),)

    def _transform(z, loc, scale):
        log_cdf = jax.scipy.special.log_ndtr
        return loc + scale * (log_cdf(z) - log_cdf(-z))


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.thorough)


PAIRS = [
    (lambda: jaxrel.LogNormal(mu=1, sigma=0.7), stats.lognorm(0.7, scale=np.e)),
    (lambda: jaxrel.Gumbel(loc=100, scale=12), stats.gumbel_r(100, 12)),
    (lambda: Logistic(2, 3), stats.logistic(2, 3)),
    slow(lambda: jaxrel.Gamma(shape=2.5, scale=3), stats.gamma(2.5, scale=3)),
    slow(
        lambda: jaxrel.Maximum(jaxrel.Gumbel(loc=1, scale=2), 50),
        stats.gumbel_r(1 + 2 * np.log(50), 2),
    ),
]


@pytest.mark.parametrize(("make", "truth"), PAIRS)
def test_both_tails_agree_with_scipy(make, truth):
    variable, low, high = make(), truth.ppf(TAILS), truth.isf(TAILS)
    np.testing.assert_allclose(variable.ppf(TAILS), low, rtol=1e-8)
    np.testing.assert_allclose(variable.isf(TAILS), high, rtol=1e-8)
    np.testing.assert_allclose(variable.cdf(low), TAILS, rtol=1e-7)
    np.testing.assert_allclose(variable.sf(high), TAILS, rtol=1e-7)
    for x in (low, high):
        np.testing.assert_allclose(variable.logpdf(x), truth.logpdf(x), atol=1e-6)
    assert variable.support() == truth.support()


@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda: jaxrel.Uniform(2, 6), stats.uniform(2, 4)),
        slow(lambda: jaxrel.Truncated(jaxrel.Normal(3, 2), 2, 6), stats.truncnorm(-0.5, 1.5, 3, 2)),
    ],
)
def test_the_ends_of_the_support_and_beyond(make, truth):
    variable, x = make(), np.array([-np.inf, 1, 2, 2.5, 5.9, 6, 7, np.nan])
    np.testing.assert_allclose(variable.cdf(x), truth.cdf(x), rtol=1e-10)
    np.testing.assert_allclose(variable.pdf(x), truth.pdf(x), rtol=1e-9)
    np.testing.assert_equal(variable.ppf([-0.1, 0, 1, 1.1]), [np.nan, 2, 6, np.nan])


@pytest.mark.thorough
def test_a_histogram_has_no_density_in_its_empty_bin():
    truth = stats.rv_histogram(([1, 0, 3], [0.0, 1, 2, 3]), density=False)
    state = jaxrel.LimitState(lambda H: H, {"H": truth})
    x = np.array([-1, 0.5, 1.5, 2.5, 4])
    np.testing.assert_allclose(state.variables["H"].pdf(x), truth.pdf(x), atol=1e-3)


def test_scipy_takes_a_variable_for_a_distribution():
    variable = jaxrel.Gumbel(loc=100, scale=12)
    draws = variable.sample(3000)
    assert stats.kstest(draws, stats.gumbel_r(100, 12).cdf).pvalue > 1e-3
    assert stats.kstest(draws, variable.cdf).pvalue > 1e-3
    assert stats.kstest(draws + 3, variable.cdf).pvalue < 1e-6
    assert stats.probplot(draws, dist=variable)[1][2] > 0.99
    assert integrate.quad(variable.pdf, 50, 130)[0] == pytest.approx(variable.cdf(130))
    assert variable.interval(0.9) == pytest.approx(stats.gumbel_r(100, 12).interval(0.9))
    assert variable.rvs((2, 3), np.random.RandomState(1)).shape == (2, 3)
    assert variable.rvs(random_state=4) == variable.rvs(random_state=4) != variable.rvs()
    np.testing.assert_array_equal(variable.sample(3000), draws)
    assert not np.isin(variable.sample(3000, seed=1), draws).any()


def test_array_parameters_broadcast():
    means = np.array([1.0, 2.0, 4.0])
    variable, x = jaxrel.Normal(means, cov=0.5), np.array([[0.0], [30.0]])
    np.testing.assert_allclose(variable.logsf(x), stats.norm.logsf(x, means, means / 2), rtol=1e-10)
    np.testing.assert_allclose(variable.sample(4000).std(axis=0), means / 2, rtol=0.06)
    with pytest.raises(jaxrel.InputError, match="does not broadcast"):
        variable.cdf([1, 2])
    with pytest.raises(jaxrel.InputError, match="size must end in"):
        variable.rvs(5)


def test_a_vector_is_drawn_with_its_correlation():
    draws = jaxrel.Vector(jaxrel.LogNormal(1, 0.5), 2, [[1, -0.6], [-0.6, 1]]).sample(100_000)
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(-0.6, abs=0.01)


def test_a_cov_stays_when_the_mean_moves():
    variable = pickle.loads(pickle.dumps(jaxrel.LogNormal(mean=5, cov=0.1)))
    assert repr(variable) == "LogNormal(mean=5, cov=0.1)"
    assert variable.native["sigma"] == pytest.approx(np.sqrt(np.log(1.01)))
    assert variable.replace(mean=8).std == pytest.approx(0.8)
    assert variable.replace(std=2).parameters == {"mean": 5, "std": 2}
    assert jaxrel.Normal(-5, cov=0.1).std == 0.5


def test_a_traced_mean_carries_its_std_along():
    def index(mean):
        state = jaxrel.LimitState(lambda R: R - 3, {"R": jaxrel.Normal(mean, cov=0.1)})
        return jaxrel.form(state, "hlrf").beta

    assert jax.jit(jax.value_and_grad(index))(5.0) == pytest.approx((4, 30 / 25))
    slope = jax.grad(lambda mean: jaxrel.Normal(mean, cov=0.1).cdf(4.0))(5.0)
    assert slope == pytest.approx(-stats.norm.pdf(2) * 40 / 25)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: jaxrel.Normal(5, cov=10), "Write 10% as 0.1"),
        (lambda: jaxrel.Normal(0, cov=0.1), "mean other than 0"),
        (lambda: jaxrel.Normal(5, 1, cov=0.1), "takes the place of std"),
        (lambda: jaxrel.Beta(0.5, cov=1.5), "std must be below"),
        (lambda: jaxrel.Exponential(2, cov=0.3), "always 1"),
    ],
)
def test_a_bad_cov_is_refused(make, complaint):
    with pytest.raises(jaxrel.InputError, match=complaint):
        make()


def test_a_limit_state_is_sampled_with_its_modes():
    def margins(k, R, S, g):
        return {"a": k * R - S.sum(), "b": R - g}

    loads = jaxrel.Vector(jaxrel.Normal(1, 1), 2)
    variables = {"k": [1.0, 2.0], "R": jaxrel.Normal(5, 1), "S": loads, "g": 4.0}
    frame = jaxrel.LimitState(margins, variables, {("R", "S[1]"): 0.5}).sample(5000)
    assert list(frame) == ["k", "R", "S[0]", "S[1]", "variables.g", "g", "g.a", "g.b"]
    np.testing.assert_allclose(
        frame["g.a"], frame.k * frame.R - frame["S[0]"] - frame["S[1]"], atol=1e-12
    )
    np.testing.assert_array_equal(frame.g, np.minimum(frame["g.a"], frame["g.b"]))
    assert frame.loc[1].k.eq(2).all()
    assert frame.loc[0].R.corr(frame.loc[0]["S[1]"]) == pytest.approx(0.5, abs=0.05)
    assert (frame["g.b"] < 0).mean() == pytest.approx(special.ndtr(-1), abs=0.02)


def test_a_black_box_is_called_once_for_each_draw():
    seen = []
    box = jaxrel.black_box(lambda R: seen.append(R) or float(R) - 3)
    frame = jaxrel.LimitState(box, {"R": jaxrel.Normal(5, 1)}).sample(7)
    np.testing.assert_array_equal(frame.R, seen)
    np.testing.assert_array_equal(frame.g, frame.R - 3)
    modes = jaxrel.black_box(lambda R: {"low": float(R) - 3, "high": 7 - float(R)})
    frame = jaxrel.LimitState(modes, {"R": jaxrel.Normal(5, 1)}).sample(7)
    np.testing.assert_array_equal(frame["g.high"], 7 - frame.R)
    with pytest.raises(jaxrel.BlackBoxError, match="ZeroDivisionError"):
        jaxrel.LimitState(jaxrel.black_box(lambda R: 1 / 0), {"R": jaxrel.Normal(5, 1)}).sample(7)


def test_an_interval_cannot_be_sampled():
    variables = {"R": jaxrel.Normal(5, 1), "y": jaxrel.Interval(1, 2)}
    with pytest.raises(jaxrel.InputError, match=r"replace\(y="):
        jaxrel.LimitState(lambda R, y: jnp.subtract(R, y), variables).sample(3)
