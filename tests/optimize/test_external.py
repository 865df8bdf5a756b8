"""An outside optimiser in `optimize` and in a study, against a log of its own calls."""

import contextlib

import numpy as np
import pytest
import scipy.optimize

import jaxrel

SLOPE = jaxrel.Problem(lambda x: x.sum(), [0, 0], [4, 4], maximize=True, best_known=8)


def random_search(log):
    def run(f, lower, upper, evaluations, seed):
        generator = np.random.default_rng(seed)
        log.append(told := [])
        while True:
            # Some libraries swallow errors, and must be stopped all the same.
            with contextlib.suppress(Exception):
                told.append(f(generator.uniform(lower - 1, upper + 0.1)))

    return jaxrel.external(run, name="random")


def test_it_is_counted_recorded_and_stopped():
    runs = jaxrel.optimize(SLOPE, random_search(log := []), runs=3, evaluations=100, history=12)
    assert [len(told) for told in log] == runs.evaluations.tolist() == [100] * 3
    best_so_far = -np.minimum.accumulate(log, axis=1)
    expected = np.take_along_axis(best_so_far, runs.history.evaluations - 1, 1)
    np.testing.assert_array_equal(runs.history.value, expected)
    np.testing.assert_array_equal(runs.value, runs.x.sum(axis=1))
    assert (runs.x <= 4).all() and len(set(runs.value)) == 3 and set(runs.status) == {"budget"}
    assert jaxrel.optimize(SLOPE, random_search([]), evaluations=100).value[0] == runs.value[0]
    early = jaxrel.optimize(SLOPE, random_search([]), evaluations=100, target=6)
    assert (early.status[0], early.evaluations[0]) == ("target", 1 + (best_so_far[0] >= 6).argmax())


def test_constraints_integers_and_failures():
    told = []

    def run(f, lower, upper, evaluations, seed):
        told.extend(f(x) for x in ([0.9], [2.2], [3], [4]))

    box = jaxrel.black_box(lambda x: np.nan if x[0] == 4 else float(x[0]))
    problem = jaxrel.Problem(box, [0], [4], lambda x: 2 - x, integer=[True])
    found = jaxrel.optimize(problem, jaxrel.external(run), evaluations=9)[0]
    assert told == [2e100, 2, 3, np.inf]
    assert (found.x[0], found.evaluations, found.failures, found.status) == (2, 4, 1, "exhausted")
    jaxrel.optimize(problem, jaxrel.external(run), evaluations=9, penalty=10)
    assert told[4] == 11


@pytest.mark.parametrize(
    ("run", "options", "message"),
    [
        (lambda *_: None, {}, "without calling f"),
        (lambda f, *_: f(np.zeros((3, 2))), {}, "one point of 2"),
        (print, {"iterations": 5}, "only evaluations"),
        (print, {"start": [1, 1]}, "cannot take start"),
        (print, {"seconds": 1}, "cannot be paused"),
    ],
)
def test_refusals(run, options, message):
    with pytest.raises(jaxrel.InputError, match=message):
        jaxrel.optimize(SLOPE, jaxrel.external(run), **options)


def annealing(f, lower, upper, evaluations, seed):
    scipy.optimize.dual_annealing(f, list(zip(lower, upper, strict=True)), seed=seed)


def test_a_study_stores_resumes_and_recognises_it(tmp_path):
    def study(run, runs):
        rivals = ["de", jaxrel.external(run, name="rival")]
        options = {"evaluations": 60, "population": 10, "diversity": True, "out": tmp_path}
        return jaxrel.run_study(SLOPE, rivals, runs=runs, **options)

    study(annealing, 2)
    resumed = study(annealing, 4)
    alone = jaxrel.optimize(SLOPE, jaxrel.external(annealing), runs=4, evaluations=60)
    np.testing.assert_array_equal(jaxrel.load_study(tmp_path).points("problem 1", "rival"), alone.x)
    assert resumed.paper_table().frame.test.dropna().tolist() == ["rank-sum"]
    assert np.isnan(resumed.diversity().exploration.tolist()).tolist() == [False, True]
    with pytest.raises(jaxrel.InputError, match="has changed"):
        study(lambda f, lower, *_: f(lower), 4)


def test_pycma_is_repeatable_though_it_seeds_numpy():
    cma = pytest.importorskip("cma")

    def run(f, lower, upper, evaluations, seed):
        cma.fmin2(f, (lower + upper) / 2, 1, {"seed": seed, "verbose": -9, "verb_log": 0})

    bowl = jaxrel.Problem(lambda x: ((x - 1) ** 2).sum(), [-5, -5], 5)
    rival = jaxrel.external(run)
    study = jaxrel.run_study(bowl, {"one": rival, "other": rival}, runs=3, evaluations=90)
    one, other = study.table.value.to_numpy().reshape(2, 3)
    assert (one == other).all() and len(set(one)) == 3
