"""Allocation against known optima, enumeration and SciPy."""

import itertools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from places import DATA
from scipy import optimize

import jaxrel
from jaxrel import InputError, Redundancy, allocate, k_out_of_n, parallel, series
from jaxrel._systems import search

pytestmark = pytest.mark.usefixtures("quick_compile")
OPTIMA = json.loads((DATA / "rrap.json").read_text())
NAMES = "abcde"
CHAIN, TANGLE = series(*NAMES), parallel(series("a", "b"), k_out_of_n(2, "c", "d", "e", "a"))


@pytest.mark.parametrize("name", OPTIMA)
def test_the_catalogue(name):
    problem, best = jaxrel.problems.get(name), allocate(name)
    assert best.reliability == pytest.approx(OPTIMA[name]["reliability"], abs=1e-12, rel=0)
    assert best.optimality == ("proven" if problem.integer.all() else "exhaustive")
    assert min(best.slack.values()) >= 0
    assert (np.asarray(problem.constraints(best.x)) <= 0).all()


def linear(rates, r, n):
    return {"cost": rates[0] * n, "weight": rates[1] * n * n}


@pytest.mark.parametrize("diagram", [CHAIN, TANGLE])
@pytest.mark.parametrize("seed", range(3))
def test_fixed_reliabilities_equal_enumeration(diagram, seed):
    generator = np.random.default_rng(seed)
    rates, q = generator.integers(1, 9, (2, 5)), generator.uniform(0.05, 0.4, 5) ** (1 + seed)
    n = np.array(list(itertools.product(range(1, 6), repeat=5)))
    fails, cost, weight = diagram.unreliability((q**n).T), n @ rates[0], n**2 @ rates[1]
    limits = {"cost": 1.0, "weight": np.median(weight)}
    problem = Redundancy(
        diagram, dict(zip(NAMES, 1 - q, strict=True)), (1, 5), Partial(linear, rates), limits
    )
    light = weight <= limits["weight"]

    budgets = np.quantile(cost, [0, 0.1, 0.4, 1]) // 1
    curve = allocate(problem, budget=budgets)
    assert set(curve.optimality) == {"proven"}
    assert curve.unreliability == pytest.approx(
        [fails[light & (cost <= b)].min() for b in budgets], rel=1e-10, abs=0
    )
    targets = 1 - np.maximum(np.quantile(fails[light], [0.02, 0.5]) * 1.001, 1e-13)
    cheapest = allocate(problem, target=targets)
    assert list(cheapest.use["cost"]) == [cost[light & (1 - fails >= t)].min() for t in targets]
    assert "more cost than the stated limit" in cheapest.message


def test_the_target_undoes_the_budget():
    for name in ("rrap/series", "rrap/bridge"):
        curve = allocate(name, budget=[120, 175, 250])
        assert (np.diff(curve.reliability) > 0).all()
        cheapest = allocate(name, target=curve.reliability)
        assert cheapest.use["cost"] == pytest.approx([120, 175, 250], rel=1e-9)
        assert (cheapest.reliability >= curve.reliability).all()
        assert set(cheapest.optimality) == {"exhaustive"}


def steep(rates, r, n):
    return {"cost": rates[0] * n / (1 - r), "weight": rates[1] * n}


@pytest.mark.parametrize("diagram", [series("a", "b", "c"), k_out_of_n(2, "a", "b", "c")])
def test_ranges_and_fixed_values_equal_a_search_by_scipy(diagram):
    rates, limits = np.array([[1, 2.5, 0.7], [3, 2, 4]]), {"cost": 60, "weight": 21}
    ranges = {"a": (0.5, 1), "b": 0.8, "c": (0.6, 0.99)}
    best = allocate(Redundancy(diagram, ranges, (1, 3), Partial(steep, rates), limits))

    def reliability(a, n):
        left = 60 - rates[0, 0] * n[0] / (1 - a) - rates[0, 1] * n[1] / 0.2
        c = min(1 - rates[0, 2] * n[2] / max(left, 1e-9), 0.99)
        return diagram.reliability(1 - (1 - np.array([a, 0.8, c])) ** n) if c >= 0.6 else -a

    found = [
        -optimize.minimize_scalar(
            lambda a, n=n: -reliability(a, n), bounds=(0.5, 0.999), options={"xatol": 1e-10}
        ).fun
        for n in np.array(list(itertools.product((1, 2, 3), repeat=3)))
        if n @ rates[1] <= 21
    ]
    assert best.reliability == pytest.approx(max(found), abs=1e-10)
    assert (best.optimality, best.component_reliability["b"]) == ("exhaustive", 0.8)


def test_bounds_lose_nothing_against_solving_every_vector(monkeypatch):
    budgets = [110, 175, 400]
    listed = allocate("rrap/series", budget=budgets)
    monkeypatch.setattr(search, "_FEW", 1)
    pruned = allocate("rrap/series", budget=budgets)
    assert pruned.reliability == pytest.approx(listed.reliability, abs=1e-13, rel=0)
    cheapest = allocate("rrap/series", target=listed.reliability)
    assert cheapest.use["cost"] == pytest.approx(budgets, rel=1e-9)
    assert {*pruned.optimality, *cheapest.optimality} == {"exhaustive"}


def test_blocks_that_cannot_be_listed_together_are_proven():
    names = [f"c{k}" for k in range(24)]
    pairs = series(*(parallel(*names[k : k + 2]) for k in range(0, 24, 2)))
    r = dict(zip(names, np.tile([0.6, 0.7], 12), strict=True))
    best = allocate(Redundancy(pairs, r, (1, 4), lambda r, n: {"cost": n}, {"cost": 48}))
    assert best.optimality == "proven"
    assert best.reliability == pytest.approx((1 - 0.4 * 0.3**3) ** 12)


def test_usage_that_couples_the_subsystems():
    def usage(r, n):
        return {"cost": n * jnp.roll(n, 1)}

    problem = Redundancy(series("a", "b"), {"a": 0.5, "b": 0.9}, (1, 6), usage, {"cost": 16})
    assert allocate(problem).copies == {"a": 4, "b": 2}


def test_what_blocks_is_named():
    poor = allocate("rrap/mixed-15", budget=[50, 400])
    assert list(poor.optimality) == ["infeasible", "proven"] and list(poor.blocking) == ["cost", ""]
    assert np.isnan(poor.reliability[0]) and "least cost of any design is 97" in poor.message
    heavy = allocate("rrap/mixed-15", target=0.99)
    assert (heavy.feasible, heavy.optimality, heavy.blocking) == (False, "infeasible", "weight")
    assert "instead of 414" in heavy.message
    assert allocate("rrap/mixed-15", target=0.99999).blocking == "target"


def plant(**changes):
    usual = {
        "reliability": (0.5, 0.9),
        "copies": (1, 3),
        "usage": lambda r, n: {"cost": n},
        "limits": {"cost": 9},
    }
    return Redundancy(CHAIN, **usual | changes)


@pytest.mark.parametrize(
    ("work", "complaint"),
    [
        (lambda: plant(reliability=(0.9, 0.5)), "from 0.9 down to 0.5"),
        (lambda: plant(copies=(1, 2.5)), "whole number"),
        (lambda: plant(limits={"cots": 9}), "usage returns cost and limits has cots"),
        (lambda: plant(usage=lambda r, n: {"cost": n.sum()}), "not summed"),
        (lambda: plant(usage=lambda r, n: {"cost": np.exp(n)}), "Write it with jax.numpy"),
        (lambda: allocate(plant(), target=95), "target must be above 0 and below 1"),
        (lambda: allocate(plant(), resource="mass"), "unknown resource"),
        (lambda: allocate("design/spring"), "takes a jaxrel.Redundancy"),
    ],
)
def test_refusals(work, complaint):
    with pytest.raises(InputError, match=complaint):
        work()


def test_command_line(command, tmp_path):
    status, result, _ = command("system", "rrap/bridge", "--json", "--sets", "--curve", 3)
    assert status == 0 and result["reliability"] == pytest.approx(
        OPTIMA["rrap/bridge"]["reliability"]
    )
    assert result["cut_sets"] == [["1", "3"], ["2", "4"], ["1", "4", "5"], ["2", "3", "5"]]
    assert result["curve"]["budget"] == [87.5, 175, 262.5]
    status, text, _ = command("system", "rrap/mixed-15", "--target", 0.99, "--plots", tmp_path)
    assert status == 1 and "It would take a weight of" in text


def test_an_allocation_has_the_common_names_and_a_table():
    problem = Redundancy(series("a", "b"), 0.9, (1, 3), {"cost": 1}, {"cost": 4})
    curve = allocate(problem, budget=[1, 4])
    assert curve.status.tolist() == ["infeasible", "proven"]
    assert curve.ok.tolist() == [False, True]
    table = curve.to_frame()
    assert table["status"].tolist() == ["infeasible", "proven"]
    assert table.loc[1, ["budget", "use[cost]", "n[a]", "r[b]"]].tolist() == [4, 4, 2, 0.9]

    best = allocate(problem)
    assert (best.status, best.ok, len(best.to_frame())) == ("proven", True, 1)
    too_dear = allocate(problem, target=0.995)
    assert too_dear.feasible and not too_dear.ok
    assert too_dear.to_frame()["target"].tolist() == [0.995]
    cannot_work = allocate(Redundancy(series("a", "b"), 0.9, (0, 3), {"cost": 1}, {"cost": 1}))
    assert cannot_work.feasible and not cannot_work.ok
