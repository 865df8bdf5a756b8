"""Youn and Choi's design for 100 targets, beside SciPy's SLSQP around OpenTURNS's FORM.

Each side is a new process, timed from its start, and solves each target from the same first design.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import timing

TARGETS = [2 + 2 * k / 99 for k in range(100)]
MODES = (
    "x1^2 * x2 / 20 - 1",
    "(x1 + x2 - 5)^2 / 30 + (x1 - x2 - 12)^2 / 120 - 1",
    "80 / (x1^2 + 8 * x2 + 5) - 1",
)


def by_jaxrel():
    import jaxrel

    best = jaxrel.rbdo("rbdo/youn-choi", beta=TARGETS)
    assert best.converged.all()
    return best.value.tolist()


def by_openturns():
    """Its g is symbolic, so FORM has exact gradients. SLSQP takes differences of the index."""
    import openturns as ot
    from scipy import optimize

    ot.Log.Show(ot.Log.NONE)
    functions = [ot.SymbolicFunction(["x1", "x2"], [mode]) for mode in MODES]

    def index(function, d):
        variables = ot.Normal(list(d), [0.3, 0.3])
        output = ot.CompositeRandomVector(function, ot.RandomVector(variables))
        search = ot.AbdoRackwitz()
        search.setStartingPoint(variables.getMean())
        form = ot.FORM(search, ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
        form.run()
        result = form.getResult()
        sign = -1 if result.getIsStandardPointOriginInFailureSpace() else 1
        return sign * result.getHasoferReliabilityIndex()

    def cost(target):
        margins = {"type": "ineq", "fun": lambda d: [index(f, d) - target for f in functions]}
        options = {"ftol": 1e-8, "eps": 1e-4}
        bounds = [(0, 10)] * 2
        found = optimize.minimize(sum, [5, 5], bounds=bounds, constraints=margins, options=options)
        return found.fun

    return [cost(target) for target in TARGETS]


def process(side, cache):
    began = time.perf_counter()
    environment = os.environ | {"JAXREL_CACHE_DIR": cache}
    printed = subprocess.check_output([sys.executable, __file__, side], env=environment)
    return time.perf_counter() - began, json.loads(printed)


def main():
    with tempfile.TemporaryDirectory() as cache:
        process("by_jaxrel", cache)
        sides = {
            "jaxrel, empty cache": ("by_jaxrel", ""),
            "jaxrel, with its cache": ("by_jaxrel", cache),
            "OpenTURNS and SciPy": ("by_openturns", ""),
        }
        rounds = [{name: process(*side) for name, side in sides.items()} for _ in range(3)]
    seconds = {name: sorted(results[name][0] for results in rounds) for name in sides}
    ours = rounds[0]["jaxrel, empty cache"][1]
    for name, (least, median, most) in seconds.items():
        gap = max(abs(a / b - 1) for a, b in zip(rounds[0][name][1], ours, strict=True))
        print(f"{name:<24}{median:6.2f} s ({least:.2f} to {most:.2f}); costs within {gap:.0e}")
    for name in list(sides)[:2]:
        timing.verdict(name, seconds["OpenTURNS and SciPy"][1] / seconds[name][1], 3)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]())) if sys.argv[1:] else main()
