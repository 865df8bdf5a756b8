"""A table of runs is read alike wherever it has been."""

import io

import numpy as np
import pandas as pd
import pytest
from bowl import POPULATION, bowl, solve

import jaxrel
from jaxrel import InputError

pytestmark = pytest.mark.filterwarnings("ignore:No win was possible")


def through_csv(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)), **options)


def findings(study):
    """In one order, and against one reference."""
    tests = study.wilcoxon(min(study.algorithms))[["p", "effect", "outcome", "test"]]
    return study.summary().join(tests).sort_index()


def joined(table):
    """The last algorithm becomes a rival, whose rows say nothing of their problems."""
    is_rival = table.algorithm == table.algorithm.max()
    return pd.concat([table[is_rival].drop(columns=["maximize", "best_known"]), table[~is_rival]])


JOURNEYS = {
    "as it is": lambda table: table,
    "csv": through_csv,
    "text": lambda table: through_csv(table, dtype=str, keep_default_na=False),
    "nullable": lambda table: table.convert_dtypes(),
    "objects": lambda table: table.astype(object),
    "categories": lambda table: table.astype("category"),
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "joined": joined,
    "joined csv": lambda table: through_csv(joined(table)),
}


def assert_survives(study, journeys):
    wanted = findings(study)
    for name in journeys:
        found = findings(jaxrel.Study(JOURNEYS[name](study.table)))
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-9, atol=1e-14, obj=name)


def test_a_study_survives_its_table(quick_compile):
    problems = {"top": bowl(weights=(-1, -1, -1), maximize=True, best_known=-0.16), "low": bowl()}
    budgets = {"long": {"name": "de", "evaluations": 600}, "short": "de"}
    study = jaxrel.run_study(problems, budgets, runs=8, population=POPULATION, evaluations=24)
    assert study.ranks().long.tolist() == [1, 1] and set(study.wilcoxon().test) == {"signed-rank"}
    assert_survives(study, JOURNEYS)

    rival = pd.DataFrame({"problem": "top", "algorithm": "rival", "value": np.full(8, -0.16)})
    both = jaxrel.Study(pd.concat([rival, study.table]))
    assert both.ranks().loc["top"].to_dict() == {"rival": 1, "long": 2, "short": 3}
    assert both.summary().loc["top", "rival"].success_rate == 1
    assert both.wilcoxon("long").loc["top"].test.tolist() == ["rank-sum", "signed-rank"]
    stored = pd.read_csv(io.BytesIO(study.paper_table().csv())).iloc[0]
    assert (stored.dim, stored.maximize, stored.best_known) == (3, True, -0.16)

    frames = [
        solve(problems["top"], evaluations=budget).to_frame().assign(problem="p", algorithm=budget)
        for budget in (24, 600)
    ]
    assert jaxrel.Study(through_csv(pd.concat(frames))).ranks().loc["p"].tolist() == [2, 1]


@pytest.mark.thorough
def test_the_file_of_a_command_says_what_it_holds(command, tmp_path, quick_compile):
    options = ["--algorithm", "de", "--evaluations", 200, "--csv", tmp_path / "runs.csv"]
    command("run", "rrap/series", *options)
    row = pd.read_csv(tmp_path / "runs.csv").iloc[0]
    assert (row.dim, row.maximize, row.best_known) == (10, True, pytest.approx(0.9316823879))


@pytest.mark.parametrize("seed", range(3))
def test_any_table_survives(seed):
    generator, cells = np.random.default_rng(seed), []
    for problem, dim in (("f", 10), ("f", 30), ("g", 2)):
        about = {"problem": problem, "dim": dim, "maximize": generator.random() < 0.5}
        about["best_known"] = generator.choice([0, 1.5, np.nan])
        for algorithm in "abc":
            runs = generator.integers(4, 9)
            value = generator.integers(-4, 9, runs) / 7 * 10.0 ** generator.integers(-2, 3)
            value[generator.random(runs) < 0.1] = np.nan
            violation = generator.exponential(size=runs) * (generator.random(runs) < 0.3)
            own = {"algorithm": algorithm, "value": value, "violation": violation}
            cells.append(pd.DataFrame(about | own))
    study = jaxrel.Study(pd.concat(cells))
    assert list(study.problems.index) == ["f (D=10)", "f (D=30)", "g"]
    assert_survives(study, list(JOURNEYS)[seed::3])


def table_of(**columns):
    usual = {"problem": "p", "algorithm": ["a", "a", "b", "b"], "value": [1, 2, 3, 4.0]}
    return pd.DataFrame(usual | columns)


@pytest.mark.parametrize("heading", ["dim", "Dimension"])
def test_dimensions_stay_apart(heading):
    ours = jaxrel.Study(table_of(**{heading: [10, 30, 10, 30]}, value=[1, 400, 2, 300]))
    assert ours.ranks().a.to_dict() == {"p (D=10)": 1, "p (D=30)": 2}
    rival = pd.DataFrame({"problem": ["p"], "algorithm": "c", heading: 30, "value": 350})
    ranks = jaxrel.Study(pd.concat([ours.table, rival])).ranks()
    assert ranks.loc["p (D=30)"].tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    "feasible",
    [["False", "false", "TRUE", ""], [0, 0, 1, None], ["no", "No ", "yes", "1.0"]],
)
def test_feasible_in_words(feasible):
    study = jaxrel.Study(table_of(feasible=feasible))
    assert study.table.feasible.tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("columns", "complaint"),
    [
        ({"value": [True, False, True, True]}, "value must hold numbers, but row 0 has True"),
        ({"value": [1.5, 2, True, 3]}, "row 2 has True"),
        ({"value": ["1", "2", "3,5", "4"]}, "row 2 has '3,5'"),
        ({"value": [1j, 1, 1, 1]}, "must hold numbers"),
        ({"value": pd.to_timedelta([1, 2, 3, 4], "s")}, "must hold numbers"),
        ({"feasible": [1, 0.5, 1, 1]}, "feasible must hold True or False"),
        ({"violation": [0, -1, 0, 0]}, "the violation -1"),
        ({"maximize": [True, True, False, None]}, "maximize is False in some, and True"),
        ({"best_known": [0, 0, 0.1, None]}, "best_known is 0.0 in some, and 0.1"),
        ({"dim": [10, 30, None, None]}, "row 2, of b, does not say which"),
        ({"dim": 2.5}, "whole numbers"),
        ({"problem": "p (D=10)", "dim": 30}, "its dim is 30"),
        ({"algorithm": ["a", "a", None, "b"]}, "row 2 of the table names no algorithm"),
        ({"run": [0, 1, 1, "1"]}, "run 1 of b on p"),
    ],
)
def test_refusals(columns, complaint):
    with pytest.raises(InputError, match=complaint):
        jaxrel.Study(table_of(**columns))


def test_a_failed_run_does_not_hide_the_means():
    table = table_of(value=[1, np.nan, 3, np.nan], violation=[0, np.inf, 0, np.inf])
    assert jaxrel.Study(table).ranks().loc["p"].tolist() == [1, 2]


def test_a_violation_that_is_not_given_is_not_made_up():
    study = jaxrel.Study(table_of(feasible=False, violation=[0.1, 0.2, None, None]))
    assert study.ranks().loc["p"].tolist() == [1.5, 1.5] and study.wilcoxon().effect.item() == 0


def test_a_problem_that_the_ranks_leave_out_is_named():
    study = jaxrel.Study(table_of(problem=list("pqpp"), algorithm=[1, 1, 2, 2]))
    assert "The mean ranks leave out 1 of the 2 problems" in study._repr_html_()


def test_no_run_is_dropped_or_counted_twice():
    study = jaxrel.Study(table_of(problem=[1, 1, "1", "1 "]))
    assert (
        study.summary().runs.tolist() == study.select(None, ["a", "b", "a"]).summary().runs.tolist()
    )
    assert study.ranks().shape == (1, 2)
    uneven = jaxrel.Study(table_of(algorithm=list("aaab"), pairing="seed 0"))
    assert uneven.wilcoxon().test.item() == "rank-sum"
