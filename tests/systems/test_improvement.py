"""Improvement under a budget, and CIAOA."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from places import DATA
from scipy import optimize

import jaxrel
from jaxrel import Improvement, InputError, PowerCost, allocate, parallel, series
from jaxrel._optimize.planning import prepare
from jaxrel.kernels import random
from jaxrel.kernels.search import driver
from jaxrel.kernels.systems.node_table import NodeTable
from jaxrel.problems.problem import hooks_of
from jaxrel.problems.systems.diagram import decomposition_of

pytestmark = pytest.mark.usefixtures("quick_compile")
VEHICLE = json.loads((DATA / "improvement.json").read_text())


@pytest.mark.parametrize("form", quick.sample(VEHICLE, "power"))
@pytest.mark.thorough
def test_the_vehicle(form):
    problem, known = jaxrel.problems.get(f"vehicle/{form}"), VEHICLE[form]
    assert problem.present_cost == pytest.approx(known["C"], rel=1e-14)
    table = jaxrel.importance(problem)
    assert table.cim.tolist() == pytest.approx(known["cim_eq4"], rel=1e-12)
    assert table.cim_headroom.tolist() == pytest.approx(known["paper_table_7"], rel=2e-4)
    fractions, optima = np.array(known["optima"]).T
    curve = allocate(problem, budget=[0, *(fractions * known["C"])])
    assert curve.reliability == pytest.approx([0.49307281408, *optima], abs=1e-12, rel=0)
    assert (curve.slack["cost"] >= 0).all() and problem.constraints(curve.x[2]) <= 0
    assert allocate(problem, target=optima[-1]).use["cost"] == pytest.approx(curve.budget[-1])
    if form == "power":
        assert (curve.optimality[1], curve.use["cost"][1]) == ("proven", pytest.approx(676.7524969))


def plain_local_search(problem, d, slices):
    """The paper's section 3.2, with differences for derivatives and a root finder for the step."""
    r, K, x = np.array(list(problem.reliability.values())), problem.cost.K, problem.cost.x
    top = np.array(list(problem.r_max.values()))

    def cost(p):
        return K * np.tan(np.pi * p / 2) ** (1 + p**x)

    p = r + d
    portion = (left := problem.budget - (cost(p) - cost(r)).sum()) / slices
    while left > 1e-6:
        fixed = [np.where(np.eye(len(p)), state, p[:, None]) for state in (1, 0)]
        birnbaum = np.subtract(*map(problem.diagram.reliability, fixed))
        i = np.where(p < top, birnbaum / (cost(p + 1e-7) - cost(p - 1e-7)), -1).argmax()
        before = cost(p)[i]
        wanted = before + min(left, portion)

        def excess(value, i=i, wanted=wanted):
            return cost(np.full(len(p), value))[i] - wanted

        p[i] = top[i] if excess(top[i]) < 0 else optimize.brentq(excess, p[i], top[i], xtol=1e-15)
        left -= cost(p)[i] - before
    return p - r


@pytest.mark.parametrize("slices", [1, 5])
def test_the_local_search_follows_the_paper(slices):
    problem = jaxrel.problems.hybrid_system(
        8, "trigonometric", 3, reliability=(0.5, 0.6), r_max=(0.65, 0.8)
    )
    points = 0.02 * np.random.default_rng(0).uniform(size=(6, 8))
    spend = quick.jit(jax.vmap(lambda d: hooks_of(problem).domain.spend(d, True, slices, False)[0]))
    for found, d in zip(np.asarray(spend(points)), points, strict=True):
        assert found == pytest.approx(plain_local_search(problem, d, slices), abs=1e-9)


def test_a_tie_goes_to_the_larger_gain():
    """Both have the same CIM, but the second's cost rises more slowly."""
    upgrade = hooks_of(Improvement(series("a", "b"), 0.5, PowerCost(1, [2, 1]), 0.1)).domain
    assert upgrade.spend(np.zeros(2), True, 1, False)[0] == pytest.approx([0, 0.1])


@pytest.mark.thorough
def test_ciaoa_meets_the_contract_and_agrees_with_a_prototype():
    problem = jaxrel.problems.get("vehicle/exponential")
    runs = {
        name: jaxrel.optimize(problem, jaxrel.algorithms.get(name, **options), runs=30)
        for name, options in {"ciaoa": {}, "aoa": {"preset": "paper"}}.items()
    }
    # The prototype's median gaps over 30 runs.
    for name, gap in {"ciaoa": 0.0013, "aoa": 0.011}.items():
        low, high = np.quantile(problem.best_known - runs[name].value, [0.1, 0.9])
        assert 0 < low < gap < high and runs[name].feasible.all()
    many = runs["ciaoa"]
    assert (many.history.value[:, 0] == runs["aoa"].history.value[:, 0]).all()
    assert many.value == pytest.approx(
        np.array(quick.jit(jax.vmap(problem.objective))(many.x)), rel=1e-14
    )
    assert (np.asarray(quick.jit(jax.vmap(problem.constraints))(many.x)) <= 0).all()
    assert (many.evaluations <= 100 + 110 * many.iterations).all()
    assert (jaxrel.optimize(problem, "ciaoa", runs=3).x == many.x[:3]).all()
    assert (jaxrel.optimize(problem, "ciaoa", runs=3, evaluations=777).evaluations == 777).all()

    plan = prepare(problem, many.algorithm, population=20, iterations=3, dtype="float32").plan
    step = jax.jit(jax.vmap(lambda key: driver.iterate(plan, driver.start(plan, key, True)).ledger))
    exported = jax.export.export(step, platforms=["cuda"])(
        random.fold_in(random.key(0), np.arange(2))
    )
    assert "callback" not in exported.mlir_module()
    assert exported.out_avals[0].dtype == np.float32


def test_an_own_cost_and_many_components():
    """With c = -1/ln p in series, every component ends alike."""
    chain = series(*map(str, range(160)))
    problem = Improvement(chain, 0.9, lambda p: -1 / jnp.log(p), fraction=1)
    best = allocate(problem)
    assert best.reliability == pytest.approx(0.9**80, rel=1e-6)
    assert best.optimality == "best found" and best.slack["cost"] >= 0


def test_hybrid_systems_come_from_their_seed():
    one, same, other = (
        jaxrel.problems.hybrid_system(10, "exponential", seed) for seed in (1, 1, 2)
    )
    assert (one.diagram, one.reliability) == (same.diagram, same.reliability)
    assert one.diagram != other.diagram
    assert one.budget == pytest.approx(0.5 * one.cost.c_b.sum())


PAIR = parallel("a", "b")


@pytest.mark.parametrize(
    ("work", "complaint"),
    [
        (lambda: jaxrel.optimize("rrap/series", "ciaoa"), "costs, and rrap/series has none"),
        (lambda: Improvement(PAIR, 0.8, PowerCost(K=[1, -2], a=0.5), 1), "K of b must be above 0"),
        (lambda: Improvement(PAIR, 0.8, PowerCost(K=[1, 2, 3], a=0.5), 1), "3 entries for 2"),
        (lambda: Improvement(PAIR, 0.8, PowerCost(1, 0.5), -1), "budget must be at least 0"),
        (lambda: Improvement(PAIR, 0.8, PowerCost(1, 0.5), 1, r_max=0.7), "at most its r_max"),
        (lambda: Improvement(PAIR, 1, jaxrel.TrigonometricCost(1, 2), 1), "cost is finite"),
        (lambda: Improvement(PAIR, 0.8, lambda p: 1 - p, 1), "cost of a falls"),
        (lambda: Improvement(PAIR, 0.8, lambda p: p * p.sum(), 1), "depends on other components"),
        (lambda: Improvement(PAIR, 0.8, lambda p: p.sum(), 1), "a cost for each"),
    ],
)
def test_refusals(work, complaint):
    with pytest.raises(InputError, match=complaint):
        work()


def test_a_circuit_as_data_has_the_importances_of_enumeration():
    names = list("abcde")
    diagram = series("a", parallel(jaxrel.k_out_of_n(2, "b", "c", "d"), series("e", "b")))
    table = NodeTable.of(decomposition_of(diagram).circuit)
    p = np.random.default_rng(0).uniform(size=(2, 3, 5)).round(1)
    found = jax.jit(jax.vmap(jax.vmap(lambda p: table.birnbaum(p, 1 - p))))(p)

    states = np.indices([2] * len(names)).reshape(len(names), -1).T
    a, b, c, d, e = states.T
    works = a * ((b + c + d >= 2) | (e & b))
    chances = np.where(states, p[..., None, :], 1 - p[..., None, :])
    for k in range(len(names)):
        others = np.delete(chances, k, -1).prod(axis=-1)
        assert found[..., k] == pytest.approx(others @ (works * (2 * states[:, k] - 1)), abs=1e-15)


@pytest.mark.cpu
def test_systems_of_one_size_share_the_search_of_ciaoa(traced):
    options = {"iterations": 3, "population": 12, "progress": False}
    for seed in range(3):
        jaxrel.optimize(jaxrel.problems.hybrid_system(6, "power", seed), "ciaoa", **options)
    assert traced["advance_in_phases"] == 1
