"""Characteristic values, partial factors and FORM's tables, against closed forms."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel
from jaxrel import InputError, LimitState, Normal

pytestmark = pytest.mark.usefixtures("quick_compile")
K = stats.norm.ppf(0.95)


def margin(R, S, idle):
    return R - S


def solve(R, S, **keywords):
    """With stds of 4 and 3, α is (-0.8, 0.6) and β is a fifth of the means' difference."""
    variables = {"R": Normal(R, 4), "S": Normal(S, 3), "idle": Normal(0, 1)}
    return jaxrel.form(LimitState(margin, variables, **keywords), "hlrf")


def test_factors_of_a_resistance_and_a_load():
    table = pickle.loads(pickle.dumps(solve(35, 20))).partial_factors()
    assert list(table) == ["role", "fractile", "characteristic", "design", "factor"]
    assert table.role.to_dict() == {"R": "resistance", "S": "load", "idle": "none"}
    np.testing.assert_allclose(table.characteristic, [35 - 4 * K, 20 + 3 * K, 0])
    np.testing.assert_allclose(table.factor, [(35 - 4 * K) / 25.4, 25.4 / (20 + 3 * K), np.nan])
    assert table.attrs["notes"] == [
        "idle has no factor, as it has no influence on g at the design point."
    ]


def test_stated_fractiles_override_the_defaults_and_the_models():
    result = solve(35, 20, fractiles={"R": 0.5, "S": 0.5})
    table = result.partial_factors({"S": 0.98})
    np.testing.assert_allclose(table.characteristic[:2], [35, stats.norm.ppf(0.98, 20, 3)])
    with pytest.raises(InputError, match=r"write 5% as 0\.05"):
        result.partial_factors({"R": 5})
    with pytest.raises(InputError, match="none of the random variables R, S, idle"):
        result.partial_factors({"Q": 0.5})


def test_negative_variables_take_their_role_by_magnitude():
    table, mirrored = solve(-20, -35).partial_factors(), (-20 - 4 * K, -35 + 3 * K)
    assert list(table.role[:2]) == ["load", "resistance"]
    np.testing.assert_allclose(table.factor[:2], [-29.6 / mirrored[0], mirrored[1] / -29.6])


@pytest.mark.parametrize(("R", "reason"), [(8, "differ in sign"), (9.7, "close to zero")])
def test_no_factor_is_given_across_zero(R, reason):
    table = solve(R, R - 15).partial_factors()
    assert table.design["R"] == pytest.approx(R - 9.6)
    assert np.isnan(table.factor["R"])
    assert any(note.startswith("R has no") and reason in note for note in table.attrs["notes"])


def test_a_failed_search_gives_no_factor():
    state = LimitState(margin, dict.fromkeys(["R", "S", "idle"], Normal(1, 1)))
    table = jaxrel.form(state.replace(R=Normal(5, 1)), "hlrf", iterations=0).partial_factors()
    assert table.factor.isna().all()
    assert "no verified design point" in table.attrs["notes"][0]


@pytest.mark.thorough
def test_a_batch_that_comes_out_of_vmap_has_factors():
    table = jax.jit(jax.vmap(lambda R: solve(R, 20)))(np.array([30.0, 35.0])).partial_factors()
    assert table.factor[1, "R"] == pytest.approx((35 - 4 * K) / 25.4)
    assert table.characteristic[0, "R"] == pytest.approx(30 - 4 * K)


def test_each_mode_has_its_own_roles():
    variables = {"X": jaxrel.Vector(Normal(10, 1), 2)}
    state = LimitState(
        lambda X: {"low": X[0] - 7, "high": 14 - X[0]}, variables, fractiles={"X[1]": 0.1}
    )
    table = jaxrel.form(state, "hlrf").partial_factors()
    assert table.factor["low", "X[0]"] == pytest.approx((10 - K) / 7)
    assert table.factor["high", "X[0]"] == pytest.approx(14 / (10 + K))
    assert table.fractile["high", "X[1]"] == 0.1


def test_tables_have_no_negative_zero_and_explain_importance():
    result = solve(35, 20)
    assert str(result).splitlines()[-1].split() == ["idle", "0", "0.0000", "0.0000"]
    assert not np.signbit(result.to_frame()["design_point.idle"][0])
    assert result.importance_note == ""
    assert "importance_note" not in result.to_frame()
    correlated = solve(35, 20, correlation={("R", "S"): 0.3})
    assert "correlated" in correlated.importance_note
    assert correlated.importance_note in " ".join(str(correlated).split())
    assert correlated.to_frame().importance_note[0] == correlated.importance_note


def test_model_files_state_fractiles(tmp_path):
    model = tmp_path / "bar.toml"
    model.write_text(
        'g = "R - 3"\nvariables.R = { distribution = "normal", mean = 5, cov = 0.1, fractile = 0.02 }'
    )
    assert jaxrel.load_model(model).fractiles == {"R": 0.02}
    assert jaxrel.load_model(model).replace(R=Normal(6, 1)).fractiles == {"R": 0.02}
    rows = "name,distribution,mean,std,fractile\nR,normal,5,1,2%\nS,normal,2,1,\nT,normal,2,1,0.9\n"
    (tmp_path / "variables.csv").write_text(rows)
    model.write_text('g = "R - S - T"\nvariables = "variables.csv"')
    assert jaxrel.load_model(model).fractiles == {"R": 0.02, "T": 0.9}
    assert jaxrel.load_model(model).replace(T=2.0).fractiles == {"R": 0.02}
