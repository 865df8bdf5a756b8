"""The examples of the README, the docs and the docstrings give the output that they show."""

import doctest
import importlib
import math
import pkgutil
import re
import runpy
import shlex
import shutil

import numpy as np
import pytest
from places import ROOT

import jaxrel

pytestmark = pytest.mark.usefixtures("quick_compile")
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# Most pages compile many programs, so `make test` runs only these.
QUICK = ("tutorial-parts.md", "tables.md", "catalogue.md")
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
MODULES = [module.name for module in pkgutil.walk_packages(jaxrel.__path__, "jaxrel.")]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=[pytest.mark.thorough] * (p.name not in QUICK))
        for p in PAGES
    ],
)
def test_page(page, command, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    if page.name == "README.md":  # A command's figures are not compared, so a few runs will do.
        table = tmp_path / "examples" / "table.toml"
        plan, changes = re.subn(r"(?m)^runs = 100$", "runs = 6", table.read_text(encoding="utf-8"))
        assert changes == 1
        table.write_text(plan, encoding="utf-8")
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    assert not doctest.testfile(str(page), False, optionflags=FLAGS, encoding="utf-8").failed
    for line in re.findall(r"^\$ jaxrel (.*)", text, re.MULTILINE):
        status, output, errors = command(*shlex.split(line, comments=True))
        assert (status, errors) == (0, ""), line
        assert output


@pytest.mark.thorough
def test_docstrings():
    results = [doctest.testmod(importlib.import_module(m), optionflags=FLAGS) for m in MODULES]
    assert sum(result.attempted for result in results)
    assert not sum(result.failed for result in results)


@pytest.mark.thorough
def test_own_problem():
    runs = runpy.run_path(str(ROOT / "examples" / "own_problem.py"))["runs"]
    radius = (500 / math.pi) ** (1 / 3)
    assert runs.best.x == pytest.approx([radius, 2 * radius], rel=1e-5)


def test_own_algorithm():
    assert example("own_algorithm")["medians"]["drift"] < 1e-6


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.thorough
def test_own_loop():
    found = example("own_loop")
    assert found["stopped"].value == pytest.approx(6) and found["stopped"].iterations < 1000
    assert found["best"].value.tolist() == pytest.approx([1.5, 6, 24], rel=1e-5)


@pytest.mark.thorough
def test_limit_curve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = example("limit_curve")
    sheets = found["sheets"]
    radius = np.minimum(np.sqrt(sheets / (6 * np.pi)), 5)
    height = np.minimum(sheets / (2 * np.pi * radius) - radius, 30)
    assert found["cases"].best.value == pytest.approx(np.pi * radius**2 * height, rel=1e-9)
    assert (tmp_path / "limit_curve.png").exists()


@pytest.mark.thorough
def test_tuning():
    found = example("tuning")
    assert found["tuned"] < found["usual"] / 2


@pytest.mark.thorough
def test_ask_and_tell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    best = example("ask_and_tell")["search"].best
    assert best.x == pytest.approx([150, 6], abs=0.5) and best.feasible


@pytest.mark.parametrize("name", ["skid.csv", "skid.toml", "skid-spares.toml"])
def test_the_tutorial_shows_its_files_as_they_are(name):
    page = (ROOT / "docs" / "tutorial-parts.md").read_text(encoding="utf-8")
    assert (ROOT / "examples" / name).read_text(encoding="utf-8") in page


def test_the_first_step_of_the_tutorial_on_parts(command):
    status, result, errors = command("system", ROOT / "examples" / "skid.toml", "--json")
    assert (status, result["reliability"]) == (0, pytest.approx(math.exp(-58e-6 * 8760)))
    assert "'Price', 'Mass' are not read" in errors
