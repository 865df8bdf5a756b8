"""A second process neither traces nor compiles, and never gives a stale answer."""

import json
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import counted_command
import pytest

import jaxrel

EXAMPLES = Path(__file__).parents[2] / "examples"
QUICK = ("--method", "ihlrf", "--sampling", "none")


@pytest.fixture
def process(tmp_path):
    """Gives a command's JSON, and how often it traced or compiled."""

    def run(*arguments, **environment):
        done = subprocess.run(
            [sys.executable, counted_command.__file__, *map(str, arguments), "--json"],
            env=os.environ | {"JAXREL_CACHE_DIR": str(tmp_path / "cache")} | environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        found = json.loads(done.stdout)
        return {k: v for k, v in found.items() if "seconds" not in k}, int(done.stderr.split()[-1])

    return run


def margin(folder, g='"R - k * S"', k=1, mean=5):
    (folder / "table.csv").write_text(
        f"name,distribution,mean,std\nR,normal,{mean},0.8\nS,normal,2,0.6"
    )
    (folder / "model.toml").write_text(f'g = {g}\nvariables = "table.csv"\nconstants.k = {k}')
    return folder / "model.toml"


@pytest.mark.thorough
def test_a_changed_table_constant_or_formula_gives_its_own_answer(process, tmp_path):
    def solved(**changes):
        found, work = process("reliability", margin(tmp_path, **changes), *QUICK)
        return pytest.approx(found["beta"]), work > 0

    assert solved() == (3, True)
    assert solved() == (3, False)
    assert solved(mean=6, k=1.5) == (3 / math.hypot(0.8, 0.9), False)
    assert solved(g='"R - k * S - 1"') == (2, True)


@pytest.mark.thorough
def test_a_constant_that_is_compiled_in_makes_a_new_entry(process, tmp_path):
    for least in (1, 2):
        (tmp_path / "model.toml").write_text(
            f'objective = "x^2 + c"\nconstants.c = {least}\nvariables.x = {{ lower = -1, upper = 1 }}'
        )
        found, _ = process("run", tmp_path / "model.toml", "--algorithm", "de")
        assert found["best"]["value"] == pytest.approx(least)


@pytest.mark.thorough
def test_a_model_with_python_is_traced_each_time(process, tmp_path):
    (tmp_path / "own.py").write_text(
        "import os\ndef g(R, S): return R - S - float(os.environ['LOAD'])"
    )
    model = margin(tmp_path, '{ python = "own.py:g" }')
    for load in (0, 1):
        found, _ = process("reliability", model, *QUICK, LOAD=str(load))
        assert found["beta"] == pytest.approx(3 - load)


@pytest.mark.thorough
def test_an_edited_source_gives_its_own_answer(process, tmp_path):
    copy = shutil.copytree(Path(jaxrel.__file__).parent, tmp_path / "source" / "jaxrel")
    command = "reliability", margin(tmp_path, '"R - S - 1"'), *QUICK
    assert process(*command, PYTHONPATH=str(copy.parent))[0]["beta"] == pytest.approx(2)
    # The parsed formula stays the same, and only what a step does changes.
    with (copy / "problems" / "formula_evaluation.py").open("a") as file:
        file.write("\n_before = _run\ndef _run(*arguments): return _before(*arguments) + 2\n")
    assert process(*command, PYTHONPATH=str(copy.parent))[0]["beta"] == pytest.approx(4)


@pytest.mark.thorough
def test_programs_that_are_compiled_again_can_be_loaded(process, tmp_path):
    """JAX's own cache must not supply them: what it has loaded cannot be written out whole."""
    command = "reliability", margin(tmp_path), *QUICK
    first, _ = process(*command)
    for path in (tmp_path / "cache").glob("*/*.entry"):
        path.unlink()
    assert process(*command)[1] > 0
    assert process(*command) == (first, 0)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "command",
    [
        ("reliability", EXAMPLES / "beam.toml", "--sorm"),
        ("reliability", EXAMPLES / "beam.toml", "--sweep", EXAMPLES / "spans.csv"),
        ("run", EXAMPLES / "vessel.toml", "--sweep", EXAMPLES / "plates.csv"),
        ("run", "classic/f9", "--dim", 4, "--algorithm", "cmaes", "--runs", 3),  # calls LAPACK
        ("run", "rrap/series", "--algorithm", "de", "--dtype", "float32"),
        ("system", EXAMPLES / "cooling.toml"),
        ("system", EXAMPLES / "feeders.toml"),
    ],
    ids=lambda command: " ".join(Path(str(word)).name for word in command),
)
def test_another_seed_is_computed_without_tracing(process, command):
    assert process(*command)[1] > 0
    without_cache, _ = process(*command, "--seed", 1, JAXREL_CACHE_DIR="")
    assert process(*command, "--seed", 1) == (without_cache, 0)


@pytest.mark.thorough
def test_a_study_is_repeated_without_tracing(process, tmp_path):
    (first, before), (second, after) = (
        process("study", EXAMPLES / "study.toml", "--out", tmp_path / name) for name in "ab"
    )
    assert before > 0 == after
    assert [row["value"] for row in first["table"]] == [row["value"] for row in second["table"]]
