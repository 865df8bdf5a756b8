"""Studies of problems with several objectives."""

import jax
import moocore
import numpy as np
import pytest

import jaxrel
from jaxrel import InputError, Problem
from jaxrel._optimize.interleaved import Interleaved, Member
from jaxrel._optimize.planning import prepare
from jaxrel._runtime.workers import Workers
from jaxrel._study import folder, schedule

pytestmark = pytest.mark.usefixtures("quick_compile")
SIZE = {"runs": 6, "population": 20, "evaluations": 400}
ALGORITHMS = ["nsga2", "gde3"]


def own(slope=1.0, wrap=lambda function: function, **fields):
    """Its shape is that of pareto/bnh, so both share their programs."""
    objective = wrap(lambda x: [x[0] - x[1] ** 2, slope * x[0] ** 2])
    fields = {"objectives": 2, "maximize": [True, False], "name": "own"} | fields
    return Problem(objective, [0, -1], 1, lambda x: [x[0] - 0.9, -x[0]], **fields)


@pytest.fixture
def computed(monkeypatch):
    counts, finish = [], schedule.StudySchedule.finish

    def noting(self, index, outcome):
        counts.append(len(self.pending[index].numbers))
        finish(self, index, outcome)

    monkeypatch.setattr(schedule.StudySchedule, "finish", noting)
    return counts


def test_values_resuming_and_another_indicator(tmp_path, computed, monkeypatch):
    monkeypatch.setattr(folder.Folder, "_drop_large_arrays", small_arrays_only)
    problems = ["pareto/bnh", own()]
    jaxrel.run_study(problems, ALGORITHMS, **SIZE | {"runs": 2}, out=tmp_path)
    study = jaxrel.run_study(problems, ALGORITHMS, **SIZE, out=tmp_path)
    assert study.ok and sum(computed) == 24
    values = dict(list(study.table.groupby(["problem", "algorithm"]).value))
    alone = jaxrel.pareto("pareto/bnh", "gde3", **SIZE)
    np.testing.assert_allclose(values["pareto/bnh", "gde3"], alone.hypervolume(), rtol=1e-9)
    np.testing.assert_allclose(study.fronts("pareto/bnh", "gde3")[0][5], alone.x[5], rtol=1e-9)

    costs = {name: [v * [-1, 1] for v in study.fronts("own", name)[1]] for name in ALGORITHMS}
    joint = moocore.filter_dominated(np.concatenate([*costs["nsga2"], *costs["gde3"]]))
    point = joint.max(axis=0) + np.ptp(joint, axis=0) / 10
    wanted = [moocore.hypervolume(cost, ref=point) for cost in costs["nsga2"]]
    np.testing.assert_allclose(values["own", "nsga2"], wanted)
    assert study.problems.maximize.all() and study.improvement().empty
    assert jaxrel.Study(study.table).summary().equals(study.summary())
    assert jaxrel.Study(study.table).improvement().empty

    jaxrel.run_study(problems, ALGORITHMS, **SIZE, out=tmp_path, indicator="igd+")
    study = jaxrel.load_study(tmp_path)
    assert sum(computed) == 24 and not study.problems.maximize.any()
    values = dict(list(study.table.groupby(["problem", "algorithm"]).value))
    np.testing.assert_allclose(values["pareto/bnh", "gde3"], alone.igd_plus(), rtol=1e-9)
    np.testing.assert_allclose(
        values["own", "gde3"], [moocore.igd_plus(c, ref=joint) for c in costs["gde3"]]
    )

    for changed, words in ((own(1.01), "other values"), (own(maximize=False), "maximize was")):
        with pytest.raises(InputError, match=words):
            jaxrel.run_study(changed, ALGORITHMS, **SIZE, out=tmp_path)
    for call in (
        study.targets,
        lambda: study.points("own", "gde3"),
        lambda: study.to_ioh(tmp_path / "ioh"),
    ):
        with pytest.raises(InputError, match="is for one objective"):
            call()


@pytest.mark.thorough
def test_cells_that_share_a_job_as_on_an_accelerator_give_the_runs_of_pareto():
    cells = [(problem, name) for problem in ("pareto/bnh", own()) for name in ("nsga3", "moead")]
    size = {"population": 20, "evaluations": 100}
    members = [Member(prepare(*cell, fronts=True, **size), range(3), id(cell[0])) for cell in cells]
    job = Interleaved(members, jaxrel.random.key(0), 4, jax.devices()[0])
    found = job.compute(Workers(), [np.zeros(3) for _ in cells])
    for cell, columns in zip(cells, found, strict=True):
        alone = jaxrel.pareto(*cell, runs=3, **size)
        for run, value in enumerate(alone.value):
            np.testing.assert_allclose(columns["front_value"][run, : len(value)], value, rtol=1e-5)


def small_arrays_only(self, piece, path):
    """As in a large study, whose fronts stay on disk."""
    return piece._replace(arrays={name: piece.arrays[name] for name in folder.COLUMNS}, path=path)


def test_a_black_box_whose_second_objective_has_changed_is_refused(tmp_path):
    setting = tmp_path / "slope.txt"

    def boxed():
        def scaled(function):
            return jaxrel.black_box(
                lambda x: np.array(function(x)) * [1, float(setting.read_text())]
            )

        return {"name": own(wrap=scaled), "vouch": "one"}

    setting.write_text("1")
    for runs in (1, 2):
        assert jaxrel.run_study(
            [boxed()], "nsga2", **SIZE | {"runs": runs}, out=tmp_path / "study"
        ).ok
    setting.write_text("1.1")
    with pytest.raises(InputError, match="its objective is now"):
        jaxrel.run_study([boxed()], "nsga2", **SIZE, out=tmp_path / "study")


@pytest.mark.thorough
def test_the_report_draws_fronts_and_says_what_its_figures_rest_on(tmp_path):
    nowhere = Problem(lambda x: x, [0, 0], 1, lambda x: 1 + x, objectives=2, name="nowhere")
    problems = [own(), nowhere, "pareto/dtlz1", {"name": "pareto/dtlz2", "objectives": 4}]
    study = jaxrel.run_study(problems, ALGORITHMS, **SIZE, diversity=True)
    text = study.report(tmp_path).read_text()
    for words in (
        "own best points",
        "12 runs found no feasible",
        "beyond the reference point",
        "its hypervolume",
    ):
        assert words in text
    drawn = [path.name.partition("-")[0] for path in tmp_path.rglob("*.svg")]
    assert [drawn.count(kind) for kind in ("fronts", "attainment", "convergence")] == [4, 2, 0]


def test_the_pictures_show_the_fronts_and_the_median_surface():
    fronts = jaxrel.pareto(own(), **SIZE)
    points, surface = jaxrel.plots.fronts(fronts).axes[0].lines
    np.testing.assert_array_equal(points.get_xydata(), np.concatenate(fronts.value))
    np.testing.assert_array_equal(surface.get_xydata(), fronts.attainment())
    (median,) = jaxrel.plots.attainment(fronts).axes[0].lines
    np.testing.assert_array_equal(median.get_xydata(), fronts.attainment())


@pytest.mark.parametrize(
    ("problems", "algorithms", "options", "words"),
    [
        ("pareto/zdt*", ["nsga2", "de"], {}, "de is for one objective"),
        (["pareto/bnh", "classic/f1"], "nsga2", {}, "nsga2 is for several"),
        ("*/series", "nsga2", {}, "rrap/series has only one"),
        ("classic/f1", "de", {"indicator": "igd+"}, "these have one"),
        ("pareto/bnh", "nsga2", {"indicator": "spread"}, "hypervolume"),
        ("pareto/bnh", "nsga2", {"bias": True}, "bias is for one"),
        ("pareto/bnh", "nsga2", {"protocol": "cec2017"}, "no best known"),
    ],
)
def test_refusals(problems, algorithms, options, words):
    with pytest.raises(InputError, match=words):
        jaxrel.run_study(problems, algorithms, **options)
