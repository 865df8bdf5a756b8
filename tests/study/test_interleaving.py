"""A study on an accelerator, which the CPU stands in for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bowl import bowl

import jaxrel
from jaxrel._study import interleaving, local
from jaxrel.kernels.compiler import machine

pytestmark = pytest.mark.usefixtures("quick_compile")
PLAN = {
    "problems": {"near": bowl(), "far": bowl(centre=(4, 4, 2), least_sum=9, upper=(6, 7, 8))},
    "algorithms": [{"name": "de", "scale": [0.5, 0.8]}, "hssatlbo"],
    **{"runs": 3, "population": 12, "evaluations": 150, "history": 8},
}


@pytest.fixture
def on_a_card(monkeypatch):
    """Runs a study. Also returns the members of each job that was finished, and the lone pieces."""

    def run(**plan):
        sizes, alone, together, compute = [], [], interleaving.Interleaved.compute, local.compute

        def noting(self, runner, shares):
            found = together(self, runner, shares)
            sizes.append(len(found))
            return found

        with monkeypatch.context() as patch:
            patch.setattr(machine, "device_memory", lambda device: 1e9)
            patch.setattr(interleaving.Interleaved, "compute", noting)
            patch.setattr(local, "compute", lambda *a: alone.append(a[1]) or compute(*a))
            return jaxrel.run_study(**plan), sorted(sizes), len(alone)

    return run


def assert_alike(one, other):
    for column in ("evaluations", "status"):
        assert one.table[column].tolist() == other.table[column].tolist()
    for cell in one.summary().index:
        np.testing.assert_allclose(one.points(*cell), other.points(*cell), rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(one.history(*cell).value, other.history(*cell).value, rtol=1e-6)


def test_problems_grids_and_algorithms_go_as_one_job_and_resume(on_a_card, tmp_path):
    study, sizes, alone = on_a_card(**PLAN, out=tmp_path)
    assert (sizes, alone) == ([6], 0)
    grown, sizes, alone = on_a_card(**PLAN | {"runs": 7}, out=tmp_path)
    assert (sizes, alone) == ([6], 0)
    assert_alike(grown, jaxrel.run_study(**PLAN | {"runs": 7}))
    np.testing.assert_array_equal(
        study.points("far", "hssatlbo"), grown.points("far", "hssatlbo")[:3]
    )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:on a noisy problem")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_jobs_of_unlike_problems_and_algorithms(on_a_card, dtype):
    box = jaxrel.Problem(jaxrel.black_box(lambda x: np.sum(x**2)), [-1, -1, -1], 2)
    problems = {"box": box, "near": bowl(), "noisy": "classic/f7", "sphere": "classic/f1"}
    algorithms = ["tree-seed", "slcoa", "lshade", {"name": "pso", "polish": True}]
    plan = PLAN | {"problems": problems, "algorithms": algorithms, "dim": 3, "dtype": dtype}
    study, sizes, alone = on_a_card(**plan | {"evaluations": 60})
    assert (sum(sizes), alone) == (12, 4) and len(sizes) < 4
    if dtype == "float64":
        assert_alike(study, jaxrel.run_study(**plan | {"evaluations": 60}))
    exact = (study.points("sphere", "slcoa") ** 2).sum(axis=1)
    found = study.table.query("problem == 'sphere' and algorithm == 'slcoa'").value
    np.testing.assert_allclose(found, exact, rtol=1e-14)


@pytest.mark.thorough
def test_a_job_is_halved_when_memory_runs_out_and_a_faulty_cell_fails_alone(on_a_card, monkeypatch):
    search = interleaving.Interleaved._search

    def limited(self, runner, shares):
        if len(shares) > 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return search(self, runner, shares)

    monkeypatch.setattr(interleaving.Interleaved, "_search", limited)
    broken = jaxrel.Problem(lambda x: jnp.ones(2), [0, 0, 0], 1)
    with pytest.warns(RuntimeWarning, match="3 of 9 cells failed.*one number"):
        study, sizes, _ = on_a_card(**PLAN | {"problems": PLAN["problems"] | {"broken": broken}})
    assert sizes == [3, 3]
    usual = jaxrel.run_study(**PLAN)
    np.testing.assert_allclose(study.table.value, usual.table.value, rtol=1e-9)
