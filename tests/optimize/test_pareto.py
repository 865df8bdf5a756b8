"""`pareto`, against enumeration, true fronts and pymoo's figures."""

import itertools
import json
import pickle
from typing import NamedTuple

import jax.numpy as jnp
import moocore
import numpy as np
import pytest
import quick
from places import DATA, ROOT

import jaxrel
from jaxrel import InputError, Problem, pareto
from jaxrel._optimize import indicators
from jaxrel._optimize.batch import Batch
from jaxrel._optimize.planning import prepare
from jaxrel._runtime import layout
from jaxrel.algorithms import Members, ParetoAlgorithm
from jaxrel.kernels.compiler.machine import on_cpu

pytestmark = pytest.mark.usefixtures("quick_compile")
NAMES = jaxrel.algorithms.names(pareto=True)
REFERENCE = json.loads((DATA / "pareto.json").read_text())
SMALL = {"population": 24, "evaluations": 2400, "runs": 3}
SIZES = [0.5, 1.25, 2.0, 7.0]


def gain_and_price(x):
    return [x[0] * x[2] + 3 * x[1] - 0.3 * x[1] ** 2, 1e-6 * (x[0] ** 2 + 2 * x[1] + 4 * x[2])]


def too_large(x):
    return x[0] + x[1] + x[2] - 8


def discrete(objective=gain_and_price, constraints=too_large, **changes):
    """It has 100 designs: two whole numbers and a choice."""
    fields = {"objectives": 2, "maximize": [True, False], "choices": {2: SIZES}} | changes
    return Problem(objective, [0, 0, 0.5], [4, 4, 7], constraints, [True, True, False], **fields)


def true_front():
    designs = [x for x in itertools.product(range(5), range(5), SIZES) if too_large(x) <= 0]
    values = {tuple(gain_and_price(x)) for x in designs}
    front = [v for v in values if not any(w != v and w[0] >= v[0] and w[1] <= v[1] for w in values)]
    return np.array(sorted(front, reverse=True))


def assert_honest(fronts):
    """Each point is in the box, feasible, undominated and given with its own values."""
    problem = fronts.problem
    for x, value in zip(fronts.x, fronts.value, strict=True):
        assert ((problem.lower <= x) & (x <= problem.upper)).all()
        assert (x[:, problem.integer] % 1 == 0).all()
        for point, own in zip(x, value, strict=True):
            np.testing.assert_allclose(problem.objective(point), own, rtol=1e-12)
            assert not problem.constraints or np.max(problem.constraints(point)) <= 1e-12
        cost = np.where(problem.maximize, -value, value)
        assert (cost[:, None] <= cost).all(axis=-1).sum() == len(cost)


@pytest.mark.parametrize("name", NAMES)
def test_each_algorithm_on_one_shape_of_problem(name):
    """These share the algorithm's compiled program, which is most of their cost."""
    fronts, true = pareto(discrete(), name, **SMALL), true_front()
    assert_honest(fronts)
    assert fronts.ok.all() and fronts.evaluations.tolist() == [2400] * 3
    best = fronts.best()[["f[0]", "f[1]"]].to_numpy()
    if name == "moead":  # it keeps the best point for each direction, and several may agree
        assert len(best) > len(true) / 2 and moocore.igd(true, ref=best) < 1e-12
    else:
        np.testing.assert_allclose(best, true)

    more = pareto(discrete(), name, **SMALL | {"runs": 9 if on_cpu() else 4})
    assert all(map(np.array_equal, fronts.x, more.x))
    assert pareto(discrete(), name, **SMALL | {"evaluations": 61}).evaluations.tolist() == [61] * 3

    nowhere = pareto(discrete(constraints=lambda x: 2 + (x[0] - 1) ** 2), name, **SMALL)
    assert set(nowhere.status) == {"infeasible"} and not nowhere.ok.any()
    assert nowhere.violation.tolist() == [2] * 3 and nowhere.x[0].shape == (0, 3)
    assert "empty" in nowhere.message and nowhere.to_frame().empty and nowhere.best().empty
    assert not nowhere.hypervolume([0, 1]).any() and np.isinf(nowhere.igd_plus(true)).all()

    def awkward(objective, constraints=too_large):
        return pareto(discrete(objective, constraints), name, **SMALL)

    assert set(awkward(lambda x: [x[0], jnp.nan * x[1]]).status) == {"failed"}
    partly = awkward(lambda x: [x[0], jnp.log(x[0] - 1.5)])
    assert partly.ok.all() and partly.failures.all() and set(partly.best()["f[0]"]) == {2, 3, 4}
    assert [len(v) for v in awkward(lambda x: 0 * x[:2]).value] == [1] * 3
    agreeing = awkward(lambda x: [-1e200 * x.sum(), 1e-200 * x.sum()])
    assert agreeing.best().iloc[:, 3:].to_numpy().tolist() == [[0, 0, 0.5]]
    corner = awkward(gain_and_price, lambda x: 15 - x.sum())
    assert corner.best().iloc[:, 3:].to_numpy().tolist() == [[4, 4, 7]]


@pytest.mark.thorough
@pytest.mark.parametrize(("problem", "name"), list(itertools.product(["zdt1", "dtlz2"], NAMES)))
def test_hypervolumes_lie_between_pymoos_and_the_true_one(problem, name):
    """MOEA/D has no recorded figure. It shares its directions with NSGA-III, and so its best result."""
    size = 91 if (problem, name) in [("dtlz2", "nsga3"), ("dtlz2", "moead")] else 100
    runs = 4 if name == "sms-emoa" else 12
    fronts = pareto(f"pareto/{problem}", name, runs=runs, population=size)
    recorded = REFERENCE["hypervolumes"][problem]
    volumes = fronts.hypervolume()
    # With three objectives, crowding scatters the runs by about 1%, so the median is less sure.
    allowed = 0.005 + 3 * volumes.std() / np.sqrt(runs)
    assert np.median(volumes) > (1 - allowed) * recorded.get(name, recorded["nsga3"])
    assert volumes.max() < recorded["true"]


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["moead", "nsga3"])
def test_directions_keep_their_spread_in_any_units(name):
    """On these, a population that is measured by its own range can shrink to one point for good."""
    assert np.median(pareto("pareto/zdt2", name, runs=5).igd_plus()) < 0.01
    sphere, units = jaxrel.problems.get("pareto/dtlz2", objectives=6), 30.0 ** np.arange(6)
    stretched = Problem(lambda x: units * sphere.objective(x), sphere.lower, 1, objectives=6)
    for value in pareto(stretched, name, runs=2).value:
        assert moocore.igd_plus(value / units, ref=sphere.known_front) < 0.15


@pytest.mark.thorough
def test_steps_next_to_a_bound_keep_their_digits():
    """ZDT6's front needs variables within 1e-12 of 0."""
    assert pareto("pareto/zdt6", runs=4).igd_plus().max() < 0.012


@pytest.mark.parametrize("name", quick.sample(["series", "overspeed"], "series"))
def test_reliability_against_cost_nears_the_enumerated_front(name):
    known = REFERENCE["rrap"][name]
    fronts = pareto(f"pareto/{name}", "sms-emoa", runs=4)
    volumes = fronts.hypervolume(known["reference_point"])
    assert (
        np.median(volumes) / known["true_hypervolume"] > 0.97
        and volumes.max() < known["true_hypervolume"]
    )
    best = fronts.best()
    for point in known["front"][1:]:
        least = best.unreliability[best.cost <= point["cost"]].min()
        assert least > point["unreliability"] * (1 - 1e-5)  # none is beyond the true front


@pytest.mark.thorough
def test_whole_copies_against_dynamic_programming():
    data = json.loads((ROOT / "problems/catalog/rrap.json").read_text())["mixed-15"]
    best = {(0, 0): 1.0}  # the highest reliability by cost and weight
    for r, cost, weight in zip(data["reliability"], data["cost"], data["weight"], strict=True):
        before, best = best, {}
        for ((c, w), so_far), n in itertools.product(before.items(), range(1, 11)):
            if (key := (c + n * cost, w + n * weight))[0] <= 500 and key[1] <= data["limits"][1]:
                best[key] = max(best.get(key, 0), so_far * (1 - (1 - r) ** n))
    true = moocore.filter_dominated(np.array([(1 - r, c) for (c, _), r in best.items()]))
    fronts = pareto("pareto/mixed-15", runs=4)
    assert (fronts.hypervolume() > 0.98 * moocore.hypervolume(true, ref=[1, 500])).all()
    assert moocore.igd_plus(true, ref=np.concatenate(fronts.value)) < 1e-12  # none is beyond it


@pytest.mark.parametrize("case", REFERENCE["indicators"], ids=lambda case: len(case["points"][0]))
def test_indicators_in_either_sense(case):
    points, point, true = (
        np.array(case[k]) for k in ("points", "reference_point", "reference_set")
    )
    for sign in (np.ones(len(point)), np.resize([-1, 1], len(point))):
        found = indicators.hypervolumes([sign * points], sign, sign * point)
        assert found == pytest.approx([case["hypervolume"]], rel=1e-12)
        assert indicators.igd_plus([sign * points], sign, sign * true) == pytest.approx(
            [case["igd_plus"]]
        )


@pytest.mark.parametrize("objectives", [2, 3])
def test_attainment_against_counting(objectives):
    generator, sign = np.random.default_rng(0), np.array([-1, 1, 1][:objectives])
    costs = [generator.integers(0, 6, (size, objectives)) * 1.0 for size in (4, 1, 0, 5, 3, 4, 2)]
    costs = [cost[indicators.undominated(cost)] for cost in costs]
    grid = np.array(list(itertools.product(range(6), repeat=objectives)), float)
    reached = sum((cost[:, None] <= grid).all(axis=-1).any(axis=0) for cost in costs)
    for share, runs in [(0, 1), (2 / 7, 2), (0.5, 4), (6 / 7, 6), (1, 7)]:
        corners = sign * indicators.attainment_surface([sign * c for c in costs], sign, share)
        np.testing.assert_array_equal((corners[:, None] <= grid).all(-1).any(0), reached >= runs)


def test_black_boxes_are_called_once_for_each_evaluation_and_can_be_resumed():
    calls, failing_call = [], [100]

    def model(x):
        assert x[2] in SIZES and x[0] % 1 == 0
        if len(calls) == failing_call[0]:
            raise OSError("no licence")
        calls.append(x)
        return *gain_and_price(x), too_large(x)

    options = SMALL | {"evaluations": 250}
    whole = pareto(discrete(), **options)
    parts = jaxrel.simulation(model, objectives=2, constraints=1)
    with pytest.raises(jaxrel.BlackBoxError) as caught:
        pareto(discrete(parts.objective, parts.constraints), **options)
    stopped, failing_call[0] = caught.value.runs, None
    assert set(stopped.status) == {"stopped"} and stopped.evaluations.sum() == 100
    fronts = stopped.resume()
    assert len(calls) == fronts.evaluations.sum() == 750
    assert all(map(np.array_equal, fronts.x, whole.x)) or not on_cpu()

    one_box = jaxrel.black_box(lambda x: np.array(gain_and_price(x.T)).T, vectorized=True)
    two = [jaxrel.black_box(lambda x: gain_and_price(x)[0]), lambda x: gain_and_price(x)[1]]
    for objective, first in ((one_box, False), (one_box, True), (two, False)):
        again = pareto(discrete(objective, constraints_first=first), **options)
        assert all(map(np.array_equal, again.x, fronts.x))
    failing = jaxrel.black_box(lambda x: np.nan if x[0] == 4 else gain_and_price(x))
    partly = pareto(discrete(failing), **options)
    assert partly.failures.all() and partly.to_frame()["x[0]"].max() == 3


def test_a_callback_stops_and_a_pickle_goes_on():
    whole = pareto(discrete(), **SMALL)
    stopped = pareto(discrete(), **SMALL, callback=lambda so_far: bool(so_far.iterations.min() > 2))
    assert set(stopped.status) == {"stopped"} and not stopped.ok.any()
    assert_honest(stopped)
    assert all(map(np.array_equal, pickle.loads(pickle.dumps(stopped)).resume().x, whole.x))
    assert "3 runs of NSGA2" in whole._repr_html_()


@pytest.mark.thorough
def test_a_front_from_float32_holds_in_float64():
    fronts = pareto("pareto/tnk", dtype="float32", **SMALL)
    assert_honest(fronts)
    assert fronts.dtype == "float32" and fronts.hypervolume().min() > 0.6


class Forgetful(ParetoAlgorithm):
    """It keeps no parents, and claims better points than it has."""

    def step(self, key, state, search):
        x = search.lower + search.width * jaxrel.random.uniform(key, state.x.shape)
        trial, search = search.evaluate(x)
        return Members(trial.x + 1, trial.cost - 1, 0 * trial.violation), search


class Halved(NamedTuple):
    members: Members


class Halving(ParetoAlgorithm):
    def init(self, key, members, search):
        return Halved(members.take(slice(5)))

    def step(self, key, state, search):
        return state, search.evaluate(state.members.x)[1]


def test_a_users_algorithm_cannot_make_up_its_front():
    fronts = pareto(discrete(), Forgetful, **SMALL)
    assert fronts.ok.all()
    assert_honest(fronts)
    with pytest.raises(InputError, match="Members with 24 rows"):
        pareto(discrete(), Halving, **SMALL)


@pytest.mark.cpu
def test_a_batch_of_large_populations_is_cut_to_fit(monkeypatch):
    monkeypatch.setattr(layout, "host_memory", lambda: 3e8)
    setup = prepare("pareto/dtlz2", "sms-emoa", population=1000, fronts=True)
    laid_out = Batch(setup, np.uint64(0), 100).layout
    assert (laid_out.width, len(laid_out.workers)) == (1, 1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxrel.optimize("pareto/zdt1"), "2 objectives: use jaxrel.pareto"),
        (lambda: jaxrel.solver("pareto/zdt1", "nsga2"), "use jaxrel.pareto"),
        (lambda: jaxrel.sweep(lambda a: discrete(), {"a": [1.0]}), "use jaxrel.pareto"),
        (
            lambda: jaxrel.optimize(Problem(lambda x: x, [0, 0], 1)),
            "objectives=2 and use jaxrel.pareto",
        ),
        (
            lambda: jaxrel.optimize(Problem(jaxrel.black_box(list), [0, 0], 1), "de"),
            "jaxrel.pareto",
        ),
        (lambda: jaxrel.optimize("classic/f1", "nsga2"), "nsga2 is for several objectives"),
        (lambda: jaxrel.check_algorithm("gde3"), "for several objectives"),
        (lambda: jaxrel.DesignProblem(discrete(), None), "one cost"),
        (lambda: pareto("classic/f1"), "one objective: use jaxrel.optimize"),
        (lambda: pareto("rrap/series"), r"trade_off\('cost'\)"),
        (lambda: pareto("pareto/zdt1", "de"), "de is for one objective.*nsga2"),
        (
            lambda: pareto(jaxrel.problems.get("pareto/dtlz2", objectives=4), "sms-emoa"),
            "at most 3",
        ),
        (lambda: pareto("pareto/zdt1", jaxrel.algorithms.NSGA2(polish=True)), "polish is for one"),
        (lambda: pareto("pareto/zdt1", population=10**6, iterations=1), "all pairs|does not fit"),
        (lambda: pareto(discrete(lambda x: x)), r"2 numbers.*shape \(3,\)"),
        (lambda: discrete(maximize=[True] * 3), "3 entries for 2"),
        (lambda: discrete(maximize=["max", "min"]), "True or False"),
        (lambda: discrete(objectives=1), "say how many with objectives="),
        (lambda: discrete(objective_names=["a", "a"]), "2 different names"),
        (lambda: discrete(reference_point=[1, np.inf]), "finite"),
        (lambda: discrete(known_front=[1, 2]), "rows of 2"),
        (lambda: discrete(noisy=True), "luckiest"),
        (lambda: discrete(best_known=1), "known_front"),
        (lambda: Problem([jnp.sum, jnp.prod], [0], 1), "give objectives="),
        (lambda: pareto(discrete(), **SMALL).hypervolume(), "give a reference_point"),
        (lambda: pareto(discrete(), **SMALL).hypervolume([1, 1, 1]), "2 finite numbers"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(InputError, match=words):
        call()
