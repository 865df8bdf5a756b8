"""One run of mealpy, in its own environment: METHOD PROBLEM POPULATION ITERATIONS F5_TABLE."""

import functools
import json
import sys
import time

import mealpy
import numpy as np
import objectives

METHODS = {
    "de": functools.partial(mealpy.DE.OriginalDE, wf=0.5, cr=0.9, strategy=0),
    "tlbo": mealpy.TLO.OriginalTLO,
    "coa": mealpy.CoatiOA.OriginalCoatiOA,
}
method, problem, population, iterations, table = sys.argv[1:]
function = objectives.series if "series" in problem else objectives.rastrigin(np.loadtxt(table))
calls = 0


def objective(x):
    global calls
    calls += 1
    return function(x)


bounds = mealpy.FloatVar(*objectives.BOXES[problem])
model = METHODS[method](epoch=int(iterations), pop_size=int(population))
began = time.perf_counter()
best = model.solve({"obj_func": objective, "bounds": bounds, "log_to": None}, seed=0)
seconds = time.perf_counter() - began
print(json.dumps([seconds, calls, f"{abs(best.target.fitness):.7g}, 1 run"]))
