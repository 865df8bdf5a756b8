"""Transforms against SciPy, far into both tails, and the Nataf model against closed forms."""

import jax
import numpy as np
import pytest
import quick
from limit_states import TRUTH, case
from scipy import special, stats

import jaxrel
from jaxrel import Beta, Exponential, Gamma, Gumbel, GumbelMin, LogNormal, Normal, Uniform, Weibull
from jaxrel import TruncatedNormal as Truncated
from jaxrel.kernels import vecmath
from jaxrel.kernels.structural import tails
from jaxrel.problems.structural.frozen import as_distribution

Z = np.array([-14, -12.5, -8.4, -7, -3, -0.4, 0, 0.3, 2, 6.5, 8.4, 12.5, 14])[:, None]
FROZEN = [
    stats.norm(3, 2),
    stats.lognorm(0.7, 1, 5),
    stats.gumbel_r(2, 3),
    stats.gumbel_l(loc=2, scale=3),
    stats.weibull_min([0.6, 2, 50], scale=4),
    stats.expon(scale=7),
    stats.gamma([0.3, 1, 4.5, 400], scale=2),
    stats.uniform(0, 5),
    stats.beta([0.5, 2, 30, 1], [0.5, 5, 2, 200], scale=3),
]


@pytest.mark.parametrize("frozen", FROZEN, ids=lambda frozen: frozen.dist.name)
def test_quantiles_and_their_slopes(frozen):
    variable = as_distribution("x", frozen)
    x, slope = jax.jvp(variable.from_normal, (Z,), (np.ones_like(Z),))
    wanted = np.where(Z < 0, frozen.ppf(special.ndtr(Z)), frozen.isf(special.ndtr(-Z)))
    assert np.asarray(x) == pytest.approx(wanted, rel=1e-10, abs=0)
    middle = np.abs(Z[:, 0]) < 4
    density = stats.norm.pdf(Z[middle]) / frozen.pdf(wanted[middle])
    assert np.asarray(slope)[middle] == pytest.approx(density, rel=1e-8)


def test_truncated_normal():
    a, b = np.array([0, -1, 6, -np.inf]), np.array([np.inf, 2, 9, -20])
    x = np.asarray(Truncated(loc=0, scale=1, lower=a, upper=b).from_normal(Z))
    middle = np.abs(Z[:, 0]) < 4
    assert x[middle] == pytest.approx(stats.truncnorm.ppf(special.ndtr(Z[middle]), a, b), rel=1e-11)
    half_normal = np.where(
        Z < 0, 2**0.5 * special.erfinv(special.ndtr(Z)), -special.ndtri(special.ndtr(-Z) / 2)
    )
    assert x[:, :1] == pytest.approx(half_normal, rel=1e-11, abs=0)
    assert ((a <= x) & (x <= b)).all()


def test_moments_give_the_native_parameters():
    mean, std = np.array([10.0, 10, 10]), np.array([0.04, 2, 6])
    rebuilt = {
        LogNormal: lambda p: stats.lognorm(p["sigma"], 0, np.exp(p["mu"])),
        Gumbel: lambda p: stats.gumbel_r(**p),
        GumbelMin: lambda p: stats.gumbel_l(**p),
        Weibull: lambda p: stats.weibull_min(p["shape"], 0, p["scale"]),
        Gamma: lambda p: stats.gamma(p["shape"], 0, p["scale"]),
        Uniform: lambda p: stats.uniform(p["lower"], p["upper"] - p["lower"]),
        Beta: lambda p: stats.beta(p["a"], p["b"], 0, 30),
        Truncated: lambda p: stats.truncnorm(
            -p["loc"] / p["scale"], (30 - p["loc"]) / p["scale"], p["loc"], p["scale"]
        ),
    }
    for kind, build in rebuilt.items():
        bounds = {"lower": 0, "upper": 30} if kind in (Beta, Truncated) else {}
        native = kind(mean=mean, std=std, **bounds).native
        frozen = build({name: np.asarray(value) for name, value in native.items()})
        assert frozen.mean() == pytest.approx(mean, rel=1e-9), kind
        assert frozen.std() == pytest.approx(std, rel=1e-7), kind
    gumbel = Gumbel(loc=2, scale=3)
    assert (gumbel.mean, gumbel.std) == pytest.approx((3.7316470, 3.8476495))


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: Gumbel(mean=-20, std=-3), "std must be above 0, not -3"),
        (lambda: Normal(1, [1, 0]), r"std must be above 0, not 0 \(entry 1\)"),
        (lambda: Normal(np.nan, 1), "mean must be finite"),
        (lambda: Normal("3", 1), "real numbers"),
        (lambda: Normal([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: Normal(mean=1, sdt=1), "Did you mean 'std'"),
        (lambda: LogNormal(-1, 1), "mean must be above the lower end 0"),
        (lambda: Gumbel(mean=1, scale=1), "takes mean and std, or loc and scale"),
        (lambda: Exponential(1, 1), "no std"),
        (lambda: Uniform(2, 1), "lower must be below upper"),
        (lambda: Beta(0.5, 0.6), "std must be below 0.5"),
        (lambda: Truncated(1, 1.5, lower=0), "no normal distribution cut"),
        (lambda: jaxrel.Interval(0, np.inf), "upper must be finite"),
        (lambda: as_distribution("x", stats.poisson(3)), "poisson is discrete"),
    ],
)
def test_refusals(build, complaint):
    with pytest.raises(jaxrel.InputError, match=complaint):
        build()


def lognormals(correlation, count=2):
    variables = {f"x{index}": LogNormal(1, 1) for index in range(count)}
    return jaxrel.LimitState(lambda **x: x["x0"], variables, correlation)


def test_nataf():
    for pearson in (-0.49, 0.3, 0.995, 0.999999):
        found = lognormals({("x0", "x1"): pearson}).normal_correlation[0, 1]
        assert found == pytest.approx(np.log1p(pearson) / np.log(2), abs=1e-11)
    for name in ("nataf_lognormal", "nataf_weibull_gumbel"):
        wanted = np.array(TRUTH[name]["gaussian"])
        assert case(name).normal_correlation == pytest.approx(wanted, abs=1e-10)


@pytest.mark.parametrize(
    ("correlation", "count", "complaint"),
    [
        ({("x0", "x1"): -0.8}, 2, "between x0 and x1 cannot be attained: .* -0.5 to 1"),
        ({("x0", "x2"): 0.1}, 2, "unknown random variable 'x2'"),
        ([[1, 0.2], [0.3, 1]], 2, "symmetric"),
        ([[4, 0.2], [0.2, 1]], 2, "1 on its diagonal"),
        ([[1, 1.2], [1.2, 1]], 2, "between -1 and 1"),
        (np.eye(3), 2, "must be 2 by 2"),
        ([[1, 0.9, 0.9], [0.9, 1, 0], [0.9, 0, 1]], 3, "not positive definite"),
        (1.4 * np.eye(3) - 0.4, 3, "once it is carried into normal space"),
    ],
)
def test_impossible_correlations(correlation, count, complaint):
    with pytest.raises(jaxrel.InputError, match=complaint):
        lognormals(correlation, count)


def test_derivatives_in_the_shapes():
    def quantiles(shape):
        return Gamma(shape=shape, scale=2).from_normal(1.3), Beta(a=shape, b=3).from_normal(-0.4)

    def wanted(shape):
        upper, lower = special.ndtr([1.3, -0.4])
        return np.array([stats.gamma.ppf(upper, shape, 0, 2), stats.beta.ppf(lower, shape, 3)])

    slopes = quick.jit(jax.jacfwd(quantiles))(2.5)
    assert np.array(slopes) == pytest.approx((wanted(2.50001) - wanted(2.49999)) / 2e-5, rel=1e-6)


def test_extreme_shapes():
    """SciPy's quantiles fail here, so its distribution functions are applied to ours."""
    z = np.array([-30, -6, -0.7, 0, 0.2, 1.5, 6, 30])[:, None]
    shape, tail = np.array([0.999, 1, 1.001, 3, 1e4]), special.ndtr(-np.abs(z)) + np.zeros(5)
    x = np.asarray(Gamma(shape=shape, scale=1).from_normal(z))
    found = np.where(z > 0, special.gammaincc(shape, x), special.gammainc(shape, x))
    assert found == pytest.approx(tail, rel=1e-8, abs=0)
    a, b = np.array([1, 1, 7.5, 200, 1e4]), np.array([200, 1e4, 1e4, 300, 1e4])
    x = np.asarray(Beta(a=a, b=b).from_normal(z))
    found = np.where(z > 0, special.betaincc(a, b, x), special.betainc(a, b, x))
    assert found == pytest.approx(tail, rel=1e-8, abs=0)
    # A gamma variable this narrow is normal, but for its skew.
    x = np.asarray(Gamma(shape=1e8, scale=1).from_normal(z[1:-1]))
    assert (x - 1e8) / 1e4 == pytest.approx(z[1:-1] + (z[1:-1] ** 2 - 1) / 3e4, abs=3e-6)


def test_the_upper_tail_keeps_its_digits_where_nothing_is_stored(monkeypatch):
    """On a GPU `once` does nothing, so the compiler may cancel the terms of (1 - t) - 1."""
    monkeypatch.setattr(vecmath, "once", lambda arrays, **_: arrays)
    z = np.linspace(-30, 30, 241)
    found = jax.jit(lambda z: tails.log_cdf(z))(z)
    np.testing.assert_allclose(found, special.log_ndtr(z), rtol=1e-12)
