import csv

import pytest

pytestmark = pytest.mark.usefixtures("quick_compile")
MODEL = """
objective = "a^2 + weight * b^2"
best_known = 6
variables.a = { lower = 0, upper = 10 }
variables.b = { lower = 0, upper = 10 }
constants = { load = 3, weight = 2 }
constraints.carried = "a + b >= load"
"""
TABLE = """name;load;a.upper
light;1,5;10
capped;6;1
too heavy;30;10
misprint;n/a;10
upside down;3;-1
"""


@pytest.fixture
def swept(command, tmp_path):
    def run(table, *options, model=MODEL):
        (tmp_path / "model.toml").write_text(model)
        (tmp_path / "cases.csv").write_text(table)
        return command("run", tmp_path / "model.toml", "--sweep", tmp_path / "cases.csv", *options)

    return run


def test_each_row_has_its_answer_or_its_fault(swept, tmp_path):
    options = ("--evaluations", 600, "--runs", 3)
    status, found, errors = swept(TABLE, *options, "--json", "--csv", tmp_path / "out.csv")
    assert (status, errors) == (0, "")
    assert found["value"][:2] == pytest.approx([1.5, 51]) and found["value"][3:] == [None, None]
    assert found["status"] == ["budget", "budget", "infeasible", "invalid", "invalid"]
    assert found["x"]["a"][:2] == pytest.approx([1, 1]) and found["agreeing_runs"][:3] == [3, 3, 0]
    assert "n/a" in found["error"][3] and "above upper" in found["error"][4]
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))
    assert [row["name"] for row in rows] == found["inputs"]["name"]
    assert float(rows[1]["x.b"]) == found["x"]["b"][1]
    text = swept(TABLE, *options)[1]
    assert "Not read: name" in text and "Row 5:" in text and "No point met" in text
    assert swept("load,a.upper\n40,10\n", *options)[0] == 1


def test_a_parameter_of_the_algorithm(swept, command, tmp_path):
    options = ("--algorithm", "de", "--iterations", 5, "--json")
    found = swept("algorithm.scale\n0.2\n0.9\n7\n", *options)[1]
    alone = command("run", tmp_path / "model.toml", "--set", "scale=0.9", *options)[1]
    assert found["value"][1] == pytest.approx(alone["value"][0]) != found["value"][0]
    assert "scale must be" in found["error"][2]


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        ("load,a\n1,2\n", (), "'a' sets nothing"),
        ("load,wieght\n1,2\n", (), "weight"),
        ("span\n1\n", (), "the header needs"),
        ("load\nnone\n", (), "no row can be solved"),
        ("load\n1\n", ("--shift", 1), "--shift"),
    ],
)
def test_refusals(swept, table, options, words):
    status, _, errors = swept(table, *options)
    assert status == 2 and words in errors
