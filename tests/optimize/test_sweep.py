import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from bowl import bowl

import jaxrel
from jaxrel import InputError, sweep
from jaxrel.algorithms import DE
from jaxrel.kernels.compiler.machine import on_cpu

pytestmark = pytest.mark.usefixtures("quick_compile")


def split_load(load, cap=10.0):
    return jaxrel.Problem(
        lambda x: x[0] ** 2 + 2 * x[1] ** 2,
        [0, 0],
        [cap, 10],
        lambda x: load - x.sum(),
        variable_names=["load", "value"],
    )


@pytest.mark.thorough
def test_ten_thousand_cases_match_their_closed_form():
    loads, caps = np.random.default_rng(0).uniform([1, 0.5], [9, 7], (10_000, 2)).T
    traces = []

    def counted(load, cap):
        traces.append(load)
        return split_load(load, cap)

    cases = sweep(counted, {"load": loads, "cap": caps}, evaluations=400)
    first = np.minimum(2 * loads / 3, caps)
    assert len(traces) == 1 and cases.x.shape == (10_000, 1, 2)
    assert cases.feasible.all() and 0.2 < (first == caps).mean() < 0.8
    np.testing.assert_allclose(cases.value[:, 0], first**2 + 2 * (loads - first) ** 2, rtol=1e-9)


def test_each_case_is_optimize_on_that_case(compilations):
    options = {"runs": 5, "population": 8, "iterations": 4, "seed": 3, "diversity": True}
    table = pd.DataFrame({"load": [1, 5, 30, np.nan], "scale": [0.3, 0.6, 0.9, 0.5]})
    cases = sweep(split_load, table, "de", **options)
    assert [set(row) for row in cases.status] == [{"budget"}] * 2 + [{"infeasible"}, {"failed"}]
    case = cases[-3]
    assert case.algorithm == DE(scale=0.6) and case.problem.constraints(np.zeros(2)) == 5
    alone = jaxrel.optimize(case.problem, case.algorithm, history=16, **options)
    for name in ("x", "value", "slack", "evaluations", "history"):
        np.testing.assert_allclose(getattr(case, name), getattr(alone, name), rtol=1e-12)
    np.testing.assert_allclose(case.history.diversity, alone.history.diversity)
    np.testing.assert_array_equal(cases.best.x, [each.best.x for each in cases])

    frame = cases.to_frame()
    assert list(frame)[:4] == ["case", "input.load", "scale", "run"] and len(frame) == 20
    rows = frame[frame.case == 1].iloc[:, 3:].reset_index(drop=True)
    pd.testing.assert_frame_equal(rows, case.to_frame())
    assert rows["x.value"].tolist() == case.x[:, 1].tolist()

    compilations.clear()
    fewer = sweep(lambda load, cap=10.0: split_load(load), table[1:2], "de", **options)
    assert not (compilations and on_cpu())
    np.testing.assert_array_equal(fewer.x[0], cases.x[1])


def test_data_whole_numbers_and_shared_numbers():
    generator, designs = np.random.default_rng(1), np.random.default_rng(2).normal(size=(2, 9, 3))
    given = {"y": generator.normal(size=(6, 9)), "which": [0, 1] * 3, "ridge": 0.5}

    def fit(y, which, ridge):
        a = jnp.array(designs)[which]
        return jaxrel.Problem(
            lambda x: -((a @ x - y) ** 2).sum() - ridge * x @ x,
            -5 * jnp.ones(3),
            5,
            integer=jnp.zeros(3, bool),
            maximize=True,
        )

    cases = sweep(fit, given, runs=2, evaluations=600)
    for x, y, a in zip(cases.best.x, given["y"], designs[given["which"]], strict=True):
        assert x == pytest.approx(np.linalg.solve(a.T @ a + 0.5 * np.eye(3), a.T @ y), abs=1e-6)
    assert "y" not in cases.to_frame() and set(cases.to_frame().ridge) == {0.5}


def test_three_ways_to_vary_the_algorithm():
    options = {"runs": 2, "population": 8, "iterations": 9}
    found = [
        sweep(bowl(), {"scale": [0.2, 0.8]}, "de", **options),
        sweep(lambda **_: bowl(), {"algorithm.scale": [0.2, 0.8]}, DE, **options),
        sweep(bowl(), {"half": [0.1, 0.4]}, lambda half: DE(scale=2 * half), **options),
    ]
    expected = [jaxrel.optimize(bowl(), DE(scale=s), **options).value for s in (0.2, 0.8)]
    for cases in found:
        np.testing.assert_allclose(cases.value, expected)


def test_float32_and_a_black_box():
    options = {"runs": 2, "evaluations": 1500}
    single = sweep(split_load, {"load": [3, 6.0]}, "de", dtype="float32", **options)
    assert (single.x.sum(axis=2) >= [[3], [6]]).all()
    assert single.best.value == pytest.approx([6, 24], rel=1e-3)

    calls = []
    box = jaxrel.black_box(lambda v: calls.append(v) or abs(v[0] - v[1]))
    boxed = sweep(
        lambda a: jaxrel.Problem(lambda x: box(jnp.append(x, a)), [0], 9),
        {"a": [2, 7]},
        "de",
        runs=3,
        evaluations=400,
    )
    assert boxed.best.x[:, 0] == pytest.approx([2, 7], abs=1e-3) and len(calls) == 2400


@pytest.mark.thorough
def test_the_limits_of_a_system():
    chain = jaxrel.series("a", "b")

    def spares(money):
        return jaxrel.Redundancy(
            chain, {"a": 0.8, "b": 0.6}, (1, 6), lambda r, n: {"cost": n}, {"cost": money}
        )

    cases = sweep(spares, {"money": [2, 5]}, evaluations=300)
    assert cases.best.x.tolist() == [[1, 1], [2, 3]]

    def upgrade(money):
        return jaxrel.Improvement(chain, 0.5, jaxrel.PowerCost(1, 1), money)

    cases = sweep(upgrade, {"money": [0.2, 0.6]}, "ciaoa", polish=True, iterations=60)
    assert cases.best.value == pytest.approx([0.36, 0.64])
    with pytest.raises(InputError, match="case 1: budget must be at least 0"):
        sweep(upgrade, {"money": [0.2, -1]})


def leaking(load):
    return jaxrel.Problem(jaxrel.black_box(lambda x: x[0] * load), [0], 1)


@pytest.mark.parametrize(
    ("problem", "cases", "words"),
    [
        (split_load, {"load": [1, 2], "cap": [1, 2, 3]}, "load has 2, cap has 3"),
        (split_load, {"load": []}, "one entry for each case"),
        (split_load, {"load": 1}, "one entry for each case"),
        (split_load, [1, 2], "a dict of arrays"),
        (split_load, {"load": ["a"]}, "column load must be an array of real numbers"),
        (split_load, {"load": [1], "scale": ["0.5"]}, "scale holds text"),
        (split_load, {"load": [[1, 2], [3]]}, "column load must be an array of real numbers"),
        (split_load, {"lode": [1]}, "takes 'load'"),
        (split_load, {"load": [1], "capp": [1]}, "column capp sets nothing"),
        (split_load, {"load": [1], "polish": [True]}, "polish shapes the compiled program"),
        (
            split_load,
            {"load": 1, "cap": [1, -1, -2]},
            r"case 1: lower\[0\] = 0.0 is above.*2 of the",
        ),
        (split_load, {"load": 1, "cap": [1, np.nan]}, r"case 1: upper\[0\] is nan"),
        (split_load, {"load": 1, "scale": [1, 2, 3]}, "case 2: scale must be at least 0"),
        (
            lambda load: split_load(float(load)),
            {"load": [1]},
            "cannot trace the function that makes",
        ),
        (lambda n: jaxrel.Problem(jnp.sum, np.zeros(n), 1), {"n": [2, 3]}, "keep sizes"),
        (lambda load: None, {"load": [1]}, "jaxrel.Problem"),
        (leaking, {"load": [1.0]}, "Pass it in instead"),
    ],
)
def test_refusals(problem, cases, words):
    with pytest.raises(InputError, match=words):
        sweep(problem, cases, "de")


def test_whole_numbers_behave_as_pythons_own_and_text_is_a_label():
    def aim(which, digits, length, flag):
        goal = jnp.array([1.0, 2.0])[which] * 10**-digits + length**4 / 1e20 + (flag + flag)
        return jaxrel.Problem(lambda x: (x[0] - goal) ** 2, [-9], 9)

    table = {"which": [0, 1], "digits": [1, 2], "length": [100_000, 10], "flag": [True, False]}
    cases = sweep(
        aim, pd.DataFrame(table | {"name": ["long", "short"]}), "de", population=20, iterations=90
    )
    assert cases.best.x[:, 0] == pytest.approx([3.1, 0.02])
    assert cases.to_frame().name.tolist() == ["long", "short"]
    assert cases[0].problem.objective(cases.x[0, 0]) == pytest.approx(0, abs=1e-12)


def test_a_masked_entry_is_not_solved_with_its_hidden_value():
    cases = sweep(split_load, {"load": np.ma.array([1, 2], mask=[0, 1])}, "de", iterations=3)
    assert cases.status.tolist() == [["budget"], ["failed"]]


def test_own_derivative_rules_and_jitted_helpers_see_the_present_numbers():
    factor = [1.0]
    scaled = jax.jit(lambda a: factor[0] * a)

    def aim(a):
        goal = scaled(a)
        miss = jax.custom_jvp(lambda x: (x[0] - goal) ** 2)
        miss.defjvps(lambda dx, _, x: 2 * (x[0] - goal) * dx[0])
        return jaxrel.Problem(miss, [-9], 9)

    for factor[0] in (1.0, 3.0):
        cases = sweep(aim, {"a": [1.0, 2]}, "de", polish=True, iterations=30)
        assert cases.polish == "gradient steps"
        assert cases.best.x[:, 0] == pytest.approx(factor[0] * np.array([1, 2]), abs=1e-12)
