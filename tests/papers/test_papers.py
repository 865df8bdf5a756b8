"""The rule behind the verdicts, and a quick run of each paper."""

import csv
import importlib
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
from limit_states import TRUTH

import jaxrel
from jaxrel._papers import design_points, verdicts
from jaxrel._papers.verdicts import Finding, Measurement, exact

IMPOSSIBLE = "not reproduced: it beats the true optimum"


def verdict(text, estimate, **more):
    finding = Finding("case", "item", estimate, **more)
    return verdicts.verdict_table("t", "T", "", {"case": {"item": text}}, [finding]).frame.verdict[
        0
    ]


@pytest.mark.parametrize(
    ("text", "estimate", "more", "expected"),
    [
        ("0.932", exact(0.93168), {}, "reproduced"),
        ("0.931", exact(0.93168), {}, "reproduced"),
        ("0.930", exact(0.93168), {}, "not reproduced"),
        ("0.9320", exact(0.93168), {}, "not reproduced"),
        ("-1.2e4", exact(-12_569), {}, "reproduced"),
        ("3", exact(3.6), {}, "not reproduced"),
        (
            "2.5",
            Measurement(2, 1, 3),
            {"correction": "a sign"},
            "reproduced after correction: a sign",
        ),
        ("3.5", Measurement(2, 1, 3), {"correction": "a sign"}, "not reproduced"),
        (
            "2.5",
            Measurement(2, 1, 3),
            {"missing": "the load"},
            "not reproducible, missing: the load",
        ),
        ("2.9", Measurement(2, 1, 3), {"optimum": 2.5, "beats": 1}, IMPOSSIBLE),
        (
            "2.9",
            Measurement(2, 1, 3),
            {"optimum": 2.5, "beats": 1, "missing": "a rule"},
            IMPOSSIBLE,
        ),
        ("0.90", Measurement(0.95, 0.94, 1.2), {"optimum": 0.96, "beats": 1}, "ours is better"),
        ("0.95", Measurement(0.9, 0.8, 0.91), {"optimum": 0.96, "beats": 1}, "not reproduced"),
        ("0.93168238", exact(0.93168228), {}, "near miss: by 1e-07"),
        ("1.1", Measurement(2, 1, 3), {"optimum": 1.5, "beats": -1}, IMPOSSIBLE),
        ("2.5", Measurement(np.nan, np.nan, np.nan), {}, "not reproduced"),
        ("2.5", Measurement(2, 1, np.inf), {}, "not reproduced: our range is unbounded"),
        ("9", Measurement(2, -np.inf, 3), {"optimum": 2}, "not reproduced: our range is unbounded"),
        ("2.5", Measurement(2, 1, 3), {"erratum": "a copy", "missing": "x"}, "erratum: a copy"),
        ("2-1", verdicts.commonest(["1-2"] * 9 + ["2-1"]), {}, "reproduced"),
        ("2-1", verdicts.commonest(["1-2"] * 99 + ["2-1"]), {}, "not reproduced"),
    ],
)
def test_the_rule(text, estimate, more, expected):
    assert verdict(text, estimate, **more) == expected


def test_a_tally_counts_independent_figures_once():
    first = Finding("case", "item", exact(1))
    others = [first._replace(**{field: "why"}) for field in ("repeats", "choice", "erratum")]
    table = verdicts.verdict_table("t", "T", "", {"case": {"item": "1"}}, [first, *others])
    total = verdicts.count_verdicts([table])[0].frame.iloc[-1]
    assert (total["reproduced"], total["not counted"], total.iloc[1:].sum()) == (1, 3, 4)


@pytest.mark.parametrize(
    ("paper", "tables", "figures"),
    [("hssatlbo", 24, 10), ("slcoa", 16, 18), ("ciaoa", 8, 10), ("bso", 1, 4)],
)
def test_each_table_and_figure_of_a_paper_is_accounted_for_once(paper, tables, figures):
    numbers = {"Tab": [], "Fig": [], "App": []}
    for exhibit in importlib.import_module(f"jaxrel._papers.{paper}").EXHIBITS:
        assert exhibit.ours or exhibit.remark
        for first, last in re.findall(r"(\d+)-?(\d*)", exhibit.number):
            numbers[exhibit.number[:3]] += range(int(first), int(last or first) + 1)
    assert sorted(numbers["Tab"]) == list(range(1, tables + 1))
    assert sorted(numbers["Fig"]) == list(range(1, figures + 1))


def test_the_printed_ranks_and_averages_follow_from_the_printed_figures():
    printed = verdicts.load_printed("hssatlbo")
    for key in ("17", "19", "20"):
        table = pd.DataFrame(printed[key]).astype(float)
        for name, average in table["all"].filter(like="average").items():
            ranks = table.loc[name.replace("average ", "")].dropna()
            assert len(ranks) == 6 and ranks.mean() == pytest.approx(average, abs=0.01)
    for gains in verdicts.load_printed("ciaoa")["1"].values():
        for measure in ("reliability", "convergence"):
            *sizes, average = pd.Series(gains).filter(like=measure).astype(float)
            assert np.mean(sizes) == pytest.approx(average, abs=0.0051)


def test_about_one_sound_figure_in_twenty_misses():
    generator, agreed = np.random.default_rng(0), {0: [], 1.5: []}
    for _ in range(300):
        ours, theirs = generator.normal(size=(2, 30))
        estimate = verdicts.bootstrap(lambda runs: runs.mean(axis=-1), ours, 30)
        for offset, marks in agreed.items():
            marks.append(estimate.low <= theirs.mean() + offset <= estimate.high)
    assert 0.9 < np.mean(agreed[0]) < 0.98
    assert not any(agreed[1.5])


def test_the_cases_are_those_whose_truth_is_known():
    for name, truth in TRUTH.items():
        assert design_points.truth(name)[:2] == (truth["beta"], truth["pf"])
        for key, value in truth.get("at", {}).items():
            assert design_points.limit_state(name).variables[key] == value, name


def test_a_limit_state_in_normal_space():
    variables = {"R": jaxrel.Normal(300, 30), "S": jaxrel.Normal(200, 20)}
    state = jaxrel.LimitState(lambda R, S: R - S, variables)
    assert state.in_normal_space(np.array([-1.0, 2.0])) == pytest.approx(30)


def rows(result, table):
    return {(row["case"], row["figure"]): row for row in result["tables"][table]}


def reproduce(command, paper, folder):
    status, result, errors = command("reproduce", paper, "--out", folder, "--quick", "--json")
    assert (status, errors, result["quick"]) == (0, "", True)
    page = Path(result["report"]).read_text(encoding="utf-8")
    assert "(quick)" in page and result["tables"]["claims"]
    assert page.index("This rests on") < page.index("<img") < page.index("<table")
    counted = [row for table in result["tables"].values() for row in table if "verdict" in row]
    with (folder / "tables" / "verdicts.csv").open(encoding="utf-8-sig") as file:
        assert sum(map(int, list(csv.reader(file))[-1][1:])) == len(counted) > 0
    assert all(f'id="{target}"' in page for target in re.findall(r'href="#(.*?)"', page))
    assert list(result["tables"])[-1] == "exhibits"
    return result


@pytest.mark.thorough
def test_hssatlbo(command, tmp_path, quick_compile):
    result = reproduce(command, "hssatlbo", tmp_path)
    best, means = rows(result, "table best"), rows(result, "table 19")
    assert "rivals' code" in means["series", "SSA mean"]["verdict"]
    assert means["series", "SSA mean"]["of"] != means["series", "HSSATLBO mean"]["of"]
    present, rounded, unrounded = result["tables"]["alike"]
    assert present["its mean"] == rounded["its mean"] != unrounded["its mean"]
    assert present["that one's mean"] == unrounded["that one's mean"] != rounded["that one's mean"]
    assert best["series", "reliability"]["true"] == pytest.approx(0.9316823879)
    assert float(best["series", "reliability"]["ours"]) == pytest.approx(0.93168, abs=1e-4)
    assert best["series", "slack of volume"]["ours"] == "27"
    assert rows(result, "table 23")["series", "SSA"]["verdict"].startswith("erratum")
    repeated = result["tables"]["table improvement"] + result["tables"]["table 20"]
    assert not any(row["counted"] == "yes" for row in repeated)
    assert means["series", "HSSATLBO mean"]["counted"] == "yes"
    assert all(row["ours"] or row["remark"] for row in result["tables"]["exhibits"])
    assert "A quick run" not in str(result["tables"]["exhibits"])


@pytest.mark.thorough
def test_slcoa(command, tmp_path, quick_compile):
    result = reproduce(command, "slcoa", tmp_path)
    sqp = rows(result, "reliability")["slcoa_1_1", "SQP index"]
    assert float(sqp["ours"]) == pytest.approx(TRUTH["slcoa_1_1"]["beta"], abs=1e-3)
    assert all("missing" in row["verdict"] for row in result["tables"]["table 4"])
    code, printed = (
        rows(result, name)["SL-COA", "mean"] for name in ("table 1", "table 1 printed")
    )
    assert float(code["ours"]) < -35_000 < float(printed["ours"])
    wide, _, narrow = (row["slcoa_1_1"] for row in result["tables"]["choices"][:3])
    assert narrow < wide
    assert ("spring", "SL-COA N") in rows(result, "designs")
    assert all(
        result["tables"][f"{name} printed"] for name in ("designs", "reliability", "table 14")
    )


@pytest.mark.thorough
def test_ciaoa(command, tmp_path, quick_compile):
    result = reproduce(command, "ciaoa", tmp_path)
    assert all(row["CIAOA"] <= row["optimum"] + 1e-12 for row in result["tables"]["vehicle"])
    assert all(row["CIAOA"] > row["AOA"] for row in result["tables"]["situations"])
    gains = [row["reliability"] for row in result["tables"]["structures"]]
    average = result["tables"]["averages"][0]
    assert average["low"] < average["average"] == pytest.approx(np.mean(gains))
    assert average["p"] == pytest.approx(scipy.stats.wilcoxon(gains).pvalue)


@pytest.mark.thorough
def test_refined_form(command, tmp_path, quick_compile):
    result = reproduce(command, "refined-form", tmp_path)
    assert "our own experiment" in Path(result["report"]).read_text(encoding="utf-8")
    for row in result["tables"]["totals"]:
        assert row["solved"] + row["wrong"] + row["no answer"] == pytest.approx(3)


def test_bso_resumes_and_its_figures_ignore_the_printed_ones(
    command, tmp_path, monkeypatch, quick_compile
):
    first = reproduce(command, "bso", tmp_path / "a")
    assert rows(first, "example")["bso_1", "BSO index"]["true"] == TRUTH["bso_1"]["beta"]
    with monkeypatch.context() as patch:
        patch.delattr(jaxrel, "form")
        assert reproduce(command, "bso", tmp_path / "a") == first

    printed = verdicts.load_printed

    def garbled(paper):
        text = json.dumps(printed(paper)["example"] if paper == "bso" else {}).replace(".", ".9")
        return printed(paper) | {"example": json.loads(text)}

    monkeypatch.setattr(verdicts, "load_printed", garbled)
    before, after = (r["tables"]["example"] for r in (first, reproduce(command, "bso", tmp_path)))
    assert [row["range"] for row in before] == [row["range"] for row in after]
    assert [row["verdict"] for row in before] != [row["verdict"] for row in after]


def test_refusals(command, tmp_path):
    assert "Did you mean 'slcoa'" in command("reproduce", "slcao", "--out", tmp_path)[2]
    assert command("reproduce", "bso", "--out", tmp_path, "--runs", 1)[0] == 2
