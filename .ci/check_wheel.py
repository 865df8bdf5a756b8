"""Use the installed package as a user would. Run from outside the checkout."""

import importlib
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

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
print("The wheel works outside the checkout.")
