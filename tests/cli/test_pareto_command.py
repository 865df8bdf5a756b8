"""``jaxrel pareto``, and model files with several objectives."""

import numpy as np
import pandas as pd
import pytest
from places import ROOT

pytestmark = pytest.mark.usefixtures("quick_compile")
BAR = ROOT / "examples" / "bar.toml"
SMALL = "--population", 20, "--evaluations", 600, "--runs", 2


def test_a_model_file(command, tmp_path):
    table = tmp_path / "front.csv"
    status, text, errors = command("pareto", BAR, *SMALL, "--csv", table, "--plots", tmp_path)
    assert (status, errors) == (0, "") and (tmp_path / "fronts.png").exists()
    assert "minimise mass, maximise stiffness" in text and "hypervolume" in text
    front = pd.read_csv(table)
    assert list(front) == ["run", "mass", "stiffness", "diameter", "wall"]
    outer, inner = front.diameter, front.diameter - 2 * front.wall
    inertia = np.pi / 64 * (outer**4 - inner**4)
    np.testing.assert_allclose(front.mass, 7.85e-6 * 1500 * np.pi / 4 * (outer**2 - inner**2))
    np.testing.assert_allclose(front.stiffness, 3 * 210e3 * inertia / 1500**3)
    assert (1.5e6 * outer / 2 / inertia <= 160).all() and set(front.wall) == {2, 3, 5, 8}
    assert (front.groupby("run").stiffness.diff().dropna() > 0).all()
    _, result, _ = command("pareto", BAR, *SMALL, "--json")
    np.testing.assert_allclose(np.concatenate(result["value"]), front[["mass", "stiffness"]])
    assert result["maximize"] == [False, True] and min(result["hypervolume"]) > 0


@pytest.mark.thorough
def test_an_allocation_against_a_resource(command):
    status, result, _ = command("pareto", "rrap/series", "--against", "cost=90", *SMALL, "--json")
    assert status == 0 and result["objective_names"] == ["unreliability", "cost"]
    assert np.concatenate(result["value"])[:, 1].max() <= 90
    status, text, _ = command("pareto", "rrap/series", "--against", "cost=0.1", *SMALL)
    assert status == 1 and "the front is empty" in text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("run", BAR), "`jaxrel pareto`"),
        (("pareto", "design/spring"), "`jaxrel run`"),
        (("pareto", "rrap/series"), "--against cost"),
        (("pareto", "rrap/series", "--against", "cost=much"), "NAME=LIMIT"),
        (("pareto", BAR, "--against", "cost"), "for an allocation"),
    ],
)
def test_refusals(command, arguments, words):
    status, _, errors = command(*arguments)
    assert status == 2 and words in errors


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('["stiffness"]', '["stifness"]', "Did you mean 'stiffness'"),
        ('["stiffness"]', "[true, false]", "a list of objectives"),
        ("maximize =", 'objective = "wall"\nmaximize =', "not both"),
        ("mass = 40, ", "", "a number for each of mass, stiffness"),
        ('stiffness = "3', '# "3', "2 or more entries"),
        ("/ length^3", "<= 1", "objectives.stiffness: expected a quantity"),
    ],
)
def test_faults_in_a_file(command, tmp_path, old, new, words):
    (tmp_path / "bar.toml").write_text(BAR.read_text().replace(old, new))
    status, _, errors = command("pareto", tmp_path / "bar.toml")
    assert status == 2 and words in errors
