"""The later suites against the organisers' values and `ioh`, and a user's own suite."""

import jax
import numpy as np
import pytest
import quick
from places import DATA
from scipy import optimize

import jaxrel
from jaxrel import problems

GOLDEN = dict(np.load(DATA / "cec_more.npz"))
CEC = list(dict.fromkeys("/".join(key.split("_")[:2]) for key in GOLDEN))


@pytest.mark.parametrize(
    "name", quick.sample(CEC, "cec2022/f3", "cec2022/f7", "cec2020/f8", "cec2014/f17")
)
def test_the_organisers_values(name):
    stem = name.replace("/", "_") + "_"
    for place, key in enumerate(key for key in GOLDEN if key.startswith(stem)):
        expected, x = GOLDEN[key][:, 0], GOLDEN[key][:, 1:]
        problem = problems.get(name, dim=x.shape[1])
        if place:
            found = quick.jit(jax.vmap(problem.objective))(x)
        else:
            found, slopes = quick.jit(jax.vmap(jax.value_and_grad(problem.objective)))(x)
            assert np.isfinite(slopes).all()
        np.testing.assert_allclose(found, expected, rtol=1e-10, err_msg=key)
        assert problem.best_known <= expected.min()


def test_every_function_has_values():
    suites = ("cec2014", "cec2020", "cec2022")
    assert sorted(CEC) == sorted(name for name in problems.names() if name.startswith(suites))


@pytest.mark.parametrize("number", quick.sample(range(1, 25), 7, 21))
def test_bbob_is_that_of_ioh(number):
    ioh = pytest.importorskip("ioh")
    for dim, instance in ((2, 1), (7, 113)):
        theirs = ioh.get_problem(number, instance, dim)
        ours = problems.get(f"bbob/f{number}", dim=dim, instance=instance)
        x = np.vstack([theirs.optimum.x, np.random.default_rng(number).uniform(-6, 6, (8, dim))])
        found, slopes = quick.jit(jax.vmap(jax.value_and_grad(ours.objective)))(x)
        np.testing.assert_allclose(found, [theirs(point) for point in x], rtol=1e-9, atol=1e-9)
        assert ours.best_known == pytest.approx(theirs.optimum.y, abs=1e-9)
        assert np.isfinite(slopes).all()


def test_cec2006_has_its_best_known_value_by_slsqp():
    problem = problems.get("cec2006/g07")
    limits = {"type": "ineq", "fun": quick.jit(lambda x: -problem.constraints(x))}
    found = optimize.minimize(quick.jit(problem.objective), np.ones(10), constraints=limits)
    assert found.fun == pytest.approx(problem.best_known, rel=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(("weight", "published"), [(191, 0.986811), (159, 0.954565)])
def test_fyffes_problem_has_its_published_optimum(weight, published):
    problem = problems.get("rrap/fyffe", weight=weight)
    assert problem.best_known == pytest.approx(published, abs=1e-6)
    assert jaxrel.allocate(problem).reliability == pytest.approx(published, abs=1e-6)


@pytest.fixture
def suite():
    def add(centre):
        def bowl(dim=2):
            return jaxrel.Problem(lambda x: ((x - centre) ** 2).sum(), [-5] * dim, 5, best_known=0)

        problems.add_suite("mine", {"bowl": bowl, "fixed": bowl(2)})

    yield add
    problems.add_suite("mine", {})


def test_an_own_suite_takes_patterns_and_dims_and_is_recognised(suite, tmp_path):
    def run():
        return jaxrel.run_study("mine/*", "de", dim=[2, 3], runs=2, evaluations=60, out=tmp_path)

    suite(1.0)
    assert run().problems.dim.to_dict() == {
        "mine/bowl (D=2)": 2,
        "mine/bowl (D=3)": 3,
        "mine/fixed": 2,
    }
    suite(2.0)
    with pytest.raises(jaxrel.InputError, match="other values"):
        run()
    with pytest.raises(jaxrel.InputError, match="another name"):
        problems.add_suite("bbob", {})
