"""Run by the contract test, in a process that has four virtual devices."""

import sys

import jax
import numpy as np
import quick
from bowl import bowl, solve

from jaxrel.kernels.compiler import options

options.CPU_OPTIONS.update(quick.OPTIONS)
assert len(jax.devices()) == 4
for name in sys.argv[1:]:
    problem = "vehicle/power" if name == "ciaoa" else bowl()
    spread = solve(problem, name, runs=60, evaluations=100)
    with jax.default_device(jax.devices()[3]):
        single = solve(problem, name, runs=60, evaluations=100)
    assert "4 devices" in spread.device, spread.device
    assert "devices" not in single.device, single.device
    np.testing.assert_array_equal(spread.x, single.x)
    np.testing.assert_array_equal(spread.history, single.history)
