import math

import pytest

from jaxrel import _diagnosis


@pytest.mark.thorough
def test_every_answer_is_right_here(command):
    status, report, errors = command("check", "--json")
    assert (status, errors, report["passed"]) == (0, "", True)
    assert {check["dtype"] for check in report["checks"]} == {"float64", "float32"}
    assert len(report["timings"]) == 4 and all(t["nanoseconds"] > 0 for t in report["timings"])


def test_a_wrong_answer_nan_and_an_exception_each_fail_and_the_rest_go_on(command, monkeypatch):
    def broken(dtype):
        raise RuntimeError("no kernel image")

    checks = {"wrong": lambda _: 0.2, "nan": lambda _: math.nan, "broken": broken}
    checks = {name: (check, {"float64": 0.1}) for name, check in checks.items()}
    checks["random stream"] = _diagnosis.CHECKS["random stream"]
    monkeypatch.setattr(_diagnosis, "CHECKS", checks)
    monkeypatch.setattr(_diagnosis, "timings", list)
    status, text, _ = command("check")
    assert status == 1 and (text.count("FAILED"), text.count(" ok")) == (3, 1)
    assert "broken in float64 raised RuntimeError: no kernel image" in text and "jaxlib" in text
