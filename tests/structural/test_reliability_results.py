"""The names that all reliability results share: ``ok`` and ``to_frame``."""

import jax
import numpy as np
import pytest

import jaxrel
from jaxrel import LimitState, Normal

pytestmark = pytest.mark.usefixtures("quick_compile")

PAIR = dict.fromkeys("ab", Normal(0, 1))


def plane(level):
    return LimitState(lambda a, b, level: level - a - 0 * b, PAIR | {"level": level})


@pytest.mark.parametrize("analysis", [jaxrel.form, jaxrel.sorm, jaxrel.failure_probability])
def test_a_frame_has_a_row_for_each_entry(analysis):
    result = analysis(plane(np.array([[0.5, 1.0, 1.5], [0.25, 0.75, 1.25]])))
    frame = result.to_frame()
    assert len(frame) == 6 and frame["ok"].all() and set(frame["status"]) == {"converged"}
    for name in ("pf", "beta", "calls"):
        assert frame.loc[(1, 2), name] == getattr(result, name)[1, 2]

    single = analysis(plane(1.0))
    assert single.ok is True
    assert single.to_frame()["pf"].tolist() == [single.pf]


def test_a_frame_holds_the_design_point():
    row = jaxrel.form(plane(2.0)).to_frame().iloc[0]
    assert row[["design_point.a", "importance.a"]].tolist() == pytest.approx([2, 1])


def test_a_doubt_is_not_ok():
    two_sided = LimitState(lambda a, b: 4 - a**2 - 0 * b, PAIR)
    for result in (jaxrel.form(two_sided), jaxrel.sorm(two_sided)):
        assert (result.status, result.converged, result.ok) == ("several", True, False)
    assert jaxrel.failure_probability(plane(1.0), "monte-carlo", max_calls=100).ok is False


def test_ok_can_be_traced():
    assert jax.jit(lambda level: jaxrel.form(plane(level), "hlrf").ok)(2.0)


def test_modes_are_ok_only_in_series():
    def g(a, b):
        return {"first": 2 - a, "second": 3 - b}

    series = jaxrel.form(LimitState(g, PAIR))
    assert series.ok is True
    assert series.design_point["second"]["b"] == pytest.approx(3)
    assert series.to_frame()["modes.first.beta"].tolist() == pytest.approx([2])
    parallel = jaxrel.form(LimitState(g, PAIR, structure=jaxrel.parallel("first", "second")))
    assert (parallel.converged, parallel.ok) == (True, False)


def test_the_catalogue_has_no_modes():
    """`form` and `sorm` promise type checkers a result of one mode for a catalogue name."""
    names = [name for name in jaxrel.problems.names() if name.startswith("structural/")]
    assert names
    for state in map(jaxrel.problems.get, names):
        arguments = dict.fromkeys(state.variables, 1.0)
        assert not isinstance(jax.eval_shape(lambda x, g=state.g: g(**x), arguments), dict)
