"""A study's statistics against SciPy, scikit-posthocs and printed figures."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import scikit_posthocs
from scipy import stats

import jaxrel
from jaxrel._reports.tables import Table


def study_of(values, **columns):
    """From an array with the axes (problem, algorithm, run)."""
    problem, algorithm, _ = np.indices(np.shape(values)).reshape(3, -1)
    names = {"problem": [f"p{k}" for k in problem], "algorithm": [f"a{k}" for k in algorithm]}
    return jaxrel.Study(pd.DataFrame(names | {"value": np.ravel(values)} | columns))


@pytest.mark.parametrize("seed", range(4))
def test_against_scipy_with_ties(seed):
    generator, runs = np.random.default_rng(seed), (10, 40)[seed % 2]
    values = np.round(3 * generator.normal(np.arange(4)[:, None] / 3, 1, (6, 4, runs)))
    study, sign = study_of(values, maximize=seed > 1), -1 if seed > 1 else 1
    ours, *others = sign * values[0]
    paired, unpaired = (study.wilcoxon(test=test).loc["p0"] for test in ("signed-rank", "rank-sum"))
    method = "approx" if runs > 15 else stats.PermutationMethod()
    wanted = [
        stats.wilcoxon((ours - other)[ours != other], method=method).pvalue for other in others
    ]
    assert paired.p.tolist() == pytest.approx(wanted)
    holm = scikit_posthocs.posthoc_mannwhitney([ours, *others], use_continuity=False).iloc[0, 1:]
    assert unpaired.p.tolist() == pytest.approx(holm.tolist())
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
        2.569 * (20 / 36) ** 0.5, rel=1e-4
    )  # Demšar's Table 5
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
    assert study.wilcoxon().p.tolist() == pytest.approx([1.7344e-6] * 7, rel=1e-4)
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
    table = Table("t", "<i>", "", frame, ("value",))
    for text in (table.csv().decode(), table.markdown(), table.latex(), table.html()):
        assert "0.9999546747" in text and "0.9999541047" in text
    assert list(csv.reader(io.StringIO(table.csv().decode())))[1][0] == "'=cmd()|<b>_50%&"
    assert "<b>" not in table.html() + table.markdown() and "<i>" not in table.html()
    assert r"=cmd()\textbar{}\textless{}b\textgreater{}\_50\%\&" in table.latex()
