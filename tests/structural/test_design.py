"""Design to a target, against closed forms, enumeration and independently computed optima."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel
from jaxrel import InputError, LimitState, LogNormal, Normal

pytestmark = pytest.mark.usefixtures("quick_compile")
thorough = pytest.mark.thorough
# By a double loop in SciPy with a global inner search: the cost, and the calls of RIA, PMA and SORA.
BENCHMARKS = {
    "youn-choi": (6.72565943, 106, 86, 98),
    "nonlinear": (-1.72473507, 226, 157, 244),
    "short-column": (216.71245, 24, 31, 26),
    "cantilever": (9.520251, 46, 66, 59),
    "speed-reducer": (3038.6128, 109, 66, 110),
    "welded-beam": (2.591320, 75, 44, 55),
}
YOUN_CHOI = jaxrel.problems.get("rbdo/youn-choi").model
PLANE = {"x": Normal(0, 1), "y": Normal(0, 1)}


def total(d):
    return d[0] + d[1]


def member(z, load=100.0):
    variables = {"R": LogNormal(1, 0.1), "S": LogNormal(load, 0.3 * load), "z": z}
    return LimitState(lambda R, S, z: z * R - S, variables)


def member_size(beta, load=100.0):
    variances = np.log1p([0.1**2, 0.3**2])
    return load * np.exp(beta * variances.sum() ** 0.5 + (variances[0] - variances[1]) / 2)


@pytest.mark.parametrize(
    "name",
    [*list(BENCHMARKS)[:2], *(pytest.param(n, marks=thorough) for n in list(BENCHMARKS)[2:])],
)
def test_each_method_solves_each_benchmark_in_few_calls(name):
    cost, *calls = BENCHMARKS[name]
    for method, usual in zip(("ria", "pma", "sora"), calls, strict=True):
        best = jaxrel.rbdo(f"rbdo/{name}", method=method)
        assert (best.status, best.feasible) == ("converged", True)
        assert best.value == pytest.approx(cost, rel=1e-6)
        assert best.search_calls <= 2 * usual
        assert best.calls == best.search_calls + best.form.calls
        assert 0 <= best.beta - best.targets[0] < 1e-6


@thorough
def test_the_column_as_a_black_box_with_a_store(tmp_path):
    calls = []

    def margin(P, M, Y, b, h):
        calls.append((b, h))
        return 1 - 4 * M / (b * h * h * Y) - math.pow(P / (b * h * Y), 2)

    def solve():
        box = jaxrel.black_box(margin, store=tmp_path / "calls.sqlite")
        loads = {"P": Normal(500, 100), "M": Normal(2000, 400), "Y": LogNormal(5, 0.5)}

        def model(d):
            return LimitState(box, loads | {"b": d[0], "h": d[1]}, {("P", "M"): 0.5})

        return jaxrel.rbdo(np.prod, model, [5, 15], [15, 25], 2.5)

    best = solve()
    paid = len(calls)
    assert best.value == pytest.approx(216.71245, rel=1e-6) and paid <= best.calls < 400
    assert (np.array(calls) >= [5, 15]).all() and (np.array(calls) <= [15, 25]).all()
    assert (solve().x == best.x).all() and len(calls) == paid


def test_a_rounded_black_box_that_closes_over_the_design_and_fails_once():
    calls = []

    def model(d):
        def modes(x, y):
            calls.append(x)
            if len(calls) == 40:
                raise OSError("no licence")
            return {"a": round(d[0] - x - y, 5), "b": round(d[1] - 2 * y, 5)}

        return LimitState(jaxrel.black_box(modes), PLANE)

    with pytest.raises(jaxrel.BlackBoxError, match="no licence") as caught:
        jaxrel.rbdo(total, model, [0, 0], 20, {"a": 3, "b": 2})
    best = caught.value.runs.resume()
    assert best.status == "converged" and not best.exact_gradients
    assert best.x == pytest.approx([3 * 2**0.5, 4], abs=1e-3)


def test_random_planes_agree_with_a_deterministic_solver():
    rng = np.random.default_rng(0)
    slopes, prices = rng.uniform(0.2, 2, (3, 3)), rng.uniform(1, 2, 3)
    loads = rng.normal(size=(3, 2))

    def model(d):
        return LimitState(
            lambda x, y: dict(zip("abc", slopes @ d - loads @ jnp.array([x, y]), strict=True)),
            PLANE,
        )

    targets = rng.uniform(1, 5, (3, 4))
    best = jaxrel.rbdo(
        lambda d: prices @ d, model, [0] * 3, 30, dict(zip("abc", targets, strict=True))
    )
    needs = targets.T * np.linalg.norm(loads, axis=1)
    truth = [optimize.linprog(prices, -slopes, -need, bounds=(0, 30)).fun for need in needs]
    assert best.converged.all() and best.value == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize(
    ("g", "others", "start", "truth"),
    [
        (lambda x, y, d: d - x - y**2, {}, 50, 9.25),  # the first point is a saddle
        (lambda x, y, d: (x - d) ** 2 + y**2 - 0.25, {}, 1.5, 3.5),  # an island inside the sphere
        (lambda x, y, d: jnp.minimum(d - x, 2 * (d - 2 - y)), {}, 3.5, 5),  # a hidden mode
        pytest.param(
            lambda x, y, d, a: d - x - a * (3 - a),
            {"a": jaxrel.Interval(1, 5)},
            50,
            5.25,
            marks=thorough,
        ),
    ],
)
def test_the_global_check_mends_what_a_local_search_misses(g, others, start, truth):
    def model(d):
        return LimitState(g, PLANE | others | {"d": d})

    best = jaxrel.rbdo(lambda d: d, model, 1, 100, 3, start=start)
    assert best.status == "converged" and best.x == pytest.approx(truth, abs=1e-5)


def test_no_design_reaches_the_target():
    best = jaxrel.rbdo(total, YOUN_CHOI, [0, 0], 10, [3, 9])
    assert best.status.tolist() == ["converged", "infeasible"]
    assert best.feasible.tolist() == best.ok.tolist() == [True, False]
    assert "No design" in best[1].message and 4 < best[1].beta < 9
    blocked = jaxrel.rbdo(total, YOUN_CHOI, [0, 0], 10, 3, constraints=lambda d: d[0] + 1)
    assert not blocked.feasible and "constraints[0]" in blocked.message


def test_ordinary_constraints_hold_with_no_tolerance():
    best = jaxrel.rbdo(total, YOUN_CHOI, [0, 0], 10, 3, constraints=lambda d: 4 - d[0])
    assert best.converged and 4 <= best.x[0] < 4 + 1e-6 and best.beta == pytest.approx(3)
    tied = jaxrel.rbdo(total, YOUN_CHOI, [0, 0], 10, 3, equalities=lambda d: d[1] - 1.2 * d[0])
    assert tied.converged and tied.x[1] == pytest.approx(1.2 * tied.x[0])


@pytest.mark.parametrize("most", [12, pytest.param(400, marks=thorough)])
def test_whole_numbers_and_choices_agree_with_enumeration(most):
    sizes = np.linspace(0.5, 9, most // 4)

    def model(d):
        return LimitState(lambda x, y: d[0] * d[1] ** 1.5 - 40 - 9 * x - 12 * y, PLANE)

    def cost(d):
        return 2.3 * d[0] + d[1] ** 2

    best = jaxrel.rbdo(
        cost, model, [1, 0.5], [most, 9], 3, integer=[True, False], choices={1: sizes}
    )
    safe = [d for d in itertools.product(range(1, most + 1), sizes) if d[0] * d[1] ** 1.5 >= 85]
    assert best.converged and best.x == pytest.approx(min(safe, key=cost))
    assert ("no proof" in best.message) == (most == 400)


def test_a_whole_number_beside_a_continuous_one():
    def model(d):
        return LimitState(lambda x, y: d[0] * d[1] ** 2 - 10 - x, PLANE)

    best = jaxrel.rbdo(lambda d: d[0] + 4 * d[1], model, [1, 0.1], [9, 5], 3, integer=[True, False])
    assert best.value == pytest.approx(min(n + 4 * (13 / n) ** 0.5 for n in range(1, 10)))


def test_targets_and_load_cases_broadcast():
    loads, targets = np.array([100.0, 250.0]), np.array([[-1], [3.8]])
    found = jaxrel.inverse_form(lambda z: member(z, loads), 1e-3, 1e6, targets)
    assert found.x == pytest.approx(member_size(targets, loads), rel=1e-9)
    assert found[1, 0].x == pytest.approx(312.694998489, rel=1e-10)
    assert found[1, 1].state.variables["S"].mean == 250 and len(found.to_frame()) == 4
    with pytest.raises(InputError, match="pick one"):
        _ = found.form


def test_inverse_form_says_when_there_is_no_value_or_several():
    found = jaxrel.inverse_form(lambda d: member(d[0]), 300, 400, [2, 3.8, 7])
    assert found.status.tolist() == ["exceeded", "converged", "infeasible"]
    assert np.isnan(found.x).tolist() == [True, False, True]
    window = jaxrel.inverse_form(
        lambda t: LimitState(lambda x, y: 7 - (t - 5) ** 2 - x, PLANE), 0, 10, 3
    )
    assert (window.status, window.x) == ("several", pytest.approx(3))


@thorough
def test_the_published_example_of_inverse_form():
    def model(theta):
        def g(u):
            return jnp.exp(-theta * (u[0] + 2 * u[1] + 3 * u[2])) - u[3] + 1.5

        return LimitState(g, {"u": jaxrel.Vector(Normal(0, 1), 4)})

    found = jaxrel.inverse_form(model, 0, 1, 2)
    assert found.x == pytest.approx(0.36714613, abs=1e-8)
    assert found.form.u == pytest.approx([0.218275, 0.436549, 0.654824, 1.825647], abs=1e-5)


@thorough
def test_sampling_finds_the_miss_and_corrects_it():
    checked = jaxrel.rbdo("rbdo/youn-choi", check=True)
    assert (checked.status, checked.ok) == ("missed", False)
    assert checked.sampled.beta == pytest.approx(2.790, abs=0.01)
    corrected = jaxrel.rbdo("rbdo/youn-choi", correct=True)
    assert corrected.ok and corrected.x == pytest.approx([3.45392769, 3.27498646], abs=3e-3)
    curved = jaxrel.inverse_form(
        lambda t: LimitState(lambda x, y: t - x**2 - y**2, PLANE), 1, 50, 3, correct=True
    )
    assert curved.x == pytest.approx(stats.chi2.isf(stats.norm.sf(3), 2), rel=3e-3)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"beta": None}, "give the target"),
        ({"beta": 1e-4}, "looks like a probability"),
        ({"beta": [3, np.nan]}, "not nan"),
        ({"beta": {"g1": 3}}, "g returns the modes g1, g2, g3"),
        ({"model": lambda d: 1.0}, "must return a jaxrel.LimitState"),
        ({"cost": lambda d: d}, "one number"),
        ({"start": [5, 11]}, "within the bounds"),
        ({"method": "slsqp"}, "pma"),
        ({"cov": 0.1}, "check=True"),
        ({"cost": "rbdo/youn-choi"}, "its own model"),
    ],
)
def test_bad_input(changes, complaint):
    sound = {"cost": total, "model": YOUN_CHOI, "lower": [0, 0], "upper": 10, "beta": 3}
    with pytest.raises(InputError, match=complaint):
        jaxrel.rbdo(**sound | changes)


FILE = """
g = "R - S - offset"
beta = 3
[design]
size = { lower = 1, upper = 50 }
[variables]
R = { distribution = "normal", mean = "2 * size", cov = 0.1 }
S = { distribution = "normal", mean = "usual", std = 1 }
offset = "size / 10"
[constants]
usual = 5
"""


@pytest.mark.parametrize("cost", ["", 'cost = "size^2"'])
def test_a_model_file(cost, command, tmp_path):
    (path := tmp_path / "tie.toml").write_text(cost + FILE)
    status, found, _ = command("design", path, "--json", "--csv", tmp_path / "out.csv")
    size = optimize.brentq(lambda s: (1.9 * s - 5) / math.hypot(0.2 * s, 1) - 3, 1, 50)
    assert (status, found["exact_gradients"]) == (0, True)
    assert found["x"] == {"size": pytest.approx(size)}
    assert "x.size" in (tmp_path / "out.csv").read_text()
    status, printed, _ = command("design", path, "--beta", "12")
    assert status == 1 and "No design was found" in printed
    assert "jaxrel design" in command("reliability", path)[2]


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("beta = 3", 'cost = "R * size"', "not R"),
        ("beta = 3", "bta = 3", "beta"),
        ("cov = 0.1", "cov = 0.1, std = 5.1", "std or cov"),
        ("usual = 5", 'usual = "size"', "constants.usual"),
        ("usual = 5", "usual = 5\nsize = 2", "in both"),
        ("upper = 50", "upper = 50, start = 60", "design.size"),
        ("[variables]", "other = { lower = 0, upper = 1 }\n[variables]", "cost is missing"),
    ],
)
def test_bad_files(old, new, complaint, tmp_path):
    (path := tmp_path / "tie.toml").write_text(FILE.replace(old, new))
    with pytest.raises(InputError, match=complaint):
        jaxrel.load_model(path)
