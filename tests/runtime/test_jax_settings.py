"""The caller's own settings of JAX change nothing, and its transforms are refused by name."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import quick
from bowl import bowl, solve

import jaxrel

pytestmark = pytest.mark.usefixtures("quick_compile")

UNUSUAL = """
import sys, jax, numpy as np, quick, jaxrel
from jaxrel.kernels.compiler import options
options.CPU_OPTIONS.update(quick.OPTIONS)
jax.config.update("jax_enable_x64", False)
with jax.enable_x64(True):
    def disc(size):
        return jaxrel.Problem(lambda x: x.sum(), [-2, -2], 2, lambda x: x @ x - size)
    options = {"population": 12, "iterations": 150}
    box = jaxrel.Problem(jaxrel.black_box(lambda x: abs(x[0] - 1234.56789)), [0], 2000)
    values = [jaxrel.optimize(disc(2.0), "de", runs=40, **options).best.value]
    assert jaxrel.optimize(box, "de", **options).best.value < 1e-7
    if sys.argv[1] == "all":
        values += [
            jaxrel.run_study([disc(2.0)], ["de"], runs=40, **options).table.value.min(),
            jaxrel.sweep(disc, {"size": [2.0] * 40}, "de", **options).value.min(),
            jax.jit(jax.vmap(jaxrel.solver(disc(2.0), **options).run))(np.arange(2)).value[0],
            -jaxrel.allocate("rrap/series").reliability / 0.931682388 * 2,
        ]
        variables = {"R": jaxrel.LogNormal(5, 0.8), "S": jaxrel.Gumbel(2, 0.6)}
        state = jaxrel.LimitState(lambda R, S: R - S, variables, {("R", "S"): 0.2})
        first, sampled = jaxrel.sorm(state), jaxrel.failure_probability(state)
        assert abs(first.pf / sampled.pf - 1) < 0.1 and first.form.sensitivity["R"]["mean"] > 0
        assert jaxrel.importance(jaxrel.series("a", "b"), 0.9).birnbaum["a"] == 0.9
        search = jaxrel.AskTell([0, 0], 1, evaluations=50)
        while not search.done:
            search.tell(search.ask().sum(axis=1))
    np.testing.assert_allclose(np.array(values), -2, rtol=1e-3)
"""


@pytest.mark.parametrize("scope", quick.sample(["some", "all"], "some"))
def test_unusual_settings_for_the_whole_process(scope):
    settings = {
        "JAX_NUMPY_RANK_PROMOTION": "raise",
        "JAX_NUMPY_DTYPE_PROMOTION": "strict",
        "JAX_DISABLE_JIT": "1",
        "JAX_DEBUG_NANS": "1",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    subprocess.run([sys.executable, "-c", UNUSUAL, scope], env=os.environ | settings, check=True)


def test_unusual_settings_for_one_call():
    usual = solve(bowl(), "tlbo")
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.disable_jit():
        np.testing.assert_array_equal(solve(bowl(), "tlbo").x, usual.x)


def test_64_bit_mode_must_stay_on():
    with jax.enable_x64(False), pytest.raises(jaxrel.InputError, match="64-bit"):
        jaxrel.optimize("rrap/series", "de")


def shifted(number):
    return jaxrel.Problem(lambda x: (x[0] - number) ** 2, [-5], 5)


HOST_WORK = {
    "closure": lambda number: jaxrel.optimize(shifted(number), "de"),
    "bound": lambda number: jaxrel.optimize(jaxrel.Problem(jax.numpy.sum, [0], number), "de"),
    "seed": lambda number: jaxrel.optimize(bowl(), "de", seed=number.astype(int)),
    "parameter": lambda number: jaxrel.optimize(bowl(), jaxrel.algorithms.DE(scale=number)),
    "study": lambda number: jaxrel.run_study([shifted(number)], ["de"]),
    "sweep": lambda number: jaxrel.sweep(lambda a: shifted(a * number), {"a": [1]}, "de"),
    "ask and tell": lambda number: jaxrel.AskTell([0], number),
}


@pytest.mark.parametrize(
    "transform", [jax.vmap, lambda f: jax.jit(jax.vmap(f))], ids=["vmap", "jit"]
)
@pytest.mark.parametrize("name", HOST_WORK)
def test_a_transform_around_host_work_names_the_remedy(name, transform):
    with pytest.raises(jaxrel.InputError, match=r"jaxrel\.solver.*jaxrel\.sweep"):
        transform(HOST_WORK[name])(np.ones(3))
