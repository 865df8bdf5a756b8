"""A changed problem never resumes, and an unchanged one always does."""

import os

import jax.numpy as jnp
import numpy as np
import pytest
import quick
from jax.tree_util import Partial

import jaxrel
from jaxrel import InputError

pytestmark = pytest.mark.usefixtures("quick_compile")


def run(out, problem, runs=2, evaluations=600, **options):
    options |= {"runs": runs, "population": 12, "evaluations": evaluations}
    return jaxrel.run_study({"p": problem}, ["de"], out=out, **options)


def _penalised(centre, offset, unit, radius, flat, slope, x):
    outside = abs(x).max() - radius
    inside = unit * (x @ x - 2 * x @ centre + centre @ centre + offset)
    return jnp.where(outside > 0, flat + slope * outside, inside)


def penalised(centre, offset, unit, radius, flat, slope, **options):
    """Its numbers are data, so that all these problems share their compiled code."""
    numbers = (np.array(part, float) for part in (centre, offset, unit, radius, flat, slope))
    return jaxrel.Problem(Partial(_penalised, *numbers), [-5, -5], 5, **options)


def drawn(seed):
    generator = np.random.default_rng(seed)
    numbers = {
        "centre": generator.uniform(-2, 2, 2),
        "offset": generator.choice([0, 3]),
        "unit": 10.0 ** generator.choice([-3, 0, 12]),
        "radius": generator.choice([0.4, 1.5, 4.5]),
        "flat": generator.choice([1e20, 1e300]),
    }
    # The runs cannot find a small region without a slope that leads to it.
    return numbers | {"slope": numbers["flat"] * (numbers["radius"] < 1 or generator.integers(2))}


@pytest.mark.parametrize("seed", quick.sample(range(40), *range(8)))
def test_a_penalty_hides_no_change(tmp_path, seed):
    def resume(runs=2, **changed):
        # With a label, only the values can tell.
        return run(tmp_path, {"name": penalised(**numbers | changed), "vouch": "v1"}, runs, 3000)

    numbers = drawn(seed)
    before = resume()
    for name in ("centre", "offset"):
        with pytest.raises(InputError, match="its functions give other values"):
            resume(**{name: numbers[name] + 0.1})
    assert resume(3).table[:2].equals(before.table)


def test_a_change_that_no_value_shows(tmp_path):
    def stated(radius):
        return jaxrel.Problem(lambda x: jnp.where(x @ x > radius, 1e20, x @ x), [-5, -5], 5)

    for _ in range(2):
        run(tmp_path, stated(1.0))
    with pytest.raises(InputError, match="a plateau hides whether"):
        run(tmp_path, stated(1.001))
    assert len(run(tmp_path, {"name": stated(1.001), "vouch": "the same"}).table) == 2


def test_a_large_constant_hides_no_change(tmp_path):
    run(tmp_path, penalised([1, 1], 1e10, 1, 4.5, 1e20, 0))
    with pytest.raises(InputError, match="its functions give other values"):
        run(tmp_path, penalised([1, 1.1], 1e10, 1, 4.5, 1e20, 0))


@pytest.mark.thorough
def test_results_with_choices_tell_too(tmp_path):
    def stated(offset):
        return penalised([0, 0], offset, 1, 0.01, 1e20, 1e20, choices={0: [-4, 0, 0.5, 3]})

    for _ in range(2):
        run(tmp_path, stated(1))
    with pytest.raises(InputError, match="other values at the stored results"):
        run(tmp_path, stated(2))


CALLS = []
NOISE = np.random.default_rng(0)


def _setting(name):
    return float(os.environ[f"BOX_{name}"])


def _cost(x):
    CALLS.append(x)
    return ((x - _setting("CENTRE")) ** 2).sum() + 1 + _setting("NOISE") * NOISE.normal()


def _limit(x):
    return x[0] - _setting("LIMIT")


def boxed(**options):
    return jaxrel.Problem(jaxrel.black_box(_cost), [-5, -5], 5, jaxrel.black_box(_limit), **options)


@pytest.fixture
def setting(monkeypatch):
    def put(**numbers):
        for name, number in numbers.items():
            monkeypatch.setenv(f"BOX_{name.upper()}", str(number))

    put(centre=1, noise=0, limit=0.5)
    return put


@pytest.mark.parametrize("dtype", quick.sample(["float64", "float32"], "float64"))
@pytest.mark.parametrize("vouched", [{}, {"vouch": "v1"}])
def test_one_call_tells_another_black_box(tmp_path, setting, vouched, dtype):
    def resume():
        return run(tmp_path, {"name": boxed(), **vouched}, evaluations=120, dtype=dtype)

    before, calls = resume(), len(CALLS)
    assert resume().table.equals(before.table) and len(CALLS) == calls + 1
    for change, what in (({"centre": 2}, "objective"), ({"centre": 1, "limit": 0.6}, "slack")):
        setting(**change)
        with pytest.raises(InputError, match=f"at a stored result its {what} is now"):
            resume()
    setting(centre="nan", limit=0.5)
    with pytest.warns(RuntimeWarning, match="its objective is now inf"):
        resume()


def test_a_change_of_a_tiny_value_is_named(tmp_path, setting):
    def cost(x):
        return _setting("CENTRE") * (max(x @ x - 1, 0) + 1e-20)

    problem = {"name": jaxrel.Problem(jaxrel.black_box(cost), [-5, -5], 5), "vouch": "v1"}
    run(tmp_path, problem)
    setting(centre=2)
    with pytest.warns(RuntimeWarning, match="is now 2e-20, and was 1e-20"):
        run(tmp_path, problem)


@pytest.mark.parametrize("noisy", quick.sample([False, True], False))
def test_noise_is_not_taken_for_a_change(tmp_path, setting, noisy):
    setting(noise=0.1)
    for runs in (1, 2):
        study = run(tmp_path, {"name": boxed(noisy=noisy), "vouch": "v1"}, runs, 120)
    assert len(study.table) == 2
