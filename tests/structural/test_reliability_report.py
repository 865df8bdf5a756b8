"""The page on a limit state or a design."""

import base64
import html
import re

import pytest

import jaxrel
from jaxrel import InputError, LimitState, Normal

pytestmark = pytest.mark.usefixtures("quick_compile")
HOSTILE = "<script>alert(1)</script> $x$ & co"
ALLOWANCE = 0.25


def margin(R, S):
    return R - S + ALLOWANCE - 0.25


def text_of(path):
    page = path.read_text(encoding="utf-8")
    assert "<script" not in page and not re.search(r"(src|href)=\"(?!data:|#)", page)
    drawings = [base64.b64decode(d).decode() for d in re.findall(r'base64,([^"]*)', page)]
    return html.unescape(re.sub(r"<[^>]*>", " ", page)), html.unescape("".join(drawings))


def test_a_page_has_what_a_checker_needs(tmp_path):
    variables = {"R": Normal(5, 0.8), "S": Normal(2, 0.6)}
    state = LimitState(
        margin, variables, {("R", "S"): 0.375}, name=HOSTILE, caveat=f"Assumed: {HOSTILE}"
    )
    path = jaxrel.report(state, tmp_path / "page.html", beta=4, seed=7, units={"R": "kN"})
    text, drawn = text_of(path)
    assert [file.name for file in tmp_path.iterdir()] == ["page.html"]
    wanted = [
        "return R - S",
        "ALLOWANCE = 0.25",
        "R and S",
        "0.375",
        "kN",
        "β = 3.750",
        "is not met",
    ]
    wanted += ["3.684", "not α²", f"Assumed: {HOSTILE}", "seed 7", jaxrel.__version__]
    assert [part for part in wanted if part not in text] == []
    assert "& co: convergence of sampling" in drawn and "hlrf" not in drawn


@pytest.mark.parametrize(
    ("g", "verdict"),
    [(lambda R, S: 3.5 - R, "is met"), (lambda R, S: 12 - R**2 - S**2, "is undecided")],
)
def test_form_alone_decides_only_if_it_is_not_in_doubt(g, verdict, tmp_path):
    state = LimitState(g, {"R": Normal(0, 1), "S": Normal(0, 1)})
    text, _ = text_of(jaxrel.report(state, tmp_path / "page.html", beta=3, sampling="none"))
    assert verdict in text and "No sampled check" in text and "-0.0" not in text


def test_a_lambda_is_shown_without_the_code_around_it(tmp_path):
    state = LimitState(lambda R, S: 3.5 - R, {"R": Normal(0, 1), "S": Normal(0, 1)})
    text, _ = text_of(jaxrel.report(state, tmp_path / "page.html", sampling="none"))
    assert "lambda R, S: 3.5 - R" in text and "LimitState(" not in text


@pytest.mark.thorough
def test_the_page_of_a_design_owns_up_to_a_miss(tmp_path):
    designs = jaxrel.rbdo("rbdo/nonlinear", beta=[2, 3, 12])
    text, drawn = text_of(jaxrel.report(designs[1], tmp_path / "one.html"))
    assert "The target of g1 is not met" in text and "nonlinear, g2: importance" in drawn
    text, drawn = text_of(jaxrel.report(designs, tmp_path / "all.html"))
    assert "infeasible" in text and "1 of 3 cases have no design" in drawn


def test_a_bad_path_is_refused_before_the_work(command, tmp_path):
    for path in (tmp_path / "model.toml", tmp_path / "absent" / "page.html"):
        status, output, errors = command("reliability", "structural/rp8", "--report", path)
        assert (status, output) == (2, "") and "a report needs" in errors
    with pytest.raises(InputError, match="one case"):
        jaxrel.report(LimitState(lambda R: R, {"R": Normal([1, 2], 1)}), tmp_path / "page.html")
