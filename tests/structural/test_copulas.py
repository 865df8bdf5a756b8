"""Copulas, against their definitions in high precision and against known failure probabilities."""

import dataclasses
import decimal
import itertools
import math
import pickle
from decimal import Decimal

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxrel
from jaxrel import ClaytonCopula, FrankCopula, GumbelCopula, InputError, Normal, StudentCopula
from jaxrel.kernels.structural import rosenblatt

pytestmark = pytest.mark.usefixtures("quick_compile")
thorough = pytest.mark.thorough
# Each family's ψ and its inverse.
GENERATORS = {
    "clayton": (lambda t, k: (1 + t) ** (-1 / k), lambda u, k: u**-k - 1),
    "gumbel": (lambda t, k: (-(t ** (1 / k))).exp(), lambda u, k: (-u.ln()) ** k),
    "frank": (
        lambda t, k: -(1 + ((-k).exp() - 1) * (-t).exp()).ln() / k,
        lambda u, k: -(((-k * u).exp() - 1) / ((-k).exp() - 1)).ln(),
    ),
}


def corners(size):
    return np.array(list(itertools.product([-37.0, 0, 37], repeat=size)))


def last_conditional(family, theta, z):
    """Φ⁻¹ of the last variable's distribution function given the others, by differences of ψ."""
    with decimal.localcontext(prec=260):
        psi, inverse = GENERATORS[family]
        tails = [Decimal(special.ndtr(-abs(own))) for own in z]
        u = [1 - tail if own > 0 else tail for own, tail in zip(z, tails, strict=True)]
        *before, last = (inverse(own, Decimal(theta)) for own in u)
        m, step = len(before), min(sum(before), 1) * Decimal("1e-25")

        def derivative(t):
            terms = (math.comb(m, k) * psi(t + k * step, Decimal(theta)) for k in range(m + 1))
            return sum((-1) ** k * term for k, term in enumerate(terms))

        v = derivative(sum(before) + last) / derivative(sum(before))
        return special.ndtri(float(v)) if v < 0.5 else -special.ndtri(float(1 - v))


@pytest.mark.parametrize(
    ("family", "thetas", "size"),
    [
        ("clayton", (0.01, 2.0), 3),
        ("gumbel", (1.0, 1.01, 3.0), 4),
        ("frank", (0.01, 20.0), 4),
        pytest.param("frank", (-6.0,), 2, marks=thorough),
    ],
)
def test_an_archimedean_map_inverts_the_conditional_distributions(family, thetas, size):
    transform = jax.jit(getattr(rosenblatt, family))
    points = [np.zeros(size), *np.random.default_rng(0).uniform(-9, 9, (4, size))]
    for theta, w in itertools.product(thetas, points):
        z = np.asarray(transform(w, np.array([theta])))
        back = [z[0], *(last_conditional(family, theta, z[:k]) for k in range(2, size + 1))]
        np.testing.assert_allclose(back, w, atol=1e-7)
    for theta, w in itertools.product(thetas, corners(size)):
        assert np.isfinite(transform(w, np.array([theta]))).all()


def test_students_map_inverts_the_conditional_distributions():
    df, matrix = 3.5, np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
    transform = jax.jit(rosenblatt.student)
    for w in np.random.default_rng(0).uniform(-5, 5, (10, 3)):
        z = np.asarray(transform(w, np.array([df, 0.6, -0.3, 0.1])))
        t = np.sign(z) * stats.t.isf(special.ndtr(-abs(z)), df)
        y, degrees = np.linalg.solve(np.linalg.cholesky(matrix), t), df + np.arange(3)
        y /= np.sqrt((df + np.cumsum(y**2) - y**2) / degrees)
        np.testing.assert_allclose(
            np.sign(y) * stats.norm.isf(stats.t.sf(abs(y), degrees)), w, atol=1e-6
        )
    for w in corners(3):
        assert np.isfinite(transform(w, np.array([1.0, 0.6, -0.3, 0.1]))).all()


@thorough
def test_gumbels_map_has_a_slope_in_theta_at_independence():
    w, one = np.array([0.3, -1.0, 2.0]), np.ones(1)
    both = jax.jit(lambda theta: jax.jvp(lambda k: rosenblatt.gumbel(w, k), (theta,), (one,)))
    z, slope = both(one)
    np.testing.assert_allclose(slope, (both(one + 1e-7)[0] - z) / 1e-7, atol=1e-5)


def bars(copula, **more):
    strengths = dict.fromkeys(["R1", "R2"], jaxrel.LogNormal(100, 15))
    return jaxrel.LimitState(
        lambda R1, R2: R1 + R2 - 120, strengths, copula={("R1", "R2"): copula}, **more
    )


def storm():
    loads = dict.fromkeys(["S1", "S2"], jaxrel.Gumbel(100, 20))
    return jaxrel.LimitState(
        lambda S1, S2: 400 - S1 - S2, loads, copula={("S1", "S2"): GumbelCopula(2.0)}
    )


@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda: bars(ClaytonCopula(2.0)), 3.7151902e-4),
        pytest.param(storm, 7.8034965e-4, marks=thorough),
    ],
)
def test_sampling_finds_the_integral(make, truth):
    result = jaxrel.failure_probability(make(), "monte-carlo", cov=0.03)
    assert result.pf == pytest.approx(truth, rel=0.1)


def clayton_index(theta, mean=100.0):
    """The index of `bars`, by a search along the surface with Clayton's conditional distribution."""

    def lognormal(mean):
        variance = np.log1p((15 / mean) ** 2)
        return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))

    def distance(r1):
        a, b = lognormal(mean).cdf(r1), lognormal(100).cdf(120 - r1)
        return np.hypot(*special.ndtri([a, (1 + a**theta * (b**-theta - 1)) ** (-1 - 1 / theta)]))

    found = optimize.minimize_scalar(distance, bounds=(57, 62), options={"xatol": 1e-9})
    return found.fun, found.x


def test_form_sweeps_and_differentiates_a_copula():
    result = jaxrel.form(bars(ClaytonCopula([1.0, 2.0])), "ihlrf")
    beta, r1 = np.transpose([clayton_index(1.0), clayton_index(2.0)])
    np.testing.assert_allclose(result.beta, beta, atol=1e-6)
    np.testing.assert_allclose(result.design_point["R1"], r1, atol=1e-3)
    # g has equal slopes in R1 and R2, and a lognormal's slope in its own score is proportional to it.
    np.testing.assert_allclose(
        result.importance["R1"], r1**2 / (r1**2 + (120 - r1) ** 2), atol=1e-4
    )
    by_theta = (clayton_index(2.001)[0] - clayton_index(1.999)[0]) / 0.002
    by_mean = (clayton_index(2, 100.01)[0] - clayton_index(2, 99.99)[0]) / 0.02
    assert result.sensitivity["R1", "R2"]["theta"][1] == pytest.approx(by_theta, rel=1e-3)
    assert result.sensitivity["R1"]["mean"][1] == pytest.approx(by_mean, rel=1e-3)
    for text in (result.message, result.importance_note, result.to_frame().importance_note[0]):
        assert "Rosenblatt transform, here (R1, R2)" in text


@thorough
def test_the_index_is_differentiable_under_jit():
    def index(mean):
        return jaxrel.form(
            bars(ClaytonCopula(2.0)).replace(R1=jaxrel.LogNormal(mean, 15)), "ihlrf"
        ).beta

    by_mean = (clayton_index(2, 100.01)[0] - clayton_index(2, 99.99)[0]) / 0.02
    assert jax.jit(jax.grad(index))(100.0) == pytest.approx(by_mean, rel=1e-3)


def three(**keywords):
    variables = {"A": Normal(0, 1), "V": jaxrel.Vector(Normal(0, 1), 2), "B": Normal(0, 1), "k": 1}
    return jaxrel.LimitState(
        lambda A, V, B, k: {"a": k - A, "b": V.sum() - B}, variables, **keywords
    )


@pytest.mark.parametrize("pearson", [0.5, pytest.param(1.0, marks=thorough)])
def test_a_copula_stands_beside_a_correlation(pearson):
    state = three(copula={"V": ClaytonCopula(2.0)}, correlation={("A", "B"): pearson})
    expected = np.eye(4)
    expected[1, 2] = expected[2, 1] = 0.5
    expected[0, 3] = expected[3, 0] = 2 * np.arcsin(pearson) / np.pi
    frame = state.sample(10_000)[["A", "V[0]", "V[1]", "B"]]
    np.testing.assert_allclose(frame.corr("kendall"), expected, atol=0.03)


def test_the_copula_is_kept_by_every_copy():
    state = three(copula={("B", "V"): StudentCopula(0.5, 4)})
    plain = dataclasses.replace(state, g=dict)
    for copy in (state.replace(k=2), state.mode("a"), pickle.loads(pickle.dumps(plain))):
        assert {group: str(own) for group, own in copy.copula.items()} == {
            ("B", "V[0]", "V[1]"): "Student copula (rho = 0.5, df = 4)"
        }
    assert three().copula == {}


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: ClaytonCopula(-0.5), "above 0"),
        (lambda: GumbelCopula([2, 0.5]), r"at least 1.*entry 1"),
        (lambda: FrankCopula(0), "other than 0"),
        (lambda: StudentCopula(4, 0.5), "rho must be above -1 and below 1"),
        (lambda: StudentCopula([[1, 0.2], [0.3, 1]], 4), "symmetric"),
        (lambda: three(copula={("A", "V"): FrankCopula(-2)}), "three variables"),
        (lambda: three(copula={("A", "V"): StudentCopula(-0.6, 4)}), "above -0.5"),
        (lambda: three(copula={("A", "V"): StudentCopula(np.eye(2), 4)}), "3 by 3"),
        (lambda: three(copula=FrankCopula(2)), "which variables"),
        (lambda: three(copula={("A", "B"): 2.0}), "must be one such as"),
        (lambda: three(copula={("A",): FrankCopula(2)}), "from 2 to"),
        (lambda: three(copula={("A", "b"): FrankCopula(2)}), "Did you mean 'B'"),
        (lambda: three(copula={("A", "k"): FrankCopula(2)}), "k is not random"),
        (lambda: three(copula=dict.fromkeys([("A", "B"), ("B", "V")], FrankCopula(2))), "B twice"),
        (
            lambda: three(copula={"V": FrankCopula(2)}, correlation={("A", "V[1]"): 0.2}),
            "cannot also",
        ),
    ],
)
def test_bad_copulas_are_refused(make, complaint):
    with pytest.raises(InputError, match=complaint):
        make()


MODEL = """
g = "R1 + R2 - 120"
constants.k = 4
variables.R1 = { distribution = "lognormal", mean = 100, std = 15 }
variables.R2 = { distribution = "lognormal", mean = 100, std = 15 }
[[copula]]
variables = ["R2", "R1"]
"""


def test_a_model_file_states_copulas(tmp_path):
    def load(keys):
        (tmp_path / "bars.toml").write_text(MODEL + keys)
        return jaxrel.load_model(tmp_path / "bars.toml").copula["R2", "R1"]

    assert repr(load('family = "Clayton"\ntheta = "k / 2"')) == "ClaytonCopula(theta=2)"
    assert (
        load('family = "student"\ndf = 4\nrho = [[1, 0.5], [0.5, 1]]').parameters["rho"][0, 1]
        == 0.5
    )
    with pytest.raises(InputError, match="entry 1: a student copula takes rho and df, not theta"):
        load('family = "student"\ntheta = 2')
    with pytest.raises(InputError, match="a row and a column for each"):
        load('family = "student"\ndf = 4\nrho = [[0.1, 0.5]]')
