"""Sobol indices against closed forms, and the honesty of their errors."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel
from jaxrel import InputError, Interval, LimitState, LogNormal, Normal, Uniform, Vector

pytestmark = pytest.mark.usefixtures("quick_compile")
UNIT = dict.fromkeys("xyz", Normal(0, 1))
ISHIGAMI = LimitState(
    lambda x, y, z, mean, unit: mean + unit * (jnp.sin(x) * (1 + z**4 / 10) + 7 * jnp.sin(y) ** 2),
    {**dict.fromkeys("xyz", Uniform(-np.pi, np.pi)), "mean": 0.0, "unit": 1.0},
)
TRUTH = {"first": [0.313905, 0.442411, 0], "total": [0.557589, 0.442411, 0.243684]}


def assert_right(table, first, total=None):
    for name, truth in {"first": first, "total": total or first}.items():
        assert (abs(table[name] - truth) <= 4 * table[f"{name}_error"]).all(), table
        assert (table[f"{name}_error"] < 0.06).all()


def test_the_errors_are_the_scatter_over_seeds():
    tables = [jaxrel.sobol(ISHIGAMI, 3000, seed) for seed in range(100)]
    for name, truth in TRUTH.items():
        misses = np.array([(table[name] - truth) / table[f"{name}_error"] for table in tables])
        np.testing.assert_allclose(misses.mean(axis=0), 0, atol=0.4)
        np.testing.assert_allclose(misses.std(axis=0), 1, atol=0.28)
    assert tables[0].attrs["calls"] == 5 * 3000


def test_the_mean_and_the_unit_of_g_change_nothing():
    state = ISHIGAMI.replace(mean=[0, 1e10, 0, 0], unit=[1, 1, 1e-200, -1e200])
    table = jaxrel.sobol(state)
    assert_right(table.loc[0], *TRUTH.values())
    for entry in (1, 2, 3):
        np.testing.assert_allclose(table.loc[entry], table.loc[0], atol=1e-6)


def test_a_black_box_with_modes():
    calls = []

    def g(x, y, z):
        calls.append(x)
        return {"sum": x + 2 * y, "product": x * z + y}

    table = jaxrel.sobol(LimitState(jaxrel.black_box(g), UNIT), 1500)
    assert_right(table.loc["sum"], [0.2, 0.8, 0])
    assert_right(table.loc["product"], [0, 0.5, 0], [0.5, 0.5, 0.5])
    assert table.attrs["calls"] == len(calls)


def test_dependent_variables_share_a_row():
    field = Vector(Normal(0, 1), 2, correlation=[[1, 0.5], [0.5, 1]])
    variables = {**UNIT, "w": Normal(0, 1), "F": field, "S": Vector(Normal(0, 1), 2)}
    state = LimitState(
        lambda x, y, z, w, F, S: x + y + z + w + F.sum() + 2 * S[1],
        variables,
        {("x", "w"): 0.5, ("w", "z"): 0.5},
    )
    table = jaxrel.sobol(state)
    assert list(table.index) == ["x, z, w", "y", "F", "S[0]", "S[1]"]
    assert_right(table, np.array([5, 1, 3, 0, 4]) / 13)


def test_many_variables():
    weights = np.arange(30.0)
    state = LimitState(lambda S: weights @ S, {"S": Vector(Normal(0, 1), 30)})
    assert_right(jaxrel.sobol(state, 4000), weights**2 / (weights @ weights))


def test_a_mode_without_a_variance_spoils_no_other():
    state = LimitState(lambda x, y, z: {"a": jnp.sqrt(x + 2), "b": 5 + 0 * y, "c": z}, UNIT)
    with pytest.warns(RuntimeWarning) as caught:
        table = jaxrel.sobol(state)
    nan, constant = (str(warning.message) for warning in caught)
    assert "NaN or infinite" in nan and "(mode a)" in nan
    assert "does not vary" in constant and "(mode b)" in constant
    assert table.loc[["a", "b"]].isna().all(axis=None)
    assert_right(table.loc["c"], [0, 0, 1])


def test_a_heavy_tail_gives_a_warning():
    state = LimitState(lambda x, y: y / x, {"x": Normal(1, 1), "y": LogNormal(1, 0.1)})
    with pytest.warns(RuntimeWarning, match="a few samples carry"):
        jaxrel.sobol(state)


@pytest.mark.parametrize(
    ("state", "samples", "complaint"),
    [
        (ISHIGAMI, 5, "at least 32"),
        (ISHIGAMI.replace(mean=Interval(0, 1)), None, "intervals mean"),
        (LimitState(lambda x, y, z: x, UNIT, np.full((3, 3), 0.5) + np.eye(3) / 2), None, "depend"),
    ],
)
def test_what_cannot_be_done_is_refused(state, samples, complaint):
    with pytest.raises(InputError, match=complaint):
        jaxrel.sobol(state, samples)
