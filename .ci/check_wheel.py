"""Use the installed package as a user would. Run from outside the checkout."""

import importlib
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

import jax

import jaxrel


def command(*arguments):
    script = Path(sys.executable).with_name("jaxrel")
    return json.loads(subprocess.check_output([script, *arguments, "--json"]))


assert Path(jaxrel.__file__).is_relative_to(sys.prefix), jaxrel.__file__
for module in pkgutil.walk_packages(jaxrel.__path__, "jaxrel."):
    importlib.import_module(module.name)

summary = command("run", "rrap/series", "--algorithm", "hssatlbo", "--runs", "100")["summary"]
assert summary["feasible"] == 100, summary
assert 0.9316 < summary["best"] <= summary["best_known"] + 1e-12, summary


def lowest(shift, key):
    problem = jaxrel.Problem(lambda x: (x[0] - shift) ** 2, [-5], [5])
    return jaxrel.solver(problem, "hssatlbo", iterations=300).run(key).x[0]


shifts, keys = jax.numpy.array([1.0, 2.5]), jax.random.split(jax.random.key(0))
assert abs(jax.jit(jax.vmap(lowest))(shifts, keys) - shifts).max() < 1e-6
print("The wheel works outside the checkout.")
