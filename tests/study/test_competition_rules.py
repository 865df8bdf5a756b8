"""Protocols against a log of every evaluation, and scores against counts of pairs."""

import itertools

import numpy as np
import pytest

import jaxrel
from jaxrel._study import competition, protocols


def test_the_checkpoints_of_the_reports():
    def at(protocol, dim):
        return protocols.checkpoints_of({"protocol": protocol, "evaluations": None}, dim).tolist()

    assert at("cec2022", 10)[::5] == [200, 2000, 20_000, 200_000] and at("cec2022", 10)[1] == 316
    assert at("cec2022", 20)[::5] == [125, 2500, 50_000, 1_000_000]
    assert at("cec2014", 30)[:5] == [3000, 6000, 9000, 15_000, 30_000]
    assert at("cec2026", 30) == list(range(300, 300_001, 300))


@pytest.mark.parametrize("name", ["lshade", "outside"])
def test_errors_are_those_at_exactly_each_checkpoint(name):
    log = []

    def bowl(x):
        log.append(float(((x - 1) ** 2).sum()))
        return 5 - log[-1]

    def halving(f, lower, upper, evaluations, seed):
        for k in itertools.count():
            f(1 + np.array([0.9**k, k % 3]))

    problem = jaxrel.Problem(jaxrel.black_box(bowl), [-5, -5], 5, maximize=True, best_known=5)
    algorithm = jaxrel.external(halving, name=name) if name == "outside" else name
    study = jaxrel.run_study(
        problem, algorithm, runs=1, evaluations=1500, population=13, protocol="cec2022"
    )
    errors = np.minimum.accumulate(log[-study.table.evaluations[0] :])
    found = study.checkpoints("problem 1", name)[0]
    expected = errors[np.minimum(found.index, len(errors)) - 1]
    np.testing.assert_allclose(found, np.where(expected <= 1e-8, 0, expected), atol=1e-14)
    assert (study.table.value[0], study.table.status[0]) == (5, "target")
    assert competition._record(study, "problem 1", name).stopped == 1 + (errors <= 1e-8).argmax()


def test_the_example_of_the_2022_report():
    order = "prqqrpqprqpr"
    places = np.array([[k for k, owner in enumerate(order) if owner == name] for name in "pqr"])
    assert competition.pairs_won(places).tolist() == [16, 18, 14]


def test_u_scores_against_every_pair():
    curves = np.minimum.accumulate(np.random.default_rng(0).integers(0, 9, (3, 4, 6)), axis=2)
    expected = np.zeros(3)
    for one, other in itertools.permutations(np.ndindex(3, 4), 2):
        a, b = curves[one], curves[other]
        times = [(curve <= max(a[-1], b[-1])).argmax() for curve in (a, b)]
        for ours, theirs in ((a[-1], b[-1]), times):
            expected[one[0]] += (ours < theirs) + 0.5 * (ours == theirs)
    np.testing.assert_array_equal(competition.u_scores(curves.astype(float)), expected)


@pytest.mark.parametrize(
    ("protocol", "dims", "from_errors"),
    [("cec2017", (10, 30), [50 * 0.8 / 1.7, 50]), ("cec2020", (5, 10), [50 * 0.15 / 0.225, 50])],
)
def test_the_weighted_scores_against_arithmetic(protocol, dims, from_errors):
    def staying_at(name, *errors):
        def run(f, lower, upper, evaluations, seed):
            f(np.full(len(lower), errors[dims.index(len(lower))]))

        return jaxrel.external(run, name=name)

    first = jaxrel.black_box(lambda x: x[0])
    problems = [jaxrel.Problem(first, [0.0] * dim, 9, name="p", best_known=0) for dim in dims]
    rivals = [staying_at("a", 1.0, 8.0), staying_at("b", 4.0, 2.0)]
    study = jaxrel.run_study(problems, rivals, runs=2, evaluations=100, protocol=protocol)
    # The dimensions weigh 0.1 and 0.2, so the weighted ranks are 0.5 and 0.4.
    np.testing.assert_allclose(study.score(), np.add(from_errors, [40, 50]))


def test_files_score_and_resuming(tmp_path):
    def run(**options):
        rivals = [{"name": "de", "scale": [0.4, 0.9]}]
        settings = {"dim": 10, "evaluations": 12_000, "population": 40, "out": tmp_path / "study"}
        return jaxrel.run_study("cec2022/f5", rivals, **settings, **options)

    run(protocol="cec2022")
    study = jaxrel.load_study(tmp_path / "study")
    study.to_cec(tmp_path)
    low, high = (np.loadtxt(tmp_path / f"de-scale={scale}_5_10.txt") for scale in (0.4, 0.9))
    assert (
        low.shape == (17, 30) and low[:16].min() == 1e-8 and (np.diff(low[:16], axis=0) <= 0).all()
    )
    assert ((low[16] < 12_000) == (low[15] == 1e-8)).all()
    wins = sum(tuple(a) < tuple(b) for a in low[15:].T for b in high[15:].T)
    assert study.score().tolist() == [wins, 900 - wins]
    assert "The budget is not that of cec2022" in study._repr_html_()
    with pytest.raises(jaxrel.InputError, match="protocol was cec2022"):
        run()


@pytest.mark.parametrize(
    ("problem", "algorithm", "options", "message"),
    [
        ("cec2017/f1", "de", {"dim": 30}, "dim 10, 20, and not for 30"),
        ("cec2022/f1", "de", {"iterations": 9}, "counts evaluations"),
        ("cec2022/f1", {"name": "de", "evaluations": 900}, {}, "one budget"),
        (jaxrel.Problem(lambda x: x[0], [0], [1]), "de", {}, "no best known"),
    ],
)
def test_refusals(problem, algorithm, options, message):
    with pytest.raises(jaxrel.InputError, match=message):
        jaxrel.run_study(problem, algorithm, protocol="cec2022", **options)


@pytest.mark.thorough
def test_complexity():
    times = jaxrel.cec_complexity("de")
    assert min(times["T0"], times["T1"], times["T2"]) > 0
    assert times["complexity"] == (times["T2"] - times["T1"]) / times["T0"]
