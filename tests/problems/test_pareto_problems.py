"""The catalogue's problems with several objectives, against pymoo's values and their true fronts."""

import json

import jax
import moocore
import numpy as np
import pytest
from places import DATA

import jaxrel

REFERENCE = json.loads((DATA / "pareto.json").read_text())


@pytest.mark.parametrize("name", REFERENCE["points"])
def test_values(name):
    problem = jaxrel.problems.get(f"pareto/{name}")
    for point in REFERENCE["points"][name]:
        x = np.array(point["x"])
        assert ((problem.lower <= x) & (x <= problem.upper)).all()
        np.testing.assert_allclose(problem.objective(x), point["f"], rtol=1e-10, atol=1e-14)
        found = problem.constraints(x) if problem.constraints else []
        np.testing.assert_allclose(found, point["g"], rtol=1e-10)


@pytest.mark.parametrize("name", [n for n, v in REFERENCE["hypervolumes"].items() if v["true"]])
def test_a_known_front_has_nearly_the_true_hypervolume(name):
    problem = jaxrel.problems.get(f"pareto/{name}")
    share = moocore.hypervolume(problem.known_front, ref=problem.reference_point)
    share /= REFERENCE["hypervolumes"][name]["true"]
    assert (0.999 if problem.objectives == 2 else 0.97) < share <= 1


@pytest.mark.parametrize(
    ("name", "objectives", "best"),
    [
        ("zdt2", 2, 0),
        ("zdt6", 2, 0),
        ("dtlz1", 4, 0.5),
        ("dtlz5", 3, 0.5),
        ("dtlz7", 3, 0),
        ("dtlz6", 2, 0),
    ],
)
def test_a_known_front_is_that_of_the_best_designs(name, objectives, best):
    options = {"objectives": objectives} if "dtlz" in name else {}
    problem = jaxrel.problems.get(f"pareto/{name}", **options)
    x = np.full((20_000, problem.dim), float(best))
    x[:, : objectives - 1] = np.random.default_rng(0).random((len(x), objectives - 1))
    found = moocore.filter_dominated(np.array(jax.vmap(problem.objective)(x)))
    assert moocore.is_nondominated(problem.known_front).all()
    assert moocore.igd(found, ref=problem.known_front) < 0.02
    assert moocore.igd(problem.known_front, ref=found) < 0.03


def test_a_trade_off_has_the_allocations_own_numbers():
    allocation = jaxrel.problems.get("rrap/bridge")
    problem = allocation.trade_off("weight", "cost", limits={"cost": 300})
    x = np.array([0.8, 0.9, 0.7, 0.6, 0.75, 3, 2, 2, 4, 1])
    excess = np.array(allocation.constraints(x))
    wanted = [1 - allocation.objective(x), excess[2] + 200, excess[1] + 175]
    np.testing.assert_allclose(problem.objective(x), wanted, rtol=1e-9)
    np.testing.assert_allclose(problem.constraints(x), excess - [0, 125, 0])
    assert problem.objective_names == ("unreliability", "weight", "cost")
    for arguments, words in [
        ((), "name each"),
        (("cost", "Cost"), "once"),
        (("price",), "resource"),
    ]:
        with pytest.raises(jaxrel.InputError, match=words):
            allocation.trade_off(*arguments)
