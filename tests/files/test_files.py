"""Models in TOML mean what the same model means in Python."""

import csv
import json
import math
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from places import ROOT

import jaxrel
from jaxrel import InputError, _files
from jaxrel.problems.catalog.structural import CASES
from jaxrel.problems.structural.model import model_of

EXAMPLES = ROOT / "examples"
BAR = """g = "R - S"
variables.R = { distribution = "lognormal", mean = 300, std = 30 }
variables.S = { distribution = "normal", mean = 200, std = 20 }
"""
BOX = 'objective = "x"\nvariables.x = { lower = 0, upper = 1 }\n'
PAIR = 'structure = "series(a, b)"\ncomponents = { a = 0.9, b = 0.8 }\n'
SPARES = PAIR + "[redundancy]\ncopies = [1, 3]\nlimits.cost = 9\n"
STUDY = 'problems = ["rrap/series"]\nalgorithms = ["de"]\n'


@pytest.fixture
def write(tmp_path):
    def write(text, name="model.toml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def read_csv(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def test_the_readers_are_not_imported_with_the_package():
    code = "import sys, jaxrel.cli; print({'pydantic', 'pandas', 'openpyxl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_catalogue_limit_state_as_a_file(write):
    for name, case in CASES.items():
        lines = [f"g = {json.dumps(case['g'])}"]
        lines += [f"correlation = {case['correlation']}"] if case.get("correlation") else []
        for key, stated in case["variables"].items():
            lines += [f"variables.{key}.{k} = {json.dumps(v)}" for k, v in stated.items()]
        state = jaxrel.load_model(write("\n".join(lines)))
        known = jaxrel.problems.get(f"structural/{name}")
        assert repr(state.variables) == repr(known.variables)
        assert np.array_equal(state.correlation, known.correlation)
        assert state.g.results == (known.g,)


def test_the_documented_models_load(write):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/files.md").read_text("utf-8"), re.S)
    kinds = [type(jaxrel.load_model(write(block))) for block in blocks[1:]]
    assert kinds == [jaxrel.Problem, jaxrel.LimitState, jaxrel.SystemModel, dict]


def test_problem(write):
    vessel = pickle.loads(pickle.dumps(jaxrel.load_model(EXAMPLES / "vessel.toml")))
    best = np.array([13, 7, 42.0984456, 176.6365959])
    assert vessel.objective(best) == pytest.approx(6059.714335)
    assert vessel.constraints(best) == pytest.approx([0, -0.03588, 0], abs=2e-3)
    assert vessel.integer.tolist() == [True, True, False, False]
    mixed = jaxrel.load_model(write(BOX + 'constraints = ["x == 3", "x <= 2", "1 >= 2 * x"]'))
    assert mixed.constraint_names == ("x <= 2", "1 >= 2 * x", "x == 3")
    assert [*mixed.constraints([5]), *mixed.equalities([5])] == [3, 9, 2]


def test_limit_states():
    beam = jaxrel.load_model(EXAMPLES / "beam.toml")
    assert beam.g(fy=400, W=1e6, dead=10, live=15, span=8000) == pytest.approx(200)
    assert beam.correlation[2, 3] == 0.3
    footing = jaxrel.load_model(EXAMPLES / "footing.toml").variables
    assert repr(footing["thrust"]) == "Gumbel(mean=150, std=22.5)"
    assert (footing["width"], footing["phi"].lower, footing["phi"].upper) == (3, 28, 34)


def test_allocations(write):
    feeders = _files.load(EXAMPLES / "feeders.toml", "problem")
    assert feeders.constraints(np.ones(5)).tolist() == [30 * 65 - 3000, 10 - 18]
    assert len(feeders.diagram.path_sets()) == 4
    cooling = jaxrel.load_model(EXAMPLES / "cooling.toml").problem
    assert cooling.cost(np.full(6, 0.75)).tolist() == [120, 24, 24, 16, 16, 10]
    text = PAIR.replace("0.8", "{ reliability = 0.8, K = 5 }") + "constants = { K = 2, a = 1 }\n"
    model = jaxrel.load_model(write(text + 'improvement = { cost = "power", fraction = 0.5 }'))
    assert model.problem.budget == pytest.approx((2 * 0.9 + 5 * 0.8) / 2)


def test_study(write):
    study = _files.load(EXAMPLES / "study.toml", "study")
    assert study.pop("problems")[2].name == "vessel"
    algorithms = ["hssatlbo", {"name": "de", "scale": [0.5, 0.8]}]
    assert study == {
        "algorithms": algorithms,
        "dim": 10,
        "runs": 10,
        "evaluations": 3000,
        "seed": 0,
    }
    write("import jaxrel\nclass Mine(jaxrel.algorithms.DE):\n    name = 'mine'", "own.py")
    text = STUDY.replace('"de"', '{ python = "own.py:Mine", scale = 0.3 }')
    (entry,) = jaxrel.load_model(write(text))["algorithms"]
    assert (entry["name"].name, entry["scale"], len(entry)) == ("mine", 0.3, 2)


def test_python_functions(write):
    write("import math\ndef root(S, k=2): return k * math.sqrt(S)", "own.py")
    text = BAR.replace("R - S", "R - load") + 'formulas.load.python = "own.py:root"\n'
    state = jaxrel.load_model(write(text + "formulas.load.black_box = true"))
    assert model_of(state).expensive
    assert state.g(R=10.0, S=9.0) == 4
    with pytest.raises(InputError, match=r"own\.py:root raised.*black_box = true"):
        jaxrel.form(jaxrel.load_model(write(text)))


FAULTS = [
    (BAR + "corelation.R.S = 0.3", "unknown key 'corelation'. Did you mean 'correlation'"),
    (BAR.replace("std = 30", "sdt = 30"), "variables.R: unknown key 'sdt'"),
    (BAR.replace("lognormal", "lognormel"), "variables.R: .*Did you mean 'lognormal'"),
    (BAR.replace("std = 20", "std = -20"), "variables.S: Normal: std must be above 0, not -20"),
    (BAR.replace("std = 20", "cov = 10"), "variables.S: cov must be .* not 10"),
    (BAR.replace("300", '"3 * S"'), "variables.R.mean: the name 'S' is not defined"),
    (BAR.replace("R - S", "R - s"), "g: the name 's' is not defined. Did you mean 'S'"),
    (BAR.replace("R - S", "R < S"), "g: expected a quantity but found a comparison"),
    (BAR.replace("std = 30", "std = 900") + "correlation.R.S = 0.9", "cannot be attained"),
    (
        BAR + "variables.T = { distribution = 'normal', mean = 0, std = 1 }\n"
        "correlation = { R = { S = 0.9, T = 0.9 }, S.T = -0.9 }",
        "not positive definite",
    ),
    (BAR + 'formulas = { a = "b", b = "a" }', "defined by one another"),
    (BAR + "constants.R = 1", "'R' is in both variables and constants"),
    (BAR + "constants.σ = 1", "line 4.*in quotes"),
    (BAR + "format = 2", "format 2.*Upgrade"),
    (BAR + 'formulas.a.python = "none.py:f"', r"formulas.a: .*none\.py: cannot be read"),
    ('[constants]\nk = 1\ng = "k"', "g is inside"),
    ("g = " + "[" * 5000, "nested too deeply"),
    ("a." * 9999 + "a = 1", "over 100 parts"),
    ("#" * 5_000_001, "limit of 5 MB"),
    (BOX.replace("objective", "objectiv") + "maximize = true", "Did you mean 'objective'"),
    (BOX.replace(", upper = 1", ""), "variables.x.upper is missing"),
    (BOX + 'constraints = ["x < 1"]', "constraints, entry 1: expected <=, >= or == but found <"),
    (PAIR.replace("0.9", "95"), "components.a: reliability must be between 0 and 1, not 95"),
    (PAIR.replace("series", "serie"), "structure: .*Did you mean 'series'.*character 1"),
    (PAIR.replace("b)", "b"), "structure: expected ',' or '\\)' but found the end"),
    (PAIR.replace("a, b", "a"), "does not use b"),
    (PAIR.replace("series(", "series(" * 200), "nested more than 100"),
    (SPARES + 'usage.cost = "price * n"', "usage.cost: the name 'price' is not defined"),
    (SPARES + 'usage.costs = "n"', "unknown resource 'cost'"),
    (PAIR + 'improvement = { cost = "powr", budget = 1 }', "Did you mean 'power'"),
    (STUDY + "runs = 0", "runs: expected at least 1 but found 0"),
    (STUDY.replace("series", "seris"), "problems, entry 1: .*Did you mean 'rrap/series'"),
    (STUDY.replace("series", "x*"), "no problem matches"),
    (STUDY.replace('"de"', '{ name = "de", scal = [1] }'), "Did you mean 'scale'"),
]


@pytest.mark.parametrize(("text", "words"), FAULTS, ids=[words for _, words in FAULTS])
def test_faults(write, text, words):
    with pytest.raises(InputError, match=rf"^\S*model\.toml: .*{words}[^\n]*$"):
        jaxrel.load_model(write(text))


@pytest.mark.parametrize(
    ("given", "text", "right"),
    [("run", BAR, "reliability"), ("run", PAIR, "system"), ("system", STUDY, "study")],
)
def test_the_wrong_command_names_the_right_one(command, write, given, text, right):
    status, output, errors = command(given, write(text))
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert f"Use `jaxrel {right}`" in errors


def test_run(command, write, tmp_path, quick_compile):
    model = write('objective = "(value - 3)^2"\nvariables.value = { lower = 0, upper = 9 }')
    options = ["--algorithm", "de", "--runs", 2, "--iterations", 50, "--csv", tmp_path / "runs.csv"]
    assert command("run", model, *options)[0] == 0
    assert [float(row["x.value"]) for row in read_csv(tmp_path / "runs.csv")] == pytest.approx(
        [3, 3]
    )


def test_system_keeps_tiny_failure_probabilities(command, write, tmp_path):
    write("name,unreliability\npump,1e-30\n=a,1e-15\nb,2e-15\nspare,0.1", "parts.csv")
    model = write('structure = "series(pump, parallel(=a, b))"\ncomponents = "parts.csv"')
    status, result, errors = command("system", model, "--json", "--csv", tmp_path / "out.csv")
    assert status == 0 and result["unreliability"] == pytest.approx(3e-30, rel=1e-12, abs=0)
    assert re.fullmatch(r"note: .*parts\.csv: the structure does not use spare\n", errors)
    assert [row["name"] for row in read_csv(tmp_path / "out.csv")] == ["pump", "'=a", "b"]


def test_each_row_of_a_sweep_has_its_own_status(command, write, tmp_path, quick_compile):
    model = write(BAR.replace("lognormal", "normal").replace("std = 30", "cov = 0.1"))
    rows = ["a,300,20,0", "b,300,-1,0", "c,x,20,0", "@d,400,30,0.5", "e,300,-2,0", "f,300,20,1.5"]
    table = write("\n".join(["case,r mean,S.std,correlation.R.S", *rows, "Total,1,1,0"]), "t.csv")
    options = ["--method", "hlrf", "--json", "--csv", tmp_path / "out.csv"]
    status, result, errors = command("reliability", model, "--sweep", table, *options)
    betas = [100 / math.hypot(30, 20), 200 / math.sqrt(40**2 + 30**2 - 40 * 30)]
    assert (status, errors) == (0, "")
    assert result["beta"] == pytest.approx([betas[0], None, None, betas[1], None, None, None])
    assert result["status"] == ["converged" if beta else "invalid" for beta in result["beta"]]
    causes = ["", "not -1", "found 'x'", "", "not -2", "not 1.5", "totals"]
    assert all(cause in error for cause, error in zip(causes, result["error"], strict=True))
    saved = read_csv(tmp_path / "out.csv")[3]
    assert (saved["row"], saved["case"], float(saved["beta"])) == ("5", "'@d", result["beta"][3])


@pytest.mark.parametrize(
    ("heading", "words"),
    [("S.maen", "Did you mean 'S.mean'"), ("S", "sets nothing"), ("Q.mean", "Q.mean")],
)
def test_a_sweep_never_ignores_a_parameter(command, write, heading, words):
    table = write(f"R.mean,{heading}\n300,200", "t.csv")
    status, _, errors = command("reliability", write(BAR), "--sweep", table)
    assert status == 2 and words in errors


@pytest.mark.parametrize("g", ["OR(R < S, R < 0)", "and(R > S, not(R = 0))"])
def test_joined_conditions_as_a_limit_state_are_told_of(tmp_path, g):
    (path := tmp_path / "bar.toml").write_text(BAR.replace("R - S", g))
    with pytest.warns(UserWarning, match="counts as 1 if true"):
        jaxrel.load_model(path)
