"""`check_algorithm` on algorithms with one known fault each, and what a study records of a state."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel
from jaxrel._study import soundness
from jaxrel.algorithms import Algorithm

pytestmark = pytest.mark.usefixtures("quick_compile")


class State(NamedTuple):
    members: object
    rate: object


class Walk(Algorithm):
    def init(self, key, members, search):
        return State(members, jnp.ones(2))

    def noise(self, key, x):
        return jaxrel.random.normal(key, x.shape)

    def rate(self, won, search):
        return search.iteration * jnp.array([1.0, 3.0])

    def step(self, key, state, search):
        trial, search = search.evaluate(search.best.x + self.noise(key, state.members.x))
        return State(
            state.members.greedy(trial), self.rate(trial.beats(state.members), search)
        ), search


class FixedKey(Walk):
    def noise(self, key, x):
        return jaxrel.random.normal(np.uint64(5), x.shape)


class NoSuccesses(Walk):
    def rate(self, won, search):
        return jnp.ones(2) * won.sum() / won.sum()


class Hidden(Walk):
    def step(self, key, state, search):
        stepped = lambda: Walk.step(self, key, state, search)  # noqa: E731
        return jax.lax.cond(jaxrel.random.uniform(key) < 0.5, stepped, lambda: (state, search))


class Leaky(Walk):
    def noise(self, key, x):
        counter = jax.pure_callback(tick, jnp.zeros(()), x[0, 0], vmap_method="sequential")
        return super().noise(key, x) * (1 + jnp.sin(counter) / 2)


TICKS = itertools.count()


def tick(_):
    return np.float64(next(TICKS))


@pytest.mark.parametrize(
    ("algorithm", "check", "words"),
    [
        (FixedKey, soundness._seed, "does not draw from the key"),
        (NoSuccesses, soundness._nan_in_state, "NaN in state.rate after iteration"),
        pytest.param(Hidden, soundness._count, "called the objective", marks=pytest.mark.thorough),
        pytest.param(Leaky, soundness._batch, "how many other runs", marks=pytest.mark.thorough),
        pytest.param(Leaky, soundness._seed, "same seed gave other", marks=pytest.mark.thorough),
    ],
)
def test_each_fault_is_found(algorithm, check, words):
    assert words in " ".join(check(algorithm()))


@pytest.mark.thorough
def test_the_command_passes_a_sound_one_and_flags_a_biased_one(command, tmp_path):
    (tmp_path / "own.py").write_text("import jaxrel\nclass Mine(jaxrel.algorithms.DE): pass")
    status, output, _ = command("check-algorithm", f"{tmp_path / 'own.py'}:Mine")
    assert status == 0 and "no fault" in output
    status, output, _ = command("check-algorithm", "gwo", "--json")
    assert status == 1 and "biased toward the origin" in output["findings"][0]


def assign(x):
    x[0] = 1


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda x: x if x[0, 0] > 0 else -x, "Python if"),
        (lambda x: x[: int(x[0, 0])], "int, float"),
        (lambda x: x[x > 0], "boolean mask"),
        (lambda x: np.sin(x), "NumPy was given"),
        (lambda x: x[: x[0, 0].astype(int)], "size of an array"),
        (lambda x: jnp.zeros(x[0, 0].astype(int)), "size of an array"),
        (assign, "in place"),
    ],
)
def test_a_slip_is_named_with_its_line(slip, words):
    class Slip(Walk):
        def noise(self, key, x):
            return slip(x)

    with pytest.raises(jaxrel.InputError, match=f"cannot trace Slip, at line .*{words}"):
        jaxrel.optimize(jaxrel.Problem(lambda x: x[0], [0], [1]), Slip())
    assert words in jaxrel.check_algorithm(Slip).findings[0]


def test_a_study_records_the_state_and_a_grid_becomes_columns():
    problem = jaxrel.Problem(lambda x: x @ x, [-1, -1], 1, name="bowl")
    rivals = [Walk(), {"name": "de", "scale": [0.9, 0.3], "crossover": [0.1, 0.8]}]
    options = {"runs": 2, "iterations": 5, "population": 8}
    study = jaxrel.run_study(problem, rivals, record={"r": "rate"}, diversity=True, **options)
    np.testing.assert_array_equal(
        study.recorded("bowl", "Walk")["r"], [[np.nan, 2, 4, 6, 8, 10]] * 2
    )
    (line,) = jaxrel.plots.recorded(study, "bowl").axes[0].lines
    assert line.get_ydata()[-1] == 10 and line.get_label() == "Walk: r"
    with pytest.raises(jaxrel.InputError, match=r"'rat', .*members\.x, .*rate"):
        jaxrel.run_study(problem, rivals, record="rat", **options)

    assert study.parameters == ["scale", "crossover"] and study.table.scale.isna().sum() == 2
    medians = study.table.groupby(["crossover", "scale"]).value.median()
    lines = jaxrel.plots.sensitivity(study, "scale", "bowl").axes[0].lines
    assert [line.get_label() for line in lines] == ["de(crossover=0.1)", "de(crossover=0.8)"]
    np.testing.assert_allclose(lines[1].get_xydata(), medians[0.8].reset_index())
