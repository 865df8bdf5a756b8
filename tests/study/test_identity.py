"""A study never resumes with the runs of another problem or algorithm."""

import functools
import json
import math
import subprocess
import sys

import pytest
from bowl import POPULATION, bowl
from places import DATA

import jaxrel
from jaxrel import InputError
from jaxrel._study import revisions
from jaxrel.problems.identity import UNKNOWN, identity

pytestmark = pytest.mark.usefixtures("quick_compile")


def run(out, problem, algorithm="de", runs=2):
    options = {"runs": runs, "population": POPULATION, "evaluations": 600}
    return jaxrel.run_study({"p": problem}, {"a": algorithm}, out=out, **options)


def as_released(folder):
    """Take out what the first release did not store."""
    for path in folder.rglob("study.json"):
        plan = json.loads(path.read_text())
        for record in plan["problems"] + plan["algorithms"]:
            for key in ("residuals", "identity", "python", "noisy", "equality_tolerance"):
                record.pop(key, None)
        path.write_text(json.dumps(plan))


@pytest.mark.parametrize("released", [False, True])
def test_a_constraint_that_is_turned_round(tmp_path, released):
    def stated(sign):
        return jaxrel.Problem(lambda x: -x.prod(), [0, 0], 2, lambda x: sign * (x.sum() - 2))

    run(tmp_path, stated(1))
    if released:
        as_released(tmp_path)
    with pytest.raises(InputError, match="its functions give other values"):
        run(tmp_path, stated(-1))
    assert len(run(tmp_path, stated(1), runs=3).table) == 3


def test_a_change_that_only_the_results_can_show(tmp_path):
    def stated(depth):
        return jaxrel.Problem(lambda x: x @ x - depth * (abs(x).max() < 0.01), [-5, -5], 4)

    run(tmp_path, stated(0))
    with pytest.raises(InputError, match="other values at the stored results"):
        run(tmp_path, stated(1))


CELL = """
import functools, math, numpy as np, scipy.interpolate, jaxrel
LOAD, TABLE = 2.0, np.arange(5.0)
curve = scipy.interpolate.interp1d([0, 1], [3, 4])

def helper(x):
    return x * LOAD + TABLE[1] + curve(0.5)

class Model:
    factor = 7
    def __init__(self):
        self.options = {"depth": 11, "kinds": {"a", "b"}}
    @staticmethod
    def scaled(x):
        return x * 13
    def __call__(self, x, shift, power=17):
        "Some words."
        for value in x:
            total = math.sin(helper(value))  # a remark
        return total in {1, "x"}

class Mine(jaxrel.algorithms.DE):
    gain: float = 19.0
    def init(self, key, members, search):
        return super().init(key, members, search) or 23

things = {"box": jaxrel.black_box(functools.partial(Model(), shift=29)), "class": Mine}
"""


def of(text):
    exec(text, scope := {"__name__": "__main__"})
    return identity(scope["things"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((f"{n}", f"{n}1") for n in ("2.0", 7, 11, 13, 17, 23, 29)),
        ("arange(5.0)", "arange(6.0)"),
        ("[3, 4]", "[3, 5]"),
        ('"b"', '"c"'),
        ("math.sin", "math.cos"),
        ("        return total", "            return total"),
        ("algorithms.DE", "algorithms.PSO"),
    ],
)
def test_every_change_in_a_notebook_is_seen(old, new):
    assert of(CELL.replace(old, new)) != of(CELL)


def test_remarks_and_another_process_change_nothing():
    known = of(CELL)
    assert UNKNOWN not in known.values()
    assert of("\n\n" + CELL.replace("Some words", "Others").replace("a remark", "\n")) == known
    tail = "\nfrom jaxrel.problems.identity import identity\nimport json\nprint(json.dumps(identity(things)))"
    assert json.loads(subprocess.check_output([sys.executable, "-c", CELL + tail])) == known


class Program:
    """One box serves all these tests, so that they share their compiled code."""

    def __call__(self, x):
        self.calls += 1
        return self.function(x)


def boxed(function):
    PROGRAM.function = function
    return BOXED


PROGRAM = Program()
PROGRAM.calls = 0
BOXED = jaxrel.Problem(jaxrel.black_box(PROGRAM), [0, 0], 2)


def test_a_bound_argument_counts_and_a_counter_does_not(tmp_path):
    run(tmp_path, boxed(functools.partial(math.dist, (1, 1))))
    before = PROGRAM.calls
    run(tmp_path, boxed(functools.partial(math.dist, (1, 1))), runs=3)
    assert PROGRAM.calls - before == 600 + 1  # the new run, and the call at a stored result
    with pytest.raises(
        InputError, match=r"its value has changed, at objective\.function\.argument 1"
    ):
        run(tmp_path, boxed(functools.partial(math.dist, (1, 2))))


def test_what_cannot_be_known_needs_vouching(tmp_path):
    (mesh := tmp_path / "mesh").write_text("3")
    # Every run ends at 0, where no call can tell one mesh from another.
    problem = boxed(lambda x: max(x.sum() - 1, 0) * float(mesh.read_text()))
    run(tmp_path, problem)
    with pytest.warns(RuntimeWarning, match=r"use of read_text cannot be examined.*vouch"):
        run(tmp_path, problem)
    run(tmp_path, {"name": problem, "vouch": "mesh 3"})
    with pytest.raises(InputError, match="vouched for as 'mesh 3', and is now 'mesh 4'"):
        run(tmp_path, {"name": problem, "vouch": "mesh 4"})


@pytest.mark.parametrize("call", ["pd.read_table(p)", "c.read(p)", "h5py.File(p)", "db.connect(p)"])
def test_other_ways_to_read_a_file_are_seen(call):
    assert UNKNOWN in identity({"box": eval(f"lambda pd, c, h5py, db, p: {call}")}).values()


def test_a_released_black_box_is_taken_on_trust_once(tmp_path):
    problem = boxed(lambda x: max(x.sum() - 1, 0))
    run(tmp_path, problem)
    as_released(tmp_path)
    with pytest.warns(RuntimeWarning, match="an earlier release stored no more"):
        run(tmp_path, problem)
    run(tmp_path, problem)


@pytest.mark.thorough
def test_a_black_box_in_a_file(tmp_path):
    model = 'objective = { python = "f.py:f", black_box = true }\nvariables.x = { lower = 0, upper = 1 }\n'
    (tmp_path / "m.toml").write_text(model + "constants.k = 2")
    (tmp_path / "f.py").write_text("def f(x, k):\n    return x * k")
    (tmp_path / "s.toml").write_text(
        'problems = ["m.toml"]\nalgorithms = ["de"]\nruns = 1\nevaluations = 20'
    )

    def resume():
        jaxrel.run_study(**jaxrel.load_model(tmp_path / "s.toml"), out=tmp_path / "out")

    resume()
    resume()
    for name, change in (("m.toml", ("k = 2", "k = 3")), ("f.py", ("*", "+"))):
        (tmp_path / name).write_text((text := (tmp_path / name).read_text()).replace(*change))
        with pytest.raises(InputError, match="has changed"):
            resume()
        (tmp_path / name).write_text(text)


@pytest.mark.parametrize("table", ["ALGORITHMS", "PROBLEMS"])
def test_other_numerics_are_read_but_not_added_to(tmp_path, monkeypatch, table):
    problem = {"name": "classic/f1", "dim": 2}
    before = run(tmp_path, problem)
    monkeypatch.setattr(revisions, table, {"de": 2, "classic": 2})
    assert run(tmp_path, problem).table.equals(before.table)
    with pytest.raises(InputError, match=r"worked differently.*another folder or another label"):
        run(tmp_path, problem, runs=3)
    assert not jaxrel.load_study(tmp_path).missing


FOR_SEVERAL = jaxrel.algorithms.names(pareto=True)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", [*sorted(set(jaxrel.algorithms.names()) - {"ciaoa"}), *FOR_SEVERAL]
)
def test_a_revision_rises_with_the_results(name):
    """The runs are too short for rounding to grow. A new revision needs its own entry."""
    algorithm = jaxrel.algorithms.get(name)
    size = {"runs": 10, "population": POPULATION, "evaluations": 120}
    if name in FOR_SEVERAL:
        found = jaxrel.pareto("pareto/bnh", algorithm, **size).hypervolume().sum()
    else:
        found = jaxrel.optimize(bowl(), algorithm, **size).value.sum()
    recorded = json.loads((DATA / "revisions.json").read_text())
    assert found == pytest.approx(recorded[name][str(revisions.of_algorithm(algorithm))], rel=1e-6)
