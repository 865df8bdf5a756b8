"""The public interface as a whole: its page in the manual, its common names and its types."""

import importlib
import re
import subprocess
import sys

import pytest
from places import ROOT

import jaxrel

RESULTS = (
    "Run Runs Sweep Solution FormResult SormResult ModesResult ProbabilityResult Allocation Study"
    " DesignResult Fronts"
)
# Each line is sound as it stands, and wrong with its last name misspelt.
USES = [
    "jaxrel.form(state).beta",
    "jaxrel.form('structural/rp8').pf",
    "jaxrel.sorm(state).status",
    "jaxrel.rbdo('rbdo/youn-choi').feasible",
    "jaxrel.failure_probability(state).interval",
    "jaxrel.optimize('rrap/series').best.feasible",
    "jaxrel.optimize('rrap/series').history.evaluations",
    "jaxrel.pareto('pareto/zdt1').hypervolume",
    "jaxrel.AskTell([0], [1]).best.calls",
    "jaxrel.run_study(['rrap/series'], ['de']).paper_table().latex",
    "jaxrel.allocate('rrap/series').ok",
    "jaxrel.series('a', 'b').cut_sets",
    "jaxrel.LogNormal(mean=1, std=1).native",
    "jaxrel.algorithms.DE(scale=0.7).crossover",
    "jaxrel.black_box",
]


def test_the_api_page_has_a_line_for_each_name_and_for_no_other():
    rows = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.M
    )
    listed = {name for row in rows for name in re.findall(r"`(.*?)`", row)}
    public = set(jaxrel.__all__) - {"algorithms", "plots", "problems"}
    for module in ("algorithms", "plots", "problems"):
        names = importlib.import_module(f"jaxrel.{module}").__all__
        public |= {f"{module}.{name}" for name in names}
    bases = jaxrel.algorithms.Algorithm, jaxrel.algorithms.ParetoAlgorithm
    built_in = {
        f"algorithms.{name}"
        for name, thing in vars(jaxrel.algorithms).items()
        if isinstance(thing, type) and issubclass(thing, bases) and thing not in bases
    }
    assert listed == public - built_in


@pytest.mark.parametrize("name", RESULTS.split())
def test_every_result_has_the_common_names(name):
    kind = getattr(jaxrel, name)
    members = {
        *dir(kind),
        *(key for base in kind.__mro__ for key in getattr(base, "__annotations__", ())),
    }
    assert {"status", "message", "ok"} <= members
    assert "calls" in members or "evaluations" not in members
    assert "to_frame" in members or name in ("Run", "Solution")


@pytest.mark.thorough
def test_mypy_knows_each_result_and_catches_a_misspelt_field(tmp_path):
    pytest.importorskip("mypy")
    start = ["import jaxrel", "state = jaxrel.LimitState(lambda R: R, {'R': jaxrel.Normal(3, 1)})"]
    script = tmp_path / "script.py"
    script.write_text("\n".join([*start, *USES, *(f"{line}x" for line in USES)]))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    at_fault = {int(line) for line in re.findall(r"script.py:(\d+): error", report)}
    first = len(start) + len(USES) + 1
    assert at_fault == set(range(first, first + len(USES))), report
