"""FORM and SORM against reference indices and closed forms."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import quick
from limit_states import HARD, OTHERS, PAIRS, TRUTH, Counted, at_worst, case, pairs
from scipy import optimize, special

import jaxrel
from jaxrel import Interval, LimitState, Normal

pytestmark = pytest.mark.usefixtures("quick_compile")
CYCLING = ["cubic", "cubic_mixed", "quartic", "log_sum_exp", "rp53"]


def test_the_catalogue_has_every_case_with_its_caveat():
    assert [name[11:] for name in jaxrel.problems.names() if "structural/" in name] == list(TRUTH)
    for name, truth in TRUTH.items():
        doubtful = truth["status"] in ("assumed", "corrected", "literal")
        assert bool(case(name).caveat) == doubtful
        assert case(name).caveat in repr(case(name))


def test_pairs_at_any_scale():
    result = jaxrel.form(pairs(PAIRS, scale=np.array([[1], [1e-9], [1e9]])))
    assert result.converged.all()
    assert result.beta == pytest.approx(
        np.tile([TRUTH[n]["beta"] for n in PAIRS], (3, 1)), abs=1e-7
    )
    for index, name in enumerate(PAIRS):
        found = np.array([point.u[0, index] for point in result.design_points])
        for point in TRUTH[name]["design_points"]:
            assert np.nanmin(np.abs(found - point["u"]).max(axis=1)) < 1e-4, name
    status = dict(zip(PAIRS, result.status[0], strict=True))
    assert [status[name] for name in ("rp22", "rp75", "rp25")] == [
        "converged",
        "several",
        "non-smooth",
    ]


@pytest.mark.parametrize("name", quick.sample(OTHERS, *OTHERS[::2]))
@pytest.mark.thorough
def test_other_cases(name):
    result, truth = jaxrel.form(at_worst(name)), TRUTH[name]
    assert result.converged
    assert result.beta == pytest.approx(truth["beta"], abs=1e-7)
    assert len(result.design_points) >= len(truth["design_points"])
    point = [result.design_point[variable] for variable in case(name).random_names]
    assert any(point == pytest.approx(p["x"], rel=1e-4, abs=1e-4) for p in truth["design_points"])
    assert sum(result.importance.values()) == pytest.approx(1)
    assert result.u == pytest.approx(result.beta * np.asarray(result.alpha), abs=1e-5)
    assert case(name).caveat in result.message


@pytest.mark.parametrize("name", [name for name in HARD if name != "spike"])
def test_hard_cases(name):
    result, beta = jaxrel.form(pairs(name)), HARD[name][1]
    if name == "hole":
        assert (result.status, result.converged) == ("unverified", False)
    elif name == "never":
        assert (result.status, result.converged) == ("no-crossing", False)
        assert math.isnan(result.beta) and math.isnan(result.pf) and not result.design_points
    else:
        assert result.converged
        assert result.beta == pytest.approx(beta, abs=1e-7)
        assert result.pf == pytest.approx(special.ndtr(-beta), rel=1e-6, abs=0)


def test_a_corner_of_five_faces_in_ten_variables():
    faces = np.random.default_rng(0).normal(0.7, 1, (5, 10))
    variables = {f"u{index}": Normal(0, 1) for index in range(10)}
    state = LimitState(lambda **u: (9 - faces @ jnp.stack(list(u.values()))).max(), variables)
    inside = {"type": "ineq", "fun": lambda u: faces @ u - 9}
    truth = optimize.minimize(lambda u: u @ u, np.full(10, 3.0), constraints=inside, tol=1e-13)
    assert jaxrel.form(state).beta == pytest.approx(truth.fun**0.5, abs=1e-7)


@pytest.mark.parametrize("method", ["hlrf", "ihlrf", "fsl", "conjugate"])
def test_gradient_methods(method):
    names = [*CYCLING, "rp28", "rp22", "bso_1", "far", "on", "failed", "rp75", "cone", "never"]
    result = jaxrel.form(pairs(names, scale=np.array([[1], [1e9]])), method, path=True)
    fails = {"hlrf": CYCLING, "ihlrf": [], "fsl": ["rp28"], "conjugate": ["rp28"]}[method]
    for index, name in enumerate(names):
        truth = HARD[name][1] if name in HARD else TRUTH[name]["beta"]
        if name in (*fails, "rp75", "cone", "never"):
            assert not result.converged[:, index].any() and np.isnan(result.beta[:, index]).all()
            continue
        assert result.beta[:, index] == pytest.approx([truth] * 2, abs=2e-6), name
        path = result.path[0, index]
        assert (path[0] == 0).all() and (
            path[result.iterations[0, index]] == result.u[0, index]
        ).all()
    assert list(result.status[0, -3:-1]) == ["no-gradient"] * 2


def test_iterations_on_rp8():
    results = [jaxrel.form(case("rp8"), method) for method in ("ihlrf", "conjugate")]
    assert [result.iterations for result in results] == [9, 21]


def test_optimisers():
    names = ["slcoa_1_1", "cubic", "rp25", "failed", "on"]
    state, truth = pairs(names), np.array([2.1877959948, 2.2259881188, 3.3688567965, -5, 0])
    result = jaxrel.form(state, "pso", runs=6)
    assert result.beta.shape == (5, 6)
    assert result.beta == pytest.approx(np.tile(truth[:, None], 6), abs=0.02)
    assert result.beta[result.converged] == pytest.approx(np.delete(truth, 2).repeat(6), abs=1e-6)
    assert set(result.status[2]) == {"unverified"}

    options = {"runs": 6, "polish": False, "paper_penalty": True}
    patient, hasty = (jaxrel.form(state, "pso", paper_stop=s, **options) for s in (False, True))
    assert np.median(hasty.iterations[0]) < 10 < patient.iterations.min()
    assert np.median(hasty.beta[0] - truth[0]) > 0.02 > np.median(patient.beta[0] - truth[0]) > 0
    assert not patient.converged[3].any(), "the papers' penalty cannot find a negative index"
    weak = jaxrel.form(pairs(["slcoa_1_1"], 1e-9), "pso", **options)
    assert np.isnan(weak.beta).all()


def test_a_penalty_that_starts_too_weak_finds_the_surface_if_it_grows():
    state = jaxrel.LimitState(
        lambda a, b: 0.01 * (3 - a + 0 * b), dict.fromkeys("ab", jaxrel.Normal(0, 1))
    )
    options = {"runs": 4, "polish": False, "paper_penalty": True, "penalty": 1, "iterations": 150}
    result = jaxrel.form(state, "pso", penalty_growth=2, path=True, **options)
    assert result.beta == pytest.approx(3, abs=1e-3)
    # Until the penalty exceeds 1/|∇G| = 100, the best point is a safe one near the origin.
    (median,) = jaxrel.plots.form_convergence(result).axes[0].lines
    assert median.get_ydata()[5] < 1 and median.get_ydata()[-1] == pytest.approx(3, abs=1e-3)
    with pytest.raises(jaxrel.InputError, match="penalty_growth"):
        jaxrel.form(state, "pso", penalty_growth=0.5)


def two_intervals(u, y, w, which):
    shapes = [3 + y + w - u, 3 + (y - 0.37) ** 2 + (w - 0.2) ** 2 - u, y - w * w - u]
    shapes.append(jnp.minimum(3 + y - u, 3.3 - 2 * y + u) - (w - 0.2) ** 2)
    return jnp.stack(shapes)[which.astype(int)]


def test_intervals():
    variables = {"u": Normal(0, 1), "y": Interval(-1, 1), "w": Interval(0, 1), "which": range(4)}
    result = jaxrel.form(LimitState(two_intervals, variables))
    assert result.converged.all()
    assert result.beta == pytest.approx([2, 3, -2, 0.66], abs=1e-6)
    assert result.beta_range[1] == pytest.approx([5, 3 + 1.37**2 + 0.64, 1, 3.1], abs=1e-5)
    assert result.design_point["y"] == pytest.approx([-1, 0.37, -1, 1], abs=1e-3)
    assert result.sensitivity["y"]["lower"] == pytest.approx([1, 0, 1, 0], abs=1e-3)


def test_an_interval_of_the_catalogue():
    truth = TRUTH["slcoa_2"]
    wanted = truth["beta"], truth["best_case"]["beta"]
    assert jaxrel.form(case("slcoa_2")).beta_range == pytest.approx(wanted, abs=1e-7)


def test_black_boxes():
    def any_of(a, b, which):
        if which == 3:
            raise ZeroDivisionError
        return [3 - a - 0.1 * b * b, 3 - a * b, max(a * a - 8 * b + 16, 32 - 16 * a + b)][
            int(which)
        ]

    function = Counted(any_of)
    variables = {"a": Normal(0, 1), "b": Normal(0, 1), "which": 0}
    state = LimitState(jaxrel.black_box(function), variables)
    for which, beta, most in [(0, 3, 150), (1, 6**0.5, 400), (2, TRUTH["rp25"]["beta"], 2500)]:
        function.calls = 0
        result = jaxrel.form(state.replace(which=which))
        assert result.beta == pytest.approx(beta, abs=1e-5)
        assert result.calls == function.calls < most
    function.calls = 0
    result = jaxrel.form(state, "ihlrf")
    assert result.calls == function.calls < 20
    assert result.sensitivity["a"] == pytest.approx({"mean": -1, "std": -3}, abs=1e-4)
    function.calls = 0
    result = jaxrel.sorm(state)
    assert result.curvatures == pytest.approx([-0.2], abs=1e-5)
    assert result.calls == function.calls
    for method, cap in [("auto", 20_000), ("line", 20_000), ("auto", 40), ("subset", 3000)]:
        function.calls = 0
        result = jaxrel.failure_probability(state, method, 0.1, max_calls=cap)
        assert result.calls == function.calls <= cap
        assert result.converged == (cap == 20_000)
        assert not result.converged or result.pf == pytest.approx(0.002126, rel=4 * result.cov)
    with pytest.raises(jaxrel.BlackBoxError, match=r"ZeroDivisionError.*'which': 3"):
        jaxrel.form(state.replace(which=3))


def test_sorm():
    names = ["rp22", "failed", "saddle", "rp25", "ring", "never", "rp24"]
    result = jaxrel.sorm(pairs(names))
    statuses = ["converged", "converged", "doubtful", "non-smooth", "curvature", "no-design-point"]
    assert list(result.status[[0, 1, 3, 4, 5, 6]]) == [*statuses[:2], *statuses[3:], "doubtful"]
    assert np.isnan(result.pf[3:6]).all()
    assert result.curvatures[0] == pytest.approx([0.4])
    # OpenTURNS 1.28 gives these three for rp22.
    found = result.breitung[0], result.hohenbichler[0], result.tvedt[0]
    assert found == pytest.approx((4.390896e-3, 4.255694e-3, 4.195123e-3), rel=1e-5)
    assert result.beta[1] == pytest.approx(-5)
    assert result.breitung[2] == pytest.approx(2 * special.ndtr(-(8**0.5)) * 2**0.5)
    assert jaxrel.sorm(pairs("saddle"), search="ihlrf").status == "curvature"


@pytest.mark.parametrize(
    ("work", "complaint"),
    [
        (lambda: LimitState(lambda R, S: R, {"R": Normal(0, 1)}), "missing .* 'S'"),
        (lambda: LimitState(lambda R: R, {"R": 3}), "no random variable"),
        (lambda: LimitState(lambda R, y: R, {"R": Normal(0, 1), "y": (1, 2)}), "jaxrel.Interval"),
        (lambda: jaxrel.form(LimitState(lambda R: R > 0, {"R": Normal(0, 1)})), "not a bool"),
        (lambda: jaxrel.form(LimitState(lambda R: [R, R], {"R": Normal(0, 1)})), "one number"),
        (lambda: jaxrel.form(LimitState(lambda R: math.exp(R), {"R": Normal(0, 1)})), "black_box"),
        (lambda: jaxrel.form("structural/rp8", "hlfr"), "Did you mean 'hlrf'"),
        (lambda: jaxrel.form("structural/rp8", runs=3), "does not have"),
        (lambda: jaxrel.form("rrap/series"), "must be a jaxrel.LimitState"),
        (lambda: jaxrel.optimize("structural/rp8"), "is a limit state"),
        (lambda: jaxrel.failure_probability("structural/rp8", cov=2), "cov must be"),
    ],
)
def test_refusals(work, complaint):
    with pytest.raises(jaxrel.InputError, match=complaint):
        work()


def test_the_printed_conjugate_method_follows_its_equations():
    def g(x, y):
        return 3 - x - 0.5 * y + 0.2 * y**2

    state = jaxrel.LimitState(g, dict.fromkeys("xy", jaxrel.Normal(0, 1)))
    path = jaxrel.form(state, "conjugate-printed", iterations=8, path=True).path
    u, d, reach, old, stride = np.zeros(2), np.zeros(2), 50, np.ones(2), np.inf
    for found in path[1:9]:
        n = np.array([-1, 0.4 * u[1] - 0.5])
        d = -n - (n @ n) / (old @ old) * d
        alpha = -(u + reach * d) / np.linalg.norm(u + reach * d)
        new = (n @ u - g(*u)) / (n @ alpha) * alpha
        reach /= 1.4 if np.linalg.norm(new - u) >= stride else 1
        u, old, stride = new, n, np.linalg.norm(new - u)
        assert found == pytest.approx(u, rel=1e-9)
    assert len(path) >= 9
