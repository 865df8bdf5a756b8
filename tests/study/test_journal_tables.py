"""The tables, tests and figures that journals ask for, against SciPy and plain counts."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrel
from jaxrel.plots._canvas import marker, style

ROWS = ["best", "worst", "median", "mean", "std", "rank"]


def study_of(problems, algorithms, runs=8):
    generator = np.random.default_rng(1)
    shape = problems, algorithms, runs
    values = 100 + np.exp(generator.normal(size=shape) + 0.4 * np.arange(algorithms)[:, None])
    names = [[f"{kind}{k}" for k in range(count)] for kind, count in zip("fa", shape, strict=False)]
    index = pd.MultiIndex.from_product([*names, range(runs)], names=["problem", "algorithm", "run"])
    return jaxrel.Study(pd.DataFrame({"value": values.ravel(), "best_known": 100}, index)), values


def test_rows_of_statistics_in_scientific_notation():
    study, values = study_of(2, 3)
    lines = study.paper_table(errors=True, scientific=True, rows=ROWS).markdown().splitlines()[4:10]
    errors = values[0] - 100
    expected = [
        errors.min(1),
        errors.max(1),
        np.median(errors, 1),
        errors.mean(1),
        errors.std(1, ddof=1),
    ]
    cells = [[cell.strip("*+=- ") for cell in line.split("|")[3:6]] for line in lines]
    assert cells[:5] == [[f"{value:.2E}" for value in row] for row in expected]
    assert list(map(float, cells[5])) == stats.rankdata(errors.mean(1)).tolist()
    with pytest.raises(jaxrel.InputError, match="median"):
        study.paper_table(rows=["medain"])


@pytest.mark.parametrize(
    ("test", "theirs"), [("rank-sum", stats.mannwhitneyu), ("signed-rank", stats.wilcoxon)]
)
def test_the_chosen_test_without_correction(test, theirs):
    study, values = study_of(12, 4)
    table = study.paper_table(test=test, correction=False)
    p = np.array([theirs(own[0], other).pvalue for own in values for other in own[1:]])
    marks = table.frame.mark[table.frame.mark != ""]
    assert ((marks != "=") == (p < 0.05)).all()
    assert (study.paper_table(test=test).frame.mark != table.frame.mark).any()
    assert f"{test} test, at 5% with no correction" in table.note


def test_the_tests_over_problems():
    study, values = study_of(14, 4)
    means, found = values.mean(axis=2), study.friedman()
    ranks = stats.rankdata(means, axis=1)
    # Iman and Davenport's F is that of a two-way analysis of variance on the ranks.
    between = 14 * ((ranks.mean(axis=0) - 2.5) ** 2).sum()
    statistic = between / 3 / (((ranks - 2.5) ** 2).sum() - between) * 39
    assert found.iman_davenport == pytest.approx((statistic, stats.f.sf(statistic, 3, 39)))

    over = study.wilcoxon_over_problems("a1")
    for k in (0, 2, 3):
        row, gains = over.loc[f"a{k}"], means[:, k] - means[:, 1]
        assert (
            row.r_plus
            == stats.wilcoxon(gains, alternative="greater").statistic
            == 105 - row.r_minus
        )
        assert row.p == pytest.approx(stats.wilcoxon(gains).pvalue)

    posthocs = pytest.importorskip("scikit_posthocs")
    holm = found.holm("a0")
    np.testing.assert_allclose(holm.p, posthocs.posthoc_siegel_friedman(means).to_numpy()[0, 1:])
    assert holm.p_holm.min() == pytest.approx(3 * holm.p.min()) and (holm.z > 0).all()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_fits_two_columns(tmp_path):
    study, _ = study_of(30, 12)
    tables = study.paper_table(scientific=True, rows=ROWS), study.paper_table(scientific=True)
    head = r"\documentclass[twocolumn]{article}\usepackage{booktabs}\begin{document}Text."
    (tmp_path / "paper.tex").write_text(
        head + "".join(t.latex() for t in tables) + r"\end{document}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert (
        done.returncode == 0 and b"Overfull" not in done.stdout and b"too large" not in done.stdout
    )


def test_figures_suit_a_printer():
    assert len({(style(k)["linestyle"], marker(k)) for k in range(40)}) == 40
    assert len({style(k)["linestyle"] for k in range(8)}) == 8
    jaxrel.plots.boxes(study_of(1, 2)[0], "f0").savefig(content := io.BytesIO(), format="pdf")
    assert b"/Type3" not in content.getvalue() and b"/FontFile2" in content.getvalue()
