"""What the pictures of a study draw, against its tables."""

import numpy as np
import pandas as pd
import pytest

import jaxrel
from jaxrel import plots


@pytest.fixture
def table():
    generator = np.random.default_rng(0)
    rows = [
        {"problem": problem, "algorithm": name, "value": value}
        for problem in ("a: $x$", "b", "c")
        for name, mean in (("ours", 0), ("alike", 0), ("worse", 5))
        for value in generator.normal(mean, 1, 12)
    ]
    return jaxrel.Study(pd.DataFrame(rows))


def test_ranks(table):
    cells = plots.ranks(table).axes[0].images[0].get_array()
    assert cells[:-1].tolist() == table.ranks().to_numpy().tolist()
    assert cells[-1].tolist() == pytest.approx(table.ranks().mean().tolist())


def test_multiple_comparisons(table):
    lines = plots.multiple_comparisons(table, "b", reference="alike").axes[0].lines
    tests = table.kruskal("alike").loc["b"]
    assert [list(line.get_xdata()) for line in lines[:4:2]] == tests[
        ["lower", "upper"]
    ].values.tolist()
    assert [line.get_markerfacecolor() == "white" for line in lines[1:4:2]] == [True, False]
    with pytest.raises(jaxrel.InputError, match="no other algorithm"):
        plots.multiple_comparisons(table.select(None, "ours"), "b")


@pytest.mark.parametrize("plot", [plots.boxes, plots.multiple_comparisons])
def test_a_sheet_has_a_named_panel_for_each_problem(table, plot):
    figure = plots.sheet(table, plot, columns=2)
    titles = [ax.get_title("left").partition("\n")[0] for ax in figure.axes]
    assert titles == [r"a: \$x\$", "b", "c"]
    assert figure.get_supxlabel() and figure._repr_png_()


def test_exploration_averages_to_the_table(quick_compile):
    problems = ["classic/f1", "design/spring"]
    options = {"dim": 3, "population": 6, "iterations": 5, "runs": 8, "diversity": True}
    study = jaxrel.run_study(problems, ["de", "sca"], **options)
    figure = plots.sheet(study, plots.exploration)
    drawn = [line.get_ydata().mean() for ax in figure.axes for line in ax.lines]
    assert drawn == pytest.approx(study.diversity().exploration.tolist())
    one, other = plots.exploration(study.select(None, "de"), problems[0]).axes[0].lines
    assert one.get_ydata() + other.get_ydata() == pytest.approx(100)

    figure = plots.sheet(study)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["de", "sca"]
    infeasible = (~study.select(problems[1], "de").table.feasible).sum()
    assert f"de ({infeasible} infeasible)" in figure.axes[1].texts[0].get_text()
