import json

import jax
import numpy as np
import pytest
import quick
from places import DATA

import jaxrel

OPTIMA = json.loads((DATA / "rrap.json").read_text())


def test_the_catalogue_has_all_twelve():
    assert {n for n in jaxrel.problems.names() if n.startswith("rrap/")} == {*OPTIMA, "rrap/fyffe"}
    assert len(OPTIMA) == 12


@pytest.mark.parametrize("name", OPTIMA)
def test_reference_optimum_and_gradient(name):
    problem, known = jaxrel.problems.get(name), OPTIMA[name]
    x, limits = np.array(known["x"], float), np.array(known["limits"])

    def both(x):
        return jax.numpy.append(problem.constraints(x) / limits, problem.objective(x))

    plain = quick.jit(both)
    *excess, reliability = np.asarray(plain(x))
    assert reliability == pytest.approx(known["reliability"], abs=1e-12, rel=0)
    np.testing.assert_allclose(-np.array(excess), known["slack"] / limits, rtol=0, atol=1e-12)
    assert problem.best_known == known["reliability"]
    assert problem.source

    direction = 1e-6 * np.random.default_rng(0).uniform(0.5, 1, len(x))
    slope = quick.jit(lambda x: jax.jvp(both, (x,), (direction,))[1])(x)
    np.testing.assert_allclose(
        slope, np.subtract(plain(x + direction), plain(x - direction)) / 2, rtol=1e-5
    )


@pytest.mark.parametrize("name", quick.sample(["rrap/series", "rrap/overspeed"], "rrap/overspeed"))
@pytest.mark.thorough
def test_lshade_reaches_the_optimum_and_never_passes_it(name):
    runs = jaxrel.optimize(name, "lshade", runs=100, evaluations=45_000)
    gap = OPTIMA[name]["reliability"] - runs.value
    assert runs.feasible.all()
    assert (gap < 1e-10).sum() >= 95
    assert gap.min() > -1e-12
