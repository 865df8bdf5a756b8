"""Code that an accelerator runs in place of the CPU's gives the same runs."""

import jax
import numpy as np
import pytest
import quick
from jax import lax

import jaxrel

CASES = {
    "lshade": ("rrap/series", {"population": 100, "evaluations": 1500}),
    "nna": ("rrap/series", {"population": 40, "iterations": 6}),
    "ciaoa": ("vehicle/power", {"iterations": 6}),
    "auto": ("design/spring", {"evaluations": 3000}),
}


@pytest.mark.parametrize("name", quick.sample(list(CASES), "lshade"))
def test_a_run_is_the_same(name, monkeypatch):
    def run():
        jax.clear_caches()
        return jax.jit(jaxrel.solver(problem, name, **options).run)(0, 1)

    problem, options = CASES[name]
    on_cpu, used = run(), []
    monkeypatch.setattr(
        lax, "platform_dependent", lambda *given, default, cpu: used.append(cpu) or default(*given)
    )
    try:
        elsewhere = run()
    finally:
        jax.clear_caches()
    assert used
    np.testing.assert_allclose(elsewhere.x, on_cpu.x, rtol=1e-6)
    np.testing.assert_allclose(elsewhere.value, on_cpu.value, rtol=1e-9)
