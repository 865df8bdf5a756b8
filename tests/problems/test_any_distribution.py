"""Further families, tables of SciPy's, truncation and maxima, against SciPy and closed forms."""

import pickle

import jax
import numpy as np
import pytest
import quick
from scipy import integrate, special, stats

import jaxrel
from jaxrel import GEV, Gumbel, LimitState, Maximum, Normal, Truncated

pytestmark = pytest.mark.usefixtures("quick_compile")
Z = np.array([-8, -5.5, -2.1, -0.3, 0.01, 0.7, 3.3, 5.5, 8])
FROZEN = {
    "triangular": stats.triang(0.3, 0, 5),
    "one-sided triangular": stats.triang(1, 0, 5),
    "rayleigh": stats.rayleigh(0, 3),
    "heavy gev": stats.genextreme(-0.2, 10, 2),
    "bounded gev": stats.genextreme(0.3, 10, 2),
    "student": stats.t(3.5, 1, 2),
    "cauchy": stats.cauchy(),
    "pareto": stats.pareto(2.5, scale=3),
    "frechet": stats.invweibull(4, scale=2),
    "logistic": stats.logistic(3, 0.01),
    "chi": stats.chi(3),
    "power law": stats.powerlaw(0.5),
    "johnson": stats.johnsonsb(0.5, 1.2),
}


def variable(frozen):
    return LimitState(lambda x: x, {"x": frozen}).variables["x"]


def quantiles(frozen, z):
    return np.where(z < 0, frozen.ppf(special.ndtr(z)), frozen.isf(special.ndtr(-z)))


@pytest.mark.parametrize(
    "name", quick.sample(FROZEN, "triangular", "heavy gev", "pareto", "johnson")
)
def test_frozen_distributions_give_their_own_quantiles(name):
    x = variable(FROZEN[name]).from_normal(Z)
    np.testing.assert_allclose(x, quantiles(FROZEN[name], Z), rtol=1e-7, atol=1e-12)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_scipys_newer_random_variables():
    x = variable(stats.exp(stats.Normal(mu=1, sigma=0.5))).from_normal(Z)
    np.testing.assert_allclose(x, np.exp(1 + Z / 2), rtol=1e-8)


def test_a_tail_that_ends_at_zero_keeps_its_digits():
    x = variable(stats.weibull_max(2)).from_normal(Z)
    np.testing.assert_allclose(x, -np.sqrt(-special.log_ndtr(Z)), rtol=1e-7)


def test_a_tail_is_right_where_scipys_quantiles_are_lost():
    class Logistic(stats.rv_continuous):
        def _pdf(self, x):
            return special.expit(x) * special.expit(-x)

        def _ppf(self, q):
            return special.logit(q)

    z, frozen = np.array([6.0, 9, 20, 35]), Logistic(name="own")()
    assert np.isinf(frozen.isf(special.ndtr(-9)))
    expected = special.log_ndtr(z) - special.log_ndtr(-z)
    np.testing.assert_allclose(variable(frozen).from_normal(z), expected, rtol=1e-7)


def assert_same_probabilities(frozen, above=None):
    z = np.linspace(-5.8, 5.8, 4001)
    x = np.asarray(variable(frozen).from_normal(z))
    tails = np.where(z > 0, (above or frozen.sf)(x), frozen.cdf(x))
    np.testing.assert_allclose(tails, special.ndtr(-abs(z)), rtol=1e-3)


@pytest.mark.parametrize(
    "frozen",
    [stats.pearson3(-0.5), stats.vonmises(4), stats.jf_skew_t(8, 4), stats.ncf(27, 27, 0.416)],
)
def test_families_whose_support_or_density_is_awkward(frozen):
    assert_same_probabilities(frozen)


@pytest.mark.parametrize("seed", range(4))
def test_histograms_with_empty_bins(seed):
    draw = np.random.default_rng(seed)
    counts = np.floor(10 ** draw.uniform(0, 2 + 2 * seed, 40))
    counts = (np.sort(counts) if seed % 2 else counts) * (draw.random(40) < 0.7)
    edges = np.cumsum(draw.uniform(0.1, 2, 41)) - 10 * seed
    assert_same_probabilities(stats.rv_histogram((counts, edges), density=False))


@pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")
@pytest.mark.parametrize(("weight", "place"), [(0.3, 12), (1e-6, 60), (1e-7, -7)])
def test_a_second_peak_behind_a_gap(weight, place):
    peaks = [stats.Normal(), stats.Normal(mu=place, sigma=0.1)]
    mixture = stats.Mixture(peaks, weights=[1 - weight, weight])
    assert_same_probabilities(mixture, mixture.ccdf)


def test_failure_behind_an_empty_bin():
    counts = np.array([50_000, 400_000, 380_000, 140_000, 27_000, 2_800, 180, 14, 0, 0, 4, 2])
    load = stats.rv_histogram((counts, np.arange(0.0, 130, 10)), density=False)
    state = LimitState(lambda S, R: R - S, {"S": load, "R": np.array([105, 90])})
    exact = np.array([4, 6]) / counts.sum()
    np.testing.assert_allclose(jaxrel.form(state).pf, exact, rtol=1e-4)
    np.testing.assert_allclose(jaxrel.failure_probability(state).pf, exact, rtol=0.08)


class Sometimes(stats.rv_continuous):
    """A normal variable, but for a point mass of this weight at this place."""

    def _argcheck(self, weight, place):
        return True

    def _cdf(self, x, weight, place):
        return (1 - weight) * special.ndtr(x) + weight * (x >= place)

    def _pdf(self, x, weight, place):
        return (1 - weight) * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


@pytest.mark.thorough
@pytest.mark.parametrize(("weight", "place"), [(0.7, 0), (0.1, 2.2), (1e-5, -1), (1e-6, 6)])
def test_a_point_mass_is_refused(weight, place):
    with pytest.raises(jaxrel.InputError, match="point mass"):
        variable(Sometimes()(weight, place))


def test_discrete_distributions_are_refused():
    newer = [stats.Binomial(n=1000, p=0.3)] if hasattr(stats, "Binomial") else []
    for discrete in (stats.poisson(3), stats.rv_discrete(values=([1, 2], [0.5, 0.5])), *newer):
        with pytest.raises(jaxrel.InputError, match="discrete"):
            variable(discrete)


def test_a_table_is_traced_swept_and_pickled():
    shapes = np.array([2.5, 4, 2.5])
    state = LimitState(lambda x: 900 - x, {"x": stats.pareto(shapes, scale=3)})
    result = jaxrel.form(state.replace(x=pickle.loads(pickle.dumps(state.variables["x"]))), "ihlrf")
    np.testing.assert_allclose(result.pf, 300.0**-shapes, rtol=1e-5)
    density = stats.norm.pdf(result.beta)
    np.testing.assert_allclose(
        result.sensitivity["x"]["scale"], -shapes * result.pf / 3 / density, 1e-4
    )


@pytest.mark.parametrize("xi", [-0.3, -1e-3, 0, 0.1])
def test_extreme_values_by_their_moments(xi):
    native = GEV(xi, 50, 7).native
    frozen = stats.genextreme(-xi, float(native["loc"]), float(native["scale"]))
    assert (frozen.mean(), frozen.std()) == pytest.approx((50, 7), rel=1e-7)


@pytest.mark.thorough
def test_student_and_rayleigh_by_their_moments():
    frozen = stats.t(5, 1, 2 * 0.6**0.5)
    np.testing.assert_allclose(jaxrel.Student(5, 1, 2).from_normal(Z), quantiles(frozen, Z), 1e-8)
    assert jaxrel.Rayleigh(4, loc=1).native["scale"] == pytest.approx(3 / stats.rayleigh.mean())


@pytest.mark.thorough
def test_truncation_mends_a_root_of_a_negative_flow():
    frozen = stats.gumbel_r(3, 4)
    flow = Truncated(frozen, lower=0)
    expected = frozen.isf(special.ndtr(-Z) * frozen.sf(0))
    np.testing.assert_allclose(flow.from_normal(Z), expected, rtol=1e-9, atol=1e-12)
    assert flow.from_normal(-37) >= 0
    assert flow.mean == pytest.approx(
        integrate.quad(lambda x: x * frozen.pdf(x), 0, 300)[0] / frozen.sf(0)
    )
    result = jaxrel.form(LimitState(lambda q: 6 - q**0.5, {"q": flow}))
    assert result.status == "converged" and result.pf == pytest.approx(frozen.sf(36) / frozen.sf(0))
    slope = -result.pf * frozen.pdf(0) / frozen.sf(0) / stats.norm.pdf(result.beta)
    assert result.sensitivity["q"]["truncate_lower"] == pytest.approx(slope)


def test_a_maximum_of_gumbels_is_a_gumbel():
    z, yearly = np.r_[-30, Z, 30], Gumbel(loc=10, scale=2)
    expected = Gumbel(loc=10 + 2 * np.log(50), scale=2)
    np.testing.assert_allclose(Maximum(yearly, 50).from_normal(z), expected.from_normal(z), 1e-10)
    assert jax.grad(lambda n: Maximum(yearly, n).from_normal(1.0))(50.0) == pytest.approx(2 / 50)
    assert Maximum(Gumbel(10, 2), 50).replace(mean=11, periods=1).mean == pytest.approx(11)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Truncated(jaxrel.Uniform(0, 1), 2, 3), "no probability lies between 2 and 3"),
        (lambda: Truncated(3, 0), "takes a distribution"),
        (lambda: Maximum(Normal(0, 1), 0), "periods must be"),
        (lambda: jaxrel.Triangular(0, 3, 2), "mode must lie"),
        (lambda: GEV(0.6, 1, 1), "xi is below 0.5"),
        (lambda: jaxrel.Student(2, 0, 1), "df is above 2"),
        (lambda: variable(stats.pareto(-1)), "parameters are not valid"),
        (lambda: jaxrel.Vector(Normal(np.zeros(3), 1), 4), "runs over its 4 entries"),
        (lambda: jaxrel.Vector(Normal(0, 1), 10**9), "1,000,000,000 variables"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(jaxrel.InputError, match=words):
        make()
