"""A study's statistics against SciPy, scikit-posthocs and printed figures."""

import csv
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import scikit_posthocs
from scipy import stats

import jaxrel
from jaxrel._reports.tables import ReportTable
from jaxrel._study.statistics import snap_ties


def study_of(values, **columns):
    """From an array with the axes (problem, algorithm, run)."""
    problem, algorithm, _ = np.indices(np.shape(values)).reshape(3, -1)
    names = {"problem": [f"p{k}" for k in problem], "algorithm": [f"a{k}" for k in algorithm]}
    return jaxrel.Study(pd.DataFrame(names | {"value": np.ravel(values)} | columns))


@pytest.mark.filterwarnings("ignore:No win was possible")
@pytest.mark.parametrize("seed", range(4))
def test_against_scipy_with_ties(seed):
    generator, runs = np.random.default_rng(seed), (5, 6)[seed % 2]
    values = np.round(3 * generator.normal(np.arange(4)[:, None] / 3, 1, (20, 4, runs)))
    study, sign = study_of(values, maximize=seed > 1), -1 if seed > 1 else 1
    ours, *others = sign * values[0]
    paired, unpaired = (study.wilcoxon(test=test).loc["p0"] for test in ("signed-rank", "rank-sum"))
    every = stats.PermutationMethod(n_resamples=np.inf)
    wanted = [
        stats.wilcoxon((ours - other)[ours != other], method=every).pvalue for other in others
    ]
    assert paired.p.tolist() == pytest.approx(wanted)
    assert unpaired.p.tolist() == pytest.approx(
        [stats.mannwhitneyu(ours, other, method=every).pvalue for other in others]
    )
    assert unpaired.effect.tolist() == pytest.approx(
        [np.sign(o - ours[:, None]).mean() for o in others]
    )
    assert sorted(paired.p_holm) == pytest.approx(
        np.minimum(np.maximum.accumulate(np.sort(wanted) * [3, 2, 1]), 1)
    )

    means, test = sign * values.mean(axis=2), study.friedman()
    assert (test.statistic, test.p) == pytest.approx(tuple(stats.friedmanchisquare(*means.T)))
    assert test.nemenyi.to_numpy() == pytest.approx(
        scikit_posthocs.posthoc_nemenyi_friedman(means).to_numpy()
    )
    assert test.critical_difference == pytest.approx(
        2.569 * (20 / 120) ** 0.5, rel=1e-4
    )  # Demšar's ReportTable 5
    ranks = study.kruskal().loc["p0"]
    assert (ranks.kruskal_h.iloc[0], ranks.kruskal_p.iloc[0]) == pytest.approx(
        tuple(stats.kruskal(*values[0]))
    )
    dunn = scikit_posthocs.posthoc_dunn([ours, *others]).iloc[0, 1:]
    assert ranks.p.tolist() == pytest.approx(
        stats.studentized_range.sf(2**0.5 * stats.norm.isf(dunn / 2), 4, np.inf)
    )
    summary = study.summary().loc["p0"]
    assert summary["std"].tolist() == pytest.approx(values[0].std(axis=1, ddof=1))
    assert summary.best.tolist() == list(sign * (sign * values[0]).min(axis=1))


def test_two_figures_of_the_paper():
    study = study_of(np.sort(np.random.default_rng(0).uniform(size=240)).reshape(1, 8, 30))
    # The paper prints 1.7344e-6 for 30 wins of 30, by the normal approximation.
    assert study.wilcoxon(test="signed-rank").p.tolist() == pytest.approx(
        [2 / 2**30] * 7, abs=1e-18
    )
    assert (study.kruskal().upper - study.kruskal().difference).tolist() == pytest.approx(
        [54.33] * 7, abs=0.005
    )
    assert study.wins().win.tolist() == [1] * 7


def test_ties_never_make_significance():
    gains = np.repeat([2, -2, 0], [6, 6, 18])
    assert study_of([[np.ones(30), 1 + gains]]).wilcoxon().p.tolist() == [1]
    rounded = study_of([[np.full(30, 0.93), np.full(30, 0.93 + 3e-16)]] * 2)
    assert rounded.ranks().to_numpy().tolist() == [[1.5, 1.5]] * 2
    assert {*rounded.wilcoxon().p, *rounded.wilcoxon(test="rank-sum").p, *rounded.kruskal().p} == {
        1
    }
    assert rounded.friedman().p == 1
    tiny = [[np.full(30, 1e-20), np.full(30, 2e-20)]]
    assert (
        study_of(tiny).wins().win.sum() == 1 and study_of(tiny, best_known=0).wins().tie.sum() == 1
    )


def test_infeasible_runs_rank_last_and_are_not_averaged():
    feasible = np.repeat([True, False, True], [30, 25, 5])
    study = study_of([[np.arange(30.0), np.repeat([-1e300, 2], [25, 5])]], feasible=feasible)
    summary = study.summary().loc["p0"]
    assert summary.loc["a1", ["mean", "feasible_rate", "rank"]].tolist() == [2, 5 / 30, 2]
    assert study.wins().win.sum() == study.wins(test="rank-sum").win.sum() == 1


def test_maximum_possible_improvement():
    study = study_of([[[0.9316823871], [0.931363]]], maximize=True)
    assert study.improvement().mpi.tolist() == pytest.approx([4.6533e-3], rel=1e-4)


def test_names_stay_text_and_numbers_keep_their_digits():
    frame = pd.DataFrame({"name": ["=cmd()|<b>_50%&", "b"], "value": [0.9999546747, 0.9999541047]})
    table = ReportTable("t", "<i>", "", frame, ("value",))
    for text in (table.csv().decode(), table.markdown(), table.latex(), table.html()):
        assert "0.9999546747" in text and "0.9999541047" in text
    assert list(csv.reader(io.StringIO(table.csv().decode())))[1][0] == "'=cmd()|<b>_50%&"
    assert "<b>" not in table.html() + table.markdown() and "<i>" not in table.html()
    assert r"=cmd()\textbar{}\textless{}b\textgreater{}\_50\%\&" in table.latex()


def test_runs_from_elsewhere_are_not_paired():
    values = np.sort(np.random.default_rng(0).normal(size=(300, 2, 30)))
    tests = study_of(values).wilcoxon()
    assert set(tests.test) == {"rank-sum"} and (tests.outcome != "tie").sum() < 26
    apart = study_of(np.arange(60.0).reshape(1, 2, 30), run=range(60))
    assert apart.wins().win.sum() == apart.wins(test="signed-rank").win.sum() == 1


def test_too_few_runs_for_any_win_are_named():
    study = study_of(np.arange(270.0).reshape(1, 27, 10))
    with pytest.warns(RuntimeWarning, match="No win was possible in 26 of the 26"):
        assert study.wins(test="signed-rank").tie.sum() == 26
    assert study.wins().win.sum() == 26
    assert "No win was possible" in study_of([[[1, 2], [3, 4]]]).paper_table().note


def test_a_chain_of_small_steps_is_not_one_tie():
    for seed in range(50):
        values = np.random.default_rng(seed).integers(90, 130, 25).astype(float)
        anchor, expected = -np.inf, {}
        for value in sorted(values):
            expected[value] = anchor = anchor if value - anchor <= 0.03 * value else value
        assert snap_ties(values, 0.03).tolist() == [expected[value] for value in values]


def test_the_table_of_a_paper():
    wobble = np.tile([-1, 1], 10)
    values = [
        [1234.5678 + 12 * wobble, 1234.5681 + 12 * wobble, 9e7 + 2e6 * wobble],
        [0.9316823879 + 3e-9 * wobble, 0.25 + 0 * wobble, 0.9316 + 1e-3 * wobble],
    ]
    feasible = np.arange(120) != 119
    table = study_of(values, feasible=feasible, best_known=np.repeat([1200, 0], 60)).paper_table()
    assert table.markdown().splitlines()[5:8] == [
        "| p1 | 0.9316823879 ± 3.1e-9 | **0.25** ± 0 + | 0.9315 ± 0.0010 (1 infeasible) = |",
        "| +/=/- | reference | 1/0/1 | 0/1/1 |",
        "| mean rank | **1.50** | **1.50** | 3.00 |",
    ]
    best, next_best = re.findall(r"1234\.\d+", table.text())
    assert float(best) < float(next_best) and len(best) < 11 and "9.00e7 ± 2.1e6 -" in table.text()
    assert table.text(50).count("mean rank") > 1 and r"\textbf{0.25}\,$+$" in table.latex()
    assert pd.read_csv(io.BytesIO(table.csv()))["mean"][0] == pytest.approx(1234.5678, rel=1e-15)
    errors = study_of(values, best_known=np.repeat([1200, 0], 60)).paper_table(errors=True)
    assert errors.frame["mean"].iloc[0] == pytest.approx(34.5678)
    with pytest.raises(jaxrel.InputError, match="p0 has none"):
        study_of(values).paper_table(errors=True)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles(tmp_path):
    names = np.repeat([f"[σ_{k}] 5% & é 李 ~^\\" for k in range(12)], 6)
    frame = pd.DataFrame({"problem": "#1", "algorithm": names, "value": np.arange(72.0) - 9})
    jaxrel.Study(frame).report(tmp_path)
    inputs = "".join(rf"\input{{tables/{path.name}}}" for path in tmp_path.glob("tables/*.tex"))
    head = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "paper.tex").write_text(head + inputs + r"\end{document}")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-500:]


def test_studies_and_their_tables_give_frames():
    rows = [
        {"problem": problem, "algorithm": name, "value": value + run}
        for problem in "pq"
        for name, value in (("low", 0), ("high", 10))
        for run in range(3)
    ]
    study = jaxrel.Study(pd.DataFrame(rows))
    assert (study.ok, study.status) == (True, "complete")
    frame = study.to_frame()
    assert frame.equals(study.table) and frame is not study.table
    assert study.paper_table().to_frame()["mean"].tolist() == [1, 11, 1, 11]
    test = study.friedman()
    assert test.to_frame().mean_rank.to_dict() == {"low": 1, "high": 2}
    assert test.to_frame().drop(columns="mean_rank").equals(test.nemenyi)
